"""The failures and warnings that users see. Every message gives a cause and a remedy."""

import importlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from types import ModuleType


class RankdefError(Exception):
    """The input could not be processed. The message gives the cause and a remedy."""


class SettingsError(RankdefError, ValueError):
    """An option is wrong whatever the input."""


class RecordingError(RankdefError):
    """A fault found in the samples, by code that does not know their file's name."""


class RankdefWarning(UserWarning):
    """The result was written, but something about it needs attention."""


@dataclass
class Warnings:
    """Collects a run's warnings, each once, and passes them on as they arise."""

    strict: bool = False
    listener: Callable[[str], None] | None = None
    messages: list[str] = field(default_factory=list)

    def __call__(self, message: str) -> None:
        if self.strict:
            raise RecordingError(f"{message} (a failure because of --strict)")
        if message not in self.messages:
            self.messages.append(message)
            if self.listener:
                self.listener(message)


Warn = Callable[[str], None]


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Put the file's name to a RecordingError."""
    try:
        yield
    except RecordingError as error:
        raise RankdefError(f"{'standard input' if name == '-' else name}: {error}") from error


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise RankdefError(
            f"this needs the '{extra}' extra ({error}); "
            f'in your clone of rankdef, run: pip install ".[{extra}]"'
        ) from error


def printable(text: str) -> str:
    """With control characters escaped, as a file's name may hold any."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def explain(error: BaseException) -> str:
    """One line for any failure, foreseen or not."""
    if isinstance(error, RankdefError):
        return str(error)
    if isinstance(error, MemoryError):
        return "out of memory; use fewer --channels, or a lower sample rate"
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}" if error.filename else str(error)
    return f"internal error ({type(error).__name__}: {error}); please report it"
