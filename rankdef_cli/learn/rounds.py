"""Learning in rounds: the predictor, then the beam, then the pauses.

The predictor weights each frame by the inverse of the speech power in it. The beam's output is the
best estimate of that power, so each part improves the other.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rankdef_cli.dsp.linalg import TINY, covariance, energy, loaded, power, transform, whitener
from rankdef_cli.dsp.prediction import prediction_error
from rankdef_cli.dsp.smoothing import blur
from rankdef_cli.dsp.types import Array
from rankdef_cli.learn.model import Predictor
from rankdef_cli.learn.noise_frames import (
    find_pauses,
    frame_levels,
    level_bins,
    usual_level,
)
from rankdef_cli.learn.predictor import blank_predictor, fit_band, reach
from rankdef_cli.learn.steering import principal_steering
from rankdef_cli.learn.window import Window
from rankdef_cli.parallel import Workers
from rankdef_cli.settings import Settings

_PLENTY = 14  # frames for each input of the predictor, past which early rounds fit to every other


class Learned(NamedTuple):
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

    def __call__(self, band: slice) -> Learned:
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
        return Learned(noise, steering, speech_power / noise_power, speech_power, loudness)


def _shares(passes: int, restart: bool) -> list[float | None]:
    """Each round's share of the taps; None fits no predictor. Early rounds need only a rough λ."""
    return [1 if 2 * n >= passes - 1 else 0.5 for n in range(passes)] if restart else [None, 1]


def run_rounds(
    window: Window,
    frames: Array,
    noise: Array,
    closeness: float,
    known: Predictor | None,
    settings: Settings,
    workers: Workers,
) -> tuple[Predictor, Learned, Array]:
    """The last round's predictor, its statistics, and the mask of the noise frames that it used."""
    stft, (bins, count, mics) = window.stft, window.spectra.shape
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

    shares = _shares(settings.passes, restart=known is None and past > 0)
    predictor = known or Predictor.off(bins, mics)
    for number, share in enumerate(shares, 1):
        if share:
            predictor = blank_predictor(stft, mics, len(rows), share, closeness, settings)
        fit_at = rows if share and predictor.taps.any() else None
        if (
            fit_at is not None
            and number < len(shares)
            and len(rows) > _PLENTY * predictor.taps.max() * mics
        ):
            fit_at = rows[number % 2 :: 2]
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
        learned = Learned(
            *map(np.concatenate, zip(*workers.split(work, bins, len(index) * mics), strict=True))
        )
        levels[index] = frame_levels(learned.loudness.sum(0), stft)
        noise = find_pauses(levels, frames, window.given, stft, mics)
    return predictor, learned, used
