"""Mono audio to a file or a pipe, in the format that its name asks for.

WAV and W64 are written here: libsndfile refuses a pipe, floors to integers, stamps float files
with the time, and cannot sign a W64.
"""

import io
import struct
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import IO

from rankdef_cli.dsp import Array
from rankdef_cli.errors import RankdefError, Warn
from rankdef_cli.io.audio.containers import THROUGH_FFMPEG, container_of
from rankdef_cli.io.audio.encoding import Replay, ffmpeg_writer
from rankdef_cli.io.audio.header import ENCODINGS, PCM
from rankdef_cli.io.audio.riff import MEANINGS, pack_chunk
from rankdef_cli.io.audio.sndfile import Sound
from rankdef_cli.io.audio.source import Source
from rankdef_cli.io.audio.wav import encode, quantise
from rankdef_cli.io.live import LiveOutputs
from rankdef_cli.io.outputs import Outputs
from rankdef_cli.io.signature import signature

RIFF_LIMIT = 0xFFFFFFFF
_W64_RIFF = b"riff" + bytes.fromhex("2e91cf11a5d628db04c10000")
_W64_GUID = bytes.fromhex("f3acd3118cd100c04f8edb8a")  # what follows the other chunks' names
Write = Callable[[Array], None]


@dataclass(frozen=True)
class Writer:
    write: Write  # mono floats, with full scale at 1
    replay: Replay | None = None  # for lossy sound; see `Encoder.replay`


@contextmanager
def audio_writer(
    outputs: Outputs,
    path: str,
    source: Source,
    subtype: str | None,
    warn: Warn,
    kind: str = "",
    *,
    raw: bool = False,
) -> Iterator[Writer]:
    """`subtype` is that of `output_subtype`. `kind` goes into a WAV file's signature."""
    container = container_of(path, raw=raw)
    keeps_notes = container in ("WAV", "RF64")
    known = set(source.metadata)
    if not keeps_notes:
        _warn_lost(known, "headerless PCM" if container == "RAW" else container, warn)
    if container in THROUGH_FFMPEG.values():
        with ffmpeg_writer(outputs, path, source, subtype, signature(), warn) as encoder:
            yield Writer(encoder.write, None if encoder.subtype else encoder.replay)
        clipped = encoder.clipped
    else:
        assert subtype
        live = outputs if isinstance(outputs, LiveOutputs) else None
        bare = container == "RAW"
        file = (
            live.grow() if live else outputs.open(path, live=keeps_notes or bare, headerless=bare)
        )
        if bare:
            writer = _raw_writer(file, subtype)
        elif container == "W64":
            writer = _w64_writer(file, source.rate, subtype, bool(live))
        elif keeps_notes:
            writer = _wav_writer(file, source, subtype, container == "RF64", kind, warn, bool(live))
        else:
            writer = _library_writer(file, path, source.rate, subtype, container, bool(live))
        clipped = 0
        with writer as write_quantised:

            def write(samples: Array) -> None:
                nonlocal clipped
                quantised, count = quantise(samples, subtype)
                clipped += count
                write_quantised(quantised)
                if live and len(samples):
                    live.settle()

            yield Writer(write)
    if not keeps_notes:
        _warn_lost(source.metadata.keys() - known, container, warn)
    if clipped:
        warn(f"{clipped} output samples clipped; use --subtype FLOAT with a .wav output")


def _warn_lost(names: Iterable[bytes], place: str, warn: Warn) -> None:
    if lost := [meaning for name, meaning in MEANINGS.items() if name in names]:
        warn(f"{place} has no place for {' or '.join(lost)}; write a .wav file to keep it")


def _packed(source: Source, names: Iterable[bytes]) -> bytes:
    """Each has an even size, as Kaldi does not skip the byte that pads an odd one."""
    packed = b""
    for name in sorted(names, key=_rank):
        body = source.metadata[name]
        packed += pack_chunk(name, body + (b" " if name == b"iXML" else b"\0") * (len(body) % 2))
    return packed


def _rank(name: bytes) -> int:
    """Labels follow the markers that they name."""
    return [*MEANINGS, b"LIST"].index(name)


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
def _raw_writer(file: IO[bytes], subtype: str) -> Iterator[Write]:
    def write(quantised: Array) -> None:
        file.write(encode(quantised, subtype))
        file.flush()

    yield write


@contextmanager
def _wav_writer(
    file: IO[bytes], source: Source, subtype: str, rf64: bool, kind: str, warn: Warn, growing: bool
) -> Iterator[Write]:
    """A `growing` file is complete after each write."""
    length, early = 0, set(source.metadata)
    before = _packed(source, early)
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
        complete(_packed(source, late))
    else:
        file.write(b"" if source.length is None else padding())
        _warn_lost(late, "a header that has already gone down a pipe", warn)


@contextmanager
def _w64_writer(file: IO[bytes], rate: int, subtype: str, growing: bool) -> Iterator[Write]:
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


@contextmanager
def _library_writer(
    file: IO[bytes], path: str, rate: int, subtype: str, container: str, growing: bool
) -> Iterator[Write]:
    import soundfile

    subtype = "PCM_S8" if subtype == "PCM_U8" else subtype
    try:  # now, as FLAC's encoder only looks at the rate when the first samples come
        with Sound(io.BytesIO(), "w", rate, 1, subtype, format=container) as trial:
            trial.call("write", [0.0])
    except soundfile.LibsndfileError as error:
        raise RankdefError(
            f"{path}: {container} cannot hold {subtype} at {rate} Hz; write .wav instead"
        ) from error
    with Sound(file, "w", rate, 1, subtype, format=container) as sound:
        sound.call("__setattr__", "software", signature())

        def write(quantised: Array) -> None:
            sound.call("write", quantised)
            if growing and container != "FLAC":
                sound.call("update_header")
            elif growing and len(quantised):
                _update_flac_length(file, sound.file.frames)

        yield write


def _update_flac_length(file: IO[bytes], given: int) -> None:
    """Its encoder writes the length only at the end, and a frame once the next has begun."""
    end = file.tell()
    file.seek(8)
    frame, middle, last = struct.unpack(">H8sQ", file.read(18))  # the start of STREAMINFO
    file.seek(8)
    file.write(struct.pack(">H8sQ", frame, middle, last >> 36 << 36 | (given - 1) // frame * frame))
    file.seek(end)
