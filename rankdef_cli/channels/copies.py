"""Channels that add nothing: dead ones, safety tracks, dual mono and mix tracks."""

import numpy as np

from rankdef_cli.dsp.linalg import TINY
from rankdef_cli.dsp.types import Array

_RESIDUAL = 1e-4  # of its power, left when a channel is made up from the others
_UNSPOILT = 0.5  # of its peak, up to which neither clipping nor a limiter has touched a channel
_FLATTER = 0.98  # of its copy's peak, at one gain, below which a channel is the clipped one
FAINT = 15.0  # dB below the others, at which a channel is not to set the level
_SAMPLES = 30000

# For each copy, the gain in it of each of its originals; 0 where that is not steady.
Copies = dict[int, dict[int, float]]


def dead_rows(samples: Array) -> list[int]:
    ranges = samples.max(1) - samples.min(1)
    return [int(row) for row in np.flatnonzero(ranges <= 1e-6 * ranges.max())]


def find_copies(samples: Array, rows: list[int]) -> Copies:
    """Each of `rows` that others make up. Of copies, the first is left unless it clips."""
    if len(rows) < 2:
        return {}
    stride = max(1, samples.shape[1] // _SAMPLES)
    peaks = np.maximum(samples.max(1), -samples.min(1))[rows].astype(float)
    pairs = np.stack([samples[rows, 1::stride], samples[rows, :-1:stride]])
    unspoilt = (np.abs(pairs) < _UNSPOILT * peaks[:, None].astype(pairs.dtype)).all((0, 1))
    if unspoilt.sum() > 20 * len(rows):
        pairs = pairs.compress(unspoilt, 2)
    # Differences, because at low frequencies close microphones are nearly copies too.
    slopes = np.subtract(*pairs, dtype=float)
    moments = slopes @ slopes.T
    sizes = np.sqrt(moments.diagonal()) + TINY
    alike = moments / np.outer(sizes, sizes)
    np.fill_diagonal(alike, 1)

    kept: list[int] = []
    for index in range(len(rows)):
        twin = next((one for one in kept if 1 - alike[one, index] ** 2 < _RESIDUAL), None)
        if twin is None:
            kept.append(index)
        elif _is_sounder(peaks[index] / peaks[twin], sizes[index] / sizes[twin]):
            kept[kept.index(twin)] = index
    kept.sort()
    while (mix := _likeliest_mix(alike[np.ix_(kept, kept)])) is not None:
        del kept[mix]

    copies = {}
    for index in sorted(set(range(len(rows))) - set(kept)):
        shares = np.linalg.solve(alike[np.ix_(kept, kept)], alike[kept, index])
        if (close := 1 - alike[kept, index] ** 2 < 4 * _RESIDUAL).any():
            shares = alike[kept, index] * (np.arange(len(kept)) == close.argmax())
        copies[rows[index]] = {
            rows[one]: float(share * sizes[index] / sizes[one])
            for one, share in zip(kept, shares, strict=True)
            if share**2 > 4 * _RESIDUAL
        }
    return copies


def _is_sounder(peak: float, gain: float) -> bool:
    """Whether a copy, with these ratios to the first of its kind, should stand in for it."""
    first_clips, copy_clips = gain < _FLATTER * peak, peak < _FLATTER * gain
    return first_clips or (gain > 10 ** (FAINT / 20) and not copy_clips)


def _likeliest_mix(alike: Array) -> int | None:
    """A sum is larger than each of its parts, so it weighs most in what adds up to nothing."""
    values, vectors = np.linalg.eigh(alike)
    nothing = vectors[:, values < _RESIDUAL * (vectors**2).max(0)]
    return int((nothing**2).sum(1).argmax()) if nothing.size else None
