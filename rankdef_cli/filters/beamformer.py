"""The Wiener filter of one Model: predictor, each place's PSDs and MVDR, their mix, postfilter."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import groupby

import numpy as np

from rankdef_cli.dsp.estimators import Estimates, Estimator, MaximumLikelihood, SingleChannel
from rankdef_cli.dsp.least_squares import LeastSquares
from rankdef_cli.dsp.linalg import TINY, adjoint, energy, matvec, power, transform, whitener
from rankdef_cli.dsp.mixture import beam_powers, cell_weights
from rankdef_cli.dsp.smoothing import smooth
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.dsp.types import Array
from rankdef_cli.dsp.wiener import band_gain, decision_directed_gain, direct_gain, discount_leakage
from rankdef_cli.model.model import Model, Predictor
from rankdef_cli.parallel import Workers
from rankdef_cli.settings import Settings

_BAND = 1200.0  # Hz over which a learned Model's postfilter pools the SNR
Lasts = dict[tuple[int, int], Array]  # the last averages, by place and by the first bin of a band


@dataclass(frozen=True)
class Filtered:
    """On the scale of the spectra. Arrays are (bins, frames)."""

    estimates: Estimates
    gain: Array
    output: Array  # `Filters` add the treble to this one alone
    weights: dict[int, Array]  # of each place that has a share
    beam_noise: Array  # of every place's fixed beam in the pauses, (K, bins)
    noise_psd: Array  # of their mix, (bins, frames or 1)
    error: Array  # what the predictor left, (bins, frames, N); empty unless asked for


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
    return span if span.shape[1] == len(frames) else span.take(frames - frames[0], 1)


class Postfilter:
    """The Wiener gain by a rule. The network starts from the decision-directed one."""

    def __init__(self, model: Model, stft: Stft, settings: Settings) -> None:
        self.model, self._settings = model, settings
        self._band = round(_BAND * stft.size / stft.rate)
        self.previous_snr = np.zeros(model.steering.shape[1], np.float32)

    def __call__(self, beam: Array, speech: Array, residual: Array, beam_noise: Array) -> Array:
        """The gain for the next frames of a beam, given φ_S, φ_RE and its noise in the pauses."""
        settings = self._settings
        floor = max(10 ** (settings.gain_floor / 20), self.model.least_gain)
        if settings.postfilter == "none":
            return np.ones_like(residual)
        if self.model.idle:
            return np.full_like(residual, floor)
        if settings.postfilter == "direct":
            return direct_gain(speech, residual, floor=floor)
        beam, learned = power(beam), settings.model == "learned"
        if learned:
            residual = discount_leakage(residual, speech, beam_noise)
        gain, self.previous_snr = decision_directed_gain(
            beam, residual, self.previous_snr, beta=settings.beta, floor=floor
        )
        return band_gain(gain, beam / residual, width=self._band, floor=floor) if learned else gain


class WienerFilter:
    def __init__(
        self,
        model: Model,
        stft: Stft,
        settings: Settings,
        workers: Workers,
        *,
        psds: bool,
        errors: bool = False,
    ) -> None:
        """The sound needs neither Ψ_v, which `psds` asks for, nor the predictor's `errors`."""
        self.model = model
        self._settings, self._workers, self._with_noise = settings, workers, psds
        self._with_errors, places = errors, len(model.steering)
        self._estimators = [_design(model, place, settings) for place in range(places)]
        white = whitener(model.coherence)
        aims = matvec(white, model.steering)
        self._whitener = white.astype(np.complex64)
        self._aims = aims / np.sqrt(energy(aims))[..., None]
        weights = matvec(adjoint(white), aims) / energy(aims)[..., None]
        noise = np.vecdot(weights, matvec(model.noise_covariance, weights))
        self._beam_noise = noise.real.astype(np.float32)  # of each place's fixed beam in the pauses
        # All that carries over between calls: each place's last averages, and the postfilter.
        self._averages: list[Array | None] = [None] * places
        self._postfilter = Postfilter(model, stft, settings)

    def __call__(self, spectra: Array, shares: Array, predictor: Predictor) -> Filtered:
        """Filter the last frames of `spectra`, in which the places have `shares`, (K, frames)."""
        (bins, count, mics), frames = spectra.shape, shares.shape[1]
        start, places = count - frames, np.flatnonzero(shares.any(1)).tolist()
        errors = np.empty((bins * self._with_errors, frames, mics), spectra.dtype)
        weights = np.empty((len(places), bins, frames), np.float32)
        lasts: Lasts = {}

        def estimate_band(band: slice) -> tuple[Estimates, Array]:
            error = predictor.of(band).error(spectra[band], start)
            if self._with_errors:
                errors[band] = error
            mixed, beam_noise, weights[:, band] = self._mix(
                partial(self._estimate, lasts, band), error, shares, band
            )
            if predictor.coefficients.size or self._settings.model == "learned":
                limit_beam(mixed.beam, spectra[band, start:], self.model.array_gain)
            return mixed, beam_noise

        bands = self._workers.split(estimate_band, bins, frames * mics)
        self._keep(lasts)
        estimates = Estimates.joined([part for part, _ in bands])
        noise = np.concatenate([noise for _, noise in bands])
        gain = self._postfilter(estimates.beam, estimates.speech_psd, estimates.residual_psd, noise)
        by_place = dict(zip(places, weights, strict=True))
        output = estimates.beam * gain
        return Filtered(estimates, gain, output, by_place, self._beam_noise, noise, errors)

    def _estimate(self, lasts: Lasts, band: slice, place: int, error: Array) -> Estimates:
        def average(products: Array) -> Array:
            known = self._averages[place]
            means = smooth(products, self._settings.alpha, 0.0 if known is None else known[:, band])
            lasts[place, band.start] = means[..., -1].copy()
            return means

        return self._estimators[place](error, band, average, self._with_noise)

    def _keep(self, lasts: Lasts) -> None:
        for place, keys in groupby(sorted(lasts), lambda key: key[0]):
            self._averages[place] = np.hstack([lasts[key] for key in keys])

    def _mix(
        self, estimate: Callable[[int, Array], Estimates], error: Array, shares: Array, band: slice
    ) -> tuple[Estimates, Array, Array]:
        """The estimates and beam noise of the places with a share, and each cell's weights."""
        places = np.flatnonzero(shares.any(1)).tolist()
        if len(places) == 1:
            return estimate(places[0], error), self._beam_noise[places[0], band, None], np.ones(1)
        whitened = transform(self._whitener[band], error)
        beams = beam_powers(whitened, self._aims[places, band])
        weights = cell_weights(beams, energy(whitened), shares[places])
        parts = (
            (estimate(place, _at(error, frames)), frames, _at(weight, frames))
            for place, weight in zip(places, weights, strict=True)
            for frames in [np.flatnonzero(shares[place])]
        )
        noise = np.einsum("kbf,kb->bf", weights, self._beam_noise[places, band])
        return Estimates.mixed(parts, error.shape[1]), noise, weights
