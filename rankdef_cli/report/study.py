"""The paper's Monte-Carlo study: the ML estimators' errors on snapshots that obey the model."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.acoustics import diffuse_coherence, direct_steering
from rankdef_cli.dsp.estimators import MaximumLikelihood
from rankdef_cli.dsp.linalg import adjoint, covariance, loaded
from rankdef_cli.errors import SettingsError

PAPER_ARRAY = np.outer(np.arange(8) * 0.06, [1, 0, 0])
NOMINAL_PSD = 0.5  # φ_S, φ_R, and the Frobenius norm of the noise's PSD matrix
NOMINAL_SNAPSHOTS = 100
# name: (axis label, values)
SWEEPS = {
    "snapshots": ("Snapshots", (10, 20, 50, 100, 200, 500, 1000)),
    "srr": ("Signal to reverberation ratio (dB)", range(-20, 21, 5)),
    "srnr": ("Signal to reverberation-plus-noise ratio (dB)", range(-20, 21, 5)),
    "snr": ("Signal to noise ratio (dB)", range(-30, 31, 10)),
}
_TRIALS_AT_ONCE = 50
_VALUES_AT_ONCE = 4_000_000  # of the snapshots' T x T matrices, which bounds a high rank's memory


class Row(NamedTuple):
    sweep: str
    value: int
    quantity: str
    estimator: str
    nmse: float
    crb: float


@dataclass(frozen=True)
class _Field:
    steering: Array
    coherence: Array
    basis: Array
    noise_shape: Array  # Ψ_v for a noise power of 1


def _gaussian(rng: np.random.Generator, *shape: int) -> Array:
    return np.asarray(rng.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2))


def _field(
    rng: np.random.Generator, positions: Array, azimuth: float, rank: int, frequency: float
) -> _Field:
    """Random noise paths, and V from training snapshots with another Ψ_u, as in the paper."""
    frequencies = np.array([frequency])
    paths = _gaussian(rng, len(positions), rank)
    training = _gaussian(rng, 1000, rank) @ (paths @ _gaussian(rng, rank, rank)).T
    basis = np.linalg.eigh(covariance(training))[1][:, ::-1][:, :rank]
    mixing = adjoint(basis) @ paths @ _gaussian(rng, rank, 2 * rank)
    shape = mixing @ adjoint(mixing)
    return _Field(
        direct_steering(positions, frequencies, azimuth=azimuth)[0],
        loaded(diffuse_coherence(positions, frequencies), 1e-9)[0],  # singular for a small array
        basis,
        shape / (np.linalg.norm(shape) or 1),
    )


def run_sweep(
    sweep: str,
    positions: Array,
    *,
    azimuth: float,
    rank: int,
    frequency: float,
    trials: int,
    seed: int,
) -> list[Row]:
    if rank > len(positions) - 2:
        raise SettingsError(
            f"--rank {rank} needs {rank + 2} microphones and the array has {len(positions)}; "
            "give a lower rank"
        )
    rng = np.random.default_rng(seed)
    field = _field(rng, positions, azimuth, rank, frequency)
    rows = []
    for value in SWEEPS[sweep][1]:
        ratio = 10 ** (value / 10)
        results = _trials(
            rng,
            field,
            trials,
            snapshots=value if sweep == "snapshots" else NOMINAL_SNAPSHOTS,
            speech=2 * NOMINAL_PSD * ratio if sweep == "srnr" else NOMINAL_PSD,
            reverb=NOMINAL_PSD / ratio if sweep == "srr" else NOMINAL_PSD,
            noise=field.noise_shape * (NOMINAL_PSD / ratio if sweep == "snr" else NOMINAL_PSD),
        )
        rows += [Row(sweep, value, *result) for result in results]
    return rows


def _trials(
    rng: np.random.Generator,
    field: _Field,
    trials: int,
    *,
    snapshots: int,
    speech: float,
    reverb: float,
    noise: Array,
) -> Iterator[tuple[str, str, float, float]]:
    """Each quantity and estimator, with its normalised error and bound; for noise, the means
    over Ψ_v's diagonal.
    """
    parts = (field.steering, field.coherence, field.basis)
    total = speech * np.outer(field.steering, field.steering.conj()) + reverb * field.coherence
    colour = np.linalg.cholesky(total + field.basis @ noise @ adjoint(field.basis))
    truth = {
        "reverb": np.array([reverb]),
        "speech": np.array([speech]),
        "noise": noise.diagonal().real,
    }
    bounds = cramer_rao_bounds(
        *parts, speech_psd=speech, reverb_psd=reverb, noise_psds=truth["noise"], snapshots=snapshots
    )
    estimators = {
        name: MaximumLikelihood.design(
            *(part[None] for part in parts), blocking=name == "blocking-ml"
        )
        for name in ("non-blocking-ml", "blocking-ml")
    }
    errors = dict.fromkeys(((quantity, name) for quantity in truth for name in estimators), 0.0)

    def window_means(products: Array) -> Array:
        means = products.reshape(len(products), 1, -1, snapshots).mean(-1)
        return np.repeat(means, snapshots, axis=-1)

    at_once = int(np.clip(_VALUES_AT_ONCE // (snapshots * max(noise.size, 1)), 1, _TRIALS_AT_ONCE))
    for done in range(0, trials, at_once):
        spectra = _gaussian(rng, 1, min(at_once, trials - done) * snapshots, len(colour)) @ colour.T
        for name, estimator in estimators.items():
            found = estimator(spectra, slice(None), window_means, True)
            diagonal = np.einsum("...ii->...i", np.asarray(found.noise_psd_matrix)).real
            for quantity, values in zip(
                truth,
                (found.reverb_psd[..., None], found.speech_psd[..., None], diagonal),
                strict=True,
            ):
                errors[quantity, name] += (
                    (values[0, ::snapshots] / truth[quantity] - 1) ** 2
                ).sum()
    for (quantity, name), error in errors.items():
        # The blocking estimator has no speech PSD of its own in the paper's study.
        if len(truth[quantity]) and (quantity, name) != ("speech", "blocking-ml"):
            bound = np.mean(getattr(bounds, quantity) / truth[quantity] ** 2)
            yield quantity, name, float(error / trials / len(truth[quantity])), float(bound)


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
