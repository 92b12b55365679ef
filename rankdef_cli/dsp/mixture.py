"""A mixture of places: which one each cell's sound comes from, if any.

Vectors are whitened, so that diffuse sound has no direction. A place is then a complex angular
central Gaussian about its unit steering vector a (Ito, Araki and Nakatani, "Complex Angular Central
Gaussian Mixture Model for Directional Statistics in Mask-Based Microphone Array Signal
Processing"). The mixture weights π_k(m) belong to the frame and are shared by all bins, which keeps
a place the same place in every bin. They are its activity.
"""

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import TINY, as_real, energy, raised, real_form, transform, whitener

_CONCENTRATION = 0.8  # ρ: the share of a place's sound that arrives along its steering vector
_CELL_EVIDENCE = 3  # microphones' worth, in choosing a cell's beam
MOST_MICS = 8  # more are not independent evidence


def beam_powers(whitened: Array, aims: Array) -> Array:
    """|a_kᴴ z|² for z (bins, frames, N) and a (K, bins, N). Returns (K, bins, frames)."""
    forms = real_form(aims.conj().transpose(1, 2, 0), whitened.dtype)
    parts = forms.swapaxes(1, 2) @ as_real(whitened).swapaxes(1, 2)
    np.square(parts, out=parts)
    real, imaginary = (parts[:, first::2].swapaxes(0, 1) for first in (0, 1))
    return np.asarray(np.add(real, imaginary, order="C"))


def _misfits(beams: Array, energies: Array, exponent: int) -> Array:
    """(1 - ρ |aᴴz|² / |z|²) to the power of minus `exponent`."""
    values = beams * (-_CONCENTRATION / (energies + TINY))
    values += 1
    np.maximum(values, 1 - _CONCENTRATION, out=values)
    return raised(np.divide(1, values, out=values), exponent)


def likelihood_ratios(beams: Array, energies: Array, mics: int) -> Array:
    """ℓ = (1-ρ) / (1 - ρ |aᴴz|² / |z|²)^N, of a place over diffuse sound."""
    ratios = _misfits(beams, energies, min(mics, MOST_MICS))
    ratios *= 1 - _CONCENTRATION
    return ratios


def diffuse_log_likelihood(spectra: Array, coherence: Array) -> Array:
    """Of each cell's direction with no place: -log det Γ - N log(yᴴ Γ⁻¹ y), less a constant."""
    lengths = energy(transform(whitener(coherence), spectra)) + TINY
    return np.asarray(
        -np.linalg.slogdet(coherence)[1][:, None] - spectra.shape[2] * np.log(lengths)
    )


def posteriors(ratios: Array, activity: Array) -> Array:
    """π_k ℓ_k / (π_0 + Σ π_j ℓ_j), where π_0, what `activity` (K, frames) leaves, is diffuse."""
    weighted: Array = ratios * activity[:, None]
    weighted /= weighted.sum(0) + _diffuse(activity)
    return weighted


def mean_posteriors(ratios: Array, activity: Array) -> Array:
    """Over the bins: the M-step for π."""
    totals = np.einsum("kbf,kf->bf", ratios, activity) + _diffuse(activity)
    return np.asarray(np.einsum("kbf,bf->kf", ratios, 1 / totals) * activity / len(totals))


def joined(ratios: Array) -> Array:
    """The factor on each cell's likelihood when a place joins a mixture with its best weight.

    `ratios` are its likelihoods over the mixture's, and one weight serves their last axis.
    """
    excess = ratios - 1
    weight = np.full_like(excess[..., :1], 0.25)
    for _ in range(4):  # Newton's method, as the log likelihood is concave in the weight
        slopes = excess / (1 + weight * excess)
        step = slopes.sum(-1, keepdims=True) / (np.vecdot(slopes, slopes)[..., None] + TINY)
        weight = (weight + step).clip(weight / 4, 1 - (1 - weight) / 4)
    return np.asarray(1 + weight * excess)


def _diffuse(activity: Array) -> Array:
    return np.asarray(np.maximum(1 - activity.sum(0), 1e-3))


def cell_weights(beams: Array, energies: Array, shares: Array) -> Array:
    """How much of each cell's output each place gives: its frame's `shares` times ℓ^(3/N).

    The full ℓ would pick whichever beam holds the most noise; none of it would lose an overlap.
    """
    weights = _misfits(beams, energies, _CELL_EVIDENCE)
    weights *= shares[:, None]
    weights /= weights.sum(0)
    return weights
