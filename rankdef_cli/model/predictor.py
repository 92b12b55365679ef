"""How long a predictor should be, and fitting it to a band of bins."""

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import TINY, energy
from rankdef_cli.dsp.prediction import fit_predictor
from rankdef_cli.dsp.smoothing import blur, runs
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.model.model import Predictor, Predictors
from rankdef_cli.parallel import Workers
from rankdef_cli.settings import Settings

_MOST_TAPS = 28
_MOST_INPUTS = 112  # taps x microphones; fitting costs the square of this
_FRAMES_AN_INPUT = 5  # with fewer, the predictor fits the speech itself
# The share of the taps by frequency in Hz: higher up, rooms decay faster and speech is weaker.
_TAPER = ([2800, 5600, 8000, 10000, 16000], [1, 0.5, 0.4, 0.2, 0])
_MOMENTS = 1 << 17  # of the bins that are fitted together
_TRIED = np.linspace(300, 2500, 8)  # Hz
_CHANCE = 1.85  # the log gain of a fit to noise, over its inputs per frame; measured on white noise
# For a distant talker and for a close one, whose own vowels are easier to predict than their faint
# echo: the fit is then shorter, stiffer, left more to the pauses, and not subtracted in full.
_LENGTH = (1.0, 0.85)
_LOG_LOADING = (-5.7, -3.7)  # less than the first is lost in single-precision rounding
_SMOOTHING = (0.4, 0.0)
_SHARPNESS = (1.0, 1.03)
_SUBTRACTED = (1.0, 0.95)


def _between(ends: tuple[float, float], closeness: float) -> float:
    return ends[0] + closeness * (ends[1] - ends[0])


def _delay(stft: Stft) -> int:
    """Half a frame: any less and the predictor sees the direct sound that it must keep."""
    return -(-stft.size // (2 * stft.hop))


def most_taps(mics: int, settings: Settings) -> int:
    return min(_MOST_TAPS, _MOST_INPUTS // mics) if settings.taps is None else settings.taps


def reach(stft: Stft, mics: int, settings: Settings) -> int:
    """How many frames back a predictor can look."""
    taps = most_taps(mics, settings)
    return taps + _delay(stft) - 1 if taps else 0


def tap_counts(
    stft: Stft, mics: int, frames: int, share: float, closeness: float, settings: Settings
) -> Array:
    """For each bin, `share` of the taps that this many frames can support."""
    independent = frames * min(1, 4 * stft.hop / stft.size)
    most = min(most_taps(mics, settings), independent // (_FRAMES_AN_INPUT * mics))
    taper = np.interp(stft.frequencies, *_TAPER)
    return np.asarray(np.round(most * share * _between(_LENGTH, closeness) * taper), int)


def learn_predictor(
    spectra: Array, variance: Array, frames: Array, taps: Array, closeness: float, stft: Stft
) -> Predictor:
    """For some bins, each with its `taps`, fitted at `frames`. `variance` is λ."""
    bins, _, mics = spectra.shape
    coefficients = np.zeros((bins, taps.max() * mics, mics), np.complex64)
    if not taps.any():
        return Predictor(coefficients, taps, _delay(stft))
    loading = 10 ** _between(_LOG_LOADING, closeness)
    smoothed = variance + _between(_SMOOTHING, closeness) * (blur(variance) - variance)
    variance = smoothed.take(frames, 1)
    relative = variance / (variance.mean(1, keepdims=True) + TINY) + 1e-7
    weights = relative ** -_between(_SHARPNESS, closeness)
    for start, stop in runs(taps):
        order = taps[start] * mics
        step = max(_MOMENTS // (order + mics) ** 2, 1)
        for first in range(start, stop * bool(order), step):
            some = slice(first, min(first + step, stop))
            fitted, gain = fit_predictor(
                spectra[some],
                frames,
                weights[some],
                taps=taps[start],
                delay=_delay(stft),
                loading=loading,
            )
            # A fit that gains no more than chance would only add echoes of its own.
            earned = (gain / (_CHANCE * order / len(frames)) - 1).clip(
                0, _between(_SUBTRACTED, closeness)
            )
            coefficients[some, -order:] = fitted * earned[:, None, None]
    return Predictor(coefficients, taps, _delay(stft))


def staleness(
    known: Predictor, spectra: Array, frames: Array, taps: Array, closeness: float, stft: Stft
) -> float:
    """The log of the factor by which a new fit would lower what is left, beyond chance.

    It is tried in a few bins.
    """
    some = np.searchsorted(stft.frequencies[:-1], _TRIED)
    spectra, taps = spectra[some], taps[some]
    if not len(frames) or not taps.any():
        return 0.0
    old = energy(known.of(some).error(spectra)) + TINY
    new = energy(learn_predictor(spectra, old, frames, taps, closeness, stft).error(spectra)) + TINY
    chance = _CHANCE * taps.mean() * spectra.shape[2] / len(frames)
    return float(np.log(old / new)[:, frames].mean() - chance)


def turn_errors(
    spectra: Array, predictors: Predictors, holders: Array, workers: Workers, step: int = 1
) -> Array:
    """What is left of the last frames, each by the predictor of its turn's holder or of None.

    Only every `step`th of them is given.
    """
    bins, count, mics = spectra.shape
    start = count - len(holders)
    if not any(one.coefficients.size for one in predictors.values()):
        return spectra[:, start::step]
    holders = holders[::step]
    turns = runs(holders) if len(predictors) > 1 else [(0, len(holders))]
    error = np.empty((bins, len(holders), mics), spectra.dtype)

    def in_band(band: slice) -> None:
        for low, high in turns:
            predictor = predictors.get(holders[low], predictors[None]).of(band)
            so_far = spectra[band, : start + high * step]
            predictor.error(so_far, start + low * step, error[band, low:high], step)

    workers.split(in_band, bins, error[0].size)
    return error
