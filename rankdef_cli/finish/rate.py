"""Another sample rate, by the SoX resampler, which keeps the timing and rounds the length."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.errors import RecordingError
from rankdef_cli.io.audio.retiming import at_rate
from rankdef_cli.io.audio.source import Source, reader

_HELD = 2048  # samples at the lower rate, which soxr's blocks stay under


class Resampler:
    def __init__(self, rate: int, new_rate: int, channels: int = 1, *, live: bool = False) -> None:
        """For a `live` stream it has 20 bits in place of 28, and often half the latency."""
        self._stream, self.latency = None, 0  # in samples of the input
        if new_rate != rate:
            import soxr

            self._stream = soxr.ResampleStream(
                rate, new_rate, channels, "float64", "HQ" if live else "VHQ"
            )
            self.latency = _HELD * rate // min(rate, new_rate)

    def __call__(self, samples: Array, *, last: bool = False) -> Array:
        if not self._stream:
            return samples
        result: Array = self._stream.resample_chunk(np.ascontiguousarray(samples, float), last)
        if not np.isfinite(result).all():
            raise RecordingError("its level is too high to resample; scale it down first")
        return result


def resampled(source: Source, rate: int) -> Source:
    if rate == source.rate:
        return source
    resampler = Resampler(source.rate, rate, source.channels)

    def blocks() -> Iterator[Array]:
        yield from map(resampler, source.blocks(source.rate))
        yield resampler(np.zeros((0, source.channels)), last=True)

    return replace(at_rate(source, rate), read=reader(blocks(), source.channels))
