"""Work that a signal must not cut in two."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_STOPPING = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back the signals that stop a run until the block ends."""
    held: list[int] = []
    previous = {}
    with suppress(ValueError):  # only the main thread is ever interrupted
        for number in _STOPPING:
            if signal.getsignal(number) is not None:  # a handler in C could not be put back
                previous[number] = signal.signal(number, lambda number, _: held.append(number))
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
        for number in held:
            signal.raise_signal(number)
