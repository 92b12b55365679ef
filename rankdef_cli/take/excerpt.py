"""The first minutes of a file, at the low rate at which recordings are compared."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rankdef_cli.channels.corrupt import mend_corrupt
from rankdef_cli.dsp import Array
from rankdef_cli.errors import Warn
from rankdef_cli.finish.rate import resampled
from rankdef_cli.io.audio.pcm import Raw
from rankdef_cli.io.audio.reading import open_source
from rankdef_cli.io.audio.source import Source
from rankdef_cli.sync.coarse import ANY_TALKER, RATE
from rankdef_cli.sync.fine import Pair, normalised
from rankdef_cli.sync.line import NEAR, ONE_ARRAY, Line, find_line

FIRST, MOST = 30, 900  # seconds: that settle most takes, and that are ever compared
APART = 10  # minutes by which files may start apart, and still overlap enough in the MOST
_FRAME = 200  # samples, 50 ms
_DIRECT = 0.1  # of the strongest peak's energy; an echo's is weaker


def converted(source: Source, rate: int, warn: Warn) -> Source:
    """At that rate. Resampling would spread a corrupt sample, so those are mended first."""

    def read(count: int) -> Array:
        if mend_corrupt((block := np.array(source.read(count))).T):
            warn(f"{source.name} has corrupt samples; mended")
        return block

    return source if rate == source.rate else resampled(replace(source, read=read), rate)


class Excerpt:
    """It reads no more than is asked for. `ended` then says whether that was all."""

    def __init__(self, source: Source) -> None:
        self.ended, self._blocks = False, converted(source, RATE, lambda _: None)
        self.source, self._parts = source, list[Array]()
        self._next()

    @property
    def seconds(self) -> float | None:
        """Of the whole file, if that is known."""
        if self.source.length is not None:
            return self.source.length / self.source.rate
        return sum(map(len, self._parts)) / RATE if self.ended else None

    def opening(self, seconds: int) -> Array:
        """Its first `seconds`, of its liveliest channel: another may be dead, or a time code."""
        while len(self._parts) < seconds // FIRST and not self.ended:
            self._next()
        return np.concatenate(self._parts[: seconds // FIRST])

    def _next(self) -> None:
        block = self._blocks.read(FIRST * RATE).T
        self.ended = block.shape[1] < FIRST * RATE
        self._parts.append(normalised(max(block, key=_liveliness)).astype(np.float16))


def _liveliness(samples: Array) -> float:
    peaks = np.abs(samples[: len(samples) // _FRAME * _FRAME]).reshape(-1, _FRAME).max(1, initial=0)
    return float(np.log(peaks[peaks > 0]).std()) if peaks.any() else -1.0


@contextmanager
def open_excerpt(path: str, raw: Raw | None) -> Iterator[Excerpt]:
    """What there is to warn of is said when the file is read in earnest."""
    with open_source(path, lambda _: None, raw) as source:
        yield Excerpt(source)


class Lag(NamedTuple):
    """Of one recording against another."""

    late: float = 0.0  # seconds by which a sound comes later in it, where they begin to overlap
    drift: float = 0.0  # by which its clock runs fast


def lag_between(late: Excerpt, early: Excerpt, share: float = 0.0) -> Lag | None:
    """None if they share no sound. If they lie far apart, over that `share` of it must agree."""
    short = all((x.seconds or MOST) < FIRST for x in (late, early))  # so there is no more to try
    found = None
    for seconds in (FIRST,) if short else (FIRST, MOST):
        found = _lag(late.opening(seconds), early.opening(seconds), share)
        # A short excerpt may hold only a repeat of the other's sound, such as a jingle.
        if found and abs(found.late) < NEAR:
            break
    return found


def _lag(late: Array, early: Array, share: float) -> Lag | None:
    if len(early) > len(late):  # most blocks of the longer one might lie outside the other
        back = _lag(early, late, share)
        return back and Lag(-back.late, -back.drift / (1 + back.drift))
    line = find_line(Pair(late, early, RATE), MOST, share, ONE_ARRAY)
    if not line:
        return None
    start = max(-line.along.offset, 0)
    return Lag(line.along.delay(start) / RATE + _between_talkers(line), line.along.drift)


def _between_talkers(line: Line) -> float:
    """With a microphone each, one talker's delay is long by the way between, the other's short."""
    strongest = line.peaks[0]
    distances = [
        peak.delay - line.along.delay(peak.time * RATE) / RATE
        for peak in line.peaks
        if peak.energy > _DIRECT * strongest.energy and abs(peak.time - strongest.time) < FIRST
    ]
    near = [distance for distance in distances if abs(distance) < ANY_TALKER] or [0.0]
    return (min(near) + max(near)) / 2
