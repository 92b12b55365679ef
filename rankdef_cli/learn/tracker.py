"""Follow the talkers through a recording, one Window at a time."""

from dataclasses import dataclass, field, replace

import numpy as np

from rankdef_cli.dsp.types import Array
from rankdef_cli.learn.aim import Aim
from rankdef_cli.learn.audition import audition
from rankdef_cli.learn.noise_frames import MIN_CONTRAST
from rankdef_cli.learn.survey import Survey, probe, resemblance, survey, unwhiten
from rankdef_cli.learn.talker import Talker, learn_talker
from rankdef_cli.learn.turns import Seat, find_seats
from rankdef_cli.learn.window import Layout, Window
from rankdef_cli.parallel import Workers
from rankdef_cli.settings import Settings

_REMEMBERED = 6  # seats
_SAME_SEAT = 0.6  # resemblance to a remembered seat
_UNMOVED = 0.85  # resemblance at which its Model may be kept...
_STALE = 3.0  # ...unless it now removes this many dB less noise
_MORE = 2  # times the speech: enough to learn afresh, or too little to replace what is known
_CLEAR = 0.015  # a Seat's strength; noise that was in the noise frames stays below it
_STANDS_OUT = 12.0  # dB
MIN_SOUND = 0.2  # seconds with which anything can be learned


@dataclass(frozen=True)
class Turn:
    start: int  # frames of the Window
    stop: int
    talker: Talker | None  # None until one has been heard


@dataclass(frozen=True, eq=False)
class _Memory:
    talker: Talker
    onsets: Array
    frames: int  # of speech that it was learned from
    depth: float  # as an Audition found them then
    levels: Array


@dataclass
class Tracker:
    settings: Settings
    workers: Workers
    aim: Aim | None
    _layout: Layout | None = None
    _memories: list[_Memory] = field(default_factory=list)  # the most recent last

    def turns(self, window: Window, start: int, stop: int, last: bool) -> list[Turn]:
        """Who speaks in the frames from `start` to `stop`. The rest of the window is there to learn from."""
        if window.layout != self._layout:
            self._layout, self._memories = window.layout, []
        previous = self._memories[-1].talker if self._memories else None
        if (window.own & ~window.given).sum() < window.stft.frames_in(MIN_SOUND):
            return [Turn(start, stop, previous)]
        looked = survey(probe(window.spectra, window.stft), window.sound, window.given, window.stft)
        seats = self._talkers(find_seats(looked, window.sound), window)
        if seats and self.aim and not self.aim.suits(window, looked, seats):
            talker = self.aim.single_out(window, looked, quiet=previous is not None)
            if talker:
                self._memories = [_Memory(talker, 0 * seats[0].onsets, 0, 0.0, looked.levels)]
            if talker or previous:
                return [Turn(start, stop, talker or previous)]
        if not seats:
            return [Turn(start, stop, previous)]

        # A stretch with no talker goes to the talker before it, or else to the first.
        labels = np.select([seat.frames for seat in seats], range(len(seats)), -1)
        spoken = np.flatnonzero(labels >= 0)
        labels = labels[
            np.maximum.accumulate(np.where(labels >= 0, np.arange(len(labels)), spoken[0]))
        ]
        edges = [start, *(start + 1 + np.flatnonzero(np.diff(labels[start:stop]))), stop]
        silent = ~np.any([seat.frames for seat in seats], axis=0)
        by_last_turn = list(dict.fromkeys(labels[edges[-2::-1]]))[::-1]
        learned = {
            label: self._learn(window, looked, seats[label], silent) for label in by_last_turn
        }
        if (
            not previous
            and not last
            and seats[0].strength <= _CLEAR
            and not _stands_out(seats[0], learned[0].levels, window)
        ):
            self._memories = []
            return [Turn(start, stop, None)]
        return [
            Turn(int(low), int(high), learned[labels[low]].talker)
            for low, high in zip(edges, edges[1:], strict=False)
        ]

    def _talkers(self, seats: list[Seat], window: Window) -> list[Seat]:
        """The seats that are not noise. Until a talker has been heard, the clearest seat counts."""
        seats = [
            seat for seat in seats if (seat.frames & window.own & ~window.given).sum() > 1
        ] or seats
        talkers = [
            seat for seat in seats if seat.strength > _CLEAR and seat.contrast > MIN_CONTRAST
        ]
        if window.spectra.shape[2] == 1:  # no directions to go by
            talkers = [seat for seat in seats if seat.contrast > MIN_CONTRAST]
        if talkers or self._memories:
            return talkers
        return [
            replace(max(seats, key=lambda seat: seat.strength), frames=np.ones_like(window.sound))
        ]

    def _learn(self, window: Window, looked: Survey, seat: Seat, silent: Array) -> _Memory:
        matches = {
            memory: resemblance(memory.onsets, seat.onsets, looked.white)
            for memory in self._memories
        }
        known = max(
            (m for m in matches if matches[m] > _SAME_SEAT), key=matches.__getitem__, default=None
        )
        speech = int((seat.frames & window.sound & ~looked.noise).sum())
        if known and speech > _MORE * known.frames:
            self._memories.remove(known)
            known = None
        if known and (
            _MORE * speech < known.frames
            or (
                matches[known] > _UNMOVED
                and audition(window, known.talker, seat.frames).depth > known.depth - _STALE
            )
        ):
            memory = known
        else:
            # Some of a long silence is enough, or it would crowd the speech out.
            spare = silent & (np.cumsum(silent) <= max(speech // 2, window.stft.frames_in(2)))
            predictor = known.talker.model.predictor if known else None
            talker = learn_talker(
                window,
                seat.frames | window.given | spare,
                looked.noise,
                self.settings,
                self.workers,
                predictor,
            )
            heard = audition(window, talker, seat.frames)
            memory = _Memory(
                talker, unwhiten(seat.onsets, looked.white), speech, heard.depth, heard.levels
            )
        self._memories = [*(m for m in self._memories if m is not known), memory][-_REMEMBERED:]
        return memory


def _stands_out(seat: Seat, levels: Array, window: Window) -> bool:
    """Whether the beam is ever much louder than it is in the given noise."""
    given, rest = (levels[window.sound & mask] for mask in (window.given, ~window.given))
    return not len(given) or bool(
        seat.contrast > MIN_CONTRAST
        and np.quantile(rest, 0.97) > np.quantile(given, 0.97) + _STANDS_OUT
    )
