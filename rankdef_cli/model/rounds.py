"""One round of learning in some bins: the predictor, then Γ, then the steering, then the beams.

The predictor weights each frame by the inverse of the speech power in it. The beams give the best
estimate of that power, so each part improves the other.
"""

from dataclasses import dataclass

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import (
    TINY,
    covariance,
    energy,
    loaded,
    matvec,
    raised,
    transform,
    whitener,
)
from rankdef_cli.dsp.mixture import beam_powers, likelihood_ratios, posteriors
from rankdef_cli.dsp.smoothing import blur
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.model.pauses import find_pauses, frame_levels, usual_level
from rankdef_cli.model.places import direct_weights
from rankdef_cli.model.steering import principal_steering
from rankdef_cli.model.window import Window

_ROUGH_LOADING = 1e-4
# The quantile of a bin's cells up to which louder ones teach the steering more. With none, a faint
# voice behind the talker takes part of it; with no limit, a bang does.
_LOUD = 0.85


@dataclass(frozen=True)
class Whitened:
    noise_covariance: Array  # (bins, N, N)
    whitener: Array  # (bins, N, N)
    vectors: Array  # z, (bins, frames, N)
    energies: Array  # |z|², (bins, frames)

    def aims(self, steering: Array) -> Array:
        """Steering vectors (K, bins, N) in these coordinates, at unit length."""
        aims = matvec(self.whitener, steering)
        return np.asarray(aims / np.sqrt(energy(aims))[..., None])


@dataclass(frozen=True)
class Presence:
    """What the talkers' beams hold, in units of the noise. Each is (bins, frames)."""

    speech: Array
    variance: Array  # λ, for the predictor
    absence: Array  # how surely there is no speech


def first_presence(spectra: Array, mask: Array, given: Array) -> Presence:
    """With no beam yet, the microphones' power stands for the speech, and the `mask` places it."""
    powers = energy(spectra)
    powers /= powers.mean(1, keepdims=True) + TINY
    return Presence(powers, powers, np.maximum(raised(1 - mask, 4) + 1e-4, given))


def whiten(spectra: Array, pauses: Array, weights: Array, loading: float) -> Whitened:
    """By the covariance of the frames, as far as they are `pauses`, whose cells have `weights`."""
    frames = np.flatnonzero(pauses)
    noise = covariance(spectra.take(frames, 1), weights.take(frames, 1) * pauses[frames])
    return whiten_by(spectra, noise, loading)


def whiten_by(spectra: Array, noise: Array, loading: float) -> Whitened:
    white = whitener(loaded(noise, loading))
    vectors = transform(white, spectra)
    return Whitened(noise, white, vectors, energy(vectors) + TINY)


def rough_pauses(spectra: Array, sound: Array, given: Array, stft: Stft) -> tuple[Array, Array]:
    """The pauses and each frame's level, knowing no place.

    Whitening by the pauses makes speech stand out, which finds better pauses.
    """

    def levels_of(powers: Array) -> Array:
        """A geometric mean over the bins, which a few loud tones do not move."""
        return frame_levels(np.exp(np.log(powers / mics).mean(0) / 2), stft)

    mics, trusted, weights = spectra.shape[2], given & sound, np.ones(spectra.shape[:2], np.float32)
    pauses = trusted
    if not trusted.any():
        pauses = find_pauses(levels_of(energy(spectra) + TINY), sound, given, stft, mics) > 0
    for _ in range(2 if trusted.any() else 4):
        white = whiten(spectra, pauses, weights, _ROUGH_LOADING)
        levels = levels_of(white.energies)
        pauses = find_pauses(levels, sound, given, stft, mics, sparing=True) > 0
        # A bin that is loud in a pause probably holds speech.
        usual = np.median(white.energies.compress(pauses, 1), axis=1, keepdims=True)
        weights = np.minimum(1, usual / white.energies) * (0.3 if trusted.any() else 1)
        weights = np.maximum(trusted, weights)
    return pauses, levels


def cell_shares(white: Whitened, steering: Array, activity: Array) -> tuple[Array, Array]:
    """Each place's beam power, and its posterior. Both are (K, bins, frames)."""
    beams = beam_powers(white.vectors, white.aims(steering))
    ratios = likelihood_ratios(beams, white.energies, steering.shape[2])
    return beams, posteriors(ratios, activity)


def first_shares(activity: Array, bins: int) -> Array:
    """With no steering yet, a place holds all the bins of the frames that it is active in."""
    return np.broadcast_to(activity[:, None] ** 2, (len(activity), bins, activity.shape[1]))


def steering_weights(white: Whitened, stft: Stft) -> Array:
    """How much each cell can teach a steering vector."""
    loud = np.quantile(white.energies[:, ::8], _LOUD, axis=1, keepdims=True).astype(np.float32)
    return direct_weights(white.energies, white.vectors.shape[2], loud, stft)


def fit_steering(
    spectra: Array, white: Whitened, shares: Array, frames: list[Array], weights: Array
) -> tuple[Array, Array]:
    """Each place's unit steering vector and its power, from its `shares` of its `frames`."""
    covariances = [
        covariance(spectra.take(own, 1), share[:, own] ** 2 * weights.take(own, 1) * part[own])
        for share, part in zip(shares, frames, strict=True)
        for own in [np.flatnonzero(part)]
    ]
    return principal_steering(np.array(covariances), white.noise_covariance)


def find_presence(
    white: Whitened, beams: Array, shares: Array, pauses: Array, window: Window
) -> Presence:
    """From the talkers' `beams` and `shares`. In whitened coordinates a beam is a projection."""
    speech = beams[0]
    if len(beams) > 1:
        speech = np.einsum("kbf,kbf->bf", beams, shares) / (shares.sum(0) + TINY)
    rest = np.maximum(white.energies - speech, 0) / max(white.vectors.shape[2] - 1, 1)
    # A pause may hold speech in a few bins. Noise is no louder in the beam than off it.
    heard = blur(blur(speech))
    expected = blur(blur(rest)) + usual_level(heard, pauses, window.given, window.stft) + TINY
    absence = raised(expected / np.maximum(heard, expected), 4)
    return Presence(speech, speech + 2.5 * rest + 1, np.maximum(absence, window.given))
