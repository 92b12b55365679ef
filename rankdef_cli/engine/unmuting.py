"""The moment at which a live stream that was muted comes on, from which it is learned afresh."""

from collections import deque
from itertools import islice

import numpy as np

from rankdef_cli.channels.coarse import may_be_speech
from rankdef_cli.dsp import Array
from rankdef_cli.dsp.stft import Stft

_FADE, _HEARD = 0.1, 0.25  # seconds in which it comes on, and that are then listened to
_LEAP, _STEADY = 30.0, 4.0  # ratios of amplitude: over all that went before, and within that time


class Unmuting:
    """A first word in a quiet room leaps as far, but is a voice. A bang is not steady."""

    def __init__(self, stft: Stft, frames: int, memory: float) -> None:
        """Blocks have so many `frames`, and a mute is what has lasted for `memory` seconds."""
        fade, heard, whole = (-(-stft.frames_in(x) // frames) for x in (_FADE, _HEARD, memory))
        self._stft, self._recent = stft, fade + heard
        self._sizes, self._heard = deque[float](maxlen=whole), deque[Array](maxlen=heard)

    def __call__(self, samples: Array) -> int:
        """For each block's (microphones, samples). The frames since it came on, if it just has."""
        self._heard.append(samples := samples[:, self._stft.history :])
        self._sizes.appendleft(float(np.ptp(samples, axis=1).astype(float).mean()))
        sizes, count = self._sizes, len(self._heard)
        if len(sizes) <= self._recent or sizes[count - 1] <= _LEAP * sizes[self._recent]:
            return 0
        new, old = list(islice(sizes, count)), islice(sizes, self._recent, None)
        if min(new) <= max(_LEAP * max(old), max(new) / _STEADY):
            return 0
        heard = np.hstack(self._heard)
        if may_be_speech(heard[np.ptp(heard, axis=1).argmax()], self._stft.rate):
            return 0
        sizes.clear()
        return int(heard.shape[1] // self._stft.hop)
