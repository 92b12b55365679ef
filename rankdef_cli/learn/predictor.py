"""How long a predictor should be, and fitting it to a band of bins."""

import numpy as np

from rankdef_cli.dsp.linalg import TINY
from rankdef_cli.dsp.prediction import fit_predictor
from rankdef_cli.dsp.smoothing import blur
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.dsp.types import Array
from rankdef_cli.learn.model import Predictor
from rankdef_cli.settings import Settings

_MOST_TAPS = 32
_MOST_INPUTS = 128  # taps x microphones; fitting costs the square of this
_FRAMES_AN_INPUT = 5  # with fewer, the predictor fits the speech itself
# The share of the taps by frequency in Hz: higher up, rooms decay faster and speech is weaker.
_TAPER = ([2800, 5600, 8000, 10000, 16000], [1, 0.5, 0.4, 0.2, 0])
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


def _longest(mics: int, settings: Settings) -> int:
    return min(_MOST_TAPS, _MOST_INPUTS // mics) if settings.taps is None else settings.taps


def reach(stft: Stft, mics: int, settings: Settings) -> int:
    """How many frames back a predictor can look."""
    taps = _longest(mics, settings)
    return taps + _delay(stft) - 1 if taps else 0


def blank_predictor(
    stft: Stft, mics: int, frames: int, share: float, closeness: float, settings: Settings
) -> Predictor:
    """With `share` of the taps that this many frames can support."""
    independent = frames * min(1, 4 * stft.hop / stft.size)
    most = min(_longest(mics, settings), independent // (_FRAMES_AN_INPUT * mics))
    taps = np.round(
        most * share * _between(_LENGTH, closeness) * np.interp(stft.frequencies, *_TAPER)
    ).astype(int)
    return Predictor(
        np.zeros((len(taps), taps.max() * mics, mics), np.complex64), taps, _delay(stft)
    )


def fit_band(
    predictor: Predictor,
    band: slice,
    spectra: Array,
    variance: Array,
    frames: Array,
    closeness: float,
) -> None:
    """Fill in a band of `predictor` from its spectra, at `frames`. `variance` is λ."""
    mics, loading = spectra.shape[2], 10 ** _between(_LOG_LOADING, closeness)
    variance = (variance + _between(_SMOOTHING, closeness) * (blur(variance) - variance)).take(
        frames, 1
    )
    weights = (variance / (variance.mean(1, keepdims=True) + TINY) + 1e-7) ** -_between(
        _SHARPNESS, closeness
    )
    for row, taps in enumerate(predictor.taps[band]):
        if taps:
            fitted, gain = fit_predictor(
                spectra[row],
                frames,
                weights[row],
                taps=taps,
                delay=predictor.delay,
                loading=loading,
            )
            # A fit that gains no more than chance would only add echoes of its own.
            earned = gain / (_CHANCE * taps * mics / len(frames)) - 1
            fitted *= min(max(earned, 0), _between(_SUBTRACTED, closeness))
            predictor.coefficients[band][row, -taps * mics :] = fitted
