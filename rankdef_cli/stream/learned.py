"""Segments whose Models are learned from the recording, window by window."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rankdef_cli.channels.front_end import Preparer
from rankdef_cli.dsp.smoothing import runs
from rankdef_cli.dsp.types import Array
from rankdef_cli.engine.windows import WindowReader
from rankdef_cli.errors import Warn
from rankdef_cli.findings import Findings
from rankdef_cli.model.geometry import Locator
from rankdef_cli.model.places import frame_shares, turn_holders
from rankdef_cli.model.predictor import reach
from rankdef_cli.model.renewal import Learned, learn
from rankdef_cli.model.rivals import learn_rivals
from rankdef_cli.model.search import check_given_noise
from rankdef_cli.model.speakers import Roster
from rankdef_cli.model.window import Window
from rankdef_cli.parallel import Workers
from rankdef_cli.settings import Settings
from rankdef_cli.stream.describe import Bearings, describe_model, describe_noise, snr_db
from rankdef_cli.stream.segments import Passage, Segment, idle_segments, segments_of


def learned_passages(
    reader: WindowReader,
    preparer: Preparer,
    locator: Locator | None,
    roster: Roster,
    settings: Settings,
    findings: Findings,
    warn: Warn,
    *,
    split: bool,
) -> Iterator[Passage]:
    """One for each window. Using it up needs nothing that the next ones change."""
    known: dict[Learned, tuple[int, ...]] = {}  # each group's latest, and its places' talkers
    bearings = Bearings(findings)
    checked = False

    def segments(
        window: Window, done: int, until: int, main: bool, insist: bool
    ) -> Iterator[Segment]:
        rows = window.channels.rows
        earlier = [one for one in known if set(one.channels.rows) & set(rows)]
        previous = earlier[0] if earlier else None
        here = locator.of(list(rows)) if locator and main else None
        told = settings if main else replace(settings, doa=None)
        learned = learn(window, previous, here, told, reader.workers, warn, insist=insist)
        past_talkers = [known.pop(one) for one in earlier]
        low, high = (frame + window.start - window.first for frame in (done, until))
        if learned is None:
            if window.undecided[low:high].any():
                warn("part of the recording has no talker to learn from, and is only turned down")
            return idle_segments(window, low, high)
        model, pauses = learned.fit.model, learned.heard.pauses
        new = previous is None or learned.fit is not previous.fit
        talkers = known[learned] = (
            roster.assign(model, window.channels, learned.activity) if new else past_talkers[0]
        )
        if new and locator:
            bearings.take(locator.of(list(rows)), learned, talkers)
        if new and main:
            if not findings.models:
                describe_noise(findings, window, learned.heard.levels)
            direction = here.locate(model.steering[0], learned.fit.trust[0], warn) if here else None
            describe_model(findings, window, model, done, snr_db(window, pauses), direction)
        return _segments(window, low, high, learned, talkers, reader.workers if split else None)

    for first, stop, done, until in reader.spans(reach(reader.buffer.stft, 1, settings)):
        windows, prepared = reader.read(first, stop, preparer)
        expected = prepared.expected
        del prepared  # and its samples
        if not checked and windows[0].undecided.any():
            checked = True
            if not check_given_noise(windows[0], settings, warn):
                reader = replace(reader, noise_spans=(), noise_clips=())
                windows = [x.untold() for x in windows]
        insist = until == stop or len(windows) > 1
        main, *others = (segments(x, done, until, x is windows[0], insist) for x in windows)
        yield Passage(main, others, expected, last=until == stop)
        del windows, main, others  # before the next are read


def _segments(
    window: Window,
    low: int,
    high: int,
    learned: Learned,
    talkers: tuple[int, ...],
    splitters: Workers | None,
) -> Iterator[Segment]:
    """Each turn goes through its holder's predictor, and frames with no past through none.

    With `splitters`, those learn what each talker's track must keep out.
    """
    fit, activity = learned.fit, learned.activity
    shares, holders = frame_shares(activity, window.stft), turn_holders(activity, window.stft)
    rivals = {}
    if splitters:
        rivals = learn_rivals(window, fit.model, talkers, activity, shares, holders, splitters)
    predictors = [fit.model.predictor, *fit.model.turn_predictors.values()]
    choice = np.zeros(len(holders), int)
    for number, place in enumerate(fit.model.turn_predictors, 1):
        choice[holders == place] = number
    choice[_lack_a_past(window, max(predictor.reach for predictor in predictors))] = -1
    predictors.append(fit.no_past.predictor)
    for start, stop in runs(choice[low:high]):
        chosen = choice[low + start]
        model, pauses = fit.no_past if chosen < 0 else fit.model, learned.heard.pauses
        for segment in segments_of(window, low + start, low + stop, model, pauses, shares):
            yield replace(segment, predictor=predictors[chosen], talkers=talkers, rivals=rivals)


def _lack_a_past(window: Window, frames: int) -> Array:
    # Only silence that outlasts a frame counts: after a short dropout most of the past is there.
    gap, count = window.stft.size // window.stft.hop, len(window.sound)
    heard = np.convolve(window.sound, np.ones(2 * gap + 1))[:count] > 0
    heard[: window.start + gap] &= window.sound[: window.start + gap]
    return np.convolve(~heard, np.ones(frames + 1))[:count] > 0
