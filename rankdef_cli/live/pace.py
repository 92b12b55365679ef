"""Whether the machine keeps up with a pipe, and how long the stream may wait for the learner."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from rankdef_cli.errors import Warn

_SPAN = 0.5  # seconds of sound over which the time spent waiting for it is added up
_PACED = 0.4  # the share of that time, above which it is arriving in real time
_BEHIND = 2.0  # seconds


@dataclass
class Pace:
    """A file, or a pipe that is always full, has no clock to keep up with."""

    piped: bool
    warn: Warn
    paced: bool = False
    _heard: float = 0.0
    _waited: float = 0.0
    _backlog: float = 0.0
    _read: float = field(default_factory=time.monotonic)  # when the last block came

    @contextmanager
    def reading(self, seconds: float) -> Iterator[None]:
        """Around the read of a block that lasts so long."""
        asked = time.monotonic()
        yield
        self._backlog = max(self._backlog + asked - self._read - seconds, 0)
        self._read = time.monotonic()
        self._heard, self._waited = self._heard + seconds, self._waited + self._read - asked
        self.paced |= self.piped and self._waited > _PACED * _SPAN
        if self._heard >= _SPAN:
            self._heard = self._waited = 0.0
        if self.piped and self._backlog > _BEHIND:
            self.too_slow()

    def patience(self, deadline: float) -> float | None:
        """The seconds to wait for what is due at `deadline`, or None for as long as it takes."""
        return max(deadline - time.monotonic(), 0) if self.paced else None

    def too_slow(self) -> None:
        self.warn(
            "this machine cannot keep up, so it learns less often and the output may lag; "
            "use fewer --channels or --taps, or a lower sample rate"
        )
