"""Somewhere new: a place whose steering vector is the direction of the last moments' onsets.

Onsets that it does not explain wipe its memory. Its steering vector is then the newest frame
itself, whose beam is the reference microphone, and it sharpens as the talker goes on.

Vectors z are whitened, so that the noise has a power of 1 in each dimension.
"""

from dataclasses import dataclass

import numpy as np

from rankdef_cli.dsp.linalg import TINY, energy, matvec
from rankdef_cli.dsp.types import Array

_MEMORY = 1.0  # seconds
_WIPE = 20.0  # the log of the factor by which onsets in every cell, all unexplained, shrink it
_EXPLAINED = 0.6  # the fit that a talker's onsets reach with their own place, from 0 by chance
_SUSTAINED = 0.05  # the weight of a cell that is no onset
_FLATTENING = 0.3  # the power of its energy that a cell's weight is divided by


def onset_weights(powers: Array, before: Array) -> Array:
    """How surely each cell is a sound's first moment, which is its direct path. Noise is 1."""
    threshold = 2 * np.maximum(before, 1.5)
    return np.asarray(1 - threshold / np.maximum(powers, threshold))


def surprise(cosines: Array, onsets: Array, mics: int) -> Array:
    """The share of cells that are onsets from elsewhere, by each (bins, frames) of cosines²."""
    fit = ((cosines * onsets).sum((-2, -1)) / (onsets.sum() + TINY) - 1 / mics) / (1 - 1 / mics)
    return np.asarray(onsets.mean() * (1 - fit / _EXPLAINED).clip(0, 1) ** 2)


@dataclass
class Tracker:
    """Its state is not whitened, so that it outlasts a Model."""

    scatter: Array  # Σ w y yᴴ, (bins, N, N)
    steering: Array  # (bins, N)

    @classmethod
    def new(cls, bins: int, mics: int) -> "Tracker":
        return cls(np.zeros((bins, mics, mics), np.complex64), np.ones((bins, mics), np.complex64))

    def aim(self, whitener: Array) -> tuple[Array, Array]:
        """The whitened steering vector at unit length, and the length that it had."""
        aim = matvec(whitener, self.steering)
        length = np.sqrt(energy(aim))[:, None]
        return aim * (1 / length), length

    def update(
        self,
        spectra: Array,
        powers: Array,
        onsets: Array,
        beamformer: Array,
        *,
        seconds: float,
        unexplained: float,
    ) -> None:
        """Take in `seconds` of frames, whose `powers` are |z|² / N, by one power iteration.

        `beamformer` is Γ⁻¹g for the steering vector so far, at any scale.
        """
        presence = (1 - 2 / powers).clip(0)
        weights = (_SUSTAINED + onsets) * presence * powers**-_FLATTENING + 1e-4
        self.scatter *= np.float32(np.exp(-seconds / _MEMORY - _WIPE * unexplained))
        self.scatter += (spectra * weights[..., None]).mT @ spectra.conj() + TINY
        steering = matvec(self.scatter, beamformer)
        largest = np.asfortranarray(np.abs(steering)).max(1, keepdims=True)
        self.steering = steering * (1 / (largest + TINY)) + 1e-4
