"""The cells that the network hears: single bins while harmonics can be told apart, then bands.

They are laid out for frames of FRAME_MS, whose bins are SPACING Hz apart. Training uses them too.
"""

import functools

import numpy as np

from rankdef_cli.dsp import Array

FRAME_MS = 44
SPACING = 1000 / FRAME_MS  # Hz
FINE, CELLS = 160, 256  # the cells that are single bins, up to 3.6 kHz, and all, up to 24 kHz
STEP = 2  # frames that the network takes at a time
CLUES = 4  # powers beside a beam's own: reference microphone, φ_S, φ_RE, noise in the pauses

_WIDTHS = 1.47 * np.exp(np.arange(CELLS - FINE) / 32)
CENTRES = np.r_[np.arange(FINE), FINE - 1 + np.cumsum(_WIDTHS)]  # in bins of SPACING Hz


@functools.cache
def pooling(bins: int, width: float = 1.0) -> Array:
    """Each cell's weights for the powers of so many bins, which are `width` times SPACING apart.

    Returns (bins, CELLS). A cell above the last bin has no weights.
    """
    distances = np.abs(np.arange(bins)[:, None] * width - CENTRES)
    reaches = np.maximum(np.r_[np.ones(FINE), _WIDTHS], width)
    weights = (1 - distances / reaches).clip(0)
    return np.asarray(weights / np.maximum(weights.sum(0), reaches / width / 2), np.float32)


@functools.cache
def spreading(bins: int, width: float = 1.0) -> Array:
    """Each bin's weights for the gains of the cells, (CELLS, bins). It undoes `pooling`."""
    weights = pooling(bins, width).T.copy()
    weights[-1, np.arange(bins) * width > CENTRES[-1]] = 1
    return np.asarray(weights / weights.sum(0))
