"""The steering vectors and the noise basis V, from covariances."""

import numpy as np

from rankdef_cli.channels.levels import ChannelMap
from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import (
    TINY,
    adjoint,
    energy,
    leading_eigenpair,
    loaded,
    matvec,
    mean_diagonal,
    phases,
    power,
    whitener,
)

_OVERSAMPLING = 16  # of the cross-correlation that gives the delays
_OWN_COLOUR = 0.3  # how much of the reference's own response is kept: a sum has ripples too
_APART = 10.0  # dB between microphones that no compact array shows
_ALONE = 7.0  # dB of SNR by which none of its microphones leads all the others
_GATED = 50.0  # dB under the others' noise, where a channel has none
SPEECH_BAND = (100.0, 8000.0)  # Hz
MAX_AUTO_RANK = 2  # higher ranks measure no better, and need an eigendecomposition in every frame
STANDS_OUT = 4.0  # an eigenvalue over the mean of the smaller ones
# The share of the steering vector that must lie outside V's span, in Γ's metric. Nulling the
# noise raises the reverberation by its inverse.
MIN_CLEARANCE = {"auto": 0.5, "given": 1e-4}


def principal_steering(speech_covariances: Array, noise_covariance: Array) -> tuple[Array, Array]:
    """Where each place's speech most exceeds the noise: unit vectors (K, bins, N), and their power.

    Noise far below the speech is not whitened, or faint echoes would outweigh the direct sound.
    """
    level = mean_diagonal(speech_covariances).max(0)
    floor = 1e-4 * level[:, None, None] * np.eye(noise_covariance.shape[1])
    white = whitener(loaded(noise_covariance + floor, 1e-6))
    values, vectors = leading_eigenpair(white @ (speech_covariances + floor) @ adjoint(white))
    steering = matvec(np.linalg.inv(white), vectors)
    lengths = energy(steering)
    return steering / np.sqrt(lengths)[..., None], values.clip(0) * lengths


def trust(ratios: Array, frequencies: Array) -> Array:
    """How far each bin's steering vector can be believed, from 0 to 1."""
    inside = (frequencies >= SPEECH_BAND[0]) & (frequencies <= SPEECH_BAND[1])
    return np.clip(1 - 2 / (ratios + TINY), 0.01, 1) * inside


def fit_delays(steering: Array, weights: Array, reference: int) -> Array:
    """The delay and polarity of each microphone that best explain the steering's phases.

    Returns them as unit phasors, (bins, N), equal to 1 at the reference.
    """
    bins, mics = steering.shape
    length = 2 * (bins - 1) * _OVERSAMPLING
    common = steering[:, reference]
    for _ in range(2):  # first against the reference, then against the aligned sum
        relative = phases(steering * common.conj()[:, None]) * weights[:, None]
        correlation = np.fft.irfft(relative.T, length)
        lags = np.abs(correlation).argmax(1)
        signs = np.where(correlation[range(mics), lags] < 0, -1, 1)
        direct = signs * np.exp(-2j * np.pi * np.outer(np.arange(bins), lags) / length)
        common = np.vecdot(direct, steering)
    return np.asarray(direct * direct[:, reference, None].conj())


def scaled_steering(
    steering: Array,
    weights: Array,
    speech_power: Array,
    noise_covariance: Array,
    channels: ChannelMap,
    *,
    fixed: bool,
) -> Array:
    """A place's unit steering vectors, scaled to the reference microphone.

    Unless that is `fixed`, a place that is far nearer to one microphone is scaled to that one.
    """
    heard, noise = (
        10 * np.log10(powers + TINY) @ weights / weights.sum()
        for powers in (power(steering).T, np.einsum("bii->ib", noise_covariance).real)
    )
    noise = noise.clip(noise.max() - _GATED)  # or digital silence would hear everybody best
    # A gain changes only the level, and a noise nearby only the SNR. A talker nearby changes both.
    best, levels = int(np.argmax(heard - noise)), heard - 20 * np.log10(channels.gains)
    nearby = min(np.ptp(heard - noise), levels[best] - levels.min()) >= _APART
    # Gains may have been set to even the levels, and then only the SNR of one stands out.
    alone = len(heard) > 1 and np.diff(np.sort(heard - noise))[-1] >= _ALONE
    if fixed or not (nearby or alone):
        return direct_sound_steering(steering, weights, speech_power, channels.reference)
    if (heard - noise)[best] - (heard - noise)[channels.reference] < _ALONE:
        best = channels.reference  # as on an ambisonic microphone, where a null sets them apart
    own = np.where(np.abs(steering[:, best]) > 1e-4, steering[:, best], 1e-4)
    return np.asarray(steering / own[:, None] * (channels.gains[best] * channels.scale))


def direct_sound_steering(
    steering: Array, weights: Array, speech_power: Array, reference: int
) -> Array:
    """Rescale unit steering vectors so that the beam follows the direct sound.

    Early reflections colour each microphone differently, and a delay-and-sum averages that away,
    so its response is set to 1. One gain then restores the level at the reference microphone.
    """
    response = np.vecdot(fit_delays(steering, weights, reference), steering) / steering.shape[1]
    response = np.where(np.abs(response) > 1e-4, response, 1e-4)
    response = response * (np.abs(steering[:, reference] / response) + 1e-6) ** _OWN_COLOUR
    heard, summed = (
        power(x) @ (weights * speech_power) + TINY for x in (steering[:, reference], response)
    )
    return np.asarray(steering / (response[:, None] * np.sqrt(heard / summed)))


def rank_limit(mics: int, rank: int | None) -> int:
    return max(0, min(mics - 2, MAX_AUTO_RANK if rank is None else rank))


def noise_basis(
    noise_covariance: Array, steering: Array, coherence: Array, rank: int | None
) -> tuple[Array, Array]:
    """V, (bins, N, T), and how many of its columns each place can null, (K, bins).

    A `rank` of None takes those that stand out.
    """
    limit = rank_limit(steering.shape[2], rank)
    if not limit:
        return np.zeros((*steering.shape[1:], 0), complex), np.zeros(steering.shape[:2], int)
    values, vectors = (x[..., ::-1] for x in np.linalg.eigh(noise_covariance))
    basis, white = vectors[..., :limit].copy(), whitener(coherence)
    aims = matvec(white, steering)
    inside = power(matvec(adjoint(np.linalg.qr(white @ basis).Q), aims)).cumsum(2)
    clearance = 1 - inside / energy(aims)[..., None]
    keep = clearance > MIN_CLEARANCE["auto" if rank is None else "given"]
    if rank is None:
        smaller = np.stack([values[:, t + 1 :].mean(1) for t in range(limit)], 1)
        stands_out = values[:, :limit] > STANDS_OUT * smaller + TINY
        keep &= np.logical_or.accumulate(stands_out[:, ::-1], axis=1)[:, ::-1]
    return basis, keep.sum(2)
