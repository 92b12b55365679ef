"""The paper's estimators on a caller's own spectra and model, in double precision."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.estimators import Estimates, Estimator, MaximumLikelihood
from rankdef_cli.dsp.least_squares import LeastSquares
from rankdef_cli.dsp.linalg import adjoint, whitener
from rankdef_cli.dsp.smoothing import smooth
from rankdef_cli.errors import RankdefError
from rankdef_cli.parallel import bands_of, one_blas_thread
from rankdef_cli.settings import checked_option

_SINGULAR = 1e-12  # of Γ's largest eigenvalue
_ROUNDING = 1e-5  # of it, by which single precision can leave Γ short of Hermitian and definite
_DEPENDENT = 1e-7  # of a whitened vector's length, outside the span of those before it


@dataclass(frozen=True)
class Psds:
    """They are unbiased, so they can be negative."""

    speech: Array  # φ_S, (bins, frames)
    reverb: Array  # φ_R, (bins, frames)
    noise: Array  # Ψ_v, (bins, frames, rank, rank)


def estimate_psds(
    spectra: ArrayLike,
    steering: ArrayLike,
    coherence: ArrayLike,
    noise_basis: ArrayLike,
    estimator: str = "non-blocking-ml",
    alpha: float = 0.7,
) -> Psds:
    """The speech, reverberation and noise PSDs in every frame, smoothed recursively by `alpha`.

    spectra: (bins, frames, mics). steering, g: (bins, mics). coherence, Γ: (bins, mics, mics).
    noise_basis, V: (bins, mics, rank), with a rank from 0 to mics - 2.
    """
    estimator, alpha = checked_option("estimator", estimator), checked_option("alpha", alpha)
    spectra = _checked("spectra", spectra, bins=None, frames=None, mics=None)
    bins, frames, mics = spectra.shape
    steering = _checked("steering", steering, bins=bins, mics=mics)
    coherence = _checked("coherence", coherence, bins=bins, mics=mics, mics_=mics)
    basis = _checked("noise_basis", noise_basis, bins=bins, mics=mics, rank=None)
    if not spectra.size or (rank := basis.shape[2]) > mics - 2:
        raise RankdefError(
            f"a rank of {basis.shape[2]} needs a frame of {basis.shape[2] + 2} microphones or "
            f"more, and spectra is shaped {spectra.shape}"
        )
    if not (aimed := np.asarray(steering.any(1))).all():
        raise RankdefError(f"steering is zero in bin {aimed.argmin()}; leave that bin out")
    scale = np.abs(spectra).max((1, 2))[:, None]
    scale[scale == 0] = 1
    with one_blas_thread():
        coherence = _definite(coherence)
        basis, blocking = _independent(basis, steering, coherence), estimator.startswith("blocking")
        method: Estimator = (
            MaximumLikelihood.design(steering, coherence, basis, blocking=blocking)
            if estimator.endswith("ml")
            else LeastSquares.design(steering, coherence, basis @ adjoint(basis), blocking=blocking)
        )
        bands = [
            method(spectra[band] / scale[band, None], band, lambda x: smooth(x, alpha), True)
            for band in bands_of(slice(0, bins), frames * mics)
        ]
    found = Estimates.joined(bands)
    noise = np.asarray(found.noise_psd_matrix, complex) * scale[..., None, None] ** 2
    if estimator.endswith("ls"):  # the noise is φ_U V Vᴴ
        noise = noise * np.eye(rank)
    return Psds(found.speech_psd * scale**2, found.reverb_psd * scale**2, noise)


def _checked(name: str, values: ArrayLike, **axes: int | None) -> Array:
    try:
        array = np.asarray(values, complex)
    except (TypeError, ValueError) as error:
        raise RankdefError(f"{name}: {error}") from error
    sizes = zip(array.shape, axes.values(), strict=False)
    if array.ndim != len(axes) or any(wanted not in (None, size) for size, wanted in sizes):
        shape = ", ".join(f"{size or ''} {axis.rstrip('_')}".strip() for axis, size in axes.items())
        raise RankdefError(f"{name} is shaped {array.shape}; give ({shape})")
    if not np.isfinite(array).all():
        index = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        raise RankdefError(f"{name} holds NaN or infinity at {index}; repair it")
    return array


def _definite(coherence: Array) -> Array:
    """A bin in which Γ is singular, as a diffuse field's is near 0 Hz, is loaded just enough."""
    least, largest = np.linalg.eigvalsh(coherence)[:, [0, -1]].T
    skew = np.abs(coherence - adjoint(coherence)).max((1, 2))
    if (wrong := np.maximum(skew, -least) >= _ROUNDING * largest).any():
        raise RankdefError(
            f"coherence is not Hermitian and positive semidefinite in bin {wrong.argmax()}; "
            "give a covariance"
        )
    loading = np.maximum(_SINGULAR * largest - least, 0)
    return np.asarray(coherence + loading[:, None, None] * np.eye(coherence.shape[1]))


def _independent(basis: Array, steering: Array, coherence: Array) -> Array:
    """V, with zeros from the first column that g and the columns before it already span."""
    whitened = whitener(coherence) @ np.dstack([steering, basis])
    outside = np.abs(np.einsum("bii->bi", np.linalg.qr(whitened, mode="r")))
    apart = outside > _DEPENDENT * np.linalg.norm(whitened, axis=1)
    return np.asarray(basis * np.logical_and.accumulate(apart, axis=1)[:, None, 1:])
