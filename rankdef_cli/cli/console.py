"""Results on standard output; messages and the progress bar on standard error."""

import io
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress

from rankdef_cli.errors import RankdefError, printable
from rankdef_cli.io.pipes import PatientFile


def prepare_streams() -> None:
    """Survive a standard stream that is closed, does not block, or lacks a character."""
    # A closed stream's number would go to the next file opened, and libraries would print into it.
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)
    for name in ("stdin", "stdout", "stderr") if os.name == "posix" else ():
        if stream := getattr(sys, name):
            raw = PatientFile(stream.fileno(), stream.mode, closefd=False)
            file = io.BufferedReader(raw) if name == "stdin" else io.BufferedWriter(raw)
            setattr(sys, name, io.TextIOWrapper(file, stream.encoding, line_buffering=True))
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def show(lines: Iterable[str]) -> None:
    """A command's result."""
    if sys.stdout is None:
        raise RankdefError("standard output is closed, so the result has nowhere to go")
    for line in lines:
        print(printable(line), flush=True)


def say(message: str) -> None:
    """One line, above any progress bar."""
    if sys.stderr is None:  # print would fall back to standard output
        return
    line = f"rankdef: {printable(message)}"
    with suppress(OSError):
        if "tqdm" in sys.modules:
            sys.modules["tqdm"].tqdm.write(line, sys.stderr)
        else:
            print(line, file=sys.stderr)


def warning(name: str, message: str) -> None:
    name = "standard input" if name == "-" else name
    say(f"warning: {message}" if message.startswith(name) else f"warning: {name}: {message}")


@contextmanager
def progress_bar(
    unit: str, *, quiet: bool, total: int | None = None
) -> Iterator[Callable[[float, float | None], None]]:
    """Gives a function of the amount done and the total. It draws only on a terminal."""
    if quiet or not (sys.stderr and sys.stderr.isatty()):
        yield lambda done, total: None
        return
    from tqdm import tqdm

    tqdm.monitor_interval = 0  # no thread, as batch forks
    with tqdm(unit=unit, total=total, leave=False) as bar:

        def show(done: float, total: float | None) -> None:
            bar.total = None if total is None else round(total)
            bar.update(round(done) - bar.n)

        yield show
