"""How far to believe that each place is a talker. When in doubt, it is one.

Three things make a place a noise: it is heard in the given noise, it is where the background comes
from, or the network hears no voice in it. A place that hardly stands out is kept, but with little
weight.
"""

import math
from typing import NamedTuple

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import TINY
from rankdef_cli.dsp.smoothing import moving_mean
from rankdef_cli.model.places import SYLLABLE, WORD
from rankdef_cli.model.untrained import VOICED, lifeless, voicing_of
from rankdef_cli.model.window import Window

# A word's prominence in dB that leaves no doubt, for many microphones. Where all places are
# fainter, the strongest sets the mark, down to _FAINT.
_CLEAR, _FAINT = 8.0, 2.5
_DOUBTED = (0.02, 0.1)  # beliefs, from one that counts for nothing to one that counts in full
_IN_NOISE = 0.15  # a place's prominence in the given noise, as a share of that outside it
_AS_DEEP = 0.5  # dB by which beams may differ in the noise that they let in
_UNVOICED = 1.5  # dB that a doubtful voice is taken to let in besides
_BACKGROUND = (3.0, 0.7)  # the prominence lost for each such dB, by a doubtful voice and a sure one
# What the network keeps of a talker, in a hall and close up. The main talker's sets the mark.
_KEPT = (0.5, 0.8)
_VOICE, _SURE = (0.5, 0.75), (0.8, 1.05)  # of that mark: from a noise to a voice, and to a sure one
_AUDIBLE = (0.35, 0.5)  # a place's share of the power in its cells, from too little to enough


class Heard(NamedTuple):
    """What K places hold of some bins."""

    bins: Array
    powers: Array  # at the microphones, (bins, frames)
    beams: Array  # in units of the noise, (K, bins, frames)
    shares: Array  # (K, bins, frames)
    activity: Array  # (K, frames)
    depths: Array  # dB by which each place's beam lowers the pauses, (K,)


def talker_beliefs(window: Window, heard: Heard, pauses: Array, usable: Array) -> Array:
    """From 0 to 1, (K,)."""
    if window.spectra.shape[2] == 1:
        return np.ones(1, np.float32)
    beams, shares, depths = heard.beams, heard.shares, heard.depths
    levels = np.log(1 + beams) * (10 / math.log(10))
    # Prominence: the dB over the noise of the cells that a place holds, averaged over all bins.
    prominence = np.einsum("kbf,kbf->kf", shares, levels) / beams.shape[1] * usable
    peaks, words = (
        moving_mean(prominence * ~window.given, window.stft.frames_in(seconds)).max(1)
        for seconds in (SYLLABLE, WORD)
    )
    kept = np.ones(len(beams), bool)
    if (noise := window.given & usable).any():
        inside, outside = (np.mean(prominence[:, x] ** 2, 1) for x in (noise, ~window.given))
        kept = inside < _IN_NOISE**2 * outside
    voice = kept
    if window.voices:
        weights = shares * levels * prominence[:, None] ** 2
        likeness, audible = _kept_by_network(
            window.voices.cells[heard.bins], heard.powers, weights, pauses
        )
        likeness /= np.clip(likeness[(words * kept * likeness).argmax()], *_KEPT)
        # The network cannot judge a sound that only a beam lifts out of the noise.
        refuted = np.interp(likeness, _VOICE, (1, 0)) * np.interp(audible, _AUDIBLE, (0, 1))
        voice, sure = kept * (1 - refuted), np.interp(likeness, _SURE, (0, 1))
        kept = voice > 0
    if not kept.any():
        return np.zeros(len(kept), np.float32)

    background = (depths[(peaks * voice).argmax()] - depths).clip(0)
    if not window.voices:
        still, pitch = lifeless(levels, prominence, peaks, window.stft), np.ones(len(kept))
        doubted = (background > _AS_DEEP) | (words < min(_CLEAR, (words * kept).max()))
        if (suspects := kept & (still | doubted)).any():
            pitch[suspects] = voicing_of(window, suspects, heard.activity, prominence, pauses)
        voice = kept = kept & (~still | (pitch > VOICED[0]))
        sure = np.interp(pitch, VOICED, (0, 1))

    # The background goes on while others speak. A talker who sits in front of it waits their turn.
    speaking = (prominence > peaks.max() / 4) & (kept & (background <= _AS_DEEP))[:, None]
    louder = (peaks > peaks[:, None]).astype(np.float32) @ speaking
    during = moving_mean(louder > 0, window.stft.frames_in(WORD)) > 0
    overlap = np.vecdot(prominence**2, during) / ((prominence**2).sum(1) + TINY)
    background += np.interp(sure, (0, 1), (_UNVOICED, 0))
    # A voice in the direction of noise that was given is twice as likely to be that noise.
    cost = np.interp(sure, (0, 1), (_BACKGROUND[0], _BACKGROUND[1] * (1 + noise.any())))
    margins = voice * words * (1 - cost * overlap * background / (peaks + TINY))
    clear = np.clip(margins.max(), _FAINT, _CLEAR * (1 - 1 / min(window.spectra.shape[2], 8)))
    beliefs = np.clip(margins / clear, 0, 1) ** 3
    if window.by_geometry:
        return np.asarray(beliefs * (beliefs > _DOUBTED[0]), np.float32)
    # A belief fades in, so that a place does not come and go at a stroke.
    return np.asarray(beliefs * np.interp(beliefs, _DOUBTED, (0, 1)) ** 2, np.float32)


def _kept_by_network(
    mask: Array, powers: Array, weights: Array, pauses: Array
) -> tuple[Array, Array]:
    """The mask in each place's cells over what the background alone would leave, and that. (K,)

    So a faint voice counts as much as a loud one.
    """
    background = np.median(powers.compress(pauses, 1), 1, keepdims=True) if pauses.any() else 0
    over = (1 - 1.5 * background / (powers + TINY)).clip(0.05)
    kept, most = (np.einsum("kbf,bf->k", weights, x) for x in (mask, over))
    return kept / (most + TINY), most / (weights.sum((1, 2)) + TINY)
