"""A group that is mostly music or a game is added to the others only where it has words."""

import numpy as np

from rankdef_cli.channels.coarse import BLOCK, SURE, SYLLABLE, Coarse, voice_in
from rankdef_cli.channels.gaps import Gaps
from rankdef_cli.channels.levels import ChannelMap
from rankdef_cli.dsp import Array
from rankdef_cli.dsp.smoothing import moving_mean, runs

_LIVELY = 10.0  # dB over the noise, in two bands or more
_BUSY = 0.33  # the share of the frames that are lively
_SPOKEN = 0.4  # of those, with a voice; recorded speech has 0.65 or more, music up to 0.3


def wordless_spans(samples: Array, coarse: Coarse, groups: list[ChannelMap]) -> Gaps:
    """By each group's reference, the samples to leave out, if some other group is talk."""
    if len(groups) < 2 or coarse.spectra.shape[1] < 4 * BLOCK:
        return {}
    masks = {group.source[0]: _wordless(samples, coarse, group.rows) for group in groups}
    if all(mask.any() for mask in masks.values()):
        return {}
    hop = coarse.stft.hop
    return {
        row: [(low * hop, high * hop) for low, high in runs(mask) if mask[low]]
        for row, mask in masks.items()
        if mask.any()
    }


def _wordless(samples: Array, coarse: Coarse, rows: tuple[int, ...]) -> Array:
    """The frames in which no row has a syllable, as a voice may be panned to one side."""
    wordless = np.ones(coarse.spectra.shape[1], bool)
    for row in rows:
        levels = coarse.levels[..., row]
        lively = (levels > np.quantile(levels, 0.1, axis=1, keepdims=True) + _LIVELY).sum(0) > 1
        if lively.mean() < _BUSY:
            return np.zeros_like(wordless)
        voice = voice_in(samples[row], coarse.stft.rate)
        if (voice > 0.5).sum() > _SPOKEN * lively.sum():
            return np.zeros_like(wordless)
        syllables = (voice > SURE) & (moving_mean(voice > SURE, BLOCK) * BLOCK >= SYLLABLE)
        wordless &= moving_mean(syllables, BLOCK) == 0
    return wordless
