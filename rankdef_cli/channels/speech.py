"""Where one channel holds a voice, by the network."""

import numpy as np

from rankdef_cli.channels.coarse import BLOCK, coarse_stft, near_one
from rankdef_cli.dsp.linalg import power
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.dsp.types import Array
from rankdef_cli.network.features import STEP, TOP
from rankdef_cli.network.layers import Network

_LIKELY, _SURE = 0.8, 0.95  # probabilities of a voice; music can reach the first
_SYLLABLE = 4  # coarse frames


def voiced_frames(samples: Array, rate: int, least: float = _SURE) -> Array:
    """A mask over the coarse frames of one channel."""
    coarse, size = coarse_stft(rate), Stft.design(rate, 2000 * STEP, 0.5).size
    stft = Stft(rate, size, size // 2, TOP + 1)
    padded = np.pad(near_one(samples)[0], stft.hop)
    if not (count := coarse.count(len(samples))):
        return np.zeros(0, bool)
    voice = Network(stft).voice(power(stft.analyse(padded[None])[..., 0]))
    centres = (np.arange(count) + 0.5) * coarse.hop / stft.hop
    return np.interp(centres, np.arange(len(voice)), voice) > least


def is_speech(voiced: Array) -> bool:
    """Whether a mask holds a syllable within some half second."""
    return _densest(voiced) >= _SYLLABLE


def may_be_speech(samples: Array, rate: int) -> bool:
    """Whether one channel holds more than the stray frame of a clatter. Faint speech does."""
    return _densest(voiced_frames(samples, rate, _LIKELY)) > 1


def _densest(voiced: Array) -> int:
    return int(np.convolve(np.r_[voiced, 0], np.ones(BLOCK)).max())
