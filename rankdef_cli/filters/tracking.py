"""The beamformer of a live stream, whose Model is from the past and may not know a talker.

So it has one more place, somewhere new, in the direction of the last moments' onsets. Onsets that
this place does not explain wipe its memory. Its steering vector is then the newest frame itself,
whose beam is the reference microphone, and it sharpens as the talker goes on.

Vectors z are whitened, so that the noise has a power of 1 in each dimension.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import TINY, adjoint, as_real, energy, matvec, power, real_form
from rankdef_cli.dsp.mixture import cell_weights, likelihood_ratios
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.filters.beamformer import Beamformer, Beams
from rankdef_cli.model.activity import Running, fit_activity, frame_shares, turn_holders
from rankdef_cli.model.places import RECENT, onset_weights
from rankdef_cli.model.renewal import Learned
from rankdef_cli.model.window import VOICE_BAND
from rankdef_cli.parallel import Workers
from rankdef_cli.settings import Settings

_MEMORY = 1.0  # seconds
_WIPE = 20.0  # the log of the factor by which onsets in every cell, all unexplained, shrink it
_EXPLAINED = 0.6  # the fit that a talker's onsets reach with their own place, from 0 by chance
_SUSTAINED = 0.05  # the weight of a cell that is no onset
_FLATTENING = 0.3  # the power of its energy that a cell's weight is divided by
_SURPRISE = 0.045  # seconds that the share of unexplained onsets is averaged over...
_NEW_ONSETS = 3.0  # ...and the tracked place's activity for each such share
_ANYBODY = 0.02  # added to each activity before EM, so that any place can start
_LEVELS = 0.1  # seconds that the microphones' levels are averaged over
_NEARER = 4.0  # times the reference's power and SNR, by which another microphone leads it
_OWN = 0.45  # the share of its sound in which it must lead; by chance, that is 0.3


def surprise(cosines: Array, onsets: Array, mics: int) -> Array:
    """The share of cells that are onsets from elsewhere, by each (bins, frames) of cosines²."""
    fit = ((cosines * onsets).sum((-2, -1)) / (onsets.sum() + TINY) - 1 / mics) / (1 - 1 / mics)
    return np.asarray(onsets.mean() * (1 - fit / _EXPLAINED).clip(0, 1) ** 2)


@dataclass
class Tracker:
    """Its state is not whitened, so that it outlasts a Model."""

    scatter: Array  # Σ w y yᴴ, (bins, N, N)
    steering: Array  # (bins, N)
    recent: Array  # each bin's whitened power, (bins,)
    levels: Array  # of each microphone where it leads the reference, and in all cells, (2, N)

    @classmethod
    def new(cls, bins: int, mics: int) -> "Tracker":
        steering, recent = np.ones((bins, mics), np.complex64), np.ones(bins, np.float32)
        return cls(
            np.zeros((bins, mics, mics), np.complex64), steering, recent, np.zeros((2, mics))
        )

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


class TrackingBeamformer(Beamformer):
    """It finds each place's share as the frames arrive. The tracked place comes last."""

    def __init__(self, learned: Learned, stft: Stft, settings: Settings) -> None:
        super().__init__(model := learned.fit.model, settings, Workers(), psds=False)
        self.band = slice(*np.searchsorted(stft.frequencies, VOICE_BAND))
        self.array_gain, self._stft = min(model.array_gain, _NEARER), stft
        noise = np.vecdot(self._whitener, self._whitener @ model.noise_covariance).real.mean(1)
        noise = np.maximum(noise, 1e-12).astype(np.float32)
        self._whitener /= np.sqrt(noise)[:, None, None]
        self._rows = real_form(np.hstack([self._whitener, self._weights]).mT, self._whitener.dtype)
        self._unwhiten = np.ascontiguousarray(adjoint(self._whitener))
        self._gains = np.vstack([self._gains, self._gains[:1]]) * noise[:, None]
        self.noise_psds = np.vstack([self.noise_psds, self.noise_psds[0]])
        # Once the talker at --doa has been learned, nobody new is let through.
        origin, channels = learned.origin, learned.channels
        self._beliefs = np.r_[origin.beliefs[origin.talkers], not origin.aimed].astype(np.float32)
        heard = np.einsum("bii->bi", model.noise_covariance[self.band]).real + TINY
        self._colour = (heard.mean(1) ** -0.5).astype(np.float32)
        noises, reference = self._colour**2 @ heard, model.reference
        self._levels = np.divide(channels.gains, channels.gains[reference], dtype="f4")
        # A gain changes only the level, and a noise nearby only the SNR. A talker changes both.
        margins = np.sqrt(_NEARER * np.maximum(self._levels**2, noises / noises[reference]))
        self._margins = margins.astype(np.float32)
        self.reset()

    def reset(self) -> None:
        super().reset()
        self.holder, self._surprise, self._mean = 0, 0.0, Running()
        self._activity = np.full((len(self._beliefs), 1), 0.5 / len(self._beliefs), np.float32)
        self._tracker = Tracker.new(*self.model.steering.shape[1:])
        self._aim = self._tracker.aim(self._whitener)[0]

    def follow(self, earlier: "TrackingBeamformer") -> None:
        """Take over from that of the same channels."""
        if earlier is not self:
            self._tracker = earlier._tracker
            self._aim = self._tracker.aim(self._whitener)[0]

    def __call__(self, error: Array, shares: Array) -> Beams:
        """The tracker has seen these frames, and so leaves less off its beam than the noise."""
        several = error.shape[2] > 1
        weights, found, noise = self._track(error) if several else super().__call__(error, shares)
        missed = np.maximum(noise - found.residual_psd, 0)
        residual, speech = found.residual_psd + missed, found.speech_psd - missed
        return Beams(weights, replace(found, residual_psd=residual, speech_psd=speech), noise)

    def _track(self, error: Array) -> Beams:
        """The tracker takes these frames in."""
        (bins, count, mics), tracker, band = error.shape, self._tracker, self.band
        both = (as_real(error) @ self._rows).view(error.dtype)
        whitened = both[..., :mics]
        # Bins are innermost in memory from here on, as numpy is slow over an axis of two frames.
        beams = np.empty((len(self._beliefs), count, bins), error.dtype).mT
        beams[:-1] = both[..., mics:].transpose(2, 0, 1)
        beams[-1] = np.einsum("bi,bfi->bf", self._aim.conj(), whitened)
        energies = np.asfortranarray(energy(whitened) + TINY)
        self._gains[-1] = 1
        cosines = power(beams) / self._gains / energies
        powers = energies / mics
        seconds = count / self._stft.frame_rate

        onsets = onset_weights(powers, tracker.recent[:, None])
        tracker.recent += _step(seconds, RECENT) * (powers.mean(1) - tracker.recent)
        unexplained = surprise(cosines[:, band], onsets[band], mics)
        weights, own = matvec(self._unwhiten, self._aim), float(unexplained[-1])
        tracker.update(error, powers, onsets, weights, seconds=seconds, unexplained=own)
        self._aim, length = tracker.aim(self._whitener)
        response = (self._heard(error, seconds) / length[:, 0]).astype(error.dtype)

        shares = self._shares(cosines[:, band], unexplained, mics, seconds)
        places = np.flatnonzero(shares).tolist()
        if shares[-1]:
            beams[-1] = np.einsum("bi,bfi->bf", self._aim.conj() * response[:, None], whitened)
            self.noise_psds[-1] = self._gains[-1, :, 0] = power(response) + TINY
        # The averages of a place that has been silent would tell of its last word.
        self._averages = {place: x for place, x in self._averages.items() if place in places}
        self._plain_averages *= shares > 0
        weights = cell_weights(cosines[places], np.ones(1, np.float32), shares[places])
        every, lasts = slice(None), self._averages
        found = self._mixed(error, every, places, beams[places], energies, weights, lasts)
        return self._beams(places, weights, found)

    def _shares(self, cosines: Array, unexplained: Array, mics: int, seconds: float) -> Array:
        """Each place's of the whole block, (K + 1, 1). Onsets that none explains are the last's."""
        self._mean.advance(seconds)
        cells = cosines.mT.reshape(len(cosines), -1, 1)
        ratios = likelihood_ratios(cells, np.ones(1, np.float32), mics)
        self._activity = fit_activity(ratios, self._activity + _ANYBODY, 1, self._mean)
        least = float(unexplained[self._beliefs > 0].min())
        self._surprise += _step(seconds, _SURPRISE) * (least - self._surprise)
        activity = self._activity.copy()
        activity[-1] += _NEW_ONSETS * self._surprise
        activity *= self._beliefs[:, None]
        self.holder = int(turn_holders(activity[:-1], self._mean)[0])
        return frame_shares(activity, self._mean)

    def _heard(self, error: Array, seconds: float) -> Array:
        """The tracked place at the reference microphone, or at one that hears it far better.

        Each bin has its choice, as two who speak into microphones of their own may do so at once.
        """
        tracker, steering, reference = self._tracker, self._tracker.steering, self.model.reference
        if self._settings.reference is not None:
            return steering[:, reference]
        sizes = np.abs(error[self.band]) * self._colour[:, None, None]
        leading = sizes * (sizes > sizes[..., reference, None] * self._margins)
        latest = np.einsum("kbfn->kn", [leading, sizes])
        tracker.levels += _step(seconds, _LEVELS) * (latest - tracker.levels)
        near = tracker.levels[0] > _OWN * tracker.levels[1]
        if not near.any():
            return steering[:, reference]
        near[reference] = True
        best = (np.abs(steering) * near / self._margins).argmax(1)
        return np.asarray(steering[np.arange(len(best)), best] / self._levels[best])


def _step(seconds: float, memory: float) -> float:
    """How far a running mean moves in so many `seconds`."""
    return 1 - math.exp(-seconds / memory)
