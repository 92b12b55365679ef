"""Who is heard when: a window's places, their activity and its pauses, from a few bins."""

from dataclasses import dataclass

import numpy as np

from rankdef_cli.dsp.linalg import TINY, adjoint, energy, matvec
from rankdef_cli.dsp.mixture import beam_powers
from rankdef_cli.dsp.types import Array
from rankdef_cli.learn.direction import Locator
from rankdef_cli.learn.model import Predictor
from rankdef_cli.learn.pauses import find_pauses, frame_levels, training_frames
from rankdef_cli.learn.places import fit_places, onset_directions, seed_places, stand_out
from rankdef_cli.learn.predictor import learn_predictor, reach, tap_counts
from rankdef_cli.learn.rounds import (
    Presence,
    cell_shares,
    find_presence,
    first_presence,
    rough_pauses,
    whiten,
    whiten_by,
)
from rankdef_cli.learn.talkers import talker_beliefs
from rankdef_cli.learn.window import Window
from rankdef_cli.parallel import Workers
from rankdef_cli.settings import Settings

_BINS = (32, 64)  # to search in: with the few passes of `fast`, and with more
_ROUNDS = 2
_STEPS = 3  # of EM in each
_SILENT = 0.12  # the most activity that talkers have in a pause


@dataclass(frozen=True)
class Sources:
    """Its K places are talkers and noises. The predictor and steering are on the sampled bins."""

    predictor: Predictor
    noise_covariance: Array  # of the pauses, (bins, mics, mics)
    steering: Array  # (K, bins, mics)
    beamformers: Array  # MVDR, for that steering at unit length, (K, bins, mics)
    activity: Array  # (K, frames)
    beliefs: Array  # that each is a talker to keep, from 0 to 1, (K,)
    missed_doa: bool  # no talker is at --doa, so all are kept
    depths: Array  # dB by which each one's beam lowers the pauses, (K,)
    pauses: Array  # (frames,) mask
    absence: Array  # how surely each frame holds no talker, (frames,)
    levels: Array  # of the talkers' beams, in dB over the noise, (frames,)

    @property
    def talkers(self) -> Array:
        """The places to keep, the one that speaks most first. If there is none, the most active."""
        order = np.argsort(-self.activity.sum(1) * (self.beliefs + 1e-6), kind="stable")
        return order[: max(np.count_nonzero(self.beliefs), 1)]


def find_sources(
    window: Window,
    locator: Locator | None,
    settings: Settings,
    workers: Workers,
    known: Sources | None = None,
) -> Sources:
    """With `known`, its predictor and places stay as they are, and new places follow them."""
    stft, (bins, rows, spectra) = window.stft, window.sample(_BINS[settings.passes > 2])
    pauses, rough_levels, _ = rough_pauses(spectra, window.sound, window.given, stft)
    past = reach(stft, len(rows), settings)
    usable, whole = window.predictable(window.sound, past), window.whole_past(past)
    frames = training_frames(rough_levels, whole, window.given, settings.fit_seconds, stft)
    taps = tap_counts(stft, len(rows), len(frames), 0.5, 0.0, settings)[bins]

    def predict(variance: Array) -> tuple[Predictor, Array]:
        def in_band(band: slice) -> tuple[Predictor, Array]:
            some = spectra[band]
            predictor = (
                known.predictor.of(band)
                if known
                else learn_predictor(some, variance[band], frames, taps[band], 0.0, stft)
            )
            return predictor, predictor.error(some)

        predictors, errors = zip(*workers.split(in_band, len(bins), spectra[0].size), strict=True)
        return Predictor.joined(predictors), np.concatenate(errors)

    def one_round(presence: Presence, pauses: Array) -> tuple[Presence, Sources]:
        predictor, error = predict(presence.variance)
        absence = presence.absence
        if known:
            absence = np.minimum(absence, _absence_of(known, error, pauses, window, settings))
        quiet = window.predictable(pauses, past)
        white = whiten(error, quiet, absence, settings.loading)
        old = white.aims(known.steering) if known else np.zeros((0, len(bins), len(rows)))
        aims = seed_places(onset_directions(white.vectors, usable, stft), old.astype(np.complex64))
        aims, activity = fit_places(
            white.vectors, aims, window.sound, stft, steps=0 if known else _STEPS
        )
        kept = stand_out(activity, stft) | (np.arange(len(aims)) < len(old))
        aims, activity = aims[kept], activity[kept]
        steering = matvec(np.linalg.inv(white.whitener), aims)
        beamformers = matvec(adjoint(white.whitener), aims) * np.sqrt(energy(steering))[..., None]
        if known:
            beamformers[: len(old)] = known.beamformers
        left = np.vecdot(beamformers, matvec(white.noise_covariance, beamformers)).real.clip(TINY)
        depths = 10 * np.log10(energy(spectra.compress(quiet, 1)).mean(1) / left + TINY).mean(1)

        beams, shares = cell_shares(white, steering, activity)
        beliefs = talker_beliefs(window, beams, shares, activity, depths, quiet, usable)
        missed = False
        if locator and settings.doa is not None and len(rows) > 1 and beliefs.any():
            evidence = (shares * np.log1p(beams)).sum(2)
            chosen = _at_doa(locator.of(rows), bins, steering, evidence, beliefs > 0) * beliefs
            missed = not chosen.any()
            beliefs = beliefs if missed else chosen / chosen.max() * beliefs.max()
        weights = beliefs if beliefs.any() else beliefs + 1
        presence = find_presence(white, beams, shares * weights[:, None, None], pauses, window)
        levels = frame_levels(np.sqrt(presence.speech[stft.frequencies[bins] < 4000]).mean(0), stft)
        levels = np.where(usable, levels, rough_levels)
        pauses = find_pauses(levels, window.sound, window.given, stft, window.spectra.shape[2])
        # Talkers fill each other's pauses, so even the quietest frames can hold one of them.
        if (beliefs > 0.9).sum() > 1:
            talking = beliefs**4 @ activity
            pauses &= window.given | (talking <= max(_SILENT, np.quantile(talking[pauses], 0.4)))
        sources = Sources(
            predictor,
            white.noise_covariance,
            steering,
            beamformers,
            activity,
            beliefs,
            missed,
            depths,
            pauses,
            presence.absence.mean(0),
            levels,
        )
        return presence, sources

    presence, sources = one_round(first_presence(spectra, pauses, window), pauses)
    for _ in range(0 if known else min(_ROUNDS, settings.passes) - 1):
        presence, sources = one_round(presence, sources.pauses)
    return sources


def _absence_of(
    known: Sources, error: Array, pauses: Array, window: Window, settings: Settings
) -> Array:
    """How surely each cell lacks the `known` talkers, by the beams that they had."""
    white = whiten_by(error, known.noise_covariance, settings.loading)
    beams = beam_powers(white.vectors, white.aims(known.steering[known.talkers]))
    return find_presence(white, beams, beams, pauses, window).absence


def _at_doa(locator: Locator, bins: Array, steering: Array, evidence: Array, asked: Array) -> Array:
    """Which of the `asked` places lie at --doa. `steering` and its `evidence` are on `bins`."""
    there = np.zeros(len(asked), bool)
    for place in np.flatnonzero(asked):
        vector = np.zeros((len(locator.frequencies), steering.shape[2]), complex)
        trust = np.zeros(len(vector))
        vector[bins], trust[bins] = steering[place], evidence[place] + TINY
        there[place] = locator.points_at_doa(vector, trust / trust.max())
    return there
