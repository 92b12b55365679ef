"""Decoded sound, kept in step with its time stamps.

A frame's lag is its stamp less the samples decoded before it. Lost sound raises the lag at once
and for good. Jitter comes back, and a drifting clock creeps.
"""

import sys
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.errors import Warn
from rankdef_cli.io.audio.source import Source

# All in seconds.
_LASTING = 1.0  # for which a lag is compared with the one before it
_LEAST_GAP = 0.005  # stamps are often rounded to a millisecond
_MOST_DRIFT = 0.1
STEP_BACK = 0.5  # a clock that goes back by more has started anew


def _with_lags_ahead(
    frames: Iterable[tuple[int, int]], span: float
) -> Iterator[tuple[int, deque[int]]]:
    """Each frame's position, and the lags of the `span` samples from there."""
    positions, lags, end = deque[int](), deque[int](), 0
    frames = iter(frames)
    while True:
        while (not lags or end - positions[0] < span) and (frame := next(frames, None)):
            positions.append(end)
            lags.append(frame[0] - end)
            end += frame[1]
        if not lags:
            return
        yield positions.popleft(), lags
        lags.popleft()


def shifts(
    frames: Iterable[tuple[int, int]], rate: int, longest: float, warn: Warn
) -> Iterator[tuple[int, int]]:
    """Positions in the decoded sound, and the samples to add there, or if negative to drop.

    `frames` are stamps and lengths, in samples. A jump of over `longest` seconds is a new clock.
    A position comes about every second, so that the frames are not all read at once.
    """
    behind, followed, told = deque[int](), 0, 0
    for position, ahead in _with_lags_ahead(frames, _LASTING * rate):
        shift = 0
        if not behind:
            behind, followed = deque(maxlen=len(ahead)), min(ahead)
        elif abs(ahead[0] - followed) > _LEAST_GAP * rate:
            late, early = min(ahead) - followed, followed - max(ahead)
            stepped = min(ahead) - max(behind) > _LEAST_GAP * rate
            if late > (_LEAST_GAP if stepped else _MOST_DRIFT) * rate:
                shift = late
            elif early > _MOST_DRIFT * rate:
                shift = -early
            if shift:
                followed += shift
                behind.clear()
        behind.append(ahead[0])
        if shift > longest * rate:
            warn(f"its clock jumps ahead by {shift / rate:.0f} s, which is not filled with silence")
        elif shift >= -STEP_BACK * rate and (shift or position >= told + rate):
            told = position
            yield position, shift


def shifted(source: Source, changes: Iterator[tuple[int, int]]) -> Source:
    """With the `changes` that `shifts` gives."""
    position = silent = due = shift = 0

    def read(count: int) -> Array:
        nonlocal position, silent, due, shift
        blocks = [np.zeros((0, source.channels), np.float32)]
        while count:
            if silent:
                block = np.zeros((min(silent, count), source.channels), np.float32)
                silent -= len(block)
            elif position < due:
                block = source.read(wanted := min(due - position, count))
                position += len(block)
                count = count if len(block) == wanted else len(block)
            else:
                silent, position = max(shift, 0), position + len(source.read(max(-shift, 0)))
                due, shift = next(changes, (sys.maxsize, 0))
                continue
            blocks.append(block)
            count -= len(block)
        return np.concatenate(blocks)

    return replace(source, read=read)
