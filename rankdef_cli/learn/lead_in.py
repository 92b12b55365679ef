"""Check that what was given as noise does not hold the talker."""

import numpy as np

from rankdef_cli.dsp.linalg import TINY
from rankdef_cli.learn.survey import probe, signature, survey
from rankdef_cli.learn.window import Window

_COMPARED = 8.0  # seconds of the rest of the recording
_ALIKE = 0.75  # cosine between signatures
_AS_LOUD = 6.0  # dB


def holds_talker(window: Window) -> bool:
    """True if the given noise has bursts from the place, and at the level, of those that follow.

    A television passes: the talker who joins it adds a place of their own.
    """
    sound, given = window.sound, window.given
    rest = sound & ~given
    kept = given | (np.cumsum(rest) <= window.stft.frames_in(_COMPARED))
    if not window.has_given_noise or not rest.any() or window.spectra.shape[2] < 2:
        return False
    sound, given = sound[kept], given[kept]
    spectra = probe(window.spectra, window.stft).compress(kept, 1)
    blind = survey(spectra, sound, np.zeros_like(given), window.stft)
    inside = (given | ~sound)[: len(blind.onsets) * blind.step].reshape(-1, blind.step).all(1)
    before, after = signature(blind.onsets[inside].sum(0)), signature(blind.onsets[~inside].sum(0))
    alike = before @ after / np.sqrt((before @ before) * (after @ after) + TINY)
    loud_before, loud_after = (
        np.quantile(blind.levels[sound & mask], 0.9) for mask in (given, ~given)
    )
    bursts = loud_before - np.quantile(blind.levels[sound], 0.05)
    return bool(alike > _ALIKE and loud_before > loud_after - _AS_LOUD and bursts > _AS_LOUD)
