"""An open recording, whatever it is read from."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.errors import RankdefError, RecordingError
from rankdef_cli.io.audio.notes import samples_since_midnight

if TYPE_CHECKING:
    from rankdef_cli.io.audio.media import Media

MAX_CHANNELS = 64
MIN_RATE, MAX_RATE = 8000, 192000


class NoSoundError(RecordingError):
    """The file is in order, but has no audio stream."""


class Chapter(NamedTuple):
    start: float  # seconds from the first sample
    stop: float
    title: str


class Cover(NamedTuple):
    codec: str
    width: int
    height: int
    data: bytes


@dataclass(frozen=True)
class Description:
    """What a file other than WAV says of its recording."""

    tags: Mapping[str, str] = field(default_factory=dict)
    chapters: tuple[Chapter, ...] = ()
    covers: tuple[Cover, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.tags or self.chapters or self.covers)


@dataclass(frozen=True)
class Origin:
    """The video that a recording is the sound of. Times are seconds on its clock."""

    name: str
    media: "Media"  # which can be opened for as long as the Source is
    used: tuple[int, ...]  # the indexes of the streams that the channels come from
    main: int  # the one among them that a player would choose
    start: float  # of sample 0
    picture_start: float
    description: Description
    channel: int = 1  # the file's first, in a take of several
    late: float = 0.0  # seconds by which a sound comes later in the file than in its take


class LeftOut(NamedTuple):
    """An audio stream that is no part of the take."""

    file: str
    number: int  # among the file's audio streams, from 1
    reason: str


@dataclass
class Placed:
    """Where one file of a take lies on the reference's time line."""

    late: float  # seconds by which a sound came later in it, and by which it was moved
    start: int  # the first sample that it has
    found: bool  # by its sound or its time code, and not just taken to start with the rest
    stop: int

    def covers(self, low: int, high: int) -> bool:
        return self.start <= low and high <= self.stop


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
    description: Description = field(default_factory=Description)
    left_out: tuple[LeftOut, ...] = ()

    @property
    def bext(self) -> bytes | None:
        return self.metadata.get(b"bext")

    @property
    def time_reference(self) -> int:
        """Its first sample's number since midnight. Many writers leave it at 0."""
        return samples_since_midnight(self.bext or b"")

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


def reader(blocks: Iterator[Array], channels: int) -> Callable[[int], Array]:
    """A Source's `read`, from blocks of any sizes."""
    rest = np.zeros((0, channels), np.float32)

    def read(count: int) -> Array:
        nonlocal rest
        parts, held = [rest], len(rest)
        while held < count and (block := next(blocks, None)) is not None:
            parts.append(block)
            held += len(block)
        joined = np.concatenate(parts) if len(parts) > 1 else rest
        rest = joined[count:]
        return joined[:count]

    return read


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


def cut_short(name: str, seconds: float) -> str:
    return f"{name} is truncated or damaged: it decodes up to {seconds:.2f} s"


def joined_end_to_end(name: str) -> RankdefError:
    return RankdefError(
        f"{name}: several files joined end to end, each with its header; "
        "join the originals with sox, or enhance them one by one"
    )
