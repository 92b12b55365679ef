"""An open recording, whatever it is read from."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.errors import RankdefError

MAX_CHANNELS = 64
MIN_RATE, MAX_RATE = 8000, 192000
Facts = dict[str, Any]  # what ffprobe says of a file, or of one of its parts


def pictures_of(facts: Facts) -> list[Facts]:
    return [stream for stream in facts["streams"] if kind_of(stream) == "video"]


def kind_of(stream: Facts) -> str:
    flags = stream.get("disposition", {})
    if flags.get("timed_thumbnails") or stream.get("codec_tag_string") in ("tmcd", "text"):
        return "subtitle" if stream.get("codec_type") == "subtitle" else "index"
    return "cover" if flags.get("attached_pic") else str(stream.get("codec_type"))


@dataclass(frozen=True)
class Origin:
    """The file that ffmpeg decodes a recording from, which may hold a picture too."""

    path: str  # local, and there for as long as the Source is open
    facts: Facts
    language: str | None  # of the sound
    start: Callable[[], float]  # finds the time of sample 0 on the file's clock, in seconds
    channel: int = 1  # the file's first, in a take of several
    late: float = 0.0  # seconds by which a sound comes later in the file than in its take


@dataclass
class Placed:
    """Where one file of a take lies on the reference's time line."""

    late: float  # seconds by which a sound came later in it, and by which it was moved
    start: int  # the first sample that it has
    found: bool  # by its sound or its time code, and not just taken to start with the rest
    stop: int | None = None  # once it has been read to its end

    def covers(self, low: int, high: int) -> bool:
        return self.start <= low and (self.stop is None or high <= self.stop)


@dataclass(frozen=True)
class Source:
    """`read(n)` gives (n, channels) samples, and fewer only at the end."""

    name: str
    rate: int
    channels: int
    subtype: str
    length: int | None  # samples, where that is known ahead
    read: Callable[[int], Array]
    # WAV chunks for the output. Those that follow the samples on a pipe join at the end.
    metadata: Mapping[bytes, bytes] = field(default_factory=dict)
    files: tuple[str, ...] = ()  # that each channel is from, if it is made of several
    placed: tuple[Placed, ...] = ()  # each channel's file, if they were lined up
    piped: bool = False  # it may be arriving in real time, and cannot be read again
    origin: Origin | None = None  # of a take in several files, that of its video
    other_order: tuple[int, ...] = ()  # each channel's number to ffmpeg, where that differs

    @property
    def bext(self) -> bytes | None:
        return self.metadata.get(b"bext")

    def blocks(self, size: int) -> Iterator[Array]:
        """The whole recording, `checked`."""
        position = 0
        while len(block := self.read(size)):
            yield self.checked(block, position)
            position += len(block)

    def checked(self, block: Array, position: int) -> Array:
        """The samples from `position` on, unless they hold NaN or infinity."""
        if not np.isfinite(block).all():
            sample, channel = np.argwhere(~np.isfinite(block))[0]
            raise RankdefError(
                f"{self.name}: {'NaN' if np.isnan(block[sample, channel]) else 'infinity'} at "
                f"{(position + sample) / self.rate:.3f} s in channel {channel + 1}; "
                "repair or cut out that part"
            )
        return block


def within_limits(source: Source) -> Source:
    if not 1 <= source.channels <= MAX_CHANNELS:
        raise RankdefError(
            f"{source.name}: {source.channels} channels, and the limit is 1 to {MAX_CHANNELS}; "
            "extract the microphones with sox"
        )
    if not MIN_RATE <= source.rate <= MAX_RATE:
        raise RankdefError(
            f"{source.name}: a sample rate of {source.rate} Hz, and the limits are "
            f"{MIN_RATE} to {MAX_RATE} Hz; resample it with sox"
        )
    return source


def joined_end_to_end(name: str) -> RankdefError:
    return RankdefError(
        f"{name}: several files joined end to end, each with its header; "
        "join the originals with sox, or enhance them one by one"
    )
