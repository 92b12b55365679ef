"""One talker's Model: which frames to learn from, how boldly, and its parts put together."""

from dataclasses import dataclass, replace

import numpy as np

from rankdef_cli.dsp.linalg import TINY, covariance, energy, loaded, power
from rankdef_cli.dsp.types import Array
from rankdef_cli.learn.model import Model, Predictor
from rankdef_cli.learn.noise_basis import noise_basis
from rankdef_cli.learn.noise_frames import (
    thinned,
)
from rankdef_cli.learn.rounds import run_rounds
from rankdef_cli.learn.steering import direct_sound_steering, trust
from rankdef_cli.learn.survey import probe
from rankdef_cli.learn.window import Window
from rankdef_cli.parallel import Workers
from rankdef_cli.settings import Settings

# Shares of the speech that come from off its main direction.
_DRY = 0.005  # below this, a recording is clean
_CLOSE = (0.07, 0.12)  # from a close talker to a distant one
# Decibels of speech over noise.
_NOT_NOISE = 10.0  # below this, the main direction may be the noise's
_CLEAR = (22.0, 28.0)  # from noise that needs a full predictor to noise that does not
_COLD_LOADING = 1e-3
_COLD_FRAMES = 200  # of noise, for the Model that has no predictor


@dataclass(frozen=True, eq=False)
class Talker:
    model: Model
    cold: Model  # for frames with no past to predict from: at the start, and after digital silence
    trust: Array  # in each bin's steering vector, (bins,)
    noise: Array  # the Window's frames that were taken as noise
    window: int  # that Window's first frame
    snr: float  # dB, at the reference microphone


def learn_talker(
    window: Window,
    frames: Array,
    noise: Array,
    settings: Settings,
    workers: Workers,
    known: Predictor | None = None,
) -> Talker:
    """From the mask `frames`, given a first guess at the `noise` frames.

    `known`, this talker's predictor from earlier in the recording, saves the first rounds.
    """
    stft, (bins, _, mics) = window.stft, window.spectra.shape
    scatter, clarity = _character(window, frames & window.sound, noise)
    closeness = float(np.interp(scatter, _CLOSE, (1, 0)) * np.interp(clarity, _CLEAR, (0, 1)))
    if scatter < _DRY and clarity > _NOT_NOISE:
        settings, known = gentle(settings), None
    frames = window.sound & (
        _sampled(frames & window.sound, window, settings) | (frames & noise & ~window.given)
    )
    if (noise & frames).sum() < 3:
        frames = frames | (noise & window.sound)
    predictor, learned, used = run_rounds(
        window, frames, noise, closeness, known, settings, workers
    )

    weights, reference = trust(learned.ratio, stft.frequencies), window.layout.reference
    steering = direct_sound_steering(learned.steering, weights, learned.speech_power, reference)
    model = cold = _model(predictor, steering, learned.noise_covariance, reference, settings)
    if predictor.taps.any():
        picked = np.flatnonzero(used | (window.given & frames))
        raw = covariance(window.spectra.take(picked[:: 1 + len(picked) // _COLD_FRAMES], 1))
        plain = replace(
            settings, loading=max(settings.loading, _COLD_LOADING), rank=settings.rank or 0
        )
        cold = _model(Predictor.off(bins, mics), steering, raw, reference, plain)
    return Talker(model, cold, weights, used, window.first, _snr(window, frames, used))


def gentle(settings: Settings) -> Settings:
    """For where prediction and sharp nulls could only do harm: little more than a delay-and-sum."""
    return replace(settings, taps=settings.taps or 0, loading=1.0)


def sketch_talker(
    window: Window, frames: Array, noise: Array, settings: Settings, workers: Workers
) -> Talker:
    """Quickly, with no predictor: enough for a direction."""
    return learn_talker(
        window, frames, noise, replace(settings, taps=0, rank=0, fit_seconds=8), workers
    )


def _sampled(frames: Array, window: Window, settings: Settings) -> Array:
    """About `fit_seconds` of the frames, up to a third of them given noise."""
    budget, given = window.stft.frames_in(settings.fit_seconds), frames & window.given
    given &= np.cumsum(given[::-1])[::-1] <= budget // 3
    return given | thinned(frames & ~window.given, budget - given.sum(), window.stft)


def _character(window: Window, frames: Array, noise: Array) -> tuple[float, float]:
    """In a typical bin: the share of the speech from off its main direction, and its SNR in dB."""
    spectra = probe(window.spectra, window.stft)
    speech, quiet = (spectra.compress(frames & mask, 1) for mask in (~noise, noise))
    if spectra.shape[2] == 1 or not speech.size or not quiet.size:
        return 1.0, 0.0
    values = np.linalg.eigvalsh(covariance(speech)).clip(TINY)
    ratios = values.sum(1) / (np.median(energy(quiet), axis=1) + TINY)
    scatter = np.median(values[:, :-1].mean(1) / values.mean(1))
    return float(scatter), float(10 * np.log10(np.median(ratios)))


def _model(
    predictor: Predictor, steering: Array, noise: Array, reference: int, settings: Settings
) -> Model:
    coherence = loaded(noise, settings.loading)
    coherence /= coherence[:, reference, reference, None, None].real
    return Model(
        predictor,
        steering,
        coherence,
        noise_basis(noise, steering, coherence, settings.rank),
        noise,
        reference,
    )


def _snr(window: Window, frames: Array, noise: Array) -> float:
    """In dB, from the mean power of the noise frames and of the rest."""
    heard = power(window.spectra[..., window.layout.reference]).sum(0)
    speech = frames & ~noise & ~window.given
    quiet, loud = (heard[mask].sum() / max(mask.sum(), 1) + TINY for mask in (noise, speech))
    return float(10 * np.log10(max(loud / quiet - 1, 0.01)))
