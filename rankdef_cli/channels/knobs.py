"""Find the channels whose gain was changed while the others' was not.

A talker nearby raises a channel's lead over another only in loud cells, and a noise nearby only in
quiet ones. So where both show one lead, that is a gain.
"""

import numpy as np

from rankdef_cli.channels.coarse import BLOCK, Coarse, blocks_of, lower_median
from rankdef_cli.dsp import Array

_POOLED = 4  # coarse frames in a cell
_STRETCHES = (4 * BLOCK // _POOLED, 12 * BLOCK // _POOLED)  # cells in 2 s and in 6 s
_QUIET, _LOUD = 3.0, 8.0  # dB over a band's noise
_CELLS = 8  # of each kind, that a stretch needs
_AGREED = 1.5  # dB from the gain, within which most cells of each kind lie
_TURNED = 5.0  # dB


def turned(coarse: Coarse, rows: list[int]) -> dict[int, float]:
    """The dB by which each changed. With as many on either side, it is the less steady."""
    levels = blocks_of(coarse.levels[..., rows], _POOLED).mean(2)
    if len(rows) < 2 or levels.shape[1] < 2 * _STRETCHES[0]:
        return {}
    # In each band, whichever of the noise and the speech is the steadier has the greater say.
    ends = np.quantile(blocks_of(levels, _STRETCHES[0]), (0.05, 0.5, 0.95), axis=2)
    steady = int(np.log(ends.var(2) + 1).sum((0, 1)).argmin())
    over = levels[..., steady] - np.quantile(levels[..., steady], 0.1, axis=1, keepdims=True)
    gains = _gains(levels - levels[..., steady, None], over < _QUIET, over > _LOUD)
    changes = np.fmax.reduce(gains, initial=-np.inf) - np.fmin.reduce(gains, initial=np.inf)
    moved = changes > _TURNED
    if 2 * moved.sum() > len(rows):
        return dict.fromkeys(np.compress(~moved, rows).tolist(), float(np.median(changes[moved])))
    return {rows[index]: float(changes[index]) for index in np.flatnonzero(moved)}


def _gains(leads: Array, quiet: Array, loud: Array) -> Array:
    """Each row's in each stretch, or NaN where it shows none. `leads` are (bands, cells, rows)."""
    leads = leads - np.median(leads, axis=1, keepdims=True)
    gains = [np.full(leads.shape[2], np.nan)]
    for length in _STRETCHES:
        for stop in range(leads.shape[1], length - 1, -(length // 4)):
            part = slice(stop - length, stop)
            kinds = [leads[:, part][kind[:, part]].T.copy() for kind in (quiet, loud)]
            if min(kind.shape[1] for kind in kinds) >= _CELLS:
                gain = np.add(*map(lower_median, kinds)) / 2
                errors = np.maximum(*(lower_median(abs(kind - gain[:, None])) for kind in kinds))
                gains.append(np.where(errors < _AGREED, gain, np.nan))
    return np.array(gains)
