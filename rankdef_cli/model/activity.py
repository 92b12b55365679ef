"""When each place is active, and so its share of each frame and whose turn it is.

Both schedules find these alike. Offline, each mean is centred on its frame. Live, it runs over the
past alone.
"""

import math
from collections.abc import Callable

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import TINY
from rankdef_cli.dsp.mixture import mean_posteriors
from rankdef_cli.dsp.smoothing import moving_mean
from rankdef_cli.dsp.stft import Stft

Mean = Callable[[Array, float], Array]  # of (K, frames) values, over so many seconds

# Seconds that an activity is averaged over: as it is found, for a turn, and for a pause's share.
_STEADY, _TURN, _NEARBY = 0.08, 0.3, 1.0
_LEAST_SHARE = 0.21  # of the largest, below which a place is left out of a frame


def centred(stft: Stft) -> Mean:
    return lambda values, seconds: moving_mean(values, stft.frames_in(seconds))


class Running:
    """A Mean for blocks of one frame, over a memory that has faded to a twentieth in that time."""

    def __init__(self) -> None:
        self._elapsed = 0.0
        self._last: dict[float, Array] = {}
        self._latest: dict[float, Array] = {}

    def __call__(self, values: Array, seconds: float) -> Array:
        last, kept = self._last.get(seconds, values), math.exp(-3 * self._elapsed / seconds)
        self._latest[seconds] = values + kept * (last - values)
        return self._latest[seconds]

    def advance(self, elapsed: float) -> None:
        """Start the next block, which lasts so many seconds."""
        self._last, self._elapsed = self._latest.copy(), elapsed


def fit_activity(ratios: Array, activity: Array, usable: Array | float, mean: Mean) -> Array:
    """π, (K, frames), by EM from the `activity` so far. It converges slowly, and costs little."""
    for _ in range(3):
        activity = (mean(mean_posteriors(ratios, activity), _STEADY) + 1e-3) * usable
    return activity


def frame_shares(activity: Array, mean: Mean) -> Array:
    """Each talker's share of each frame. A pause goes to whoever speaks nearest to it."""
    active = activity**0.5
    near = active + 0.1 * mean(active, _NEARBY) + TINY
    shares = (near / near.max(0) - _LEAST_SHARE).clip(0)
    return np.asarray(shares / shares.sum(0), np.float32)


def turn_holders(activity: Array, mean: Mean) -> Array:
    """The place whose turn each frame is in. A pause holds the echo of the turn before it."""
    recent = mean(activity, _TURN)
    if recent.shape[1] == 1:
        return np.asarray(recent.argmax(0))
    spoken = recent.max(0) >= 0.3 * np.quantile(recent.max(0), 0.9)
    latest = np.maximum.accumulate(np.where(spoken, np.arange(len(spoken)), spoken.argmax()))
    return np.asarray(recent.argmax(0)[latest])
