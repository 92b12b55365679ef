"""How the run of a live pipe ends. It cannot be repeated, so what was enhanced is kept."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.errors import RankdefError, RecordingError, Warn, explain
from rankdef_cli.io.audio.containers import VIDEOS, extension_of
from rankdef_cli.io.audio.source import Source
from rankdef_cli.io.existing import Rule
from rankdef_cli.io.live import LiveOutputs
from rankdef_cli.io.outputs import Outputs, is_stream
from rankdef_cli.io.signals import uninterrupted


class _Stopped(BaseException):
    """Breaks off a read."""


class _Ending:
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
def outputs_for(
    source: Source, path: str, rule: Rule, warn: Warn, *, live: bool
) -> Iterator[tuple[Source, Outputs]]:
    """The source to read, and the Outputs of a run whose sound goes to `path`.

    From a live pipe, a signal or a bad sample takes effect once the block has finished them.
    """
    if not (live and source.piped):
        with Outputs(rule, warn) as outputs:
            yield source, outputs
        return
    ending, stream, rule = _Ending(), is_stream(path), replace(rule, urgent=True)
    growing = None if stream or extension_of(path) in VIDEOS else LiveOutputs(path, rule, warn)
    # An output that is a pipe can block for good, so there a signal acts at once.
    with nullcontext() if stream else uninterrupted(ending.stop):
        try:
            with growing or Outputs(rule, warn) as outputs:
                yield ending.of(source), outputs
        except Exception as error:
            if growing and growing.conclude(failed=True):
                raise _with_remains(error, growing) from error
            raise
        if growing:
            growing.conclude(failed=bool(ending.fault))
        if ending.fault:
            raise _with_remains(ending.fault, growing)


def _with_remains(error: Exception, outputs: LiveOutputs | None) -> RankdefError:
    kind = RecordingError if isinstance(error, RecordingError) else RankdefError
    earlier = (
        f", and the earlier file is now {outputs.earlier}" if outputs and outputs.earlier else ""
    )
    return kind(f"{explain(error)}. The output holds what came before{earlier}")
