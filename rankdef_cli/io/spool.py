"""Numbers that wait in a file, so that memory does not grow with a recording."""

import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import IO

import numpy as np
from numpy.typing import DTypeLike

from rankdef_cli.dsp import Array

Scratch = Callable[[], IO[bytes]]  # opens a new file with no name
BLOCK = 1 << 16  # values that are read at a time


class Spool:
    """A flat array that grows. Gaps are holes, which cost no disk, and zeros lie on either side.

    One thread may read while another appends.
    """

    def __init__(self, file: IO[bytes] | None = None, dtype: DTypeLike = float) -> None:
        """With no `file` it has a temporary one, which goes when the Spool does."""
        if file is None:
            file = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, file.close)
        self._file, self._lock = file, threading.Lock()
        self.dtype, self.length = np.dtype(dtype), 0

    def append(self, values: Array) -> None:
        self._write(self.length, values)

    def add(self, position: int, values: Array) -> None:
        values, position = values[max(-position, 0) :], max(position, 0)
        self._write(position, values + self.read(position, position + len(values)))

    def read(self, start: int, stop: int) -> Array:
        size, first = self.dtype.itemsize, max(start, 0)
        with self._lock:
            self._file.seek(first * size)
            data = bytes((first - start) * size) + self._file.read((stop - first) * size)
        return np.frombuffer(data.ljust((stop - start) * size, b"\0"), self.dtype)

    def blocks(self) -> Iterator[Array]:
        return (self.read(*span) for span in spans(self.length))

    def clear(self) -> None:
        self.length = self._file.truncate(0)

    def _write(self, position: int, values: Array) -> None:
        flat = np.ascontiguousarray(values, self.dtype).ravel()
        with self._lock:
            self._file.seek(position * self.dtype.itemsize)
            self._file.write(flat.data)
        self.length = max(self.length, position + len(flat))


@dataclass
class Stems:
    """A Spool for each talker's number."""

    scratch: Scratch
    _spools: dict[int, Spool] = field(default_factory=dict)

    def add(self, talker: int, position: int, samples: Array) -> None:
        if talker not in self._spools:
            self._spools[talker] = Spool(self.scratch())
        self._spools[talker].add(position, samples)

    def read(self, talkers: Sequence[int], start: int, stop: int) -> Array:
        """The sum of theirs."""
        return np.asarray(np.sum([self._spools[x].read(start, stop) for x in talkers], 0))

    def clear(self, talkers: Iterable[int]) -> None:
        for talker in talkers:
            self._spools[talker].clear()


def spans(length: int, size: int = BLOCK) -> Iterator[tuple[int, int]]:
    return ((start, min(start + size, length)) for start in range(0, length, size))
