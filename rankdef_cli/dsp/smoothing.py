"""Averages along frames and bins."""

import functools
from itertools import pairwise

import numpy as np

from rankdef_cli.dsp import Array

_STEP = 32  # frames smoothed by one matrix product
_NEGLIGIBLE = 1e-30  # smaller numbers soon become subnormal, which is slow


@functools.cache
def _decay(alpha: float, dtype: np.dtype[np.floating]) -> Array:
    """Takes [the last mean, _STEP values] to _STEP means."""
    lags = np.arange(_STEP) - np.arange(_STEP)[:, None]
    decay = np.vstack(
        [alpha ** np.arange(1, _STEP + 1), np.triu((1 - alpha) * alpha ** np.abs(lags))]
    )
    return np.where(decay > np.finfo(dtype).eps ** 2, decay, 0).astype(dtype)


def smooth(values: Array, alpha: float, last: Array | float = 0.0) -> Array:
    """⟨x⟩(m) = α ⟨x⟩(m-1) + (1-α) x(m) along the last axis of real `values`, from ⟨x⟩(-1) =
    `last`.
    """
    rows = values.reshape(-1, values.shape[-1])
    count, decay = rows.shape[1], _decay(alpha, rows.dtype)
    means, carried = np.empty_like(rows, order="C"), np.ravel(last)
    inputs = np.empty((len(rows), min(count, _STEP) + 1), rows.dtype)
    for start in range(0, count, _STEP):
        size = min(count - start, _STEP)
        inputs[:, 0] = carried * (np.abs(carried) > _NEGLIGIBLE)
        inputs[:, 1 : 1 + size] = rows[:, start : start + size]
        own = means[:, start : start + size]
        carried = np.matmul(inputs[:, : 1 + size], decay[: 1 + size, :size], out=own)[:, -1]
    return means.reshape(values.shape)


def moving_mean(values: Array, width: int, axis: int = -1) -> Array:
    """A centred mean along one axis, over fewer values at its ends."""
    values = values.swapaxes(0, axis)
    count, half = len(values), min(width // 2, len(values))
    dtype = np.float32 if values.dtype == np.float32 else float
    sums = np.zeros_like(values, dtype, shape=(count + 2 * half, *values.shape[1:]))
    sums[half : half + count] = values
    # Sums of 2, 4, 8... values add up to any odd width, in far less time than one running sum.
    total, done = sums[:count], 1
    for bit in range(half.bit_length()):
        sums = sums[: -(1 << bit)] + sums[1 << bit :]
        if half >> bit & 1:
            total, done = total + sums[done : done + count], done + (2 << bit)
    index = np.arange(count, dtype=dtype)
    counts = np.minimum(index + half + 1, count) - np.maximum(index - half, 0)
    return np.asarray((total.T / counts).T).swapaxes(0, axis)


def sliding(extreme: np.ufunc, values: Array, steps: int) -> Array:
    """The extreme of every run of `steps`, which is a power of two."""
    for doubling in range(steps.bit_length() - 1):
        values = extreme(values[1 << doubling :], values[: -(1 << doubling)])
    return values


def blur(values: Array) -> Array:
    """[1 2 1] / 4 along the last axis."""
    result: Array = 2 * values
    result[..., 1:] += values[..., :-1]
    result[..., :-1] += values[..., 1:]
    result[..., [0, -1]] += values[..., [0, -1]]
    return result / 4


def filled_in(values: Array, step: int, count: int) -> Array:
    """`count` frames, of which the last axis holds every `step`th, by linear interpolation."""
    if step == 1:
        return values
    slopes = np.diff(values, append=values[..., -1:]) / step
    filled = np.stack([values + part * slopes for part in range(step)], -1)
    return filled.reshape(*values.shape[:-1], -1)[..., :count]


def runs(labels: Array) -> list[tuple[int, int]]:
    """The start and stop of each run of equal `labels`."""
    return list(pairwise([0, *(1 + np.flatnonzero(np.diff(labels))).tolist(), len(labels)]))
