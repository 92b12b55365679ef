"""WAV, RF64, W64 and headerless samples, to a file or a pipe.

libsndfile refuses a pipe, floors to integers, stamps float files with the time, and cannot sign a
W64.
"""

import io
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO

from rankdef_cli.dsp import Array
from rankdef_cli.io.audio.notes import pack_chunk, packed
from rankdef_cli.io.audio.pcm import ENCODINGS, PCM, encode
from rankdef_cli.io.audio.source import Source
from rankdef_cli.io.signature import signature

RIFF_LIMIT = 0xFFFFFFFF
_W64_RIFF = b"riff" + bytes.fromhex("2e91cf11a5d628db04c10000")
_W64_GUID = bytes.fromhex("f3acd3118cd100c04f8edb8a")  # what follows the other chunks' names
Write = Callable[[Array], None]


def _format(rate: int, subtype: str) -> bytes:
    tag, width = ENCODINGS[subtype]
    fmt = struct.pack("<HHIIHH", tag, 1, rate, rate * width, width, 8 * width)
    return fmt if tag == PCM else fmt + b"\0\0"


def _w64_head(rate: int, subtype: str, length: int) -> bytes:
    """A chunk's size counts its name, a GUID, and itself. Each starts on a multiple of 8."""
    tag, width = ENCODINGS[subtype]
    bodies = {b"fmt ": _format(rate, subtype), b"junk": signature().encode()}
    bodies |= {} if tag == PCM else {b"fact": struct.pack("<Q", length)}
    head = b"wave" + _W64_GUID
    for name, body in bodies.items():
        padded = body + bytes(-len(body) % 8)
        head += name + _W64_GUID + struct.pack("<Q", 24 + len(padded)) + padded
    head += b"data" + _W64_GUID + struct.pack("<Q", 24 + length * width)
    return _W64_RIFF + struct.pack("<Q", 24 + len(head) + length * width) + head


def wav_head(
    rate: int,
    subtype: str,
    length: int | None,
    *,
    rf64: bool = False,
    before: bytes = b"",
    after: bytes = b"",
    kind: str = "",
) -> bytes:
    """All that precedes the samples, given the chunks that go `before` and `after` them.

    Its size does not depend on `length`, so it can be rewritten in place.
    """
    tag, width = ENCODINGS[subtype]
    chunks = pack_chunk(b"fmt ", _format(rate, subtype))
    if tag != PCM:
        chunks += pack_chunk(b"fact", struct.pack("<I", min(length or 0, 0xFFFFFFFF)))
    reserved = pack_chunk(b"JUNK", bytes(28))  # room for a ds64 chunk
    mark = signature(kind).encode()
    chunks += pack_chunk(b"JUNK", mark + bytes(len(mark) % 2)) + before
    magic, sizes = b"RIFF", (0xFFFFFFFF, 0xFFFFFFFF)
    if length is not None:
        data = length * width
        total = 4 + len(reserved) + len(chunks) + 8 + data + data % 2 + len(after)
        if rf64 or total > RIFF_LIMIT:
            magic = b"RF64"
            reserved = pack_chunk(b"ds64", struct.pack("<QQQI", total, data, length, 0))
        else:
            sizes = (total, data)
    riff_size, data_size = (struct.pack("<I", size) for size in sizes)
    return magic + riff_size + b"WAVE" + reserved + chunks + b"data" + data_size


@contextmanager
def raw_writer(file: IO[bytes], subtype: str) -> Iterator[Write]:
    def write(quantised: Array) -> None:
        file.write(encode(quantised, subtype))
        file.flush()

    yield write


@contextmanager
def wav_writer(
    file: IO[bytes], source: Source, subtype: str, rf64: bool, kind: str, growing: bool
) -> Iterator[Write]:
    """A `growing` file is complete after each write."""
    length, early = 0, set(source.metadata)
    notes = dict(source.metadata)
    if source.description:
        from rankdef_cli.io.audio.description import wav_chunks

        notes = wav_chunks(source.description) | notes
    before = packed(notes, notes)
    head = partial(wav_head, source.rate, subtype, rf64=rf64, before=before, kind=kind)

    def write(quantised: Array) -> None:
        nonlocal length
        if not len(quantised):
            return
        if not length:  # not sooner, so that a refused input sends nothing down a pipe
            file.write(head(source.length))
        file.write(encode(quantised, subtype))
        file.flush()
        length += len(quantised)
        if growing:
            complete(b"")

    def padding() -> bytes:
        return bytes(length * ENCODINGS[subtype][1] % 2)

    def complete(after: bytes) -> None:
        end = file.tell()
        file.write(padding() + after)
        file.seek(0)
        file.write(head(length, after=after))
        file.seek(end)

    yield write
    late = source.metadata.keys() - early
    if file.seekable():
        complete(packed(source.metadata, late))
    else:
        file.write(b"" if source.length is None else padding())


@contextmanager
def w64_writer(file: IO[bytes], rate: int, subtype: str, growing: bool) -> Iterator[Write]:
    length = 0

    def complete() -> None:
        file.seek(0)
        file.write(_w64_head(rate, subtype, length))
        file.seek(0, io.SEEK_END)

    def write(quantised: Array) -> None:
        nonlocal length
        file.write(encode(quantised, subtype))
        length += len(quantised)
        if growing:
            complete()

    complete()
    yield write
    complete()
