"""What is learned from a recording, and all that the filter needs to know about it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import energy
from rankdef_cli.dsp.prediction import prediction_error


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

    @classmethod
    def joined(cls, bands: Sequence["Predictor"]) -> "Predictor":
        order = max(band.coefficients.shape[1] for band in bands)
        padded = [
            np.pad(band.coefficients, ((0, 0), (order - band.coefficients.shape[1], 0), (0, 0)))
            for band in bands
        ]
        taps = np.concatenate([band.taps for band in bands])
        return cls(np.concatenate(padded), taps, bands[0].delay)

    def of(self, bins: slice | Array) -> "Predictor":
        """For some bins, without the zeros that they all start with."""
        _, order, mics = self.coefficients.shape
        taps = self.taps[bins]
        return Predictor(self.coefficients[bins, order - taps.max() * mics :], taps, self.delay)

    def error(
        self, spectra: Array, start: int = 0, out: Array | None = None, step: int = 1
    ) -> Array:
        """What is left of every `step`th frame from `start` on."""
        return prediction_error(
            spectra, self.coefficients, delay=self.delay, start=start, step=step, out=out
        )


Predictors = dict[int | None, Predictor]  # by the place whose turns each is for, or None for all


@dataclass(frozen=True, eq=False)
class Model:
    """y = Σ_k g_k s_k + r + V s_v, for N microphones and the K places that talkers speak from.

    With a predictor, the other parts describe its output. The place that speaks most is first.
    """

    predictor: Predictor
    steering: Array  # g_k, (K, bins, N)
    coherence: Array  # Γ, 1 at the reference microphone, (bins, N, N)
    noise_basis: Array  # V, (bins, N, T)
    ranks: Array  # how many of V's columns are nulled for each place, (K, bins)
    noise_covariance: Array  # of the noise frames, (bins, N, N)
    reference: int  # an index into the N
    idle: bool = False  # there is no talker, so the postfilter stays at its floor
    unwanted_voices: bool = False  # the user has asked for some to be removed
    least_gain: float = 0.0  # of a Wiener gain, if that is over the postfilter's floor
    # For the turns of places that speak at length, in place of `predictor`, by their index.
    turn_predictors: Mapping[int, Predictor] = field(default_factory=dict)

    @property
    def predictors(self) -> Predictors:
        return {None: self.predictor} | dict[int | None, Predictor](self.turn_predictors.items())

    @cached_property
    def taps(self) -> int:
        """The most in any bin of any predictor."""
        return max(int(one.taps.max()) for one in self.predictors.values())

    @cached_property
    def array_gain(self) -> float:
        """The microphones' power over the beam's, for the place that they hear least. N at most."""
        return min(self.steering.shape[2], float(np.median(energy(self.steering), axis=1).min()))

    @property
    def rank(self) -> int:
        """T, the most that any bin can have."""
        return int(self.noise_basis.shape[2])

    def basis_for(self, place: int) -> Array:
        """V, with zero columns past the place's rank in each bin."""
        used = np.arange(self.rank) < self.ranks[place, :, None, None]
        return np.asarray(self.noise_basis * used)


def idle_model(bins: int, mics: int, reference: int) -> Model:
    """Where there is no talker: the reference microphone, turned down by the postfilter."""
    identity = np.broadcast_to(np.eye(mics, dtype=complex), (bins, mics, mics))
    return Model(
        Predictor.off(bins, mics),
        identity[None, :, reference],
        identity,
        identity[..., :0],
        np.zeros((1, bins), int),
        0 * identity,
        reference,
        idle=True,
    )
