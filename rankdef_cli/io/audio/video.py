"""How ffmpeg copies an input's picture beside new sound, and what is lost on the way."""

import math
import os
import subprocess
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass

from rankdef_cli.errors import RankdefError, RecordingError, Warn
from rankdef_cli.io.audio.ffmpeg import (
    INPUT,
    clock_from,
    longest_gap,
    probe,
    probe_file,
    program,
    tags_of,
)
from rankdef_cli.io.audio.gaps import STEP_BACK
from rankdef_cli.io.audio.source import Facts, Source, kind_of, pictures_of
from rankdef_cli.io.outputs import Shared

_STAMPS = ("-fflags", "+genpts")  # AVI and MPEG-PS leave out some times of presentation
_TEXTS = ("subrip", "ass", "ssa", "webvtt", "mov_text", "text")
_BITMAPS = ("dvd_subtitle", "dvb_subtitle", "hdmv_pgs_subtitle")  # which only MKV holds
NOTICED = 0.045  # seconds by which sound may lead its picture before viewers notice


def has_picture(path: str) -> bool:
    with suppress(RecordingError):
        return os.path.isfile(path) and bool(pictures_of(probe_file(path)))
    return False


def warn_of_late_sound(source: Source, warn: Warn) -> None:
    """For an output with no picture, if it starts where a video's own sound does."""
    origin = source.origin
    if not origin or origin.late or (source.placed and not source.placed[origin.channel - 1].found):
        return
    pictures = pictures_of(origin.facts)
    if pictures and "start_time" in pictures[0]:
        late = origin.start() - float(pictures[0]["start_time"])
        whose = f"{source.files[origin.channel - 1]}'s" if len(set(source.files)) > 1 else "its"
        if late > NOTICED:
            warn(
                f"{whose} sound starts {late:.3f} s after its picture, and so does the output; "
                "place it that much later, or write .mp4, .mov or .mkv"
            )


@dataclass
class _Frames:
    """A picture's packets. Times are seconds on the file's clock."""

    first: float = math.inf
    first_shown: float = math.inf
    shown: int = 0
    hidden: int = 0  # by an edit list
    jump: float | None = None  # where the clock breaks


def _scan(url: str, picture: Facts, skip: float, descriptors: tuple[int, ...] = ()) -> _Frames:
    command = [program("ffprobe"), *_STAMPS, *INPUT, url, "-select_streams", str(picture["index"])]
    command += ["-show_entries", "packet=pts_time,dts_time,flags", "-of", "csv"]
    frames, last = _Frames(), None
    with subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        pass_fds=descriptors,
    ) as process:
        for line in process.stdout or ():
            if not line.startswith(b"packet,"):
                continue
            _, presented, decoded, flags, *_ = line.split(b",")
            time, hidden = math.inf if presented == b"N/A" else float(presented), b"D" in flags
            frames.first = min(frames.first, time)
            frames.first_shown = min(frames.first_shown, math.inf if hidden else time)
            frames.shown += not hidden
            frames.hidden += hidden
            if decoded != b"N/A":
                if last is not None and not -STEP_BACK < float(decoded) - last < skip:
                    frames.jump = frames.jump or last - frames.first_shown
                last = float(decoded)
    if process.returncode or frames.first_shown == math.inf:
        raise RecordingError("ffmpeg finds no frames in its picture; check that it plays")
    return frames


class Video:
    """The picture of a source, on its way into a container."""

    def __init__(self, source: Source, container: str) -> None:
        origin, self._container = source.origin, container
        if not origin or not (pictures := pictures_of(origin.facts)):
            raise RecordingError(f"it has no picture to copy into {container}; write .m4a or .wav")
        self._facts, self._picture, self._language = origin.facts, pictures[0], origin.language
        url, demuxer = f"file:{origin.path}", self._facts["format"]["format_name"]
        modern = self._picture.get("codec_name") in ("h264", "hevc")
        if demuxer == "avi" and modern and self._picture.get("has_b_frames"):
            raise RecordingError(
                "AVI does not say when its B-frames are shown, so a copy of them would stutter; "
                "encode the picture anew, or write .wav"
            )
        self._frames = _scan(url, self._picture, longest_gap(self._facts))
        if self._frames.jump is not None:
            raise RecordingError(
                f"its clock jumps at {self._frames.jump:.1f} s, as where clips were joined or "
                "cut, so the sound would not stay in step; export it as one clip, or write .wav"
            )
        # The output starts with whichever comes first. MKV cannot hide frames before its start.
        sound = origin.start() + origin.late
        zero = min(sound, self._frames.first if container == "MKV" else self._frames.first_shown)
        self.silence = sound - zero  # seconds to put before the sound, as any player honours that
        # The sound is ffmpeg's first input, and this is its second.
        self.options = [*clock_from(zero, self._facts), *_STAMPS, *INPUT, url]
        self.options += [word for each in pictures for word in ("-map", f"1:{each['index']}")]
        self.options += ["-c:v", "copy", "-copyinkf:v", "-map", "0:a", "-disposition:a", "default"]
        self.options += ["-map_metadata", "1", "-map_chapters", "1", *self._other_streams()]
        self.options += ["-strict", "unofficial"]  # or MP4 drops Dolby Vision and 360° notes
        if self._picture.get("codec_name") == "hevc" and "matroska" in demuxer:
            self.options += ["-tag:v:0", "hvc1"] * (container != "MKV")  # Apple plays no other
        if time_code := _time_code(self._facts):
            self.options += ["-metadata", f"timecode={time_code}"]
        if self._language:
            self.options += ["-metadata:s:a", f"language={self._language}"]

    def _other_streams(self) -> list[str]:
        matroska = self._container == "MKV"
        held = _TEXTS + _BITMAPS * matroska
        options = ["-map", "1:t?", "-c:t", "copy"] * matroska  # the subtitles' fonts
        subtitles = [each for each in self._facts["streams"] if kind_of(each) == "subtitle"]
        for number, stream in enumerate(x for x in subtitles if x.get("codec_name") in held):
            native = (stream["codec_name"] == "mov_text") != matroska
            codec = "copy" if native else "srt" if matroska else "mov_text"
            options = [*options, "-map", f"1:{stream['index']}", f"-c:s:{number}", codec]
        return options

    def refusal(self, path: str, cause: str) -> RankdefError:
        other = ".mov" if self._container == "MKV" else ".mkv"
        return RankdefError(
            f"{path}: {self._container} cannot hold the input's "
            f"{self._picture.get('codec_name', 'unknown')} picture ({cause}); "
            f"write {other}, or the input's own container"
        )

    def check_trial(self, trial: Shared) -> None:
        """ffmpeg may store a codec under a tag by which no player knows it."""
        codecs = []
        with suppress(RecordingError):
            codecs = [x.get("codec_name") for x in pictures_of(probe(trial.url, trial.descriptors))]
        if codecs[:1] != [self._picture.get("codec_name")]:
            raise self.refusal(trial.path, "it does not read back")

    def warn_of_losses(self, output: Shared, warn: Warn) -> None:
        facts = probe(output.url, output.descriptors)
        before, after = _features(self._facts), _features(facts)
        lost = [name for name, value in before.items() if value and value != after[name]]
        sounds = [tags_of(stream) for stream in facts["streams"] if kind_of(stream) == "audio"]
        if self._language and not any(x.get("language", "und") != "und" for x in sounds):
            lost.append("sound's language")
        if lost:
            warn(
                f"the {self._container} file lacks the input's {' and '.join(lost)}; "
                "keep the original, or try another container or a newer ffmpeg"
            )
        if self._frames.hidden:
            frames = _scan(output.url, pictures_of(facts)[0], math.inf, output.descriptors)
            if (extra := frames.shown - self._frames.shown) > 0:
                warn(
                    f"the {self._container} file shows {extra} frame{'s' * (extra > 1)} that the "
                    "input's edit list hides; trim it in an editor"
                )


def _time_code(facts: Facts) -> str | None:
    parts = [*pictures_of(facts), facts["format"], *facts["streams"]]
    return next(filter(None, (tags_of(part).get("timecode") for part in parts)), None)


def _features(facts: Facts) -> dict[str, object]:
    """What a copy should have too, by the name that a warning gives it."""
    kinds = Counter(map(kind_of, facts["streams"]))
    sides = [side for each in pictures_of(facts)[:1] for side in each.get("side_data_list", [])]
    return {
        "time code": _time_code(facts),
        "rotation": sum(round(side.get("rotation", 0)) for side in sides) % 360,
        "chapters": bool(facts.get("chapters")),
        "creation time": "creation_time" in tags_of(facts["format"]),
        "subtitles": kinds["subtitle"],
        "cover art": kinds["cover"],
        "attachments": kinds["attachment"],
        "data tracks": kinds["data"],
    }
