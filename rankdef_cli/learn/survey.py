"""A cheap first look at a window, on a few bins and microphones: its noise frames and its
onsets.
"""

from dataclasses import dataclass

import numpy as np

from rankdef_cli.dsp.linalg import (
    TINY,
    adjoint,
    covariance,
    energy,
    loaded,
    mean_diagonal,
    transform,
    whitener,
)
from rankdef_cli.dsp.smoothing import smooth
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.dsp.types import Array
from rankdef_cli.learn.noise_frames import find_pauses, frame_levels

CHUNK = 0.256  # seconds that share one signature
_BAND = (300.0, 4300.0)  # Hz
_BINS, _MICS = 48, 8
_LOADING = 1e-4
_RECENT = 0.036  # seconds that an onset is measured against


@dataclass(frozen=True)
class Survey:
    noise: Array  # (frames,)
    levels: Array  # dB over the noise, (frames,)
    step: int  # frames in a chunk
    white: Array  # whitens the noise, (bins, mics, mics)
    # Σ u uᴴ over each chunk's onsets, u the whitened direction, (chunks, bins, mics, mics)
    onsets: Array


def probe_indices(stft: Stft, mics: int, lowest: float = _BAND[0]) -> tuple[Array, Array]:
    """The bins and microphones that a survey uses."""
    inside = np.flatnonzero(
        (stft.frequencies >= lowest) & (stft.frequencies <= min(_BAND[1], 0.45 * stft.rate))
    )
    bins, rows = (
        np.linspace(0, n - 1, min(n, most)).round().astype(int)
        for n, most in ((len(inside), _BINS), (mics, _MICS))
    )
    return inside[bins], rows


def probe(spectra: Array, stft: Stft) -> Array:
    bins, mics = probe_indices(stft, spectra.shape[2])
    return (
        spectra[bins]
        if len(mics) == spectra.shape[2]
        else np.stack([spectra[b].take(mics, 1) for b in bins])
    )


def _levels(powers: Array, stft: Stft) -> Array:
    """A geometric mean over the bins, which a few loud tones do not move."""
    return frame_levels(np.exp(np.log(powers).mean(0) / 2), stft)


def survey(spectra: Array, usable: Array, given: Array, stft: Stft) -> Survey:
    """`spectra` is a probe.

    Whitening by the noise makes speech stand out, which finds better noise frames.
    """
    bins, count, mics = spectra.shape
    trusted = given & usable
    noise = (
        trusted
        if trusted.any()
        else find_pauses(_levels(energy(spectra) + TINY, stft), usable, given, stft, mics)
    )
    weights = None
    for _ in range(2 if trusted.any() else 4):
        white = whitener(loaded(covariance(spectra.compress(noise, 1), weights), _LOADING))
        whitened = transform(white, spectra)
        powers = energy(whitened) / mics + TINY
        levels = _levels(powers, stft)
        noise = find_pauses(levels, usable, given, stft, mics, sparing=True)
        # A bin that is loud in a pause probably holds speech.
        quiet = powers.compress(noise, 1)
        weights = np.minimum(1, np.median(quiet, axis=1, keepdims=True) / quiet)
        weights = np.maximum(trusted[noise], weights * (0.3 if trusted.any() else 1))

    # A sound's first moments are its direct path, which tells one seat from another.
    recent = np.roll(
        smooth(powers, float(np.exp(-1 / (_RECENT * stft.frame_rate)))),
        stft.frames_in(_RECENT / 2),
        axis=1,
    )
    threshold = 2 * np.maximum(recent, 1.5)
    onset = (1 - threshold / np.maximum(powers, threshold)) * usable
    step = min(stft.frames_in(CHUNK), count)
    whitened *= np.sqrt(onset / (mics * powers))[..., None]
    directions = whitened[:, : count - count % step].reshape(bins, -1, step, mics).swapaxes(0, 1)
    return Survey(noise, levels, step, white, directions.swapaxes(2, 3) @ directions.conj())


def signature(onsets: Array) -> Array:
    """What sets (..., bins, mics, mics) onsets apart from sound of no direction, as one real
    vector.
    """
    mics = onsets.shape[-1]
    mean = mean_diagonal(onsets)[..., None, None]
    directional = (onsets.real + onsets.imag - mean * np.eye(mics, dtype=mean.dtype)) / (
        mics * mean + 2
    )
    return np.asarray(directional.reshape(*onsets.shape[:-3], -1) / np.sqrt(onsets.shape[-3]))


def unwhiten(onsets: Array, white: Array) -> Array:
    """Onsets in the microphones' own coordinates, which outlive one window's noise."""
    colour = np.linalg.inv(white)
    return colour @ onsets @ adjoint(colour)


def resemblance(raw_onsets: Array, onsets: Array, white: Array) -> float:
    """The cosine between an earlier window's unwhitened onsets and this window's."""
    old, new = signature(white @ raw_onsets @ adjoint(white)), signature(onsets)
    return float(old @ new / np.sqrt((old @ old) * (new @ new) + TINY))
