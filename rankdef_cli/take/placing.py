"""Where each recorder lies against the reference: by the sound they share, or by time codes."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import islice
from typing import NamedTuple

from rankdef_cli.dsp import Array
from rankdef_cli.errors import RankdefError
from rankdef_cli.io.audio.source import Source
from rankdef_cli.sync.clock import Clock
from rankdef_cli.sync.coarse import ANY_TALKER, RATE
from rankdef_cli.sync.fine import Pair, Track
from rankdef_cli.sync.line import NEAR, ONE_ARRAY, ONE_FILE, Line, find_line, fit_line
from rankdef_cli.take.excerpt import FIRST, MOST, Excerpt, File, Opening, only

APART = 10  # minutes by which recorders may start apart, and still overlap enough in the MOST
_TOGETHER = 0.025  # seconds within which files are taken for one recorder's, and move as one
_DIRECT = 0.1  # of the strongest peak's energy; an echo's is weaker
_GLANCE = 2.1  # seconds at a time, in which the channels of one array show that they are in step
_LIVELY = 2.0  # dB by which a level swings, if there is more than hiss
_ROOMS = 3  # channels that share no sound with each other, for which the rest are searched
_DAY = 86400


class Lag(NamedTuple):
    """Of one recording against another."""

    late: float = 0.0  # seconds by which a sound comes later in it, where they begin to overlap
    drift: float = 0.0  # by which its clock runs fast
    timed: bool = False  # it is known from time codes alone

    def __call__(self, seconds: float) -> float:
        """The other's time, at this time of its own."""
        shared = max(-self.late, 0)
        return shared + (seconds - self.late - shared) / (1 + self.drift)


def place_files(
    files: Sequence[File], parts: Sequence[Source], seconds: Sequence[float], first: int
) -> tuple[dict[int, Lag], list[int]]:
    """The lags against the `first` of those that can be placed, and the others that have sound.

    `parts` are the files, opened, and `seconds` their lengths. A time code counts only where no
    sound is shared.
    """
    with ExitStack() as stack:
        sounds = {
            number: Excerpt(stack.enter_context(file.open())).opening
            for number, file in enumerate(files)
        }
        lags: dict[int, Lag] = {}
        placed: tuple[int, Lag] | None = first, Lag()
        while placed:
            _spread(*placed, lags, sounds, 0.0)
            placed = _by_time(parts, seconds, lags)
        lost = [x for x, sound in sounds.items() if x not in lags and sound(MOST).any()]
    for number in lost:
        if parts[number].time_reference and parts[first].time_reference:
            raise RankdefError(
                f"{parts[number].name} shares no sound with {parts[first].name}, and their BWF "
                f"times lie over {APART} min apart; give separate takes to `rankdef batch`, "
                "or if they start together, join them with sox -M"
            )
    return lags, lost


def place_channels(file: File, channels: Sequence[int]) -> dict[int, Lag]:
    """The lags of those of a file's `channels` that have their sound at other times than the first.

    Channels count from 0.
    """
    with file.open() as source:
        leaders = _leaders(only(source, channels))
    if len(alone := sorted(set(leaders))) < 2:
        return {}
    with file.open() as source:
        excerpt = Excerpt(only(source, [channels[x] for x in alone]), each_channel=True)
        sounds: dict[int, Opening] = {
            leader: partial(excerpt.opening, channel=row)
            for row, leader in enumerate(alone)
            if any(excerpt.liveliness(seconds, row) > _LIVELY for seconds in (FIRST, MOST))
        }
        lags: dict[int, Lag] = {}
        for first in islice((leader for leader in sounds if leader not in lags), _ROOMS):
            _spread(first, Lag(), lags, sounds, ONE_FILE)
    return {x: lags[leader] for x, leader in zip(channels, leaders, strict=True) if leader in lags}


def _leaders(source: Source) -> list[int]:
    """For each channel, the first that its opening is in step with. An array takes one glance."""
    leaders = list(range(source.channels))
    for block in islice(source.blocks(round(_GLANCE * source.rate)), int(FIRST / _GLANCE)):
        heard: list[int] = []
        for row in sorted(set(leaders)):
            pairs = ((x, Pair(block[:, row], block[:, x], source.rate)) for x in heard[:_ROOMS])
            leader = next((other for other, pair in pairs if _in_step(pair)), row)
            leaders = [leader if one == row else one for one in leaders]
            if leader == row and block[:, row].any():
                heard.append(row)
        if len(set(leaders)) == 1:
            break
    return leaders


def _in_step(pair: Pair) -> bool:
    return fit_line(Track.along(pair, Clock()).in_blocks(), ONE_ARRAY) is not None


def _spread(
    first: int, lag: Lag, lags: dict[int, Lag], sounds: Mapping[int, Opening], share: float
) -> None:
    """Enter `first` in `lags`, and then all that some chain of shared sound ties to it."""
    lags[first], waiting = lag, [first]
    while waiting:
        known = waiting.pop(0)
        for number in [x for x in sounds if x not in lags]:
            if found := _lag_between(sounds[number], sounds[known], share):
                late = lags[known].late + found.late
                late = next((x.late for x in lags.values() if abs(x.late - late) < _TOGETHER), late)
                lags[number] = Lag(late, lags[known].drift + found.drift)
                waiting.append(number)


def _lag_between(late: Opening, early: Opening, share: float) -> Lag | None:
    found = _lag(late(FIRST), early(FIRST), share)
    # A short excerpt may hold only a repeat of the other's sound, such as a jingle.
    if found and abs(found.late) < NEAR:
        return found
    if all(len(sound(FIRST)) < FIRST * RATE for sound in (late, early)):
        return found
    return _lag(late(MOST), early(MOST), share)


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


def _by_time(
    parts: Sequence[Source], seconds: Sequence[float], lags: Mapping[int, Lag]
) -> tuple[int, Lag] | None:
    """A file that its time code puts beside one that has been placed, and its lag."""
    stamped = [number for number, part in enumerate(parts) if part.bext]
    for number, other in ((x, y) for x in stamped if x not in lags for y in stamped if y in lags):
        ours, theirs = (parts[x].time_reference / parts[x].rate for x in (number, other))
        late = (theirs - ours + _DAY / 2) % _DAY - _DAY / 2
        gap = max(late - seconds[number], -late - seconds[other])
        # Many writers leave the time at 0, so that counts only if it makes the files overlap.
        allowed = 60 * APART if ours and theirs else 0
        if (ours or theirs) and gap < allowed:
            return number, Lag(lags[other].late + late, timed=late != 0)
    return None
