"""A window's Model: the last one while it still explains what is heard, or else a new one."""

from dataclasses import dataclass, replace

import numpy as np

from rankdef_cli.channels.levels import ChannelMap
from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import TINY
from rankdef_cli.model.fit import Fit, fit_model
from rankdef_cli.model.geometry import Locator
from rankdef_cli.model.model import Predictors
from rankdef_cli.model.places import WORTH
from rankdef_cli.model.search import Mixture, Search
from rankdef_cli.model.window import Window
from rankdef_cli.parallel import Workers
from rankdef_cli.settings import Settings

_MIN_SOUND = 0.2  # seconds with which anything can be learned
_STALE = 3 * WORTH  # for a new Γ, as later pauses often hold more speech than a lead-in does
_OUTGROWN = 1.1  # times the frames that a Model was learned from, which call for a new one
_TO_KEEP = 3.0  # seconds of a live stream's sound, with less of which a Model is always renewed
_RENEWAL_PASSES = 2  # for a Model whose talkers only shift or grow in number; more gain little
_HEIR = 0.5  # the likeness of two activities, above which one place takes the other's predictor
_MORE = 0.1  # a talker's mean activity, over twice that which they were learned from


@dataclass(frozen=True, eq=False)
class Learned:
    fit: Fit
    channels: ChannelMap
    origin: Mixture  # of the window that it was fitted to
    heard: Mixture  # of the present window; the places of `origin` come first
    frames: int  # with sound, in that first window

    @property
    def is_new(self) -> bool:
        return self.heard is self.origin

    @property
    def wanted(self) -> Array:
        """The beliefs in the places heard, unless --doa has lost a talker that it once had."""
        return self.heard.beliefs * (self.heard.missed_doa <= self.origin.missed_doa)

    @property
    def activity(self) -> Array:
        """Of the Model's places in the present window, each weighted by the belief in it."""
        places = self.origin.talkers
        beliefs = np.maximum(self.origin.beliefs[places], self.heard.beliefs[places])
        return np.asarray(beliefs[:, None] * self.heard.activity[places])


def learn(
    window: Window,
    previous: Learned | None,
    locator: Locator | None,
    settings: Settings,
    workers: Workers,
    *,
    insist: bool,
) -> Learned | None:
    """None until a talker has been heard, unless one must `insist` on the likeliest place."""
    if previous and previous.channels != window.channels:
        previous, insist = None, True
    stft, frames = window.stft, int(window.sound.sum())
    # A live stream needs the noise's Γ before anybody speaks, to follow them from their first word.
    if (window.own if settings.live else window.undecided).sum() < stft.frames_in(_MIN_SOUND):
        if not previous:
            return None
        silence = np.zeros((len(previous.origin.activity), len(window.given)), np.float32)
        heard = replace(previous.origin, activity=silence, quiet=window.given)
        return replace(previous, heard=heard)
    search, reused = Search(window, locator, settings, workers), None
    holds = False  # whether the last Model is good for its own places
    if previous and previous.frames > stft.frames_in(_TO_KEEP * settings.live):
        reused = replace(previous, heard=search.follow(previous.origin))
        holds = not _is_outgrown(reused, frames) and search.staleness(previous.origin) < _STALE
        if holds and 0 < _lacking(reused) <= WORTH:  # a first round's rough λ makes little of it
            reused = replace(previous, heard=search.follow(previous.origin))
        if holds and _lacking(reused) <= WORTH:
            return reused
    mixture = search.afresh(followed=holds)
    del search  # and its spectra
    if not mixture.beliefs.any() and not settings.live and (reused or not insist):
        return reused
    if reused and mixture.missed_doa and reused.origin.aimed:
        return reused
    inherited: Predictors = {}
    if reused and (holds or settings.live):
        settings = replace(settings, passes=min(settings.passes, _RENEWAL_PASSES))
        # Short windows make a poor fit in the one round that an heir gets.
        inherited = {} if settings.live else inheritance(reused, mixture)
    fit = fit_model(window, mixture, settings, workers, inherited)
    return Learned(fit, window.channels, mixture, mixture, frames)


def inheritance(learned: Learned, fresh: Mixture) -> Predictors:
    """The Model's predictors, by the places of a `fresh` search that are active when theirs are."""
    known, found = (
        x / (np.linalg.norm(x, axis=1, keepdims=True) + TINY)
        for x in (learned.activity, fresh.activity[fresh.talkers])
    )
    model = learned.fit.model
    predictors: Predictors = {None: model.predictor}
    for place, likeness in enumerate(found @ known.T):
        if likeness.max() > _HEIR and (own := model.turn_predictors.get(int(likeness.argmax()))):
            predictors[place] = own
    return predictors


def _lacking(learned: Learned) -> float:
    """The worth of the best talker's place that the Model does not have, or must shut out."""
    if learned.heard.shut_out and not learned.fit.model.unwanted_voices:
        return np.inf
    worths = np.delete(learned.wanted * learned.heard.worths, learned.origin.talkers)
    return float(worths.max(initial=0))


def _is_outgrown(learned: Learned, frames: int) -> bool:
    """Whether there is now far more to learn from: so many `frames`, or one talker's speech."""
    talkers, before, heard = learned.origin.talkers, learned.origin.activity, learned.heard.activity
    # A place that was learned from a word or two loses much of its talker to new ones beside it.
    new = learned.wanted[len(before) :] @ heard[len(before) :]
    now = heard[talkers] * (1 + new / (heard[talkers].sum(0) + TINY))
    more = learned.wanted[talkers] * (now.mean(1) - 2 * before[talkers].mean(1))
    return bool(frames > _OUTGROWN * learned.frames or more.max() > _MORE)
