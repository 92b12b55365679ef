"""What describes a recording: its tags, chapters, cover art and time code, in and out of PyAV."""

import base64
import io
import re
import struct
from contextlib import suppress
from fractions import Fraction
from typing import Any

import av
from av.container import InputContainer, OutputContainer
from av.stream import Disposition

from rankdef_cli.errors import RecordingError
from rankdef_cli.io.audio.callbacks import View
from rankdef_cli.io.audio.media import Media, codec_of, packets, start_of, streams_of, tags_of
from rankdef_cli.io.audio.notes import ID3, INFO, bext_at, markers, pack_chunk, packed
from rankdef_cli.io.audio.source import Chapter, Cover, Description, Source
from rankdef_cli.io.audio.timecode import TimeCode
from rankdef_cli.io.signature import SIGNATURE

# These tell how the input was encoded, or how loud it was, and would be false of the output.
_OF_THE_INPUT = re.compile(
    r"encoder.*|software|(major|compatible)_brands?|minor_version|vendor_id|duration|tlen|bps|"
    r"number_of_.*|_statistics.*|itunsmpb|itunnorm|gapless.*|(replaygain|r128|mp3gain)_.*|umid|"
    r"coding_history|waveformatextensible.*|id3v2_priv.*|timecode|time_reference|chapter\d+.*",
    re.IGNORECASE,
)
_IMAGES = {"mjpeg": "image/jpeg", "png": "image/png", "bmp": "image/bmp", "gif": "image/gif"}
_MILLISECOND = Fraction(1, 1000)


def lasting(tags: dict[str, str]) -> dict[str, str]:
    """The tags that are as true of the output."""
    return {
        key: value
        for key, value in tags.items()
        if not _OF_THE_INPUT.fullmatch(key) and SIGNATURE not in value
    }


def describe(container: InputContainer, start: float) -> Description:
    """With times from `start` on the file's clock. It reads the container's first packets."""
    tags = dict(container.metadata)
    if container.format.name == "ogg":  # whose tags belong to its stream
        tags |= container.streams.audio[0].metadata
    chapters = []
    for chapter in container.chapters():
        first, last = (
            float(x * (chapter["time_base"] or 0)) for x in (chapter["start"], chapter["end"])
        )
        chapters.append(Chapter(first - start, last - start, chapter["metadata"].get("title", "")))
    images = [x for x in streams_of(container, "cover") if codec_of(x) in _IMAGES]
    # Attached pictures are a file's first packets.
    found = zip(images, packets(container, images), strict=False)
    covers = [Cover(codec_of(x), x.width, x.height, bytes(packet)) for x, packet in found]
    return Description(lasting(tags), tuple(chapters), tuple(covers))


def time_code(container: InputContainer) -> tuple[TimeCode, float] | None:
    """A video's, and the time on its clock at which that stands."""
    pictures = streams_of(container, "video")
    for stream in [*streams_of(container, "index"), *pictures] if pictures else ():
        tags = tags_of(container) | tags_of(stream) if stream.type == "video" else tags_of(stream)
        if code := TimeCode.parse(tags.get("timecode", ""), pictures[0].guessed_rate or Fraction()):
            return code, start_of(stream)
    return None


def time_code_chunk(container: InputContainer, start: float, rate: int) -> dict[bytes, bytes]:
    """A `bext` chunk for the sample at `start`, if the file says when that was."""
    if found := time_code(container):
        code, time = found
        return {b"bext": bext_at(round((code.seconds + start - time) % 86400 * rate))}
    samples = tags_of(container).get("time_reference", "")
    for sound in container.streams.audio[:1]:  # which has the tags of an Ogg file
        samples = tags_of(sound).get("time_reference", samples)
    return {b"bext": bext_at(int(samples))} if re.fullmatch("[0-9]{1,15}", samples) else {}


def description_of(source: Source) -> Description:
    """For an output that is not WAV. PyAV reads a WAV's tags, from a file of them alone."""
    described = source.description or Description()
    if not source.description and source.metadata:
        fmt = pack_chunk(b"fmt ", struct.pack("<HHIIHH", 1, 1, source.rate, 2 * source.rate, 2, 16))
        notes = packed(source.metadata, source.metadata.keys() - {b"cue ", b"LIST"})
        wav = pack_chunk(b"RIFF", b"WAVE" + fmt + notes + pack_chunk(b"data", bytes(2)))
        with suppress(RecordingError), Media(View.of(io.BytesIO(wav))).open() as container:
            described = describe(container, 0)
    chapters = described.chapters
    if marks := sorted(markers(source.metadata)):
        # A marker's chapter lasts until the next.
        ends = [*(start for start, _ in marks[1:]), max(source.length or 0, marks[-1][0])]
        spans = zip(marks, ends, strict=True)
        chapters = tuple(Chapter(at / source.rate, end / source.rate, x) for (at, x), end in spans)
    tags = dict(described.tags)
    if source.time_reference:
        tags["time_reference"] = str(source.time_reference)
    return Description(tags, chapters, described.covers)


def wav_chunks(description: Description) -> dict[bytes, bytes]:
    """The usual tags as an INFO list, which more programs read, and everything as an ID3 tag."""
    written = {}
    for muxer, codec in (("wav", "pcm_s16le"), ("mp3", "libmp3lame")):
        file, options = io.BytesIO(), {"fflags": "+bitexact", "write_xing": "0"}
        with av.open(file, "w", muxer, container_options=options) as output:
            output.add_stream(codec, 48000, layout="mono")
            covers = attach(output, description)
            output.start_encoding()
            output.mux(covers)
        written[muxer] = file.getvalue()
    _, found, rest = written["wav"].partition(b"LIST")
    info = {INFO: rest[4 : 4 + int.from_bytes(rest[:4], "little")]} if found else {}
    return info | {ID3: written["mp3"]}


def attach(output: OutputContainer, description: Description) -> list[Any]:
    """Give an output the description. Returns packets to follow its header."""
    muxer, tags = output.format.name, dict(description.tags)
    if muxer in ("ogg", "opus", "flac"):  # FFmpeg reads their chapters, but writes them wrongly
        for number, chapter in enumerate(description.chapters):
            minutes, milliseconds = divmod(max(round(chapter.start * 1000), 0), 60000)
            time = f"{minutes // 60:02}:{minutes % 60:02}:{milliseconds / 1000:06.3f}"
            tags |= {f"CHAPTER{number:03}": time, f"CHAPTER{number:03}NAME": chapter.title}
    else:
        output.set_chapters([_chapter(*each) for each in enumerate(description.chapters, 1)])
    if muxer in ("ogg", "opus"):
        if description.covers:
            tags["METADATA_BLOCK_PICTURE"] = _picture_block(description.covers[0])
        output.streams[0].metadata.update(tags)
        return []
    output.metadata.update(tags)
    covers = []
    for number, cover in enumerate(description.covers if muxer not in ("wav", "mov") else ()):
        if muxer == "matroska":
            name = f"cover{number or ''}.{_IMAGES[cover.codec].partition('/')[2]}"
            output.add_attachment(name, _IMAGES[cover.codec], cover.data)
        elif cover.codec != "gif" or muxer != "mp4":
            stream = output.add_mux_stream(cover.codec, width=cover.width, height=cover.height)
            stream.disposition = Disposition.attached_pic
            stream.metadata["comment"] = "Other" if number else "Cover (front)"
            packet = av.Packet(cover.data)
            packet.stream, packet.time_base, packet.pts, packet.dts = stream, _MILLISECOND, 0, 0
            covers.append(packet)
    return covers


def _chapter(number: int, chapter: Chapter) -> Any:
    start, stop = (max(round(time * 1000), 0) for time in (chapter.start, chapter.stop))
    times = {"start": start, "end": max(start, stop), "time_base": _MILLISECOND}
    return {"id": number, "metadata": {"title": chapter.title}, **times}


def _picture_block(cover: Cover) -> str:
    """FLAC's block for a front cover, as Ogg holds it in a tag."""
    kind = _IMAGES[cover.codec].encode()
    head = struct.pack(">II", 3, len(kind)) + kind
    sizes = struct.pack(">6I", 0, cover.width, cover.height, 0, 0, len(cover.data))
    return base64.b64encode(head + sizes + cover.data).decode()
