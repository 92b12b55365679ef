"""A Stretch, and how a recording is divided into windows and a window into Stretches."""

from collections.abc import Iterator
from dataclasses import dataclass

from rankdef_cli.dsp.types import Array
from rankdef_cli.learn.model import Model, idle_model
from rankdef_cli.learn.predictor import reach
from rankdef_cli.learn.window import Layout, Window
from rankdef_cli.stream.tape import BLOCK_FRAMES
from rankdef_cli.stream.windows import WindowCutter, window_frames

_LOOKAHEAD = 2.0  # seconds at a window's end that are left to the next, to see a new talker coming
_WARM_UP = 0.2  # seconds that a new Model's averages run for before its first frame
# Frames in a Stretch. A power of two would make its rows collide in the cache.
LONGEST = 15 * BLOCK_FRAMES


@dataclass(frozen=True)
class Stretch:
    spectra: Array  # frames before `start` are the past, for the predictor and the averages
    start: int
    first: int  # the number in the recording of the frame at `start`
    model: Model
    layout: Layout
    noise: Array  # whether each frame from `start` was learned from as noise
    warm_up: int  # frames of the past to run the averages over, if the Model is new


def pieces(window: Window, low: int, high: int, model: Model, noise: Array) -> Iterator[Stretch]:
    for start in range(low, high, LONGEST):
        stop, past = min(start + LONGEST, high), start - window.start
        warm_up = min(past, window.stft.frames_in(_WARM_UP))
        spectra = window.spectra[:, window.start : stop]
        yield Stretch(
            spectra, past, window.first + past, model, window.layout, noise[start:stop], warm_up
        )


def idle(window: Window) -> Model:
    return idle_model(len(window.spectra), window.spectra.shape[2], window.layout.reference)


def window_spans(cutter: WindowCutter) -> Iterator[tuple[int, int, int, int]]:
    """Each window's first and stop frames, then those of the part of it to put out."""
    tape, stft = cutter.tape, cutter.tape.stft
    past = stft.frames_in(_WARM_UP) + reach(stft, 1, cutter.settings)
    length = max(window_frames(tape), 4 * past)
    lookahead = min(stft.frames_in(_LOOKAHEAD), length // 4)
    stop = done = 0
    while not (tape.ended and done == tape.end):
        # The last window reaches back, to learn from as much as the others.
        wanted = max(done - past, 0) + length
        while (reached := tape.reach(min(stop + LONGEST, wanted))) > stop:
            stop = reached
            tape.release(stop - length)
        until = stop if tape.reach(stop + 1) == stop else stop - lookahead
        yield max(stop - length, 0), stop, done, until
        done = until
