"""The paper's baselines: the joint least-squares estimators of Kodrasi and Doclo.

The noise is φ_U Γ_U with Γ_U fixed. The PSDs minimise the Frobenius norm of the error in R_y
(non-blocking) or in Bᴴ R_y B (blocking, B orthonormal), so each is a fixed linear map of R_y.
"""

from dataclasses import dataclass

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.estimators import Average, Estimates
from rankdef_cli.dsp.linalg import TINY, adjoint, energy, power, transform, whitener


@dataclass(frozen=True)
class LeastSquares:
    """The filters that a Model fixes, in coordinates where Γ is I and Γ_U is diagonal."""

    rotation: Array  # (bins, mics, mics)
    steering: Array  # g there, (bins, mics)
    noise_gains: Array  # Γ_U's diagonal there, (bins, mics)
    forms: Array  # φ_R, φ_U and (if not blocking) φ_S are ⟨yᴴ F y⟩, (2 or 3, bins, mics, mics)

    @classmethod
    def design(
        cls, steering: Array, coherence: Array, noise_coherence: Array, *, blocking: bool = False
    ) -> "LeastSquares":
        steering = steering.astype(complex)
        speech = steering[:, :, None] * steering[:, None].conj()
        shapes = np.stack([coherence, noise_coherence, speech])
        if blocking:
            projector = np.eye(steering.shape[1]) - speech / energy(steering)[:, None, None]
            shapes = projector @ shapes[:2] @ projector
        overlaps = np.einsum("abij,cbji->bac", shapes, shapes).real
        # Where two shapes coincide, as at 0 Hz, the minimum-norm solution shares the power out.
        forms = np.einsum("bac,cbij->abij", np.linalg.pinv(overlaps, 1e-12, hermitian=True), shapes)
        white = whitener(coherence)
        gains, vectors = np.linalg.eigh(white @ noise_coherence @ adjoint(white))
        rotation = adjoint(vectors) @ white
        return cls(rotation, (rotation @ steering[..., None])[..., 0], gains.clip(0), forms)

    def __call__(
        self, spectra: Array, band: slice, average: Average, with_noise: bool
    ) -> Estimates:
        spectra, mics = spectra.astype(complex), spectra.shape[2]
        rotated, steering = transform(self.rotation[band], spectra), self.steering[band, None]
        products = np.array(
            [np.vecdot(spectra, transform(form, spectra)).real for form in self.forms[:, band]]
        )
        blocking = len(products) == 2
        if blocking:  # its speech PSD needs all of R_y, packed as real plus imaginary part
            rows = np.moveaxis(rotated, 2, 0)
            outer = (rows[:, None] * rows.conj()).reshape(mics**2, *rows.shape[1:])
            products = np.concatenate([products, outer.real + outer.imag])
        means = average(products)
        reverb, noise = means[:2]

        gains = self.noise_gains[band, None]
        interference = reverb.clip(0)[..., None] + noise.clip(0)[..., None] * gains
        # Where φ_R is clipped to 0 and Γ_U is singular, Φ_i has no inverse.
        interference = np.maximum(interference, 1e-9 * interference.max(2, keepdims=True) + TINY)
        residual = 1 / (power(steering) / interference).sum(2)
        weights = steering / interference * residual[..., None]
        if blocking:
            packed = means[2:].reshape(mics, mics, *reverb.shape)
            total = ((1 + 1j) * np.einsum("bfi,ijbf,bfj->bf", weights.conj(), packed, weights)).real
            speech = total - residual
        else:
            speech = means[2]
        return Estimates(
            np.vecdot(weights, rotated), residual, speech, reverb, noise[..., None, None]
        )
