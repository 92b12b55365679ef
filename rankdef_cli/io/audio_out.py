"""Mono audio to a file or a pipe, in the format that its name asks for.

WAV is written here: libsndfile refuses a pipe, floors to integers, and stamps float files with
the time.
"""

import os
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO

from rankdef_cli.dsp.types import Array
from rankdef_cli.errors import RankdefError, SettingsError, Warn
from rankdef_cli.io.audio_in import Source
from rankdef_cli.io.outputs import Outputs, is_stream
from rankdef_cli.io.samples import encode, quantise
from rankdef_cli.io.wav_header import ENCODINGS, PCM

FORMATS = {
    "": "WAV",
    ".wav": "WAV",
    ".wave": "WAV",
    ".bwf": "WAV",
    ".rf64": "RF64",
    ".w64": "W64",
    ".flac": "FLAC",
    ".aif": "AIFF",
    ".aiff": "AIFF",
}
_LIMITED = {
    "FLAC": ("PCM_U8", "PCM_16", "PCM_24"),
    "AIFF": ("PCM_U8", "PCM_16", "PCM_24", "PCM_32"),
}
RIFF_LIMIT = 0xFFFFFFFF
Write = Callable[[Array], None]


def container_of(path: str) -> str:
    extension = os.path.splitext(path)[1].lower()
    if extension not in FORMATS and not is_stream(path):
        raise SettingsError(
            f"{path}: cannot write {extension}; use .wav, .flac, .w64, .rf64 or .aiff"
        )
    return FORMATS.get(extension, "WAV")


def output_subtype(path: str, asked: str | None, original: str) -> str:
    """The sample format asked for, else the input's, else the nearest that the container has."""
    container = container_of(path)
    allowed = _LIMITED.get(container) or [name for name in ENCODINGS if name != "PCM_64"]
    if asked and asked not in allowed:
        raise SettingsError(f"{path}: {container} cannot hold {asked}; use {', '.join(allowed)}")
    if asked or original in allowed:
        return asked or original
    wide = ENCODINGS.get(original, (PCM, 2))[1] > 2
    return [name for name in allowed if name.startswith("PCM")][-1] if wide else "PCM_16"


@contextmanager
def audio_writer(
    outputs: Outputs, path: str, source: Source, subtype: str, warn: Warn
) -> Iterator[Write]:
    container = container_of(path)
    if container in ("WAV", "RF64"):
        writer = _wav_writer(outputs.open(path, live=True), source, subtype, container == "RF64")
    else:
        writer = _library_writer(outputs.open(path), path, source.rate, subtype, container)
        if source.bext:
            warn(f"{container} has no place for the BWF time reference; write .wav to keep it")
    clipped = 0
    with writer as write_quantised:

        def write(samples: Array) -> None:
            nonlocal clipped
            quantised, count = quantise(samples, subtype)
            clipped += count
            write_quantised(quantised)

        yield write
    if clipped:
        warn(f"{clipped} output samples clipped; use --subtype FLOAT with a .wav output")


def _chunk(name: bytes, body: bytes) -> bytes:
    return name + struct.pack("<I", len(body)) + body


def wav_head(source: Source, subtype: str, length: int | None, rf64: bool = False) -> bytes:
    """All that precedes the samples. Its size is fixed, so it can be rewritten in place."""
    tag, width = ENCODINGS[subtype]
    fmt = struct.pack("<HHIIHH", tag, 1, source.rate, source.rate * width, width, 8 * width)
    chunks = _chunk(b"fmt ", fmt if tag == PCM else fmt + b"\0\0")
    if tag != PCM:
        chunks += _chunk(b"fact", struct.pack("<I", min(length or 0, 0xFFFFFFFF)))
    if source.bext:
        # Version 2's loudness figures describe the input, so the copy is version 1.
        chunks += _chunk(b"bext", (source.bext[:346] + b"\1\0").ljust(len(source.bext), b"\0"))
    magic, reserved, sizes = b"RIFF", _chunk(b"JUNK", bytes(28)), (0xFFFFFFFF, 0xFFFFFFFF)
    if length is not None:
        data = length * width
        total = 4 + len(reserved) + len(chunks) + 8 + data + data % 2
        if rf64 or total > RIFF_LIMIT:
            magic, reserved = b"RF64", _chunk(b"ds64", struct.pack("<QQQI", total, data, length, 0))
        else:
            sizes = (total, data)
    riff_size, data_size = (struct.pack("<I", size) for size in sizes)
    return magic + riff_size + b"WAVE" + reserved + chunks + b"data" + data_size


@contextmanager
def _wav_writer(file: IO[bytes], source: Source, subtype: str, rf64: bool) -> Iterator[Write]:
    length = 0

    def write(quantised: Array) -> None:
        nonlocal length
        if not len(quantised):
            return
        if not length:  # not sooner, so that a refused input sends nothing down a pipe
            file.write(wav_head(source, subtype, source.length, rf64))
        file.write(encode(quantised, subtype))
        file.flush()
        length += len(quantised)

    yield write
    if file.seekable() or source.length is not None:
        file.write(bytes(length * ENCODINGS[subtype][1] % 2))
    if file.seekable():
        file.seek(0)
        file.write(wav_head(source, subtype, length, rf64))


@contextmanager
def _library_writer(
    file: IO[bytes], path: str, rate: int, subtype: str, container: str
) -> Iterator[Write]:
    import soundfile

    subtype = "PCM_S8" if subtype == "PCM_U8" and container != "W64" else subtype
    failure = RankdefError(f"{path}: cannot write it; is the disk full?")
    try:
        with soundfile.SoundFile(
            os.dup(file.fileno()), "w", rate, 1, subtype, format=container
        ) as sound:
            yield sound.write
            length = sound.frames
        # libsndfile does not report a failure of the writes that it makes on closing.
        os.lseek(file.fileno(), 0, os.SEEK_SET)
        with soundfile.SoundFile(os.dup(file.fileno())) as sound:
            sound.seek(length - 1)
            if not len(sound.read(1)):
                raise failure
    except (soundfile.LibsndfileError, AssertionError) as error:  # soundfile asserts full writes
        raise failure from error
