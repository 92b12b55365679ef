"""Windows to learn from: where they lie, and their spectra."""

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from rankdef_cli.channels.front_end import Prepared
from rankdef_cli.channels.gaps import fill_gaps, frames_touching, silent_runs
from rankdef_cli.channels.levels import ChannelMap
from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import energy
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.engine.buffer import SampleBuffer
from rankdef_cli.engine.noise import GivenNoise
from rankdef_cli.engine.plan import Plan
from rankdef_cli.model.predictor import reach
from rankdef_cli.model.window import Voices, Window
from rankdef_cli.network.layers import Network
from rankdef_cli.parallel import Workers
from rankdef_cli.sync.clock import cut_pieces

LONGEST, _SHORTEST = 33.0, 3.5  # seconds in a window
_WINDOW_BYTES = 110e6  # of spectra, which sets the length between those
_NARROW = 40e6  # the most beside which the next window's samples leave memory to spare
# Seconds at a window's start that the one before has put out, and at its end that the next will.
BEHIND, _AHEAD = 0.2, 2.0
_BETWEEN_EDGES = 2.0  # seconds; no more than the margin that is read ahead of a window


def _frame_bytes(plan: Plan) -> int:
    """Of its spectra, or at a high rate, of two copies of its samples."""
    return 8 * max(len(plan.stft.frequencies), plan.stft.hop) * len(plan.rows)


def window_frames(plan: Plan) -> int:
    least, most = (plan.stft.frames_in(seconds) for seconds in (_SHORTEST, LONGEST))
    return int(np.clip(_WINDOW_BYTES / _frame_bytes(plan), least, most))


def is_narrow(plan: Plan) -> bool:
    """Whether a window may be filtered while the next one's channels are screened."""
    return window_frames(plan) * _frame_bytes(plan) <= _NARROW


class Span(NamedTuple):
    """A window's frames, and the part of them that is put out."""

    first: int
    stop: int
    low: int
    high: int

    def ends(self, buffer: SampleBuffer) -> bool:
        """Whether it is the recording's last."""
        return buffer.ended and self.stop == buffer.frames


class Spans:
    """Where the windows lie that are filtered with the Model learned from them."""

    def __init__(self, plan: Plan, buffer: SampleBuffer) -> None:
        stft, self._buffer, self._done = plan.stft, buffer, 0
        self._past = stft.frames_in(BEHIND) + reach(stft, 1, plan.settings)
        self.length = max(window_frames(plan), 4 * self._past)
        self._ahead = min(stft.frames_in(_AHEAD), self.length // 4)
        self._placed, self._since = plan.placed, 0  # the frame at which a file last came or went

    def next(self, before: int = 0, after: int = 0) -> Span | None:
        """Once it has arrived. So many frames `before` and `after` it may be read too."""
        buffer, done = self._buffer, self._done
        wanted = min([max(done - self._past, 0) + self.length, *(edges := self._edges())])
        stop = min(wanted, buffer.frames)
        # The last window reaches back, to learn from as much as the others.
        first = max(stop - self.length, self._since - self._past, 0)
        buffer.release(stop - self.length - before)
        if done == buffer.frames if buffer.ended else buffer.frames <= wanted + after:
            return None
        self._done = stop if stop in (buffer.frames, *edges) else stop - self._ahead
        self._since = stop if stop in edges else self._since
        return Span(first, stop, done, self._done)

    def _edges(self) -> list[int]:
        """The frames ahead at which a file starts or stops, since a Model is for one set of them.

        Where that would leave too short a window, the other channels stand in for it instead.
        """
        buffer, least = self._buffer, self._buffer.stft.frames_in(_BETWEEN_EDGES)
        edges = {x // buffer.stft.hop for one in self._placed for x in (one.start, one.stop) if x}
        low, high = max(self._since + least, self._done), buffer.frames - least
        return [x for x in edges if low < x and (x < high or not buffer.ended)]


def windows_of(
    prepared: Prepared, first: int, stop: int, noise: GivenNoise, plan: Plan, workers: Workers
) -> list[Window]:
    """One for each group of channels, with the given noise ahead of these frames."""
    stft = plan.stft
    low, high = first * stft.hop - stft.history, stop * stft.hop
    # A clip that lies inside the window is there already. A silent gap follows each other one.
    clips = [
        samples
        for samples, clip in zip(prepared.clips, noise.clips, strict=True)
        if clip.start is None or not low <= clip.start <= high - clip.samples.shape[1]
    ]
    *starts, start = accumulate((x.shape[1] // stft.hop + 2 for x in clips), initial=0)
    pieces = [(frame * stft.hop, clip) for frame, clip in zip(starts, clips, strict=True)]
    pieces.append((start * stft.hop + max(-low, 0), prepared.samples))
    given = noise.frames(first, stop, stft)
    return [
        _window(pieces, start, first, given, channels, prepared, plan, workers)
        for channels in prepared.groups
    ]


def _window(
    pieces: list[tuple[int, Array]],
    start: int,
    first: int,
    given: Array,
    channels: ChannelMap,
    prepared: Prepared,
    plan: Plan,
    workers: Workers,
) -> Window:
    stft, count = plan.stft, start + len(given)
    learned = plan.settings.model == "learned"  # `paper` takes the microphones as they are
    pieces = [(position, channels.apply(samples)) for position, samples in pieces]
    length = count * stft.hop + stft.history
    heard = [(position, np.atleast_2d(samples.any(0))) for position, samples in pieces]
    audible = cut_pieces(heard, slice(1), 0, length)[0]
    if learned:
        sums = np.sum([samples.sum(1, dtype=float) for _, samples in pieces], 0)
        offsets = (sums / max(audible.sum(), 1)).astype(np.float32)[:, None]
        silent = silent_runs(audible, stft.hop // 4 + 1)
        for position, samples in pieces:
            samples -= offsets
            samples[:, silent[position : position + samples.shape[1]]] = 0
    spectra, treble = analysed(pieces, count, stft, workers), np.zeros((0, count), np.complex64)
    if stft.top < stft.rate / 2:
        reference = cut_pieces(pieces, slice(channels.reference, channels.reference + 1), 0, length)
        treble = stft.whole.analyse(reference)[len(spectra) :, :, 0]
    lacking = {mic: x for mic, row in enumerate(channels.rows) if (x := prepared.lacking.get(row))}
    if lacking and len(channels.rows) > 1:
        fill_gaps(spectra, stft, lacking, start, pieces[-1][0])
    gaps = np.r_[0, np.cumsum(silent_runs(audible, stft.hop))]
    starts = np.arange(count) * stft.hop
    sound = gaps[starts + stft.size] == gaps[starts]
    given = np.r_[np.ones(start, bool), given]
    voices = _voices_in(spectra, stft, workers) if learned else None
    spans = prepared.wordless.get(channels.source[0])
    muted = frames_touching(spans, count, stft, pieces[-1][0]) if spans else None
    return Window(
        spectra, treble, stft, channels, start, first, sound, given, voices, not learned, muted
    )


def _voices_in(spectra: Array, stft: Stft, workers: Workers) -> Voices | None:
    powers = workers.split(lambda band: energy(spectra[band]), len(spectra), spectra[0].size)
    voices = Voices(*Network(stft, workers)(np.vstack(powers)))
    return None if voices.doubtful else voices


def analysed(pieces: list[tuple[int, Array]], count: int, stft: Stft, workers: Workers) -> Array:
    """`count` frames of (mics, samples) pieces, which each come with their start."""
    mics = len(pieces[0][1])
    spectra = np.empty((len(stft.frequencies), count, mics), np.complex64)

    def some(frames: slice) -> None:
        span = frames.start * stft.hop, frames.stop * stft.hop + stft.history
        stft.analyse(cut_pieces(pieces, slice(None), *span), spectra[:, frames])

    workers.split(some, count, mics * stft.size // 2)
    return spectra
