"""What is learned from a recording, and all that the filter needs to know about it."""

from dataclasses import dataclass

import numpy as np

from rankdef_cli.dsp.types import Array


@dataclass(frozen=True, eq=False)
class Predictor:
    coefficients: Array  # (bins, most taps * mics, mics); a bin with fewer taps starts with zeros
    taps: Array  # (bins,)
    delay: int  # frames

    @classmethod
    def off(cls, bins: int, mics: int) -> "Predictor":
        return cls(np.zeros((bins, 0, mics), np.complex64), np.zeros(bins, int), 0)

    @property
    def reach(self) -> int:
        """How many frames back it looks."""
        return int(self.taps.max()) + self.delay - 1 if self.taps.any() else 0

    def of(self, band: slice) -> Array:
        """The coefficients of some bins, without the zeros that they all start with."""
        _, order, mics = self.coefficients.shape
        return self.coefficients[band, order - self.taps[band].max() * mics :]


@dataclass(frozen=True, eq=False)
class Model:
    """For N microphones. With a predictor, the other parts describe its output."""

    predictor: Predictor
    steering: Array  # g, (bins, N)
    coherence: Array  # Γ, 1 at the reference microphone, (bins, N, N)
    noise_basis: Array  # V, with zero columns past a bin's rank, (bins, N, T)
    noise_covariance: Array  # of the noise frames, (bins, N, N)
    reference: int  # an index into the N
    idle: bool = False  # there is no talker, so the postfilter stays at its floor

    @property
    def ranks(self) -> Array:
        ranks: Array = self.noise_basis.any(axis=1).sum(1)
        return ranks

    def beam_weights(self, bins: Array | slice = slice(None)) -> Array:
        """w of the fixed MVDR beamformer against Γ, (bins, N)."""
        weights = np.linalg.solve(self.coherence[bins], self.steering[bins, :, None])[..., 0]
        return np.asarray(weights / np.vecdot(self.steering[bins], weights)[:, None])


def idle_model(bins: int, mics: int, reference: int) -> Model:
    """For a stretch with no talker: the reference microphone, turned down by the postfilter."""
    identity = np.broadcast_to(np.eye(mics, dtype=complex), (bins, mics, mics))
    return Model(
        Predictor.off(bins, mics),
        identity[:, reference],
        identity,
        identity[..., :0],
        0 * identity,
        reference,
        idle=True,
    )
