"""A recording's samples by frame number, from when they arrive until they are used."""

import copy
from collections import deque

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.io.spool import Spool
from rankdef_cli.sync.clock import Piece, cut_pieces

LARGE = 1e6  # bytes in a piece, from which it waits on disk: 16 channels at 48 kHz
_FILE_BYTES = 32e6


class _OnDisk:
    """A (rows, samples) piece in a Spool, which goes with the last piece in it."""

    def __init__(self, piece: Array, spool: Spool) -> None:
        self.shape, self.dtype, self._spool = piece.shape, piece.dtype, spool
        self._start = spool.length
        spool.append(piece)

    def __getitem__(self, index: tuple[slice, slice]) -> Array:
        rows, size = range(self.shape[0])[index[0]], self.shape[1]
        values = self._spool.read(self._start + rows.start * size, self._start + rows.stop * size)
        return values.reshape(len(rows), -1)[:, index[1]]


class SampleBuffer:
    """Silence lies before the first sample and after the last, so that edge frames are whole."""

    def __init__(self, stft: Stft, *, spools: bool = False) -> None:
        """If it `spools`, large pieces wait on disk."""
        self.stft, self._spools = stft, spools
        self.length = 0  # samples so far
        self.ended = False
        self._held: deque[tuple[int, Piece]] = deque()
        self._spool: Spool | None = None

    def push(self, piece: Array, *, for_long: bool = False) -> None:
        """(rows, samples). One that will wait `for_long` does so on disk."""
        stored: Piece = piece
        if for_long or (self._spools and piece.nbytes >= LARGE):
            # Files grow with the backlog, or a long one would need more than may be open.
            most = _FILE_BYTES + for_long * len(self._held) * piece.nbytes / 8
            spool = self._spool
            if not spool or spool.dtype != piece.dtype or spool.length * piece.itemsize >= most:
                spool = self._spool = Spool(dtype=piece.dtype)
            stored = _OnDisk(piece, spool)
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
