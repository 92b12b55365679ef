"""The sound of a video or a phone's recording, decoded by ffmpeg."""

import json
import math
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Generator, Iterable
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import IO, Any

from rankdef_cli.dsp import Array
from rankdef_cli.errors import RankdefError, RecordingError, Warn
from rankdef_cli.io.audio.gaps import shifted, shifts
from rankdef_cli.io.audio.header import ENCODINGS, read_header
from rankdef_cli.io.audio.riff import ByteReader, Riff
from rankdef_cli.io.audio.source import MAX_CHANNELS, Facts, Origin, Source
from rankdef_cli.io.audio.takes import side_by_side
from rankdef_cli.io.audio.wav import wav_source

# Only containers that hold their own sound: a playlist would name other files or addresses.
_DEMUXERS = (
    "mov,matroska,avi,asf,mpegts,mpeg,mxf,flv,ogg,aac,ac3,eac3,amr,wv,ape,tta,"
    "wav,w64,aiff,caf,au,nistsphere,flac,mp3"
)
_LOCAL = ("-protocol_whitelist", "file", "-format_whitelist", _DEMUXERS, "-i")
INPUT = ("-v", "error", *_LOCAL)
_LONGEST_DROPOUT = 600.0  # seconds
_LOSSLESS = re.compile("pcm.*|flac|alac|wavpack|ape|tta|mlp|truehd|s302m|wmalossless|mp4als")
_SAME_TAKE = 1.0  # seconds by which the streams of one take may differ in start and in length
_ADDED = ("comment", "dub", "visual_impaired", "hearing_impaired", "descriptions", "karaoke")


@dataclass(frozen=True)
class _Stream:
    number: int  # among the audio streams, from 0
    codec: str | None  # None where ffmpeg has no decoder
    rate: int
    channels: int
    subtype: str
    start: float | None  # seconds
    seconds: float | None
    language: str | None
    added: bool  # marked as a commentary, a dub or the like


def programs() -> tuple[str, str] | None:
    """ffmpeg and ffprobe. On Windows only an .exe will do, as a .bat would run in a shell."""
    ffmpeg, ffprobe = (shutil.which(n + ".exe" * (os.name == "nt")) for n in ("ffmpeg", "ffprobe"))
    return (ffmpeg, ffprobe) if ffmpeg and ffprobe else None


def program(name: str) -> str:
    if not (found := programs()):
        raise RecordingError(
            "reading this format needs ffmpeg and ffprobe on PATH; "
            "install ffmpeg, or convert the file to WAV"
        )
    return found[name == "ffprobe"]


def encoders() -> list[str] | None:
    """The names of ffmpeg's audio encoders, or None where there is no ffmpeg."""
    return re.findall(r"^ A\S* (\w+)", help_text("-encoders"), re.M) if programs() else None


def help_text(*topic: str) -> str:
    path = program("ffmpeg")
    return _help_text(path, os.path.getmtime(path), topic)


@cache
def _help_text(path: str, _installed: float, topic: tuple[str, ...]) -> str:
    done = subprocess.run([path, *topic], stdin=subprocess.DEVNULL, capture_output=True)
    return done.stdout.decode(errors="replace")


def ffmpeg_source(name: str, path: str, data: ByteReader, stack: ExitStack, warn: Warn) -> Source:
    """The channels of every stream of the take, side by side in the file's order."""
    program("ffmpeg")  # before a pipe is copied
    local = _local_file(path, data, stack)
    url = f"file:{local}"
    facts = probe(url)
    first_stamp = cache(partial(_first_stamp, url, facts))
    streams = _one_take(name, _audio_streams(facts), first_stamp, warn)
    if (channels := sum(stream.channels for stream in streams)) > MAX_CHANNELS:
        raise RecordingError(
            f"{channels} channels, and the limit is {MAX_CHANNELS}; "
            "extract the microphones with ffmpeg"
        )
    earliest = min((stream.start for stream in streams if stream.start is not None), default=0)
    delays = [
        0 if stream.start is None else round((stream.start - earliest) * stream.rate)
        for stream in streams
    ]
    parts = [
        shifted(_decode(name, url, facts, stream, stack, warn), iter([(0, delay)]))
        for stream, delay in zip(streams, delays, strict=True)
    ]

    def start() -> float:
        """By the first decoded frame, as a stream's stated start may count its codec's priming."""
        if (stamp := first_stamp(streams[0])) is None:
            raise RecordingError("ffmpeg decodes no sound from it; check that it plays")
        return (stamp - delays[0]) / streams[0].rate

    origin = Origin(local, facts, streams[0].language, start)
    return replace(side_by_side(name, parts, checked=False), origin=origin)


def clock_from(zero: float, facts: Facts) -> list[str]:
    """ffmpeg's options that keep an input's time stamps, less `zero` seconds."""
    shift, start = (round(-1e6 * float(x)) for x in (zero, facts["format"].get("start_time", 0)))
    # Shifted by exactly its start time, ffmpeg 5 would move MPEG-TS on to the first stream used.
    return ["-copyts", "-itsoffset", f"{shift + (shift == start)}us"]


def longest_gap(facts: Facts) -> float:
    """In seconds. Broadcast streams are joined end to end, each with the clock that it had."""
    return _LONGEST_DROPOUT if facts["format"]["format_name"] in ("mpegts", "mpeg") else math.inf


def _decoding(url: str, facts: Facts, stream: _Stream, level: str) -> list[str]:
    """The start of a command that leaves the time stamps as they are."""
    opening = ["-nostdin", "-nostats", "-v", level, *clock_from(0, facts), *_LOCAL, url]
    return [program("ffmpeg"), *opening, "-map", f"0:a:{stream.number}"]


def _frames(url: str, facts: Facts, stream: _Stream) -> Generator[tuple[int, int], None, None]:
    """Each decoded frame's time stamp and length, in samples."""
    filters = f"aresample={stream.rate},asettb=1/{stream.rate},ashowinfo"
    command = [*_decoding(url, facts, stream, "info"), "-af", filters, "-f", "null", "-"]
    with subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
    ) as process:
        try:
            for line in process.stderr or ():
                if found := re.search(rb"n:\d+ pts:(-?\d+) pts_time:.* nb_samples:(\d+)", line):
                    yield int(found[1]), int(found[2])
        finally:
            process.kill()


def _first_stamp(url: str, facts: Facts, stream: _Stream) -> int | None:
    with closing(_frames(url, facts, stream)) as frames:
        return next((stamp for stamp, _ in frames), None)


def has_no_sound(path: str) -> bool:
    """Whether a file surely has no audio stream. One that cannot be probed may have."""
    with suppress(RecordingError, OSError):
        if os.path.isfile(path):
            return not _audio_streams(probe_file(path))
    return False


def _local_file(path: str, data: ByteReader, stack: ExitStack) -> str:
    """A name that another process can open and rewind. A pipe is copied."""
    real = os.path.realpath(path)
    if path != "-" and data.is_file and os.path.isfile(real) and not real.startswith("/dev/fd/"):
        return real
    copy = os.path.join(stack.enter_context(tempfile.TemporaryDirectory(prefix="rankdef-")), "in")
    with open(copy, "wb") as file:
        file.writelines(data.pieces(0))
    return copy


def complaint_in(log: bytes, url: str) -> str:
    """ffmpeg's first message, without the names and addresses that it puts in front."""
    text = os.fsdecode(log).replace(f"{url}: ", "").strip().partition("\n")[0]
    return re.sub(r"^(\[[^\]]*\] *)+", "", text).strip().rstrip(".")[:200]


def _complaint_of_sound(log: Iterable[bytes], url: str, facts: Facts, stream: _Stream) -> str:
    """The first from ffmpeg itself, the container or this stream's decoder.

    ffmpeg tries the decoders of all streams when it opens a file, and they complain too.
    """
    own = (facts["format"]["format_name"], stream.codec or "", "aist#", "in#", "out#", "af#")
    for line in log:
        text = line.decode(errors="replace")
        if text[1:].startswith(own) if text.startswith("[") else not text[0].isspace():
            return complaint_in(line, url)
    return ""


def probe(url: str, descriptors: tuple[int, ...] = ()) -> Facts:
    """ffprobe's `format`, `streams` and `chapters`. It inherits the `descriptors`."""
    command = [program("ffprobe"), *INPUT, url, "-show_format", "-show_streams", "-show_chapters"]
    command += ["-of", "json"]
    done = subprocess.run(
        command, stdin=subprocess.DEVNULL, capture_output=True, pass_fds=descriptors
    )
    if done.returncode:
        cause = complaint_in(done.stderr, url) or f"ffprobe ended with status {done.returncode}"
        if "whitelist" in cause:
            cause = "a playlist, or another format that is not opened"
        raise RecordingError(f"not audio that can be read ({cause}); check that it plays")
    return {"streams": [], **json.loads(done.stdout.decode(errors="replace"))}


def probe_file(path: str) -> Facts:
    """Of a user's file, whose name must not be read as an option or a protocol."""
    return probe(f"file:{os.path.realpath(path)}")


def tags_of(entry: Facts) -> dict[str, str]:
    return {key.lower(): value for key, value in entry.get("tags", {}).items()}


def _audio_streams(facts: Facts) -> list[_Stream]:
    entries = [entry for entry in facts["streams"] if entry.get("codec_type") == "audio"]
    return [_stream(number, entry) for number, entry in enumerate(entries)]


def _stream(number: int, entry: dict[str, Any]) -> _Stream:
    tags = tags_of(entry)
    codec = entry.get("codec_name") if entry.get("sample_fmt", "unknown") != "unknown" else None
    language, start = tags.get("language", "und"), _seconds(entry.get("start_time", ""))
    end = _seconds(tags.get("duration", ""))  # Matroska's tag counts from the file's start
    rate, seconds = int(entry.get("sample_rate", 0)), _seconds(entry.get("duration", ""))
    if seconds and rate and (codec or "").startswith("pcm"):  # a cut CAF's duration is what is left
        seconds = max(seconds, int(entry.get("nb_frames", 0)) / rate)
    return _Stream(
        number,
        codec,
        rate,
        entry.get("channels", 0),
        _subtype(codec or "", entry),
        start,
        seconds or (end and end - (start or 0)),
        None if language == "und" else language,
        any(entry.get("disposition", {}).get(kind) for kind in _ADDED),
    )


def _seconds(text: str) -> float | None:
    with suppress(ValueError):
        return float(sum(float(part) * 60**i for i, part in enumerate(text.split(":")[::-1])))
    return None


def _subtype(codec: str, entry: dict[str, Any]) -> str:
    """The sample format of a lossless stream, else the codec's name."""
    bits = int(entry.get("bits_per_raw_sample", 0)) or entry.get("bits_per_sample", 0)
    decoded = entry.get("sample_fmt", "").removesuffix("p")
    if decoded in ("s32", "s64") and bits > 16:
        return "PCM_24" if bits <= 24 else "PCM_32"
    if not _LOSSLESS.fullmatch(codec):
        return codec.upper()
    named = {"pcm_alaw": "ALAW", "pcm_mulaw": "ULAW", "flt": "FLOAT", "dbl": "DOUBLE"}
    return named.get(codec) or named.get(decoded, "PCM_16")


def _one_take(
    name: str, streams: list[_Stream], first_stamp: Callable[[_Stream], int | None], warn: Warn
) -> list[_Stream]:
    if not streams:
        raise RecordingError("it has no audio stream; check that it is the right file")
    readable = [stream for stream in streams if stream.codec and stream.rate and stream.channels]
    if len(readable) > 1:  # a decoder may lack what one of them needs
        readable = [stream for stream in readable if first_stamp(stream) is not None]
    if not readable:
        raise RecordingError("this ffmpeg cannot decode its audio; try a newer one")
    main = min(readable, key=lambda stream: stream.added)
    reasons = {
        stream: _difference(stream, main) if stream in readable else "ffmpeg cannot decode it"
        for stream in streams
    }
    for stream, reason in reasons.items():
        if reason:
            warn(f"{name}: audio stream {stream.number + 1} is left out, as {reason}")
    return [stream for stream, reason in reasons.items() if not reason]


def _difference(stream: _Stream, main: _Stream) -> str | None:
    """Why `stream` is not more microphones of the take that `main` holds."""
    if stream.added and not main.added:
        return "it is marked as a commentary or a dub"
    if stream.language and main.language and stream.language != main.language:
        return "it is in another language"
    if stream.rate != main.rate:
        return f"it is at {stream.rate} Hz, not {main.rate}"
    for own, other in ((stream.start, main.start), (stream.seconds, main.seconds)):
        if own is not None and other is not None and abs(own - other) > _SAME_TAKE:
            return "it covers another span of time"
    return None


def _decode(
    name: str, url: str, facts: Facts, stream: _Stream, stack: ExitStack, warn: Warn
) -> Source:
    """One process for each stream: ffmpeg's own merging reorders channels and cuts the longer."""
    subtype, codec = ("DOUBLE", "f64") if stream.subtype == "DOUBLE" else ("FLOAT", "f32")
    command = [*_decoding(url, facts, stream, "error"), "-af", f"aresample={stream.rate}"]
    command += ["-map_metadata", "-1", "-c:a", f"pcm_{codec}le", "-f", "wav", "pipe:1"]
    log: IO[bytes] = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    process = stack.enter_context(
        subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=log)
    )
    stack.callback(process.kill)
    assert process.stdout

    position = 0

    def finish() -> None:
        status = process.wait()
        log.seek(0)
        complaint = _complaint_of_sound(log, url, facts, stream)
        if status:
            cause = complaint or f"it ended with status {status}"
            raise RankdefError(f"{name}: ffmpeg could not decode it ({cause}); check that it plays")
        if complaint:
            warn(f"{name} is truncated or damaged: ffmpeg says: {complaint}")
        # A lossy stream's length may be only a guess from its bit rate.
        elif stream.subtype in ENCODINGS and position / stream.rate < (stream.seconds or 0) - 0.1:
            warn(f"{name} is truncated or damaged: it decodes up to {position / stream.rate:.2f} s")

    data = ByteReader(process.stdout, stack)
    if not data.at(0, 1):
        finish()
    riff = Riff(data)
    frames = stack.enter_context(closing(_frames(url, facts, stream)))
    gaps = shifts(frames, stream.rate, longest_gap(facts), warn)
    decoded = shifted(wav_source(name, riff, read_header(riff), subtype, warn), gaps)

    def read(count: int) -> Array:
        nonlocal position
        block = decoded.read(count)
        position += len(block)
        if len(block) < count:
            finish()
        return block

    return replace(decoded, subtype=stream.subtype, read=read)


def _extensions(names: str) -> frozenset[str]:
    return frozenset(f".{name}" for name in names.split())


_DIRECT = _extensions(
    "wav wave bwf rf64 w64 amb flac aif aiff aifc caf au snd sph nist ogg oga opus mp3 mp2 "
    "voc paf fap pvf avr 8svx svx wve ircam"
)
_THROUGH_FFMPEG = _extensions(
    "m4a m4b mp4 m4v mov 3gp 3g2 mkv mka webm weba avi wma wmv asf mts m2ts mpg mpeg vob mxf flv "
    "ogv aac ac3 eac3 amr wv ape tta"
)
_DIRECT_START = re.compile(
    rb"(RIFF|RIFX|RF64|BW64)....WAVE|riff\x2e\x91|fLaC|OggS|FORM....(AIF[FC]|8SVX|16SV)|caff\0\x01"
    rb"|\.snd\0|dns\..\0\0\0|NIST_1A|ID3[\2-\4]\0|\x64\xa3[\1-\4]\0",
    re.DOTALL,
)
_FFMPEG_START = re.compile(
    rb"....ftyp(?!hei|hev|mif1|msf1|avi[fs]|crx)"  # MP4 and MOV, but not photographs
    rb"|\0...(moov|mdat|wide)|\x1a\x45\xdf\xa3|RIFF....AVI |\x30\x26\xb2\x75|\0\0\x01\xba|FLV\x01"
    rb"|\x06\x0e\x2b\x34|#!AMR|wvpk|MAC .\x0f|TTA1"
    rb"|(....)?G[\0\x40\x41\x47\x1f].{186}((....)?G.{187}){2}",  # MPEG transport stream
    re.DOTALL,
)
_FRAME_START = re.compile(rb"\xff[\xf0\xf1\xf8\xf9]|\x0b\x77")  # AAC and AC-3, or mere chance
HEAD_BYTES = 600


def is_direct(path: str, head: bytes) -> bool:
    """Whether it looks like a format that needs no other program."""
    return os.path.splitext(path)[1].lower() in _DIRECT or bool(_DIRECT_START.match(head))


def needs_ffmpeg(path: str, head: bytes) -> bool:
    return os.path.splitext(path)[1].lower() in _THROUGH_FFMPEG or bool(_FFMPEG_START.match(head))


def worth_ffmpeg(path: str, head: bytes) -> bool:
    """Whether to try it on a named input that libsndfile has refused."""
    if path.lower().endswith(".mp3"):  # one that was cut from a stream starts within a frame
        return True
    return is_direct("", head) or needs_ffmpeg(path, head) or bool(_FRAME_START.match(head))
