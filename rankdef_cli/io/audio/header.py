"""What the header of a WAV, RF64, W64 or AU file says of its samples.

libsndfile takes a data size of 0 for an empty file and misreads RF64 on a pipe, both without an
error, so the WAV family is parsed here. So is AU, which recorders send down a live pipe.
"""

import struct
from dataclasses import dataclass

from rankdef_cli.errors import RecordingError
from rankdef_cli.io.audio.riff import Chunk, Riff, read_metadata

PCM, FLOAT, ALAW, ULAW, EXTENSIBLE = 1, 3, 6, 7, 0xFFFE
# subtype: (format tag, bytes a sample)
ENCODINGS = {
    "PCM_U8": (PCM, 1),
    "PCM_16": (PCM, 2),
    "PCM_24": (PCM, 3),
    "PCM_32": (PCM, 4),
    "PCM_64": (PCM, 8),
    "FLOAT": (FLOAT, 4),
    "DOUBLE": (FLOAT, 8),
    "ALAW": (ALAW, 1),
    "ULAW": (ULAW, 1),
}
_AU_SUBTYPES = dict(enumerate(("ULAW", "PCM_S8", "PCM_16", "PCM_24", "PCM_32", "FLOAT"), 1))
_AU_SUBTYPES |= {7: "DOUBLE", 27: "ALAW"}
_AU_BYTES = 24
# Encodings that are only read, by the subtype that holds their samples.
_HELD_IN = {
    "PCM_S8": "PCM_U8",
    "DPCM_8": "PCM_U8",
    **dict.fromkeys(("ALAC_16", "DWVW_12", "DWVW_16", "DPCM_16"), "PCM_16"),
    **dict.fromkeys(("ALAC_20", "ALAC_24", "DWVW_24"), "PCM_24"),
    "ALAC_32": "PCM_32",
}


def held_in(subtype: str) -> str:
    """For a lossless encoding, the one of ENCODINGS that has its depth."""
    return _HELD_IN.get(subtype, subtype)


@dataclass(frozen=True)
class WavHeader:
    rate: int
    channels: int
    subtype: str | None  # None for a compressed encoding
    frame_bytes: int
    bits: int
    extensible: bool  # narrower samples surely lie at the top of their words
    samples: Chunk  # with the size that the header gives, which may be wrong
    metadata: dict[bytes, bytes]


def read_header(riff: Riff) -> WavHeader:
    if riff.data.extent(riff.first) < riff.first:
        raise _damaged("it ends before any audio")
    if not riff.is_file_at(0):
        raise RecordingError("a RIFF file that is not WAV; convert it with ffmpeg")
    chunks: list[Chunk] = []
    named: dict[bytes, Chunk] = {}
    offset: int | None = riff.first
    while offset is not None:
        walk, offset = riff.chunks(offset), None
        for chunk in walk:
            if chunk.name == b"data" and b"data" not in named:
                named[b"data"] = _samples(riff, chunk, named.get(b"ds64"))
                offset = None if b"fmt " in named else riff.padded(named[b"data"])
                break
            chunks.append(chunk)
            named.setdefault(chunk.name, chunk)
    if b"data" not in named:
        raise _damaged("it ends before any audio")
    if b"fmt " not in named:
        raise _damaged("it has no format chunk")
    fmt = riff.data.at(named[b"fmt "].start, min(named[b"fmt "].size, 28))
    return _interpret(fmt, riff.order, named[b"data"], read_metadata(riff, chunks))


def read_au_header(riff: Riff) -> WavHeader | None:
    """None for one that is compressed or damaged."""
    if len(head := riff.data.at(0, _AU_BYTES)) < _AU_BYTES:
        return None
    start, size, encoding, rate, channels = struct.unpack(riff.order + "4x5I", head)
    subtype = _AU_SUBTYPES.get(encoding)
    if not (subtype and rate and channels and _AU_BYTES <= start == riff.data.extent(start)):
        return None
    width, samples = ENCODINGS[held_in(subtype)][1], Chunk(b"data", start, size)
    return WavHeader(rate, channels, subtype, width * channels, 8 * width, True, samples, {})


def _samples(riff: Riff, chunk: Chunk, ds64: Chunk | None) -> Chunk:
    if ds64 and ds64.size >= 16 and chunk.size == 0xFFFFFFFF:
        return Chunk(b"data", chunk.start, *struct.unpack("<Q", riff.data.at(ds64.start + 8, 8)))
    if riff.wide and not chunk.size and riff.is_file_at(chunk.start):
        # sox cannot rewind a pipe, so it writes its header twice, and once more at the end.
        return Chunk(b"data", riff.data.extent(2 * chunk.start), 0)
    return chunk


def _interpret(fmt: bytes, order: str, samples: Chunk, metadata: dict[bytes, bytes]) -> WavHeader:
    if len(fmt) < 16:
        raise _damaged("its format chunk is too short")
    tag, channels, rate, _, frame_bytes, bits = struct.unpack_from(order + "HHIIHH", fmt)
    if extensible := tag == EXTENSIBLE and len(fmt) >= 28:
        # Big-endian writers disagree on whether the tag is the GUID's first 16 or 32 bits.
        tag = max(struct.unpack_from(order + "HH", fmt, 24))
    if not channels or not rate:
        raise _damaged(f"it gives {channels} channels at {rate} Hz")
    encoding = (tag, frame_bytes / channels)
    subtype = next((name for name, known in ENCODINGS.items() if known == encoding), None)
    if tag in (PCM, FLOAT, ALAW, ULAW) and not (subtype and 0 < bits * channels <= 8 * frame_bytes):
        raise _damaged(f"{channels} channels of {bits} bits do not make {frame_bytes} bytes")
    return WavHeader(rate, channels, subtype, frame_bytes, bits, extensible, samples, metadata)


def is_placeholder(size: int) -> bool:
    """Whether a size stands for "unknown": 0, or about the most that 31, 32 or 63 bits hold.

    Writers take off their header's size, round to whole frames, or leave a margin: sox has
    0x7FFFF000 (in AIFF, 0x7F000008) and GStreamer 0x7FFF0000.
    """
    near = any(abs(mark - size) <= 1 << 17 for mark in (0x7F000000, 1 << 31, 1 << 32))
    return near or size == 0 or size >= 1 << 62


def _damaged(cause: str) -> RecordingError:
    return RecordingError(f"damaged WAV header: {cause}; copy the file again, or try ffmpeg on it")
