"""Pipes that another program has made non-blocking.

The setting is shared with that program, so it is left alone.
"""

import io
import selectors
from collections.abc import Callable
from typing import IO, Any, TypeVar

Result = TypeVar("Result")


def patiently(file: IO[bytes], action: Callable[[Any], Result | None], argument: Any) -> Result:
    """Repeat a read or a write of `file` that gives None, each time that it is ready."""
    while (result := action(argument)) is None:
        event = selectors.EVENT_WRITE if file.writable() else selectors.EVENT_READ
        with selectors.DefaultSelector() as selector:
            selector.register(file, event)
            selector.select()
    return result


class PatientFile(io.FileIO):
    """Behaves as if its descriptor blocked."""

    def readinto(self, buffer: Any) -> int:
        return patiently(self, super().readinto, buffer)

    def readall(self) -> bytes:
        return io.RawIOBase.readall(self)

    def read(self, size: int | None = -1) -> bytes:
        return patiently(self, super().read, size)

    def write(self, data: Any) -> int:
        return patiently(self, super().write, data)
