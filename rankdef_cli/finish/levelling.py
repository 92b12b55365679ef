"""Gains that make every talker as loud as the recording's speech is on average.

Each talker has a gain of their own, for their own part of the sound, so two who speak at once are
both levelled. It follows their loudness within their turns, and upward only where a voice is surely
heard. Between turns the gain is that of the loudest talker, so no pause is raised.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.findings import Findings
from rankdef_cli.finish.meter import RINGING, mean_level, step_levels, steps_at_once
from rankdef_cli.io.spool import Stems, spans

# Seconds.
_STEP = 0.025
_PHRASE = 3.0  # over which a talker's loudness is followed
_SURE = 0.7  # of speech, from which its loudness is believed in full
_RAMP = 0.125  # of a change of gain
# Decibels.
_GAP = 20.0  # under the loudness around it, from which a step holds no speech
_MOST_FOLLOWED = 18.0  # under a talker's own mean
MOST_RAISED = 30.0


@dataclass(frozen=True)
class Gains:
    """In dB, at the middle of each step."""

    step: int  # samples
    own: dict[str, Array]  # for each talker's part of the sound
    common: Array  # for what is nobody's
    changes: dict[str, float]  # of each talker's mean power

    def during(self, start: int, stop: int, talker: str = "") -> Array:
        """As an amplitude for each sample."""
        curve = self.own.get(talker, self.common)
        steps = np.arange(max(start // self.step - 1, 0), min(stop // self.step + 2, len(curve)))
        middles = (steps + 0.5) * self.step
        return np.asarray(np.interp(np.arange(start, stop), middles, 10 ** (curve[steps] / 20)))


def level_gains(stems: Stems, findings: Findings, rate: int) -> Gains:
    step = round(_STEP * rate)
    count, talkers = -(-findings.samples // step), dict[str, _Talker]()

    def within(times: Iterable[tuple[float, float]]) -> Array:
        steps = np.zeros(count, bool)
        for start, stop in times:
            steps[int(max(start, 0) * rate / step) : int(max(stop, 0) * rate / step) + 1] = True
        return steps

    voiced = _widened(within(findings.voiced))
    for name, members in findings.members.items():
        speaks = within(turn[:2] for turn in findings.turns if turn.talker == name)
        levels = _levels(partial(stems.read, members), speaks, rate, step)
        if np.isfinite(levels).any():
            talkers[name] = _Talker.of(levels, speaks, voiced)
    if not talkers:
        return Gains(step, {}, np.zeros(count), {})
    target = mean_level(*np.array([(x.level, x.seconds) for x in talkers.values()]).T)
    usual = {name: one.usual_gain(target) for name, one in talkers.items()}
    speaking = {name: one.gains(usual[name]) for name, one in talkers.items()}
    common = np.full(count, np.inf, np.float32)
    for name, one in talkers.items():
        np.minimum(common, speaking[name], out=common, where=one.speaks)
    common[np.isinf(common)] = min(0, *usual.values())
    own = {
        name: _ramped(np.where(one.speaks, speaking[name], np.minimum(common, usual[name])))
        for name, one in talkers.items()
    }
    changes = {name: mean_level(own[name], one.powers) for name, one in talkers.items()}
    return Gains(step, own, _ramped(common), changes)


def _levels(read: Callable[[int, int], Array], speaks: Array, rate: int, step: int) -> Array:
    """The loudness of each step in which one `speaks`, and -inf for the others."""
    levels, past = np.full(len(speaks), -np.inf, np.float32), round(RINGING * rate)
    for first, stop in spans(len(speaks), steps_at_once(rate, step)):
        if speaks[first:stop].any():
            levels[first:stop] = step_levels(read(first * step - past, stop * step), rate, step)
    return np.where(speaks, levels, -np.inf)


@dataclass(frozen=True)
class _Talker:
    speaks: Array  # in each step, with room for the ramps
    powers: Array  # at any scale
    seconds: float
    level: float  # their mean loudness
    fading: Array  # dB by which they are under that around each step

    @classmethod
    def of(cls, levels: Array, speaks: Array, voiced: Array) -> "_Talker":
        top, window = float(levels.max()), np.hanning(_PHRASE // _STEP // 2 * 2 + 1).astype("f4")
        powers, counted = 10 ** ((levels - top) / 10), np.isfinite(levels)
        for _ in range(2):
            heard = _convolved(counted.astype("f4"), window)
            around = _convolved(powers * counted, window) / (heard + 1e-9) + 1e-20
            counted &= powers > around * 10 ** (-_GAP / 10)
        mean = float(powers[counted].mean())
        fading = np.minimum(10 * np.log10(mean / around), _MOST_FOLLOWED * voiced)
        fading *= np.minimum(heard * _STEP / _SURE, 1)
        return cls(
            _widened(speaks),
            powers,
            float(counted.sum()) * _STEP,
            top + 10 * np.log10(mean),
            fading,
        )

    def usual_gain(self, target: float) -> float:
        return min(target - self.level, MOST_RAISED * min(self.seconds / _SURE, 1))

    def gains(self, usual: float) -> Array:
        return np.asarray(np.minimum(usual + self.fading, MOST_RAISED))


def _convolved(values: Array, window: Array) -> Array:
    return np.convolve(values, window)[len(window) // 2 :][: len(values)]


def _widened(steps: Array) -> Array:
    """By the room that a ramp needs."""
    return _convolved(steps, np.ones(round(_RAMP / _STEP), bool))


def _ramped(gains: Array) -> Array:
    window = np.hanning(round(_RAMP / _STEP) + 2)[1:-1]
    padded = np.pad(gains, len(window) // 2, "edge")
    return np.convolve(padded, window / window.sum(), "valid").astype(np.float32)
