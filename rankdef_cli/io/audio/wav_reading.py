"""WAV, RIFX, RF64, W64 and AU, read from a file or a pipe to their real end.

libsndfile takes a data size of 0 for an empty file and misreads RF64 on a pipe, both without an
error, so the WAV family is parsed here. So is AU, which recorders send down a live pipe.
"""

import re
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.errors import RankdefError, RecordingError, Warn
from rankdef_cli.io.audio.byte_reader import EVERYTHING, PIECE, ByteReader
from rankdef_cli.io.audio.notes import is_note, note
from rankdef_cli.io.audio.pcm import ALAW, ENCODINGS, EXTENSIBLE, FLOAT, PCM, ULAW, decode, held_in
from rankdef_cli.io.audio.source import Source, joined_end_to_end

MAGICS = (b"RIFF", b"RIFX", b"RF64", b"BW64", b"riff")
AU_MAGICS = (b".snd", b"dns.")  # big-endian, and little-endian as from PipeWire
LARGEST_CHUNK = 1 << 24  # of metadata, in bytes
_MAX_CHUNKS = 1000
# What writers put after samples whose size they never filled in.
_SOUGHT = (b"LIST", b"cue ", b"bext", b"iXML", b"id3 ", b"ID3 ", b"RIFF", b"RF64", b"riff")
_BEGINNINGS = tuple(name[:length] for name in _SOUGHT for length in (1, 2, 3))
_KNOWN = {*_SOUGHT, b"fmt ", b"fact", b"JUNK", b"junk", b"PAD ", b"FLLR", b"_PMX", b"axml", b"smpl"}
_AU_SUBTYPES = dict(enumerate(("ULAW", "PCM_S8", "PCM_16", "PCM_24", "PCM_32", "FLOAT"), 1))
_AU_SUBTYPES |= {7: "DOUBLE", 27: "ALAW"}
_AU_BYTES = 24
_STRAY_BYTES = 4096  # fewer than this after the samples, and not whole frames, are no audio


@dataclass(frozen=True)
class Chunk:
    name: bytes
    start: int  # the offset of its body
    size: int

    @property
    def stop(self) -> int:
        return self.start + self.size


class Riff:
    def __init__(self, data: ByteReader) -> None:
        magic = data.at(0, 4)
        self.data = data
        self.wide = magic == b"riff"  # W64, whose names are GUIDs and whose sizes have 64 bits
        self.order = ">" if magic in (b"RIFX", b".snd") else "<"
        self._head = struct.Struct("<4s12xQ" if self.wide else self.order + "4sI")
        self.head_bytes = self._head.size
        self.first = 40 if self.wide else 12  # the offset of the first chunk

    def is_file_at(self, offset: int) -> bool:
        """Whether a WAV or AU file begins here."""
        head = self.data.at(offset, self.first)
        wave = head[:4] in MAGICS and head[self.head_bytes :][:4].upper() == b"WAVE"
        return wave or head[:4] in AU_MAGICS

    def chunks(self, offset: int) -> Iterator[Chunk]:
        for _ in range(_MAX_CHUNKS):
            head = self.data.at(offset, self.head_bytes)
            if len(head) < self.head_bytes:
                return
            name, size = self._head.unpack(head)
            chunk = Chunk(name, offset + len(head), max(size - len(head) * self.wide, 0))
            yield chunk
            offset = self.padded(chunk)

    def padded(self, chunk: Chunk) -> int:
        """Where the next chunk starts. Some writers forget the padding."""
        padding = -chunk.size % (8 if self.wide else 2)
        forgotten = padding and self.data.at(chunk.stop, 4) in (*_KNOWN, b"data")
        return chunk.stop + (0 if forgotten else padding)

    def after_zeros(self, offset: int) -> int:
        while (piece := self.data.at(offset, 4096)) and not piece[0]:
            offset += len(piece) - len(piece.lstrip(b"\0"))
        return offset

    def is_trailer(self, offset: int, *, expected: bool) -> bool:
        """Whether all from `offset` on is chunks, tags or padding.

        Loud samples often spell a name, so the sizes must lead to the end too. Only where a
        header says that the samples stop (`expected`) is a well-known name enough.
        """
        offset = self.after_zeros(offset)
        if self._is_last(offset) or self.is_file_at(offset):
            return True
        for chunk in self.chunks(offset):
            if expected and chunk.name in _KNOWN:
                return True
            if (
                not (self.wide or re.fullmatch(rb"[ -~]{4}", chunk.name))
                or (chunk.size > LARGEST_CHUNK and not expected)
                or self.data.extent(chunk.stop) < chunk.stop
            ):
                return False
            if self._is_last(self.after_zeros(self.padded(chunk))):
                return True
        return False

    def _is_last(self, offset: int) -> bool:
        """The end, or an ID3 or APE tag that a music player has appended."""
        rest = self.data.at(offset, 129)
        tagged = re.match(rb"ID3[\2-\4]\0|APETAGEX", rest) or (rest[:3], len(rest)) == (b"TAG", 128)
        return not rest or bool(tagged)

    def find_trailer(self, start: int, stop: int) -> int | None:
        """The first offset in this range at which chunks take over from the samples."""
        block = self.data.at(start, stop - start)
        if block.endswith(_BEGINNINGS):  # only then, as looking ahead delays a live pipe
            block += self.data.at(stop, 3)
        codes = np.frombuffer(block, np.uint8)
        text = (codes >= ord(" ")) & (codes <= ord("z"))  # a run of four is rare in samples
        places = np.flatnonzero(text[:-3] & text[1:-2] & text[2:-1] & text[3:]).tolist()
        found = (start + at for at in places if block[at : at + 4] in _SOUGHT)
        return next((at for at in found if self.is_trailer(at, expected=False)), None)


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


def read_metadata(riff: Riff, chunks: Iterable[Chunk]) -> dict[bytes, bytes]:
    found: dict[bytes, bytes] = {}
    for chunk in chunks:
        if is_note(chunk.name) and 0 < chunk.size <= LARGEST_CHUNK:
            found |= note(chunk.name, riff.data.at(chunk.start, chunk.size), riff.order)
    return found


def wav_source(name: str, riff: Riff, header: WavHeader, subtype: str, warn: Warn) -> Source:
    data, start = riff.data, header.samples.start
    extent = _Extent(name, riff, header, warn)
    length = (extent.reach(EVERYTHING) - start) // header.frame_bytes if data.is_file else None
    words = None
    if subtype == "PCM_32" and riff.order == "<" and not header.extensible:
        words = _Words(name, header.bits)
        if length:
            words.survey(data.pieces(start, start + length * header.frame_bytes))
    position = start

    def read(count: int) -> Array:
        nonlocal position
        size = extent.reach(position + count * header.frame_bytes) - position
        size -= size % header.frame_bytes
        block = data.at(position, size)
        if len(block) < size:
            raise RankdefError(f"{name}: it shrank while it was read; wait for its writer")
        position += size
        data.release(position)
        block = words.aligned(block) if words else block
        return decode(block, subtype, riff.order).reshape(-1, header.channels)

    depth = held_in(subtype)
    return Source(name, header.rate, header.channels, depth, length, read, header.metadata)


class _Extent:
    """How far the samples go. The header's size is only a first guess."""

    def __init__(self, name: str, riff: Riff, header: WavHeader, warn: Warn) -> None:
        self._name, self._riff, self._header, self._warn = name, riff, header, warn
        self._sure, self._ended = header.samples.start, False  # all before `_sure` is samples
        size, stop = header.samples.size, header.samples.stop
        # Recorders that split their files at 2 or 4 GiB give true sizes that look like none.
        true = size and riff.data.is_file and riff.data.extent(stop) == stop and self._stops()
        self._declared = stop if true or not is_placeholder(size) else None

    def reach(self, wanted: int) -> int:
        """`wanted`, or the end of the samples if that is sooner."""
        while not self._ended and self._sure < wanted:
            if self._declared is None:
                self._search(min(wanted, self._sure + PIECE))
            elif self._sure < self._declared:
                self._trust(min(wanted, self._declared))
            elif self._stops():
                self._end(self._riff.after_zeros(self._riff.padded(self._header.samples)))
            else:
                self._declared = None
                self._warn(
                    f"{self._name} has more audio than its header says; read to the real end"
                )
        return min(wanted, self._sure)

    def _trust(self, stop: int) -> None:
        header = self._header
        self._sure = self._riff.data.extent(stop)
        if self._sure < stop:
            self._ended = True
            missing = (header.samples.stop - self._sure) / header.frame_bytes / header.rate
            self._warn(
                f"{self._name} is truncated: {missing:.2f} s that its header promises are missing"
            )

    def _stops(self) -> bool:
        """Whether the samples stop where the header says."""
        riff, samples = self._riff, self._header.samples
        if riff.is_trailer(riff.padded(samples), expected=True):
            return True
        stray = len(riff.data.at(samples.stop, _STRAY_BYTES))
        return stray < _STRAY_BYTES and (samples.size + stray) % self._header.frame_bytes > 0

    def _search(self, stop: int) -> None:
        trailer = self._riff.find_trailer(self._sure, stop)
        self._sure = self._riff.data.extent(stop) if trailer is None else trailer
        if trailer is not None or self._sure < stop:
            self._end(self._sure)

    def _end(self, trailer: int) -> None:
        riff, chunks = self._riff, []
        self._ended = True
        for chunk in riff.chunks(trailer):
            if riff.is_file_at(chunk.start - riff.head_bytes):
                # With no samples after it, it is only sox's last copy of the header.
                if riff.data.at(chunk.start + self._header.samples.start, 1):
                    raise joined_end_to_end(self._name)
                break
            chunks.append(chunk)
        self._header.metadata.update(read_metadata(riff, chunks))
        riff.data.drain()


class _Words:
    """Finds where narrower samples lie in 32-bit words, and moves them to the top.

    WAV puts them at the top. `arecord -f S24_LE` puts them at the bottom, under a byte that is
    zero or the sign, and its header says 24 bits or, in some versions, 32.
    """

    def __init__(self, name: str, bits: int) -> None:
        self._name, self._full = name, bits > 24
        self._spare = 8 if self._full else 32 - bits
        self._low: bool | None = None  # unknown while there is only silence

    def survey(self, pieces: Iterable[bytes]) -> None:
        """A quiet start fits both layouts, so a file is judged as a whole."""
        if not all(self._fits_low(np.frombuffer(piece, "<i4")) for piece in pieces):
            self._low = False

    def aligned(self, block: bytes) -> bytes:
        words = np.frombuffer(block, "<i4")
        if self._low is None and words.any():
            self._low = self._wraps(words) if self._full else self._fits_low(words)
        if self._low and self._fits_low(words):
            return np.asarray(words << self._spare, "<i4").tobytes()
        if self._low or (not self._full and (words & 0xFF).any()):
            raise RankdefError(
                f"{self._name}: cannot tell where its {32 - self._spare}-bit samples lie in their "
                "32-bit words; record as S24_3LE or S32_LE, or convert it with the program that "
                "wrote it"
            )
        return block

    def _signed(self, words: Array) -> Array:
        return words << self._spare >> self._spare

    def _fits_low(self, words: Array) -> bool:
        return bool(((words == self._signed(words)) | (words >> (32 - self._spare) == 0)).all())

    def _wraps(self, words: Array) -> bool:
        """Whether the top byte is always zero, and small negative samples show as large ones."""
        return not (words >> 24).any() and np.abs(self._signed(words)).mean() < words.mean() / 2
