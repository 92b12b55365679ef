"""Find the channels that would spoil learning: dead, copied, unrelated, clipped or failing."""

import numpy as np

from rankdef_cli.dsp.linalg import TINY, covariance, power
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.dsp.types import Array

_BLOCK_FRAMES = 16  # frames with no overlap in a block: half a second
_BAND = (100.0, 2000.0)  # Hz, where microphones of one array are most alike
COPY_RESIDUAL = 1e-4  # of its power, left when a channel is made up from the others
CLIPPED_SHARE = 0.005  # of the samples, at the channel's extremes
UNRELATED = 0.15  # of the coherence that the other channels reach


def screen(samples: Array, rate: int, *, dead_only: bool = False) -> dict[int, str]:
    """Why each bad row of (mics, samples) is bad. Some row is always left, unless all are dead."""
    lows, highs = samples.min(1), samples.max(1)
    faults = {
        int(mic): "dead" for mic in np.flatnonzero(highs - lows <= 1e-6 * (highs - lows).max())
    }
    for test in () if dead_only else (_copies, _strangers, _clipped):
        alive = [mic for mic in range(len(samples)) if mic not in faults]
        found = test(samples[alive] if faults else samples, rate) if len(alive) > 1 else {}
        if len(found) < len(alive):
            faults |= {alive[row]: reason for row, reason in found.items()}
    return faults


def _copies(samples: Array, rate: int) -> dict[int, str]:
    # Differences, because at low frequencies close microphones are nearly copies too.
    stride = max(1, samples.shape[1] // 30000)
    slopes = np.subtract(samples[:, 1::stride], samples[:, :-1:stride], dtype=float)
    residuals = slopes @ slopes.T
    totals, faults = residuals.diagonal().copy(), {}
    for mic in range(len(samples)):  # take from each channel what the earlier ones explain
        if residuals[mic, mic] > COPY_RESIDUAL * totals[mic]:
            residuals = residuals - np.outer(residuals[mic], residuals[mic]) / residuals[mic, mic]
        elif totals[mic]:
            faults[mic] = "a duplicate or a mix of other channels"
    return faults


def clipped_shares(samples: Array) -> Array:
    shares = []
    for row in samples:
        low, high = row.min(), row.max()
        margin = 1e-4 * (high - low)
        count = np.count_nonzero(row >= high - margin) + np.count_nonzero(row <= low + margin)
        shares.append(count / len(row))
    return np.array(shares)


def _clipped(samples: Array, rate: int) -> dict[int, str]:
    shares = clipped_shares(samples)
    # Losing half of the array would cost more than the clipping does.
    bad = shares > max(CLIPPED_SHARE, 5 * np.sort(shares)[(len(shares) - 1) // 2])
    return {int(mic): f"clipped in {shares[mic]:.1%} of its samples" for mic in np.flatnonzero(bad)}


def _likeness(spectra: Array) -> Array:
    """Squared coherence above chance, averaged over the first axis. Returns (..., mics, mics)."""
    matrices = covariance(spectra)
    powers = np.einsum("...ii->...i", matrices).real + TINY
    squared = (power(matrices) / powers[..., None] / powers[..., None, :]).mean(0)
    return np.asarray((squared - 1 / spectra.shape[-2]) * (1 - np.eye(spectra.shape[-1])))


def _strangers(samples: Array, rate: int) -> dict[int, str]:
    """Channels that do not hear what the others hear, throughout or for a while."""
    size = Stft.design(rate, 32, 0.5).size
    stft, mics = Stft(rate, size, size), len(samples)
    inside = (stft.frequencies >= _BAND[0]) & (stft.frequencies <= _BAND[1])
    count = stft.count(samples.shape[1]) // _BLOCK_FRAMES
    if not count:
        return {}
    spectra = stft.analyse(samples[:, : count * _BLOCK_FRAMES * size])[np.flatnonzero(inside)[::2]]
    blocks = spectra.reshape(len(spectra), count, _BLOCK_FRAMES, mics)
    levels = np.log10(power(spectra).mean(0) + TINY) * 10  # (frames, mics)
    block_levels = levels.reshape(count, _BLOCK_FRAMES, mics).max(1)
    likeness = np.concatenate(
        [
            _likeness(part)
            for part in np.array_split(blocks, -(-count * mics**2 // 4096), axis=1)
            if part.size
        ]
    )
    # A channel is judged by its louder half: in the pauses a good one may hold only its own hiss.
    overall = np.sort(likeness, axis=0)[count // 2 :].mean(0)

    linked = overall > max(UNRELATED * np.median(overall.max(1)), 0.025)
    groups = np.linalg.matrix_power(linked | np.eye(mics, dtype=bool), mics)
    liveliness = levels[levels.max(1) > -200].std(0) if levels.max() > -200 else np.zeros(mics)
    members = groups[max(range(mics), key=lambda mic: (groups[mic].sum(), liveliness[mic]))]
    if members.sum() == 1:  # nothing is related: widely spaced microphones, or one beside hiss
        members = liveliness > 0.4 * liveliness.max()
    faults = {int(mic): "unrelated to the other channels" for mic in np.flatnonzero(~members)}

    best = likeness[:, :, members].max(2)  # (blocks, mics)
    for mic in np.flatnonzero(members) if members.sum() > 1 else ():
        others = members & (np.arange(mics) != mic)
        theirs, their_level = (
            np.median(best[:, others], axis=1),
            np.median(block_levels[:, others], axis=1),
        )
        loud = their_level >= np.median(their_level) - 3
        apart = loud & (theirs > 0.2) & (best[:, mic] < UNRELATED * theirs)
        lead = block_levels[:, mic] - their_level
        faint = (lead < np.quantile(lead, 0.9) - 30) & (
            block_levels[:, mic] < np.median(block_levels[:, mic].max()) - 30
        )
        if (apart | (faint & (best[:, mic] < 0.05))).any():
            faults[int(mic)] = "failing part-way"
    return faults
