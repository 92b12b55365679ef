"""A true-peak limiter that looks ahead, so that its gain is smooth."""

from collections.abc import Iterable, Iterator

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.smoothing import moving_mean, sliding
from rankdef_cli.finish.meter import REACH, true_peaks

_ATTACK = 0.003  # seconds, at least
_RELEASE = 80.0  # dB a second; faster would follow the pitch periods of a deep voice
_HASTE = 7.0  # dB made up, with which it is ten times as fast


class Limiter:
    """It leaves the samples as they are, but for those around a peak over the `ceiling`."""

    def __init__(self, rate: int, ceiling: float, made_up: float = 0.0) -> None:
        """The more dB are `made_up` for it, the sooner it lets go, which keeps more loudness."""
        self.ceiling, self.most = ceiling, 0.0  # in dBTP, and the most dB taken off so far
        self._width = 1 << int(_ATTACK * rate).bit_length()
        self._rate, self.made_up = rate, made_up
        self.latency = REACH + self._width - 1
        # Silence goes first, in which the gain can sink for a peak at the very start.
        self._held, self._early = np.zeros(REACH + self._width), self._width
        self._reductions = np.zeros(self._width - 2)  # the latest, in dB

    def __call__(self, samples: Array, *, last: bool = False) -> Array:
        held = np.concatenate([self._held, samples, np.zeros(self.latency * last)])
        count = max(len(held) - REACH - self.latency, 0)
        ready, self._held = held[REACH : REACH + count], held[count:]
        if count:
            ready = self._limited(ready, true_peaks(held / 10 ** (self.ceiling / 20), 1))
        early, self._early = self._early, max(self._early - count, 0)
        return ready[early:]

    def _limited(self, samples: Array, peaks: Array) -> Array:
        """`peaks` are over the ceiling, and reach further ahead."""
        if peaks.max() <= 1 and not self._reductions.any():
            return samples
        ahead = sliding(np.maximum, np.maximum(peaks, 1), self._width)
        release = _RELEASE * 10 ** (self.made_up / _HASTE) / self._rate
        reductions = np.r_[self._reductions, _released(ahead, self._reductions[-1], release)]
        self._reductions, self.most = (
            reductions[len(samples) :],
            max(self.most, float(reductions.max())),
        )
        # Each mean is over reductions that had all seen its sample's peak.
        half = self._width // 2 - 1
        means = moving_mean(reductions, 2 * half + 1)[half:-half]
        return np.asarray(samples * np.exp(means * (np.log(10) / -20)))

    def over(self, blocks: Iterable[Array]) -> Iterator[Array]:
        yield from map(self, blocks)
        yield self(np.zeros(0), last=True)


class InstantLimiter:
    """It holds nothing back. So its gain falls at the very sample that would pass the `ceiling`."""

    latency = 0

    def __init__(self, rate: int, ceiling: float) -> None:
        self._rate, self._ceiling, self.most = rate, ceiling, 0.0
        self._reduction = 0.0  # the latest, in dB

    def __call__(self, samples: Array, *, last: bool = False) -> Array:
        peaks = np.abs(samples) / 10 ** (self._ceiling / 20)
        if peaks.max(initial=0) <= 1 and not (self._reduction and len(samples)):
            return samples
        reductions = _released(np.maximum(peaks, 1), self._reduction, _RELEASE / self._rate)
        self._reduction, self.most = reductions[-1], max(self.most, float(reductions.max()))
        return np.asarray(samples * 10 ** (reductions / -20))


def _released(peaks: Array, before: float, release: float) -> Array:
    """The dB that keep `peaks` of 1 or more down to 1, and fall by at most `release` a sample."""
    fallen = release * np.arange(1, len(peaks) + 1)
    highest = np.maximum.accumulate(20 * np.log10(peaks) + fallen)
    return np.asarray(np.maximum(highest, before) - fallen)
