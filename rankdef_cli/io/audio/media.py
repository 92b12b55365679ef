"""A file as PyAV sees it. Import this only when it is needed, as PyAV takes long to load."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import av
from av.container import InputContainer
from av.stream import Discard, Disposition, Stream

from rankdef_cli.errors import RecordingError
from rankdef_cli.io.audio.callbacks import Guard, View

# Only containers that hold their own sound: a playlist would name other files or addresses.
_DEMUXERS = (
    "mov,matroska,avi,asf,mpegts,mpeg,mxf,flv,ogg,aac,ac3,eac3,amr,wv,ape,tta,"
    "wav,w64,aiff,caf,au,nistsphere,flac,mp3"
)
_TRIES = 100  # to read on past damage
BROADCASTS = ("mpegts", "mpeg")  # which are joined end to end, each with the clock that it had
LONGEST_DROPOUT, _LONGEST_PAUSE = 600.0, 3600.0  # seconds


class UnknownFormatError(RecordingError):
    """Its text is only the cause."""


class Media:
    def __init__(self, view: View, extension: str = "") -> None:
        """The `extension` decides where the content leaves doubt, as for a cut MP3."""
        self.view, self._name, self.guard = view, f"file{extension}", Guard()

    @contextmanager
    def open(self, span: range | None = None) -> Iterator[InputContainer]:
        """Each container reads from its own position. Use its packets inside `guard`."""
        try:
            with self.guard(), with_reasons():
                container = av.open(
                    self.guard.file(self.view.part(span or range(self.view.size)), self._name),
                    "r",
                    container_options={"format_whitelist": _DEMUXERS, "protocol_whitelist": "none"},
                    metadata_errors="replace",
                )
        except av.FFmpegError as error:
            cause = reason(error)
            playlist = "a playlist, or another format that is not opened"
            raise UnknownFormatError(playlist if "whitelist" in cause else cause) from error
        with container:
            yield container


@contextmanager
def with_reasons() -> Iterator[None]:
    """PyAV's errors say more than their codes only while it listens to FFmpeg's log."""
    level = av.logging.get_level()
    av.logging.set_level(av.logging.PANIC if level is None else level)
    try:
        yield
    finally:
        av.logging.set_level(level)


def reason(error: Exception) -> str:
    if not isinstance(error, av.FFmpegError):
        return str(error)
    return str(error.log[-1] if error.log else error.strerror).strip().rstrip(".")[:200]


def complaints(container: InputContainer) -> int:
    """A number that rises when the demuxer has met damage. It needs `with_reasons`."""
    count, last = av.logging.get_last_error()
    return count if last and last[1] == container.format.name else 0


def packets(container: InputContainer, streams: Sequence[Stream]) -> Iterator[Any]:
    """Those of the `streams` that can be found, to the end of the file."""
    wanted = {stream.index for stream in streams}
    for stream in container.streams:
        stream.discard = Discard.default if stream.index in wanted else Discard.all
    failures, pictures = 0, container.streams.video if container.format.name == "avi" else ()
    in_order = {picture.index for picture in pictures if not picture.has_b_frames}
    while wanted and failures < _TRIES:
        try:
            for packet in container.demux(*streams):
                if not packet.size and packet.pts is None:  # PyAV's own mark of the end
                    return
                if packet.stream.index in in_order:
                    packet.pts = packet.dts  # FFmpeg's guess for H.264 in AVI is a frame late
                failures = 0
                yield packet
            return
        except av.FFmpegError:
            failures += 1


def kind_of(stream: Stream) -> str:
    """PyAV's type, or "cover", or "index" for the track of a time code or of chapters."""
    chapters = stream.discard == Discard.all or stream.disposition & Disposition.timed_thumbnails
    if stream.type in ("data", "video") and chapters:
        return "index"
    if stream.type == "data" and "timecode" in stream.metadata:
        return "index"
    return "cover" if stream.disposition & Disposition.attached_pic else stream.type


def streams_of(container: InputContainer, kind: str) -> list[Any]:
    """Ask before reading any `packets`, which changes what is discarded."""
    return [stream for stream in container.streams if kind_of(stream) == kind]


def codec_of(stream: Stream) -> str:
    return str(stream.codec_context.codec.canonical_name) if stream.codec_context else "unknown"


def tags_of(part: InputContainer | Stream) -> dict[str, str]:
    return {key.lower(): value for key, value in part.metadata.items()}


def start_of(stream: Stream) -> float:
    """In seconds on the file's clock."""
    return float((stream.start_time or 0) * (stream.time_base or 0))


def stop_of(stream: Stream) -> float | None:
    """In seconds on the file's clock, as the file states it or FFmpeg guesses."""
    with suppress(KeyError, ValueError):  # Matroska has a tag for it
        hours, minutes, seconds = map(float, tags_of(stream)["duration"].split(":"))
        return 3600 * hours + 60 * minutes + seconds
    seconds = float((stream.duration or 0) * (stream.time_base or 0))
    return start_of(stream) + seconds if seconds else None


def longest_gap(container: InputContainer) -> float:
    """The most seconds without sound that are believed, as a damaged stamp can claim years."""
    if container.format.name in BROADCASTS:
        return LONGEST_DROPOUT
    # Such a stamp may lengthen the file's stated duration too, but seldom that of its picture.
    shown = [stop - start_of(x) for x in streams_of(container, "video") if (stop := stop_of(x))]
    stated = max(container.duration or math.inf, 0) / av.time_base
    return min(stated, _LONGEST_PAUSE, max([*shown, LONGEST_DROPOUT]) if shown else math.inf)
