"""Divide a window into turns, each from one seat: a place that a sound comes from."""

from dataclasses import dataclass

import numpy as np

from rankdef_cli.dsp.linalg import TINY
from rankdef_cli.dsp.types import Array
from rankdef_cli.learn.survey import Survey, signature

_SEED_CHUNKS = 6  # a new seat must hold for about this long
_MAX_SEATS = 8  # in one window
# Cosines between signatures.
_DISTINCT = 0.45  # from every seat so far, for a stretch to start a new one
_SAME = 0.55  # for two seats to merge
_JOINS = 0.6  # for a stretch to join a seat
_FAINT = 0.04  # of the strongest seed: fainter ones are not seats


@dataclass(frozen=True)
class Seat:
    frames: Array  # (frames,) mask
    onsets: Array  # (bins, mics, mics), as in Survey
    contrast: float  # dB between its loud and quiet frames
    strength: float  # how clearly its onsets come from one place, and not the noise's


def find_seats(survey: Survey, usable: Array) -> list[Seat]:
    """Seats whose frames cover the window between them."""
    signatures = signature(survey.onsets)
    likeness = (signatures @ signatures.T).astype(float)
    np.fill_diagonal(likeness, 0)  # or a chunk's own noise would count as agreement
    labels, scores = _cluster(likeness)
    frame_labels = _place_changes(labels, scores, survey)
    seats = []
    for label in np.unique(labels):
        members, frames = labels == label, frame_labels == label
        levels = survey.levels[frames & usable]
        contrast = float(np.ptp(np.quantile(levels, [0.05, 0.95]))) if len(levels) else 0.0
        if frames.any():
            seats.append(
                Seat(frames, survey.onsets[members].sum(0), contrast, _strength(likeness, members))
            )
    return seats


def _mean(likeness: Array, one: Array, other: Array) -> float:
    """The mean likeness of distinct chunks from two masks."""
    pairs = np.count_nonzero(one) * np.count_nonzero(other) - np.count_nonzero(one & other)
    return float(one @ likeness @ other / max(pairs, 1))


def _strength(likeness: Array, members: Array) -> float:
    """How well the seat's clearest chunks agree with the rest of it."""
    agreement = (likeness @ members)[members] / max(members.sum() - 1, 1)
    return float(np.sort(agreement)[-_SEED_CHUNKS:].mean())


def _cosine(likeness: Array, one: Array, other: Array) -> float:
    own = max(_mean(likeness, one, one), TINY) * max(_mean(likeness, other, other), TINY)
    return float(_mean(likeness, one, other) / np.sqrt(own))


def _cluster(likeness: Array) -> tuple[Array, Array]:
    """Each chunk's seat, and its score for every seat. Seats grow from the clearest unlike stretches."""
    count = len(likeness)
    index = np.arange(count)
    seeds = [
        (index >= start) & (index < start + _SEED_CHUNKS)
        for start in range(0, count - _SEED_CHUNKS + 1, 2)
    ]
    strengths = [_mean(likeness, seed, seed) for seed in seeds]
    groups: list[Array] = []
    for number in np.argsort(strengths)[::-1]:
        seed = seeds[number]
        if len(groups) == _MAX_SEATS or strengths[number] <= max(_FAINT * max(strengths), 1e-3):
            break
        if all(_cosine(likeness, seed, group) < _DISTINCT for group in groups):
            groups.append(seed)
            # A seat takes in the stretches like it, so that it covers every sound of the voice.
            for _ in range(2):
                alike = [
                    s
                    for s, strength in zip(seeds, strengths, strict=True)
                    if strength > _FAINT * strengths[number]
                    and _cosine(likeness, s, groups[-1]) > _JOINS
                ]
                groups[-1] = np.any([seed, *alike], axis=0)
    while len(groups) > 1:
        for _ in range(2):
            labels, scores = _assign(likeness, groups)
            groups = [
                labels == label for label in np.unique(labels) if (labels == label).sum() >= 3
            ] or groups[:1]
        pairs = [
            (_cosine(likeness, a, b), i, j)
            for i, a in enumerate(groups)
            for j, b in enumerate(groups[:i])
        ]
        cosine, one, other = max(pairs, default=(1.0, 0, 0))
        if cosine < _SAME:
            return _assign(likeness, groups)
        groups[other] = groups[other] | groups[one]
        groups = groups[:one] + groups[one + 1 :]
    return np.zeros(count, int), np.zeros((count, 1))


def _assign(likeness: Array, groups: list[Array]) -> tuple[Array, Array]:
    """The Viterbi path through the seats, at a cost for each change."""
    lengths = np.sqrt([max(_mean(likeness, group, group), TINY) for group in groups])
    scores = (
        np.stack([likeness @ group / np.maximum(group.sum() - group, 1) for group in groups], 1)
        / lengths
    )
    cost = np.median(lengths)
    totals = scores.copy()
    for chunk in range(1, len(scores)):
        totals[chunk] += np.maximum(totals[chunk - 1], totals[chunk - 1].max() - cost)
    labels = totals.argmax(1)
    for chunk in reversed(range(len(scores) - 1)):
        if totals[chunk, labels[chunk + 1]] > totals[chunk].max() - cost:
            labels[chunk] = labels[chunk + 1]
    return labels, scores


def _place_changes(labels: Array, scores: Array, survey: Survey) -> Array:
    """Frame labels, with each change at the quietest frame between the two talkers."""
    step, count = survey.step, len(survey.levels)
    result, earliest = np.full(count, labels[0]), 0
    for chunk in np.flatnonzero(np.diff(labels)) + 1:
        old, new = labels[chunk - 1], labels[chunk]
        lead = scores[:, new] - scores[:, old]
        clear_old = (labels == old) & (-lead > 0.3 * -lead[labels == old].mean())
        clear_new = (labels == new) & (lead > 0.3 * lead[labels == new].mean())
        before = max(np.flatnonzero(clear_old[:chunk]), default=chunk - 1)
        after = chunk + min(np.flatnonzero(clear_new[chunk:]), default=0)
        start = max(before * step + step // 2, earliest)
        stop = max(min(after * step + step // 2, count), start + 1)
        earliest = start + int(np.argmin(survey.levels[start:stop]))
        result[earliest:] = new
    return result
