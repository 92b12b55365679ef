"""Messages and the progress bar, on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress


def say(message: str) -> None:
    """One line, above any progress bar. Control characters in a file's name are escaped."""
    line = "rankdef: " + "".join(c if c.isprintable() else repr(c)[1:-1] for c in message)
    with suppress(OSError):
        if "tqdm" in sys.modules:
            sys.modules["tqdm"].tqdm.write(line, sys.stderr)
        elif sys.stderr:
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
