"""Work that a signal must not cut in two."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

STOPPING = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]


@contextmanager
def uninterrupted(notice: Callable[[], None] = lambda: None) -> Iterator[None]:
    """Hold back the signals that stop a run until the block ends. Each calls `notice` at once."""
    held: list[int] = []
    previous = {}

    def hold(number: int, _: object) -> None:
        held.append(number)
        notice()

    with suppress(ValueError):  # only the main thread is ever interrupted
        for number in STOPPING:
            if signal.getsignal(number) not in (None, signal.SIG_IGN):  # None is a handler in C
                previous[number] = signal.signal(number, hold)
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
        for number in held:
            signal.raise_signal(number)
