"""The closed-form ML estimators of φ_R, φ_S and Ψ_v, and the MVDR beamformer built on them.

Laufer, Laufer-Goldshtein and Gannot, "ML Estimation and CRBs for Reverberation, Speech and Noise
PSDs in Rank-Deficient Noise Field", section III.

With Γ = L Lᴴ and L⁻¹[g V] = Q R, the reverberation is white in z = Qᴴ L⁻¹ y. Row 0 of z alone
holds speech, rows 1 to T (z_u) hold noise and reverberation, and the rest reverberation alone.
Every estimate is then an average of a few products of those rows, and R_y is never formed. z_u is
turned so that all the noise in row 0 is a real multiple of its first row.

A temporary stands first in every complex product. numpy would otherwise swap the factors of large
arrays to reuse it, which rounds differently, and a pipe's small blocks would not give a file's
bytes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import TINY, adjoint, as_real, power, transform, whitener
from rankdef_cli.dsp.smoothing import runs

# Takes products shaped (count, bins, frames) to their local means.
Average = Callable[[Array], Array]


@dataclass(frozen=True)
class Estimates:
    """Each is (bins, frames). The PSDs are unbiased, so they can be negative."""

    beam: Array  # the MVDR output
    residual_psd: Array  # φ_RE, the interference left in it
    speech_psd: Array  # φ_S
    reverb_psd: Array  # φ_R
    noise_psd_matrix: Array | None  # Ψ_v, (bins, frames, T, T), when asked for

    @classmethod
    def joined(cls, bands: Sequence["Estimates"]) -> "Estimates":
        if len(bands) == 1:
            return bands[0]
        columns = zip(*(vars(band).values() for band in bands), strict=True)
        values: list[Any] = [None if x[0] is None else np.concatenate(x) for x in columns]
        return cls(*values)

    def add(self, part: "Estimates", frames: Array, weights: Array) -> None:
        """In place, a `part` that has some `frames`, times its `weights`."""
        for total, values in zip(vars(self).values(), vars(part).values(), strict=True):
            add_at(total, values, frames, weights)


def add_at(total: Array | None, values: Array | None, frames: Array, weights: Array) -> None:
    """`Estimates.add` for one of their arrays, if both have it."""
    if total is not None and values is not None:
        weighted = (values.T * weights.T).T
        for low, high in runs(frames - np.arange(len(frames))):  # as an index array is slow
            total[:, frames[low] : frames[high - 1] + 1] += weighted[:, low:high]


class Estimator(Protocol):
    def __call__(
        self, spectra: Array, band: slice, average: Average, with_noise: bool
    ) -> Estimates:
        """Estimates for `spectra`, which holds the bins `band`."""


@dataclass(frozen=True)
class MaximumLikelihood:
    """The filters that a Model fixes. Build one with `design`."""

    rotation: Array  # Qᴴ L⁻¹, but row 0 is the beam w_sᴴ that nulls V, (bins, mics, mics)
    coupling: Array  # c: how much of z_u's first row that beam subtracts. It is real, (bins,)
    diffuse_gain: Array  # 1/|r|², (bins,)
    reverb_shares: Array  # 1/(N-1-T) on the rows of reverberation alone, (bins, mics)
    noise_rows: Array  # whether a bin uses that row of z_u, (bins, T)
    to_basis: Array  # from z_u to V's coordinates, (bins, T, T)
    blocking: bool

    @classmethod
    def design(
        cls, steering: Array, coherence: Array, noise_basis: Array, *, blocking: bool = False
    ) -> "MaximumLikelihood":
        """For g (bins, N), Γ (bins, N, N) and V (bins, N, T), whose unused last columns are
        zero.
        """
        mics, rank = noise_basis.shape[1:]
        white = whitener(coherence)
        unitary, upper = np.linalg.qr(white @ np.dstack([steering, noise_basis]), mode="complete")
        used, lead = np.asarray(noise_basis.any(axis=1)), upper[:, 0, :1]
        unused = np.eye(rank) * ~used[:, None]
        to_basis = np.linalg.inv(upper[:, 1 : rank + 1, 1:] + unused) - unused
        rotation = adjoint(unitary) @ white
        coupling, noise = np.zeros(len(lead)), slice(1, rank + 1)
        rotation[:, 0] /= lead
        if rank:
            leaks = upper[:, :1, 1:] @ to_basis / lead[..., None]
            turn, sizes = np.linalg.qr(adjoint(leaks), mode="complete")
            coupling, to_basis = sizes[:, 0, 0].real, to_basis @ turn
            rotation[:, noise] = adjoint(turn) @ rotation[:, noise]
            rotation[:, 0] -= coupling[:, None] * rotation[:, 1]
        reverb_rows = np.arange(mics) > used.sum(1, keepdims=True)
        real = steering.real.dtype
        return cls(
            rotation.astype(steering.dtype),
            coupling.astype(real),
            (1 / power(lead[:, 0])).astype(real),
            (reverb_rows / np.maximum(reverb_rows.sum(1, keepdims=True), 1)).astype(real),
            used,
            to_basis.astype(steering.dtype),
            blocking,
        )

    def __call__(
        self, spectra: Array, band: slice, average: Average, with_noise: bool
    ) -> Estimates:
        rotated, rank = transform(self.rotation[band], spectra), self.noise_rows.shape[1]
        rows = rotated[..., : rank + 1].transpose(2, 0, 1).copy()
        nulled, noise = rows[0], rows[1:]
        noise[~self.noise_rows[band].T] = 0
        squares = np.square(as_real(rotated), out=as_real(rotated))
        reverb_power = (squares @ self.reverb_shares[band].repeat(2, 1)[..., None])[..., 0]
        del rotated, squares

        crossed = [*(nulled.conj() * noise)] if self.blocking else []
        means = average(np.stack([reverb_power, power(nulled), *_outer(noise), *_split(crossed)]))
        reverb, nulled_power, noise_means = means[0], means[1], means[2 : 2 + rank**2]
        coupling, diffuse_gain = self.coupling[band, None], self.diffuse_gain[band, None]
        speech = nulled_power - reverb * (diffuse_gain + coupling**2)

        beam, floor = nulled, reverb + TINY
        if rank:  # The MVDR gives up a null wherever the noise is weak: it adds back c (I - W) z_u.
            kept = _kept(noise_means, floor, rank)
            beam = _dot(kept, noise) * coupling + nulled
            residual = floor * (diffuse_gain + coupling**2 * (1 - kept[0]))
        else:
            residual = floor * diffuse_gain
        if self.blocking and rank:
            cross = means[2 + rank**2 :: 2] + 1j * means[3 + rank**2 :: 2]
            # wᴴ(R_y - Φ_i)w with the raw Ψ_v: the terms in S cancel, leaving these.
            speech += 2 * coupling * (_dot(kept, cross).real + kept[0] * reverb * coupling)
        matrix = None
        if with_noise:
            excess = _hermitian(noise_means, rank) - reverb[..., None, None] * np.eye(
                rank, dtype=reverb.dtype
            )
            matrix = _congruent(self.to_basis[band], excess)
        return Estimates(beam, residual, speech, reverb, matrix)


def without_basis(
    beams: Array, energies: Array, diffuse_gains: Array, weights: Array, mics: int, average: Average
) -> Estimates:
    """The sum of K places' estimates for T = 0, with these `weights`. It needs no Q.

    Their MVDR `beams` and `weights` are (K, bins, frames). `energies` is |L⁻¹y|², (bins, frames),
    and `diffuse_gains` is 1 / |L⁻¹g|², (K, bins, 1). What a beam lacks of the energy is φ_R's.
    """
    powers = power(beams)
    rest = np.maximum(energies - powers / diffuse_gains, np.finfo(powers.dtype).eps * energies)
    reverb, heard = average(np.stack([rest * (1 / (mics - 1)), powers])) * weights
    residual = (reverb * diffuse_gains).sum(0)
    beam = (beams * weights).sum(0)
    return Estimates(beam, residual + TINY, heard.sum(0) - residual, reverb.sum(0), None)


@dataclass(frozen=True)
class SingleChannel:
    """With one microphone nothing can be blocked, so the noise frames' PSD stands for all
    interference.
    """

    noise_psd: Array  # (bins, 1)

    def __call__(
        self, spectra: Array, band: slice, average: Average, with_noise: bool
    ) -> Estimates:
        total = average(power(spectra[None, ..., 0]))[0]
        residual = np.broadcast_to(self.noise_psd[band] + TINY, total.shape)
        matrix = np.zeros((*total.shape, 0, 0), spectra.dtype) if with_noise else None
        return Estimates(spectra[..., 0].copy(), residual, total - residual, residual, matrix)


def _congruent(basis: Array, matrices: Array) -> Array:
    """A X Aᴴ for A (bins, T, T) and X (bins, frames, T, T)."""
    bins, frames, rank, _ = matrices.shape
    if rank > 2:
        return np.asarray(basis[:, None] @ matrices @ adjoint(basis)[:, None])
    # As one product with A ⊗ conj(A), since numpy is slow on many tiny matrices.
    both = np.einsum("bik,bjl->bklij", basis, basis.conj()).reshape(bins, rank**2, rank**2)
    return np.asarray(matrices.reshape(bins, frames, rank**2) @ both).reshape(matrices.shape)


def _dot(left: Sequence[Array], right: Array) -> Array:
    """Σ over the first axis, which is short."""
    total: Array = left[0] * right[0]
    for a, b in zip(left[1:], right[1:], strict=True):
        total += a * b
    return total


def _split(values: list[Array]) -> list[Array]:
    return [part for value in values for part in (value.real, value.imag)]


def _outer(rows: Array) -> list[Array]:
    """The T² real numbers of z zᴴ: its diagonal, then its upper triangle."""
    pairs = [(i, j) for i in range(len(rows)) for j in range(i + 1, len(rows))]
    return [*map(power, rows), *_split([rows[j].conj() * rows[i] for i, j in pairs])]


def _hermitian(parts: Array, rank: int) -> Array:
    """The matrices, (bins, frames, T, T), whose real numbers `_outer` listed."""
    matrices = np.zeros((*parts.shape[1:], rank, rank), np.result_type(parts, np.complex64))
    upper = np.moveaxis(parts[rank::2] + 1j * parts[rank + 1 :: 2], 0, -1)
    rows, columns = np.triu_indices(rank, 1)
    matrices[..., range(rank), range(rank)] = np.moveaxis(parts[:rank], 0, -1)
    matrices[..., rows, columns], matrices[..., columns, rows] = upper, upper.conj()
    return matrices


def _kept(parts: Array, reverb: Array, rank: int) -> list[Array]:
    """The first row of I - W, where W = Ψ'(Ψ' + φ_R I)⁻¹ and Ψ' is S - φ_R I clipped at 0.

    I - W has S's eigenvectors, and φ_R / max(s, φ_R) for each eigenvalue s.
    """
    if rank == 1:
        return [reverb / np.maximum(parts[0], reverb)]
    if rank == 2:
        # Any function of a 2 x 2 matrix is a I + b S. In units of the trace, nothing overflows.
        middle = parts[0] + parts[1]
        unit = 1 / (middle + reverb)
        middle *= unit
        skew, level, corner = (parts[0] - parts[1]) * unit, reverb * unit, parts[2:] * unit
        radius = np.sqrt(skew * skew + 4 * (corner[0] * corner[0] + corner[1] * corner[1])) + 1e-12
        high, low = (level / np.maximum(x, 2 * level) for x in (middle + radius, middle - radius))
        slope, crossed = (high - low) / radius, np.empty(unit.shape, np.result_type(unit, "c8"))
        corner *= 2 * slope
        crossed.real, crossed.imag = corner
        return [high + low + slope * skew, crossed]
    values, vectors = np.linalg.eigh(_hermitian(parts, rank))
    first = vectors[..., 0, :] * (reverb[..., None] / np.maximum(values, reverb[..., None]))
    row = np.einsum("bfj,bfij->ibf", first, vectors.conj())
    return [row[0].real, *row[1:]]
