"""Small operations on stacks of vectors and Hermitian matrices."""

import numpy as np

from rankdef_cli.dsp import Array

# Keeps divisions finite in digital silence. The engine scales its input to a peak near 1, so
# this is relative: 250 dB down.
TINY = 1e-25


def adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def matvec(matrices: Array, vectors: Array) -> Array:
    result: Array = (matrices @ vectors[..., None])[..., 0]
    return result


def power(values: Array) -> Array:
    result: Array = np.abs(values)
    result *= result
    return result


def raised(values: Array, exponent: int) -> Array:
    """To a whole power of 1 or more, by squaring, which is ten times as fast as numpy's way."""
    result = values
    for bit in f"{exponent:b}"[1:]:
        result = np.square(result, out=None if result is values else result)
        if bit == "1":
            result *= values
    return result


def phases(values: Array) -> Array:
    return np.asarray(values * (1 / (np.abs(values) + TINY)))


def as_real(values: Array) -> Array:
    """Real and imaginary parts interleaved along the last axis: a view, if that axis is
    contiguous.
    """
    if values.strides[-1] != values.itemsize:
        values = values.copy()
    return values.view(values.real.dtype)


def energy(vectors: Array) -> Array:
    """|v|² along the last axis."""
    parts = as_real(vectors)
    result: Array = np.einsum("...i,...i->...", parts, parts)
    return result


def mean_diagonal(matrices: Array) -> Array:
    result: Array = np.einsum("...ii->...", matrices).real / matrices.shape[-1]
    return result


def loaded(matrices: Array, loading: float) -> Array:
    """Add `loading` times the mean diagonal to the diagonal."""
    extra = loading * mean_diagonal(matrices) + TINY
    result: Array = matrices + extra[..., None, None] * np.eye(matrices.shape[-1])
    return result


def gram(parts: Array) -> Array:
    """Σ v vᴴ over the rows of `as_real(v)`. numpy runs AᵀA as a rank-k update, at half the cost."""
    real = parts.swapaxes(-1, -2) @ parts
    result = np.empty((*real.shape[:-2], real.shape[-1] // 2, real.shape[-1] // 2), np.complex128)
    result.real = real[..., ::2, ::2] + real[..., 1::2, 1::2]
    result.imag = real[..., 1::2, ::2] - real[..., ::2, 1::2]
    return result


def wide_gram(real: Array, imaginary: Array, out: Array) -> None:
    """`gram` from the two parts of (..., rows, columns), by Gauss's trick. It overwrites `real`."""
    crossed = real.mT @ imaginary
    turned = np.ascontiguousarray(crossed.mT)
    real += imaginary
    out.real, out.imag = real.mT @ real - (crossed + turned), turned - crossed


def regression(moments: Array, order: int, loading: float) -> tuple[Array, Array]:
    """Least squares from the first `order` variables of a `gram` to the rest, conjugated.

    `loading`, a share of each diagonal entry, is added to `moments` in place. Also returns the log
    determinant of the moments of what is left.
    """
    diagonal = np.einsum("...ii->...i", moments)
    diagonal += loading * diagonal.real + TINY
    solved = np.linalg.solve(moments[..., :order, :order], moments[..., :order, order:])
    left = moments[..., order:, order:] - moments[..., order:, :order] @ solved
    return solved, np.linalg.slogdet(left)[1]


def covariance(spectra: Array, weights: Array | None = None) -> Array:
    """The weighted mean of y yᴴ over frames, in double precision. Returns (bins, mics, mics)."""
    parts = as_real(spectra)
    if weights is None:
        return gram(parts) / max(spectra.shape[-2], 1)
    shares = weights / (weights.sum(-1, keepdims=True) + TINY)
    return gram(np.einsum("...i,...->...i", parts, np.sqrt(shares).astype(parts.dtype)))


def cholesky(matrices: Array) -> Array:
    """L, where L Lᴴ is the matrix. Rounding can leave a singular one indefinite: load it."""
    loading = 1e-7
    while True:
        try:
            return np.linalg.cholesky(matrices)
        except np.linalg.LinAlgError:
            if loading > 1:
                raise
            matrices, loading = loaded(matrices, loading), 10 * loading


def whitener(matrices: Array) -> Array:
    """L⁻¹, where L Lᴴ is the matrix."""
    return np.linalg.inv(cholesky(matrices))


def leading_eigenpair(matrices: Array) -> tuple[Array, Array]:
    """The largest eigenvalue of each positive semidefinite matrix, and its unit vector.

    By the 64th power, which costs a third of a decomposition. Eigenvalues within a tenth of each
    other give a mix of their vectors.
    """
    squared = matrices + TINY * np.eye(matrices.shape[-1])
    squared /= np.einsum("...ii->...", squared).real[..., None, None]
    for _ in range(6):
        squared = squared @ squared
    column = np.einsum("...ii->...i", squared).real.argmax(-1)[..., None, None]
    vectors = np.take_along_axis(squared, column, -1)[..., 0]
    vectors /= np.abs(vectors).max(-1, keepdims=True)
    vectors /= np.sqrt(energy(vectors))[..., None]
    return np.vecdot(vectors, matvec(matrices, vectors)).real, vectors


def real_form(matrices: Array, dtype: np.dtype[np.generic]) -> Array:
    """R such that as_real(x) @ R is as_real(x @ M).

    BLAS multiplies narrow real matrices several times faster.
    """
    *stack, rows, columns = matrices.shape
    pairs = np.empty((*stack, rows, 2, columns), dtype)
    pairs[..., 0, :], pairs[..., 1, :] = matrices, 1j * matrices
    return as_real(pairs).reshape(*stack, 2 * rows, 2 * columns)


def transform(matrices: Array, spectra: Array) -> Array:
    """M y in every frame, in the precision of the spectra. Returns (bins, frames, rows)."""
    result: Array = as_real(spectra) @ real_form(matrices.swapaxes(-1, -2), spectra.dtype)
    return result.view(spectra.dtype)
