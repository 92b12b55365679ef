"""Digital silence: in all channels, and in one whose recorder started late or stopped early."""

import numpy as np

from rankdef_cli.dsp.linalg import covariance, loaded
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.dsp.types import Array

_LONGEST = 4.0  # seconds; a longer gap, or one of a third of the window, is a failing channel
_SHORTEST = 0.002  # seconds

Extents = dict[int, tuple[int, int]]  # the samples that a row has, where it lacks some at an edge


def silent_runs(audible: Array, shortest: int) -> Array:
    """The samples that lie in a run of at least `shortest` zeros."""
    edges = np.flatnonzero(np.diff(np.r_[True, audible, True])).reshape(-1, 2)
    silent = np.zeros(len(audible), bool)
    for start, stop in edges[edges[:, 1] - edges[:, 0] >= shortest]:
        silent[start:stop] = True
    return silent


def extents(samples: Array, rate: int) -> Extents:
    count = samples.shape[1]
    most = min(round(_LONGEST * rate), count // 3)
    gaps = np.zeros((2, len(samples)), int)
    for gap, part in zip(gaps, (samples, samples[:, ::-1]), strict=True):
        if most and not part[:, 0].all():
            audible = part[:, :most] != 0
            gap[:] = audible.argmax(1)
            gap *= gap > audible.any(0).argmax() + _SHORTEST * rate
    return {int(row): (gaps[0, row], count - gaps[1, row]) for row in np.flatnonzero(gaps.any(0))}


def common_part(lacking: Extents, rows: list[int], count: int) -> slice:
    starts, stops = zip((0, count), *(lacking[row] for row in rows if row in lacking), strict=True)
    return slice(max(starts), min(stops))


def fill_gaps(spectra: Array, stft: Stft, lacking: Extents, start: int, origin: int) -> None:
    """Put what the other channels predict where one lacks samples, as a beam needs them all.

    The window's own frames begin at `start`, and its extents at the sample `origin`.
    """
    centres = np.arange(spectra.shape[1]) * stft.hop + stft.size // 2 - origin
    absent = np.zeros(spectra.shape[1:], bool)
    for mic, (low, high) in lacking.items():
        absent[start:, mic] = ((centres < low) | (centres > high))[start:]
    whole = ~absent.any(1)
    matrices = loaded(np.stack([covariance(one[whole]) for one in spectra]), 1e-4)
    for pattern in np.unique(absent[~whole & ~absent.all(1)], axis=0):
        frames, known = np.flatnonzero((absent == pattern).all(1)), matrices[:, ~pattern]
        weights = np.linalg.solve(known[..., ~pattern], known[..., pattern]).conj()
        spectra[:, frames[:, None], pattern] = spectra[:, frames][..., ~pattern] @ weights
