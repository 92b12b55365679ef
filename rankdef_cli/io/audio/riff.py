"""RIFF, RIFX, RF64 and W64 files: their chunks, and what a recorder notes in them.

Those notes are made to fit a mono copy of the same length. They are held as little-endian WAV
chunks by name: `bext` (description and time reference), `iXML` (scene, take and notes), `cue `
(markers), `LIST` (the markers' labels), and the tags `INFO`, which is a LIST too, and `id3 `.
"""

import os
import re
import stat
import struct
import tempfile
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import IO

import numpy as np

from rankdef_cli.io.pipes import patiently

PIECE = 1 << 20
EVERYTHING = 1 << 80  # an offset past any that a header can give
MAGICS = (b"RIFF", b"RIFX", b"RF64", b"BW64", b"riff")
AU_MAGICS = (b".snd", b"dns.")  # big-endian, and little-endian as from PipeWire
LARGEST_CHUNK = 1 << 24  # of metadata, in bytes
_MAX_CHUNKS = 1000
# What writers put after samples whose size they never filled in.
_SOUGHT = (b"LIST", b"cue ", b"bext", b"iXML", b"id3 ", b"ID3 ", b"RIFF", b"RF64", b"riff")
_BEGINNINGS = tuple(name[:length] for name in _SOUGHT for length in (1, 2, 3))
_KNOWN = {*_SOUGHT, b"fmt ", b"fact", b"JUNK", b"junk", b"PAD ", b"FLLR", b"_PMX", b"axml", b"smpl"}
INFO, ID3 = b"INFO", b"id3 "
_IN_ORDER = (b"bext", b"iXML", b"cue ", b"LIST", INFO, ID3)  # labels follow their markers
MEANINGS = {b"bext": "BWF time reference", b"iXML": "iXML scene and take", b"cue ": "markers"}
_BEXT_BYTES = 602  # the fixed part, before the coding history
BEXT_TIME, _BEXT_VERSION = 338, 346
# These describe the input's tracks and samples, and would be false of the output.
_IXML_OF_INPUT = (b"TRACK_LIST", b"FILE_SET", b"FILE_UID", b"LOUDNESS", b"AUDIO_BIT_DEPTH")


class ByteReader:
    """A pipe is read no further than is asked, and what it gave is held until released."""

    def __init__(self, file: IO[bytes], stack: ExitStack) -> None:
        status = os.fstat(file.fileno())
        self.is_file = stat.S_ISREG(status.st_mode)
        self._pipe = None if self.is_file else file
        self._held = file
        self._first = self._size = 0  # the offsets at which `_held` starts and ends
        if self.is_file:
            self._first = -file.tell()
            self._size = status.st_size + self._first
        else:
            self._held = stack.enter_context(tempfile.SpooledTemporaryFile(16 * PIECE))  # noqa: SIM115

    def extent(self, stop: int = EVERYTHING) -> int:
        """`stop`, or the end if that is sooner."""
        while self._pipe and self._size < stop:
            piece = patiently(self._pipe, self._pipe.read, min(stop - self._size, PIECE))
            self._held.seek(0, os.SEEK_END)
            self._size += self._held.write(piece)
            if not piece:
                self._pipe = None
        return min(stop, self._size)

    def at(self, offset: int, count: int) -> bytes:
        """`count` bytes, and fewer only at the end."""
        count = self.extent(offset + count) - offset
        if count <= 0:
            return b""
        self._held.seek(offset - self._first)
        return self._held.read(count)

    def pieces(self, offset: int, stop: int = EVERYTHING) -> Iterator[bytes]:
        while piece := self.at(offset, min(PIECE, stop - offset)):
            offset += len(piece)
            yield piece

    def release(self, offset: int) -> None:
        """Nothing before `offset` will be asked for again."""
        if not self.is_file and self._size - offset < PIECE:
            rest = self.at(offset, self._size - offset)
            self._held.seek(0)
            self._held.truncate()
            self._held.write(rest)
            self._first = offset

    def drain(self) -> None:
        """Read a pipe to its end, or its writer would die when it is closed."""
        while self._pipe and patiently(self._pipe, self._pipe.read, PIECE):
            pass
        self._pipe = None


@dataclass(frozen=True)
class Chunk:
    name: bytes
    start: int  # the offset of its body
    size: int

    @property
    def stop(self) -> int:
        return self.start + self.size


def pack_chunk(name: bytes, body: bytes) -> bytes:
    return name + struct.pack("<I", len(body)) + body + bytes(len(body) % 2)


class Riff:
    def __init__(self, data: ByteReader) -> None:
        magic = data.at(0, 4)
        self.data = data
        self.wide = magic == b"riff"  # W64, whose names are GUIDs and whose sizes have 64 bits
        self.order = ">" if magic in (b"RIFX", b".snd") else "<"
        self._head = struct.Struct("<4s12xQ" if self.wide else self.order + "4sI")
        self.head_bytes = self._head.size
        self.first = 40 if self.wide else 12  # the offset of the first chunk

    def is_file_at(self, offset: int) -> bool:
        """Whether a WAV or AU file begins here."""
        head = self.data.at(offset, self.first)
        wave = head[:4] in MAGICS and head[self.head_bytes :][:4].upper() == b"WAVE"
        return wave or head[:4] in AU_MAGICS

    def chunks(self, offset: int) -> Iterator[Chunk]:
        for _ in range(_MAX_CHUNKS):
            head = self.data.at(offset, self.head_bytes)
            if len(head) < self.head_bytes:
                return
            name, size = self._head.unpack(head)
            chunk = Chunk(name, offset + len(head), max(size - len(head) * self.wide, 0))
            yield chunk
            offset = self.padded(chunk)

    def padded(self, chunk: Chunk) -> int:
        """Where the next chunk starts. Some writers forget the padding."""
        padding = -chunk.size % (8 if self.wide else 2)
        forgotten = padding and self.data.at(chunk.stop, 4) in (*_KNOWN, b"data")
        return chunk.stop + (0 if forgotten else padding)

    def after_zeros(self, offset: int) -> int:
        while (piece := self.data.at(offset, 4096)) and not piece[0]:
            offset += len(piece) - len(piece.lstrip(b"\0"))
        return offset

    def is_trailer(self, offset: int, *, expected: bool) -> bool:
        """Whether all from `offset` on is chunks, tags or padding.

        Loud samples often spell a name, so the sizes must lead to the end too. Only where a
        header says that the samples stop (`expected`) is a well-known name enough.
        """
        offset = self.after_zeros(offset)
        if self._is_last(offset) or self.is_file_at(offset):
            return True
        for chunk in self.chunks(offset):
            if expected and chunk.name in _KNOWN:
                return True
            if (
                not (self.wide or re.fullmatch(rb"[ -~]{4}", chunk.name))
                or (chunk.size > LARGEST_CHUNK and not expected)
                or self.data.extent(chunk.stop) < chunk.stop
            ):
                return False
            if self._is_last(self.after_zeros(self.padded(chunk))):
                return True
        return False

    def _is_last(self, offset: int) -> bool:
        """The end, or an ID3 or APE tag that a music player has appended."""
        rest = self.data.at(offset, 129)
        tagged = re.match(rb"ID3[\2-\4]\0|APETAGEX", rest) or (rest[:3], len(rest)) == (b"TAG", 128)
        return not rest or bool(tagged)

    def find_trailer(self, start: int, stop: int) -> int | None:
        """The first offset in this range at which chunks take over from the samples."""
        block = self.data.at(start, stop - start)
        if block.endswith(_BEGINNINGS):  # only then, as looking ahead delays a live pipe
            block += self.data.at(stop, 3)
        codes = np.frombuffer(block, np.uint8)
        text = (codes >= ord(" ")) & (codes <= ord("z"))  # a run of four is rare in samples
        places = np.flatnonzero(text[:-3] & text[1:-2] & text[2:-1] & text[3:]).tolist()
        found = (start + at for at in places if block[at : at + 4] in _SOUGHT)
        return next((at for at in found if self.is_trailer(at, expected=False)), None)


def read_metadata(riff: Riff, chunks: Iterable[Chunk]) -> dict[bytes, bytes]:
    converters = {b"bext": _bext, b"iXML": _ixml, b"cue ": _cues, b"LIST": _labels, INFO: _info}
    found: dict[bytes, bytes] = {}
    for chunk in chunks:
        name = ID3 if chunk.name == b"ID3 " else chunk.name
        if name in _IN_ORDER and 0 < chunk.size <= LARGEST_CHUNK:
            body = riff.data.at(chunk.start, chunk.size)
            name = INFO if name == b"LIST" and body.startswith(INFO) else name
            if body := body if name == ID3 else converters[name](body, riff.order):
                found[name] = body
    return found


def samples_since_midnight(bext: bytes) -> int:
    return int.from_bytes(bext[BEXT_TIME:_BEXT_VERSION], "little")


def bext_at(samples: int) -> bytes:
    """A chunk that says nothing but its time since midnight."""
    return _bext(bytes(BEXT_TIME) + struct.pack("<Q", samples), "<")


def packed(metadata: Mapping[bytes, bytes], names: Collection[bytes]) -> bytes:
    """Each has an even size, as Kaldi does not skip the byte that pads an odd one."""
    chunks = b""
    for name in (name for name in _IN_ORDER if name in names):
        body = metadata[name]
        body += (b" " if name == b"iXML" else b"\0") * (len(body) % 2)
        chunks += pack_chunk(b"LIST" if name == INFO else name, body)
    return chunks


def list_items(body: bytes, order: str = "<") -> Iterator[tuple[bytes, bytes]]:
    """The names and bodies of the chunks in a LIST."""
    offset = 4
    while offset + 8 <= len(body):
        name, size = struct.unpack_from(order + "4sI", body, offset)
        yield name, body[offset + 8 : offset + 8 + size]
        offset += 8 + size
        if size % 2 and body[offset : offset + 1] == b"\0":  # some forget the padding
            offset += 1


def markers(metadata: Mapping[bytes, bytes]) -> list[tuple[int, str]]:
    """Each cue point's sample, and its label."""
    items = list_items(metadata.get(b"LIST", b""))
    labels = {item[:4]: item[4:].rstrip(b"\0") for name, item in items if name == b"labl"}
    points = struct.iter_unpack("<4s16xI", metadata.get(b"cue ", b"")[4:])
    return [(sample, labels.get(key, b"").decode(errors="replace")) for key, sample in points]


def _bext(body: bytes, order: str) -> bytes:
    """As version 1, since version 2's loudness figures describe the input."""
    body = body.ljust(_BEXT_BYTES, b"\0")
    low, high = struct.unpack_from(order + "II", body, BEXT_TIME)
    return (body[:BEXT_TIME] + struct.pack("<IIH", low, high, 1)).ljust(_BEXT_BYTES, b"\0")


def _ixml(body: bytes, order: str) -> bytes:
    """Cut as text, because recorders write XML that a parser would refuse."""
    if 0 in body[:4]:  # UTF-16, or only reserved space
        return body if any(body) else b""
    for tag in _IXML_OF_INPUT:
        before, _, rest = body.partition(b"<%s>" % tag)
        _, closed, after = rest.partition(b"</%s>" % tag)
        body = before + after if closed else body
    return body.rstrip(b"\0 ")


def _cues(body: bytes, order: str) -> bytes:
    """Recorders reserve room for markers, so the count decides how many there are."""
    count = struct.unpack_from(order + "I", body)[0] if len(body) >= 4 else 0
    count = min(count, (len(body) - 4) // 24)
    if count < 1:
        return b""
    points = np.frombuffer(body, order + "u4", 6 * count, 4).astype("<u4").reshape(count, 6)
    points[:, 2] = int.from_bytes(b"data", "little")
    return struct.pack("<I", count) + points.tobytes()


def _labels(body: bytes, order: str) -> bytes:
    if body[:4] != b"adtl":
        return b""
    if order == "<":
        return body
    parts = [b"adtl"]
    for name, item in list_items(body, order):
        fields = "II4s4H" if name == b"ltxt" else "I"  # a region, or a marker's number
        if len(item) >= (length := struct.calcsize("<" + fields)):
            numbers = struct.pack("<" + fields, *struct.unpack_from(">" + fields, item))
            parts.append(pack_chunk(name, numbers + item[length:]))
    return b"".join(parts)


def _info(body: bytes, order: str) -> bytes:
    """Without the name of the program that wrote the input."""
    items = [item for item in list_items(body, order) if item[0] != b"ISFT" and any(item[1])]
    return INFO + b"".join(pack_chunk(*item) for item in items) if items else b""
