"""What geometry predicts: the direct sound at each microphone, and a diffuse field."""

import numpy as np

from rankdef_cli.dsp import Array

SPEED_OF_SOUND = 343.0  # m/s


def diffuse_coherence(positions: Array, frequencies: Array) -> Array:
    """Γ_ij = sinc(2 f d_ij / c). positions: (mics, 3) in metres. Returns (bins, mics, mics)."""
    spacings = np.linalg.norm(positions[:, None] - positions, axis=-1)
    return np.asarray(np.sinc(2 * frequencies[:, None, None] * spacings / SPEED_OF_SOUND))


def path_lengths(
    positions: Array, azimuth: Array | float, elevation: Array | float, distance: float | None
) -> Array:
    """Metres from a source seen from the origin; for a far one, up to a constant.

    Angles are in degrees, of any one shape. Returns (..., mics).
    """
    around, up = np.broadcast_arrays(np.radians(azimuth), np.radians(elevation))
    towards = np.stack([np.cos(around) * np.cos(up), np.sin(around) * np.cos(up), np.sin(up)], -1)
    if distance is None:
        lengths: Array = -towards @ positions.T
        return lengths
    return np.asarray(np.linalg.norm(distance * towards[..., None, :] - positions, axis=-1))


def direct_steering(
    positions: Array,
    frequencies: Array,
    *,
    azimuth: float,
    elevation: float = 0.0,
    distance: float | None = None,
    reference: int = 0,
) -> Array:
    """The direct path relative to the reference microphone, g. Returns (bins, mics)."""
    lengths = path_lengths(positions, azimuth, elevation, distance)
    delays = (lengths - lengths[reference]) / SPEED_OF_SOUND
    steering: Array = np.exp(-2j * np.pi * frequencies[:, None] * delays)
    if distance is not None:
        lengths = np.maximum(lengths, 1e-3)
        steering *= lengths[reference] / lengths
    return steering
