"""Who is heard when: a window's places, their activity and its pauses, from a few bins."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import TINY, adjoint, covariance, energy, loaded, matvec
from rankdef_cli.dsp.mixture import beam_powers, diffuse_log_likelihood
from rankdef_cli.dsp.smoothing import filled_in
from rankdef_cli.model.beliefs import Heard, talker_beliefs
from rankdef_cli.model.geometry import Locator
from rankdef_cli.model.model import Predictor
from rankdef_cli.model.pauses import find_pauses, frame_levels, muted_frames, training_frames, under
from rankdef_cli.model.places import (
    ACTIVE,
    MOST_PLACES,
    WORD,
    Cells,
    fit_places,
    held_out,
)
from rankdef_cli.model.predictor import learn_predictor, most_taps, reach, tap_counts
from rankdef_cli.model.rounds import (
    Presence,
    cell_shares,
    find_presence,
    first_presence,
    rough_pauses,
    whiten,
    whiten_by,
)
from rankdef_cli.model.untrained import places_by_likeness, presence_by_level
from rankdef_cli.model.window import Window
from rankdef_cli.parallel import Workers
from rankdef_cli.settings import Settings

_BINS = (32, 64)  # to search in: with the few passes of `fast`, and with more
_CLEAN = 0.01  # the noise over the speech, in a cell that the network keeps whole
_ENOUGH = 0.4  # seconds with no voice; with less, the quietest frames of speech must help
_SPOKEN = 0.9  # the probability of a voice, from which a quiet frame is no pause
_ROUNDS = 2
_LOADING = 1e-4  # of Γ, at least: telling places apart needs no deep null
_MARGIN = 1.0  # dB
_SILENT = 0.12  # the most activity that talkers have in a pause


@dataclass(frozen=True)
class Mixture:
    """Its K places are talkers and noises. The predictor and steering are on the sampled bins."""

    predictor: Predictor
    noise_covariance: Array  # of the pauses, (bins, mics, mics)
    steering: Array  # (K, bins, mics)
    activity: Array  # (K, frames)
    worths: Array  # to the held-out likelihood, (K,)
    beliefs: Array  # that each is a talker to keep, from 0 to 1, (K,)
    missed_doa: bool  # no talker is at --doa, so all are kept
    aimed: bool  # one is there beyond doubt, so nobody else need be kept
    shut_out: bool  # a talker is heard elsewhere than at --doa
    depths: Array  # dB by which each one's beam lowers the pauses, (K,)
    quiet: Array  # how far each frame is a pause, from 0 to 1, (frames,)
    absence: Array  # how surely each frame holds no talker, (frames,)
    levels: Array  # of the talkers' beams, in dB over the noise, (frames,)

    @property
    def pauses(self) -> Array:
        return np.asarray(self.quiet >= 0.5)

    @property
    def talkers(self) -> Array:
        """The places to keep, the one that speaks most first. If there is none, the most active."""
        order = np.argsort(-self.activity.sum(1) * (self.beliefs + 1e-6), kind="stable")
        return order[: max(np.count_nonzero(self.beliefs), 1)]


class _Guess(NamedTuple):
    """What a round starts from."""

    presence: Presence
    quiet: Array
    levels: Array  # of the frames, knowing no place


class Search:
    """In one window."""

    def __init__(
        self, window: Window, locator: Locator | None, settings: Settings, workers: Workers
    ) -> None:
        self._whole, self._step = window, window.stride
        if not window.by_geometry:
            settings = replace(settings, loading=max(settings.loading, _LOADING))
        if self._step > 1:
            taps = -(-most_taps(len(window.sample(1)[1]), settings) // self._step)
            window, settings = window.every(self._step), replace(settings, taps=taps)
        self._window, self._locator, self._settings = window, locator, settings
        self._workers, stft = workers, window.stft
        self._bins, self._rows, self._spectra = window.sample(_BINS[settings.passes > 2])
        self._past = reach(stft, len(self._rows), settings)
        self._usable = window.predictable(window.sound, self._past)
        self._powers = energy(self._spectra)
        heard = ~muted_frames(self._powers.sum(0), window.voiceless, stft)
        self._open = window.sound & ~window.held & (heard | window.given)  # what can be a pause
        self._voiceless = window.voiceless & heard
        self._noise = self._voiceless | (window.given & window.sound)
        self._can_choose = (self._noise & self._usable).sum() >= stft.frames_in(_ENOUGH)
        # A frame near a limit is a pause in part, or Γ would leap as it crossed it.
        self._margin = 0.0 if window.by_geometry else _MARGIN
        self._first = self._first_guess()
        self._followed: _Guess | None = None

    def follow(self, known: Mixture) -> Mixture:
        """A round in which the `known` places stay as they are, and new ones follow them.

        It takes nothing else from that Mixture, whose predictor and Γ would hide a faint newcomer.
        Each call goes on from the last.
        """
        self._followed, mixture = self._round(self._followed or self._first, known.steering)
        return self._in_every_frame(mixture)

    def staleness(self, known: Mixture) -> float:
        """By how much a new Γ raises the log likelihood of held-out pauses over the `known` one."""
        window, guess, loading = self._window, self._first, self._settings.loading
        quiet = window.predictable_weights(guess.quiet, self._past)
        held = np.isin(np.arange(len(quiet)), held_out(len(quiet), window.stft))
        fitted, tested = (np.flatnonzero(quiet * frames) for frames in (~held, held))
        if not len(fitted) or not len(tested):
            return 0.0
        error = known.predictor.error(self._spectra)
        white = whiten_by(error, known.noise_covariance, loading)
        beams = beam_powers(white.vectors, white.aims(known.steering[known.talkers]))
        absence = find_presence(white, beams, beams, guess.quiet >= 0.5, window).absence
        weights = np.minimum(absence, guess.presence.absence) * quiet
        fresh = covariance(error.take(fitted, 1), weights[:, fitted])
        old, new = (
            diffuse_log_likelihood(error.take(tested, 1), loaded(noise, loading))
            for noise in (known.noise_covariance, fresh)
        )
        gain = np.average(new - old, weights=weights[:, tested] + TINY)
        return float(gain) / max(error.shape[2] - 1, 1)

    def afresh(self, *, followed: bool = False) -> Mixture:
        """If it has `followed` places that still serve, that stands in for the first round."""
        if followed and self._followed:
            return self._in_every_frame(self._round(self._followed)[1])
        guess, mixture = self._round(self._first)
        for _ in range(min(_ROUNDS, self._settings.passes) - 1):
            guess, mixture = self._round(guess)
        # Babble fills every place that there is, and takes longer to tell from the talkers.
        if self._settings.passes > _ROUNDS and len(mixture.beliefs) >= MOST_PLACES - 1:
            mixture = self._round(guess)[1]
        return self._in_every_frame(mixture)

    def _in_every_frame(self, mixture: Mixture) -> Mixture:
        sound = self._whole.sound
        activity, quiet, absence, levels = (
            filled_in(values, self._step, len(sound))
            for values in (mixture.activity, mixture.quiet, mixture.absence, mixture.levels)
        )
        return replace(
            mixture, activity=activity * sound, quiet=quiet * sound, absence=absence, levels=levels
        )

    def _first_guess(self) -> _Guess:
        window, spectra, stft = self._window, self._spectra, self._window.stft
        if window.voices is None:
            pauses, levels = rough_pauses(spectra, window.sound, window.given, stft)
            return _Guess(presence_by_level(spectra, pauses, window), pauses, levels)
        mask = window.voices.cells[self._bins]
        snrs = mask * mask / (1 + _CLEAN - mask * mask)
        levels = frame_levels(np.sqrt(1 + snrs.mean(0)), stft)
        quiet = self._noise.astype(np.float32)
        if not self._can_choose:
            quiet = np.maximum(quiet, self._quietest(levels, sparing=True))
        return _Guess(first_presence(spectra, mask, window.given), quiet, levels)

    def _quietest(self, levels: Array, *, sparing: bool = False) -> Array:
        given, stft, mics = self._window.given, self._window.stft, self._window.spectra.shape[2]
        return find_pauses(
            levels, self._open, given, stft, mics, sparing=sparing, margin=self._margin
        )

    def _pauses(self, levels: Array, activity: Array, beliefs: Array) -> Array:
        """How far each frame is one, by the talkers' `levels`, their activity and the network."""
        window, quiet, margin = self._window, self._quietest(levels), self._margin * _SILENT / 2
        # Talkers fill each other's pauses, so even the quietest frames can hold one of them.
        talking = beliefs**4 @ activity
        if (beliefs > 0.9).sum() > 1:
            limit = max(_SILENT, np.quantile(talking[quiet >= 0.5], 0.4))
            quiet *= np.maximum(window.given, under(talking, limit, margin))
        quiet = np.maximum(quiet, self._voiceless * under(talking, _SILENT, margin))
        # Speech with no gaps has quiet frames too, and a Γ of those would null its talkers.
        if self._can_choose and window.voices and not window.has_given_voice:
            quiet *= np.maximum(window.given, under(window.voices.frames, _SPOKEN, margin))
        return np.asarray(quiet, np.float32)

    def _predict(self, guess: _Guess) -> tuple[Predictor, Array]:
        window, settings, stft = self._window, self._settings, self._window.stft
        whole = window.whole_past(self._past) & ~window.held
        frames = training_frames(guess.levels, whole, window.given, settings.fit_seconds, stft)
        taps = tap_counts(stft, len(self._rows), len(frames), 0.5, 0.0, settings)[self._bins]
        error = np.empty_like(self._spectra)

        def in_band(band: slice) -> Predictor:
            some, variance = self._spectra[band], guess.presence.variance[band]
            predictor = learn_predictor(some, variance, frames, taps[band], 0.0, stft)
            error[band] = predictor.error(some)
            return predictor

        return Predictor.joined(self._workers.split(in_band, len(error), error[0].size)), error

    def _round(self, guess: _Guess, known: Array | None = None) -> tuple[_Guess, Mixture]:
        window, settings, stft = self._window, self._settings, self._window.stft
        bins, rows, usable = self._bins, self._rows, self._usable
        predictor, error = self._predict(guess)
        absence, pauses = guess.presence.absence, guess.quiet >= 0.5
        quiet = window.predictable(pauses, self._past)
        weights = window.predictable_weights(guess.quiet, self._past)
        white = whiten(error, weights, absence, settings.loading)
        del error
        old = np.zeros((0, len(bins), len(rows))) if known is None else white.aims(known)
        cells = Cells(white.vectors, white.energies, window.sound, stft, self._workers)
        if window.by_geometry:
            aims, activity = places_by_likeness(cells, usable)
            worths = np.ones(len(aims))
        else:
            aims, activity, worths = fit_places(cells, old.astype(np.complex64), usable)
        steering = matvec(np.linalg.inv(white.whitener), aims)
        beamformers = matvec(adjoint(white.whitener), aims) * np.sqrt(energy(steering))[..., None]
        left = np.vecdot(beamformers, matvec(white.noise_covariance, beamformers)).real.clip(TINY)
        before = self._powers.compress(quiet, 1).mean(1)
        depths = 10 * np.log10(before / left + TINY).mean(1)

        beams, shares = cell_shares(white, steering, activity)
        heard = Heard(bins, self._powers, beams, shares, activity, depths)
        beliefs = talker_beliefs(window, heard, quiet, usable)
        missed, aimed, shut_out, speaking = False, False, False, beliefs
        if self._locator and settings.doa is not None and len(rows) > 1 and beliefs.any():
            evidence, locator = (shares * np.log1p(beams)).sum(2), self._locator.of(rows)
            chosen = _at_doa(locator, bins, steering, evidence, beliefs > 0) * beliefs
            missed = not chosen.any()
            shut_out = not missed and bool((beliefs - chosen).max() > 0.5)
            beliefs = beliefs if missed else chosen / chosen.max() * beliefs.max()
            spoken = activity[beliefs > _SPOKEN].sum(0) > ACTIVE
            aimed = not missed and bool(spoken.sum() > stft.frames_in(WORD))
        # A pause is one for every talker, also those whom --doa removes.
        speaking = speaking if window.voices else beliefs
        shares *= (speaking if speaking.any() else speaking + 1)[:, None, None]
        presence = find_presence(white, beams, shares, pauses, window)
        levels = frame_levels(np.sqrt(presence.speech[stft.frequencies[bins] < 4000]).mean(0), stft)
        levels = np.where(usable, levels, guess.levels)
        mixture = Mixture(
            predictor,
            white.noise_covariance,
            steering,
            activity,
            worths,
            beliefs,
            missed,
            aimed,
            shut_out,
            depths,
            self._pauses(levels, activity, speaking),
            presence.absence.mean(0),
            levels,
        )
        return _Guess(presence, mixture.quiet, guess.levels), mixture


def _at_doa(locator: Locator, bins: Array, steering: Array, evidence: Array, asked: Array) -> Array:
    """Which of the `asked` places lie at --doa. `steering` and its `evidence` are on `bins`."""
    there = np.zeros(len(asked), bool)
    for place in np.flatnonzero(asked):
        vector = np.zeros((len(locator.frequencies), steering.shape[2]), complex)
        trust = np.zeros(len(vector))
        vector[bins], trust[bins] = steering[place], evidence[place] + TINY
        there[place] = locator.points_at_doa(vector, trust / trust.max())
    return there
