"""A window's Model: the last one while it still explains what is heard, or else a new one."""

from dataclasses import dataclass, replace

import numpy as np

from rankdef_cli.channels.selection import ChannelMap
from rankdef_cli.dsp.smoothing import moving_mean
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.dsp.types import Array
from rankdef_cli.errors import Warn
from rankdef_cli.learn.direction import Locator
from rankdef_cli.learn.fit import Fit, fit_model
from rankdef_cli.learn.places import SYLLABLE
from rankdef_cli.learn.sources import Sources, find_sources
from rankdef_cli.learn.window import Window
from rankdef_cli.parallel import Workers
from rankdef_cli.settings import Settings

_MIN_SOUND = 0.2  # seconds with which anything can be learned
# What calls for a new Model: a new talker whose activity, times the belief in them, is this much
# over half of the known ones'...
_NEW_TALKER = 0.05
_NEW_NOISE = 0.2  # ...a new noise of this mean activity...
_STALE = 3.0  # ...a beam that now removes this many dB less noise...
_MORE = 0.1  # ...or a talker whose mean activity is this much over twice what was learned from


@dataclass(frozen=True)
class Learned:
    fit: Fit
    channels: ChannelMap
    origin: Sources  # of the window that it was fitted to
    heard: Sources  # of the present window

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
    warn: Warn,
    *,
    insist: bool,
) -> Learned | None:
    """None until a talker has been heard, unless one must `insist` on the likeliest place."""
    if previous and previous.channels != window.channels:
        previous, insist = None, True
    if window.undecided.sum() < window.stft.frames_in(_MIN_SOUND):
        if not previous:
            return None
        silence = np.zeros((len(previous.origin.activity), len(window.given)), np.float32)
        heard = replace(previous.origin, activity=silence, pauses=window.given)
        return replace(previous, heard=heard)
    reused = None
    if previous:
        heard = find_sources(window, locator, settings, workers, previous.origin)
        reused = replace(previous, heard=heard)
        if _explains(previous.origin, heard, window.stft):
            return reused
    sources = find_sources(window, locator, settings, workers)
    if not sources.beliefs.any() and (reused or not insist):
        return reused
    if sources.missed_doa:
        if previous and not previous.origin.missed_doa:
            return reused
        warn(f"no talker found at --doa {settings.doa:g}; keeping every talker instead")
    fit = fit_model(window, sources, settings, workers)
    return Learned(fit, window.channels, sources, sources)


def _explains(origin: Sources, heard: Sources, stft: Stft) -> bool:
    """Whether the places of `origin`, which come first in `heard`, are all that it needs."""
    wanted = heard.beliefs * (heard.missed_doa <= origin.missed_doa)
    syllables = moving_mean(wanted[:, None] * heard.activity, stft.frames_in(SYLLABLE))
    new = np.delete(syllables, origin.talkers, 0) - syllables[origin.talkers].max(0) / 2
    first = origin.talkers[0]
    before, now = (x.activity[origin.talkers].mean(1) for x in (origin, heard))
    return bool(
        new.max(initial=0) < _NEW_TALKER
        and heard.activity[len(origin.beliefs) :].mean(1).max(initial=0) < _NEW_NOISE
        and heard.depths[first] > origin.depths[first] - _STALE
        and (wanted[origin.talkers] * (now - 2 * before)).max() < _MORE
    )
