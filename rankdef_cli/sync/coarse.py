"""The coarse track: where blocks of one channel lie in the other, by GCC-PHAT at a low rate.

It reaches over minutes and is good to a millisecond. A peak may be a click that both channels
happen to have, so it is only a place for the fine track to start from.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import TINY, phases, power
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.sync.fine import normalised

RATE = 4000  # Hz
ANY_TALKER = 0.06  # seconds; another talker changes the delay between two microphones by less
# A drift smears a block's peak, so blocks are stretched by each of these until one fits.
DRIFTS = (0.0, 1200e-6, -1200e-6, 600e-6, -600e-6)
_LEFT_OVER = 300e-6  # the drift that the nearest of those leaves
_STFT = Stft(RATE, 128, 64)
_WHITENED_TOGETHER = 40 * RATE
_SHORTEST, _LONGEST = RATE // 2, 20 * RATE  # samples in a block
_MOST_BLOCKS = 12
_POOLED = 16  # lags; a room or a drift spreads a peak over twice as many
_FOUND = 3.5  # a peak's energy over that around it; unrelated channels reach 2.5


class Peak(NamedTuple):
    time: float  # seconds: the middle of a block of the early channel
    delay: float  # seconds by which the late channel has it later
    energy: float


class Ridge(NamedTuple):
    """Peaks that lie on one line."""

    peaks: list[Peak]  # the strongest first
    share: float  # of the blocks that both channels have at that delay


def whitened(samples: Array, rate: int) -> Array:
    """One channel at `RATE`, with all that stands out from its bin's usual power equally loud.

    This is the phase transform, taken frame by frame, so that a hum or a bang counts for little.
    """
    samples = normalised(samples)
    if rate != RATE:
        seconds = len(samples) // rate + 1
        spectrum = np.fft.rfft(samples, seconds * rate, norm="ortho")
        low = np.fft.irfft(spectrum, seconds * RATE, norm="ortho")
        samples = low[: len(samples) * RATE // rate]
    parts = np.array_split(samples, len(samples) // _WHITENED_TOGETHER + 1)
    return np.concatenate([_whitened_part(part) for part in parts])


def _whitened_part(samples: Array) -> Array:
    spectra = _STFT.analyse(np.pad(samples, (_STFT.history, _STFT.size))[None])[..., 0]
    powers = power(spectra)
    totals = powers.sum(0)
    sound = totals > 1e-10 * totals.max()  # resampling leaves less than this in digital silence
    if not sound.any():
        return np.zeros(len(samples), np.float32)
    usual = np.median(powers[:, sound], axis=1, keepdims=True)
    weights = (1 - 2 * usual / np.maximum(powers, usual + TINY)).clip(0) * sound
    white = _STFT.synthesise(phases(spectra) * weights, np.zeros(_STFT.history))[0]
    return white[_STFT.history :][: len(samples)]


def coarse_track(late: Array, early: Array, reach: float, drift: float, parts: int) -> Ridge | None:
    """The strongest ridge of delays up to `reach` seconds, between two `whitened` channels.

    Each block is one of so many `parts` of `early`, stretched by the `drift`.
    """
    length = min(max(len(early) // parts, _SHORTEST), _LONGEST, len(early))
    if length < _STFT.size or not late.any():
        return None
    count = min(len(early) // length, _MOST_BLOCKS)
    starts = np.linspace(0, len(early) - length, count).astype(int)
    correlator, peaks = _Correlator(late, length), []
    # Each sample of the stretched block is the nearest one, which keeps the middle in its place.
    picks = np.rint((np.arange(length) - length / 2) / (1 + drift) + length / 2).astype(int)
    for start in starts.tolist():
        block = early[start : start + length].take(picks, mode="clip")
        if found := correlator.peak(block, start, round(reach * RATE)):
            peaks.append(Peak((start + length / 2) / RATE, found[0] / RATE, found[1]))
    if not peaks:
        return None
    lines = [[other for other in peaks if _agree(one, other, drift)] for one in peaks]
    best = max(lines, key=lambda line: sum(peak.energy for peak in line))
    best.sort(key=lambda peak: -peak.energy)
    middles = starts + length / 2 + best[0].delay * RATE
    shared = np.count_nonzero((middles > 0) & (middles < len(late)))
    return Ridge(best, len(best) / max(int(shared), 1))


def _agree(one: Peak, other: Peak, drift: float) -> bool:
    apart = other.time - one.time
    return abs(other.delay - one.delay - drift * apart) < ANY_TALKER + _LEFT_OVER * abs(apart)


class _Correlator:
    """Correlates blocks of one length with all of a channel, by overlap-save."""

    def __init__(self, channel: Array, length: int) -> None:
        self._length, self._size = length, 1 << (3 * length).bit_length()
        self._step = self._size - length
        padded = np.pad(channel, (length, self._size))
        segments = sliding_window_view(padded, self._size)[:: self._step]
        self._spectra = np.fft.rfft(segments, norm="ortho")

    def peak(self, block: Array, start: int, reach: int) -> tuple[int, float] | None:
        """The lag, up to `reach`, of a block from sample `start`, and the energy there."""
        spectrum = np.fft.rfft(block, self._size, norm="ortho")
        products = np.fft.irfft(self._spectra * spectrum.conj(), norm="ortho")[:, : self._step]
        no_lag = start + self._length
        first = max(no_lag - reach, 0)
        energy = products.ravel()[first : no_lag + reach] ** 2
        pooled = energy[: len(energy) // _POOLED * _POOLED].reshape(-1, _POOLED).sum(1)
        if len(pooled) < 2:
            return None
        smooth = pooled[:-1] + pooled[1:]
        best, second = int(smooth.argmax()), RATE // _POOLED
        around = np.quantile(smooth[max(best - second, 0) : best + second], 0.75)
        if smooth[best] <= _FOUND * around:
            return None
        index = best * _POOLED + int(energy[best * _POOLED :][: 2 * _POOLED].argmax())
        return first + index - no_lag, float(smooth[best])
