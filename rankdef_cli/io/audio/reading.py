"""Audio from a file, a pipe, the files of a take or an array, as a stream of blocks."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import IO, Any

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.errors import RankdefError, RecordingError, Warn
from rankdef_cli.io.audio.ffmpeg import (
    HEAD_BYTES,
    ffmpeg_source,
    worth_ffmpeg,
)
from rankdef_cli.io.audio.header import read_au_header, read_header
from rankdef_cli.io.audio.riff import AU_MAGICS, MAGICS, ByteReader, Riff, read_metadata
from rankdef_cli.io.audio.sndfile import UnsupportedError, library_source
from rankdef_cli.io.audio.source import MAX_CHANNELS, Source, within_limits
from rankdef_cli.io.audio.takes import Take, check_narrow, expand, join_files, take_name
from rankdef_cli.io.audio.wav import Raw, raw_source, wav_source

_OTHER_MAGICS = (b"fLaC", b"OggS", b"FORM", b"caff", *AU_MAGICS)


@contextmanager
def open_source(
    take: Take, warn: Warn, raw: Raw | None = None, *, limits: bool = True
) -> Iterator[Source]:
    """`raw` describes the files that have no header."""
    with open_parts(take, warn, raw) as parts:
        source = join_files(take_name(take), parts)
        yield within_limits(source) if limits else source


@contextmanager
def open_parts(take: Take, warn: Warn, raw: Raw | None) -> Iterator[list[Source]]:
    with ExitStack() as stack:
        name, paths = take_name(take), expand(take)
        if len(paths) > MAX_CHANNELS:
            raise RankdefError(
                f"{name}: {len(paths)} files, and the limit is {MAX_CHANNELS} channels; "
                "name those of one take"
            )
        parts = [_open_file(path, raw, stack, warn) for path in paths]
        if isinstance(take, str) and len(parts) > 1:  # it may have matched a folder of recordings
            check_narrow(parts)
        yield parts


def checked_array(samples: Any, name: str = "samples") -> Array:
    """As (samples, channels), from that or from (samples,)."""
    try:
        array = np.asarray(samples)
    except ValueError as error:
        raise RankdefError(f"{name}: {error}") from error
    if array.ndim not in (1, 2) or array.dtype.kind not in "fi":
        raise RankdefError(
            f"{name} must be floats or signed integers shaped (samples, channels), "
            f"not {array.dtype} shaped {array.shape}"
        )
    return array[:, None] if array.ndim == 1 else array


def array_source(samples: Any, rate: int, name: str = "samples") -> Source:
    array = checked_array(samples, name)
    if np.asarray(rate).dtype.kind not in "fiu" or np.ndim(rate) or rate % 1:
        raise RankdefError(f"the rate must be a whole number of Hz, not {rate!r}")
    if array.shape[1] > max(MAX_CHANNELS, len(array)):
        raise RankdefError(f"{name} is shaped {array.shape}; transpose it to (samples, channels)")
    position = 0

    def read(count: int) -> Array:
        nonlocal position
        position += count
        return array[position - count : position].astype(np.result_type(array, np.float32))

    return within_limits(Source(name, int(rate), array.shape[1], "DOUBLE", len(array), read))


def _open_file(path: str, raw: Raw | None, stack: ExitStack, warn: Warn) -> Source:
    name = "standard input" if path == "-" else path
    try:
        data = ByteReader(_binary_file(path, stack), stack)
        return replace(_parsed(name, path, data, raw, stack, warn), piped=not data.is_file)
    except OSError as error:
        if error.filename not in (path, None):  # a temporary file, or ffmpeg
            raise RankdefError(f"{name}: {error.filename}: {error.strerror}") from error
        remedy = "`rankdef batch` takes folders" if os.path.isdir(path) else "check the path"
        raise RankdefError(f"{name}: cannot read it ({error.strerror}); {remedy}") from error
    except RecordingError as error:
        raise RankdefError(f"{name}: {error}") from error


def _parsed(
    name: str, path: str, data: ByteReader, raw: Raw | None, stack: ExitStack, warn: Warn
) -> Source:
    magic = data.at(0, 4)
    if not magic:
        raise RecordingError("it is empty; check the step that wrote it")
    if raw:
        if magic not in (*MAGICS, *_OTHER_MAGICS):
            return raw_source(name, data, raw, warn)
        source = _parsed(name, path, data, None, stack, warn)
        if (source.rate, source.channels) != (raw.rate, raw.channels):
            raise RecordingError(
                f"it has a header, for {source.channels} channels at {source.rate} Hz; "
                "leave out the --raw options"
            )
        return source
    riff = Riff(data)
    if magic in AU_MAGICS and (au := read_au_header(riff)) and au.subtype:
        return wav_source(name, riff, au, au.subtype, warn)
    if magic not in MAGICS or data.at(8, 4) == b"AVI ":
        return _decoded(name, path, data, stack, warn)
    header = read_header(riff)
    if header.subtype:
        return wav_source(name, riff, header, header.subtype, warn)
    late = read_metadata(riff, riff.chunks(riff.padded(header.samples)))
    return replace(_decoded(name, path, data, stack, warn), metadata=header.metadata | late)


def _binary_file(path: str, stack: ExitStack) -> IO[bytes]:
    if path != "-":
        return stack.enter_context(open(path, "rb"))
    if sys.stdin is None or sys.stdin.isatty():
        raise RecordingError(
            f"it is {'a terminal' if sys.stdin else 'closed'}; pipe audio in, or name a file"
        )
    return sys.stdin.buffer


def _decoded(name: str, path: str, data: ByteReader, stack: ExitStack, warn: Warn) -> Source:
    """Through libsndfile if it can, else through ffmpeg."""
    try:
        return library_source(name, data, stack, warn)
    except UnsupportedError as error:
        if not worth_ffmpeg(path, data.at(0, HEAD_BYTES)):
            raise RecordingError(
                f"not audio that can be read ({error}); convert it to WAV with ffmpeg, "
                "or if it has no header, give --raw-rate and --raw-channels"
            ) from error
    return ffmpeg_source(name, path, data, stack, warn)
