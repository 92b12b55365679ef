"""A sound that waits in a file, until the end of the recording decides what becomes of it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import IO

import numpy as np

from rankdef_cli.dsp import Array

Scratch = Callable[[], IO[bytes]]  # opens a new file with no name
BLOCK = 1 << 16  # samples that are read at a time
_BYTES = np.dtype(float).itemsize


@dataclass
class Spool:
    """Its silences are holes, which cost no disk. Silence lies before and after it, too."""

    file: IO[bytes]
    length: int = 0

    def add(self, position: int, samples: Array) -> None:
        samples, position = samples[max(-position, 0) :], max(position, 0)
        total = samples + self.read(position, position + len(samples))
        self.file.seek(position * _BYTES)
        self.file.write(total.data)
        self.length = max(self.length, position + len(total))

    def append(self, samples: Array) -> None:
        self.add(self.length, samples)

    def read(self, start: int, stop: int) -> Array:
        self.file.seek(max(start, 0) * _BYTES)
        data = bytes(max(-start, 0) * _BYTES) + self.file.read((stop - max(start, 0)) * _BYTES)
        return np.frombuffer(data.ljust((stop - start) * _BYTES, b"\0"))

    def blocks(self) -> Iterator[Array]:
        return (self.read(*span) for span in spans(self.length))

    def clear(self) -> None:
        self.length = self.file.truncate(0)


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
