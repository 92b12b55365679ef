"""Divide a window into turns, each from one seat: a place that a sound comes from."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from rankdef_cli.dsp.linalg import TINY
from rankdef_cli.dsp.types import Array
from rankdef_cli.learn.survey import Survey, signature

_FEWEST = 4  # chunks in a seat
_CLEAREST = 6  # chunks that a seat's strength is taken from
_MAX_SEATS = 8  # in one window
_DISTINCT = (
    (_FEWEST, 24),
    (0.4, 0.8),
)  # chunks in the smaller of two seats, and their cosine at most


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
    labels, scores = _cluster(likeness, signatures.reshape(*survey.onsets.shape[:2], -1))
    frame_labels = _place_changes(labels, scores, survey)
    seats = []
    for label in np.unique(labels):
        members, frames = labels == label, frame_labels == label
        levels = survey.levels[frames & usable]
        contrast = float(np.ptp(np.quantile(levels, [0.05, 0.98]))) if len(levels) else 0.0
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
    return float(np.sort(agreement)[-_CLEAREST:].mean())


def _cosine(likeness: Array, one: Array, other: Array) -> float:
    own = max(_mean(likeness, one, one), TINY) * max(_mean(likeness, other, other), TINY)
    return float(_mean(likeness, one, other) / np.sqrt(own))


def _cluster(likeness: Array, signatures: Array) -> tuple[Array, Array]:
    """Each chunk's seat, and its score for every seat.

    Seats are split in two until none will split.
    """
    groups: list[Array] = []
    waiting = [np.ones(len(likeness), bool)]
    while waiting:
        group = waiting.pop()
        halves = (
            _split(likeness, signatures, group)
            if len(groups) + len(waiting) + 1 < _MAX_SEATS
            else []
        )
        waiting += halves
        groups += [] if halves else [group]
    # A seat that two splits both cut into is put together again.
    for one, other in combinations(range(len(groups)), 2):
        if (
            groups[one].any()
            and groups[other].any()
            and not _distinct(signatures, groups[one], groups[other])
        ):
            groups[one], groups[other] = groups[one] | groups[other], np.zeros_like(groups[one])
    return _assign(likeness, [group for group in groups if group.any()])


def _split(likeness: Array, signatures: Array, group: Array) -> list[Array]:
    """Two seats within `group`, or none.

    In the plane of its two main signatures, each has its own angle.
    """
    members = np.flatnonzero(group)
    if len(members) < 2 * _FEWEST:
        return []
    within = likeness[np.ix_(members, members)]
    values, vectors = np.linalg.eigh(within)
    points = (
        vectors[:, -2:] * np.sqrt(values[-2:].clip(0)) * np.where(vectors[:, -2:].sum(0) < 0, -1, 1)
    )
    angles, sizes = np.arctan2(*points.T), np.hypot(*points.T)
    clear = sizes >= 0.2 * np.sort(sizes)[-_FEWEST]
    middle = np.sort(angles[clear])[[1, -2]].mean()
    halves = [clear & (angles < middle), clear & (angles >= middle)]
    for _ in range(2):
        if min(half.sum() for half in halves) < 2:
            return []
        labels = _assign(within, halves)[0]
        halves = [clear & (labels == label) for label in (0, 1)]
    if min(half.sum() for half in halves) < _FEWEST or not _distinct(signatures[members], *halves):
        return []
    return [np.isin(np.arange(len(group)), members[labels == label]) for label in (0, 1)]


def _distinct(signatures: Array, one: Array, other: Array) -> bool:
    """Whether two sets of chunks differ in the bins that both have sound in.

    Vowels and fricatives from one place share few bins, so their plain cosine is low too.
    """
    sums, lengths = [], []
    for group in (one, other):
        count, total = group.sum(), signatures[group].sum(0)
        own = (total**2).sum(1) - (signatures[group] ** 2).sum((0, 2))
        sums.append(total / count)
        lengths.append(np.sqrt(own.clip(0) / max(count * (count - 1), 1)))
    cosine = np.vdot(*sums) / (np.vdot(*lengths) + TINY)
    return bool(cosine < np.interp(min(one.sum(), other.sum()), *_DISTINCT))


def _assign(likeness: Array, groups: list[Array]) -> tuple[Array, Array]:
    """The Viterbi path through the seats, at a cost for each change."""
    lengths = np.sqrt([max(_mean(likeness, group, group), TINY) for group in groups])
    scores = (
        np.stack([likeness @ group / np.maximum(group.sum() - group, 1) for group in groups], 1)
        / lengths
    )
    closest = max((_cosine(likeness, *pair) for pair in combinations(groups, 2)), default=0.0)
    cost = np.median(lengths) * np.clip(1.5 * (1 - closest), 0.3, 1)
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
    for chunk in (np.flatnonzero(np.diff(labels)) + 1).tolist():
        old, new = labels[chunk - 1], labels[chunk]
        lead = scores[:, new] - scores[:, old]
        clear_old = (labels == old) & (-lead > 0.3 * -lead[labels == old].mean())
        clear_new = (labels == new) & (lead > 0.3 * lead[labels == new].mean())
        before = max(np.flatnonzero(clear_old[:chunk]).tolist(), default=chunk - 1)
        after = chunk + min(np.flatnonzero(clear_new[chunk:]).tolist(), default=0)
        start = max(before * step + step // 2, earliest)
        stop = max(min(after * step + step // 2, count), start + 1)
        earliest = start + int(np.argmin(survey.levels[start:stop]))
        result[earliest:] = new
    return result
