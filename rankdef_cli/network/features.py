"""What the network sees: log powers on a grid of its own, whatever the STFT and the level.

The grid has BANDS bands up to 8 kHz, and steps of about 22 ms. Arrays on it are
(steps, bands, ...). Training calls these same functions.
"""

import functools
from dataclasses import dataclass

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import TINY
from rankdef_cli.dsp.smoothing import sliding
from rankdef_cli.dsp.stft import Stft

BANDS = 176
CLUES = 4  # powers beside the sound's own: reference microphone, φ_S, φ_RE, noise in the pauses
FEATURES = 4 + CLUES
STEP = 0.022  # seconds
TOP = 8000.0  # Hz
_SPACING, _EVEN = 16000 / 704, 80  # Hz between the lowest bands, and their count
_RUMBLE = 6  # bands that do not count towards the level
_PEAK, _FLOOR = 128, 64  # steps over which the highest level and each band's lowest are taken
_RANGE = 20.0  # nepers under that level, from which all is silence
_CLUE_FLOOR = 1e-3  # of the sound's power


class Past:
    """The last steps of each thing that is looked back on. All that carries over between calls."""

    def __init__(self) -> None:
        self._kept: dict[str, Array] = {}

    def before(self, name: str, values: Array, steps: int, start: Array | float = 0.0) -> Array:
        """`values`, with the `steps` that came before them, or `start` if none did."""
        if (kept := self._kept.get(name)) is None:
            kept = np.full((steps, *values.shape[1:]), start, values.dtype)
        joined = np.concatenate([kept, values])
        self._kept[name] = joined[len(joined) - steps :].copy()
        return joined


@dataclass(frozen=True)
class Grid:
    pooling: Array  # each band's weights for the bins up to 8 kHz, (bins, BANDS)
    bands: Array  # the band nearest to each of those bins
    stride: int  # frames in a step

    def pooled(self, powers: Array) -> Array:
        """(kinds, frames of whole steps, bins) → the log of their means, (kinds, steps, BANDS)."""
        sums = functools.reduce(np.add, (powers[:, x :: self.stride] for x in range(self.stride)))
        logs: Array = np.log(sums @ self.pooling / self.stride + TINY)
        return logs


@functools.cache
def grid_for(stft: Stft) -> Grid:
    """Bands are evenly spaced while harmonics can be told apart, and widen from there."""
    knee = _EVEN * _SPACING
    centres = np.r_[np.arange(_EVEN) * _SPACING, np.geomspace(knee, TOP, BANDS - _EVEN)]
    frequencies = stft.frequencies[stft.frequencies < TOP + 1]
    distances = np.abs(frequencies[:, None] - centres)
    weights = (1 - distances / np.maximum(np.gradient(centres), frequencies[1])).clip(0)
    pooling = (weights / np.maximum(weights.sum(0), 1e-3)).astype(np.float32)
    return Grid(pooling, distances.argmin(1), max(1, round(STEP * stft.frame_rate)))


def with_floors(powers: Array) -> Array:
    """(kinds, ...) with the sound first. Clues are raised to a floor under it, in place."""
    np.maximum(powers[1:], _CLUE_FLOOR * powers[0], out=powers[1:])
    return powers


def band_features(logs: Array, past: Past) -> Array:
    """Each band over the recent level, its own floor and its last steps, and each clue over it.

    logs: (1 or 1 + CLUES, steps, BANDS). Returns (FEATURES, steps, BANDS), from the past alone.
    """
    level = np.log(np.exp(logs[0, :, _RUMBLE:]).mean(1, keepdims=True))
    peak = sliding(np.maximum, past.before("level", level, _PEAK - 1, -np.inf), _PEAK)
    sound = np.maximum(logs[0], peak - _RANGE)
    recent = past.before("sound", sound, 3, sound[0])
    earlier = (recent[:-3] + recent[1:-2] + recent[2:-1]) / 3
    steady = past.before("floor", 0.75 * earlier + 0.25 * sound, _FLOOR - 1, np.inf)
    features = np.zeros((FEATURES, *sound.shape), np.float32)
    features[0] = (sound - peak) / 4 + 1.5
    features[1] = (sound - sliding(np.minimum, steady, _FLOOR)) / 3 - 0.7
    features[2] = (sound - recent[2:-1]) / 2
    features[3] = (sound - earlier) / 2
    features[4 : 3 + len(logs)] = (logs[1:] - logs[0]) / 2
    return features.clip(-4, 4, out=features)


def cell_features(powers: Array, logs: Array) -> Array:
    """Each cell's `powers` over those of its band and step, whose `logs` have the same shape."""
    details: Array = np.log(powers + TINY)
    details -= logs
    return details.clip(-4, 4, out=details)
