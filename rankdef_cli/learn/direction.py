"""Where a learned steering vector points, given the microphone positions."""

from dataclasses import dataclass

import numpy as np

from rankdef_cli.dsp.acoustics import SPEED_OF_SOUND, path_lengths
from rankdef_cli.dsp.linalg import TINY, power
from rankdef_cli.dsp.types import Array
from rankdef_cli.learn.steering import fit_delays, phases

_SEARCH_BINS = 96
_DISTANCES = (None, 1.0, 0.5)  # metres, tried when none is given


@dataclass(frozen=True)
class Direction:
    azimuth: float  # degrees
    elevation: float
    fit: float = 1.0  # near 1 if it explains the phases as well as any delays do


def find_direction(
    steering: Array,
    weights: Array,
    frequencies: Array,
    positions: Array,
    *,
    azimuth: float | None = None,
    elevation: float | None = None,
    distance: float | None = None,
) -> Direction:
    """The best direction, among those within a few degrees of any angle that is given.

    A line cannot tell front from back, nor a plane up from down: the smaller angle is returned.
    """
    used = np.flatnonzero(weights)
    used = used[:: -(-len(used) // _SEARCH_BINS)]
    observed, mics = phases(steering[used]), len(positions)

    def agreement(expected: Array) -> Array:
        """The weighted sum, over bins and pairs of microphones, of the phase error's cosine."""
        return np.asarray((power(np.vecdot(expected, observed)) - mics) @ weights[used])

    def search(
        azimuths: Array, elevations: Array, metres: float | None
    ) -> tuple[float, float, float]:
        around, up = (grid.ravel() for grid in np.meshgrid(azimuths, elevations))
        delays = path_lengths(positions, around, up, metres) / SPEED_OF_SOUND
        angles = (-2 * np.pi * frequencies[used, None] * delays[:, None]).astype(np.float32)
        scores = agreement(np.cos(angles) + 1j * np.sin(angles))
        best = int(np.argmax(scores >= scores.max() - 1e-5 * abs(scores.max())))
        return float(scores[best]), float(around[best]), float(up[best])

    spread = np.linalg.svd(positions, compute_uv=False)
    if elevation is not None or spread[1] < 0.01 * spread[0]:
        elevations = np.array([elevation or 0.0])
    else:
        elevations = np.array([0.0, 20, -20, 40, -40, 60, -60])
    azimuths = np.arange(0.0, 360, 4) if azimuth is None else azimuth + np.arange(-8.0, 9, 4)
    distances = [distance] if distance else _DISTANCES
    (_, around, up), metres = max(
        ((search(azimuths, elevations, d), d) for d in distances), key=lambda x: x[0][0]
    )
    steps = np.array([0.0, *(sign * step for step in range(1, 4) for sign in (1, -1))])
    score, around, up = search(
        around + steps, up + 4 * steps[: 1 if len(elevations) == 1 else None], metres
    )
    best_possible = max(float(agreement(fit_delays(steering, weights, 0)[used])), score, TINY)
    return Direction(around % 360, up, score / best_possible)
