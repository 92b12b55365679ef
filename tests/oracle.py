"""The paper's equations and the predictor, written literally for one bin: slow and obvious."""

import numpy as np
from numpy.linalg import inv
from scipy.linalg import null_space


def h(matrix):
    return matrix.conj().T


def recursive_covariances(frames, alpha):
    total = 0
    for y in frames:
        total = alpha * total + (1 - alpha) * np.outer(y, y.conj())
        yield total


def projector(basis, coherence):
    """Q: onto the complement of `basis`."""
    weighted = h(basis) @ inv(coherence)
    return np.eye(len(basis)) - basis @ inv(weighted @ basis) @ weighted


def speech_beamformer(g, coherence, basis):
    """w_sᴴ."""
    row = g.conj() @ h(projector(basis, coherence)) @ inv(coherence)
    return row / (row @ g)


def noise_beamformer(g, coherence, basis):
    """W_uᴴ."""
    rows = h(basis) @ h(projector(g[:, None], coherence)) @ inv(coherence)
    return inv(rows @ basis) @ rows


def non_blocking_ml(covariance, g, coherence, basis):
    mics, rank = basis.shape
    q = projector(np.c_[g, basis], coherence)
    reverb = np.trace(q @ covariance @ inv(coherence)).real / (mics - rank - 1)
    excess = covariance - reverb * coherence
    ws, wu = speech_beamformer(g, coherence, basis), noise_beamformer(g, coherence, basis)
    return reverb, (ws @ excess @ ws.conj()).real, wu @ excess @ h(wu)


def blocking_matrix(g):
    return null_space(g.conj()[None])


def blocking_ml(covariance, g, coherence, basis):
    mics, rank = basis.shape
    b = blocking_matrix(g)
    blocked, gamma, reduced = h(b) @ covariance @ b, h(b) @ coherence @ b, h(b) @ basis
    reverb = np.trace(projector(reduced, gamma) @ blocked @ inv(gamma)).real / (mics - 1 - rank)
    wu = inv(h(reduced) @ inv(gamma) @ reduced) @ h(reduced) @ inv(gamma)
    noise = wu @ (blocked - reverb * gamma) @ h(wu)
    w, _ = mvdr(g, interference(reverb, noise, g, coherence, basis))
    speech = w @ (covariance - reverb * coherence - basis @ noise @ h(basis)) @ w.conj()
    return reverb, speech.real, noise


def interference(reverb, noise, g, coherence, basis):
    """Φ_i."""
    return reverb * coherence + basis @ clipped(noise, g, coherence, basis) @ h(basis)


def clipped(noise, g, coherence, basis):
    """Ψ_v with its eigenvalues relative to the reverberation at W_u's output clipped at 0."""
    wu = noise_beamformer(g, coherence, basis)
    root = np.linalg.cholesky(wu @ coherence @ h(wu))
    values, vectors = np.linalg.eigh(inv(root) @ noise @ h(inv(root)))
    return root @ (vectors * values.clip(0)) @ h(root @ vectors)


def mvdr(g, matrix):
    """wᴴ and φ_RE."""
    row = g.conj() @ inv(matrix)
    return row / (row @ g), 1 / (row @ g).real


def least_squares(target, shapes):
    columns = np.array([shape.ravel() for shape in shapes]).T
    return np.linalg.lstsq(columns, target.ravel())[0].real


def stacked_past(frames, taps, delay):
    padded = np.vstack([np.zeros((taps + delay - 1, frames.shape[1])), frames])
    return np.array([padded[m : m + taps].ravel() for m in range(len(frames))])
