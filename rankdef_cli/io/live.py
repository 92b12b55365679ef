"""The output of a live pipe, which grows under its own name so that no failure takes it away."""

import filecmp
import io
import os
import shutil
from contextlib import suppress
from typing import IO, Any

from rankdef_cli.errors import RankdefError, Warn
from rankdef_cli.io.existing import Rule, kept_as, set_aside
from rankdef_cli.io.outputs import NamedFile, Outputs, target_of, writing_to


class _GrowingFile(NamedFile):
    """A write that fails cuts it back to its `settled` size, and no other write follows."""

    settled = 0
    _failure: RankdefError | None = None

    def write(self, data: Any) -> int:
        if not self._failure:
            try:
                return super().write(data)
            except RankdefError as error:
                self._failure = error
                with suppress(OSError):
                    self.truncate(self.settled)
        raise self._failure


class LiveOutputs(Outputs):
    """The other outputs still appear whole or not at all. `conclude` must follow the block."""

    def __init__(self, path: str, rule: Rule, warn: Warn) -> None:
        super().__init__(rule, warn)
        self.path, self._target, self._begun = path, "", False
        self._file: io.BufferedRandom | None = None
        self.earlier: str | None = None  # where the file that had the name waits

    def grow(self) -> IO[bytes]:
        """Open the file. One that has its name is set aside, and judged when there is time."""
        with writing_to(self.path):
            self._target, self.earlier = target_of(self.path), set_aside(self.path)
            flags = os.O_CREAT | os.O_EXCL | os.O_RDWR | getattr(os, "O_BINARY", 0)
            self._raw = _GrowingFile(os.open(self._target, flags, 0o666), self.path, True)
        self._file = io.BufferedRandom(self._raw)
        if self.earlier:
            with suppress(OSError):
                shutil.copymode(self.earlier, self._target)
        return self._file

    def settle(self) -> None:
        """Mark that the file has been given sound, and plays as it is now."""
        if self._file:
            self._file.flush()
            self._raw.settled = os.fstat(self._raw.fileno()).st_size
        self._begun = True

    def conclude(self, *, failed: bool) -> bool:
        """Whether the file stays. If it got no sound, the earlier one has its name back.

        That one is deleted only if the run ended well, and the rule lets it be replaced.
        """
        with suppress(OSError, RankdefError):
            self._close()
        if self.earlier and not failed:
            with writing_to(self.path):
                if self._rule.may_replace(self.earlier) or filecmp.cmp(
                    self.earlier, self._target, False
                ):
                    os.unlink(self.earlier)
                else:
                    self._warn(kept_as(self.path, self.earlier))
        with suppress(OSError):
            if not failed or (self._begun and os.path.getsize(self._target)):
                return True
            if self.earlier:
                os.replace(self.earlier, self._target)
            elif self._file:
                os.unlink(self._target)
        return False

    def _close(self) -> None:
        if self._file:
            self._file.close()

    def _commit(self) -> None:
        self._close()
        super()._commit()
