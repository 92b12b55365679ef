"""Sample formats: to and from bytes, and input that is nothing but samples."""

import functools
import io
from dataclasses import dataclass

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.errors import RecordingError, Warn
from rankdef_cli.io.audio.byte_reader import ByteReader
from rankdef_cli.io.audio.sndfile import Sound
from rankdef_cli.io.audio.source import Source
from rankdef_cli.settings import RAW_FORMATS, Settings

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
# Encodings that are only read, by the subtype that holds their samples.
_HELD_IN = {
    "PCM_S8": "PCM_U8",
    "DPCM_8": "PCM_U8",
    **dict.fromkeys(("ALAC_16", "DWVW_12", "DWVW_16", "DPCM_16"), "PCM_16"),
    **dict.fromkeys(("ALAC_20", "ALAC_24", "DWVW_24"), "PCM_24"),
    "ALAC_32": "PCM_32",
}
FLOATS = ("FLOAT", "DOUBLE")
_COMPANDED = ("ALAW", "ULAW")


def held_in(subtype: str) -> str:
    """For a lossless encoding, the one of ENCODINGS that has its depth."""
    return _HELD_IN.get(subtype, subtype)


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
