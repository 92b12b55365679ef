"""The bytes of a file or a pipe, by their offsets."""

import os
import stat
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO

from rankdef_cli.io.pipes import patiently

PIECE = 1 << 20
EVERYTHING = 1 << 80  # an offset past any that a header can give


class ByteReader:
    """A pipe is read no further than is asked, and what it gave is held until released."""

    def __init__(self, file: IO[bytes], stack: ExitStack) -> None:
        status = os.fstat(file.fileno())
        self.is_file = stat.S_ISREG(status.st_mode)
        self._pipe = None if self.is_file else file
        self._held = file
        self._first = self._size = 0  # the offsets at which `_held` starts and ends
        if self.is_file:
            self._first = -file.tell()
            self._size = status.st_size + self._first
        else:
            self._held = stack.enter_context(tempfile.SpooledTemporaryFile(16 * PIECE))  # noqa: SIM115

    def extent(self, stop: int = EVERYTHING) -> int:
        """`stop`, or the end if that is sooner."""
        while self._pipe and self._size < stop:
            piece = patiently(self._pipe, self._pipe.read, min(stop - self._size, PIECE))
            self._held.seek(0, os.SEEK_END)
            self._size += self._held.write(piece)
            if not piece:
                self._pipe = None
        return min(stop, self._size)

    def at(self, offset: int, count: int) -> bytes:
        """`count` bytes, and fewer only at the end."""
        count = self.extent(offset + count) - offset
        if count <= 0:
            return b""
        self._held.seek(offset - self._first)
        return self._held.read(count)

    def pieces(self, offset: int, stop: int = EVERYTHING) -> Iterator[bytes]:
        while piece := self.at(offset, min(PIECE, stop - offset)):
            offset += len(piece)
            yield piece

    def release(self, offset: int) -> None:
        """Nothing before `offset` will be asked for again."""
        if not self.is_file and self._size - offset < PIECE:
            rest = self.at(offset, self._size - offset)
            self._held.seek(0)
            self._held.truncate()
            self._held.write(rest)
            self._first = offset

    def drain(self) -> None:
        """Read a pipe to its end, or its writer would die when it is closed."""
        while self._pipe and patiently(self._pipe, self._pipe.read, PIECE):
            pass
        self._pipe = None
