"""A bounded part of the recording, screened and transformed for learning."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rankdef_cli.channels.levels import ChannelMap
from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import TINY
from rankdef_cli.dsp.smoothing import moving_mean
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.model.model import Model, idle_model
from rankdef_cli.model.pauses import voiceless_frames

VOICE_BAND = (200.0, 5500.0)  # Hz
_UNSURE, _OFTEN = (0.2, 0.8), 0.25  # probabilities of a voice, and a share of the frames
_TELEVISION = 0.4  # the mean probability of a voice
_HELD = 0.3  # seconds; no spoken vowel keeps its pitch for so long
_HARMONICS = (100.0, 1500.0)  # Hz
_SAME_NOTE = 0.65  # the cosine between two spectra
_BINS, _MICS = 32, 8
_PLENTY = 12500  # frames times microphones


class Voices(NamedTuple):
    """Where the network hears a voice, knowing no place."""

    cells: Array  # the share of each cell's amplitude that is a voice's direct sound
    frames: Array  # the probability of one in each frame

    @property
    def doubtful(self) -> bool:
        """Whether it is often unsure, and seldom sure of a voice, as far back in a hall."""
        sure, unsure = (self.frames > _UNSURE[1]).mean(), (self.frames > _UNSURE[0]).mean()
        return bool(unsure - sure > max(sure, _OFTEN))

    def during(self, frames: Array | slice) -> "Voices":
        return Voices(self.cells[:, frames], self.frames[frames])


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
    voices: Voices | None  # None where they are doubtful, and in `paper`
    by_geometry: bool  # it is `paper`'s, whose ways of learning stay as they were released
    muted: Array | None = None  # frames in which it is not added to the other groups

    def frames(self, first: int, stop: int) -> slice:
        """Where these frames of the recording lie here."""
        return slice(first + self.start - self.first, stop + self.start - self.first)

    @property
    def own(self) -> Array:
        """The frames with sound that belong to this part of the recording."""
        return self.sound & (np.arange(len(self.sound)) >= self.start)

    @property
    def undecided(self) -> Array:
        """Its own frames that were not given as noise, and so may hold speech."""
        return self.own & ~self.given

    @cached_property
    def voiceless(self) -> Array:
        """The frames with sound, however loud, in which the network hears nobody."""
        if self.voices is None:
            return np.zeros_like(self.sound)
        return self.sound & voiceless_frames(self.voices.frames, self.stft)

    @cached_property
    def held(self) -> Array:
        """The frames in which a voice holds a note, which is neither a noise nor its own echo."""
        lag, voices = self.stft.frames_in(_HELD / 2), self.voices
        if voices is None or len(self.sound) <= 2 * lag:
            return np.zeros_like(self.sound)
        low = slice(*np.searchsorted(self.stft.frequencies, _HARMONICS))
        sizes = np.sqrt(np.abs(self.spectra[low, :, self.channels.reference]) * voices.cells[low])
        ripple = sizes - moving_mean(sizes, 9, axis=0)
        ripple /= np.linalg.norm(ripple, axis=0) + TINY
        same = np.pad((ripple[:, lag:] * ripple[:, :-lag]).sum(0), (lag, 0)) * (voices.frames > 0.5)
        held = moving_mean(same, 2 * lag) > _SAME_NOTE
        held = (moving_mean(held, 4 * lag) > 0) & ~self.given
        return np.asarray(held & ((self.sound & ~held).sum() > 2 * lag))  # some must be left

    @property
    def has_given_noise(self) -> bool:
        return bool((self.given & self.sound).any())

    @property
    def has_given_voice(self) -> bool:
        """Whether the given noise holds one, as a television does."""
        given = self.given & self.sound
        return bool(self.voices and given.any() and self.voices.frames[given].mean() > _TELEVISION)

    def idle_model(self) -> Model:
        return idle_model(len(self.spectra), self.spectra.shape[2], self.channels.reference)

    def untold(self) -> "Window":
        """As if no noise had been given."""
        return replace(self, sound=self.own, given=np.zeros_like(self.given))

    @property
    def stride(self) -> int:
        """The step between the frames that are enough to learn from. They overlap by half."""
        count, mics = self.spectra.shape[1:]
        if self.by_geometry or count * min(mics, _MICS) < _PLENTY:
            return 1
        return max(self.stft.size // (2 * self.stft.hop), 1)

    def every(self, step: int) -> "Window":
        """Only some of its frames, as an STFT with a longer hop would give them."""
        if step == 1:
            return self
        some = slice(None, None, step)
        return replace(
            self,
            spectra=self.spectra[:, some],
            treble=self.treble[:, some],
            stft=replace(self.stft, hop=self.stft.hop * step),
            start=-(-self.start // step),
            sound=self.sound[some],
            given=self.given[some],
            voices=self.voices and self.voices.during(some),
        )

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

    def predictable_weights(self, weights: Array, reach: int) -> Array:
        """The frames' `weights`, with 0 for those that are not `predictable`."""
        return np.asarray(self.predictable(weights > 0, reach) * weights)

    def whole_past(self, frames: int) -> Array:
        """Frames with sound that follow this many others."""
        return np.convolve(self.sound, np.ones(frames + 1))[: len(self.sound)] > frames
