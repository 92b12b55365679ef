"""A Segment: what the filter is given at a time."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from rankdef_cli.channels.levels import ChannelMap
from rankdef_cli.channels.missing import Expected
from rankdef_cli.dsp.types import Array
from rankdef_cli.dsp.wiener import with_treble
from rankdef_cli.engine.buffer import BLOCK_FRAMES
from rankdef_cli.model.model import Model, Predictor, idle_model
from rankdef_cli.model.rivals import Rivals
from rankdef_cli.model.window import Voices, Window

WARM_UP = 0.2  # seconds that a new Model's averages run for before its first frame
# Frames in a Segment. A power of two would make its rows collide in the cache.
LONGEST = 15 * BLOCK_FRAMES


@dataclass(frozen=True)
class Segment:
    spectra: Array  # frames before `start` are the past, for the predictor and the averages
    treble: Array  # as in a Window, for the frames from `start`
    start: int
    first: int  # the number in the recording of the frame at `start`
    model: Model
    predictor: Predictor  # one of its own
    channels: ChannelMap
    shares: Array  # each place's share of each frame from `start`, (K, frames)
    warm_up: Array  # the same for the frames before it that a new Model's averages run over
    pauses: Array  # whether each frame from `start` was learned from as noise
    voices: Voices | None = None  # in the frames from `start`
    talkers: tuple[int, ...] = (0,)  # of the places, by the Roster's numbers
    rivals: Mapping[int, Rivals] = field(default_factory=dict)  # by talker, when they are split

    @property
    def present(self) -> list[int]:
        """The talkers who have a share."""
        places = np.flatnonzero(self.shares.any(1))
        return [] if self.model.idle else sorted({self.talkers[place] for place in places})

    def widened(self, output: Array, frames: slice = slice(None)) -> Array:
        """These frames of an `output` with the treble, at the gain that the bins below it got."""
        if not len(self.treble):  # or picking the frames would copy them for nothing
            return output
        heard = self.spectra[:, self.start :, self.channels.reference]
        return with_treble(output, heard[:, frames], self.treble[:, frames])


@dataclass(frozen=True)
class Passage:
    """A stretch of the output: its main group's Segments, and those of each group added to it."""

    main: Iterator[Segment]
    others: Sequence[Iterator[Segment]] = ()
    expected: Expected | None = None
    last: bool = True  # so that no work would be done beside its own


def segments_of(
    window: Window, low: int, high: int, model: Model, pauses: Array, shares: Array | None = None
) -> Iterator[Segment]:
    """The window's frames from `low` to `high`. A Model of one place needs no `shares`."""
    shares = np.ones((1, len(pauses)), np.float32) if shares is None else shares
    for start in range(low, high, LONGEST):
        stop, past = min(start + LONGEST, high), start - window.start
        yield Segment(
            window.spectra[:, window.start : stop],
            window.treble[:, start:stop],
            past,
            window.first + past,
            model,
            model.predictor,
            window.channels,
            shares[:, start:stop],
            shares[:, start - min(past, window.stft.frames_in(WARM_UP)) : start],
            pauses[start:stop],
            window.voices and window.voices.during(slice(start, stop)),
        )


def idle_segments(window: Window, low: int, high: int) -> Iterator[Segment]:
    model = idle_model(len(window.spectra), window.spectra.shape[2], window.channels.reference)
    return segments_of(window, low, high, model, window.given)
