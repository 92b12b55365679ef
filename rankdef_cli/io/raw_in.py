"""Interleaved samples with no header, as `arecord -t raw` and `parec` write them."""

from dataclasses import dataclass

import numpy as np

from rankdef_cli.dsp.types import Array
from rankdef_cli.errors import RecordingError, Warn
from rankdef_cli.io.byte_reader import ByteReader
from rankdef_cli.io.samples import decode
from rankdef_cli.io.source import Source
from rankdef_cli.io.wav_header import ENCODINGS
from rankdef_cli.settings import RAW_FORMATS, Settings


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
    frame_bytes, position = ENCODINGS[subtype][1] * raw.channels, 0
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

    return Source(name, raw.rate, raw.channels, "PCM_24" if padded else subtype, length, read)
