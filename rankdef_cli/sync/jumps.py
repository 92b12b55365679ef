"""Where the delay leaves its line for a parallel one, as when a recorder drops samples."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import phases, power
from rankdef_cli.sync.clock import Clock
from rankdef_cli.sync.coarse import ANY_TALKER, coarse_track, whitened
from rankdef_cli.sync.fine import BLOCK, Pair, Track, gcc_phat
from rankdef_cli.sync.line import FITS, NEAR, Line

_IN_STEP = 0.35  # of the coherence that the best blocks reach
_CHANCE = 0.03  # the coherence that one block can reach by chance
_LEAST = 0.015  # seconds
_SAME = 0.7  # the share of phases that stay as they were, but for the jump


class _Segment(NamedTuple):
    """Blocks that are in step at one distance from the line."""

    blocks: range
    delay: int  # samples
    frames: Track  # all of the pair's, at that delay

    @property
    def usual(self) -> Array:
        return np.asarray(self.frames.in_blocks().cross[:, self.blocks].sum(1))


def find_jumps(pair: Pair, line: Line) -> Clock:
    """What must be added to a line that fits a part of the pair, for it to fit all of it.

    The blocks before and after that part are searched as the whole was, by both tracks.
    """
    whole = range(line.track.steps)
    if len(whole) < 4 or not (known := _in_step(line.track, whole)):
        return Clock()
    segments, unexplained = [], [whole[: known.start], whole[known.stop :]]
    while unexplained:
        blocks = unexplained.pop()
        if found := _segment_in(blocks, pair, line):
            segments.append(found)
            unexplained.append(range(blocks.start, found.blocks.start))
            unexplained.append(range(found.blocks.stop, blocks.stop))
    if not segments:
        return Clock()
    segments.append(_Segment(known, 0, Track.along(pair, line.along)))
    segments.sort(key=lambda one: one.blocks.start)
    offset, jumps = 0, []
    for old, new in pairwise(segments):
        if size := _jump(old, new):
            jumps.append((_change_point(old, new, max(-size, 0)), size))
            if old.blocks.start < known.start:
                offset -= size
    return Clock(offset, 0.0, tuple(sorted(jumps)))


def _in_step(blocks: Track, within: range) -> range:
    """From the first coherent block to the last."""
    coherence = power(blocks.cross[:, within]).mean(0) / BLOCK**2 - 1 / BLOCK
    good = np.flatnonzero(coherence > max(_IN_STEP * np.quantile(coherence, 0.9), _CHANCE))
    return within[good[0] : good[-1] + 1] if len(good) else within[:0]


def _segment_in(blocks: range, pair: Pair, line: Line) -> _Segment | None:
    if len(blocks) < 2:
        return None
    rate, low, high = pair.rate, blocks.start * line.track.step, blocks.stop * line.track.step
    first, last = (max(round(line.along.at(x)), 0) for x in (low, high))
    late, early = whitened(pair.late[first:last], rate), whitened(pair.early[low:high], rate)
    ridge = coarse_track(late, early, min(NEAR, (high - low) / rate / 2), line.along.drift, 1)
    if not ridge:
        return None
    peak = ridge.peaks[0]
    delay = round(first - low + peak.delay * rate - line.along.delay(low + peak.time * rate))
    if abs(delay) < _LEAST * rate:
        return None
    frames = Track.along(pair, line.along + Clock(delay))
    own = _in_step(frames.in_blocks(), blocks)
    return _Segment(own, delay, frames) if len(own) >= 2 else None


def _jump(old: _Segment, new: _Segment) -> int:
    """In samples. It is 0 where another talker could explain the change."""
    rate, size = old.frames.rate, new.delay - old.delay
    rest, fit = gcc_phat(new.usual * old.usual.conj(), old.frames.frequencies)
    if fit > FITS:
        size += round(float(rest) * rate)
    least = _LEAST if fit > _SAME else ANY_TALKER
    return size if abs(size) > least * rate else 0


def _change_point(old: _Segment, new: _Segment, gap: int) -> int:
    """The sample up to which the `old` delay fits best, if the `new` one begins `gap` later."""
    before, after = (
        np.r_[0, (phases(one.usual).conj() @ one.frames.cross).real.cumsum()] for one in (old, new)
    )
    frames, step = np.arange(old.blocks.start * BLOCK, new.blocks.stop * BLOCK), old.frames.step
    gains = before[frames] - after.take(frames + gap // step, mode="clip")
    return int(frames[gains.argmax()]) * step
