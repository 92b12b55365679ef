"""Stretches whose Models follow the talkers, window by window."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rankdef_cli.learn.aim import Aim
from rankdef_cli.learn.model import Model
from rankdef_cli.learn.tracker import Tracker, Turn
from rankdef_cli.learn.window import Window
from rankdef_cli.stream.notes import check_given_noise, note_model, note_noise
from rankdef_cli.stream.stretch import Stretch, idle, pieces, window_spans
from rankdef_cli.stream.windows import WindowCutter


def learned_stretches(cutter: WindowCutter, aim: Aim | None) -> Iterator[Stretch]:
    tracker, checked = Tracker(cutter.settings, cutter.workers, aim), False

    def through(first: int, stop: int, done: int, until: int) -> Iterator[Stretch]:
        nonlocal checked
        window = cutter.cut(first, stop)
        if not checked and window.undecided.any():
            checked = True
            if not check_given_noise(cutter, window):
                cutter.forget_noise()
                window = replace(window, sound=window.own, given=np.zeros_like(window.given))
        shift, seen = window.start - first, set()
        for turn in tracker.turns(window, done + shift, until + shift, last=until == stop):
            talker, noise = turn.talker, window.given
            if talker and talker.window == first:
                noise = talker.noise
                if talker.model not in seen:
                    note_noise(cutter, window, talker)
                    direction = aim.locate(window, talker) if aim else None
                    note_model(
                        cutter, window, talker.model, turn.start - shift, talker.snr, direction
                    )
                    seen.add(talker.model)
            if not talker and window.undecided[turn.start : turn.stop].any():
                cutter.warn(
                    "part of the recording has no talker to learn from, and is only turned down"
                )
            for low, high, model in _runs(window, turn):
                yield from pieces(window, low, high, model, noise)

    for span in window_spans(cutter):
        yield from through(*span)


def _runs(window: Window, turn: Turn) -> Iterator[tuple[int, int, Model]]:
    """A turn's frames by Model. A predictor needs a past, which silence does not give it."""
    if not turn.talker:
        yield turn.start, turn.stop, idle(window)
        return
    warm, cold = turn.talker.model, turn.talker.cold
    # Only silence that outlasts a frame counts: after a short dropout most of the past is there.
    gap = window.stft.size // window.stft.hop
    heard = np.convolve(window.sound, np.ones(2 * gap + 1))[: len(window.sound)] > 0
    heard[: window.start + gap] &= window.sound[: window.start + gap]
    lacking = np.convolve(~heard, np.ones(warm.predictor.reach + 1))[turn.start : turn.stop] > 0
    edges = [0, *(1 + np.flatnonzero(np.diff(lacking)) if cold is not warm else ()), len(lacking)]
    for low, high in itertools.pairwise(edges):
        yield turn.start + int(low), turn.start + int(high), cold if lacking[low] else warm
