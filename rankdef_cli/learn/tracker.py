"""Follow the talkers through a recording, one Window at a time."""

from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from rankdef_cli.dsp.types import Array
from rankdef_cli.learn.aim import Aim
from rankdef_cli.learn.audition import Audition, audition
from rankdef_cli.learn.noise_frames import MIN_CONTRAST, near_speech, thinned
from rankdef_cli.learn.survey import Survey, probe, resemblance, survey, unwhiten
from rankdef_cli.learn.talker import Talker, gentle, learn_talker
from rankdef_cli.learn.turns import Seat, find_seats
from rankdef_cli.learn.window import Layout, Window
from rankdef_cli.parallel import Workers
from rankdef_cli.settings import Settings

_REMEMBERED = 6  # seats
_SAME_SEAT = 0.6  # resemblance to a remembered seat
_UNMOVED = 0.85  # resemblance at which its Model may be kept...
_STALE = 5.0  # ...unless it now removes this many dB less noise
_FUTILE = 1.5  # dB; a Model that removes less noise than this costs more in distortion
_MORE = 2  # times the speech: enough to learn afresh, or too little to replace what is known
_CLEAR = 0.015  # a Seat's strength; noise that was in the noise frames stays below it
_STRIKING = 20.0  # dB of contrast, with which a third of that strength will do
_STANDS_OUT = 12.0  # dB of a doubtful first talker's beam, over its level in the given noise
MIN_SOUND = 0.2  # seconds with which anything can be learned


@dataclass(frozen=True)
class Turn:
    start: int  # frames of the Window
    stop: int
    talker: Talker | None  # None until one has been heard


@dataclass(frozen=True, eq=False)
class _Memory:
    talker: Talker
    onsets: Array  # unwhitened
    frames: int  # of speech that it was learned from
    heard: Audition  # on those


@dataclass
class Tracker:
    settings: Settings
    workers: Workers
    aim: Aim | None
    _layout: Layout | None = None
    _memories: list[_Memory] = field(default_factory=list)  # the most recent last

    def turns(self, window: Window, start: int, stop: int, last: bool) -> list[Turn]:
        """Who speaks from frame `start` to `stop`.

        The rest of the window is there to learn from.
        """
        if window.layout != self._layout:
            self._layout, self._memories = window.layout, []
        previous = self._memories[-1].talker if self._memories else None
        if window.undecided.sum() < window.stft.frames_in(MIN_SOUND):
            return [Turn(start, stop, previous)]
        looked = survey(probe(window.spectra, window.stft), window.sound, window.given, window.stft)
        seats = find_seats(looked, window.sound)
        talkers = [seat for seat in seats if _is_talker(seat, window)]
        doubtful = not talkers
        if doubtful and previous:
            return [Turn(start, stop, previous)]
        if doubtful:
            clearest = max(seats, key=lambda seat: seat.strength)
            talkers = [replace(clearest, frames=np.ones_like(window.sound))]

        if self.aim and (chosen := self.aim.choose(window, looked, talkers, previous)):
            heard = Audition(looked.levels, 0.0)
            self._memories = [_Memory(chosen, 0 * seats[0].onsets, 0, heard)]
            return [Turn(start, stop, chosen)]
        turns = self._follow(window, looked, talkers, start, stop)
        if doubtful and not last and not _stands_out(talkers[0], self._memories[-1].heard, window):
            self._memories = []
            return [Turn(start, stop, None)]
        return turns

    def _follow(
        self, window: Window, looked: Survey, seats: list[Seat], start: int, stop: int
    ) -> list[Turn]:
        labels = np.select([seat.frames for seat in seats], range(len(seats)), -1)
        # A stretch with no talker goes to the talker before it, or else to the first.
        spoken = labels >= 0
        labels = labels[
            np.maximum.accumulate(np.where(spoken, np.arange(len(labels)), spoken.argmax()))
        ]
        edges = [start, *(start + 1 + np.flatnonzero(np.diff(labels[start:stop]))), stop]
        by_last_turn = reversed(dict.fromkeys(labels[edges[-2::-1]]))
        talkers = {
            label: self._recall(window, looked, seats[label], labels == label)
            for label in by_last_turn
        }
        return [Turn(int(low), int(high), talkers[labels[low]]) for low, high in pairwise(edges)]

    def _recall(self, window: Window, looked: Survey, seat: Seat, frames: Array) -> Talker:
        """A remembered talker if it still serves, else one learned now from `frames`."""
        matches = {m: resemblance(m.onsets, seat.onsets, looked.white) for m in self._memories}
        known = max(
            (m for m in matches if matches[m] > _SAME_SEAT), key=matches.__getitem__, default=None
        )
        self._memories = [memory for memory in self._memories if memory is not known]
        active = near_speech(looked.levels, seat.frames & window.sound & ~window.given, window.stft)
        speech = int(active.sum())
        if known and speech > _MORE * known.frames:
            known = None
        if known and (
            _MORE * speech < known.frames
            or (matches[known] > _UNMOVED and _still_fits(known, window, seat))
        ):
            memory = known
        else:
            # Some of a long silence is enough, or it would crowd the speech out.
            silent = frames & window.sound & ~active & ~window.given
            enough = max(speech // 2, window.stft.frames_in(3))
            lesson = active | window.given | thinned(silent, enough, window.stft)
            noise = looked.noise | (silent & seat.frames)
            predictor = known.talker.model.predictor if known else None
            talker = learn_talker(window, lesson, noise, self.settings, self.workers, predictor)
            heard = audition(window, talker, seat.frames)
            if heard.depth < _FUTILE and window.spectra.shape[2] > 1:
                talker = learn_talker(window, lesson, noise, gentle(self.settings), self.workers)
            memory = _Memory(talker, unwhiten(seat.onsets, looked.white), speech, heard)
        self._memories = [*self._memories, memory][-_REMEMBERED:]
        return memory.talker


def _is_talker(seat: Seat, window: Window) -> bool:
    if (seat.frames & window.undecided).sum() < 2 or seat.contrast < MIN_CONTRAST:
        return False
    needed = _CLEAR / 3 if seat.contrast > _STRIKING else _CLEAR
    return (
        seat.strength > needed or window.spectra.shape[2] == 1
    )  # one microphone has no directions


def _still_fits(known: _Memory, window: Window, seat: Seat) -> bool:
    return audition(window, known.talker, seat.frames).depth > known.heard.depth - _STALE


def _stands_out(seat: Seat, heard: Audition, window: Window) -> bool:
    """Whether a faint seat comes and goes, and its beam is ever far above the given noise."""
    given, rest = (heard.levels[window.sound & mask] for mask in (window.given, ~window.given))
    if seat.strength > _CLEAR:
        return True
    louder = not len(given) or np.quantile(rest, 0.97) > np.quantile(given, 0.97) + _STANDS_OUT
    return bool(seat.contrast > MIN_CONTRAST and louder)
