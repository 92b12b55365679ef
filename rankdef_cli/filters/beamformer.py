"""Each place's PSDs and MVDR beam, and their mix in every cell."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.estimators import (
    Estimates,
    Estimator,
    MaximumLikelihood,
    SingleChannel,
    add_at,
    without_basis,
)
from rankdef_cli.dsp.least_squares import LeastSquares
from rankdef_cli.dsp.linalg import TINY, adjoint, energy, matvec, power, transform, whitener
from rankdef_cli.dsp.mixture import cell_weights
from rankdef_cli.dsp.smoothing import smooth
from rankdef_cli.model.model import Model
from rankdef_cli.parallel import Workers
from rankdef_cli.settings import Settings


def is_least_squares(model: Model, settings: Settings) -> bool:
    return settings.estimator.endswith("ls") and model.steering.shape[2] > 1


def _design(model: Model, place: int, settings: Settings) -> Estimator:
    blocking = settings.estimator.startswith("blocking")
    steering, noise = model.steering[place].astype(np.complex64), model.noise_covariance
    if steering.shape[1] == 1:
        return SingleChannel(noise[:, 0].real.astype(np.float32))
    if is_least_squares(model, settings):
        level = noise[:, model.reference, model.reference, None, None].real + TINY
        # A learned Γ is the noise's own. Two shapes that nearly coincide get huge, opposite PSDs.
        shape = model.coherence if settings.model == "learned" else noise / level
        return LeastSquares.design(steering, model.coherence, shape, blocking=blocking)
    basis = model.basis_for(place)
    return MaximumLikelihood.design(steering, model.coherence, basis, blocking=blocking)


def limit_beam(beam: Array, spectra: Array, array_gain: float) -> None:
    """Keep it within 6 dB of what the microphones' power allows, in place.

    After a cut the predictor subtracts an echo that never comes, which would be a burst.
    """
    ceiling = energy(spectra) * (4 / array_gain)
    beam *= np.sqrt(ceiling / np.maximum(power(beam), ceiling + TINY))


def _at(values: Array, frames: Array) -> Array:
    """Some frames, in rising order, with no copy if they are one run."""
    span = values[:, frames[0] : frames[-1] + 1]
    return span if span.shape[1] == len(frames) else values.take(frames, 1)


class Beams(NamedTuple):
    """Arrays are (bins, frames)."""

    weights: dict[int, Array]  # how much of each cell's output each place gives, if it has a share
    estimates: Estimates  # the places', mixed by those weights
    noise_psd: Array  # of their beams in the pauses, mixed alike


class Beamformer:
    """For one Model. Each place's last averages are all that carries over between calls."""

    def __init__(self, model: Model, settings: Settings, workers: Workers, *, psds: bool) -> None:
        """The sound does not need Ψ_v, which `psds` asks for."""
        self.model, self.array_gain = model, model.array_gain
        self._settings, self._workers, self._psds = settings, workers, psds
        (places, _, mics), own = model.steering.shape, is_least_squares(model, settings)
        ranked = {place for place in range(places) if model.ranks[place].any()}
        # The other places' sound comes from their beams alone. Γ already holds the noise, so V
        # would add much to their cost and nothing to their sound.
        self._in_full = ranked & {0} if settings.rank is None else ranked
        if own or mics == 1 or settings.model == "geometry":
            self._in_full = set(range(places))
        designed = self._in_full | ranked if psds else self._in_full
        self._estimators = {place: _design(model, place, settings) for place in designed}
        white = whitener(model.coherence)
        aims = matvec(white, model.steering)
        gains = 1 / energy(aims)[..., None]
        weights = matvec(adjoint(white), aims) * gains
        noise = np.vecdot(weights, matvec(model.noise_covariance, weights))
        self.noise_psds = noise.real.astype(np.float32)  # of each place's fixed beam in the pauses
        self._whitener, self._gains = white.astype(np.complex64), gains.astype(np.float32)
        self._weights = weights.conj().swapaxes(0, 1).astype(np.complex64)  # (bins, K, N)
        Beamformer.reset(self)

    def reset(self) -> None:
        self._averages: dict[int, Array] = {}
        self._plain_averages = np.zeros((2, *self.noise_psds.shape), np.float32)

    def __call__(self, error: Array, shares: Array) -> Beams:
        """`shares` are each place's of each frame."""
        places = np.flatnonzero(shares.any(1)).tolist()

        def in_band(band: slice) -> tuple[Array, Estimates, dict[int, Array]]:
            some, lasts = error[band], dict[int, Array]()
            weights = np.broadcast_to(np.float32(1), (1, *some.shape[:2]))
            if len(places) == 1 and places[0] in self._in_full:
                return weights, self._estimate(places[0], some, band, lasts), lasts
            energies = energy(transform(self._whitener[band], some))
            beams = transform(self._weights[band, places], some).transpose(2, 0, 1).copy()
            if len(places) > 1:
                whitened = power(beams) / self._gains[places, band]
                weights = cell_weights(whitened, energies, shares[places])
            return weights, self._mixed(some, band, places, beams, energies, weights, lasts), lasts

        weights, parts, lasts = zip(
            *self._workers.split(in_band, len(error), error[0].size), strict=True
        )
        self._averages |= {place: np.hstack([x[place] for x in lasts]) for place in lasts[0]}
        return self._beams(places, np.hstack(weights), Estimates.joined(parts))

    def _beams(self, places: list[int], weights: Array, estimates: Estimates) -> Beams:
        noise = np.einsum("kbf,kb->bf", weights, self.noise_psds[places])
        return Beams(dict(zip(places, weights, strict=True)), estimates, noise)

    def _estimate(
        self, place: int, error: Array, band: slice, lasts: dict[int, Array]
    ) -> Estimates:
        """By the place's own estimator. Its last averages go into `lasts`."""

        def average(products: Array) -> Array:
            known = self._averages[place][:, band] if place in self._averages else 0.0
            means = smooth(products, self._settings.alpha, known)
            lasts[place] = means[..., -1].copy()
            return means

        return self._estimators[place](error, band, average, self._psds)

    def _mixed(
        self,
        error: Array,
        band: slice,
        places: list[int],
        beams: Array,
        energies: Array,
        weights: Array,
        lasts: dict[int, Array],
    ) -> Estimates:
        """The estimates of these `places`, which each have a row of `beams` and of `weights`."""
        rows = [row for row, place in enumerate(places) if place not in self._in_full]
        plain = [places[row] for row in rows]

        def average(products: Array) -> Array:
            means = smooth(products, self._settings.alpha, self._plain_averages[:, plain, band])
            self._plain_averages[:, plain, band] = means[..., -1]
            return means

        gains, mics = self._gains[plain, band], error.shape[2]
        total = without_basis(beams[rows], energies, gains, weights[rows], mics, average)
        if self._psds:
            rank = 1 if is_least_squares(self.model, self._settings) else self.model.rank
            matrix = np.zeros((*energies.shape, rank, rank), error.dtype)
            total = replace(total, noise_psd_matrix=matrix)
        for place, weight in zip(places, weights, strict=True):
            if place in self._estimators:
                frames = np.flatnonzero(weight[0])
                part = self._estimate(place, _at(error, frames), band, lasts)
                where = frames, _at(weight, frames)
                if place in self._in_full:
                    total.add(part, *where)
                else:
                    add_at(total.noise_psd_matrix, part.noise_psd_matrix, *where)
        return total
