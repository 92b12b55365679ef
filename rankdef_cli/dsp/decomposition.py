"""Split a power spectrogram into the reverberation of a known speech, and noise.

    |y|² ~ Σ_j h_j ⟨a⟩_j + n

⟨a⟩_j is the speech power a, decayed with the j-th of a few time constants, so the sum is its
reverberation. h is smooth in frequency. The noise n is a spectrum times a smooth
modulation, which it learns from the cells where it can be heard, and keeps under the speech. Both
are fitted by multiplicative steps in the Itakura-Saito divergence (Févotte, Bertin and Durrieu,
"Nonnegative Matrix Factorization with the Itakura-Saito Divergence"), which weighs a faint cell
like a loud one.
"""

from dataclasses import dataclass

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import TINY
from rankdef_cli.dsp.smoothing import moving_mean, smooth
from rankdef_cli.dsp.stft import Stft

_DECAYS = (1e-3, 0.02, 0.06, 0.15)  # seconds; the last is a T60 of 2 s
_ROOM_OCTAVES = 0.7  # between the bands that h is fitted in
_MODULATIONS = ((1.0, 0.35), (0.1, 0.2))  # seconds and octaves, from coarse to fine
_KNEE = 180.0  # Hz, below which bands stop narrowing
_HEARD = 0.05  # the share of a neighbourhood in which noise must be heard to move half way
_ROUNDS = 4
_RANGE = 1e-10  # of a bin's power, below its mean


@dataclass(frozen=True)
class _Bands:
    """Overlapping triangles, a fixed number of octaves apart."""

    shapes: Array  # (bands, bins), summing to 1 in each bin

    @classmethod
    def design(cls, frequencies: Array, octaves: float) -> "_Bands":
        positions = np.log2(1 + frequencies / _KNEE) / octaves
        shapes = (1 - np.abs(positions - np.arange(np.ceil(positions[-1]) + 1)[:, None])).clip(0)
        return cls(shapes[shapes.any(1)].astype(np.float32))

    def pool(self, values: Array) -> Array:
        return np.asarray(self.shapes @ values / self.shapes.sum(1, keepdims=True))

    def spread(self, values: Array) -> Array:
        return np.asarray(self.shapes.T @ values.astype(np.float32))


def reverb_and_noise(heard: Array, speech: Array, stft: Stft) -> tuple[Array, Array]:
    """The power that each is expected to have in `heard`.

    `speech` is a. All are (bins, frames). Digital silence teaches nothing.
    """
    sound = heard.any(0)
    if not sound.any():
        return 0 * heard, 0 * heard
    unit = heard[:, sound].mean(1, keepdims=True) + TINY
    heard, alphas = heard / unit + _RANGE, np.exp(-1 / (np.array(_DECAYS) * stft.frame_rate))
    echoes = np.stack([smooth(speech / unit, float(alpha)) for alpha in alphas], 1)
    room = _Bands.design(stft.frequencies, _ROOM_OCTAVES)
    modulations = [
        (stft.frames_in(seconds), _Bands.design(stft.frequencies, octaves))
        for seconds, octaves in _MODULATIONS
    ]

    def misfit(reverb: Array, noise: Array) -> tuple[Array, Array]:
        """What was heard over what is expected, times how much a cell tells of n; and that."""
        inverse = 1 / (reverb + noise)
        weights = np.square(noise * inverse) * sound
        return weights * heard * inverse, weights

    gains = np.full((len(heard), 1, len(alphas)), 0.3, np.float32)
    noise = level = 2 * np.quantile(heard[:, sound], 0.2, axis=1, keepdims=True).astype(np.float32)
    reverb = (gains @ echoes)[:, 0]
    for _ in range(_ROUNDS):
        for _ in range(3):
            inverse = sound / (reverb + noise)
            found, expected = (
                room.spread(room.pool(np.vecdot(echoes, x[:, None]) * gains[:, 0])) + _RANGE
                for x in (heard * inverse * inverse, inverse)
            )
            gains *= (found / expected)[:, None]
            reverb = (gains @ echoes)[:, 0]
        found, expected = (x.sum(1, keepdims=True) + 1e-3 for x in misfit(reverb, noise))
        noise = level = level * found / expected
        for width, bands in modulations:
            for _ in range(2):
                found, expected = (
                    bands.spread(moving_mean(bands.pool(x), width).clip(0)) + _HEARD
                    for x in misfit(reverb, noise)
                )
                noise = noise * found / expected
    return reverb * unit, noise * unit
