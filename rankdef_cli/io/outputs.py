"""Outputs that appear whole or not at all."""

import errno
import filecmp
import io
import os
import secrets
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import IO, Any

from rankdef_cli.errors import RankdefError, SettingsError, Warn
from rankdef_cli.io.existing import Rule, kept_as, name_aside, set_aside
from rankdef_cli.io.pipes import PatientFile
from rankdef_cli.io.signals import uninterrupted
from rankdef_cli.io.signature import seal

_REMEDIES = {
    errno.ENOSPC: "free some space",
    errno.EDQUOT: "free some space",
    errno.EFBIG: "raise the file size limit",
    errno.ENOENT: "create its folder first",
    errno.EPIPE: "the program that reads it stopped early",
    errno.EISDIR: "name a file in it",
}


def is_stream(path: str) -> bool:
    """Standard output, a descriptor, a device or a FIFO: written to, never replaced."""
    if path in ("-", "/dev/stdout", "/dev/stderr") or path.startswith(
        ("/dev/fd/", "/proc/self/fd/")
    ):
        return True
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


@contextmanager
def writing_to(path: str) -> Iterator[None]:
    """Put the output's name and a remedy to an OSError."""
    try:
        yield
    except OSError as error:
        remedy = _REMEDIES.get(error.errno or 0, "check the path and its permissions")
        name = "standard output" if path == "-" else path
        raise RankdefError(f"{name}: cannot write it ({error.strerror}); {remedy}") from error


class NamedFile(PatientFile):
    """A descriptor whose write errors name the output that it stands for."""

    def __init__(self, descriptor: int, path: str, rewindable: bool) -> None:
        super().__init__(descriptor, "r+" if rewindable else "w")
        self.path, self.rewindable = path, rewindable

    def seekable(self) -> bool:
        return self.rewindable

    def write(self, data: Any) -> int:
        with writing_to(self.path):
            return super().write(data)


@dataclass
class _Pending:
    path: str
    file: io.BufferedWriter | io.BufferedRandom
    target: str | None = None  # the regular file to replace
    temporary: str | None = None  # this file's name, while it has one
    stream: "_Pending | None" = None  # where a spooled file goes at the end


class Outputs:
    """Files that take their names together when the `with` block ends well, or else vanish.

    The `rule` says what becomes of a file that has one of those names.
    """

    def __init__(self, rule: Rule, warn: Warn) -> None:
        self._rule, self._warn = rule, warn
        self._pending: list[_Pending] = []
        self._stale: list[str] = []
        self._new_folders: list[str] = []

    def __enter__(self) -> "Outputs":
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        try:
            if kind is None:
                self._commit()
        finally:
            for pending in self._pending:
                with suppress(OSError):
                    pending.file.raw.close()  # drops what is still buffered
                if pending.temporary:
                    with suppress(OSError):
                        os.unlink(pending.temporary)
            for folder in reversed(self._new_folders):
                with suppress(OSError):
                    os.rmdir(folder)

    def make_folder(self, path: str) -> None:
        """And its parents. Those that are new vanish too, if the block fails."""
        path = os.path.realpath(path)
        if not os.path.isdir(path):
            if (parent := os.path.dirname(path)) != path:
                self.make_folder(parent)
            with writing_to(path), uninterrupted():
                os.makedirs(path, exist_ok=True)
                self._new_folders.append(path)

    def remove(self, path: str) -> None:
        """Take an earlier output away when the new ones appear, as if it were replaced."""
        self._stale.append(path)

    def check(self, path: str, *, headerless: bool = False) -> None:
        """Refuse now a file that is in the way of an output."""
        with writing_to(path):
            self._rule.check(path, headerless=headerless)

    def open(self, path: str, *, live: bool = False, headerless: bool = False) -> IO[bytes]:
        """A seekable file, unless `path` is a stream and `live` asks to write straight to it."""
        with writing_to(path):
            if not is_stream(path):
                self.check(path, headerless=headerless)
                return self._open_beside(path).file
            if path in ("-", "/dev/stdout") and sys.stdout is None:
                raise RankdefError("standard output is closed; redirect it, or name a file")
            if path == "-" and sys.stdout.isatty() and live:
                raise SettingsError("standard output is a terminal; pipe it on, or name a file")
            descriptor = os.dup(1) if path == "-" else os.open(path, os.O_WRONLY | os.O_APPEND)
            stream = _Pending(path, io.BufferedWriter(NamedFile(descriptor, path, False)))
            self._pending.append(stream)
            if live:
                return stream.file
            spool = self._open_hidden(path, tempfile.gettempdir(), 0o600)
            spool.stream = stream
            return spool.file

    def scratch(self, path: str) -> io.BufferedRandom:
        """A nameless file on the disk of the output `path`."""
        folder = None if is_stream(path) else os.path.dirname(os.path.realpath(path))
        with writing_to(path), tempfile.TemporaryFile(dir=folder) as file:
            scratch = io.BufferedRandom(NamedFile(os.dup(file.fileno()), path, True))
        self._pending.append(_Pending(path, scratch))
        return scratch

    def _open_beside(self, path: str) -> _Pending:
        target = target_of(path)
        pending = self._open_hidden(path, os.path.dirname(target), 0o666)
        pending.target = target
        return pending

    def _open_hidden(self, path: str, folder: str, mode: int) -> _Pending:
        temporary = None
        try:
            # A file with no name leaves nothing behind, even after SIGKILL.
            os.stat("/proc/self/fd")
            descriptor = os.open(folder, os.O_TMPFILE | os.O_RDWR, mode)
        except (AttributeError, OSError):
            temporary = _temporary_name(folder)
            flags = os.O_CREAT | os.O_EXCL | os.O_RDWR | getattr(os, "O_BINARY", 0)
            descriptor = os.open(temporary, flags, mode)
        file = io.BufferedRandom(NamedFile(descriptor, path, True))
        self._pending.append(_Pending(path, file, temporary=temporary))
        return self._pending[-1]

    def _commit(self) -> None:
        for pending in self._pending:
            pending.file.flush()
            # A live pipe's recording cannot be made again, so no later run may take it for spare.
            if (pending.target or pending.stream) and not self._rule.urgent:
                with writing_to(pending.path):
                    seal(pending.file)
            if pending.stream:
                pending.file.seek(0)
                shutil.copyfileobj(pending.file, pending.stream.file)
                pending.stream.file.flush()
        # The first output is renamed last, as make takes it for the mark of finished work.
        files = [(p, p.target) for p in reversed(self._pending) if p.target]
        spared = self._spared([*(pending.path for pending, _ in files), *self._stale])
        with uninterrupted():
            for pending, target in files:
                with writing_to(pending.path):
                    _name_beside(pending, target)
                    if pending.path in spared and filecmp.cmp(
                        target, str(pending.temporary), False
                    ):
                        spared.remove(pending.path)
            for path in spared:  # first, as --strict makes a failure of it
                self._warn(kept_as(path, name_aside(path)))
            for path in spared:
                with writing_to(path):
                    set_aside(path)
            for path in self._stale:
                with writing_to(path), suppress(FileNotFoundError):
                    os.unlink(path)
            for pending, target in files:
                with writing_to(pending.path):
                    os.replace(str(pending.temporary), target)
                pending.temporary = None
            self._new_folders.clear()

    def _spared(self, paths: list[str]) -> list[str]:
        """They are judged only now, as a file may have come or changed during the run."""
        spared = []
        for path in paths:
            with writing_to(path):
                if not self._rule.may_replace(path):
                    spared.append(path)
        return spared


def target_of(path: str) -> str:
    """The regular file that an output is to be, past any links."""
    target = os.path.realpath(path)
    if os.path.isdir(target) or path.endswith(os.sep):
        raise IsADirectoryError(errno.EISDIR, "it is a folder")
    with suppress(FileNotFoundError):
        os.stat(target)  # a name that is too long fails now, not after the work
    return target


def _name_beside(pending: _Pending, target: str) -> None:
    """Close a finished file under a temporary name, with the mode of the one that it replaces."""
    if pending.temporary is None:
        pending.temporary = _temporary_name(os.path.dirname(target))
        folder = os.open("/proc/self/fd", os.O_RDONLY)
        try:
            os.link(str(pending.file.fileno()), pending.temporary, src_dir_fd=folder)
        finally:
            os.close(folder)
    pending.file.close()
    with suppress(OSError):
        shutil.copymode(target, pending.temporary)


def _temporary_name(folder: str) -> str:
    return os.path.join(folder, f".rankdef-{secrets.token_hex(6)}.tmp")
