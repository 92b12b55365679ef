"""Each place's PSDs and MVDR beam, and their mix in every cell."""

from collections.abc import Mapping

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.estimators import Estimates, Estimator, MaximumLikelihood, SingleChannel
from rankdef_cli.dsp.least_squares import LeastSquares
from rankdef_cli.dsp.linalg import TINY, adjoint, energy, matvec, power, transform, whitener
from rankdef_cli.dsp.mixture import beam_powers, cell_weights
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


class Beamformer:
    """For one Model. Each place's last averages are all that carries over between calls."""

    def __init__(self, model: Model, settings: Settings, workers: Workers, *, psds: bool) -> None:
        """The sound does not need Ψ_v, which `psds` asks for."""
        self.model, self.array_gain = model, model.array_gain
        self._settings, self._workers, self._psds = settings, workers, psds
        self._estimators = [_design(model, place, settings) for place in range(len(model.steering))]
        white = whitener(model.coherence)
        aims = matvec(white, model.steering)
        self._whitener = white.astype(np.complex64)
        self._aims = aims / np.sqrt(energy(aims))[..., None]
        weights = matvec(adjoint(white), aims) / energy(aims)[..., None]
        noise = np.vecdot(weights, matvec(model.noise_covariance, weights))
        self.noise_psds = noise.real.astype(np.float32)  # of each place's fixed beam in the pauses
        self._averages: dict[int, Array] = {}

    def reset(self) -> None:
        self._averages = {}

    def cell_weights(self, error: Array, shares: Array) -> dict[int, Array]:
        """How much of each cell's output each place gives, if it has some of the `shares`."""
        places = np.flatnonzero(shares.any(1)).tolist()
        if len(places) == 1:
            return {places[0]: np.broadcast_to(np.float32(1), error.shape[:2])}

        def in_band(band: slice) -> Array:
            whitened = transform(self._whitener[band], error[band])
            beams = beam_powers(whitened, self._aims[places, band])
            return cell_weights(beams, energy(whitened), shares[places])

        weights = np.hstack(self._workers.split(in_band, len(error), error[0].size))
        return dict(zip(places, weights, strict=True))

    def __call__(self, error: Array, weights: Mapping[int, Array]) -> tuple[Estimates, Array]:
        """The places' estimates, and their beams' noise in the pauses, mixed by the `weights`."""
        frames = {place: np.flatnonzero(weight[0]) for place, weight in weights.items()}

        def in_band(band: slice) -> tuple[Estimates, dict[int, Array]]:
            lasts: dict[int, Array] = {}

            def estimate(place: int) -> Estimates:
                def average(products: Array) -> Array:
                    known = self._averages[place][:, band] if place in self._averages else 0.0
                    means = smooth(products, self._settings.alpha, known)
                    lasts[place] = means[..., -1].copy()
                    return means

                own = _at(error[band], frames[place])
                return self._estimators[place](own, band, average, self._psds)

            if len(frames) == 1:
                return estimate(*frames), lasts
            parts = ((estimate(k), own, _at(weights[k][band], own)) for k, own in frames.items())
            return Estimates.mixed(parts, error.shape[1]), lasts

        bands = self._workers.split(in_band, len(error), error[0].size)
        self._averages |= {place: np.hstack([x[place] for _, x in bands]) for place in frames}
        noises = [weight * self.noise_psds[place, :, None] for place, weight in weights.items()]
        return Estimates.joined([part for part, _ in bands]), sum(noises[1:], noises[0])
