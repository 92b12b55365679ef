"""A window's Model: the last one while it still explains what is heard, or else a new one."""

from dataclasses import dataclass, replace

import numpy as np

from rankdef_cli.channels.levels import ChannelMap
from rankdef_cli.dsp.linalg import TINY
from rankdef_cli.dsp.smoothing import moving_mean
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.dsp.types import Array
from rankdef_cli.model.fit import Fit, fit_model
from rankdef_cli.model.geometry import Locator
from rankdef_cli.model.model import Predictors
from rankdef_cli.model.places import SYLLABLE
from rankdef_cli.model.search import Mixture, Search
from rankdef_cli.model.window import Window
from rankdef_cli.parallel import Workers
from rankdef_cli.settings import Settings

_MIN_SOUND = 0.2  # seconds with which anything can be learned
_OUTGROWN = 1.1  # times the frames that a Model was learned from, which call for a new one
TO_INHERIT = 3.0  # seconds of sound, with less of which a Model is of no use to the next
_RENEWAL_PASSES = 2  # for a Model whose talkers only shift or grow in number; more gain little
_HEIR = 0.5  # the likeness of two activities, above which one place takes the other's predictor
# Each of these calls for a new Model.
_NEW_TALKER = 0.05  # a new place's activity, times the belief in it, over half of the known ones'
_NEW_NOISE = 0.2  # the mean activity of a new noise
_STALE = 3.0  # dB less noise that a beam now removes
_MORE = 0.1  # a talker's mean activity, over twice that which they were learned from
_SAME_TURNS = 0.7  # the likeness of two activities, above which they are one talker's


@dataclass(frozen=True, eq=False)
class Learned:
    fit: Fit
    channels: ChannelMap
    origin: Mixture  # of the window that it was fitted to
    heard: Mixture  # of the present window; the places of `origin` come first
    frames: int  # with sound, in that first window
    age: int  # how many Models in a row have inherited predictors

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
        heard = replace(previous.origin, activity=silence, pauses=window.given)
        return replace(previous, heard=heard)
    search, reused, serves = Search(window, locator, settings, workers), None, False
    if previous and previous.frames > stft.frames_in(TO_INHERIT * settings.live):
        reused = replace(previous, heard=search.follow(previous.origin))
        serves = frames < _OUTGROWN * previous.frames and still_serves(reused)
        if serves and not hears_a_newcomer(reused, stft):
            return reused
    mixture = search.afresh(followed=serves)
    del search  # and its spectra
    if not mixture.beliefs.any() and not settings.live and (reused or not insist):
        return reused
    if reused and (
        (serves and _knows_all(reused, mixture)) or (mixture.missed_doa and reused.origin.aimed)
    ):
        return reused
    inherited, age = {}, 0
    if reused and (serves or settings.live):
        settings = replace(settings, passes=min(settings.passes, _RENEWAL_PASSES))
        inherited, age = inheritance(reused, mixture), reused.age + 1
    fit = fit_model(window, mixture, settings, workers, inherited, age)
    return Learned(fit, window.channels, mixture, mixture, frames, age)


def inheritance(learned: Learned, fresh: Mixture) -> Predictors:
    """The Model's predictors, by the places of a `fresh` search that are active when theirs are."""
    known, found = (
        x / (np.linalg.norm(x, axis=1, keepdims=True) + TINY)
        for x in (learned.activity, fresh.activity[fresh.talkers])
    )
    model = learned.fit.model
    predictors: Predictors = {None: model.predictor}
    for place, likeness in enumerate(found @ known.T):
        heir = int(likeness.argmax())
        own = model.turn_predictors.get(heir) if heir or model.turn_predictors else model.predictor
        if likeness.max() > _HEIR and own:
            predictors[place] = own
    return predictors


def still_serves(learned: Learned) -> bool:
    """Whether the Model is still good for the talkers that it has."""
    origin, heard, talkers = learned.origin, learned.heard, learned.origin.talkers
    before, now = (x.activity[talkers].mean(1) for x in (origin, heard))
    return bool(
        heard.activity[len(origin.beliefs) :].mean(1).max(initial=0) < _NEW_NOISE
        and heard.shut_out <= learned.fit.model.unwanted_voices
        and heard.depths[talkers[0]] > origin.depths[talkers[0]] - _STALE
        and (learned.wanted[talkers] * (now - 2 * before)).max() < _MORE
    )


def hears_a_newcomer(learned: Learned, stft: Stft) -> bool:
    talkers, activity = learned.origin.talkers, learned.wanted[:, None] * learned.heard.activity
    syllables = moving_mean(activity, stft.frames_in(SYLLABLE))
    excess = np.delete(syllables, talkers, 0) - syllables[talkers].max(0) / 2
    return bool(excess.max(initial=0) >= _NEW_TALKER)


def _knows_all(learned: Learned, fresh: Mixture) -> bool:
    """Whether every talker of a `fresh` search is active when one of the Model's is, and as much.

    A place that its talker has shifted from is still active at the same times, but weakly.
    """
    known, found = learned.activity, fresh.activity[fresh.talkers]
    ours, theirs = (np.linalg.norm(x, axis=1) + TINY for x in (known, found))
    likeness = found @ known.T / (theirs[:, None] * np.maximum(ours, theirs[:, None]))
    return bool((likeness.max(1) > _SAME_TURNS).all())
