"""A streaming short-time Fourier transform and its inverse, with no delay.

Frame m ends at sample (m + 1) * hop, so every sample lies in a full set of frames.
"""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import as_strided

from rankdef_cli.dsp import Array

_CACHE_SAMPLES = 1 << 17


@dataclass(frozen=True)
class Stft:
    rate: int
    size: int
    hop: int
    top: float = np.inf  # Hz; it has no bins above this

    @classmethod
    def design(cls, rate: int, frame_ms: float, overlap: float) -> "Stft":
        """The nearest frame whose length is a multiple of 4 with no prime factor over 11."""
        target = rate * frame_ms / 1000
        sizes = sorted(range(4, 2 * int(target) + 8, 4), key=lambda size: abs(size - target))
        size = next(size for size in sizes if pow(2 * 3 * 5 * 7 * 11, 32, size) == 0)
        return cls(rate, size, max(1, round(size * (1 - overlap))))

    @functools.cached_property
    def frequencies(self) -> Array:
        frequencies = np.fft.rfftfreq(self.size, 1 / self.rate)
        return frequencies[frequencies <= self.top]

    @property
    def whole(self) -> "Stft":
        """With all its bins."""
        return Stft(self.rate, self.size, self.hop)

    @property
    def history(self) -> int:
        """The samples that a frame shares with the one before."""
        return self.size - self.hop

    @property
    def frame_rate(self) -> float:
        return self.rate / self.hop

    def frames_in(self, seconds: float) -> int:
        return max(1, round(seconds * self.frame_rate))

    def centres(self, frames: Array) -> Array:
        """In seconds."""
        return np.asarray(((frames + 1) * self.hop - self.size / 2) / self.rate)

    @functools.cached_property
    def window(self) -> Array:
        """A periodic Hann window."""
        return np.sin(np.pi * np.arange(self.size) / self.size) ** 2

    @functools.cached_property
    def synthesis_window(self) -> Array:
        """The least-squares dual of `window`."""
        phases = np.arange(self.size) % self.hop
        result: Array = self.window / np.bincount(phases, self.window**2)[phases]
        return result

    @property
    def density_scale(self) -> Array:
        """Takes |Y|² to a one-sided density per Hz, as scipy.signal.welch gives. (bins,)"""
        sides = np.r_[1, np.full(self.size // 2 - 1, 2), 1][: len(self.frequencies)]
        result: Array = sides / (self.rate * np.mean(self.window**2))
        return result

    def count(self, samples: int) -> int:
        """How many whole frames fit."""
        return max(0, (samples - self.history) // self.hop)

    def analyse(self, samples: Array, out: Array | None = None) -> Array:
        """Every whole frame of (mics, samples). Returns (bins, frames, mics)."""
        mics, count, bins = len(samples), self.count(samples.shape[1]), len(self.frequencies)
        if out is None:
            out = np.empty((bins, count, mics), np.result_type(samples, np.complex64))
        if count:
            across, along = samples.strides
            strides = self.hop * along, across, along
            frames = as_strided(samples, (count, mics, self.size), strides)
            window = self.window.astype(samples.dtype)
            step = max(1, _CACHE_SAMPLES // (self.size * mics))
            for start in range(0, count, step):
                # Without a norm, numpy transforms single precision in double, several times slower.
                block = np.multiply(frames[start : start + step], window, order="C")
                spectra = out[:, start : start + step].transpose(1, 2, 0)
                if bins > self.size // 2:
                    np.fft.rfft(block, norm="ortho", out=spectra)
                else:
                    spectra[:] = np.fft.rfft(block, norm="ortho")[..., :bins]
        return out

    def synthesise(self, spectrum: Array, tail: Array) -> tuple[Array, Array]:
        """Overlap-add (bins, frames) onto `tail`, (history,).

        Returns finished samples and the next tail.
        """
        count, parts = spectrum.shape[1], -(-self.size // self.hop)
        frames = np.fft.irfft(
            spectrum.T,
            self.size,
            norm="ortho",
            out=np.empty((count, self.size), spectrum.real.dtype),
        )
        frames *= self.synthesis_window.astype(frames.dtype)
        sums = np.zeros((count + parts, self.hop), frames.dtype)
        sums.ravel()[: self.history] = tail
        for part in reversed(range(parts)):  # oldest frame first, so sums do not depend on blocks
            piece = frames[:, part * self.hop : (part + 1) * self.hop]
            sums[part : part + count, : piece.shape[1]] += piece
        return sums[:count].ravel(), sums[count:].ravel()[: self.history]
