"""Find the places that sound comes from, and when each is active: the mixture's seeds and its EM.

All vectors here are whitened by Γ, on a few bins.
"""

import numpy as np

from rankdef_cli.dsp.linalg import TINY, as_real, covariance, energy, matvec, mean_diagonal, power
from rankdef_cli.dsp.mixture import beam_powers, likelihood_ratios, posteriors
from rankdef_cli.dsp.smoothing import moving_mean, smooth
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.dsp.types import Array
from rankdef_cli.model.activity import centred, fit_activity

_BLOCK = 0.256  # seconds whose onsets are taken to come from one place
ACTIVE = 0.15  # of a place's highest activity; frames below it teach little about the place
_EM_SECONDS = 4.0  # of a place's frames that a step of EM learns it from
_HEARD = 0.3  # of the highest activity of all, which each place must reach for a syllable
SYLLABLE = 0.2  # seconds
WORD = 0.5  # seconds; a voice rises out of babble for a syllable, but not for this long
MOST_PLACES = 10
_POOLED = 6  # blocks that a proposed place is learned from
_CLEARLY = 1.3  # times the fit of the places so far, since a proposal fits its own block by chance
_WORTH_A_PLACE = 0.04  # the fit that it must add, where a block of pure direct sound has 1
RECENT = 0.036  # seconds that an onset is measured against
_SAME_PLACE = 0.7  # likeness of two steering vectors, from 0 by chance to 1
_PATCHWORK = 0.5  # the same for a vector and, in each bin, the likelier of two others


def onset_weights(powers: Array, before: Array) -> Array:
    """How surely each cell is a sound's first moment, which is its direct path. Noise is 1."""
    threshold = 2 * np.maximum(before, 1.5)
    return np.asarray(1 - threshold / np.maximum(powers, threshold))


def _onsets(powers: Array, stft: Stft) -> Array:
    recent = smooth(powers, float(np.exp(-1 / (RECENT * stft.frame_rate))))
    return onset_weights(powers, np.roll(recent, stft.frames_in(RECENT / 2), axis=-1))


def direct_weights(energies: Array, mics: int, loud: Array | float, stft: Stft) -> Array:
    """A cell's weight in a steering vector. Onsets count most, and its energy until `loud`."""
    return np.asarray((0.3 + _onsets(energies / mics, stft)) / (energies + loud))


def onset_directions(whitened: Array, energies: Array, usable: Array, stft: Stft) -> Array:
    """Σ u uᴴ over each block's onsets, u being z at unit length. Returns (blocks, bins, N, N)."""
    bins, count, mics = whitened.shape
    step = min(stft.frames_in(_BLOCK), count)
    scales = np.sqrt(_onsets(energies / mics, stft) * usable / energies)[..., None]
    onsets = np.empty((-(-count // step), bins, mics, mics), whitened.dtype)
    scaled = np.zeros((len(onsets) * step, mics), whitened.dtype)
    blocks = scaled.reshape(-1, step, mics)
    for row in range(bins):  # one at a time stays in the cache
        np.multiply(whitened[row], scales[row], out=scaled[:count])
        np.matmul(blocks.mT, blocks.conj(), out=onsets[:, row])
    return onsets


def _signature(onsets: Array) -> Array:
    """What sets (..., bins, N, N) onsets apart from sound of no direction, as one real vector."""
    mics = onsets.shape[-1]
    mean = mean_diagonal(onsets)[..., None, None]
    directional = onsets.real + onsets.imag - mean * np.eye(mics, dtype=mean.dtype)
    scaled = directional / (mics * mean + 2)
    return np.asarray(scaled.reshape(*onsets.shape[:-3], mics * mics * onsets.shape[-3]))


def _principal(matrices: Array, start: Array | None = None) -> Array:
    """The leading unit eigenvectors, by power iteration."""
    vectors = matrices.sum(-1) + TINY**0.5 if start is None else start
    for _ in range(4):
        vectors = matvec(matrices, vectors) + 1e-6 * vectors
        vectors /= np.sqrt(energy(vectors))[..., None]
    return np.asarray(vectors)


def seed_places(onsets: Array, known: Array) -> Array:
    """The `known` aims, then greedily those that explain most of the blocks' other onsets."""
    blocks, bins, mics, _ = onsets.shape
    if mics == 1:
        return np.ones((1, bins, 1), onsets.dtype)
    signatures = _signature(onsets)

    def fits(aims: Array) -> Array:
        outer = aims[..., None] * aims[..., None, :].conj()
        flat = (outer.real + outer.imag).reshape(len(aims), signatures.shape[1])
        return np.asarray(flat @ signatures.T / (bins * (1 - 1 / mics)))

    # Each block proposes a place, from itself and the blocks most like it.
    likeness = signatures @ signatures.T
    lengths = np.sqrt(likeness.diagonal()) + TINY**0.5
    cosines = (likeness / lengths / lengths[:, None]).clip(0) ** 2
    cosines *= cosines >= np.sort(cosines)[:, -min(blocks, _POOLED), None]
    pooled = cosines @ as_real(onsets).reshape(blocks, -1)
    proposals = _principal(pooled.view(onsets.dtype).reshape(onsets.shape))
    scores, aims = fits(proposals), list(known)
    best = fits(known).max(0, initial=0)
    while len(aims) < MOST_PLACES:
        gains = (scores - _CLEARLY * best).clip(0)
        chosen = gains.sum(1).argmax()
        if aims and gains[chosen].sum() < _WORTH_A_PLACE:
            break
        won = gains[chosen] > gains[chosen].max() / 2  # any lower, and two talkers can become one
        aims.append(_principal(onsets[won].sum(0), proposals[chosen]))
        best = np.maximum(best, np.maximum(fits(aims[-1][None])[0], scores[chosen]))
    return np.array(aims)


def fit_places(
    whitened: Array, energies: Array, aims: Array, usable: Array, stft: Stft, *, steps: int
) -> tuple[Array, Array]:
    """EM from `aims`: the aims and their activity, (K, frames). Places that are one are merged."""
    mics = whitened.shape[2]
    activity: Array = np.full((len(aims), len(usable)), 0.5 / len(aims), np.float32)
    weights = direct_weights(energies, mics, mics, stft) if steps else 0
    for step in range(steps + 1):
        ratios = likelihood_ratios(beam_powers(whitened, aims), energies, mics)
        activity = fit_activity(ratios, activity, usable, centred(stft))
        if step == steps:
            break
        shares = posteriors(ratios, activity) * weights
        aims = np.array(
            [
                _principal(_scatter(whitened, share, active_frames(active, _EM_SECONDS, stft)), aim)
                for share, active, aim in zip(shares, activity, aims, strict=True)
            ]
        )
        aims, activity = _merged(aims, activity, shares.sum(2))
    return aims, activity


def stand_out(activity: Array, stft: Stft) -> Array:
    """Which places are at some time well heard. The rest are echoes and chance."""
    syllables = moving_mean(activity, stft.frames_in(SYLLABLE))
    return np.asarray(syllables.max(1) >= _HEARD * syllables.max())


def active_frames(activity: Array, seconds: float, stft: Stft) -> Array:
    """The indices of the frames that one place is active in, thinned to `seconds` at most."""
    frames = np.flatnonzero(activity >= ACTIVE * activity.max())
    return frames[:: -(-len(frames) // stft.frames_in(seconds))]


def _scatter(whitened: Array, weights: Array, frames: Array) -> Array:
    return covariance(whitened.take(frames, 1), weights.take(frames, 1)).astype(whitened.dtype)


def _merged(aims: Array, activity: Array, evidence: Array) -> tuple[Array, Array]:
    """Each place that is like a stronger one, in the bins that both know, gives way to it.

    So does one that is like one of two in each bin: that is their overlap, and nobody's place.
    """
    mics, kept = aims.shape[2], list[int]()

    def likeness(cosines: Array, weights: Array, chance: float) -> Array:
        return np.asarray((np.vecdot(cosines, weights) / weights.sum(-1) - chance) / (1 - chance))

    for place in np.argsort(-activity.sum(1)):
        shared = np.minimum(evidence[kept], evidence[place]) ** 0.5 + TINY
        cosines = power(np.vecdot(aims[kept], aims[place]))
        each = likeness(cosines, shared, 1 / max(mics, 2))
        pair = np.argsort(each)[-2:]
        if kept and each.max() > _SAME_PLACE:
            activity[kept[each.argmax()]] += activity[place]
        elif len(pair) == 2 and (
            likeness(cosines[pair].max(0), shared[pair].sum(0), 1.5 / mics) > _PATCHWORK
        ):
            activity[np.take(kept, pair)] += activity[place] / 2
        else:
            kept.append(place)
    return aims[kept], activity[kept]
