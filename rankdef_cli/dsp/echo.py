"""The echo of a known playback: a weighted least-squares filter over frames, in each bin.

As in the predictor, a frame weighs the inverse of what is left in it, so a talker biases nothing.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import TINY, as_real, energy, gram, regression
from rankdef_cli.dsp.smoothing import blur, moving_mean

AHEAD = 3  # frames: overlapping frames, and a playback that is stored a little late
_ROUNDS = (0.25, 1.0, 1.0)  # the weights' exponents: at first, what is left is still the echo


def lagged(played: Array, taps: int, ahead: int = AHEAD) -> Array:
    """For each of (bins, frames, channels), the `taps` frames that its echo comes from."""
    padded, width = np.pad(played, ((0, 0), (taps - 1 - ahead, ahead), (0, 0))), played.shape[2]
    return sliding_window_view(padded.reshape(len(played), -1), taps * width, axis=1)[:, ::width]


def echo_in(heard: Array, inputs: Array, response: Array) -> Array:
    """None where taking it away would add sound, as when the loudspeaker has been muted."""
    echo = np.ascontiguousarray(inputs) @ response
    before, after = moving_mean(energy(np.array([heard, heard - echo])), 3 * AHEAD)
    return np.asarray(echo * (after < 2 * before)[..., None])


def fit_echo(inputs: Array, heard: Array) -> Array:
    """G such that `inputs` @ G is the echo in `heard`; 0 in a bin where it is only chance.

    heard: (bins, frames, mics). Returns (bins, inputs, mics).
    """
    order, both = inputs.shape[2], np.concatenate([inputs, heard], axis=2)
    floor = 1e-5 * energy(heard).mean(1, keepdims=True) + TINY
    # Digital silence has no echo in it, and would outweigh all that has.
    sound = moving_mean(np.asarray(~heard.all(2)), 4 * AHEAD) == 0
    before = left = blur(energy(heard)) + floor
    for sharpness in _ROUNDS:
        moments = gram(as_real(both) * np.sqrt(sound / left**sharpness)[..., None])
        solution = regression(moments, order, 1e-5)[0].conj().astype(heard.dtype)
        left = blur(energy(heard - both[..., :order] @ solution)) + floor
    gains = (np.log(before / left) * sound).sum(1)
    return np.asarray(solution * (gains > 2 * order)[:, None, None])
