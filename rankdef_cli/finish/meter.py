"""Integrated loudness and true peak, by ITU-R BS.1770, in memory that does not grow."""

import functools
import math
from collections import Counter
from collections.abc import Iterable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rankdef_cli.dsp import Array

REACH = 16  # samples on either side that a value between two samples depends on
RINGING = 0.06  # seconds in which the K-weighting's response dies away
OFFSET = -0.691  # dB, which undoes the K-weighting's gain at 997 Hz
_PHASES = 8  # values for each sample
_STEP, _STEPS = 0.1, 4  # seconds, and how many make a block
_SILENT, _FAINT = -70.0, -10.0  # the gates: in LUFS, and in LU about the mean
_BIN = 0.01  # LU
_NEPER = 10 / math.log(10)  # dB of power


def k_response(frequencies: Array, rate: int) -> Array:
    """The standard's shelf and high-pass, redesigned for the `rate` from their analogue forms."""
    z = np.exp(-2j * np.pi * frequencies / rate)

    def section(hertz: float, quality: float) -> tuple[Array, Array, Array, float]:
        k = math.tan(math.pi * hertz / rate)
        low, middle, high = (k * (1 + z)) ** 2, k / quality * (1 - z * z), (1 - z) ** 2
        return low, middle, high, 1 + k / quality + k * k

    low, middle, high, _ = section(1681.974451, 0.7071752)
    shelf = (low + 1.2587209 * middle + 1.5848647 * high) / (low + middle + high)
    low, middle, high, gain = section(38.135471, 0.5003270)
    return np.asarray(shelf * gain * high / (low + middle + high))


@functools.lru_cache(4)
def _k_spectrum(size: int, rate: int) -> Array:
    return k_response(np.fft.rfftfreq(size, 1 / rate), rate).astype(np.complex64)


def steps_at_once(rate: int, step: int) -> int:
    """How many fill an FFT of a few seconds in `step_levels`."""
    return ((2 << rate.bit_length()) - round(RINGING * rate)) // step


def step_levels(samples: Array, rate: int, step: int) -> Array:
    """The loudness of each whole `step` of samples, after the first RINGING seconds."""
    past, unit = round(RINGING * rate), np.abs(samples).max()
    count, size = (len(samples) - past) // step, 1 << (len(samples) - 1).bit_length()
    if not unit:
        return np.full(count, -np.inf)
    spectrum = np.fft.rfft((samples / unit).astype(np.float32), size, norm="ortho")
    weighted = np.fft.irfft(spectrum * _k_spectrum(size, rate), norm="ortho")
    steps = weighted[past : past + count * step].reshape(count, step)
    powers = np.vecdot(steps, steps).astype(float) / step + 1e-30
    return np.asarray(10 * np.log10(powers) + 20 * np.log10(unit) + OFFSET)


@functools.cache
def _interpolator() -> Array:
    """Takes the samples around one to the values within half a sample of it."""
    lags = np.arange(-REACH, REACH + 1)[:, None] - np.linspace(-0.5, 0.5, _PHASES + 1)
    window = np.i0(7 * np.sqrt(1 - (lags / (REACH + 0.5)) ** 2)) / np.i0(7)
    return np.asarray(np.sinc(lags) * window)


def true_peaks(samples: Array, floor: float) -> Array:
    """The wave's height at each sample but REACH at either end. Under `floor` it may be low."""
    peaks: Array = np.abs(samples[REACH:-REACH])
    # Even at half the rate, a wave stands less than thrice as high as the samples beside it.
    if len(near := np.flatnonzero(peaks > floor / 3)):
        around = sliding_window_view(samples, 2 * REACH + 1)[near]
        peaks[near] = np.abs(_interpolator().T @ around.T).max(0)
    return peaks


class Meter:
    """For one channel. Read it once `finish` has been called."""

    def __init__(self, rate: int) -> None:
        self.rate, self._step, self._past = rate, round(_STEP * rate), round(RINGING * rate)
        self._span = steps_at_once(rate, self._step) * self._step
        self._waiting, self._count = [np.zeros(self._past)], 0
        self._latest = np.zeros(0)  # the steps' levels that the next block needs
        self._blocks = Counter[int]()  # by their loudness in bins
        self.length, self.peak = 0, 0.0

    @classmethod
    def of(cls, blocks: Iterable[Array], rate: int) -> "Meter":
        meter = cls(rate)
        for block in blocks:
            meter.add(block)
        meter.finish()
        return meter

    def add(self, samples: Array) -> None:
        self._waiting.append(samples)
        self._count, self.length = self._count + len(samples), self.length + len(samples)
        if self._count >= self._span:
            joined = np.concatenate(self._waiting)
            while len(joined) >= self._past + self._span:
                self._take(joined[: self._past + self._span])
                joined = joined[self._span :]
            self._waiting, self._count = [joined], len(joined) - self._past

    def finish(self) -> None:
        joined = np.concatenate(self._waiting)
        self._take(joined)
        self._take_peak(np.pad(joined[-2 * REACH :], (0, REACH)))

    def _take(self, samples: Array) -> None:
        self._take_peak(samples[self._past - 2 * REACH :])
        levels = np.r_[self._latest, step_levels(samples, self.rate, self._step) / _NEPER]
        self._latest = levels[1 - _STEPS :]
        if len(levels) >= _STEPS:
            blocks = np.logaddexp.reduce(sliding_window_view(levels, _STEPS), 1) - math.log(_STEPS)
            self._blocks.update(np.rint(blocks[blocks > -np.inf] * _NEPER / _BIN).astype(int))

    def _take_peak(self, samples: Array) -> None:
        floor = max(self.peak, np.abs(samples).max())
        self.peak = max(self.peak, float(true_peaks(samples, floor).max(initial=0)))

    def loudness(self, gain: float = 0.0) -> float | None:
        """In LUFS, as it would be after a `gain` in dB. None if no block passes the gate."""
        levels, counts = np.array([*self._blocks.items()]).reshape(-1, 2).T
        levels, mean = levels * _BIN + gain, -math.inf
        for _ in range(2):
            if not (kept := levels > max(mean + _FAINT, _SILENT)).any():
                return None
            mean = mean_level(levels[kept], counts[kept])
        return mean

    def gain_for(self, target: float) -> float | None:
        """In dB. What is too quiet for the gate still has one, and digital silence has none."""
        gain = target - _BIN * max(self._blocks) if self._blocks else None
        for _ in range(3):  # each gain lets other blocks through the gate
            if gain is not None:
                gain += target - (self.loudness(gain) or target)
        return gain

    @property
    def peak_db(self) -> float:
        return 20 * math.log10(self.peak) if self.peak else -math.inf

    @property
    def figures(self) -> tuple[float | None, float | None]:
        """The loudness and the true peak, for a report. A faint take gets its loudness too."""
        lift = max(-self.peak_db, 0)
        loudness = self.loudness() or ((lifted := self.loudness(lift)) and lifted - lift)
        return loudness and round(loudness, 2), round(self.peak_db, 2) if self.peak else None


def mean_level(levels: Array, weights: Array) -> float:
    """The level of the mean power of some levels in dB."""
    top = levels.max()
    return float(top + 10 * np.log10(np.average(10 ** ((levels - top) / 10), weights=weights)))
