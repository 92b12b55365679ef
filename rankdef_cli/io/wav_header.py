"""The header of a RIFF, RIFX, RF64 or W64 stream, read without seeking.

libsndfile takes a data size of 0 for an empty file and misreads RF64 on a pipe, both without an
error, so the WAV family is parsed here.
"""

import struct
from collections.abc import Callable
from dataclasses import dataclass

from rankdef_cli.errors import RecordingError

MAGICS = (b"RIFF", b"RIFX", b"RF64", b"BW64", b"riff")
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
BEXT_BYTES = 602  # the fixed part of a broadcast chunk, before the coding history
_MAX_CHUNKS = 1000


@dataclass(frozen=True)
class WavHeader:
    rate: int
    channels: int
    subtype: str | None  # None for a compressed encoding
    order: str  # "<" or ">"
    data_bytes: int | None  # None where the writer did not know
    bext: bytes | None


def read_header(magic: bytes, read: Callable[[int], bytes]) -> WavHeader:
    """Read from after the four bytes of `magic` up to the first sample."""

    def take(count: int) -> bytes:
        data = read(count)
        if len(data) < count:
            raise _damaged("it ends before any audio")
        return data

    wide, order = magic == b"riff", ">" if magic == b"RIFX" else "<"
    form = take(36)[20:24] if wide else take(8)[4:]
    if form.upper() != b"WAVE":
        raise RecordingError("a RIFF file that is not WAV; convert it with ffmpeg")
    chunks: dict[bytes, bytes] = {}
    for _ in range(_MAX_CHUNKS):
        name, size = struct.unpack("<4s12xQ" if wide else order + "4sI", take(24 if wide else 8))
        size = max(size - 24 * wide, 0)
        if name == b"data":
            return _interpret(chunks, order, size)
        kept = min(size, BEXT_BYTES)
        chunks[name] = take(kept)
        left = size - kept + -size % (8 if wide else 2)
        while left:
            left -= len(take(min(left, 1 << 20)))
    raise _damaged("it has no data chunk")


def _interpret(chunks: dict[bytes, bytes], order: str, size: int) -> WavHeader:
    fmt = chunks.get(b"fmt ", b"")
    if len(fmt) < 16:
        raise _damaged("no format chunk comes before the audio")
    tag, channels, rate, _, frame_bytes, bits = struct.unpack_from(order + "HHIIHH", fmt)
    if tag == EXTENSIBLE and len(fmt) >= 28:
        # Big-endian writers disagree on whether the tag is the GUID's first 16 or 32 bits.
        tag = max(struct.unpack_from(order + "HH", fmt, 24))
    if not channels:
        raise _damaged("it gives 0 channels")
    encoding = (tag, frame_bytes / channels)
    subtype = next((name for name, known in ENCODINGS.items() if known == encoding), None)
    if tag in (PCM, FLOAT, ALAW, ULAW) and not (subtype and 0 < bits * channels <= 8 * frame_bytes):
        raise _damaged(f"{channels} channels of {bits} bits do not make {frame_bytes} bytes")
    if size == 0xFFFFFFFF and len(chunks.get(b"ds64", b"")) >= 16:
        size = struct.unpack_from("<Q", chunks[b"ds64"], 8)[0]
    bext = chunks.get(b"bext", b"")
    return WavHeader(
        rate,
        channels,
        subtype,
        order,
        None if _is_placeholder(size, frame_bytes) else size,
        bext.ljust(BEXT_BYTES, b"\0") if bext else None,
    )


def _is_placeholder(size: int, frame_bytes: int) -> bool:
    """Sizes that recorders, sox, arecord and ffmpeg write ahead, some rounded to whole frames."""
    near = any(0 <= mark - size <= frame_bytes for mark in (0x7FFFF000, 0x80000000, 0xFFFFFFFF))
    return near or size == 0 or size >= 1 << 62


def _damaged(cause: str) -> RecordingError:
    return RecordingError(f"damaged WAV header: {cause}; copy the file again, or try ffmpeg on it")
