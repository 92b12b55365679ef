"""What known microphone positions add: a talker's direction, and the paper's Model."""

from dataclasses import dataclass, replace

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.acoustics import (
    SPEED_OF_SOUND,
    diffuse_coherence,
    direct_steering,
    path_lengths,
)
from rankdef_cli.dsp.linalg import TINY, covariance, loaded, phases, power
from rankdef_cli.errors import Warn
from rankdef_cli.model.model import Model, Predictor
from rankdef_cli.model.steering import fit_delays, noise_basis
from rankdef_cli.model.window import Window
from rankdef_cli.settings import Settings

_CONTRADICTED = 0.6  # a Direction's fit, below which no direction explains the recording
_AGREES = 0.85  # of the best direction's fit
_SEARCH_BINS = 96
_DISTANCES = (None, 1.0, 0.5)  # metres, tried when none is given


@dataclass(frozen=True)
class Direction:
    azimuth: float  # degrees
    elevation: float
    fit: float = 1.0  # near 1 if it explains the phases as well as any delays do


@dataclass(frozen=True)
class Locator:
    """Each method takes a steering vector, (bins, N), and the trust in each of its bins."""

    positions: Array  # about the array's centre, (N, 3)
    frequencies: Array
    settings: Settings

    def of(self, rows: Array | list[int]) -> "Locator":
        return replace(self, positions=self.positions[rows])

    def points_at_doa(self, steering: Array, trust: Array) -> bool:
        near = self._find(steering, trust, self.settings.doa)
        return near.fit >= _AGREES * self._find(steering, trust, None).fit

    def locate(self, steering: Array, trust: Array, warn: Warn) -> Direction | None:
        """The direction, with a warning if the recording belies the positions."""
        if len(self.positions) < 2:
            return None
        doa = self.settings.doa
        near = None if doa is None else self._find(steering, trust, doa)
        if near and near.fit >= _AGREES:
            return near
        best = self._find(steering, trust, None)
        if best.fit < _CONTRADICTED:
            warn(
                f"the recording contradicts the geometry of --array (no direction fits better than "
                f"{max(best.fit, 0):.0%}); check the channel order, the shape and the units"
            )
        return near if near and near.fit >= _AGREES * best.fit else best

    def _find(self, steering: Array, trust: Array, azimuth: float | None) -> Direction:
        return find_direction(
            steering,
            trust,
            self.frequencies,
            self.positions,
            azimuth=azimuth,
            elevation=self.settings.elevation,
            distance=self.settings.distance,
        )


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


def geometric_model(
    window: Window, locator: Locator, direction: Direction, learned: Model | None = None
) -> Model:
    """The predictor and the noise are those of `learned`; without it, none and the given frames."""
    if learned:
        predictor, noise = learned.predictor, learned.noise_covariance
    else:
        predictor = Predictor.off(*window.spectra.shape[::2])
        noise = covariance(window.spectra.compress(window.given & window.sound, 1).astype(complex))
    settings, reference = locator.settings, window.channels.reference
    steering = direct_steering(
        locator.positions,
        locator.frequencies,
        azimuth=direction.azimuth,
        elevation=direction.elevation,
        distance=settings.distance,
        reference=reference,
    )[None]
    diffuse = diffuse_coherence(locator.positions, locator.frequencies)
    coherence = loaded(diffuse, settings.loading).astype(complex)
    basis, ranks = noise_basis(noise, steering, coherence, settings.rank)
    return Model(predictor, steering, coherence, basis, ranks, noise, reference)
