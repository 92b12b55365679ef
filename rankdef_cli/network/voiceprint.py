"""A second, small network, which tells whether two stretches of enhanced speech are one voice.

It takes each step and its neighbours to a vector. Their weighted sum over some speech is that
speech's voiceprint, so two prints join by addition. training/voiceprints.py is the same in torch.
"""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.network.features import grid_for
from rankdef_cli.network.layers import normalised, trained_weights

WEIGHTS = Path(__file__).with_name("voiceprint.npz")
HEARD = slice(3, 131)  # the bands from 70 to 3900 Hz, which every sample rate has
DILATIONS = (1, 2, 0)  # of each layer's three taps, in steps; 0 is a single tap
SIZE = 64  # of a print
_RANGE = 11.0  # nepers under a step's mean power, from which all is silence
# The cosine between long prints of one voice, and of two in one room, and how far it strays.
_SAME, _OTHER, _SPREAD = 0.72, 0.2, 0.2
_HALF_SURE = 0.8  # seconds
_FAINT = 0.01  # of the mean power, at which a step counts half


def shapes_of(powers: Array) -> tuple[Array, Array]:
    """The spectral shape of each step of (..., steps, bands) powers, and how much it counts."""
    levels = powers.mean(-1, keepdims=True) + np.finfo(powers.dtype).tiny
    shapes = np.log(powers / levels + np.float32(np.exp(-_RANGE))) / 3 + 1.3
    return shapes, (levels / (levels + _FAINT * levels.mean(-2, keepdims=True)))[..., 0]


def step_vectors(shapes: Array) -> Array:
    """(steps, bands) → (steps, SIZE)"""
    weights, x = trained_weights(WEIGHTS), shapes
    for number, dilation in enumerate(DILATIONS):
        padded, taps = np.pad(x, ((dilation, dilation), (0, 0))), weights[f"layers.{number}.weight"]
        parts = (padded[k * dilation :][: len(x)] @ tap for k, tap in enumerate(taps.T))
        x = normalised(np.maximum(sum(parts, weights[f"layers.{number}.bias"]), 0))
    vectors: Array = x @ weights["exit.weight"].T + weights["exit.bias"]
    return vectors


@dataclass(frozen=True)
class Voiceprint:
    vector: Array = field(default_factory=lambda: np.zeros(SIZE))
    seconds: float = 0.0  # of voice that it rests on

    @classmethod
    def of(cls, powers: Array, own: Array, stft: Stft) -> "Voiceprint":
        """Of (bins, frames) powers, in which `own` weighs each frame."""
        grid = grid_for(stft)
        if not (frames := len(own) - len(own) % grid.stride):
            return cls()
        pooled = np.exp(grid.pooled(powers[None, : len(grid.bands), :frames].mT)[0, :, HEARD])
        shapes, counts = shapes_of(pooled)
        seconds = counts * own[:frames].reshape(-1, grid.stride).sum(1) / stft.frame_rate
        return cls(seconds @ step_vectors(shapes), float(seconds.sum()))

    def __add__(self, other: "Voiceprint") -> "Voiceprint":
        return Voiceprint(self.vector + other.vector, self.seconds + other.seconds)

    def odds(self, other: "Voiceprint") -> float:
        """The log likelihood ratio of one voice to two, from the cosine between the prints.

        That is taken to be normal with one spread. Its means shrink as the speech gets shorter,
        and a very short print may be of a cough or a thump, which says nothing.
        """
        if not self.seconds or not other.seconds:
            return 0.0
        lengths = np.linalg.norm(self.vector) * np.linalg.norm(other.vector)
        sure = np.sqrt(np.prod([x.seconds / (x.seconds + _HALF_SURE) for x in (self, other)]))
        beyond = self.vector @ other.vector / lengths - sure * (_SAME + _OTHER) / 2
        ratio = np.exp(sure * (_SAME - _OTHER) * beyond / _SPREAD**2)
        useless = np.exp(-min(self.seconds, other.seconds) / _HALF_SURE)
        return float(np.log(useless + (1 - useless) * ratio))
