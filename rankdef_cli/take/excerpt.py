"""The first minutes of a recorder's sound, at the low rate at which recorders are compared."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from rankdef_cli.channels.corrupt import mend_corrupt
from rankdef_cli.dsp import Array
from rankdef_cli.errors import Warn
from rankdef_cli.finish.rate import resampled
from rankdef_cli.io.audio.pcm import Raw
from rankdef_cli.io.audio.reading import open_source
from rankdef_cli.io.audio.source import Source
from rankdef_cli.sync.coarse import RATE
from rankdef_cli.sync.fine import normalised

FIRST, MOST = 30, 900  # seconds: that settle most takes, and that are ever compared
_FRAME = 200  # samples, 50 ms

Opening = Callable[[int], Array]  # one channel's first so many seconds, at the low rate


@dataclass(frozen=True)
class File:
    """One that can be read again, ahead of the run."""

    path: str
    raw: Raw | None

    @contextmanager
    def open(self) -> Iterator[Source]:
        """What there is to warn of is said when the file is read in earnest."""
        with open_source(self.path, lambda _: None, self.raw, counted=False) as source:
            yield source


def only(source: Source, columns: Sequence[int]) -> Source:
    """With just these of its channels, counted from 0."""
    return replace(
        source, channels=len(columns), read=lambda count: source.read(count)[:, list(columns)]
    )


def converted(source: Source, rate: int, warn: Warn) -> Source:
    """At that rate. Resampling would spread a corrupt sample, so those are mended first."""

    def read(count: int) -> Array:
        if mend_corrupt((block := np.array(source.read(count))).T):
            warn(f"{source.name} has corrupt samples; mended")
        return block

    return source if rate == source.rate else resampled(replace(source, read=read), rate)


class Excerpt:
    """It reads no more than is asked for."""

    def __init__(self, source: Source, *, each_channel: bool = False) -> None:
        """Unless it keeps `each_channel`, it has the liveliest: another may be a time code."""
        self._source, self._each_channel = converted(source, RATE, lambda _: None), each_channel
        self._parts: list[list[Array]] = []

    def opening(self, seconds: int, channel: int = 0) -> Array:
        """The first `seconds` of a channel, or all that there are. Returns (samples,)."""
        return np.concatenate([part[channel] for part in self._up_to(seconds)])

    def liveliness(self, seconds: int, channel: int) -> float:
        """The most dB by which a channel's level swings, in a part of its first `seconds`."""
        return max(_liveliness(part[channel]) for part in self._up_to(seconds))

    def _up_to(self, seconds: int) -> list[list[Array]]:
        size = FIRST * RATE
        while len(self._parts) < seconds // FIRST and all(len(x[0]) == size for x in self._parts):
            rows = [*self._source.read(size).T]
            kept = rows if self._each_channel else [max(rows, key=_liveliness)]
            self._parts.append([normalised(row).astype(np.float16) for row in kept])
        return self._parts[: seconds // FIRST]


def _liveliness(samples: Array) -> float:
    peaks = np.abs(samples[: len(samples) // _FRAME * _FRAME]).reshape(-1, _FRAME).max(1, initial=0)
    return float(20 * np.log10(peaks[peaks > 0], dtype=float).std()) if peaks.any() else -1.0
