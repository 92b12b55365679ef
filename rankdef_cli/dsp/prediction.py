"""Multichannel weighted prediction error: late reverberation predicted from earlier frames.

Nakatani, Yoshioka, Kinoshita, Miyoshi and Juang, "Speech Dereverberation Based on
Variance-Normalized Delayed Linear Prediction". In each bin d(m) = y(m) - Gᵀ x(m), where x(m) stacks
the `taps` frames that end at m - delay, oldest first, and G minimises Σ |d(m)|² / λ(m).

Frames are contiguous in memory, so x(m) is a slice of the spectra and needs no stacking.
"""

import numpy as np
from numpy.lib.stride_tricks import as_strided

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import as_real, real_form, regression, wide_gram

_CACHE_VALUES = 1 << 17  # stacked at a time
_WORTH_A_REAL_FORM = 24  # frames


def fit_predictor(
    spectra: Array, frames: Array, weights: Array, *, taps: int, delay: int, loading: float
) -> tuple[Array, Array]:
    """G, (bins, taps * mics, mics), fitted at `frames`, which each have a full past.

    `weights` is 1/λ at those frames, and `loading` a share of each diagonal entry. Also returns the
    log of the factor by which G lowers each bin's weighted power.
    """
    bins, _, mics = spectra.shape
    order, roots = taps * mics, np.sqrt(weights).astype(spectra.real.dtype)[..., None]
    lags = frames[:, None] - np.r_[delay + taps - 1 : delay - 1 : -1, 0]

    def stacked(part: Array, some: slice) -> Array:
        rows = np.ascontiguousarray(part[some]).take(lags, 1).reshape(-1, len(frames), order + mics)
        return np.asarray(np.multiply(rows, roots[some], out=rows))

    moments = np.empty((bins, order + mics, order + mics), complex)
    step = max(_CACHE_VALUES // (lags.size * mics), 1)
    for some in (slice(first, first + step) for first in range(0, bins, step)):
        wide_gram(stacked(spectra.real, some), stacked(spectra.imag, some), moments[some])
    solution, left = regression(moments, order, loading)
    gain = (np.linalg.slogdet(moments[:, order:, order:])[1] - left) / mics
    return solution.conj().astype(spectra.dtype), gain


def prediction_error(
    spectra: Array,
    predictor: Array,
    *,
    delay: int,
    start: int,
    step: int = 1,
    out: Array | None = None,
) -> Array:
    """d for every `step`th frame from `start` on. A past that `spectra` lacks counts as silence.

    predictor: (bins, taps * mics, mics). Returns (bins, those frames, mics).
    """
    bins, count, mics = (heard := spectra[:, start::step]).shape
    taps = predictor.shape[1] // mics
    if not taps:
        return np.positive(heard, out=out)
    # Frames at least `taps` apart have pasts that do not overlap, so each such set is one matrix.
    sets = min(-(-taps // step), count)
    rounds, spare = -(-count // sets), -count % sets  # earlier frames fill up the first round
    first, needed = start - spare * step - delay - taps + 1, (rounds * sets - 1) * step + taps
    past = spectra[:, max(first, 0) : max(first + needed, 0)]
    if past.shape[1] < needed or past.strides[1:] != (mics * past.itemsize, past.itemsize):
        known, past = past, np.zeros((bins, needed, mics), spectra.dtype)
        past[:, max(-first, 0) :][:, : known.shape[1]] = known
    if count >= _WORTH_A_REAL_FORM:
        past, predictor = as_real(past), real_form(predictor, spectra.dtype)
    (across, frame, item), (inputs, outputs) = past.strides, predictor.shape[1:]
    strides = across, step * frame, max(sets * step, taps) * frame, item
    pasts = as_strided(past, (bins, sets, rounds, inputs), strides)
    products = np.empty((bins, rounds, sets, outputs), past.dtype)
    np.matmul(pasts, predictor[:, None], out=products.swapaxes(1, 2))
    predicted = products.view(spectra.dtype).reshape(bins, -1, mics)[:, spare:]
    return np.subtract(heard, predicted, out=out)
