"""PCM samples: to and from bytes, and read from WAV, AU or no header to the real end."""

import functools
import io
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.errors import RankdefError, RecordingError, Warn
from rankdef_cli.io.audio.header import ENCODINGS, WavHeader, held_in, is_placeholder
from rankdef_cli.io.audio.riff import EVERYTHING, PIECE, ByteReader, Riff, read_metadata
from rankdef_cli.io.audio.sndfile import Sound
from rankdef_cli.io.audio.source import Source, joined_end_to_end
from rankdef_cli.settings import RAW_FORMATS, Settings

_STRAY_BYTES = 4096  # fewer than this after the samples, and not whole frames, are no audio
FLOATS = ("FLOAT", "DOUBLE")
_COMPANDED = ("ALAW", "ULAW")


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


@dataclass(frozen=True)
class Raw:
    rate: int
    channels: int
    format: str  # a key of RAW_FORMATS

    @classmethod
    def of(cls, settings: Settings) -> "Raw | None":
        if not settings.raw_rate or not settings.raw_channels:
            return None
        return cls(settings.raw_rate, settings.raw_channels, settings.raw_format or "s16le")


def raw_source(name: str, data: ByteReader, raw: Raw, warn: Warn) -> Source:
    subtype, order = RAW_FORMATS[raw.format][:2]
    padded = subtype == "PCM_24_IN_32"
    subtype = "PCM_32" if padded else subtype
    frame_bytes, position = ENCODINGS[held_in(subtype)][1] * raw.channels, 0
    length = data.extent() // frame_bytes if data.is_file else None

    def read(count: int) -> Array:
        nonlocal position
        block = data.at(position, count * frame_bytes)
        position += len(block)
        data.release(position)
        if length and len(block) < count * frame_bytes and position < data.extent():
            raise RecordingError("it shrank while it was read; wait for its writer")
        if stray := len(block) % frame_bytes:
            block = block[:-stray]
            warn("it ends part-way through its channels; check --raw-channels and --raw-format")
        if padded:
            block = (np.frombuffer(block, f"{order}i4") << 8).astype(f"{order}i4").tobytes()
        return decode(block, subtype, order).reshape(-1, raw.channels)

    depth = "PCM_24" if padded else held_in(subtype)
    return Source(name, raw.rate, raw.channels, depth, length, read)


@functools.cache
def _companding_table(subtype: str) -> Array:
    with Sound(io.BytesIO(bytes(range(256))), "r", 8000, 1, subtype, format="RAW") as sound:
        table: Array = sound.call("read", 256, "float32")
    return table


def decode(data: bytes, subtype: str, order: str) -> Array:
    """Flat samples, in single precision unless the file has double."""
    if subtype == "PCM_S8":
        return np.frombuffer(data, np.int8).astype(np.float32) / 128
    width = ENCODINGS[subtype][1]
    if subtype in FLOATS:
        return np.frombuffer(data, f"{order}f{width}").astype(f"f{width}")
    if subtype in _COMPANDED:
        return _companding_table(subtype)[np.frombuffer(data, np.uint8)]
    if width == 1:
        return (np.frombuffer(data, np.uint8).astype(np.float32) - 128) / 128
    integers: Array
    if width == 3:
        # Overlapping 32-bit words, each with a neighbour's byte at its low end.
        padded = b"\0" + data if order == "<" else data + b"\0"
        integers = np.ndarray(len(data) // 3, f"{order}i4", padded, strides=3) >> 8
    else:
        integers = np.frombuffer(data, f"{order}i{width}")
    return np.multiply(integers, 2.0 ** (1 - 8 * width), dtype=np.float32)


def quantise(samples: Array, subtype: str) -> Array:
    """Rounded to `subtype`, and never wrapped. Integers come in the top bits of int32."""
    if subtype in FLOATS:
        limits = np.finfo(f"f{ENCODINGS[subtype][1]}")
        return np.clip(samples.astype(np.float64), limits.min, limits.max).astype(limits.dtype)
    bits = 16 if subtype in _COMPANDED else 8 * ENCODINGS[subtype][1]
    rounded = np.rint(np.clip(samples.astype(np.float64), -2, 2) * 2.0 ** (bits - 1))
    held: Array = np.clip(rounded, -(2 ** (bits - 1)), 2 ** (bits - 1) - 1)
    return held.astype(np.int32) << (32 - bits)


def encode(quantised: Array, subtype: str) -> bytes:
    """Little-endian bytes for what `quantise` returned."""
    width = ENCODINGS[subtype][1]
    if subtype in FLOATS:
        return quantised.astype(f"<f{width}").tobytes()
    if subtype in _COMPANDED:
        raw = io.BytesIO()
        with Sound(raw, "w", 8000, 1, subtype, format="RAW") as sound:
            sound.call("write", (quantised >> 16).astype(np.int16))
        return raw.getvalue()
    if width == 2:
        return (quantised >> 16).astype("<i2").tobytes()
    top = quantised.astype("<i4").view(np.uint8).reshape(-1, 4)[:, 4 - width :]
    return (top ^ 128 if width == 1 else top).tobytes()
