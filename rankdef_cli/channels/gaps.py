"""The samples that a channel lacks, and what stands in for them."""

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import covariance, loaded
from rankdef_cli.dsp.stft import Stft

_LONGEST = 4.0  # seconds; a longer gap, or one of a third of the window, is a failing channel
_SHORTEST = 0.002  # seconds

Gaps = dict[int, list[tuple[int, int]]]  # the spans of a window's samples that a row lacks


def silent_runs(audible: Array, shortest: int) -> Array:
    """The samples that lie in a run of at least `shortest` zeros."""
    edges = np.flatnonzero(np.diff(np.r_[True, audible, True])).reshape(-1, 2)
    silent = np.zeros(len(audible), bool)
    for start, stop in edges[edges[:, 1] - edges[:, 0] >= shortest]:
        silent[start:stop] = True
    return silent


def gaps_at_edges(samples: Array, rate: int, moved: int) -> Gaps:
    """Where rows of (rows, samples) start late or end early. One was `moved` by so many samples."""
    count = samples.shape[1]
    most = max(min(round(_LONGEST * rate), count // 3), min(moved + rate // 10, count // 2))
    gaps = np.zeros((2, len(samples)), int)
    for gap, part in zip(gaps, (samples, samples[:, ::-1]), strict=True):
        if most and not part[:, 0].all():
            audible = part[:, :most] != 0
            gap[:] = audible.argmax(1)
            gap *= gap > audible.any(0).argmax() + _SHORTEST * rate
    return {
        row: [(0, first)] * bool(first) + [(count - last, count)] * bool(last)
        for row, (first, last) in enumerate(gaps.T.tolist())
        if first or last
    }


def common_part(lacking: Gaps, rows: list[int], count: int) -> Array:
    """A mask of the samples that all these rows have."""
    common = np.ones(count, bool)
    for start, stop in (gap for row in rows for gap in lacking.get(row, ())):
        common[start:stop] = False
    return common


def frames_touching(spans: list[tuple[int, int]], count: int, stft: Stft, origin: int) -> Array:
    """A mask over `count` frames, for spans that count from the sample `origin`."""
    starts, (lows, highs) = np.arange(count)[:, None] * stft.hop - origin, np.transpose(spans)
    return np.asarray(((starts < highs) & (starts + stft.size > lows)).any(1))


def fill_gaps(spectra: Array, stft: Stft, lacking: Gaps, start: int, origin: int) -> None:
    """Put what the other channels predict where one lacks samples, as a beam needs them all.

    The window's own frames begin at `start`, and its gaps count from the sample `origin`.
    """
    absent = np.zeros(spectra.shape[1:], bool)
    for mic, gaps in lacking.items():
        absent[start:, mic] = frames_touching(gaps, len(absent), stft, origin)[start:]
    whole = ~absent.any(1)
    matrices = loaded(np.stack([covariance(one[whole]) for one in spectra]), 1e-4)
    for pattern in np.unique(absent[~whole & ~absent.all(1)], axis=0):
        frames, known = np.flatnonzero((absent == pattern).all(1)), matrices[:, ~pattern]
        weights = np.linalg.solve(known[..., ~pattern], known[..., pattern]).conj()
        spectra[:, frames[:, None], pattern] = spectra[:, frames][..., ~pattern] @ weights
