"""A group that is mostly music or a game is added to the others only where it has words."""

import numpy as np

from rankdef_cli.channels.clock import Gaps
from rankdef_cli.channels.coarse import BLOCK, SURE, SYLLABLE, Coarse, voice_in
from rankdef_cli.dsp import Array
from rankdef_cli.dsp.smoothing import moving_mean, runs

_LIVELY = 10.0  # dB over the noise, in two bands or more
_BUSY = 0.33  # the share of the frames that are lively
_SPOKEN = 0.4  # of those, with a voice; recorded speech has 0.65 or more, music up to 0.3


def wordless_spans(samples: Array, coarse: Coarse, rows: list[int]) -> Gaps:
    """For one row of each group, the samples to leave out, if some other group is talk."""
    if len(rows) < 2 or coarse.spectra.shape[1] < 4 * BLOCK:
        return {}
    masks = [_wordless(samples[row], coarse.levels[..., row], coarse.stft.rate) for row in rows]
    if all(mask.any() for mask in masks):
        return {}
    hop = coarse.stft.hop
    return {
        row: [(low * hop, high * hop) for low, high in runs(mask) if mask[low]]
        for row, mask in zip(rows, masks, strict=True)
        if mask.any()
    }


def _wordless(samples: Array, levels: Array, rate: int) -> Array:
    lively = (levels > np.quantile(levels, 0.1, axis=1, keepdims=True) + _LIVELY).sum(0) > 1
    if (
        lively.mean() < _BUSY
        or ((voice := voice_in(samples, rate)) > 0.5).sum() > _SPOKEN * lively.sum()
    ):
        return np.zeros(len(lively), bool)
    syllables = (voice > SURE) & (moving_mean(voice > SURE, BLOCK) * BLOCK >= SYLLABLE)
    return np.asarray(moving_mean(syllables, BLOCK) == 0)
