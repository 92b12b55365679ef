"""Samples that no converter gave, as where a bit of a float's exponent has flipped."""

import numpy as np

from rankdef_cli.dsp import Array

# A converter's filter spreads the sharpest click, so that its fourth sample is within 20 dB of it.
_FEW, _LEAP = 3, 32.0


def mend_corrupt(samples: Array) -> list[tuple[int, int]]:
    """In (rows, samples), put their neighbours' mean for a few that tower over all the others.

    They must be over full scale: a smaller click does no harm, and may be a sound's first sample.
    Returns the row and the index of each.
    """
    if samples.shape[1] <= 2 * _FEW or max(samples.max(), -samples.min()) <= 1:
        return []
    sizes = np.abs(samples)
    rest = float(np.partition(sizes, -_FEW - 1)[:, -_FEW - 1].max())
    rows, indices = np.nonzero(sizes > np.float64(max(_LEAP * rest, 1)))
    samples[rows, indices] = 0
    before, after = (samples[rows, (indices + x).clip(0, samples.shape[1] - 1)] for x in (-1, 1))
    samples[rows, indices] = before / 2 + after / 2
    return list(zip(rows.tolist(), indices.tolist(), strict=True))
