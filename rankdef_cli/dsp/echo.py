"""The echo of a known playback: a weighted least-squares filter over frames, in each bin.

As in the predictor, a frame weighs the inverse of what is left in it, so a talker biases nothing.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rankdef_cli.dsp.linalg import TINY, as_real, energy, gram, regression
from rankdef_cli.dsp.smoothing import blur, moving_mean
from rankdef_cli.dsp.types import Array

AHEAD = 3  # frames: overlapping frames, and a playback that is stored a little late
_ROUNDS = (0.25, 1.0, 1.0)  # the weights' exponents: at first, what is left is still the echo


def lagged(played: Array, taps: int, ahead: int = AHEAD) -> Array:
    """For each of one bin's (frames, channels), the `taps` frames that its echo comes from."""
    padded = np.pad(played, ((taps - 1 - ahead, ahead), (0, 0)))
    return sliding_window_view(padded.ravel(), taps * played.shape[1])[:: played.shape[1]]


def echo_in(heard: Array, inputs: Array, response: Array) -> Array:
    """None where taking it away would add sound, as when the loudspeaker has been muted."""
    echo = np.ascontiguousarray(inputs) @ response
    before, after = (moving_mean(energy(x), 3 * AHEAD) for x in (heard, heard - echo))
    return np.asarray(echo * (after < 2 * before)[..., None])


def fit_echo(inputs: Array, heard: Array) -> Array:
    """G such that `inputs` @ G is the echo in `heard`, (frames, mics); 0 if it is only chance."""
    order, left = inputs.shape[1], heard
    both = as_real(np.hstack([inputs, heard]))
    floor = 1e-5 * energy(heard).mean() + TINY
    # Digital silence has no echo in it, and would outweigh all that has.
    sound = moving_mean(np.asarray(~heard.all(1)), 4 * AHEAD) == 0
    for sharpness in _ROUNDS:
        weights = sound / (blur(energy(left)) + floor) ** sharpness
        moments = gram(both * np.sqrt(weights)[:, None])
        solution = regression(moments, order, 1e-5)[0].conj().astype(heard.dtype)
        left = heard - inputs @ solution
    gain = np.log((blur(energy(heard)) + floor) / (blur(energy(left)) + floor)) @ sound
    return np.asarray(solution * (gain > 2 * order))
