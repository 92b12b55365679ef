"""Channels that add nothing: dead ones, safety tracks, dual mono, and plain or processed mixes."""

from collections.abc import Callable

import numpy as np

from rankdef_cli.channels.coarse import BLOCK, Coarse, unlike_most
from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import TINY, covariance, loaded, phases, power

_RESIDUAL = 1e-4  # of its power, left when a channel is made up from the others
_UNSPOILT = 0.5  # of its peak, up to which neither clipping nor a limiter has touched a channel
_FLATTER = 0.98  # of its copy's peak, at one gain, below which a channel is the clipped one
FAINT = 15.0  # dB below the others, at which a channel is not to set the level
_SAMPLES = 30000

# For each copy, the gain in it of each of its originals; 0 where that is not steady.
Copies = dict[int, dict[int, float]]
_DIFFUSE_ABOVE = 1000.0  # Hz
_MADE_OF = 0.6  # of what the microphones leave unexplained of each other's noise up there
_TWINS = 0.8  # the coherence of two channels' phases up there, below which they are two microphones
_ALIKE = 0.01  # of one's power, left when the other is filtered to match it, until it clips
_TOP, _SPOILT = 0.8, 10.0  # of its peak, above which so many times as much is left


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


def joined(copies: Copies, more: Copies) -> Copies:
    """Both, with each of `copies` made of what is still an original after `more`."""
    result: Copies = {row: {} for row in copies}
    for row, parts in copies.items():
        for part, gain in parts.items():
            for original, share in more.get(part, {part: 1.0}).items():
                result[row][original] = result[row].get(original, 0) + gain * share
    return result | more


def _is_sounder(peak: float, gain: float) -> bool:
    """Whether a copy, with these ratios to the first of its kind, should stand in for it."""
    first_clips, copy_clips = gain < _FLATTER * peak, peak < _FLATTER * gain
    return first_clips or (gain > 10 ** (FAINT / 20) and not copy_clips)


def _likeliest_mix(alike: Array) -> int | None:
    """A sum is larger than each of its parts, so it weighs most in what adds up to nothing."""
    values, vectors = np.linalg.eigh(alike)
    nothing = vectors[:, values < _RESIDUAL * (vectors**2).max(0)]
    return int((nothing**2).sum(1).argmax()) if nothing.size else None


def clipped_copies(coarse: Coarse, rows: list[int], peaks: Callable[[int], Array]) -> Copies:
    """A main track beside its safety track, where each has been through a converter of its own.

    `peaks` gives a row's largest sample in each frame.
    """
    if len(rows) < 2 or coarse.spectra.shape[1] < BLOCK:
        return {}
    levels = coarse.bands[..., rows].sum((0, 2))
    frames = np.argsort(levels)[len(levels) // 3 :]
    high = np.flatnonzero(coarse.frequencies > _DIFFUSE_ABOVE)[::8]
    alike = np.abs(covariance(phases(coarse.spectra[np.ix_(high, frames, np.array(rows))]))).mean(0)
    copies: Copies = {}
    for pair in np.take(rows, np.argwhere(np.triu(alike > _TWINS, 1)))[: len(rows)].tolist():
        for main, safety in (pair, pair[::-1]):
            if copies.keys() & pair:
                break
            ours, theirs = (coarse.spectra[:, frames, row] for row in (main, safety))
            if gain := _clipped(ours, theirs, peaks(main)[frames]):
                copies[main] = {safety: gain}
    return copies


def _clipped(main: Array, safety: Array, peaks: Array) -> float:
    """The gain of one (bins, frames) over another if it falls short just at its peaks, or 0."""
    unspoilt, top = peaks < _UNSPOILT * peaks.max(), peaks > _TOP * peaks.max()
    if unspoilt.sum() < BLOCK // 2:
        return 0
    sizes = power(main).sum(0) + TINY
    weights = unspoilt / sizes
    response = (main * safety.conj()) @ weights / (power(safety) @ weights + TINY)
    matched = response[:, None] * safety
    errors = power(main - matched).sum(0)
    usual = errors[unspoilt].sum() / sizes[unspoilt].sum()
    short = sizes[top].sum() < power(matched[:, top]).sum()
    spoilt = (errors / sizes)[top].max() > max(_SPOILT * usual, _RESIDUAL)
    return float(np.median(np.abs(response))) if usual < _ALIKE and short and spoilt else 0


def processed_mixes(coarse: Coarse, rows: list[int], spared: set[int]) -> Copies:
    """A device's own beam, after its gain control and noise suppression.

    Its level goes its own way, yet even in the pauses its phases are made of the microphones'.
    """
    coarse = coarse.during(np.asarray(coarse.sound[:, rows].all(1)))
    if len(rows) < 3 or coarse.spectra.shape[1] < 4 * BLOCK:
        return {}
    odd = unlike_most(coarse.swings(rows))
    if not odd.any() or (~odd).sum() < 2:
        return {}
    levels = coarse.levels[..., rows].mean((0, 2))
    pauses = coarse.spectra[coarse.frequencies > _DIFFUSE_ABOVE][
        :, levels <= np.quantile(levels, 0.3)
    ]
    matrices = loaded(covariance(phases(pauses[..., rows])), 1e-4)
    unexplained, among_the_rest = (
        (1 / np.einsum("bii->bi", np.linalg.inv(x)).real).mean(0)
        for x in (matrices, matrices[:, ~odd][..., ~odd])
    )
    made = odd & (unexplained < _MADE_OF * among_the_rest.min())
    parts = dict.fromkeys(np.compress(~odd, rows).tolist(), 0.0)
    return {row: parts for row in np.compress(made, rows).tolist() if row not in spared}
