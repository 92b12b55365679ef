"""The network as the postfilter of a beam."""

from typing import NamedTuple

import numpy as np

from rankdef_cli.dsp.linalg import TINY, power
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.dsp.types import Array
from rankdef_cli.dsp.wiener import direct_gain
from rankdef_cli.network.features import grid_for
from rankdef_cli.network.layers import Network

_SAY, _MOST_SAY = 3.0, 0.6  # the Wiener gain's share of the log gain: times the mask, and at most


class Clues(NamedTuple):
    """What one microphone could not tell the network. Each is a power, (bins, frames or 1)."""

    reference: Array  # the reference microphone's
    speech_psd: Array  # φ_S
    residual_psd: Array  # φ_RE
    noise_psd: Array  # the beam's in the pauses


class NetworkPostfilter:
    """For one group of `mics` microphones. It outlasts their Models."""

    def __init__(self, stft: Stft, mics: int, floor_db: float, *, causal: bool = False) -> None:
        self._network, self._floor = Network(stft, causal=causal), 10 ** (floor_db / 20)
        self._top, self._spatial = len(grid_for(stft).bands), mics > 1

    def __call__(self, beam: Array, wiener: Array, clues: Clues) -> Array:
        """The gain for the next frames, given the `wiener` gain for them. All are (bins, frames).

        The network says what is a voice. In the cells that it keeps, an array's Wiener gain is as
        good a judge of how much, and their errors differ, so the two are averaged.
        """
        powers = power(beam)
        mask, _ = self._network(powers, clues if self._spatial else ())
        if len(mask) > (top := self._top):
            # Treble is kept as far as φ_S shows, while the octave below it holds a voice.
            octave, above = slice(top // 2, top), slice(top, None)
            kept = (powers[octave] * mask[octave] ** 2).sum(0) / (powers[octave].sum(0) + TINY)
            shown = direct_gain(clues.speech_psd[above], clues.residual_psd[above], floor=0)
            np.fmax(mask[above], np.minimum(shown**2, np.sqrt(kept)), out=mask[above])
        if self._spatial:
            mask *= np.exp(np.minimum(_SAY * mask, _MOST_SAY) * np.log(wiener / (mask + 1e-6)))
        gain: Array = np.maximum(mask, self._floor, out=mask)
        return gain
