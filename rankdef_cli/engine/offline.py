"""The default schedule: each window is filtered with the Model that was learned from it."""

from collections.abc import Iterator
from itertools import pairwise
from weakref import WeakKeyDictionary

import numpy as np

from rankdef_cli.channels.notes import Notes
from rankdef_cli.dsp import Array
from rankdef_cli.dsp.smoothing import runs
from rankdef_cli.engine.buffer import SampleBuffer
from rankdef_cli.engine.learner import Group, Learner
from rankdef_cli.engine.noise import GivenNoise
from rankdef_cli.engine.plan import BLOCK_FRAMES, GATHERED, Plan
from rankdef_cli.engine.windows import Span, Spans
from rankdef_cli.filters.beamformer import Beamformer
from rankdef_cli.filters.block import Block, Step, Stretch
from rankdef_cli.model.activity import centred, frame_shares, turn_holders
from rankdef_cli.model.fit import Fit
from rankdef_cli.model.model import Model
from rankdef_cli.model.renewal import Learned
from rankdef_cli.model.speakers import Speakers, microphone_snrs
from rankdef_cli.model.window import Window
from rankdef_cli.parallel import Workers


class OfflineSchedule:
    frames = GATHERED

    def __init__(
        self, plan: Plan, buffer: SampleBuffer, noise: GivenNoise, notes: Notes, workers: Workers
    ) -> None:
        self._plan, self._buffer, self._noise = plan, buffer, noise
        self._notes, self._workers = notes, workers
        self._spans, self._learner = Spans(plan, buffer), Learner(plan, notes, workers)
        findings, count = notes.findings, plan.settings.talkers or 0
        self._speakers = Speakers(plan.stft, findings.nearest, findings.nearness, count)
        self._talkers = WeakKeyDictionary[Fit, tuple[int, ...]]()  # of each one's places
        self._located: dict[int, float] = {}  # how much of a talker gave their direction
        self._beamformers: dict[int, Beamformer] = {}  # each group's latest

    @property
    def wait(self) -> int:
        return self._spans.length + self._margins()[1] + 1

    def due(self) -> Iterator[Stretch]:
        while span := self._spans.next(*self._margins()):
            yield from self._stretches(span)

    def _margins(self) -> list[int]:
        """The frames around a window from which a channel that is out of step may be read."""
        margins = self._learner.front_end.aligner.margins(self._buffer.length)
        return [-(-samples // self._plan.stft.hop) for samples in margins]

    def _stretches(self, span: Span) -> Iterator[Stretch]:
        prepared = self._learner.prepare(self._buffer.so_far(), self._noise, span)
        yield Stretch(())  # the last window is then done with, and its memory free for this one
        windows = self._learner.windows(prepared, self._noise, span)
        check, reference = prepared.check, prepared.reference
        del prepared  # and its samples
        groups = self._learner(windows, span, last=span.ends(self._buffer))
        for window, learned in groups:
            if learned and learned.is_new:
                self._identify(window, learned)
            elif not learned and window.undecided[window.frames(span.low, span.high)].any():
                self._notes.warn(
                    "part of the recording has no talker to learn from, and is only turned down"
                )
        yield Stretch(self._steps(groups, span), check, reference)

    def _identify(self, window: Window, learned: Learned) -> None:
        """Whose a new Model's places are. One heard twice as much as before is located anew."""
        fit, amounts, locator = learned.fit, learned.activity.sum(1), self._plan.locator
        talkers = self._speakers.assign(fit.model, window.channels, learned.activity)
        self._talkers[fit] = talkers
        for place in np.argsort(-amounts, kind="stable"):
            if amounts[place] <= 2 * self._located.get(talkers[place], -1):
                continue
            self._located[talkers[place]] = amounts[place]
            numbers = [self._plan.rows[row] for row in window.channels.rows]
            snrs = microphone_snrs(fit.model, place, window.stft).tolist()
            self._notes.findings.snrs[talkers[place]] = dict(zip(numbers, snrs, strict=True))
            if locator:
                # Only the main place can show that the geometry is wrong, so these do not warn.
                here = locator.of(list(window.channels.rows))
                if found := here.locate(
                    fit.model.steering[place], fit.trust[place], lambda _: None
                ):
                    self._notes.findings.directions[talkers[place]] = found.azimuth, found.elevation

    def _steps(self, groups: list[Group], span: Span) -> Iterator[Step]:
        """Frames with no past to predict from have their own Model, and so their own Blocks."""
        pastless = [
            _lack_a_past(group)[group.window.frames(span.low, span.high)] for group in groups
        ]
        changes = sorted({span.low + edge for one in pastless for run in runs(one) for edge in run})
        cuts = [x for low, high in pairwise(changes) for x in range(low, high, BLOCK_FRAMES)]
        spans = list(pairwise([*cuts, span.high]))
        columns = [
            self._blocks(number, group, spans, lacking[np.subtract(cuts, span.low)])
            for number, (group, lacking) in enumerate(zip(groups, pastless, strict=True))
        ]
        return map(Step, cuts, zip(*columns, strict=True))

    def _blocks(
        self, number: int, group: Group, spans: list[tuple[int, int]], pastless: Array
    ) -> Iterator[Block]:
        (window, learned), stft = group, self._plan.stft
        if learned:
            models, talkers = (learned.fit.model, learned.fit.no_past), self._talkers[learned.fit]
            activity, pauses = learned.activity, learned.heard.pauses
        else:
            idle = window.idle_model()
            models, talkers, pauses = (idle, idle), (0,), window.given
            activity = np.ones((1, len(pauses)), np.float32)
        shares = frame_shares(activity, centred(stft))
        holders = turn_holders(activity, centred(stft))
        for (first, stop), lacking in zip(spans, pastless.tolist(), strict=True):
            frames = window.frames(first, stop)
            yield Block(
                first,
                window.spectra[:, window.start : frames.stop],
                window.treble[:, frames],
                window.channels,
                self._beamformer(number, models[lacking]),
                activity[:, frames],
                shares[:, frames],
                holders[frames],
                pauses[frames],
                window.voices and window.voices.during(frames),
                talkers,
                None if window.muted is None else window.muted[frames],
            )

    def _beamformer(self, group: int, model: Model) -> Beamformer:
        if group not in self._beamformers or self._beamformers[group].model is not model:
            psds = self._plan.psds and not group
            self._beamformers[group] = Beamformer(
                model, self._plan.settings, self._workers, psds=psds
            )
        return self._beamformers[group]


def _lack_a_past(group: Group) -> Array:
    window, count = group.window, len(group.window.sound)
    if not group.learned or not group.learned.fit.model.taps:
        return np.zeros(count, bool)
    reach = max(predictor.reach for predictor in group.learned.fit.model.predictors.values())
    # Only silence that outlasts a frame counts: after a short dropout most of the past is there.
    gap = window.stft.size // window.stft.hop
    heard = np.convolve(window.sound, np.ones(2 * gap + 1))[:count] > 0
    heard[: window.start + gap] &= window.sound[: window.start + gap]
    return np.convolve(~heard, np.ones(reach + 1))[:count] > 0
