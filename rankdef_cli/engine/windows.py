"""Read a recording as Windows: a group of channels each, with the given noise attached."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from rankdef_cli.channels.clock import Extents, cut_blocks, fill_gaps, silent_runs
from rankdef_cli.channels.front_end import Prepared, Preparer
from rankdef_cli.channels.levels import ChannelMap
from rankdef_cli.dsp.linalg import energy
from rankdef_cli.dsp.types import Array
from rankdef_cli.engine.buffer import BLOCK_FRAMES, NoiseClip, SampleBuffer, read_ahead
from rankdef_cli.engine.plan import Plan, check_length, read_noise_file
from rankdef_cli.errors import Warn
from rankdef_cli.io.audio.source import Source
from rankdef_cli.io.audio.wav import Raw
from rankdef_cli.model.window import Voices, Window
from rankdef_cli.network.layers import Network
from rankdef_cli.parallel import Workers
from rankdef_cli.settings import Settings
from rankdef_cli.stream.segments import LONGEST, WARM_UP

_LONGEST, _SHORTEST = 33.0, 3.5  # seconds in a window
_WINDOW_BYTES = 110e6  # of spectra, which sets the length between those
_OVERLAP_BYTES = 75e6  # the most of which two fit in memory
_LOOKAHEAD = 2.0  # seconds at a window's end that are left to the next, to see a new talker coming
# Seconds of given noise that go with every window, and that `paper` learns its one Model from.
_KEPT_NOISE, _PAPER_NOISE = 4.0, 16.0
_NOISE_VALUES = 4e6  # the most samples of the first, in all channels


@dataclass(frozen=True)
class WindowReader:
    buffer: SampleBuffer
    workers: Workers
    noise_spans: tuple[tuple[float, float], ...]  # seconds
    noise_clips: tuple[NoiseClip, ...]
    by_geometry: bool  # which takes the microphones as they are, and never runs the network
    live: bool  # the samples may be arriving in real time
    clip_samples: int  # the most that is kept of each given noise

    @property
    def overlaps(self) -> bool:
        """Whether a window may wait to be put out until the next has been read."""
        return not self.live and self.length * self._frame_bytes <= _OVERLAP_BYTES

    @property
    def _frame_bytes(self) -> int:
        """Of its spectra, or at a high rate, of two copies of its samples."""
        stft = self.buffer.stft
        return 8 * max(len(stft.frequencies), stft.hop) * self.buffer.mics

    @property
    def length(self) -> int:
        """The frames in a full window."""
        stft = self.buffer.stft
        fitting = _WINDOW_BYTES / self._frame_bytes
        return int(np.clip(fitting, stft.frames_in(_SHORTEST), stft.frames_in(_LONGEST)))

    def spans(self, reach: int) -> Iterator[tuple[int, int, int, int]]:
        """Each window's first and stop frames, then those of the part of it to put out.

        `reach` is how far back a predictor can look.
        """
        buffer, stft = self.buffer, self.buffer.stft
        past = stft.frames_in(WARM_UP) + reach
        length = max(self.length, 4 * past)
        lookahead = min(stft.frames_in(_LOOKAHEAD), length // 4)
        first = stop = done = 0
        while not (buffer.ended and done == buffer.end):
            # The last window reaches back, to learn from as much as the others.
            wanted = max(done - past, 0) + length
            while (reached := buffer.reach(min(stop + LONGEST, wanted))) > stop:
                stop = reached
                buffer.release(first if self.overlaps else stop - length)
            until = stop if buffer.reach(stop + 1) == stop else stop - lookahead
            first = max(stop - length, 0)
            yield first, stop, done, until
            done = until

    def given(self, first: int, stop: int) -> Array:
        """Which of these frames lie wholly in the spans given as noise."""
        stft, given = self.buffer.stft, np.zeros(stop - first, bool)
        ends = (np.arange(first, stop) + 1) * stft.hop
        for since, until in self.noise_spans:
            low, high = round(since * stft.rate), round(until * stft.rate)
            given |= (ends - stft.size >= low) & (ends <= high)
        return given

    def heard(self, first: int, stop: int) -> tuple[int, int]:
        """The recording's samples in these frames."""
        low, high = self.buffer.span(first, stop)
        return max(low, 0), min(high, self.buffer.length)

    def read_unchanged(self, first: int, stop: int, channels: ChannelMap) -> Window:
        """Steering by geometry takes the microphones as they are."""
        clips = [clip.samples.copy() for clip in self.noise_clips]
        own = self.buffer.cut(slice(None), *self.heard(first, stop))
        return self._window(first, stop, *self._laid_out(first, stop, own, clips), channels, {})

    def read(self, first: int, stop: int, preparer: Preparer) -> tuple[list[Window], Prepared]:
        """A Window for each group of channels, and what they were made from."""
        (low, high), buffer = self.heard(first, stop), self.buffer
        clips = [(clip.samples, clip.start or 0) for clip in self.noise_clips]
        last = buffer.reach(stop + 1) == stop
        prepared = preparer.prepare(buffer.cut, low, high, clips, last=last)
        buffer.lag = preparer.aligner.lag(high)
        laid_out = self._laid_out(first, stop, prepared.samples, prepared.clips)
        windows = [
            self._window(first, stop, *laid_out, x, prepared.lacking) for x in prepared.groups
        ]
        return windows, prepared

    def _laid_out(
        self, first: int, stop: int, own: Array, noises: list[Array]
    ) -> tuple[list[tuple[int, Array]], int]:
        """Where the given noise and these frames' samples lie, and the first frame of those."""
        stft, (low, high) = self.buffer.stft, self.buffer.span(first, stop)
        # A clip that lies inside the window is there already. A silent gap follows each other one.
        clips = [
            samples
            for samples, clip in zip(noises, self.noise_clips, strict=True)
            if clip.start is None or not low <= clip.start <= high - clip.samples.shape[1]
        ]
        *starts, start = accumulate((x.shape[1] // stft.hop + 2 for x in clips), initial=0)
        pieces = [(frame * stft.hop, clip) for frame, clip in zip(starts, clips, strict=True)]
        return [*pieces, (start * stft.hop + max(-low, 0), own)], start

    def _window(
        self,
        first: int,
        stop: int,
        pieces: list[tuple[int, Array]],
        start: int,
        channels: ChannelMap,
        lacking: Extents,
    ) -> Window:
        stft, count = self.buffer.stft, start + stop - first
        pieces = [(position, channels.apply(samples)) for position, samples in pieces]
        length = count * stft.hop + stft.history
        heard = [(position, np.atleast_2d(samples.any(0))) for position, samples in pieces]
        audible = cut_blocks(heard, slice(1), 0, length)[0]
        if not self.by_geometry:
            sums = np.sum([samples.sum(1, dtype=float) for _, samples in pieces], 0)
            offsets = (sums / max(audible.sum(), 1)).astype(np.float32)[:, None]
            silent = silent_runs(audible, stft.hop // 4 + 1)
            for position, samples in pieces:
                samples -= offsets
                samples[:, silent[position : position + samples.shape[1]]] = 0
        spectra, treble = self.analyse(pieces, count), np.zeros((0, count), np.complex64)
        if stft.top < stft.rate / 2:
            reference = cut_blocks(
                pieces, slice(channels.reference, channels.reference + 1), 0, length
            )
            treble = stft.whole.analyse(reference)[len(spectra) :, :, 0]
        lacking = {mic: lacking[row] for mic, row in enumerate(channels.rows) if row in lacking}
        if lacking and len(channels.rows) > 1:
            fill_gaps(spectra, stft, lacking, start, pieces[-1][0])
        gaps = np.r_[0, np.cumsum(silent_runs(audible, stft.hop))]
        starts = np.arange(count) * stft.hop
        sound = gaps[starts + stft.size] == gaps[starts]
        given = np.r_[np.ones(start, bool), self.given(first, stop)]
        voices = None if self.by_geometry else Voices(*Network(stft)(energy(spectra)))
        voices = None if voices and voices.doubtful else voices
        return Window(spectra, treble, stft, channels, start, first, sound, given, voices)

    def analyse(self, pieces: list[tuple[int, Array]], count: int) -> Array:
        """`count` frames of (mics, samples) pieces, which each come with their start."""
        stft, mics = self.buffer.stft, len(pieces[0][1])
        spectra = np.empty((len(stft.frequencies), count, mics), np.complex64)

        def some(frames: slice) -> None:
            span = frames.start * stft.hop, frames.stop * stft.hop + stft.history
            stft.analyse(cut_blocks(pieces, slice(None), *span), spectra[:, frames])

        self.workers.split(some, count, mics * stft.size // 2)
        return spectra


def open_windows(
    source: Source,
    plan: Plan,
    settings: Settings,
    workers: Workers,
    warn: Warn,
    block: int = BLOCK_FRAMES,
) -> WindowReader:
    """Reads ahead for the noise that was given from beyond the first window, unless `live`."""
    stft, rows = plan.stft, [channel - 1 for channel in plan.rows]

    def blocks() -> Iterator[Array]:
        length = 0
        for samples in source.blocks(block * stft.hop):
            length += len(samples)
            yield samples.T[rows]
        check_length(length, stft, settings)

    learned = settings.model == "learned"
    # A causal run must not read ahead for its lead-in, which is in its first window anyway.
    spans = settings.noise_spans if learned or settings.doa is None else settings.noise
    total = min(_KEPT_NOISE, _NOISE_VALUES / (stft.rate * len(rows))) if learned else _PAPER_NOISE
    each = total / max(len(spans) + bool(settings.noise_file), 1)
    ahead = [(round(max(a, b - each) * stft.rate), round(b * stft.rate)) for a, b in spans]
    clips, stream = read_ahead(blocks(), [] if settings.live else ahead)
    if settings.noise_file:
        noise = read_noise_file(settings.noise_file, source, plan, each, Raw.of(settings), warn)
        clips.append(NoiseClip(noise))
    return WindowReader(
        SampleBuffer(stream, len(rows), stft, spool=learned and not settings.live),
        workers,
        settings.noise_spans,
        tuple(clips),
        by_geometry=not learned,
        live=source.length is None,
        clip_samples=round(each * stft.rate),
    )
