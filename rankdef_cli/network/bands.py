"""What the voiceprint network sees: log powers in bands up to 8 kHz and steps of about 22 ms."""

import functools
from dataclasses import dataclass

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import TINY
from rankdef_cli.dsp.stft import Stft

BANDS = 176
_STEP = 0.022  # seconds
_TOP = 8000.0  # Hz
_SPACING, _EVEN = 16000 / 704, 80  # Hz between the lowest bands, and their count


@dataclass(frozen=True)
class Grid:
    pooling: Array  # each band's weights for the bins up to 8 kHz, (bins, BANDS)
    stride: int  # frames in a step

    def pooled(self, powers: Array) -> Array:
        """(frames, bins) → the log of the bands' means in whole steps, (steps, BANDS)."""
        bands = (
            powers[: len(powers) - len(powers) % self.stride, : len(self.pooling)] @ self.pooling
        )
        return np.asarray(np.log(bands.reshape(-1, self.stride, BANDS).mean(1) + TINY))


@functools.cache
def grid_for(stft: Stft) -> Grid:
    """Bands are evenly spaced while harmonics can be told apart, and widen from there."""
    knee = _EVEN * _SPACING
    centres = np.r_[np.arange(_EVEN) * _SPACING, np.geomspace(knee, _TOP, BANDS - _EVEN)]
    frequencies = stft.frequencies[stft.frequencies < _TOP + 1]
    distances = np.abs(frequencies[:, None] - centres)
    weights = (1 - distances / np.maximum(np.gradient(centres), frequencies[1])).clip(0)
    pooling = (weights / np.maximum(weights.sum(0), 1e-3)).astype(np.float32)
    return Grid(pooling, max(1, round(_STEP * stft.frame_rate)))
