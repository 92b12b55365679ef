"""libsndfile on a Python file object.

A descriptor would be simpler, but means nothing to a library built with another C runtime, as on
Windows. A file object is used through callbacks, which cannot raise: a failure or a signal in one
would pass for the end of the file. Both are kept here until libsndfile has returned.
"""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rankdef_cli.io.signals import uninterrupted


class _Callbacks:
    def __init__(self, file: Any) -> None:
        self._file = file
        self.error: Exception | None = None

    def _call(self, method: str, *arguments: Any) -> int:
        try:
            return int(getattr(self._file, method)(*arguments))
        except Exception as error:
            self.error = self.error or error
            return 0

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._call("seek", offset, whence)

    def tell(self) -> int:
        return self._call("tell")

    def readinto(self, buffer: Any) -> int:
        return self._call("readinto", buffer)

    def write(self, data: bytes) -> int:
        return self._call("write", data)


@functools.cache
def _sequential() -> Any:
    import soundfile

    class Sequential(soundfile.SoundFile):  # type: ignore[misc]
        """soundfile seeks after each read, which fails in a FLAC of unknown length."""

        def seekable(self) -> bool:
            return False

    return Sequential


class Sound:
    """An open `soundfile.SoundFile`. Use `file` for what it knows, and `call` to make it work."""

    def __init__(self, file: Any, *arguments: Any, **details: Any) -> None:
        self._callbacks = _Callbacks(file)
        with self._guarded():
            self.file = _sequential()(self._callbacks, *arguments, **details)

    def __enter__(self) -> "Sound":
        return self

    def __exit__(self, *_: object) -> None:
        self.call("close")

    def call(self, method: str, *arguments: Any, **details: Any) -> Any:
        with self._guarded():
            return getattr(self.file, method)(*arguments, **details)

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        with uninterrupted():
            try:
                yield
            finally:
                error, self._callbacks.error = self._callbacks.error, None
                if error:
                    raise error
