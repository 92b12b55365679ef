"""For one talker's track, the others are directional noise: learn its shape where they overlap."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rankdef_cli.dsp.linalg import TINY, adjoint, covariance
from rankdef_cli.dsp.smoothing import runs
from rankdef_cli.dsp.types import Array
from rankdef_cli.model.model import Model
from rankdef_cli.model.rounds import cell_shares, whiten_by
from rankdef_cli.model.window import Window
from rankdef_cli.parallel import Workers

_ENOUGH = 4.0  # seconds of a talker's overlap: if every other second holds this, the rest is unused


@dataclass(frozen=True)
class Rivals:
    """All that is heard with one talker, in coordinates where Γ is I and it is diagonal."""

    rotation: Array  # (bins, N, N)
    spread: Array  # that diagonal, which sums to 1, (bins, N)


def contested(shares: Array, talkers: Sequence[int], talker: int) -> Array:
    """Which frames a talker shares with another. `talkers` are those of the places."""
    own = np.equal(talkers, talker)
    return np.asarray(shares[own].any(0) & shares[~own].any(0))


def learn_rivals(
    window: Window,
    model: Model,
    talkers: Sequence[int],
    activity: Array,
    shares: Array,
    holders: Array,
    workers: Workers,
) -> dict[int, Rivals]:
    """For each talker who shares a frame. `holders` say whose predictor each frame takes."""
    masks = {talker: contested(shares, talkers, talker) for talker in sorted(set(talkers))}
    masks = {talker: mask for talker, mask in masks.items() if mask.any()}
    if not masks:
        return {}
    even = np.arange(len(holders)) // window.stft.frames_in(1) % 2 == 0
    for mask in masks.values():
        if (mask & even).sum() > window.stft.frames_in(_ENOUGH):
            mask &= even
    used = np.any(list(masks.values()), 0)
    pieces = [(start, stop) for start, stop in runs(used * (holders + 1)) if used[start]]

    def in_band(band: slice) -> list[tuple[Array, Array]]:
        errors = [
            model.turn_predictors.get(holders[start], model.predictor)
            .of(band)
            .error(window.spectra[band, :stop], start)
            for start, stop in pieces
        ]
        white = whiten_by(np.concatenate(errors, axis=1), model.coherence[band], 0)
        held = cell_shares(white, model.steering[:, band], activity[:, used])[1]
        results = []
        for talker, mask in masks.items():
            foreign = 1 - held[np.equal(talkers, talker)].sum(0).compress(mask[used], 1).clip(0, 1)
            scatter = covariance(white.vectors.compress(mask[used], 1), foreign * foreign * foreign)
            values, vectors = np.linalg.eigh(scatter)
            spread = values.clip(0) / (values.clip(0).sum(1, keepdims=True) + TINY)
            results.append((adjoint(vectors) @ white.whitener, spread.astype(np.float32)))
        return results

    bins, _, mics = window.spectra.shape
    bands = workers.split(in_band, bins, int(used.sum()) * mics)
    return {
        talker: Rivals(*map(np.concatenate, zip(*parts, strict=True)))
        for talker, parts in zip(masks, zip(*bands, strict=True), strict=True)
    }
