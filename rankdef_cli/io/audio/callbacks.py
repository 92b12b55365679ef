"""Python files, as libsndfile and FFmpeg's libraries use them.

A descriptor would be simpler, but means nothing to a library built with another C runtime, as on
Windows. A file object is used through callbacks, which cannot raise: a failure or a signal in one
would pass for the end of the file. Both are kept here until the library has returned.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import IO, Any

from rankdef_cli.io.signals import uninterrupted


class Guard:
    """Give a library `guard.file(...)`, and call it only inside `with guard():`."""

    def __init__(self) -> None:
        self.error: Exception | None = None

    def file(self, file: Any, name: str = "") -> "_Callbacks":
        return _Callbacks(self, file, name)

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with uninterrupted():
            try:
                yield
            finally:
                error, self.error = self.error, None
                if error:
                    raise error


class _Callbacks:
    def __init__(self, guard: Guard, file: Any, name: str) -> None:
        self._guard, self._file, self.name = guard, file, name

    def _call(self, method: str, fallback: Any, *arguments: Any) -> Any:
        try:
            return getattr(self._file, method)(*arguments)
        except Exception as error:
            self._guard.error = self._guard.error or error
            return fallback

    def seek(self, offset: int, whence: int = 0) -> int:
        return int(self._call("seek", 0, offset, whence))

    def tell(self) -> int:
        return int(self._call("tell", 0))

    def read(self, count: int) -> bytes:
        return bytes(self._call("read", b"", count))

    def write(self, data: bytes) -> int:
        return int(self._call("write", len(data), data))


class View:
    """Ranges of some bytes, as one file with a position of its own."""

    def __init__(self, at: Callable[[int, int], bytes], ranges: Sequence[range]) -> None:
        self._at, self._ranges, self._position = at, ranges, 0
        self.size = sum(map(len, ranges))

    @classmethod
    def of(cls, file: IO[bytes]) -> "View":
        """What a file holds now. Its writer does not notice the reading."""

        def at(offset: int, count: int) -> bytes:
            position = file.tell()
            file.seek(offset)
            data = file.read(count)
            file.seek(position)
            return data

        position, size = file.tell(), file.seek(0, os.SEEK_END)
        file.seek(position)
        return cls(at, [range(size)])

    def part(self, span: range) -> "View":
        return View(self.at, [span])

    def at(self, offset: int, count: int) -> bytes:
        block = b""
        for whole in self._ranges:
            part = whole[offset:][: count - len(block)]
            block += self._at(part.start, len(part))
            offset = max(offset - len(whole), 0)
        return block

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int) -> int:
        base = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self.size}[whence]
        self._position = max(base + offset, 0)
        return self._position

    def read(self, count: int) -> bytes:
        block = self.at(self._position, count)
        self._position += len(block)
        return block
