"""The Wiener filter of one Model: predictor, PSD estimates, MVDR, postfilter."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from rankdef_cli.dsp.estimators import Estimates, Estimator, MaximumLikelihood, SingleChannel
from rankdef_cli.dsp.least_squares import LeastSquares
from rankdef_cli.dsp.linalg import TINY, energy, power
from rankdef_cli.dsp.prediction import prediction_error
from rankdef_cli.dsp.smoothing import smooth
from rankdef_cli.dsp.types import Array
from rankdef_cli.dsp.wiener import decision_directed_gain, direct_gain, discount_leakage
from rankdef_cli.learn.model import Model
from rankdef_cli.parallel import Workers
from rankdef_cli.settings import Settings
from rankdef_cli.stream.stretch import Stretch


@dataclass(frozen=True)
class Filtered:
    """A Stretch's result, on the scale of its spectra. Arrays are (bins, frames)."""

    stretch: Stretch
    estimates: Estimates
    gain: Array
    output: Array

    @property
    def scale(self) -> float:
        """Takes the spectra's amplitudes back to the recording's."""
        return self.stretch.layout.scale

    def psds(self, settings: Settings) -> dict[str, Array]:
        """The three PSDs at the reference microphone, clipped at 0. Needs `with_noise`."""
        model, estimates = self.stretch.model, self.estimates
        matrix = np.asarray(estimates.noise_psd_matrix)
        if model.steering.shape[1] == 1:
            reverb, noise = 0 * estimates.reverb_psd, estimates.reverb_psd
        elif is_least_squares(model, settings):
            reverb, noise = estimates.reverb_psd, matrix[..., 0, 0]
        else:
            row = model.noise_basis[:, model.reference]
            pairs = np.einsum("bi,bj->bij", row, row.conj()).astype(matrix.dtype)
            noise = np.vecdot(
                pairs.conj().reshape(len(row), 1, -1), matrix.reshape(*self.gain.shape, -1)
            ).real
            reverb = estimates.reverb_psd
        psds = {"speech_psd": estimates.speech_psd, "reverb_psd": reverb, "noise_psd": noise}
        return {name: np.maximum(psd, 0) for name, psd in psds.items()}


def is_least_squares(model: Model, settings: Settings) -> bool:
    return settings.estimator.endswith("ls") and model.steering.shape[1] > 1


def noise_coherence(model: Model) -> Array:
    """Γ_U, 1 at the reference microphone."""
    reference = model.noise_covariance[:, model.reference, model.reference, None, None].real
    return np.asarray(model.noise_covariance / (reference + TINY))


def _design(model: Model, settings: Settings) -> Estimator:
    blocking = settings.estimator.startswith("blocking")
    steering = model.steering.astype(np.complex64)
    if steering.shape[1] == 1:
        return SingleChannel(model.noise_covariance[:, 0].real.astype(np.float32))
    if is_least_squares(model, settings):
        return LeastSquares.design(
            steering, model.coherence, noise_coherence(model), blocking=blocking
        )
    return MaximumLikelihood.design(steering, model.coherence, model.noise_basis, blocking=blocking)


class WienerFilter:
    def __init__(
        self, model: Model, settings: Settings, workers: Workers, *, with_noise: bool
    ) -> None:
        self.model = model
        self._settings, self._workers, self._with_noise = settings, workers, with_noise
        self._estimator = _design(model, settings)
        weights = model.beam_weights()
        beam_noise = np.einsum("bi,bij,bj->b", weights.conj(), model.noise_covariance, weights)
        self._beam_noise = beam_noise.real.astype(np.float32)[:, None]
        # All that carries over between stretches: each bin's last averages, and its last SNR.
        self._averages: Array | None = None
        self._previous_snr = np.zeros(len(model.steering), np.float32)
        self._started = False

    def __call__(self, stretch: Stretch) -> Filtered:
        if not self._started and stretch.warm_up:
            self._run(stretch.spectra[:, : stretch.start], stretch.start - stretch.warm_up)
        self._started = True
        estimates, gain = self._run(stretch.spectra, stretch.start)
        return Filtered(stretch, estimates, gain, estimates.beam * gain)

    def _run(self, spectra: Array, start: int) -> tuple[Estimates, Array]:
        settings, predictor = self._settings, self.model.predictor
        lasts: dict[int, Array] = {}

        def estimate(band: slice) -> Estimates:
            def average(products: Array) -> Array:
                last = 0.0 if self._averages is None else self._averages[:, band]
                means = smooth(products, settings.alpha, last)
                lasts[band.start] = means[..., -1].copy()
                return means

            error = prediction_error(
                spectra[band], predictor.of(band), delay=predictor.delay, start=start
            )
            estimates = self._estimator(error, band, average, self._with_noise)
            if predictor.coefficients.size or settings.model == "learned":
                _limit(estimates.beam, spectra[band, start:])
            return estimates

        parts = self._workers.split(estimate, len(spectra), spectra[0, start:].size)
        self._averages = np.concatenate([lasts[first] for first in sorted(lasts)], axis=1)
        estimates = parts[0] if len(parts) == 1 else _joined(parts)
        return estimates, self._gain(estimates)

    def _gain(self, estimates: Estimates) -> Array:
        settings = self._settings
        floor, residual = 10 ** (settings.gain_floor / 20), estimates.residual_psd
        if settings.postfilter == "none":
            return np.ones_like(residual)
        if self.model.idle:
            return np.full_like(residual, floor)
        if settings.postfilter == "direct":
            return direct_gain(estimates.speech_psd, residual, floor=floor)
        if settings.model == "learned":
            residual = discount_leakage(residual, estimates.speech_psd, self._beam_noise)
        gain, self._previous_snr = decision_directed_gain(
            power(estimates.beam), residual, self._previous_snr, beta=settings.beta, floor=floor
        )
        return gain


def _limit(beam: Array, spectra: Array) -> None:
    """Keep the beam within 6 dB of the microphones' mean power.

    After a cut the predictor subtracts an echo that never comes, which would be a burst.
    """
    ceiling = energy(spectra) * (4 / spectra.shape[2])
    beam *= np.sqrt(ceiling / np.maximum(power(beam), ceiling + TINY))


def _joined(parts: list[Estimates]) -> Estimates:
    columns = ([getattr(part, field.name) for part in parts] for field in fields(Estimates))
    joined: list[Any] = [None if x[0] is None else np.concatenate(x) for x in columns]
    return Estimates(*joined)
