"""The fine track: GCC-PHAT in each half second, of two channels that a clock has brought near.

It is kept as cross-spectra, late * conj(early), of cells that are reduced to their phases. These
hold the room's echoes as well as the direct sound, and only a drift moves all of them alike.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import TINY, phases, power
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.sync.clock import Clock

BLOCK = 16  # frames: half a second
_FRAME_MS = 32
_BAND = (100.0, 3900.0)  # Hz
_OVERSAMPLING = 8


class Pair(NamedTuple):
    """Two channels' samples, (samples,) each. A clock reads `late` at the times of `early`."""

    late: Array
    early: Array
    rate: int


@dataclass(frozen=True)
class Track:
    """Cross-spectra, (bins, steps), of steps that follow each other from sample 0."""

    cross: Array
    frequencies: Array  # Hz
    step: int  # samples
    rate: int

    @classmethod
    def along(cls, pair: Pair, clock: Clock) -> "Track":
        """With a step for each frame of `early`, against the frame at which the `clock` points."""
        size = Stft.design(pair.rate, _FRAME_MS, 0.5).size
        stft = Stft(pair.rate, size, size)
        starts = np.arange(len(pair.early) // size) * size
        wanted = starts + clock.offset + clock.drift * (starts + size / 2)
        nearest = np.rint(wanted).astype(int)
        frames = sliding_window_view(np.pad(pair.late, size), size)
        moved = frames[(nearest + size).clip(0, len(frames) - 1)].ravel()
        both = np.stack([normalised(moved), normalised(pair.early[: len(moved)])])
        band = slice(*np.searchsorted(stft.frequencies, _BAND))
        spectra, frequencies = phases(stft.analyse(both)[band]), stft.frequencies[band]
        cross = spectra[..., 0] * spectra[..., 1].conj()
        if clock.drift:
            cross *= _advance(frequencies, (wanted - nearest) / pair.rate)
        return cls(cross, frequencies, size, pair.rate)

    @property
    def steps(self) -> int:
        return int(self.cross.shape[1])

    @property
    def middle(self) -> float:
        """In samples."""
        return self.steps * self.step / 2

    def in_blocks(self) -> "Track":
        """With the frames of each whole block summed. A short track is cut in halves."""
        size = min(BLOCK, max(self.steps // 2, 1))
        count = self.steps // size
        blocks = self.cross[:, : count * size].reshape(len(self.cross), count, size)
        return replace(self, cross=blocks.sum(2), step=self.step * size)

    def without(self, drift: float) -> "Track":
        """With every step at the delay that the middle one has, if this is their `drift`."""
        times = (np.arange(self.steps) - (self.steps - 1) / 2) * self.step / self.rate
        return replace(self, cross=self.cross * _advance(self.frequencies, drift * times))

    def coherences(self, drifts: Array) -> Array:
        """How well the steps add up without each of the `drifts`: 0 by chance, and 1 at best."""
        length = _OVERSAMPLING * self.steps
        turns = np.outer(self.frequencies * self.step / self.rate * length, drifts)
        spectrum = power(np.fft.ifft(self.cross, length, norm="ortho"))
        sums = np.take_along_axis(spectrum, np.rint(turns).astype(int) % length, 1).sum(0)
        chance = power(self.cross).sum()
        return np.asarray((sums * length - chance) / ((self.steps - 1) * chance + TINY))


def gcc_phat(cross: Array, frequencies: Array) -> tuple[Array, Array]:
    """The delay in cross-spectra, (bins, ...), and the share of their phases that it fits.

    The delay is in seconds, within half a frame. Both results are shaped (...).
    """
    length = _OVERSAMPLING * len(cross)
    fits = np.abs(np.fft.ifft(phases(cross), length, axis=0)) * _OVERSAMPLING
    return np.fft.fftfreq(length, frequencies[1] - frequencies[0])[fits.argmax(0)], fits.max(0)


def _advance(frequencies: Array, seconds: Array) -> Array:
    return np.asarray(np.exp(2j * np.pi * np.outer(frequencies, seconds)))


def normalised(samples: Array) -> Array:
    """In single precision, with a peak of 1."""
    samples = samples.astype(np.result_type(samples, np.float32), copy=False)
    return np.asarray(samples / (np.abs(samples).max(initial=0) or 1), np.float32)
