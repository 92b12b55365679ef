"""Recorders side by side on one time line: the reference's, lengthened to hold all their speech."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rankdef_cli.channels.coarse import may_be_speech
from rankdef_cli.dsp import Array
from rankdef_cli.io.audio.retiming import started_sooner
from rankdef_cli.io.audio.source import Placed, Source
from rankdef_cli.take.excerpt import File, only
from rankdef_cli.take.placing import Lag

_LISTENED = 10  # seconds at a time, of what lies outside the reference


@dataclass(frozen=True)
class Recorder:
    """A file of a take, or neighbouring channels of a file that lie at one time."""

    file: File
    source: Source  # at the reference's rate
    seconds: float
    microphones: Sequence[int]  # the file's channels, from 0, whose speech belongs in the output
    lag: Lag
    moved: float  # seconds of that lag which are undone here. The engine undoes the rest
    found: bool = True  # its lag is known, and it is not just taken to start with the rest

    def speaks(self, start: float, stop: float) -> bool:
        """Whether it may have speech between these seconds of its own."""
        if stop <= start or not self.microphones:
            return False
        with self.file.open() as whole:
            source, rate = only(whole, self.microphones), whole.rate
            _skip(source, round(start * rate))
            for size in _sizes(round((stop - start) * rate), rate):
                rows = np.nan_to_num(source.read(size), posinf=0, neginf=0).T
                if any(row.any() and may_be_speech(row, rate) for row in rows):
                    return True
        return False


def seconds_before(recorders: Sequence[Recorder]) -> float:
    """By which the output must start before the reference, to hold all speech."""
    for recorder in sorted(recorders, key=lambda one: -one.lag.late):
        if recorder.speaks(0, min(recorder.lag.late, recorder.seconds)):
            return recorder.lag.late
    return 0.0


def seconds_until(recorders: Sequence[Recorder], end: float) -> float:
    """The reference's time at which the output must end, to hold all speech. Its own is `end`."""
    for recorder in sorted(recorders, key=_end, reverse=True):
        beyond = min(_end(recorder) - end, recorder.seconds)
        if recorder.speaks(recorder.seconds - beyond, recorder.seconds):
            return _end(recorder)
    return end


def _end(recorder: Recorder) -> float:
    """The engine undoes a drift, so the time line must hold its samples before and after that."""
    return max(recorder.lag(recorder.seconds), recorder.seconds - recorder.lag.late)


def on_time_line(
    take: Source, recorders: Sequence[Recorder], before: float, until: float, picture: float
) -> Source:
    """The `take` as its `recorders` give it, from `before` the reference's start `until` a time.

    What it has of the reference's time code, markers and chapters is moved to suit. The sound
    of its `picture`, if it has one, comes so many seconds later than the reference's.
    """
    lead = round(before * take.rate)
    length = lead + round(until * take.rate)
    placed, reads = zip(*(_placed(recorder, lead) for recorder in recorders), strict=True)
    position = 0

    def read(count: int) -> Array:
        nonlocal position
        block = np.hstack([one(count) for one in reads])[: length - position]
        position += len(block)
        return block

    owners = [number for number, one in enumerate(recorders) for _ in range(one.source.channels)]
    return replace(
        started_sooner(take, lead),
        length=length,
        read=read,
        origin=take.origin and replace(take.origin, late=picture - lead / take.rate),
        placed=tuple(placed[number] for number in owners),
    )


def _placed(recorder: Recorder, lead: int) -> tuple[Placed, Callable[[int], Array]]:
    """Its place, and a `read` with silence before and after it. The reference starts at `lead`."""
    source, rate = recorder.source, recorder.source.rate
    wait = lead - round(recorder.moved * rate)  # samples of silence, or if negative, to pass over
    start = max(lead - round(recorder.lag.late * rate), 0)
    stop = lead + round(recorder.lag(recorder.seconds) * rate)

    def read(count: int) -> Array:
        nonlocal wait
        _skip(source, -wait)
        silent, wait = min(max(wait, 0), count), max(wait - count, 0)
        if silent == count:
            return np.zeros((count, source.channels), np.float32)
        block = source.read(count - silent)
        return np.pad(block, ((silent, count - silent - len(block)), (0, 0)))

    return Placed(recorder.moved, start, recorder.found, stop), read


def _sizes(count: int, rate: int) -> list[int]:
    return [min(_LISTENED * rate, count - done) for done in range(0, count, _LISTENED * rate)]


def _skip(source: Source, count: int) -> None:
    for size in _sizes(count, source.rate):
        source.read(size)
