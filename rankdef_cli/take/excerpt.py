"""The first minutes of a file, at the low rate at which recordings are compared."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from rankdef_cli.channels.coarse import near_one
from rankdef_cli.channels.corrupt import mend_corrupt
from rankdef_cli.dsp import Array, matching
from rankdef_cli.errors import Warn
from rankdef_cli.finish.rate import resampled
from rankdef_cli.io.audio.pcm import Raw
from rankdef_cli.io.audio.reading import open_source
from rankdef_cli.io.audio.source import Source

FIRST, MOST = 30, 900  # seconds: that settle most takes, and that are ever compared
APART = 10  # minutes by which files may start apart, and still overlap enough in the MOST
_FRAME = 200  # samples, 50 ms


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
        self.ended, self._blocks = False, converted(source, matching.RATE, lambda _: None)
        self.source, self._parts = source, list[Array]()
        self._next()

    @property
    def seconds(self) -> float | None:
        """Of the whole file, if that is known."""
        if self.source.length is not None:
            return self.source.length / self.source.rate
        return sum(map(len, self._parts)) / matching.RATE if self.ended else None

    def flat(self, seconds: int) -> Array:
        """Of its liveliest channel, as another may be dead, or hold a time code."""
        while len(self._parts) < seconds // FIRST and not self.ended:
            self._next()
        return np.concatenate(self._parts[: seconds // FIRST])

    def _next(self) -> None:
        block = self._blocks.read(FIRST * matching.RATE).T
        self.ended = block.shape[1] < FIRST * matching.RATE
        self._parts.append(matching.flattened(near_one(max(block, key=_liveliness))[0]))


def _liveliness(samples: Array) -> float:
    peaks = np.abs(samples[: len(samples) // _FRAME * _FRAME]).reshape(-1, _FRAME).max(1, initial=0)
    return float(np.log(peaks[peaks > 0]).std()) if peaks.any() else -1.0


@contextmanager
def open_excerpt(path: str, raw: Raw | None) -> Iterator[Excerpt]:
    """What there is to warn of is said when the file is read in earnest."""
    with open_source(path, lambda _: None, raw) as source:
        yield Excerpt(source)


def seconds_late(late: Excerpt, early: Excerpt) -> float | None:
    """By which a sound comes later in one file than in the other. None if they share none."""
    short = all((x.seconds or MOST) < FIRST for x in (late, early))  # so there is no more to try
    for seconds in (FIRST,) if short else (FIRST, MOST):
        found = matching.lag(late.flat(seconds), early.flat(seconds))
        # A short excerpt may hold only a repeat of the other's sound, such as a jingle.
        if found is not None and abs(found) < 2 * matching.RATE:
            break
    return None if found is None else found / matching.RATE
