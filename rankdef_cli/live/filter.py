"""The Wiener filter, finding each place's share as the frames arrive, with one place to spare."""

import math
from dataclasses import dataclass

import numpy as np

from rankdef_cli.dsp.linalg import TINY, adjoint, as_real, energy, matvec, power, real_form
from rankdef_cli.dsp.mixture import cell_weights
from rankdef_cli.dsp.types import Array
from rankdef_cli.filters.beamformer import Lasts, WienerFilter, is_least_squares, limit_beam
from rankdef_cli.filters.postfilter import Clues, NetworkPostfilter
from rankdef_cli.filters.tracking import Tracker, onset_weights, surprise
from rankdef_cli.live.activity import Activity
from rankdef_cli.model.places import RECENT
from rankdef_cli.model.predictor import reach
from rankdef_cli.model.renewal import Learned
from rankdef_cli.model.window import VOICE_BAND, Window
from rankdef_cli.parallel import Workers
from rankdef_cli.settings import Settings

_LEVELS = 0.1  # seconds that the microphones' levels are averaged over
_GONE = 0.03  # of its power in the pauses
_NEARER = 4.0  # times the reference's power and SNR, by which another microphone leads it
_OWN = 0.45  # the share of its sound in which it must lead; by chance, that is 0.3


@dataclass
class Carried:
    """What outlasts a Model, while the channels stay the same."""

    past: Array  # the frames that a predictor can reach, (bins, frames, N)
    tracker: Tracker
    recent: Array  # each bin's whitened power, (bins,)
    levels: Array  # of each microphone where it leads the reference, and in all cells, (2, N)
    network: NetworkPostfilter | None


def white_psds(
    inside: Array, energies: Array, means: Array, *, mics: int, alpha: float
) -> tuple[Array, Array]:
    """The ML φ_S and φ_R with no V, for all places at once, in units of each beam's noise.

    They come from the mean powers in and off each beam. inside: |aᴴz|², (K, bins, frames).
    energies: |z|², (bins, frames). `means`, (2, K, bins), are brought up to date in place.
    """
    off, inside = np.maximum(energies - inside, 0) / (mics - 1), inside.copy("K")
    for values, mean in zip((off, inside), means, strict=True):
        for frame in values.transpose(2, 0, 1):
            mean += (1 - alpha) * (frame - mean)
            frame[:] = mean
    # The tracker has seen these frames, and so leaves less off its beam than the noise itself.
    reverb = np.maximum(off, 1)
    return inside - reverb, reverb


class LiveFilter(WienerFilter):
    """The tracked place comes last, after those of the Model."""

    def __init__(self, learned: Learned, window: Window, settings: Settings) -> None:
        stft = window.stft
        super().__init__(model := learned.fit.model, stft, settings, Workers(), psds=False)
        self.channels, self._learned, self._stft = learned.channels, learned, stft
        self._in_full = model.ranks.any() or is_least_squares(model, settings)
        self._band = slice(*np.searchsorted(stft.frequencies, VOICE_BAND))
        noise = np.vecdot(self._whitener, self._whitener @ model.noise_covariance).real.mean(1)
        self._whitener /= np.sqrt(np.maximum(noise, 1e-12))[:, None, None].astype(np.float32)
        self._whiten = real_form(self._whitener.mT, self._whitener.dtype)
        self._unwhiten = np.ascontiguousarray(adjoint(self._whitener))
        self._project = real_form(self._aims.conj().transpose(1, 2, 0), self._whitener.dtype)
        lengths = np.sqrt(energy(matvec(self._whitener, model.steering)))
        self._responses = (1 / lengths).astype(np.complex64)  # of each beam to aᴴz, (K, bins)
        heard = np.einsum("bii->bi", model.noise_covariance[self._band]).real + TINY
        self._colour = (heard.mean(1) ** -0.5).astype(np.float32)
        noises, reference = self._colour**2 @ heard, self.channels.reference
        self._gains = np.divide(self.channels.gains, self.channels.gains[reference], dtype="f4")
        # A gain changes only the level, and a noise nearby only the SNR. A talker changes both.
        margins = np.sqrt(_NEARER * np.maximum(self._gains**2, noises / noises[reference]))
        self._margins = margins.astype(np.float32)
        pauses = window.spectra[self._band].compress(learned.origin.pauses, 1)
        self._quiet = power(pauses).mean(0).sum(0) / max(pauses.shape[1], 1) + TINY
        self.reset()

    def hearing(self, spectra: Array) -> Array:
        """Which microphones work: not one that has sunk far under its own noise, and the others."""
        levels = power(spectra[self._band]).mean((0, 1)) / self._quiet
        return np.asarray(levels > _GONE * min(levels.max(), 1))

    def reset(self) -> None:
        (places, bins, mics), stft, settings = self.model.steering.shape, self._stft, self._settings
        self._averages, self._postfilter.previous_snr = [None] * places, np.zeros(bins, np.float32)
        self._means = np.ones((2, places + 1, bins), np.float32)  # off each beam, and in it
        self.activity = Activity.of(self._learned.origin, stft, aiming=settings.doa is not None)
        self.carried = Carried(
            np.zeros((bins, reach(stft, mics, settings), mics), np.complex64),
            Tracker.new(bins, mics),
            np.ones(bins, np.float32),
            np.zeros((2, mics)),
            NetworkPostfilter(stft, mics, settings.gain_floor, causal=True)
            if settings.postfilter == "network"
            else None,
        )
        self._aim = self.carried.tracker.aim(self._whitener)[0]

    def follow(self, earlier: "LiveFilter") -> None:
        """Take over from the filter of the same channels."""
        if earlier is not self:
            self.carried, self._means[:] = earlier.carried, earlier._means[:, -1:]
            self._postfilter.previous_snr = earlier._postfilter.previous_snr
            self._aim = self.carried.tracker.aim(self._whitener)[0]

    def next(self, spectra: Array) -> Array:
        """The output for the newest few frames, (bins, frames)."""
        model, carried, start = self.model, self.carried, self.carried.past.shape[1]
        frames = np.concatenate([carried.past, spectra], axis=1)
        carried.past = frames[:, spectra.shape[1] :]
        predictor = model.turn_predictors.get(self.activity.holder, model.predictor)
        error = predictor.error(frames, start)
        if error.shape[2] == 1:
            (beam, speech, residual), noise = self._of_place(0, error), self._beam_noise[0, :, None]
        else:
            beam, speech, residual, noise = self._of_all_places(error)
        limit_beam(beam, spectra, min(model.array_gain, _NEARER))
        gain = self._postfilter(beam, speech, residual, noise)
        if carried.network:
            clues = Clues(power(spectra[..., self.channels.reference]), speech, residual, noise)
            gain = model.allowed(carried.network(beam, gain, clues), gain)
        return np.asarray(beam * gain)

    def _of_place(self, place: int, error: Array) -> tuple[Array, Array, Array]:
        lasts: Lasts = {}
        found = self._estimate(lasts, slice(0, len(error)), place, error)
        self._keep(lasts)
        return found.beam, found.speech_psd, found.residual_psd

    def _of_all_places(self, error: Array) -> list[Array]:
        """The mixed beam, its φ_S and φ_RE, and its noise in the pauses."""
        whitened = as_real(error) @ self._whiten
        known = (whitened @ self._project).view(error.dtype)
        whitened, (bins, count, mics) = whitened.view(error.dtype), error.shape
        # Bins are innermost in memory from here on, as numpy is slow over an axis of two frames.
        energies = np.asfortranarray(energy(whitened) + TINY)
        projections = np.empty((len(self._responses) + 1, count, bins), error.dtype).mT
        projections[:-1] = known.transpose(2, 0, 1)
        projections[-1] = np.vecdot(self._aim[:, None], whitened)
        inside = power(projections)
        weights = self._weights(error, energies, inside / energies)

        self._aim, length = self.carried.tracker.aim(self._whitener)
        projections[-1] = np.vecdot(self._aim[:, None], whitened)
        inside[-1] = power(projections[-1])
        responses = np.vstack([self._responses, self._heard(error) / length[:, 0]])[..., None]
        speech, reverb = white_psds(
            inside, energies, self._means, mics=mics, alpha=self._settings.alpha
        )
        noise = power(responses) + TINY
        beam, speech, residual = projections * responses, speech * noise, reverb * noise
        if self._in_full:
            for place in np.flatnonzero(weights[:-1].any((1, 2))).tolist():
                beam[place], speech[place], residual[place] = self._of_place(place, error)
        return [(weights * part).sum(0) for part in (beam, speech, residual, noise)]

    def _weights(self, error: Array, energies: Array, cosines: Array) -> Array:
        """Of each place in each cell, (K + 1, bins, frames). The tracker takes the frames in."""
        carried, band, (_, count, mics) = self.carried, self._band, error.shape
        tracker, powers, seconds = carried.tracker, energies / mics, count / self._stft.frame_rate
        onsets = onset_weights(powers, carried.recent[:, None])
        carried.recent += (1 - math.exp(-seconds / RECENT)) * (powers.mean(1) - carried.recent)
        unexplained = surprise(cosines[:, band], onsets[band], mics)
        beamformer, own = matvec(self._unwhiten, self._aim), float(unexplained[-1])
        tracker.update(error, powers, onsets, beamformer, seconds=seconds, unexplained=own)
        shares = self.activity.shares(cosines[:, band], unexplained, mics, seconds)
        return cell_weights(cosines, np.ones(1, np.float32), shares[:, None])

    def _heard(self, error: Array) -> Array:
        """The tracked place at the reference microphone, or at one that hears it far better.

        Each bin has its choice, as two who speak into microphones of their own may do so at once.
        """
        carried, steering = self.carried, self.carried.tracker.steering
        reference, gains = self.channels.reference, self._gains
        if self._settings.reference is not None:
            return steering[:, reference]
        sizes = np.abs(error[self._band]) * self._colour[:, None, None]
        leading = sizes * (sizes > sizes[..., reference, None] * self._margins)
        latest = np.einsum("kbfn->kn", [leading, sizes])
        step = 1 - math.exp(-error.shape[1] / (_LEVELS * self._stft.frame_rate))
        carried.levels += step * (latest - carried.levels)
        near = carried.levels[0] > _OWN * carried.levels[1]
        if not near.any():
            return steering[:, reference]
        near[reference] = True
        best = (np.abs(steering) * near / self._margins).argmax(1)
        return np.asarray(steering[np.arange(len(best)), best] / gains[best])
