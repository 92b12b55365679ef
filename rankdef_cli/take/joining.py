"""The files of separate recorders, or the channels of one file, as one recording.

They are only brought near each other here. `channels.alignment` then follows their clocks.
"""

from collections import ChainMap
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import groupby
from typing import cast

import numpy as np

from rankdef_cli.errors import RankdefError, Warn
from rankdef_cli.io.audio.pcm import Raw
from rankdef_cli.io.audio.reading import open_parts
from rankdef_cli.io.audio.source import Source, within_limits
from rankdef_cli.io.audio.takes import (
    ROUNDING,
    Take,
    expand,
    join_files,
    may_be_one_take,
    side_by_side,
    take_name,
)
from rankdef_cli.settings import Settings
from rankdef_cli.take.excerpt import File, converted, only
from rankdef_cli.take.placing import APART, Lag, place_channels, place_files
from rankdef_cli.take.time_line import Recorder, on_time_line, seconds_before, seconds_until

# Seconds of lag that are left to the engine, which can tell a call's echo from a late recorder.
_SLIGHT = 1.9


@contextmanager
def open_take(take: Take, settings: Settings, warn: Warn) -> Iterator[Source]:
    """All channels of a take, lined up as far as they can be before the run."""
    name, raw = take_name(take), Raw.of(settings)
    with open_parts(take, warn, raw) as parts, ExitStack() as stack:
        files = [File(path, raw) for path in expand(take)]
        if any(part.piped or file.path == "-" for file, part in zip(files, parts, strict=True)):
            # A pipe cannot be read twice.
            yield within_limits(join_files(name, parts))
        elif len(parts) == 1:
            yield _of_channels(files[0], within_limits(parts[0]), settings, stack)
        else:
            yield within_limits(_of_files(name, files, parts, settings, warn))


def timed_by_output(settings: Settings, source: Source) -> Settings:
    """With the noise's times, which count from the reference's start, counted from the output's."""
    if not source.placed:
        return settings
    lead = source.placed[_microphones(source.channels, settings)[0]].start / source.rate
    if not lead or not settings.noise_spans:
        return settings
    spans = tuple((start + lead, stop + lead) for start, stop in settings.noise_spans)
    return replace(settings, lead_in=None, noise=spans)


def _microphones(count: int, settings: Settings) -> list[int]:
    """Those of `count` channels that are asked for, from 0, with the reference first."""
    asked = settings.channels or range(1, count + 1)
    usable = [x for x in asked if x <= count and x not in (settings.loopback or ())]
    return [x - 1 for x in sorted(usable, key=lambda x: x != settings.reference)] or [0]


def _seconds(file: File, part: Source) -> float:
    if part.length is not None:
        return part.length / part.rate
    with file.open() as source:
        return sum(map(len, source.blocks(source.rate))) / source.rate


def _of_channels(file: File, source: Source, settings: Settings, stack: ExitStack) -> Source:
    """One file, whose channels may have been recorded apart. Those that lie far off are moved."""
    microphones = _microphones(source.channels, settings)
    if len(microphones) < 2 or settings.live or settings.model != "learned":
        return source
    try:
        found = place_channels(file, microphones)
    except RankdefError:  # the run meets the same fault, and can name its channel
        return source
    lags = {channel: lag for channel, lag in found.items() if abs(lag.late) > _SLIGHT}
    if not lags:
        return source
    seconds, recorders = _seconds(file, source), list[Recorder]()
    for lag, neighbours in groupby(range(source.channels), lambda x: lags.get(x, Lag())):
        channels = list(neighbours)
        whole = source if microphones[0] in channels else stack.enter_context(file.open())
        own = [channel for channel in channels if channel in microphones]
        recorders.append(Recorder(file, only(whole, channels), seconds, own, lag, lag.late))
    before, until = seconds_before(recorders), seconds_until(recorders, seconds)
    # A picture goes by the file's time, and so by that of the channels which stay where they are.
    return on_time_line(source, recorders, before, until, 0.0)


def _of_files(
    name: str, files: Sequence[File], parts: list[Source], settings: Settings, warn: Warn
) -> Source:
    seconds = [_seconds(file, part) for file, part in zip(files, parts, strict=True)]
    if 0 in seconds:
        raise RankdefError(f"{parts[seconds.index(0)].name}: it holds no samples; leave it out")
    owners = [(number, x) for number, part in enumerate(parts) for x in range(part.channels)]
    microphones = [owners[channel] for channel in _microphones(len(owners), settings)]
    first = microphones[0][0]
    lags, lost = place_files(files, parts, seconds, first)
    _check_unplaced([parts[number] for number in lost], parts, seconds, first, warn)
    together = _of_one_length(parts, seconds) and all(
        abs(lag.late) <= _SLIGHT and not lag.timed for lag in lags.values()
    )
    recorders = []
    for number, (file, part) in enumerate(zip(files, parts, strict=True)):
        lag, source = lags.get(number, Lag()), converted(part, parts[first].rate, warn)
        own = [channel for owner, channel in microphones if owner == number]
        moved = 0.0 if together else lag.late
        recorders.append(Recorder(file, source, seconds[number], own, lag, moved, number in lags))
    before = seconds_before(recorders)
    if before and settings.model != "learned":  # its one Model is made from the output's start
        warn(
            f"speech in the {before:.2f} s before {parts[first].name} starts is cut off; "
            "use --config default, or name the earliest file first"
        )
        before = 0.0
    until = seconds_until(recorders, max(seconds) if together else seconds[first])
    take = side_by_side(name, [recorder.source for recorder in recorders], checked=False)
    # Only a file that has the reference's time line can lend it a time code, or markers.
    lenders = [
        part
        for part, recorder in zip(parts, recorders, strict=True)
        if not recorder.lag.late and part.rate == take.rate
    ]
    notes = [cast(dict[bytes, bytes], part.metadata) for part in (parts[first], *lenders)]
    take = replace(take, metadata=ChainMap(*notes), description=parts[first].description)
    picture = recorders[owners[take.origin.channel - 1][0]].lag.late if take.origin else 0.0
    return on_time_line(take, recorders, before, until, picture)


def _of_one_length(parts: Sequence[Source], seconds: Sequence[float]) -> bool:
    """Whether the files could have been started and stopped together."""
    rate = parts[0].rate
    if all(part.rate == rate for part in parts):
        return may_be_one_take([round(length * rate) for length in seconds], rate)
    return bool(np.ptp(seconds) <= ROUNDING)


def _check_unplaced(
    lost: list[Source], parts: Sequence[Source], seconds: Sequence[float], first: int, warn: Warn
) -> None:
    """Refuse files that nothing places, unless they can be the sides of a call."""
    even = np.ptp(seconds) <= ROUNDING
    for part in lost:
        unknown = f"{part.name} shares no sound with {parts[first].name}"
        if not _of_one_length(parts, seconds) or part.channels > 2:
            raise RankdefError(
                f"{unknown}, and no BWF time says where it belongs"
                f"{'' if even else ', and their lengths differ'}; give files of one take that "
                f"start within {APART} min, or if they start together, join them with sox -M"
            )
        if not even:
            warn(f"{unknown}, and is taken to start with it; check that they are one take")
