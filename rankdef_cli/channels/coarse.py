"""A cheap look at every channel, which all the checks on them share: its bands and its voice."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import TINY, power
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.network.features import STEP, TOP
from rankdef_cli.network.layers import Network
from rankdef_cli.parallel import Workers

_FRAME_MS = 32
RANGE = (100.0, 3900.0)  # Hz
_BAND_EDGES = (100, 250, 400, 600, 850, 1150, 1500, 2000, 2800)  # Hz
BLOCK = 16  # frames: half a second
_UNLIKE = (
    1.25,
    4.0,
)  # dB of swing below which no channel is unlike the rest, and above which all are
_LEVEL_RANGE = 1e4  # how far a level may lie from 1 before single precision is at risk
_LIKELY, SURE = 0.8, 0.95  # probabilities of a voice; music can reach the first
_OPENING = 5  # seconds that are heard first, since they mostly settle it
SYLLABLE = 4  # coarse frames


def in_range(level: float) -> bool:
    return 1 / _LEVEL_RANGE < level < _LEVEL_RANGE


def near_one(samples: Array) -> tuple[Array, float]:
    """The samples at a level that is safe to compute with, and what they were divided by."""
    peak = max(float(samples.max(initial=0)), -float(samples.min(initial=0)))
    if not peak or in_range(peak):
        return samples.astype(np.float32, copy=False), 1.0
    return np.divide(samples, peak, dtype=float).astype(np.float32), peak


def coarse_stft(rate: int) -> Stft:
    size = Stft.design(rate, _FRAME_MS, 0.5).size
    return Stft(rate, size, size)


@dataclass(frozen=True)
class Coarse:
    """Frames that do not overlap, in the band of speech. Axes are (bins, frames, channels)."""

    stft: Stft
    frequencies: Array
    spectra: Array
    unit: float  # what the samples were divided by

    @classmethod
    def of(cls, samples: Array, rate: int, workers: Workers | None = None) -> "Coarse":
        stft, (samples, unit) = coarse_stft(rate), near_one(samples)
        band = slice(*np.searchsorted(stft.frequencies, RANGE))
        shape = (band.stop - band.start, stft.count(samples.shape[1]), len(samples))
        spectra = np.empty(shape, np.complex64)

        def some(frames: slice) -> None:
            part = samples[:, frames.start * stft.hop : frames.stop * stft.hop]
            spectra[:, frames] = stft.analyse(part)[band]

        (workers or Workers()).split(some, shape[1], stft.size * len(samples))
        return cls(stft, stft.frequencies[band], spectra, unit)

    @cached_property
    def bands(self) -> Array:
        """The power in a few bands."""
        band = np.searchsorted(_BAND_EDGES, self.frequencies, "right") - 1
        members = (band == np.arange(len(_BAND_EDGES))[:, None]).astype(np.float32)
        return np.tensordot(members, power(self.spectra), 1)

    @cached_property
    def levels(self) -> Array:
        """Of the bands, in dB. Digital silence lies 80 dB under a channel's mean."""
        return np.asarray(10 * np.log10(self.bands + 1e-8 * self.bands.mean((0, 1)) + TINY))

    @cached_property
    def sound(self) -> Array:
        """Which frames are not digital silence, (frames, channels)."""
        return np.asarray(self.bands.any(0))

    def swings(self, rows: list[int]) -> Array:
        """The RMS dB by which the band levels of each pair of rows swing against each other."""
        levels = blocks_of(self.levels[..., rows], BLOCK // 4).mean(2)
        levels = (levels - levels.mean(1, keepdims=True)).reshape(-1, len(rows))
        products = levels.T @ levels / len(levels)
        squares = products.diagonal()
        return np.asarray(np.sqrt((squares + squares[:, None] - 2 * products).clip(0)))

    def within(self, samples: Array) -> Array:
        """A mask of the frames that lie wholly in a mask of samples."""
        return np.asarray(blocks_of(samples[None], self.stft.hop)[0].all(1))

    def during(self, frames: Array) -> "Coarse":
        """Only the frames of a mask."""
        return self if frames.all() else replace(self, spectra=self.spectra.compress(frames, 1))


def blocks_of(values: Array, size: int = BLOCK) -> Array:
    """The second axis as (whole blocks, their frames)."""
    count = values.shape[1] // size
    return values[:, : count * size].reshape(len(values), count, size, *values.shape[2:])


def unlike_most(swings: Array) -> Array:
    """A mask of the rows that do not belong to a compact array with most of the others."""
    usual = np.sort(swings)[:, len(swings) // 2]
    return np.asarray(usual > np.clip(2 * lower_median(usual), *_UNLIKE))


def lower_median(values: Array) -> Array:
    return np.asarray(np.sort(values)[..., (values.shape[-1] - 1) // 2])


def voice_in(samples: Array, rate: int) -> Array:
    """The probability of a voice in each coarse frame of one channel."""
    coarse, size = coarse_stft(rate), Stft.design(rate, 2000 * STEP, 0.5).size
    stft = Stft(rate, size, size // 2, TOP + 1)
    padded = np.pad(near_one(samples)[0], stft.hop)
    if not (count := coarse.count(len(samples))):
        return np.zeros(0)
    voice = Network(stft).voice(power(stft.analyse(padded[None])[..., 0]))
    centres = (np.arange(count) + 0.5) * coarse.hop / stft.hop
    return np.asarray(np.interp(centres, np.arange(len(voice)), voice))


def voiced_frames(samples: Array, rate: int, least: float = SURE) -> Array:
    return voice_in(samples, rate) > least


def is_speech(voiced: Array) -> bool:
    """Whether a mask holds a syllable within some half second."""
    return _densest(voiced) >= SYLLABLE


def may_be_speech(samples: Array, rate: int) -> bool:
    """Whether one channel holds more than the stray frame of a clatter. Faint speech does."""
    parts = [samples[: _OPENING * rate]] * (len(samples) > 2 * _OPENING * rate) + [samples]
    return any(_densest(voiced_frames(part, rate, _LIKELY)) > 1 for part in parts)


def _densest(voiced: Array) -> int:
    return int(np.convolve(np.r_[voiced, 0], np.ones(BLOCK)).max())
