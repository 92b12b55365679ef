"""Where one channel holds a voice: a pitch that stands out of its noise, and does not stay put."""

import numpy as np

from rankdef_cli.channels.coarse import BLOCK, coarse_stft, near_one
from rankdef_cli.dsp.linalg import TINY, power
from rankdef_cli.dsp.smoothing import moving_mean
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.dsp.types import Array
from rankdef_cli.dsp.voice import HARMONICS, comb_match, ripples

_PROMINENT = 0.9  # the mean of log(1 + power / noise); noise alone has 0.6
_PITCHED = 0.5  # clean speech measures 0.75, distant speech 0.5, and bangs 0.3
_HELD = 0.5  # the likeness of frames a syllable apart: 0.3 in speech, 0.65 in music
_ENOUGH = 400  # frames to tell the noise by
_SYLLABLE = 4  # coarse frames


def voiced_frames(samples: Array, rate: int) -> Array:
    """A mask over the coarse frames of one channel."""
    hop = coarse_stft(rate).hop
    stft = Stft(rate, 2 * hop, hop)
    inside = (stft.frequencies > HARMONICS[0]) & (stft.frequencies < HARMONICS[1])
    padded = np.pad(near_one(samples)[0], hop // 2)
    powers = power(stft.analyse(padded[None])[inside, :, 0].T)
    if len(sound := powers[powers.any(1)]) <= _SYLLABLE:
        return np.zeros(len(powers), bool)
    # A sixth of a steady noise's cells lie under a sixth of its mean.
    noise = (
        6 * np.quantile(sound[:: 1 + len(sound) // _ENOUGH], 1 / 6, axis=0)
        + 1e-5 * powers.mean()
        + TINY
    )
    levels = np.log1p(powers / noise)
    ripple = ripples(levels)
    alike = np.vecdot(ripple[_SYLLABLE:], ripple[:-_SYLLABLE])
    held = np.maximum(np.pad(alike, (_SYLLABLE, 0)), np.pad(alike, (0, _SYLLABLE)))
    match = comb_match(ripple, stft.frequencies[inside])
    prominence, match, held = moving_mean(np.stack([levels.mean(1), match, held]), 3)
    return np.asarray((prominence > _PROMINENT) & (match > _PITCHED) & (held < _HELD))


def is_speech(voiced: Array) -> bool:
    """Whether a mask holds a syllable within some half second."""
    return _densest(voiced) >= _SYLLABLE


def may_be_speech(voiced: Array) -> bool:
    """Whether it holds more than the stray frame that a clatter gives. Faint speech does."""
    return _densest(voiced) > 1


def _densest(voiced: Array) -> int:
    return int(np.convolve(np.r_[voiced, 0], np.ones(BLOCK)).max())
