"""What the filter is given at a time, and what it finds there."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rankdef_cli.channels.levels import ChannelMap
from rankdef_cli.channels.missing import SpeechCheck
from rankdef_cli.dsp import Array
from rankdef_cli.dsp.estimators import Estimates
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.dsp.wiener import with_treble
from rankdef_cli.filters.beamformer import Beamformer
from rankdef_cli.model.model import Model
from rankdef_cli.model.window import Voices


@dataclass(frozen=True)
class Block:
    """Some frames of one group of channels, with their Model. It has K places."""

    first: int  # the number of the first in the recording
    spectra: Array  # they come last, after the past that a predictor needs
    treble: Array  # the reference microphone above the STFT's top, (bins, frames)
    channels: ChannelMap
    beamformer: Beamformer
    activity: Array  # (K, frames)
    shares: Array  # each place's share of each frame, (K, frames)
    holders: Array  # the place whose turn each frame is in
    pauses: Array  # whether each frame was learned from as noise
    voices: Voices | None = None
    talkers: tuple[int, ...] = (0,)  # the number of each place's
    muted: Array | None = None  # the frames in which it adds nothing to the other groups

    @property
    def model(self) -> Model:
        return self.beamformer.model

    @property
    def heard(self) -> Array:
        """The spectra without their past."""
        return self.spectra[:, -len(self.holders) :]

    @property
    def reference(self) -> Array:
        return self.heard[..., self.channels.reference]

    @property
    def present(self) -> list[int]:
        """The talkers who have a share."""
        places = np.flatnonzero(self.shares.any(1))
        return [] if self.model.idle else sorted({self.talkers[place] for place in places})

    def widened(self, output: Array, frames: slice = slice(None)) -> Array:
        """These frames of an `output` with the treble, at the gain that the bins below it got."""
        return with_treble(output, self.reference[:, frames], self.treble[:, frames])

    def sound(self, output: Array, stft: Stft, first: int = 0) -> tuple[int, Array]:
        """The sample at which an `output` starts, from its `first` frame here, and its samples."""
        spectrum = self.widened(output, slice(first, first + output.shape[1]))
        sound = np.concatenate(stft.synthesise(spectrum, np.zeros(stft.history)))
        position = (self.first + first) * stft.hop - stft.history
        return position, np.multiply(sound, self.channels.scale, dtype=float)


@dataclass(frozen=True)
class Filtered:
    """On the scale of a Block's spectra. Arrays are (bins, frames, ...)."""

    error: Array  # what the predictor left
    weights: dict[int, Array]  # of each place that has a share
    estimates: Estimates
    noise_psd: Array  # the beam's in the pauses
    gain: Array
    output: Array

    def places_of(self, block: Block, talker: int) -> list[int]:
        """Those of that talker's that have a share."""
        return [place for place in self.weights if block.talkers[place] == talker]

    def held_by(self, block: Block, talker: int) -> Array:
        """That talker's share of each cell."""
        own = [self.weights[place] for place in self.places_of(block, talker)]
        return sum(own[1:], own[0])


class Step(NamedTuple):
    """The same frames of every group of channels, the main one first."""

    first: int
    blocks: Sequence[Block]
    unfiltered: Array | None = None  # a spectrum that passes as it is, on the recording's scale

    def summed(self, outputs: Sequence[Array]) -> tuple[Array, float]:
        """The spectrum of all the Blocks' `outputs`, and what takes it to the recording's scale."""
        scale = self.blocks[0].channels.scale if self.blocks else 1.0
        parts = [block.widened(output) for block, output in zip(self.blocks, outputs, strict=True)]
        for group, block in enumerate(self.blocks[1:], 1):
            parts[group] = parts[group] * np.float64(block.channels.scale / scale)
        parts += [] if self.unfiltered is None else [self.unfiltered / scale]
        return sum(parts[1:], parts[0]), scale


class Stretch(NamedTuple):
    """Steps whose filtering needs nothing that reading and learning the next ones change."""

    steps: Iterable[Step]
    check: SpeechCheck | None = None
    # For --max-reduction: a sample's number, and the reference microphones as recorded from there.
    reference: tuple[int, Array] | None = None
