"""The Wiener filter, finding each place's share as the frames arrive, with one place to spare."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from rankdef_cli.dsp.estimators import Estimates
from rankdef_cli.dsp.linalg import TINY, energy, matvec, power, transform
from rankdef_cli.dsp.mixture import cell_weights, likelihood_ratios, mean_posteriors
from rankdef_cli.dsp.smoothing import smooth
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.dsp.tracking import Tracker, onset_weights, surprise
from rankdef_cli.dsp.types import Array
from rankdef_cli.filtering import Lasts, WienerFilter, limit_beam
from rankdef_cli.learn.learner import Learned
from rankdef_cli.learn.places import NEARBY, RECENT, TURN, shares_of
from rankdef_cli.learn.predictor import reach
from rankdef_cli.learn.window import VOICE_BAND
from rankdef_cli.parallel import Workers
from rankdef_cli.settings import Settings

_ACTIVITY, _SURPRISE, _LEVELS = 0.015, 0.045, 0.1  # seconds that each is averaged over
_ANYBODY = 0.02  # added to each activity before a step of EM, so that any place can start
_NEW_BELIEF = 0.5  # in the tracked place, which a learned one that is as active betters
_NEW_ONSETS = 3.0  # its activity for each share of the cells that are onsets from no place
_NEARER = 4.0  # times the reference's power and SNR, at which another microphone takes its place
_AIMED = 1.0  # seconds of a sure talker at --doa, after which nobody else is let through


@dataclass
class Carried:
    """What outlasts a Model, while the channels stay the same."""

    past: Array  # the frames that a predictor can reach, (bins, frames, N)
    tracker: Tracker
    recent: Array  # each bin's whitened power, (bins,)
    levels: Array  # each microphone's SNR, (N,)
    averages: Array  # the tracked place's power off its beam and in it, (2, bins)
    surprise: float = 0.0


class LiveFilter(WienerFilter):
    """The tracked place comes last, after those of the Model."""

    def __init__(self, learned: Learned, stft: Stft, settings: Settings) -> None:
        super().__init__(model := learned.fit.model, stft, settings, Workers(), psds=False)
        self.channels, self._stft = learned.channels, stft
        sources = learned.origin
        self._band = slice(*np.searchsorted(stft.frequencies, VOICE_BAND))
        noise = np.vecdot(self._whitener, self._whitener @ model.noise_covariance).real.mean(1)
        self._whitener /= np.sqrt(np.maximum(noise, 1e-12))[:, None, None].astype(np.float32)
        self._aims = self._aims.astype(np.complex64)
        heard = np.einsum("bii->bi", model.noise_covariance[self._band]).real + TINY
        self._colour = 1 / heard.mean(1)
        self._relative = (self._colour @ heard) / len(heard)  # each microphone's noise
        beliefs = sources.beliefs[sources.talkers]
        sure = sources.activity[sources.talkers[beliefs > 0.9]].sum(0) > 0.15
        aimed = settings.doa is not None and not sources.missed_doa
        self.aimed = aimed and sure.sum() > stft.frames_in(_AIMED)
        self._beliefs = np.r_[beliefs, _NEW_BELIEF * (not self.aimed)].astype(np.float32)
        self.reset()

    def reset(self) -> None:
        (places, bins, mics), stft, settings = self.model.steering.shape, self._stft, self._settings
        self._averages, self._postfilter.previous_snr = [None] * places, np.zeros(bins, np.float32)
        self._activity = np.full((places + 1, 1), 0.5 / (places + 1), np.float32)
        self._nearby, self._turns = np.zeros((2, places + 1), np.float32)
        self.carried = Carried(
            np.zeros((bins, reach(stft, mics, settings), mics), np.complex64),
            Tracker.new(bins, mics),
            np.ones(bins, np.float32),
            np.ones(mics),
            np.ones((2, bins), np.float32),
        )

    def follow(self, earlier: "LiveFilter") -> None:
        """Take over from the filter of the same channels."""
        self.carried = earlier.carried
        self._postfilter.previous_snr = earlier._postfilter.previous_snr

    def next(self, spectra: Array) -> Array:
        """The output for the newest few frames, (bins, frames)."""
        model, carried, start = self.model, self.carried, self.carried.past.shape[1]
        frames = np.concatenate([carried.past, spectra], axis=1)
        carried.past = frames[:, spectra.shape[1] :]
        predictor = model.turn_predictors.get(int(self._turns[:-1].argmax()), model.predictor)
        error = predictor.error(frames, start)
        lasts: Lasts = {}
        estimate = partial(self._estimate, lasts, slice(0, len(error)))
        if error.shape[2] == 1:
            mixed, noise = estimate(0, error), self._beam_noise[0, :, None]
        else:
            whitened = transform(self._whitener, error)
            energies = energy(whitened) + TINY
            weights = self._weights(error, whitened, energies)
            *places, _ = np.flatnonzero(np.r_[weights[:-1].any((1, 2)), True]).tolist()
            new, noise = self._tracked(whitened, energies, self._nearest(error))
            parts = [*(estimate(place, error) for place in places), new]
            mixed = Estimates.weighted(parts, weights[[*places, -1]])
            noise = noise * weights[-1] + np.einsum("kbf,kb->bf", weights[:-1], self._beam_noise)
        self._keep(lasts)
        limit_beam(mixed.beam, spectra, min(model.array_gain, _NEARER))
        gain = self._postfilter(mixed.beam, mixed.speech_psd, mixed.residual_psd, noise)
        return np.asarray(mixed.beam * gain)

    def _kept(self, seconds: float, frames: int = 1) -> float:
        """The share of an average over `seconds` that so many frames leave."""
        return float(np.exp(-frames / (seconds * self._stft.frame_rate)))

    def _weights(self, error: Array, whitened: Array, energies: Array) -> Array:
        """Of each place in each cell, (K + 1, bins, frames). The tracker takes the frames in."""
        carried, band, (_, count, mics) = self.carried, self._band, error.shape
        tracker, powers = carried.tracker, energies / mics
        onsets = onset_weights(powers, carried.recent[:, None])
        carried.recent += (1 - self._kept(RECENT, count)) * (powers.mean(1) - carried.recent)
        known = power(self._aims.conj().swapaxes(0, 1) @ whitened.mT).swapaxes(0, 1) / energies
        cosines = np.concatenate([known, tracker.cosines(whitened, energies, self._whitener)[None]])
        unexplained = surprise(cosines[:, band], onsets[band], mics)
        seconds, own = count / self._stft.frame_rate, float(unexplained[-1])
        tracker.update(error, powers, onsets, self._whitener, seconds=seconds, unexplained=own)
        news = float(unexplained[self._beliefs > 0].min())
        carried.surprise += (1 - self._kept(_SURPRISE, count)) * (news - carried.surprise)

        ones = np.ones(1, np.float32)
        ratios = likelihood_ratios(cosines[:, band], ones, mics).reshape(len(cosines), -1, 1)
        found = mean_posteriors(ratios, mean_posteriors(ratios, self._activity + _ANYBODY))
        self._activity += (1 - self._kept(_ACTIVITY, count)) * (found - self._activity)
        activity = self._activity[:, 0] * self._beliefs
        activity[-1] += _NEW_ONSETS * carried.surprise * bool(self._beliefs[-1])
        self._turns += (1 - self._kept(TURN / 2, count)) * (activity - self._turns)
        self._nearby += (1 - self._kept(NEARBY / 2, count)) * (activity**0.5 - self._nearby)
        return cell_weights(cosines, ones, shares_of(activity**0.5, self._nearby)[:, None])

    def _nearest(self, error: Array) -> int:
        """The reference microphone, unless another hears the newest sound far better."""
        carried, reference = self.carried, self.channels.reference
        heard = self._colour @ power(error[self._band]).mean(1) / len(self._colour)
        carried.levels += (1 - self._kept(_LEVELS, error.shape[1])) * (heard - carried.levels)
        gains = np.divide(self.channels.gains, self.channels.gains[reference])
        snrs, levels = carried.levels / self._relative, carried.levels / gains**2
        best = int(snrs.argmax())
        nearer = all(x[best] > _NEARER * x[reference] for x in (snrs, levels))
        return best if nearer and self._settings.reference is None else reference

    def _tracked(self, whitened: Array, energies: Array, mic: int) -> tuple[Estimates, Array]:
        """The ML estimates with no V, at one microphone, and the beam's noise in the pauses."""
        carried, channels = self.carried, self.channels
        aim = matvec(self._whitener, carried.tracker.steering)
        level = 1 if mic == channels.reference else 1 / (channels.gains[mic] * channels.scale)
        length = np.sqrt(energy(aim))[:, None]
        projections = matvec(whitened, aim.conj()) / length
        response = carried.tracker.steering[:, mic, None] * level / length
        inside = power(projections)
        outside = (energies - inside).clip(0) / (whitened.shape[2] - 1)
        rest, total = means = smooth(
            np.array([outside, inside]), self._settings.alpha, carried.averages
        )
        carried.averages = means[..., -1]
        # The steering vector has seen these frames, and so leaves less off its beam than there is.
        reverb, noise = np.maximum(rest, 1), power(response) + TINY
        speech = (total - reverb) * noise
        return Estimates(projections * response, reverb * noise, speech, reverb, None), noise
