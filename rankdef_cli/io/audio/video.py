"""An input's picture and its other streams, copied beside new sound."""

import io
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import islice
from typing import IO, Any

import av
from av.container import InputContainer, OutputContainer
from av.stream import Disposition

from rankdef_cli.errors import RankdefError, RecordingError
from rankdef_cli.io.audio.callbacks import View
from rankdef_cli.io.audio.description import time_code
from rankdef_cli.io.audio.gaps import STEP_BACK
from rankdef_cli.io.audio.media import (
    BROADCASTS,
    LONGEST_DROPOUT,
    Media,
    codec_of,
    kind_of,
    longest_gap,
    packets,
    reason,
    streams_of,
    tags_of,
    with_reasons,
)
from rankdef_cli.io.audio.source import Description, Source
from rankdef_cli.io.audio.stream_copy import StreamCopy

_MUXERS = {"MP4": "mp4", "MOV": "mov", "MKV": "matroska"}
# "unofficial" lets MP4 keep what signals Dolby Vision and 360° video.
OPTIONS = {"strict": "unofficial", "allow_raw_vfw": "1"}
_SIGNALS = re.compile(rb"dv[cvw]C|sv3d|st3d")  # the boxes of Dolby Vision, 360° and 3D video
_NAMES = {"subtitle": "subtitles", "attachment": "attachments", "data": "data tracks"}


@dataclass
class _Frames:
    """A picture's packets. Times are seconds on the file's clock."""

    first: float = math.inf
    first_shown: float = math.inf
    shown: int = 0
    hidden: int = 0  # by an edit list
    jump: float | None = None  # where the clock breaks


def _scan(media: Media) -> _Frames:
    frames, last = _Frames(), None
    with media.open() as container:
        longest = LONGEST_DROPOUT if container.format.name in BROADCASTS else math.inf
        for packet in _guarded(media, packets(container, streams_of(container, "video")[:1])):
            time = math.inf if packet.pts is None else float(packet.pts * packet.time_base)
            frames.first = min(frames.first, time)
            if packet.is_discard:
                frames.hidden += 1
            else:
                frames.shown, frames.first_shown = frames.shown + 1, min(frames.first_shown, time)
            if packet.dts is not None:
                decoded = float(packet.dts * packet.time_base)
                if last is not None and not -STEP_BACK < decoded - last < longest:
                    frames.jump = frames.jump or last - frames.first_shown
                last = decoded
    if frames.first_shown == math.inf:
        raise RecordingError("its picture has no frames; check that it plays")
    return frames


def _guarded(media: Media, found: Iterator[Any]) -> Iterator[Any]:
    """A few at a time, so that a signal need not wait for a whole film."""
    while True:
        with media.guard():
            some = list(islice(found, 16))
        if not some:
            return
        yield from some


class Video:
    """The picture of a source, on its way into a container. Make it before any enhancing."""

    def __init__(self, source: Source, path: str, container: str) -> None:
        if not source.origin:
            raise RecordingError(f"it has no picture to copy into {container}; write .m4a or .wav")
        self.origin, self.container, self.media = source.origin, container, source.origin.media
        self._frames = frames = _scan(self.media)
        if frames.jump is not None:
            raise RecordingError(
                f"its clock jumps at {frames.jump:.1f} s, as where clips were joined or "
                "cut, so the sound would not stay in step; export it as one clip, or write .wav"
            )
        # The output starts with whichever comes first. MKV cannot hide frames before its start.
        sound = self.origin.start + self.origin.late
        self.zero = min(sound, frames.first if container == "MKV" else frames.first_shown)
        self.silence = sound - self.zero  # seconds before the sound, as any player honours that
        with self.media.open() as given:
            if self.origin.start - self.zero > max(longest_gap(given), LONGEST_DROPOUT):
                raise RecordingError(
                    "its sound starts so long after its picture that a time stamp is damaged; "
                    "write .wav"
                )
            self.time_code = None
            if found := time_code(given):
                # MOV's stands at the file's start, and a tag of MKV's at its first frame.
                code, time = found
                self.time_code = code.later(
                    (frames.first if container == "MKV" else self.zero) - time
                )
            # FFmpeg writes some signals only into MP4, which every player of MOV reads too.
            self.muxer, trial = _MUXERS[container], io.BytesIO()
            first = streams_of(given, "video")[0].index
            if container == "MOV" and not self._objection(first, "mp4", trial):
                index = trial.getvalue().rpartition(b"moov")[2]
                self.muxer = "mp4" if _SIGNALS.search(index) else "mov"
            self._check_pictures(given, path)
            kinds = ("audio", *_NAMES)
            others = [
                x for x in given.streams if kind_of(x) in kinds and x.index not in self.origin.used
            ]
            self.others = [x.index for x in others if not self._objection(x.index, self.muxer)]
            self._lost = [_name(x) for x in others if x.index not in self.others]
            kept = (self.origin.main, *self.others)
            self._languages = _languages([x for x in given.streams.audio if x.index in kept])

    def _check_pictures(self, given: InputContainer, path: str) -> None:
        for picture in streams_of(given, "video"):
            codec = codec_of(picture)
            if given.format.name == "avi" and codec in ("h264", "hevc") and picture.has_b_frames:
                raise RecordingError(
                    "AVI does not say when its B-frames are shown, so a copy of them would "
                    "stutter; encode the picture anew, or write .wav"
                )
            if cause := self._objection(picture.index, self.muxer):
                other = ".mov" if self.container == "MKV" else ".mkv"
                raise RankdefError(
                    f"{path}: {self.container} cannot hold the input's {codec} picture ({cause}); "
                    f"try {other}, or write the sound alone"
                )

    def _objection(self, index: int, muxer: str, file: io.BytesIO | None = None) -> str | None:
        """Why a format cannot hold a stream, as a trial in `file` shows."""
        file = file or io.BytesIO()
        with self.media.guard(), self.media.open() as given, with_reasons():
            stream = given.streams[index]
            if stream.type == "data" and (stream.name != "bin_data" or self.container == "MKV"):
                return "it is no camera's telemetry"
            try:
                with av.open(file, "w", muxer, container_options=OPTIONS) as trial:
                    copy = StreamCopy(stream, trial, self.zero)
                    trial.start_encoding()
                    for packet in islice(packets(given, [stream]), stream.type != "attachment"):
                        packet.pts = packet.dts = round(self.zero / packet.time_base)
                        copy.send(packet)
                copy.complete(file)
            except (av.FFmpegError, ValueError) as error:
                return reason(error)
            # A codec may be stored under a tag by which no player knows it.
            with suppress(RecordingError), Media(View.of(file)).open() as result:
                if [_coding(x) for x in result.streams][:1] == [_coding(stream)]:
                    return None
            return "it does not read back" if stream.type in ("video", "audio") else None

    @contextmanager
    def copied_to(self, output: OutputContainer) -> Iterator["Copying"]:
        with self.media.open() as given:
            yield Copying(self, given, output)

    def described(self, sound: Description) -> Description:
        """The video's own description on the output's clock, with what only the `sound`'s has."""
        own = self.origin.description
        chapters, late = own.chapters, self.origin.start - self.zero
        if not chapters:
            chapters, late = sound.chapters, self.silence
        moved = tuple(x._replace(start=x.start + late, stop=x.stop + late) for x in chapters)
        tags = {**sound.tags, **own.tags}
        if self.time_code or self.silence:  # the time reference is that of the sound's start
            tags.pop("time_reference", None)
        return Description(tags, moved, own.covers or sound.covers)

    def losses(self, output: InputContainer) -> list[str]:
        lost = list(dict.fromkeys(self._lost))
        if self.time_code and not time_code(output):
            lost.append("time code")
        if _languages(output.streams.audio) < self._languages:
            lost.append("name of a language")
        return lost

    def extra_frames(self, output: Media) -> int:
        """Those that the output shows, and an edit list hid in the input."""
        return _scan(output).shown - self._frames.shown if self._frames.hidden else 0


def _coding(stream: Any) -> tuple[str, str]:
    """The codec, and for a raw picture the layout of its pixels, which only a tag tells."""
    codec = codec_of(stream)
    return codec, stream.codec_context.pix_fmt if codec == "rawvideo" else ""


def _languages(sounds: Sequence[Any]) -> int:
    return sum(tags_of(sound).get("language", "und") != "und" for sound in sounds)


def _name(stream: Any) -> str:
    if stream.type != "audio":
        return _NAMES[stream.type]
    return (
        f"audio stream {[x.index for x in stream.container.streams.audio].index(stream.index) + 1}"
    )


class Copying:
    """Adds the pictures at once, so that they come before the new sound."""

    def __init__(self, video: Video, given: InputContainer, output: OutputContainer) -> None:
        self._video, self._given, self._output, self._time = video, given, output, -math.inf
        pictures = streams_of(given, "video")
        self._copies = {x.index: StreamCopy(x, output, video.zero) for x in pictures}
        tags = self._copies[pictures[0].index].stream.metadata
        if video.time_code:
            tags["timecode"] = str(video.time_code)
        for index in streams_of(given, "index"):
            tags.update({key: x for key, x in tags_of(index).items() if key == "reel_name"})
        streams = [x for x in given.streams if x.index in (*self._copies, *video.others)]
        self._packets = packets(given, streams)

    def add_others(self, sound: Any) -> None:
        """After the new `sound`, which takes the place of the main stream."""
        main = tags_of(self._given.streams[self._video.origin.main])
        sound.metadata.update({key: main[key] for key in ("language", "title") if key in main})
        sound.disposition = Disposition.default
        for index in self._video.others:
            copy = StreamCopy(self._given.streams[index], self._output, self._video.zero)
            if copy.stream.type == "audio":
                copy.stream.disposition &= ~Disposition.default
            self._copies[index] = copy

    def complete(self, file: IO[bytes]) -> None:
        for copy in self._copies.values():
            copy.complete(file)

    def until(self, seconds: float) -> None:
        """Copy what belongs before that time of the output. Call it inside the media's guard."""
        while self._time < seconds and (packet := next(self._packets, None)) is not None:
            if packet.stream.type == "video" and packet.dts is not None:
                self._time = float(packet.dts * packet.time_base) - self._video.zero
            self._copies[packet.stream.index].send(packet)
