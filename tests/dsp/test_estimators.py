"""The fast estimators against the paper's matrix equations."""

import numpy as np
import oracle
import pytest
from oracle import h
from scenes import gaussian

from rankdef_cli.dsp.estimators import MaximumLikelihood, without_basis
from rankdef_cli.dsp.least_squares import LeastSquares
from rankdef_cli.dsp.smoothing import smooth
from rankdef_cli.dsp.wiener import decision_directed_gain, direct_gain

ALPHA = 0.7


def close(actual, expected, tolerance=1e-8):
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


def positive_definite(rng, size):
    root = gaussian(rng, size, 2 * size)
    return root @ h(root) / (2 * size)


def draw(seed):
    rng = np.random.default_rng(seed)
    mics = int(rng.integers(2, 10))
    basis = np.linalg.qr(gaussian(rng, mics, mics))[0][:, : rng.integers(mics - 1)]
    loudness = rng.uniform(0, 3, (40, basis.shape[1]))
    frames = gaussian(rng, 40, mics) + (loudness * gaussian(rng, *loudness.shape)) @ basis.T
    return frames, gaussian(rng, mics), positive_definite(rng, mics), basis


def estimate(estimator, frames):
    return estimator(frames[None], slice(None), lambda products: smooth(products, ALPHA), True)


def fast_ml(frames, *model, blocking=False):
    return estimate(MaximumLikelihood.design(*(x[None] for x in model), blocking=blocking), frames)


@pytest.mark.parametrize("blocking", [False, True])
@pytest.mark.parametrize("seed", range(20))
def test_ml_estimates_and_filter_match_the_equations(seed, blocking):
    frames, *model = draw(seed)
    found, g = fast_ml(frames, *model, blocking=blocking), model[0]
    gain = direct_gain(found.speech_psd, found.residual_psd, floor=0)
    for m, covariance in enumerate(oracle.recursive_covariances(frames, ALPHA)):
        literal = oracle.blocking_ml if blocking else oracle.non_blocking_ml
        reverb, speech, noise = literal(covariance, *model)
        close(found.reverb_psd[0, m], reverb)
        close(found.speech_psd[0, m], speech)
        close(found.noise_psd_matrix[0, m], noise)
        interference = oracle.interference(reverb, noise, *model)
        weights, residual = oracle.mvdr(g, interference)
        close(found.beam[0, m], weights @ frames[m])
        close(found.residual_psd[0, m], residual)
        row = g.conj() @ np.linalg.inv(interference)
        wiener = row @ frames[m] / (row @ g + 1 / speech) if speech > 0 else 0
        close(gain[0, m] * found.beam[0, m], wiener)


@pytest.mark.parametrize("seed", range(5))
def test_the_quick_form_with_no_basis_matches_the_equations(seed):
    frames, g, coherence, basis = draw(seed)
    white = np.linalg.inv(np.linalg.cholesky(coherence))
    steering, shares = (g, np.roll(g, 1)), np.array([0.25, 0.75])
    weights, gains = map(np.array, zip(*(oracle.mvdr(x, coherence) for x in steering), strict=True))
    beams, energies = weights @ frames.T, np.linalg.norm(white @ frames.T, axis=0) ** 2
    gains, cells = gains.real[:, None, None], shares[:, None, None]
    found = without_basis(
        beams[:, None], energies[None], gains, cells, len(g), lambda x: smooth(x, ALPHA)
    )
    close(found.beam[0], shares @ beams)
    for m, covariance in enumerate(oracle.recursive_covariances(frames, ALPHA)):
        each = [
            oracle.non_blocking_ml(covariance, x, coherence, basis[:, :0])[:2] for x in steering
        ]
        close([found.reverb_psd[0, m], found.speech_psd[0, m]], shares @ each)
        close(found.residual_psd[0, m], shares * gains.ravel() @ np.array(each)[:, 0])


@pytest.mark.parametrize("seed", range(10))
def test_the_papers_identities(seed):
    frames, g, coherence, basis = draw(seed)
    mics, rank = basis.shape
    q = oracle.projector(np.c_[g, basis], coherence)
    ws, wu = (
        oracle.speech_beamformer(g, coherence, basis),
        oracle.noise_beamformer(g, coherence, basis),
    )
    close(ws @ np.c_[g, basis], np.eye(rank + 1)[0])
    close(wu @ np.c_[g, basis], np.eye(rank + 1)[1:])
    close(q, np.eye(mics) - np.outer(g, ws) - basis @ wu)
    close(np.vstack([ws, wu]) @ q, 0)
    close(np.trace(q), mics - 1 - rank)
    covariance = frames.T @ frames.conj()
    plain, blocked = (
        f(covariance, g, coherence, basis) for f in (oracle.non_blocking_ml, oracle.blocking_ml)
    )
    close(plain[0], blocked[0])
    close(plain[2], blocked[2])


@pytest.mark.parametrize("seed", range(8))
def test_zero_columns_lower_a_bins_rank(seed):
    frames, g, coherence, basis = draw(seed)
    rank = basis.shape[1] // 2
    padded = fast_ml(frames, g, coherence, basis * (np.arange(basis.shape[1]) < rank))
    exact = fast_ml(frames, g, coherence, basis[:, :rank])
    for name in ("beam", "residual_psd", "speech_psd", "reverb_psd"):
        close(getattr(padded, name), getattr(exact, name))
    close(padded.noise_psd_matrix[..., :rank, :rank], exact.noise_psd_matrix)
    close(padded.noise_psd_matrix[..., rank:, :], 0)


@pytest.mark.parametrize("blocking", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_least_squares_match_a_literal_fit(seed, blocking):
    rng = np.random.default_rng(seed)
    mics = 3 + seed
    frames, g = gaussian(rng, 20, mics), gaussian(rng, mics)
    shapes = [positive_definite(rng, mics), positive_definite(rng, mics)]
    found = estimate(
        LeastSquares.design(g[None], *(x[None] for x in shapes), blocking=blocking), frames
    )
    b = oracle.blocking_matrix(g)
    for m, covariance in enumerate(oracle.recursive_covariances(frames, ALPHA)):
        if blocking:
            reverb, noise = oracle.least_squares(
                h(b) @ covariance @ b, [h(b) @ x @ b for x in shapes]
            )
        else:
            reverb, noise, speech = oracle.least_squares(
                covariance, [*shapes, np.outer(g, g.conj())]
            )
        close([found.reverb_psd[0, m], found.noise_psd_matrix[0, m, 0, 0]], [reverb, noise])
        interference = max(reverb, 0) * shapes[0] + max(noise, 0) * shapes[1]
        weights, residual = oracle.mvdr(g, interference)
        if blocking:
            speech = (weights @ (covariance - interference) @ weights.conj()).real
        close(found.speech_psd[0, m], speech)
        close([found.beam[0, m], found.residual_psd[0, m]], [weights @ frames[m], residual])


def test_decision_directed_gain_follows_its_equation_across_blocks():
    rng = np.random.default_rng(0)
    beam, residual = rng.exponential(5, (3, 30)), rng.uniform(0.5, 2, (3, 30))
    first, state = decision_directed_gain(
        beam[:, :11], residual[:, :11], np.zeros(3), beta=0.9, floor=0.1
    )
    second, _ = decision_directed_gain(beam[:, 11:], residual[:, 11:], state, beta=0.9, floor=0.1)
    previous = 0
    for m, gain in enumerate(np.c_[first, second].T):
        snr = 0.9 * previous + 0.1 * np.maximum(beam[:, m] - residual[:, m], 0) / residual[:, m]
        close(gain, np.maximum(snr / (snr + 1), 0.1))
        previous = gain**2 * beam[:, m] / residual[:, m]


def test_direct_gain_has_a_floor():
    close(direct_gain(np.array([-1.0, 0, 1, 3]), np.ones(4), floor=0.2), [0.2, 0.2, 0.5, 0.75])
