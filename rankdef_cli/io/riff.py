"""The chunks of a RIFF, RIFX, RF64 or W64 file, and how to tell them from samples."""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rankdef_cli.io.byte_reader import ByteReader

MAGICS = (b"RIFF", b"RIFX", b"RF64", b"BW64", b"riff")
LARGEST_CHUNK = 1 << 24  # of metadata, in bytes
_MAX_CHUNKS = 1000
# What writers put after samples whose size they never filled in.
_SOUGHT = (b"LIST", b"cue ", b"bext", b"iXML", b"id3 ", b"ID3 ", b"RIFF", b"RF64", b"riff")
_BEGINNINGS = tuple(name[:length] for name in _SOUGHT for length in (1, 2, 3))
_KNOWN = {*_SOUGHT, b"fmt ", b"fact", b"JUNK", b"junk", b"PAD ", b"FLLR", b"_PMX", b"axml", b"smpl"}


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
        self.order = ">" if magic == b"RIFX" else "<"
        self._head = struct.Struct("<4s12xQ" if self.wide else self.order + "4sI")
        self.head_bytes = self._head.size
        self.first = 40 if self.wide else 12  # the offset of the first chunk

    def is_file_at(self, offset: int) -> bool:
        """Whether a WAV file begins here."""
        head = self.data.at(offset, self.first)
        return head[:4] in MAGICS and head[self.head_bytes :][:4].upper() == b"WAVE"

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
                not re.fullmatch(rb"[ -~]{4}", chunk.name)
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
