"""The variances of the ML estimators, which the paper shows to equal the Cramér-Rao bounds."""

from dataclasses import dataclass

import numpy as np

from rankdef_cli.dsp.linalg import adjoint
from rankdef_cli.dsp.types import Array


@dataclass(frozen=True)
class Bounds:
    reverb: float  # on φ_R
    speech: float  # on φ_S
    noise: Array  # on the diagonal of Ψ_v, (T,)


def cramer_rao_bounds(
    steering: Array,
    coherence: Array,
    noise_basis: Array,
    *,
    speech_psd: float,
    reverb_psd: float,
    noise_psds: Array,
    snapshots: int,
) -> Bounds:
    """For one bin: g (N,), Γ (N, N), V (N, T), and `noise_psds`, the diagonal of Ψ_v.

    CRB(φ_R) = φ_R² / (L (N-1-T)). A source of PSD φ, whose null-steering beamformer passes
    reverberation ρ = φ_R wᴴΓw, has CRB(φ) = ((φ + ρ)² + ρ² / (N-1-T)) / L.
    """
    sources = np.column_stack([steering, noise_basis])
    spare = sources.shape[0] - sources.shape[1]
    passed = (
        reverb_psd
        * np.linalg.inv(adjoint(sources) @ np.linalg.solve(coherence, sources)).diagonal().real
    )
    bounds = ((np.r_[speech_psd, noise_psds] + passed) ** 2 + passed**2 / spare) / snapshots
    return Bounds(reverb_psd**2 / (snapshots * spare), float(bounds[0]), bounds[1:])
