"""A bounded part of the recording, screened and transformed for learning."""

from dataclasses import dataclass

import numpy as np

from rankdef_cli.dsp.stft import Stft
from rankdef_cli.dsp.types import Array


@dataclass(frozen=True)
class Layout:
    """Which of the chosen channels are in use, and how they are scaled."""

    rows: tuple[int, ...]
    gains: tuple[float, ...]
    reference: int  # an index into `rows`
    scale: float  # takes the scaled channels back to the level of the recording's first reference

    def apply(self, samples: Array) -> Array:
        """(chosen, samples) to (mics, samples) in single precision, in place where it can."""
        picked = samples if len(self.rows) == len(samples) else samples[list(self.rows)]
        if not all(1e-30 < gain < 1e30 for gain in self.gains):
            picked = picked.astype(np.float64)
        picked *= np.array(self.gains, picked.dtype)[:, None]
        return picked.astype(np.float32, copy=False)


@dataclass(frozen=True)
class Window:
    """Noise from elsewhere comes first, then the recording's frames. The masks are (frames,)."""

    spectra: Array
    stft: Stft
    layout: Layout
    start: int  # the index of the recording's first frame here
    first: int  # that frame's number in the recording
    sound: Array  # frames with no digital silence in them
    given: Array  # frames known to be noise alone

    @property
    def own(self) -> Array:
        """The frames with sound that belong to this part of the recording."""
        return self.sound & (np.arange(len(self.sound)) >= self.start)

    @property
    def undecided(self) -> Array:
        """Its own frames that were not given as noise, and so may hold speech."""
        return self.own & ~self.given

    @property
    def has_given_noise(self) -> bool:
        return bool((self.given & self.sound).any())

    def whole_past(self, frames: int) -> Array:
        """Frames with sound that follow this many others."""
        return np.convolve(self.sound, np.ones(frames + 1))[: len(self.sound)] > frames
