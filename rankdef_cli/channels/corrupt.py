"""Samples that no converter gave, as where a bit of a float's exponent has flipped."""

import numpy as np

from rankdef_cli.dsp import Array

# So many samples, so many times all the others. A converter's filter spreads the sharpest click,
# so that its fourth sample is within 20 dB of it, and no converter has a range of 140 dB.
_RUN, _LONE = (64, 1e7), (3, 32.0)


def mend_corrupt(samples: Array) -> list[tuple[int, int]]:
    """In (rows, samples), put their neighbours' mean for a few that tower over all the others.

    They must be over full scale: a smaller click does no harm, and may be a sound's first sample.
    Returns the row and the index of each.
    """
    if max(samples.max(initial=0), -samples.min(initial=0)) <= 1:
        return []
    sizes, corrupt = np.abs(samples), np.zeros(samples.shape, bool)
    for few, leap in (x for x in (_RUN, _LONE) if samples.shape[1] > 2 * x[0]):
        rest = float(np.partition(sizes, -few - 1)[:, -few - 1].max())
        # Beside digital silence, a sound that starts or ends at the edge looks the same.
        if rest or not (sizes[:, :few].any() or sizes[:, -few:].any()):
            corrupt |= sizes > np.float64(max(leap * (rest or 1), 1))
            sizes[corrupt] = 0
    rows, indices = np.nonzero(corrupt)
    samples[corrupt] = 0
    before, after = (samples[rows, (indices + x).clip(0, samples.shape[1] - 1)] for x in (-1, 1))
    samples[rows, indices] = before / 2 + after / 2
    return list(zip(rows.tolist(), indices.tolist(), strict=True))
