"""Find the places that sound comes from: the mixture's seeds, its EM, and which places it needs.

That last is decided by one likelihood, on frames that are held out of the fit.
All vectors here are whitened by Γ, on a few bins.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import TINY, as_real, covariance, energy, matvec, mean_diagonal
from rankdef_cli.dsp.mixture import MOST_MICS, beam_powers, joined, likelihood_ratios, posteriors
from rankdef_cli.dsp.smoothing import smooth
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.model.activity import centred, fit_activity
from rankdef_cli.parallel import Workers

_BLOCK = 0.256  # seconds whose onsets are taken to come from one place
ACTIVE = 0.15  # of a place's highest activity; frames below it teach little about the place
EM_SECONDS = 4.0  # of a place's frames that a step of EM learns it from
SYLLABLE = 0.2  # seconds
WORD = 0.5  # seconds; a voice rises out of babble for a syllable, but not for this long
MOST_PLACES = 10
_POOLED = 6  # blocks that a proposed place is learned from
_CLEARLY = 1.3  # times the fit of the places so far, since a proposal fits its own block by chance
RECENT = 0.036  # seconds that an onset is measured against
WORTH = 0.04  # nats, for each cell and dimension, that a change must add to a held-out likelihood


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


def seed_places(onsets: Array, known: Array, least: float) -> Array:
    """The `known` aims, then greedily those that explain most of the blocks' other onsets.

    Each must add the `least` to their fit, which is 1 for a block of pure direct sound.
    """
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
        if aims and gains[chosen].sum() <= least:
            break
        won = gains[chosen] > gains[chosen].max() / 2  # any lower, and two talkers can become one
        aims.append(_principal(onsets[won].sum(0), proposals[chosen]))
        best = np.maximum(best, np.maximum(fits(aims[-1][None])[0], scores[chosen]))
    return np.array(aims)


@dataclass(frozen=True)
class Cells:
    """What a mixture is fitted to."""

    vectors: Array  # z, (bins, frames, N)
    energies: Array  # |z|², (bins, frames)
    usable: Array  # the frames in which a place can be active
    stft: Stft
    workers: Workers = field(default_factory=Workers)

    def _by_band(self, work: Callable[[slice], None]) -> None:
        self.workers.split(work, len(self.vectors), self.vectors[0].size)

    def onset_directions(self, usable: Array) -> Array:
        """Σ u uᴴ over each block's onsets, u being z at unit length. (blocks, bins, N, N)"""
        (bins, count, mics), dtype = self.vectors.shape, self.vectors.dtype
        step = min(self.stft.frames_in(_BLOCK), count)
        onsets = np.empty((-(-count // step), bins, mics, mics), dtype)

        def in_band(band: slice) -> None:
            energies, scaled = self.energies[band], np.zeros((len(onsets) * step, mics), dtype)
            scales = np.sqrt(_onsets(energies / mics, self.stft) * usable / energies)[..., None]
            blocks = scaled.reshape(-1, step, mics)
            for row, scale in enumerate(scales, band.start):  # one at a time stays in the cache
                np.multiply(self.vectors[row], scale, out=scaled[:count])
                np.matmul(blocks.mT, blocks.conj(), out=onsets[:, row])

        self._by_band(in_band)
        return onsets

    @cached_property
    def _weights(self) -> Array:
        mics = self.vectors.shape[2]
        return direct_weights(self.energies, mics, mics, self.stft)

    def ratios(self, aims: Array) -> Array:
        ratios = np.empty((len(aims), *self.energies.shape), self.energies.dtype)

        def in_band(band: slice) -> None:
            beams = beam_powers(self.vectors[band], aims[:, band])
            ratios[:, band] = likelihood_ratios(beams, self.energies[band], aims.shape[2])

        self._by_band(in_band)
        return ratios

    def expect(self, aims: Array, activity: Array | None = None) -> tuple[Array, Array]:
        """The E-step, from the `activity` so far: each place's ℓ, and its new activity."""
        if activity is None:
            activity = np.full((len(aims), len(self.usable)), 0.5 / len(aims), np.float32)
        ratios = self.ratios(aims)
        return ratios, fit_activity(ratios, activity, self.usable, centred(self.stft))

    def shares(self, ratios: Array, activity: Array) -> Array:
        """How much each cell teaches each place, (K, bins, frames)."""
        return np.asarray(posteriors(ratios, activity) * self._weights)

    def maximise(self, aims: Array, shares: Array, frames: list[Array]) -> Array:
        """The M-step. `frames` are each place's weights for them."""

        def scatter(place: int) -> Array:
            own = np.flatnonzero(weights := frames[place])
            return covariance(self.vectors.take(own, 1), shares[place].take(own, 1) * weights[own])

        scatters = self.workers.map(scatter, range(len(aims)))
        return _principal(np.array(scatters, self.vectors.dtype), aims)


def held_out(count: int, stft: Stft) -> Array:
    """Of so many frames, every third piece, as indices shaped (pieces, frames in each)."""
    size = max(min(stft.frames_in(SYLLABLE / 2), count // 3), 1)
    return np.arange(count - count % size).reshape(-1, size)[min(1, count - 1) :: 3]


def worthwhile(ratios: Array, known: int, mics: int) -> dict[int, float]:
    """The places that a mixture should have, each with its worth, by their ℓ in held-out pieces.

    A place's worth is the most that it adds to any piece's log likelihood, for each cell and
    dimension, less what the mixture had in the cells that it takes over. The first `known` places
    stay. The others join them, the likeliest first, for as long as any is worth it. A copy of
    another place, an echo or a fit to chance is not.
    ratios: (K, pieces, cells).
    """
    mixture, worths = np.ones_like(ratios[0]), dict[int, float]()
    left, dimensions = np.arange(len(ratios)), max(min(mics, MOST_MICS) - 1, 1)
    while len(left):
        tried = left[:1] if len(worths) < known else left
        factors = joined(ratios[tried] / mixture)
        gains = np.log(factors).mean(2)
        # No talker stays quite still, so a second place beside them explains their cells better.
        taken = (1 - 1 / factors).clip(0) * np.log(mixture).clip(0)
        worth = (gains - taken.mean(2)).max(1) / dimensions
        best = gains.sum(1).argmax()
        if worth[best] > WORTH or len(worths) < max(known, 1):
            worths[int(tried[best])], mixture = float(worth[best]), mixture * factors[best]
        left = np.setdiff1d(left, [tried[best], *tried[worth <= WORTH]])
    return worths


def fit_places(cells: Cells, known: Array, predictable: Array) -> tuple[Array, Array, Array]:
    """The places' aims, their activity, (K, frames), and their worth.

    Beside `known` aims, which stay as they are, new ones get one step of EM and one test.
    """
    (_, count, mics), stft = cells.vectors.shape, cells.stft
    held = held_out(count, stft)
    fitted, frames = ~np.isin(np.arange(count), held), held.ravel()
    tests = replace(
        cells, vectors=cells.vectors.take(frames, 1), energies=cells.energies[:, frames]
    )

    def step(aims: Array, activity: Array | None, teaching: Array) -> tuple[Array, Array]:
        ratios, activity = cells.expect(aims, activity)
        weights = [frame_weights(one, EM_SECONDS, stft) * teaching for one in activity]
        return cells.maximise(aims, cells.shares(ratios, activity), weights), activity

    def tested(aims: Array) -> dict[int, float]:
        ratios = np.where(predictable[frames], tests.ratios(aims), 1)
        pieces = ratios.reshape(len(aims), -1, *held.shape).swapaxes(1, 2)
        return worthwhile(pieces.reshape(len(aims), len(held), -1), len(known), mics)

    onsets = cells.onset_directions(predictable & fitted)
    aims, activity = step(seed_places(onsets, known, 0), None, fitted)
    if len(known):
        aims[: len(known)] = known
        aims = aims[list(worths := tested(aims))]
        return aims, cells.expect(aims)[1], np.array([*worths.values()])
    for teaching in (fitted, np.ones_like(fitted)):  # the last is not tested, so it has every frame
        kept = list(worths := tested(aims))
        aims, activity = step(aims[kept], activity[kept], teaching)
    return aims, cells.expect(aims, activity)[1], np.array([*worths.values()])


def frame_weights(activity: Array, seconds: float, stft: Stft) -> Array:
    """How much each frame teaches of one place. At most about so many `seconds` of them do.

    A small change in its `activity` makes a small change here, so that the fit stays put.
    """
    weights = (activity / (ACTIVE * activity.max() + TINY) - 0.5).clip(0, 1)
    step = -(-int(np.count_nonzero(weights)) // stft.frames_in(seconds))
    return np.asarray(weights * (np.arange(len(weights)) % max(step, 1) == 0), np.float32)
