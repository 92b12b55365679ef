"""A file as PyAV sees it. Import this only when it is needed, as PyAV takes long to load."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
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
_LONGEST_DROPOUT = 600.0  # seconds


class UnknownFormatError(RecordingError):
    """Its text is only the cause."""


class Media:
    def __init__(self, view: View, extension: str = "") -> None:
        """The `extension` decides where the content leaves doubt, as for a cut MP3."""
        self.view, self._name, self.guard = view, f"file{extension}", Guard()

    @contextmanager
    def open(self) -> Iterator[InputContainer]:
        """Each container reads from its own position. Use its packets inside `guard`."""
        try:
            with self.guard(), with_reasons():
                container = av.open(
                    self.guard.file(self.view.after(0), self._name),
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


def packets(container: InputContainer, streams: Sequence[Stream]) -> Iterator[Any]:
    """Those of the `streams` that can be found, to the end of the file."""
    wanted = {stream.index for stream in streams}
    for stream in container.streams:
        stream.discard = Discard.default if stream.index in wanted else Discard.all
    failures = 0
    while wanted and failures < _TRIES:
        try:
            for packet in container.demux(*streams):
                if not packet.size and packet.pts is None:  # PyAV's own mark of the end
                    return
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


def longest_gap(container: InputContainer) -> float:
    """In seconds. Broadcast streams are joined end to end, each with the clock that it had."""
    return _LONGEST_DROPOUT if container.format.name in ("mpegts", "mpeg") else float("inf")
