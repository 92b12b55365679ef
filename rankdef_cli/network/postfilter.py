"""The network as the postfilter of a beam."""

from typing import NamedTuple

import numpy as np

from rankdef_cli.dsp.linalg import TINY, power
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.dsp.types import Array
from rankdef_cli.dsp.wiener import direct_gain
from rankdef_cli.network.features import grid_for
from rankdef_cli.network.layers import Network


class Clues(NamedTuple):
    """What one microphone could not tell the network. Each is a power, (bins, frames or 1)."""

    reference: Array  # the reference microphone's
    speech_psd: Array  # φ_S
    residual_psd: Array  # φ_RE
    noise_psd: Array  # the beam's in the pauses


class NetworkPostfilter:
    def __init__(self, stft: Stft, floor_db: float, *, causal: bool = False) -> None:
        self._network, self._floor = Network(stft, causal=causal), 10 ** (floor_db / 20)
        self._top = len(grid_for(stft).bands)

    def __call__(self, beam: Array, clues: Clues) -> Array:
        """The gain for the next frames, (bins, frames)."""
        powers = power(beam)
        mask, _ = self._network(powers, clues)
        if len(mask) > (top := self._top):
            # Treble is kept as far as φ_S shows, while the octave below it holds a voice.
            octave, above = slice(top // 2, top), slice(top, None)
            kept = (powers[octave] * mask[octave] ** 2).sum(0) / (powers[octave].sum(0) + TINY)
            wiener = direct_gain(clues.speech_psd[above], clues.residual_psd[above], floor=0)
            np.fmax(mask[above], np.minimum(wiener, np.sqrt(kept)), out=mask[above])
        gain: Array = np.maximum(mask, self._floor, out=mask)
        return gain
