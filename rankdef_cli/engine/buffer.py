"""A recording's samples by frame number, read on demand and let go when used."""

import tempfile
import weakref
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from rankdef_cli.channels.clock import Block, cut_blocks
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.dsp.types import Array

BLOCK_FRAMES = 32  # read at a time: the delay of a live pipe, against Python's cost for each block
_IN_MEMORY = 1e6  # bytes in a block, from which it waits on disk: 16 channels at 48 kHz


@dataclass(frozen=True)
class NoiseClip:
    """Noise alone, (mics, samples), and where it starts if it is from the recording."""

    samples: Array
    start: int | None = None


def read_ahead(
    blocks: Iterator[Array], spans: Sequence[tuple[int, int]]
) -> tuple[list[NoiseClip], Iterator[Array]]:
    """The samples of each span, and the blocks again.

    What comes before waits on disk, as a pipe cannot rewind.
    """
    if not spans:
        return [], blocks
    spool = tempfile.TemporaryFile()  # noqa: SIM115
    pieces: list[list[Array]] = [[] for _ in spans]
    position = count = 0
    try:
        for block in blocks:
            np.save(spool, block)
            for piece, (start, stop) in zip(pieces, spans, strict=True):
                if start < position + block.shape[1] and position < stop:
                    piece.append(block[:, max(start - position, 0) : stop - position])
            position, count = position + block.shape[1], count + 1
            if position >= max(stop for _, stop in spans):
                break
    except BaseException:
        spool.close()
        raise

    def replay() -> Iterator[Array]:
        with spool:
            spool.seek(0)
            yield from (np.load(spool) for _ in range(count))
        yield from blocks

    return [
        NoiseClip(np.hstack(piece), span[0])
        for piece, span in zip(pieces, spans, strict=True)
        if piece
    ], replay()


class _OnDisk:
    """A (mics, samples) block in a temporary file, which goes when this does."""

    def __init__(self, block: Array) -> None:
        self.shape, self.dtype = block.shape, block.dtype
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._file.write(np.ascontiguousarray(block).data)

    def __getitem__(self, index: tuple[slice, slice]) -> Array:
        rows, size = range(self.shape[0])[index[0]], self.shape[1] * self.dtype.itemsize
        self._file.seek(rows.start * size)
        values = np.frombuffer(self._file.read(len(rows) * size), self.dtype)
        return values.reshape(len(rows), -1)[:, index[1]]


class SampleBuffer:
    """Silence lies before the first sample and after the last, so that edge frames are whole."""

    def __init__(
        self, blocks: Iterator[Array], mics: int, stft: Stft, *, spool: bool = False
    ) -> None:
        """With `spool`, large blocks wait on disk."""
        self._spool = spool
        self.stft, self.mics = stft, mics
        self.length = 0  # samples read so far
        self.ended = False
        self.lag = 0  # samples kept before those released, for channels that are out of step
        self._blocks = blocks
        self._held: deque[tuple[int, Block]] = deque()

    def reach(self, frame: int) -> int:
        """Read until the frames before `frame` are whole.

        Returns it, or the end if that is sooner.
        """
        while not self.ended and self.length < frame * self.stft.hop:
            block = next(self._blocks, None)
            self.ended = block is None
            if block is not None:
                small = not self._spool or block.nbytes < _IN_MEMORY
                self._held.append((self.length, block if small else _OnDisk(block)))
                self.length += block.shape[1]
        return min(frame, self.end) if self.ended else frame

    @property
    def end(self) -> int:
        """The number of frames, once the recording has ended."""
        return -(-(self.length + self.stft.history) // self.stft.hop)

    def span(self, first: int, stop: int) -> tuple[int, int]:
        """The samples that these frames cover."""
        return first * self.stft.hop - self.stft.history, stop * self.stft.hop

    def samples(self, first: int, stop: int) -> Array:
        """A copy of the samples of these frames. Returns (mics, samples)."""
        return self.cut(slice(None), *self.span(first, stop))

    def cut(self, rows: slice, low: int, high: int) -> Array:
        """A copy of the samples from `low` to `high`, which are read if need be."""
        self.reach(-(-high // self.stft.hop))
        return cut_blocks(self._held, rows, low, high)

    def so_far(self) -> "SampleBuffer":
        """What is held now, for another thread to read while this one goes on."""
        copy = SampleBuffer(iter(()), self.mics, self.stft)
        copy.length, copy.ended, copy._held = self.length, True, self._held.copy()
        return copy

    def release(self, frame: int) -> None:
        """Frames before this one will not be asked for again."""
        while len(self._held) > 1 and self._held[1][0] <= self.span(frame, frame)[0] - self.lag:
            self._held.popleft()
