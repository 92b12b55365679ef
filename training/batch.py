"""What the network is given in a step of training, and what it should make of it."""

from typing import NamedTuple

from torch import Tensor

from training.corpus import RATE
from training.streaming import native_stft

STFT = native_stft(RATE)
FRAMES = 576  # in an example
PHASED = 0.95  # the share of the examples whose phases are shown; other STFTs have none


class Batch(NamedTuple):
    """A voice has an RMS of about 1. Complex bins have their two parts on the second axis."""

    powers: Tensor  # (examples, FRAMES, CELLS)
    bins: Tensor  # (examples, 2, FRAMES, FINE)
    clues: Tensor  # (examples, CLUES, FRAMES, CELLS)
    wanted_powers: Tensor
    wanted_bins: Tensor
    phased: Tensor  # whether the network is shown the bins, (examples,)
    music: Tensor  # whether it is heard in each frame, (examples, FRAMES); NaN where unknown
