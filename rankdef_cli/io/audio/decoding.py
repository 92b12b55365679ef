"""Compressed sound and the sound of a video: which streams are the take, and what they hold."""

import re
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
from av.audio.stream import AudioStream
from av.container import InputContainer
from av.stream import Disposition

from rankdef_cli.errors import RecordingError, Warn
from rankdef_cli.io.audio.containers import LOSSY
from rankdef_cli.io.audio.description import describe, time_code_chunk
from rankdef_cli.io.audio.frames import UNSTAMPED, Probed, frames_of, stream_source
from rankdef_cli.io.audio.media import (
    BROADCASTS,
    Media,
    UnknownFormatError,
    codec_of,
    longest_gap,
    start_of,
    stop_of,
    streams_of,
    tags_of,
)
from rankdef_cli.io.audio.order import IN_WAV
from rankdef_cli.io.audio.pcm import held_in
from rankdef_cli.io.audio.sndfile import sndfile_source
from rankdef_cli.io.audio.source import MAX_CHANNELS, LeftOut, NoSoundError, Origin, Source
from rankdef_cli.io.audio.takes import side_by_side
from rankdef_cli.io.audio.wav_reading import is_placeholder

_LOSSLESS = re.compile("pcm.*|flac|alac|wavpack|ape|tta|mlp|truehd|s302m|wmalossless|mp4als")
_PLAIN = ("wav", "w64", "aiff", "caf", "au", "nistsphere")
_ADDED = (
    Disposition.comment
    | Disposition.dub
    | Disposition.visual_impaired
    | Disposition.hearing_impaired
    | Disposition.descriptions
    | Disposition.karaoke
)
_LOST_START = 1.0  # seconds; a FLAC whose frames start later was cut there, and is not damaged
_BLOCK = 1 << 16  # samples


def media_source(name: str, media: Media, stack: ExitStack, warn: Warn, *, counted: bool) -> Source:
    """The channels of every stream of the take, side by side in the file's order.

    No header can be trusted for a length, so a file with no picture is `counted` by decoding it.
    """
    with media.open() as container:
        streams = _readable(name, media, container, warn)
        main = min(streams, key=lambda stream: (stream.added, not stream.default))
        reasons = {
            stream.index: _difference(stream, main, longest_gap(container)) for stream in streams
        }
        used = [stream for stream in streams if not reasons[stream.index]]
        start = min(stream.start for stream in used)
        pictures = [start_of(picture) for picture in streams_of(container, "video")]
        metadata = time_code_chunk(container, start, main.rate)
        order = _oggs_order(container)
        with media.guard():
            description = describe(container, start if pictures else 0)
        plain = container.format.name in _PLAIN and main.subtype not in ("MP2", "MP3")
    # FFmpeg misreads some codecs of these formats, and libsndfile is silent about a cut file.
    whole = sndfile_source(name, media.view, stack, warn) if plain else None
    if whole and (whole.length or 0) >= round((main.stop or 0) * whole.rate):
        return replace(whole, subtype=held_in(whole.subtype), description=description)
    if (channels := sum(stream.layout.nb_channels for stream in used)) > MAX_CHANNELS:
        raise RecordingError(
            f"{channels} channels, and the limit is {MAX_CHANNELS}; "
            "extract the microphones with ffmpeg"
        )

    def opened() -> Source:
        parts = [stream_source(name, media, x, main.rate, start, stack, warn) for x in used]
        return parts[0] if len(parts) == 1 else side_by_side(name, parts, checked=False)

    length, source = None, opened()
    if counted and not pictures:
        counter, length = opened(), 0
        while count := len(counter.read(_BLOCK)):
            length += count
    indexes = tuple(stream.index for stream in used)
    return replace(
        source,
        length=length,
        read=(lambda count: source.read(count)[:, np.array(order) - 1]) if order else source.read,
        metadata=metadata,
        description=description,
        origin=Origin(name, media, indexes, main.index, start, pictures[0], description)
        if pictures
        else None,
        other_order=order,
        left_out=tuple(LeftOut(name, x.number, reasons[x.index]) for x in streams if x not in used),
    )


def _readable(name: str, media: Media, container: InputContainer, warn: Warn) -> list[Probed]:
    if not (sounds := streams_of(container, "audio")):
        raise NoSoundError("it has no audio stream; check that it is the right file")
    streams = [_probed(media, sound, number) for number, sound in enumerate(sounds, 1)]
    if not any(streams):
        raise UnknownFormatError("none of its sound can be decoded")
    for number, stream in enumerate(streams, 1):
        if not stream:
            warn(f"{name}: audio stream {number} is left out, as it cannot be decoded")
    return [stream for stream in streams if stream]


def _probed(media: Media, sound: AudioStream, number: int) -> Probed | None:
    """A stream's stated start may count its codec's priming, so the first frame decides."""
    if not sound.codec_context:
        return None
    with media.guard(), media.open() as container:
        first = next(filter(None, frames_of(container, sound.index)), None)
    if not first:
        return None
    language, start = tags_of(sound).get("language", "und"), first.time or 0.0
    if sound.container.format.name == "flac" and start < _LOST_START:
        start = 0.0
    return Probed(
        sound.index,
        number,
        _meant_rate(sound) or first.sample_rate,
        first.layout,
        _subtype(sound, first.format.name.removesuffix("p")),
        start,
        _stated_stop(sound, media.view.size),
        None if language == "und" else language,
        bool(sound.disposition & _ADDED),
        bool(sound.disposition & Disposition.default),
    )


def _meant_rate(sound: AudioStream) -> int | None:
    """Opus is decoded at 48 kHz, and an Ogg file notes the rate that it was made from."""
    if codec_of(sound) != "opus" or sound.container.format.name != "ogg":
        return None
    original = int.from_bytes((sound.codec_context.extradata or b"")[12:16], "little")
    return next((rate for rate in LOSSY["Opus"] if 0 < original <= rate), None)


def _difference(stream: Probed, main: Probed, longest: float) -> str:
    """Why `stream` is not more of the take that `main` holds. Empty if it is."""
    if stream.added and not main.added:
        return "it is marked as a commentary or a dub"
    if stream.language and main.language and stream.language != main.language:
        return "it is in another language"
    earlier, later = sorted((stream, main), key=lambda each: each.start)
    if later.start - max(earlier.start, earlier.stop or earlier.start) > longest:
        return "it is on another clock, as another programme of a broadcast is"
    return ""


def _subtype(sound: AudioStream, decoded: str) -> str:
    """The sample format of a lossless stream, else the codec's name."""
    codec, header = codec_of(sound), sound.codec_context.extradata or b""
    if not _LOSSLESS.fullmatch(codec):
        return codec.upper()
    # PyAV does not tell how many of the 32 bits are used.
    whole = codec.startswith(("pcm_s32", "pcm_u32"))
    whole |= codec == "alac" and header[17:18] == bytes([32])
    whole |= codec == "flac" and int.from_bytes(header[12:14]) >> 4 & 31 == 31
    named = {"pcm_alaw": "ALAW", "pcm_mulaw": "ULAW", "flt": "FLOAT", "dbl": "DOUBLE"}
    named |= {"u8": "PCM_U8", "s16": "PCM_16", "s32": "PCM_32" if whole else "PCM_24"}
    return named.get(codec) or named.get(decoded, "PCM_32")


def _stated_stop(sound: AudioStream, file_size: int) -> float | None:
    """When the file says that the stream ends, on its clock."""
    form, rate = sound.container.format.name, sound.codec_context.sample_rate
    if form == "caf" and codec_of(sound).startswith("pcm"):  # whose duration is what is left
        return sound.frames / rate
    if form in (*BROADCASTS, "ogg") or not (stop := stop_of(sound)):
        return None
    size = round((stop - start_of(sound)) * (sound.codec_context.bit_rate or 0) / 8)
    # These may have no header, and their duration is then guessed from the file's size.
    if form in (*UNSTAMPED, "wav") and size <= 1.01 * file_size:
        return None
    return None if size and is_placeholder(size) else stop


def _oggs_order(container: InputContainer) -> tuple[int, ...]:
    """FFmpeg moves an Ogg file's channels into WAV's order, though few writers mean them so."""
    if container.format.name != "ogg" or len(container.streams) > 1:
        return ()
    (sound,) = container.streams.audio
    family = (sound.codec_context.extradata or b"")[18:19]
    surround = codec_of(sound) == "vorbis" or (codec_of(sound) == "opus" and family == b"\1")
    return IN_WAV.get(sound.codec_context.channels, ()) if surround else ()
