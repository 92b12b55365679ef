"""A bounded part of the recording, screened and transformed for learning."""

from dataclasses import dataclass, replace

import numpy as np

from rankdef_cli.channels.levels import ChannelMap
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.dsp.types import Array

VOICE_BAND = (200.0, 5500.0)  # Hz
_BINS, _MICS = 32, 8


@dataclass(frozen=True)
class Window:
    """Noise from elsewhere comes first, then the recording's frames. The masks are (frames,)."""

    spectra: Array
    treble: Array  # the reference microphone above the STFT's top, (bins, frames)
    stft: Stft
    channels: ChannelMap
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

    def untold(self) -> "Window":
        """As if no noise had been given."""
        return replace(self, sound=self.own, given=np.zeros_like(self.given))

    def sample(self, most_bins: int = _BINS) -> tuple[Array, Array, Array]:
        """A few bins and microphones, which are enough to tell who is heard, and their spectra."""
        frequencies, top = self.stft.frequencies, min(VOICE_BAND[1], 0.45 * self.stft.rate)
        inside = np.flatnonzero((frequencies >= VOICE_BAND[0]) & (frequencies <= top))
        picks, rows = (
            np.linspace(0, n - 1, min(n, most)).round().astype(int)
            for n, most in ((len(inside), most_bins), (self.spectra.shape[2], _MICS))
        )
        bins = inside[picks]
        return bins, rows, np.stack([self.spectra[b].take(rows, 1) for b in bins])

    def predictable(self, frames: Array, reach: int) -> Array:
        """Those of the mask `frames` that have a whole past; if hardly any has, all with sound."""
        whole: Array = frames & self.whole_past(reach)
        return whole if whole.sum() > 2 else frames & self.sound

    def whole_past(self, frames: int) -> Array:
        """Frames with sound that follow this many others."""
        return np.convolve(self.sound, np.ones(frames + 1))[: len(self.sound)] > frames
