"""A pipe that cannot be read again, so that whatever stops it must not cost what came before."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from rankdef_cli.dsp.types import Array
from rankdef_cli.errors import RankdefError
from rankdef_cli.io.signals import uninterrupted
from rankdef_cli.io.source import Source


class _Stopped(BaseException):
    """Breaks off a read."""


class Ending:
    """Ends a source at a stopping signal, or at a fault in its samples."""

    def __init__(self) -> None:
        self.fault: RankdefError | None = None
        self._reading = self._stopped = False

    def stop(self) -> None:
        self._stopped = True
        if self._reading:
            self._reading = False
            raise _Stopped

    def of(self, source: Source) -> Source:
        nothing, position = np.zeros((0, source.channels), np.float32), 0

        def read(count: int) -> Array:
            nonlocal position
            try:
                self._reading = True
                block = nothing if self._stopped else source.checked(source.read(count), position)
                self._reading = False
            except _Stopped:
                return nothing
            except RankdefError as error:
                self._reading = False
                if not position:
                    raise
                self.fault, self._stopped = error, True
                return nothing
            position += len(block)
            return block

        return replace(source, read=read)


@contextmanager
def ended_gently(source: Source, *, holding: bool) -> Iterator[Source]:
    """The signal or the fault takes effect once the block has finished its outputs.

    An output that is a pipe can block for good, so without `holding` a signal acts at once.
    """
    ending = Ending()
    if holding:
        with uninterrupted(ending.stop):
            yield ending.of(source)
    else:
        yield ending.of(source)
    if ending.fault:
        raise type(ending.fault)(f"{ending.fault}. The output holds what came before")
