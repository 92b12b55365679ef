"""One input on which the tests hold the numpy networks to what torch gave. It needs no torch."""

from pathlib import Path

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.network.features import grid_for
from rankdef_cli.network.voiceprint import HEARD, shapes_of

STFT = Stft(16000, 704, 176)
STORED = Path(__file__).resolve().parent.parent / "tests/network_example.npz"
STORED_PRINT = STORED.with_name("voiceprint_example.npy")
KEPT = np.s_[::7, ::5]  # of the mask's bins and frames


def example_powers() -> Array:
    """Syllables of a gliding pitch in noise, and four clues. (5, bins, frames)"""
    hertz, times = STFT.frequencies[:, None], np.arange(300) / STFT.frame_rate
    comb = np.cos(np.pi * hertz / (160 + 40 * np.sin(4 * times))) ** 8
    speech = 300 * comb * np.sin(9 * times).clip(0) ** 2 / (1 + (hertz / 900) ** 3)
    noises = np.random.RandomState(0).exponential(size=(3, *speech.shape))
    clues = speech + 4 * noises[1], speech, 0.5 + noises[2] / 2, np.ones_like(speech)
    return np.array([speech + noises[0], *clues], np.float32)


def example_shapes() -> Array:
    """The same syllables, as the voiceprint network sees them."""
    return shapes_of(np.exp(grid_for(STFT).pooled(example_powers()[:1].mT)[0, :, HEARD]))[0]
