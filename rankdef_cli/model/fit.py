"""A Model in every bin, once it is known who is heard when."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import TINY, covariance, energy, loaded, matvec, power, raised
from rankdef_cli.dsp.smoothing import filled_in, runs
from rankdef_cli.model.activity import centred, turn_holders
from rankdef_cli.model.model import Model, Predictor, Predictors
from rankdef_cli.model.passes import Task, passes
from rankdef_cli.model.places import frame_weights
from rankdef_cli.model.predictor import learn_predictor, reach, turn_errors
from rankdef_cli.model.rounds import (
    cell_shares,
    find_presence,
    first_presence,
    first_shares,
    fit_steering,
    steering_weights,
    whiten,
    whiten_by,
)
from rankdef_cli.model.search import Mixture
from rankdef_cli.model.steering import noise_basis, scaled_steering, trust
from rankdef_cli.model.untrained import presence_by_level, thinned
from rankdef_cli.model.window import Window
from rankdef_cli.parallel import Workers, bands_of
from rankdef_cli.settings import Settings

# Shares of the speech that come from off its main direction.
_DRY = 0.005  # below this, a recording is clean
_CLOSE = (0.07, 0.12)  # from a close talker to a distant one
# Decibels of speech over noise.
_NOT_NOISE = 10.0  # below this, the main direction may be the noise's
_CLEAR = (22.0, 28.0)  # from noise that needs a full predictor to noise that does not
_FUTILE = 2.5  # dB; a beam that removes less noise than this costs more in distortion
_ROUGH_STEERING = 3.0  # seconds that are enough for a noise, and for a talker in early rounds
_NO_PAST_LOADING = 1e-3
_UNHEARD = 0.03  # the weight in Γ of noises that the pauses lack, for their reverberation
_BETWEEN = 0.5  # the weight in Γ of a cell of noise alone that lies in no pause
_UNMASKED = 0.03  # the weight in λ and in steering of a cell that the network takes for noise
# A live stream's seconds, and the Wiener gain's floor: so short a window may have no true pause.
_GENTLE = ((0.25, 3.0), (0.5, 0.0))
_TOLERANCE = 3e-3  # the loading of Γ, as a share of the noise that it is in doubt about
_COPIES = 32  # of a matrix in single precision, that finding V costs
_RAW_FRAMES = 200  # of the pauses, for their covariance before prediction
_INAUDIBLE = 38.0  # dB under the speech, at which noise need go no lower
_GENTLEST = 0.5  # of the postfilter's floors
# With no echo, a predictor of one microphone predicts the voice. So its directness sets how much of
# the prediction is subtracted.
_DRY_VOICE = ((0.86, 0.9), (1.0, 0.3))
_CLEAR_CELL = 30.0  # times the noise's power


@dataclass(frozen=True, eq=False)
class Fit:
    model: Model
    no_past: Model  # for frames that cannot be predicted: at the start, and after digital silence
    trust: Array  # in each bin of each place's steering vector, (K, bins)


class _Band(NamedTuple):
    predictors: Predictors
    noise: Array  # the covariance of the pauses, (bins, N, N)
    directional: Array  # that of the cells that noises hold, over all frames, (bins, N, N)
    steering: Array  # the talkers' unit vectors, (K, bins, N)
    speech_power: Array  # (K, bins)
    snr: Array  # in each one's beam, (K, bins)


def fit_model(
    window: Window, mixture: Mixture, settings: Settings, workers: Workers, inherited: Predictors
) -> Fit:
    """`inherited` are the predictors of an earlier Model."""
    stft, (bins, count, mics) = window.stft, window.spectra.shape
    activity, talkers = mixture.activity, mixture.talkers
    closeness, settings = _caution(window, mixture, settings)
    past = reach(stft, mics, settings)
    beliefs = mixture.beliefs[talkers, None] + 1e-6
    holders = turn_holders(activity[talkers] * beliefs, centred(stft))
    unwanted = mixture.shut_out or window.has_given_voice  # which a mask would keep
    voices = None if unwanted else window.voices
    inherited = inherited if voices else {}  # with one round, λ needs the mask
    tasks = [
        task._replace(bins=band)
        for task in passes(window, mixture, holders, closeness, settings, inherited)
        for band in bands_of(task.bins, count // window.stride * mics)
    ]

    # Only the predictors are fitted to every frame.
    step = window.stride
    sparse, activity, absence = window.every(step), activity[:, ::step], mixture.absence[::step]
    quiet = window.predictable_weights(mixture.quiet, past)[::step]
    pauses = (paused := window.predictable(mixture.pauses, past))[::step]
    predictable = (window.whole_past(past) & ~window.held)[::step]
    # How far each place is a noise that is silent in the pauses, and so missing from them.
    unheard = (1 - activity[:, pauses].mean(1) / (activity.mean(1) + TINY)).clip(0)
    unheard[talkers] = 0
    pick = thinned if window.by_geometry else frame_weights
    few = [pick(one, _ROUGH_STEERING, sparse.stft) for one in activity]
    many = [
        pick(one, settings.fit_seconds, sparse.stft) if place in talkers else few[place]
        for place, one in enumerate(activity)
    ]

    def fit_band(task: Task) -> _Band:
        band, rounds = task.bins, task.rounds
        spectra, steering = window.spectra[band], np.zeros(0)
        predictors = {place: one.of(band) for place, one in task.inherited.items()}
        mask = voices.cells[band] if voices else None
        presence = (
            presence_by_level(spectra, paused, window)
            if mask is None
            else first_presence(spectra, mask, window.given)
        )
        variance = presence.variance
        # By its power alone, a noise that starts later would pass for speech.
        absent = np.maximum(presence.absence[:, ::step], absence**2)
        if mask is not None:
            variance = variance * (mask * mask + _UNMASKED) if task.inherited else variance
            mask = mask[:, ::step]
        for number, fits in enumerate(rounds, 1):
            for place, (frames, taps) in fits.items():
                predictors[place] = learn_predictor(
                    spectra, variance, frames, taps[band], closeness, stft
                )
            error = turn_errors(spectra, predictors, holders, Workers(), step)
            if mask is None or number < len(rounds):
                white = whiten(error, quiet, absent, settings.loading)
            else:  # noise between a voice's harmonics and syllables shows what the pauses missed
                between = raised(1 - mask, 16) * (_BETWEEN * predictable).astype(np.float32)
                noise = covariance(error, absent * np.maximum(quiet, between))
                white = whiten_by(error, noise, settings.loading)
            if number in (1, len(rounds)):
                direct = steering_weights(white, sparse.stft) * (
                    1 if mask is None else mask + _UNMASKED
                )
            if number == 1:
                guess = first_shares(activity, len(error))
                steering, _ = fit_steering(error, white, guess, few, direct)
            beams, shares = cell_shares(white, steering, activity)
            if number == 1 < len(rounds):
                steering, _ = fit_steering(error, white, shares, few, direct)
            if number < len(rounds):
                believed = shares[talkers] * beliefs[:, None]
                presence = find_presence(white, beams[talkers], believed, pauses, sparse)
                variance, absent = filled_in(presence.variance, step, count), presence.absence
        steering, speech_power = fit_steering(error, white, shares, many, direct)
        directional = np.zeros_like(white.noise_covariance)
        if unheard.any():
            held = np.einsum("kbf,k->bf", shares, unheard) ** 2
            held *= 1 if mask is None else raised(1 - mask, 4)
            directional = covariance(error, held) * held.mean(1)[:, None, None]
        snr = speech_power * energy(matvec(white.whitener, steering))
        own = (part[talkers] for part in (steering, speech_power, snr))
        return _Band(predictors, white.noise_covariance, directional, *own)

    predictors, noises, directionals, *parts = zip(*workers.map(fit_band, tasks), strict=True)
    noise, directional = np.concatenate(noises), np.concatenate(directionals)
    del noises, directionals  # with many microphones, each of these is large
    units, powers, snrs = (np.concatenate(part, axis=1) for part in parts)
    weights, picked = trust(snrs, stft.frequencies), np.flatnonzero(mixture.pauses)
    picked, reference = picked[:: 1 + len(picked) // _RAW_FRAMES], window.channels.reference
    raw = np.concatenate(
        workers.split(lambda x: covariance(window.spectra[x].take(picked, 1)), bins, count * mics)
    )
    fixed, places = settings.reference is not None, zip(units, weights, powers, strict=True)
    steering = np.array([scaled_steering(*x, raw, window.channels, fixed=fixed) for x in places])

    def model(predictor: Predictor, noise: Array, loading: float, rank: int | None) -> Model:
        """Γ is the noise of the pauses. V also spans the directional noises outside them."""
        coherence = np.empty_like(noise)

        def in_band(band: slice) -> tuple[Array, Array]:
            shape = loaded(noise[band] + _UNHEARD * directional[band], loading)
            coherence[band] = shape / shape[:, reference, reference, None, None].real
            whole = noise[band] + directional[band]
            return noise_basis(whole, steering[:, band], coherence[band], rank)

        bases, ranks = zip(*workers.split(in_band, bins, _COPIES * mics * mics), strict=True)
        parts = predictor, steering, coherence, np.vstack(bases), np.hstack(ranks), noise
        return Model(*parts, reference, unwanted_voices=unwanted)

    joined = {key: Predictor.joined([band[key] for band in predictors]) for key in predictors[0]}
    own = {place: one for place, one in joined.items() if place is not None}
    shared = model(joined[None], noise, settings.loading, settings.rank)
    if mics == 1:
        shared = for_one_microphone(shared, window, mixture.pauses)
    if settings.live and not window.has_given_noise:
        least = float(np.interp(window.sound.sum() / stft.frame_rate, *_GENTLE))
        shared = replace(shared, least_gain=max(least, shared.least_gain))
    full = no_past = replace(shared, turn_predictors=own)
    if full.predictor.taps.any() and not settings.live:
        loading = max(settings.loading, _NO_PAST_LOADING)
        no_past = model(Predictor.off(bins, mics), raw, loading, settings.rank or 0)
    return Fit(full, no_past, weights)


def _caution(window: Window, mixture: Mixture, settings: Settings) -> tuple[float, Settings]:
    """How close the talkers are, from 0 to 1, and the settings that the recording can bear."""
    stft, mics = window.stft, window.spectra.shape[2]
    scatter, clarity = _character(window, mixture)
    closeness = float(np.interp(scatter, _CLOSE, (1, 0)) * np.interp(clarity, _CLEAR, (0, 1)))
    depth = float(mixture.depths[mixture.talkers].max())
    if (mics > 1 and depth < _FUTILE) or (scatter < _DRY and clarity > _NOT_NOISE):
        # Prediction and sharp nulls could only do harm: little more than a delay-and-sum.
        return closeness, replace(settings, taps=settings.taps or 0, loading=1.0)
    # Few pauses for many microphones leave Γ's small eigenvalues to chance.
    pauses = window.predictable(mixture.pauses, reach(stft, mics, settings)).sum()
    scarcity = min(mics * stft.size / (stft.hop * max(pauses, 1)), 3)
    # Far under the noise that the beams leave, those eigenvalues win nothing, and unsettle the fit.
    left = 0 if window.by_geometry else 10 ** (-max(depth, 0) / 10)
    loading = max(settings.loading, _TOLERANCE * max(scarcity**4, left))
    return closeness, replace(settings, loading=loading)


def _character(window: Window, mixture: Mixture) -> tuple[float, float]:
    """In a typical bin: the share of a place's speech from off its direction, and the SNR in dB."""
    spectra, speech = window.sample()[2], window.sound & ~mixture.pauses
    if spectra.shape[2] == 1 or not speech.any():
        return 1.0, 0.0
    loudest = mixture.activity[mixture.talkers].argmax(0)
    turns = [spectra.compress(speech & (loudest == place), 1) for place in np.unique(loudest)]
    powers = [np.linalg.eigvalsh(covariance(turn)).clip(TINY) * turn.shape[1] for turn in turns]
    values = np.sum(powers, axis=0) / speech.sum()
    quiet = np.median(energy(spectra.compress(mixture.pauses, 1)), axis=1) + TINY
    scatter = np.median(values[:, :-1].mean(1) / values.mean(1))
    return float(scatter), float(10 * np.log10(np.median(values.sum(1) / quiet)))


def for_one_microphone(model: Model, window: Window, pauses: Array) -> Model:
    """Its postfilter lowers the noise no further than it must to be inaudible."""
    if _is_gated(window.sound[window.start :]) and not window.has_given_noise:
        # The gate has cut the noise and the echoes, so all that is left to learn from is speech.
        return replace(model, predictor=Predictor.off(len(window.spectra), 1), least_gain=1.0)
    powers, speech = power(window.spectra[..., 0]).sum(0), window.undecided & ~pauses
    loud, quiet = (powers @ frames / max(frames.sum(), 1) + TINY for frames in (speech, pauses))
    least = float(np.sqrt(loud / quiet)) / 10 ** (_INAUDIBLE / 20)
    share = np.float32(np.interp(_directness(window, pauses), *_DRY_VOICE))
    predictor = replace(model.predictor, coefficients=model.predictor.coefficients * share)
    return replace(model, predictor=predictor, least_gain=min(least, _GENTLEST))


def _directness(window: Window, pauses: Array) -> float:
    """The network's mean mask in the cells of a voice that are well over the noise."""
    if window.voices is None or not pauses.any():
        return 0.0
    bins, _, spectra = window.sample()
    powers = power(spectra[..., 0])
    clear = powers > _CLEAR_CELL * powers.compress(pauses, 1).mean(1, keepdims=True)
    masks = window.voices.cells[bins][clear & (window.voices.frames > 0.5)]
    return float(masks.sum() / max(len(masks), 1))


def _is_gated(sound: Array) -> bool:
    """Whether digital silence is most of it, or keeps coming back."""
    return bool(sound.mean() < 0.5 or (sound.mean() < 0.9 and len(runs(sound)) > 4))
