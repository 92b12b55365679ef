"""Which talkers are one person, and whose microphone is whose, once the recording has ended.

Talkers are numbered by place, so somebody who walks gets several numbers. Three kinds of evidence
add up to the log odds that two are one: their voices, a hand-over between neighbouring places, and
any time in which they speak at once.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from itertools import combinations, product

import numpy as np

from rankdef_cli.network.voiceprint import Voiceprint

Span = tuple[float, float]  # seconds
Pairs = Mapping[tuple[int, int], float]  # by two talkers' numbers, the lower first

# Log odds.
_STRANGERS = -3.0  # of any two places
_NEIGHBOURS = 2.0  # more for a hand-over between neighbours...
_SEAMLESS, _MOVING = 3.5, 2.0  # ...and more again if it has no pause, or else if one has moved
_JUMP = 1.5  # less for each change between far places but one, and for one that takes no time
_AT_ONCE = 10.0  # less for each second of that
_MOST_AGAINST = 8.0
_NEAR = (0.03, 0.2)  # the nearness from which places may be neighbours, and surely are
_STRIDE = 2.0  # times their nearness, if both have moved, as a walk goes on in a pause
# Seconds.
_HAND_OVER = 1.5  # the longest pause in one
_TOUCH, _FADING = 0.04, 0.18  # for which both are heard in a seamless one: at least, and usually
_BY_CHANCE = 0.01  # of each second of speech, in which another of one's places is heard too
_OWN = 12.0  # dB by which a talker's own microphone stands out from the next


@dataclass(frozen=True, eq=False)
class Person:
    turns: Mapping[int, list[Span]]  # by the number of each talker that they were taken for
    voice: Voiceprint

    def __add__(self, other: "Person") -> "Person":
        return Person({**self.turns, **other.turns}, self.voice + other.voice)

    @property
    def seconds(self) -> float:
        return sum(stop - start for spans in self.turns.values() for start, stop in spans)


def join_people(
    people: list[Person], nearness: Pairs, together: Pairs, count: int | None
) -> list[Person]:
    """The likeliest pair first, while one is likelier than not, or until `count` are left.

    `together` holds the seconds in which two talkers are heard in the same frames.
    """

    @cache
    def log_odds(pair: tuple[Person, Person]) -> float:
        return _by_places(*pair, nearness, together) + pair[0].voice.odds(pair[1].voice)

    while len(people) > (count or 1):
        pair = max(combinations(people, 2), key=log_odds)
        if not count and log_odds(pair) <= 0:
            break
        people = [pair[0] + pair[1] if x is pair[0] else x for x in people if x is not pair[1]]
    return people


def _by_places(one: Person, other: Person, nearness: Pairs, together: Pairs) -> float:
    """The log odds from each change between the two."""
    turns = [(*span, x) for x, spans in (one + other).turns.items() for span in spans]
    changes, (last, *later) = [], sorted(turns)
    for turn in later:
        if (turn[2] in one.turns) != (last[2] in one.turns):
            pair = min(turn[2], last[2]), max(turn[2], last[2])
            changes.append((turn[0] - last[1], nearness.get(pair, 0), together.get(pair, 0)))
        last = max(last, turn, key=lambda x: x[1])
    gaps, near, shared = np.transpose(changes)
    moved = [len(x.turns) > 1 for x in (one, other)]
    near, reached = np.interp([near, near * _STRIDE ** all(moved)], _NEAR, (0, 1))
    quick, how = gaps < _HAND_OVER, np.where(shared > _TOUCH, _SEAMLESS, _MOVING * any(moved))
    handed = (reached * quick * (_NEIGHBOURS + how)).max()
    jumps = (1 - 2 * near).sum() - 1 + ((1 - near) * quick).min()
    pairs = product(one.turns, other.turns)
    at_once = sum(together.get((min(pair), max(pair)), 0) for pair in pairs)
    at_once -= _FADING * (near * (gaps < 0)).sum() + _BY_CHANCE * min(one.seconds, other.seconds)
    against = _JUMP * max(jumps, 0) + _AT_ONCE * max(at_once, 0)
    return float(_STRANGERS + handed - min(against, _MOST_AGAINST))


def own_channels(snrs: list[Mapping[int, float]]) -> list[int | None]:
    """Of each person, given the dB by which each channel of their group hears them over its noise.

    A noisy microphone hears everybody badly, so each counts against how it hears the others.
    """
    owns: list[int | None] = []
    for one in snrs:
        others = [x for x in snrs if x is not one and x.keys() == one.keys()]
        margins = sorted((one[n] - np.mean([x[n] for x in others] or 0), n) for n in one)
        clear = len(one) == 1 or (one and margins[-1][0] - margins[-2][0] >= _OWN)
        owns.append(margins[-1][1] if clear else None)
    return [own if owns.count(own) == 1 else None for own in owns]
