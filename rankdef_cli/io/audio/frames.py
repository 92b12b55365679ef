"""One audio stream, decoded past any damage and kept on its file's clock."""

from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from itertools import chain
from typing import Any

import av
import numpy as np
from av.audio.stream import AudioStream
from av.container import InputContainer

from rankdef_cli.dsp import Array
from rankdef_cli.errors import Warn
from rankdef_cli.io.audio.chains import ends_inside_a_page, links
from rankdef_cli.io.audio.gaps import in_step, silence
from rankdef_cli.io.audio.media import (
    Media,
    UnknownFormatError,
    codec_of,
    complaints,
    longest_gap,
    packets,
    streams_of,
    with_reasons,
)
from rankdef_cli.io.audio.source import Source, cut_short, reader

UNSTAMPED = ("aac", "ac3", "eac3", "amr", "mp3")  # bare frames, whose times are only guessed
_SHORT = 0.1  # seconds by which a whole stream may fall short of its stated length


@dataclass(frozen=True)
class Probed:
    """An audio stream, as its first frame shows it."""

    index: int  # among all the file's streams
    number: int  # among its audio streams, from 1
    rate: int
    layout: av.AudioLayout
    subtype: str
    start: float  # seconds on the file's clock
    stop: float | None  # where the file states it
    language: str | None
    added: bool  # marked as a commentary, a dub or the like
    default: bool


def frames_of(container: InputContainer, index: int) -> Iterator[av.AudioFrame | None]:
    """None stands for damage: a packet that cannot be decoded, or bytes that are no packet."""
    stream = container.streams[index]
    assert isinstance(stream, AudioStream)
    if flac := codec_of(stream) == "flac":  # or a bad frame would come out as loud noise
        stream.codec_context.options = {"err_detect": "crccheck+explode"}
    for packet, skipped in _with_skips(container, stream):
        if skipped:
            yield None
        try:
            frames = stream.codec_context.decode(packet)
        except av.FFmpegError:
            yield None
            continue
        for frame in frames:
            frame.time_base = stream.time_base
            if flac and len(frames) > 1:  # the frames before damage come as one, wrongly stamped
                frame.pts = None
            yield frame


def _with_skips(container: InputContainer, stream: AudioStream) -> Iterator[tuple[Any, bool]]:
    """Each packet and then None, and whether the demuxer met damage on its way there."""
    known = complaints(container)
    for packet in chain(packets(container, [stream]), [None]):
        yield packet, complaints(container) > known
        known = complaints(container)  # another file may have been read meanwhile


def stream_source(
    name: str, media: Media, stream: Probed, rate: int, start: float, stack: ExitStack, warn: Warn
) -> Source:
    """One stream at that `rate`, after silence from the time `start`."""
    channels = stream.layout.nb_channels
    blocks = stack.enter_context(closing(_blocks(name, media, stream, rate, warn)))
    take = reader(chain(silence(round((stream.start - start) * rate), channels), blocks), channels)

    def read(count: int) -> Array:
        with media.guard(), with_reasons():
            return take(count)

    return Source(name, rate, channels, stream.subtype, None, read)


def _blocks(
    name: str, media: Media, stream: Probed, rate: int, warn: Warn
) -> Generator[Array, None, None]:
    with media.open() as container:
        form, longest = container.format.name, longest_gap(container)
        alone = len(container.streams) - len(streams_of(container, "cover")) == 1
    damage, length = _Damage(stream.start, numbered=form == "flac"), 0
    spans = links(media.view, form) if alone else [range(media.view.size)]
    with closing(_end_to_end(media, stream.number, spans)) as frames:
        stamped = _converted(damage.intact(frames), stream, rate, stamped=form not in UNSTAMPED)
        for block in in_step(stamped, rate, longest, warn):
            length += len(block)
            yield block
    if damage.places:
        more = damage.places - 1
        others = f", and in {more} more place{'s' * (more > 1)}" if more else ""
        warn(f"{name} is damaged at {damage.first:.2f} s{others}; the rest is read")
    short = stream.stop and stream.start + length / rate < stream.stop - _SHORT
    # Junk at the end of an MP3 or a FLAC is most often a tag.
    broken = damage.pending and form not in ("mp3", "flac")
    if short or broken or (form == "ogg" and ends_inside_a_page(media.view)):
        warn(cut_short(name, length / rate))


def _end_to_end(
    media: Media, number: int, spans: list[range]
) -> Generator[av.AudioFrame | None, None, None]:
    """The frames of that audio stream in each span of the file, on the clock of the first."""
    end = None
    for span in spans:
        late = 0.0 if end is None else None
        try:
            with media.open(span) as container:
                for frame in frames_of(container, container.streams.audio[number - 1].index):
                    if frame and frame.pts is not None and frame.time_base:
                        time = float(frame.pts * frame.time_base)
                        late = (end or 0.0) - time if late is None else late
                        frame.pts += round(late / frame.time_base)
                        end = time + late + frame.samples / frame.sample_rate
                    yield frame
        except (UnknownFormatError, IndexError):
            yield None


@dataclass
class _Damage:
    """Where a stream has lost sound between its frames."""

    start: float
    numbered: bool  # its frames follow each other exactly, so a gap is damage too
    places: int = 0
    first: float = 0.0  # seconds from the start
    pending: bool = False  # there has been damage since the last frame

    def intact(self, frames: Iterator[av.AudioFrame | None]) -> Iterator[av.AudioFrame]:
        """Junk before the first frame is a tag, or the start of a capture."""
        end = self.start
        for frame in frames:
            if not frame:
                self.pending = end != self.start
                continue
            time = end if frame.time is None else frame.time
            if self.pending or (self.numbered and time - end > 0.5 / frame.sample_rate):
                self.first = self.first if self.places else end - self.start
                self.places += 1
            end, self.pending = time + frame.samples / frame.sample_rate, False
            yield frame


def _converted(
    frames: Iterator[av.AudioFrame], stream: Probed, rate: int, *, stamped: bool
) -> Iterator[tuple[int, Array]]:
    """Each frame's stamp and its floats, at one rate and width however the stream changes."""
    channels, stamp = stream.layout.nb_channels, round(stream.start * rate)
    yield stamp, np.zeros((0, channels), np.float32)  # a gap may come before the first frame
    form = "dbl" if stream.subtype == "DOUBLE" else "flt"
    resampler, setup = av.AudioResampler(), None
    for frame in chain(frames, [None]):
        parts = []
        new = frame and (frame.format.name, frame.layout.name, frame.sample_rate)
        if new != setup:
            parts = resampler.resample(None)
        if frame and new != setup:
            layout = frame.layout if frame.layout.nb_channels == channels else stream.layout
            resampler, setup = av.AudioResampler(form, layout, rate, threads=1), new
        if frame:
            stamp = round(frame.time * rate) if stamped and frame.time is not None else stamp
            parts += resampler.resample(frame)
        for part in filter(None, parts):
            yield stamp, part.to_ndarray().reshape(-1, channels)
            stamp += part.samples
