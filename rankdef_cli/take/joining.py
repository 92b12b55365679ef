"""The files of separate recorders as one recording, on the reference's time line.

They are only brought near each other here. `channels.alignment` then follows their clocks.
"""

from collections import ChainMap
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import cast

import numpy as np

from rankdef_cli.channels.coarse import is_speech, voiced_frames
from rankdef_cli.dsp import Array
from rankdef_cli.errors import RankdefError, Warn
from rankdef_cli.io.audio.pcm import Raw
from rankdef_cli.io.audio.reading import open_parts
from rankdef_cli.io.audio.source import Placed, Source, within_limits
from rankdef_cli.io.audio.takes import (
    OFFSET,
    ROUNDING,
    Take,
    expand,
    join_files,
    may_be_one_take,
    side_by_side,
    take_name,
)
from rankdef_cli.settings import Settings
from rankdef_cli.take.excerpt import APART, MOST, Excerpt, converted, lag_between, open_excerpt

_TOGETHER = 0.025  # seconds within which files are taken for one recorder's, and move as one
_DAY = 86400
_LISTENED = 10  # seconds at a time, of what lies outside the output


@contextmanager
def open_take(take: Take, settings: Settings, warn: Warn) -> Iterator[Source]:
    name, raw = take_name(take), Raw.of(settings)
    with open_parts(take, warn, raw) as parts:
        if len(parts) == 1 or any(part.piped for part in parts):  # a pipe cannot be read twice
            yield within_limits(join_files(name, parts))
            return
        with ExitStack() as stack:
            excerpts = [stack.enter_context(open_excerpt(path, raw)) for path in expand(take)]
            if empty := [excerpt.source.name for excerpt in excerpts if excerpt.seconds == 0]:
                raise RankdefError(f"{empty[0]}: it holds no samples; leave it out")
            first = _reference(parts, settings)
            lates, by_time = _lateness(parts, excerpts, first)
            seconds = [excerpt.seconds for excerpt in excerpts]
            lost = [
                x for x in range(len(parts)) if x not in lates and excerpts[x].opening(MOST).any()
            ]
            del excerpts
        yield within_limits(_joined(name, parts, first, lates, lost, by_time, seconds, warn))


def _owners(parts: Sequence[Source]) -> list[int]:
    """Each channel's file."""
    return [number for number, part in enumerate(parts) for _ in range(part.channels)]


def _reference(parts: Sequence[Source], settings: Settings) -> int:
    """The file that holds the reference, or else the first microphone that is asked for."""
    owners = _owners(parts)
    asked = [settings.reference] if settings.reference else settings.channels
    channels = [x for x in asked or range(1, len(owners) + 1) if x not in (settings.loopback or ())]
    return next((owners[channel - 1] for channel in channels if channel <= len(owners)), 0)


def _lateness(
    parts: Sequence[Source], excerpts: Sequence[Excerpt], first: int
) -> tuple[dict[int, float], bool]:
    """The seconds by which a sound comes later in each file that can be placed than in the first.

    Also returns whether a time code has moved any. It counts only where no sound is shared.
    """
    lates, waiting, by_time = {first: 0.0}, [first], False
    while waiting:
        known = waiting.pop(0)
        for number in (x for x in range(len(parts)) if x not in lates):
            if lag := lag_between(excerpts[number], excerpts[known]):
                late = lag.late + lates[known]
                lates[number] = next((x for x in lates.values() if abs(x - late) < _TOGETHER), late)
                waiting.append(number)
        pairs = [(x, y) for x in range(len(parts)) if x not in lates for y in lates]
        for number, other in () if waiting else pairs:
            lengths = excerpts[number].seconds, excerpts[other].seconds
            if (timed := _late_by_time(parts[number], parts[other], *lengths)) is not None:
                lates[number], waiting = lates[other] + timed, [number]
                by_time |= timed != 0
                break
    return lates, by_time


def _late_by_time(one: Source, other: Source, *lengths: float | None) -> float | None:
    """None unless both have a time code, by which they overlap. Many writers leave it at 0."""
    if not one.bext or not other.bext:
        return None
    ours, theirs = (x.time_reference / x.rate for x in (one, other))
    late = (theirs - ours + _DAY / 2) % _DAY - _DAY / 2
    overlap = -(lengths[1] or np.inf) < late < (lengths[0] or np.inf)
    return late if overlap and (ours or theirs) else None


def _joined(
    name: str,
    parts: list[Source],
    first: int,
    lates: dict[int, float],
    lost: list[int],
    by_time: bool,
    seconds: list[float | None],
    warn: Warn,
) -> Source:
    """The `lost` files have sound that nothing places. A silent one fits anywhere."""
    reference, known = parts[first], [x for x in seconds if x is not None]
    alike = all(part.rate == reference.rate for part in parts)
    even = np.ptp(known or [0]) <= ROUNDING
    near = may_be_one_take([round(x * reference.rate) for x in known] or [0], reference.rate)
    one_length = near if alike else even
    # Files that start and end about together are left whole, and the engine lines them up.
    together = one_length and max(map(abs, lates.values())) <= OFFSET and not by_time
    for number in lost:
        unknown = f"{parts[number].name} shares no sound with {reference.name}"
        if not one_length or parts[number].channels > 2:
            raise RankdefError(
                f"{unknown}, and no BWF time says where it belongs"
                f"{'' if even else ', and their lengths differ'}; give files of one take that "
                f"start within {APART} min, or if they start together, join them with sox -M"
            )
        if not even:
            warn(f"{unknown}, and is taken to start with it; check that they are one take")
    shifts = [0 if together else lates.get(number, 0.0) for number in range(len(parts))]
    placed = [
        Placed(shift, max(-round(shift * reference.rate), 0), found=number in lates)
        for number, shift in enumerate(shifts)
    ]
    sources = [converted(part, reference.rate, warn) for part in parts]
    if together:
        source = side_by_side(name, sources, checked=bool(lost))
    else:
        source = _on_time_line(name, sources, first, placed, warn)
    # Only a file that has the output's time line can lend it a time code, or markers.
    lenders = [x for i, x in enumerate(parts) if not lates.get(i) and x.rate == reference.rate]
    notes = [cast(dict[bytes, bytes], part.metadata) for part in (reference, *lenders)]
    origin, owners = source.origin, _owners(parts)
    return replace(
        source,
        metadata=ChainMap(*notes),
        description=reference.description,
        origin=origin and replace(origin, late=lates.get(owners[origin.channel - 1], 0.0)),
        placed=tuple(placed[number] for number in owners),
    )


def _on_time_line(
    name: str, parts: list[Source], first: int, placed: list[Placed], warn: Warn
) -> Source:
    """It starts and ends with the `first`."""
    moved = [_moved(part, place, warn) for part, place in zip(parts, placed, strict=True)]
    ended = False

    def read(count: int) -> Array:
        nonlocal ended
        own = moved[first].read(count)
        blocks = [own if part is moved[first] else part.read(len(own)) for part in moved]
        if len(own) < count and not ended:
            ended = True
            for part, place in zip(parts, placed, strict=True):
                if place.stop is None:
                    _pass_over(part, None, "after the output ends", warn)
        return np.hstack([np.pad(x, ((0, len(own) - len(x)), (0, 0))) for x in blocks])

    return replace(side_by_side(name, parts, checked=False), length=parts[first].length, read=read)


def _moved(part: Source, place: Placed, warn: Warn) -> Source:
    """Its end is noted in `place` when it is reached, as a lossy file has no exact length."""
    position, early = 0, max(round(place.late * part.rate), 0)

    def read(count: int) -> Array:
        nonlocal position, early
        if early:
            _pass_over(part, early, "before the output starts", warn)
            early = 0
        silent = min(max(place.start - position, 0), count)
        if place.stop is not None or silent == count:
            block = np.zeros((silent, part.channels), np.float32)
        else:
            block = np.pad(part.read(count - silent), ((silent, 0), (0, 0)))
        position += len(block)
        if len(block) < count and place.stop is None:
            place.stop = position
        return block

    return replace(part, read=read)


def _pass_over(part: Source, count: int | None, where: str, warn: Warn) -> None:
    """Read so many samples, or all, and warn if they hold speech."""
    done, speaks, size = 0, False, _LISTENED * part.rate
    while done != count and len(block := part.read(min(size, (count or done + size) - done))):
        done += len(block)
        rows = np.nan_to_num(block, posinf=0, neginf=0).T[:2]
        speaks = speaks or any(is_speech(voiced_frames(row, part.rate)) for row in rows)
    if speaks:
        warn(
            f"{part.name} has speech in the {done / part.rate:.2f} s {where}, which is cut off; "
            "name that file first, or give one of its channels as --reference, to keep it"
        )
