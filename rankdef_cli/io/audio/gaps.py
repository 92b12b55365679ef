"""Decoded sound, kept in step with its time stamps.

A frame's lag is its stamp less the samples decoded before it. Lost sound raises the lag at once
and for good. Jitter comes back, and a drifting clock creeps.
"""

from collections import deque
from collections.abc import Iterator

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.errors import Warn
from rankdef_cli.io.spool import spans

# All in seconds.
_LASTING = 1.0  # for which a lag is compared with the one before it
_LEAST_GAP = 0.005  # stamps are often rounded to a millisecond
_MOST_DRIFT = 0.1
STEP_BACK = 0.5  # a clock that goes back by more has started anew
_ODD_GAP = 60.0
_MOST_SILENCE = 20  # times the sound so far, which the gaps together may add to the longest


def silence(count: int, channels: int) -> Iterator[Array]:
    for start, stop in spans(count):
        yield np.zeros((stop - start, channels), np.float32)


def _with_lags_ahead(
    frames: Iterator[tuple[int, Array]], span: float
) -> Iterator[tuple[Array, deque[int]]]:
    """Each frame's samples, and the lags of the `span` samples from there."""
    blocks, lags, start, end = deque[Array](), deque[int](), 0, 0
    while True:
        while end - start < span and (frame := next(frames, None)):
            blocks.append(frame[1])
            lags.append(frame[0] - end)
            end += len(frame[1])
        if not lags:
            return
        start += len(blocks[0])
        yield blocks.popleft(), lags
        lags.popleft()


def in_step(
    frames: Iterator[tuple[int, Array]], rate: int, longest: float, warn: Warn
) -> Iterator[Array]:
    """The frames' samples, with silence for what was lost.

    `frames` are stamps in samples, and blocks. A jump of over `longest` seconds is a new clock.
    """
    behind, followed, surplus = deque[int](), 0, 0
    allowed = longest * rate  # samples of silence, as a damaged file may claim a gap at every frame
    for block, ahead in _with_lags_ahead(frames, _LASTING * rate):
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
        allowed += _MOST_SILENCE * len(block)
        if shift > min(longest * rate, allowed):
            warn(f"its clock jumps ahead by {shift / rate:.0f} s, which is not filled with silence")
        elif shift > 0:
            if shift > _ODD_GAP * rate:
                warn(f"its sound has a gap of {shift / rate:.0f} s, which is filled with silence")
            allowed -= shift
            yield from silence(shift, block.shape[1])
        elif shift >= -STEP_BACK * rate:
            surplus -= shift
        yield block[surplus:]
        surplus = max(surplus - len(block), 0)
