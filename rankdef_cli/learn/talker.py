"""Learn one talker's Model in rounds: the predictor, then the beam, then the pauses.

The predictor weights each frame by the inverse of the speech power in it. The beam's output is the
best estimate of that power, so each part improves the other.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rankdef_cli.dsp.linalg import TINY, covariance, energy, loaded, power, transform, whitener
from rankdef_cli.dsp.prediction import prediction_error
from rankdef_cli.dsp.smoothing import blur
from rankdef_cli.dsp.types import Array
from rankdef_cli.learn.model import Model, Predictor
from rankdef_cli.learn.noise_basis import noise_basis
from rankdef_cli.learn.noise_frames import (
    find_pauses,
    frame_levels,
    level_bins,
    thinned,
    usual_level,
)
from rankdef_cli.learn.predictor import blank_predictor, fit_band, reach
from rankdef_cli.learn.steering import direct_sound_steering, principal_steering, trust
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
_PLENTY = 14  # frames for each input of the predictor, past which early rounds fit to every other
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


class _Learned(NamedTuple):
    """By one round. Each is (bins, ...), but `loudness`, which is (bands, frames)."""

    noise_covariance: Array
    steering: Array
    ratio: Array  # of speech to noise in the beam
    speech_power: Array
    loudness: Array  # the beam's magnitude over its noise, summed over the bins that judge pauses


@dataclass(frozen=True)
class _Round:
    """Each band updates its own bins of the predictor, `variance` and `absence`."""

    window: Window
    loading: float
    closeness: float
    index: Array  # the frames to learn from, each run of them with its past
    noise: Array  # masks over `index`
    speech: Array
    fit_at: Array | None  # None keeps the predictor as it is
    predictor: Predictor
    variance: Array  # λ: the speech power, in units of the noise, (bins, index)
    absence: Array  # how surely there is no speech, (bins, index)

    def __call__(self, band: slice) -> _Learned:
        spectra, predictor = self.window.spectra[band].take(self.index, 1), self.predictor
        if self.fit_at is not None:
            fit_band(predictor, band, spectra, self.variance[band], self.fit_at, self.closeness)
        spectra = prediction_error(spectra, predictor.of(band), delay=predictor.delay, start=0)
        weights = np.maximum(
            self.absence[band].compress(self.noise, 1), self.window.given[self.index[self.noise]]
        )
        noise = covariance(spectra.compress(self.noise, 1), weights)
        white = whitener(loaded(noise, self.loading))
        steering, speech_power = principal_steering(
            covariance(spectra.compress(self.speech, 1)), noise
        )

        # In whitened coordinates the MVDR is a projection, and what it leaves is interference.
        aim = (white @ steering[..., None])[..., 0]
        noise_power, whitened = 1 / energy(aim), transform(white, spectra)
        beam = power(
            transform((aim.conj() * np.sqrt(noise_power)[:, None])[:, None], whitened)[..., 0]
        )
        rest = np.maximum(energy(whitened) - beam, 0) / max(spectra.shape[2] - 1, 1)
        self.variance[band] = beam + 2 * rest + 1
        # A pause may hold speech in a few bins. Noise is no louder in the beam than off it.
        heard = blur(blur(beam))
        expected = blur(blur(rest)) + usual_level(
            heard, self.noise, self.window.given[self.index], self.window.stft
        )
        self.absence[band] = ((expected + TINY) / np.maximum(heard, expected + TINY)) ** 2
        loudness = np.sqrt(beam[level_bins(self.window.stft)[band]]).sum(0, keepdims=True)
        return _Learned(noise, steering, speech_power / noise_power, speech_power, loudness)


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
    stft, (bins, count, mics) = window.stft, window.spectra.shape
    scatter, clarity = _character(window, frames & window.sound, noise)
    closeness = float(np.interp(scatter, _CLOSE, (1, 0)) * np.interp(clarity, _CLEAR, (0, 1)))
    if scatter < _DRY and clarity > _NOT_NOISE:
        settings, known = gentle(settings), None
    frames = window.sound & (
        _sampled(frames & window.sound, window, settings) | (frames & noise & ~window.given)
    )
    if (noise & frames).sum() < 3:
        frames = frames | (noise & window.sound)
    past = reach(stft, mics, settings)
    index = np.flatnonzero(np.convolve(frames, np.ones(past + 1))[past:])
    usable = frames & window.whole_past(past)
    rows = np.flatnonzero(usable[index])
    variance = np.concatenate(
        workers.split(lambda band: energy(window.spectra[band]).take(index, 1), bins, count * mics)
    )
    variance /= variance.mean(1, keepdims=True) + TINY
    usual = 2 * usual_level(variance, (noise & frames)[index], window.given[index], stft) + TINY
    absence, levels = (usual / np.maximum(variance, usual)) ** 2, np.zeros(count)

    # Each round's share of the taps; None fits no predictor.
    shares: list[float | None] = [
        1 if 2 * n >= settings.passes - 1 else 0.5 for n in range(settings.passes)
    ]
    if known or not past:
        shares = [None, 1]
    predictor = known or Predictor.off(bins, mics)
    for number, share in enumerate(shares, 1):
        fit_at = None
        if share:
            predictor = blank_predictor(stft, mics, len(rows), share, closeness, settings)
            plenty = len(rows) > _PLENTY * predictor.coefficients.shape[1]
            fit_at = (
                (rows[number % 2 :: 2] if plenty and number < len(shares) else rows)
                if predictor.taps.any()
                else None
            )
        used = noise & (usable if (noise & usable).sum() > 2 else frames)
        speech = frames & ~used & (usable | ~noise)
        work = _Round(
            window,
            settings.loading,
            closeness,
            index,
            used[index],
            speech[index],
            fit_at,
            predictor,
            variance,
            absence,
        )
        learned = _Learned(
            *map(np.concatenate, zip(*workers.split(work, bins, len(index) * mics), strict=True))
        )
        levels[index] = frame_levels(learned.loudness.sum(0), stft)
        noise = find_pauses(levels, frames, window.given, stft, mics)

    weights, reference = trust(learned.ratio, stft.frequencies), window.layout.reference
    steering = direct_sound_steering(learned.steering, weights, learned.speech_power, reference)
    model = cold = _model(predictor, steering, learned.noise_covariance, reference, settings)
    if predictor.taps.any():
        picked = np.flatnonzero(used | (window.given & frames))
        raw = covariance(window.spectra.take(picked[:: 1 + len(picked) // _COLD_FRAMES], 1))
        cold = _model(
            Predictor.off(bins, mics),
            steering,
            raw,
            reference,
            replace(
                settings, loading=max(settings.loading, _COLD_LOADING), rank=settings.rank or 0
            ),
        )
    return Talker(model, cold, weights, used, window.first, _snr(window, frames, noise))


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
    """In a typical bin: the share of the speech from off its main direction, and its dB over the
    noise.
    """
    spectra = probe(window.spectra, window.stft)
    speech, quiet = (spectra.compress(frames & mask, 1) for mask in (~noise, noise))
    if spectra.shape[2] == 1 or not speech.size or not quiet.size:
        return 1.0, 0.0
    values = np.linalg.eigvalsh(covariance(speech)).clip(TINY)
    ratios = values.sum(1) / (np.median(energy(quiet), axis=1) + TINY)
    return float(np.median(values[:, :-1].mean(1) / values.mean(1))), float(
        10 * np.log10(np.median(ratios))
    )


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
    heard = power(
        window.spectra[: np.searchsorted(window.stft.frequencies, 8000), :, window.layout.reference]
    ).sum(0)
    quiet, loud = (
        heard[mask].sum() / max(mask.sum(), 1) + TINY for mask in (noise, frames & ~noise)
    )
    return float(10 * np.log10(max(loud / quiet - 1, 0.01)))
