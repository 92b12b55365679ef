"""One input on which the tests hold the voiceprint network in numpy to what torch gave."""

from pathlib import Path

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.network.bands import grid_for
from rankdef_cli.network.voiceprint import HEARD, shapes_of

STFT = Stft(16000, 704, 176)
STORED_PRINT = Path(__file__).resolve().parent.parent / "tests/voiceprint_example.npy"


def example_shapes() -> Array:
    """Syllables of a gliding pitch in noise, as the voiceprint network sees them."""
    hertz, times = STFT.frequencies[:, None], np.arange(300) / STFT.frame_rate
    comb = np.cos(np.pi * hertz / (160 + 40 * np.sin(4 * times))) ** 8
    speech = 300 * comb * np.sin(9 * times).clip(0) ** 2 / (1 + (hertz / 900) ** 3)
    powers = (speech + np.random.RandomState(0).exponential(size=speech.shape)).astype(np.float32)
    return shapes_of(np.exp(grid_for(STFT).pooled(powers.T)[:, HEARD]))[0]
