"""A take that is spread over several files or streams."""

import glob
import os
import re
from collections import ChainMap
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any, cast

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.errors import RankdefError
from rankdef_cli.io.audio.pcm import ENCODINGS
from rankdef_cli.io.audio.source import Origin, Source

# Separate recorders may differ in length by their offset in seconds, and by their drift.
OFFSET, DRIFT = 2.01, 200e-6
ROUNDING = 0.01  # seconds by which the tracks of one recorder may
Take = str | tuple[str, ...]  # a file or a pattern, or several of them in channel order


def natural_key(name: str) -> list[Any]:
    """Sorts CH9 before CH10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", name))]


def take_name(take: Take) -> str:
    return take if isinstance(take, str) else " ".join(take)


def expand(take: Take) -> list[str]:
    """The files that a name stands for: itself if it exists, else the matches of a pattern."""
    if not isinstance(take, str):
        return [path for name in take for path in expand(name)]
    if take == "-" or os.path.lexists(take):
        return [take]
    try:
        # Brackets are more often part of a name than a character class.
        matches = glob.glob(take.replace("[", "[[]")) or glob.glob(take)
    except (RecursionError, ValueError):  # too deep, or not a name that this system can hold
        matches = []
    return sorted(matches, key=natural_key) or [take]


def may_be_one_take(lengths: Sequence[int], rate: int) -> bool:
    return max(lengths) - min(lengths) <= OFFSET * rate + DRIFT * max(lengths)


def check_narrow(parts: list[Source]) -> None:
    for part in parts:
        if part.channels > 2:
            raise RankdefError(
                f"{part.name}: {part.channels} channels, but a pattern's files must be mono or "
                "stereo; name a take's files one by one, with -o before the output, or give "
                "separate recordings to `rankdef batch`"
            )


def join_files(name: str, parts: list[Source]) -> Source:
    """As they are, where they cannot be lined up or need not be."""
    if len(parts) == 1:
        return parts[0]
    piped = any(part.piped for part in parts)
    for part in parts:
        if part.rate != parts[0].rate:
            raise RankdefError(
                f"{parts[0].name} is at {parts[0].rate} Hz but {part.name} at {part.rate} Hz; "
                f"give files of one take{', as a pipe cannot be lined up' * piped}"
            )
    return replace(side_by_side(name, parts, checked=True), piped=piped)


def side_by_side(name: str, parts: list[Source], *, checked: bool) -> Source:
    """The parts' channels in order. One that ends early is padded, within limits if `checked`."""
    rate, totals = parts[0].rate, np.zeros(len(parts), int)

    def check(lengths: Array) -> None:
        if checked and not may_be_one_take(lengths.tolist(), rate):
            raise RankdefError(
                f"lengths differ: {parts[lengths.argmin()].name} ends at "
                f"{lengths.min() / rate:.3f} s but {parts[lengths.argmax()].name} goes on; "
                "give files of one take"
            )

    def read(count: int) -> Array:
        blocks = [part.read(count) for part in parts]
        totals[:] += [len(block) for block in blocks]
        check(totals)
        longest = max(map(len, blocks))
        return np.hstack([np.pad(block, ((0, longest - len(block)), (0, 0))) for block in blocks])

    lengths = [part.length for part in parts if part.length is not None]
    if known := len(lengths) == len(parts):
        check(np.array(lengths))
    widest = max(parts, key=lambda part: ENCODINGS.get(part.subtype, (0, 2))[1])
    return Source(
        name,
        rate,
        sum(part.channels for part in parts),
        widest.subtype,
        max(lengths) if known else None,
        read,
        ChainMap(*(cast(dict[bytes, bytes], part.metadata) for part in parts)),
        files=tuple(part.name for part in parts for _ in range(part.channels)),
        origin=_video_among(parts),
        other_order=_other_order(parts),
        description=parts[0].description,
        left_out=tuple(stream for part in parts for stream in part.left_out),
    )


def _counted(parts: list[Source]) -> Iterator[tuple[int, Source]]:
    """Each part, with the number of channels before it."""
    return zip(accumulate((part.channels for part in parts), initial=0), parts, strict=False)


def _video_among(parts: list[Source]) -> Origin | None:
    """The first that has a picture."""
    for before, part in _counted(parts):
        if part.origin:
            return replace(part.origin, channel=before + 1)
    return None


def _other_order(parts: list[Source]) -> tuple[int, ...]:
    if not any(part.other_order for part in parts):
        return ()
    return tuple(
        before + number
        for before, part in _counted(parts)
        for number in part.other_order or range(1, part.channels + 1)
    )
