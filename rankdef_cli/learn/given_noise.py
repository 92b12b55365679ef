"""Check that what was given as noise is noise."""

from dataclasses import replace

import numpy as np

from rankdef_cli.errors import Warn
from rankdef_cli.learn.rounds import rough_pauses
from rankdef_cli.learn.sources import Search
from rankdef_cli.learn.window import Window
from rankdef_cli.parallel import Workers
from rankdef_cli.settings import Settings

_COMPARED = 8.0  # seconds of the rest of the recording
_AS_LOUD = 6.0  # dB


def check_given_noise(window: Window, settings: Settings, warn: Warn) -> bool:
    """False, with a warning, if it is not."""
    told = settings.noise_spans or settings.noise_file
    if told and not window.has_given_noise:
        warn(
            "the lead-in or noise given is digital silence, or shorter than a frame; "
            "finding the noise instead"
        )
    elif told and _holds_talker(window, settings):
        warn(
            "the lead-in or noise given seems to hold the talker; "
            "shorten it, or leave it out to have it detected"
        )
    else:
        return True
    return False


def _holds_talker(window: Window, settings: Settings) -> bool:
    """True if the given noise has bursts as loud as those that follow, and leaves no talker.

    A television passes: the talker who joins it adds a place of their own.
    """
    stft, rest = window.stft, window.sound & ~window.given
    if not rest.any() or window.spectra.shape[2] < 2:
        return False
    kept = window.given | (np.cumsum(rest) <= stft.frames_in(_COMPARED))
    sound, given, untold = window.sound[kept], window.given[kept], np.zeros(kept.sum(), bool)
    levels = rough_pauses(window.sample()[2].compress(kept, 1), sound, untold, stft)[1]
    before, after = (np.quantile(levels[sound & mask], 0.9) for mask in (given, ~given))
    if before < max(after - _AS_LOUD, np.quantile(levels[sound], 0.05) + _AS_LOUD):
        return False
    voices = window.voices and window.voices.during(kept)
    spectra = window.spectra.compress(kept, 1)
    part = replace(window, spectra=spectra, sound=sound, given=given, voices=voices)
    sources = Search(part, None, replace(settings, taps=0, passes=1), Workers()).afresh()
    return not (sources.beliefs > 0.5).any()
