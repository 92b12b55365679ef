"""A recording's samples by frame number, from when they arrive until they are used."""

import copy
import tempfile
import threading
import weakref
from collections import deque

import numpy as np

from rankdef_cli.channels.clock import Piece, cut_pieces
from rankdef_cli.dsp import Array
from rankdef_cli.dsp.stft import Stft

LARGE = 1e6  # bytes in a piece, from which it waits on disk: 16 channels at 48 kHz
_FILE_BYTES = 32e6


class _File:
    """A temporary file, which goes with the last piece in it."""

    def __init__(self) -> None:
        self.size, self._lock = 0, threading.Lock()
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def append(self, values: Array) -> None:
        with self._lock:
            self._file.seek(self.size)
            self.size += self._file.write(np.ascontiguousarray(values).data)

    def read(self, start: int, count: int) -> bytes:
        with self._lock:
            self._file.seek(start)
            return self._file.read(count)


class _OnDisk:
    """A (rows, samples) piece in a _File."""

    def __init__(self, piece: Array, file: _File) -> None:
        self.shape, self.dtype, self._file, self._start = piece.shape, piece.dtype, file, file.size
        file.append(piece)

    def __getitem__(self, index: tuple[slice, slice]) -> Array:
        rows, size = range(self.shape[0])[index[0]], self.shape[1] * self.dtype.itemsize
        data = self._file.read(self._start + rows.start * size, len(rows) * size)
        return np.frombuffer(data, self.dtype).reshape(len(rows), -1)[:, index[1]]


class SampleBuffer:
    """Silence lies before the first sample and after the last, so that edge frames are whole."""

    def __init__(self, stft: Stft, *, spools: bool = False) -> None:
        """If it `spools`, large pieces wait on disk."""
        self.stft, self._spools = stft, spools
        self.length = 0  # samples so far
        self.ended = False
        self._held: deque[tuple[int, Piece]] = deque()
        self._file: _File | None = None

    def push(self, piece: Array, *, for_long: bool = False) -> None:
        """(rows, samples). One that will wait `for_long` does so on disk."""
        stored: Piece = piece
        if for_long or (self._spools and piece.nbytes >= LARGE):
            # Files grow with the backlog, or a long one would need more than may be open.
            most = _FILE_BYTES + for_long * len(self._held) * piece.nbytes / 8
            self._file = self._file if self._file and self._file.size < most else _File()
            stored = _OnDisk(piece, self._file)
        self._held.append((self.length, stored))
        self.length += piece.shape[1]

    @property
    def frames(self) -> int:
        """How many are whole. Once the recording has ended, that is all that hold any of it."""
        hop = self.stft.hop
        return -(-(self.length + self.stft.history) // hop) if self.ended else self.length // hop

    def span(self, first: int, stop: int) -> tuple[int, int]:
        """The samples that these frames cover."""
        return first * self.stft.hop - self.stft.history, stop * self.stft.hop

    def heard(self, first: int, stop: int) -> tuple[int, int]:
        """Those of them that lie in the recording."""
        low, high = self.span(first, stop)
        return max(low, 0), min(high, self.length)

    def samples(self, first: int, stop: int) -> Array:
        """A copy of the samples of these frames. Returns (rows, samples)."""
        return self.cut(slice(None), *self.span(first, stop))

    def cut(self, rows: slice, low: int, high: int) -> Array:
        """A copy of the samples from `low` to `high`."""
        return cut_pieces(self._held, rows, low, high)

    def so_far(self) -> "SampleBuffer":
        """What is held now, for another thread to read while this one goes on."""
        snapshot = copy.copy(self)
        snapshot._held = self._held.copy()
        return snapshot

    def release(self, frame: int) -> None:
        """Frames before this one will not be asked for again."""
        while len(self._held) > 1 and self._held[1][0] <= self.span(frame, frame)[0]:
            self._held.popleft()
