"""A recording's length and a recorder's notes, as they are at another rate or start."""

import re
import struct
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rankdef_cli.io.audio.notes import BEXT_TIME, list_items, pack_chunk
from rankdef_cli.io.audio.source import Source

Scale = Callable[[int], int]  # takes a count of samples to the output's


class _Scales(NamedTuple):
    length: Scale
    position: Scale  # from the first sample
    time: Scale  # of the first sample, since midnight


# iXML's counts of samples. Those of 64 bits come as two tags.
_COUNTS = ("FILE_SAMPLE_RATE", "TIMESTAMP_SAMPLE_RATE", "SYNC_POINT_EVENT_DURATION")
_TIMES = (
    ("TIMESTAMP_SAMPLES_SINCE_MIDNIGHT_LO", "TIMESTAMP_SAMPLES_SINCE_MIDNIGHT_HI"),
    ("BWF_TIME_REFERENCE_LOW", "BWF_TIME_REFERENCE_HIGH"),
)
_SYNC_POINT = ("SYNC_POINT_LOW", "SYNC_POINT_HIGH")
_WORD = 1 << 32


def at_rate(source: Source, rate: int) -> Source:
    """It describes an output, and is not for reading."""
    if rate == source.rate:
        return source

    def scale(samples: int) -> int:
        return (2 * samples * rate + source.rate) // (2 * source.rate)

    length = source.length and scale(source.length)
    notes = _Retimed(source.metadata, _Scales(scale, scale, scale))
    return replace(source, rate=rate, length=length, metadata=notes)


def started_sooner(source: Source, lead: int) -> Source:
    """With the time code, markers and chapters that it has after `lead` more samples."""
    if not lead:
        return source

    def sooner(time: int) -> int:
        return time and (time - lead) % (86400 * source.rate)  # a time of 0 is unset

    scales = _Scales(lambda length: length, lambda position: position + lead, sooner)
    late, described = lead / source.rate, source.description
    chapters = tuple(
        x._replace(start=x.start + late, stop=x.stop + late) for x in described.chapters
    )
    notes = _Retimed(source.metadata, scales)
    return replace(source, metadata=notes, description=replace(described, chapters=chapters))


@dataclass(frozen=True)
class _Retimed(Mapping[bytes, bytes]):
    """A view, since the notes on a pipe may come after its samples."""

    notes: Mapping[bytes, bytes]
    scale: _Scales

    def __getitem__(self, name: bytes) -> bytes:
        convert = {b"bext": _bext, b"iXML": _ixml, b"cue ": _cues, b"LIST": _regions}
        return convert[name](self.notes[name], self.scale) if name in convert else self.notes[name]

    def __iter__(self) -> Iterator[bytes]:
        return iter(self.notes)

    def __len__(self) -> int:
        return len(self.notes)


def _bext(body: bytes, scale: _Scales) -> bytes:
    moved = min(scale.time(*struct.unpack_from("<Q", body, BEXT_TIME)), _WORD**2 - 1)
    return body[:BEXT_TIME] + struct.pack("<Q", moved) + body[BEXT_TIME + 8 :]


def _cues(body: bytes, scale: _Scales) -> bytes:
    points = np.frombuffer(body, "<u4", offset=4).reshape(-1, 6).copy()
    for column in (1, 5):  # its place in the playing order, and in the samples
        points[:, column] = [min(scale.position(x), _WORD - 1) for x in points[:, column].tolist()]
    return body[:4] + points.tobytes()


def _regions(body: bytes, scale: _Scales) -> bytes:
    parts = [body[:4]]
    for name, item in list_items(body):
        if name == b"ltxt" and len(item) >= 8:
            length = min(scale.length(int.from_bytes(item[4:8], "little")), _WORD - 1)
            item = item[:4] + struct.pack("<I", length) + item[8:]
        parts.append(pack_chunk(name, item))
    return b"".join(parts)


def _ixml(body: bytes, scale: _Scales) -> bytes:
    """Changed as text, because recorders write XML that a parser would refuse."""
    wide = "utf-16-be" if body[:1] in (b"\0", b"\xfe") else "utf-16-le"
    codec, end = (wide, len(body) // 2 * 2) if 0 in body[:4] else ("latin-1", len(body))
    parts = re.split(r"(?=<SYNC_POINT>)", body[:end].decode(codec, "surrogatepass"))
    return "".join(_tags(x, scale) for x in parts).encode(codec, "surrogatepass") + body[end:]


def _tags(text: str, scale: _Scales) -> str:
    """Of text in which each tag stands once."""

    def pattern(tag: str) -> str:
        return rf"(?<=<{tag}>)\s*[0-9]{{1,20}}\s*(?=</{tag}>)"

    def value(tag: str) -> int:
        return int(found[0]) if (found := re.search(pattern(tag), text)) else 0

    moved = {tag: scale.length(value(tag)) for tag in _COUNTS}
    for low, high in (*_TIMES, _SYNC_POINT):
        change = scale.position if (low, high) == _SYNC_POINT else scale.time
        moved[high], moved[low] = divmod(change(value(high) * _WORD + value(low)), _WORD)
    for tag, count in moved.items():
        text = re.sub(pattern(tag), str(count), text)
    return text
