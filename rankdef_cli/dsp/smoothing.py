"""Averages along frames and bins."""

import functools

import numpy as np

from rankdef_cli.dsp.types import Array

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
    means = np.empty((len(rows), count + -count % _STEP), rows.dtype)
    inputs, carried = np.zeros((len(rows), _STEP + 1), rows.dtype), np.ravel(last)
    for start in range(0, count, _STEP):
        inputs[:, 0] = carried * (np.abs(carried) > _NEGLIGIBLE)
        inputs[:, 1 : 1 + count - start] = rows[:, start : start + _STEP]
        carried = np.matmul(inputs, decay, out=means[:, start : start + _STEP])[:, -1]
    return means[:, :count].reshape(values.shape)


def moving_mean(values: Array, width: int) -> Array:
    """A centred mean of a 1-D array, over fewer values at its ends."""
    sums, index = np.r_[0, np.cumsum(values, dtype=float)], np.arange(len(values))
    low, high = np.maximum(index - width // 2, 0), np.minimum(index + width // 2 + 1, len(values))
    result: Array = (sums[high] - sums[low]) / (high - low)
    return result


def blur(values: Array) -> Array:
    """[1 2 1] / 4 along the last axis."""
    result: Array = 2 * values
    result[..., 1:] += values[..., :-1]
    result[..., :-1] += values[..., 1:]
    result[..., [0, -1]] += values[..., [0, -1]]
    return result / 4
