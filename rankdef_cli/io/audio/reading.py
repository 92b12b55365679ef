"""Audio from a file, a pipe, the files of a take or an array, as a stream of blocks."""

import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import IO, Any

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.errors import RankdefError, RecordingError, Warn
from rankdef_cli.io.audio.byte_reader import ByteReader
from rankdef_cli.io.audio.callbacks import View
from rankdef_cli.io.audio.containers import extension_of
from rankdef_cli.io.audio.pcm import Raw, held_in, raw_source
from rankdef_cli.io.audio.sndfile import sndfile_source
from rankdef_cli.io.audio.source import MAX_CHANNELS, Description, Source, within_limits
from rankdef_cli.io.audio.takes import Take, check_narrow, expand, join_files, take_name
from rankdef_cli.io.audio.wav_reading import (
    AU_MAGICS,
    MAGICS,
    Riff,
    read_au_header,
    read_header,
    read_metadata,
    wav_source,
)

# A live pipe of headerless samples cannot wait for a library to judge it.
_OTHER_MAGICS = (b"fLaC", b"OggS", b"FORM", b"caff", *AU_MAGICS)
# How the formats begin whose header sox repeats on a pipe: CAF, PAF, PVF, MAT5 and MAT4.
_REWRITTEN = re.compile(rb"caff| paf|fap |PVF1|MATLAB 5|.{20}samplerate", re.DOTALL)


@contextmanager
def open_source(
    take: Take, warn: Warn, raw: Raw | None = None, *, counted: bool = True
) -> Iterator[Source]:
    """`raw` describes files with no header. A compressed one has a length only if `counted`."""
    with open_parts(take, warn, raw, counted=counted) as parts:
        yield within_limits(join_files(take_name(take), parts))


@contextmanager
def open_parts(
    take: Take, warn: Warn, raw: Raw | None, *, counted: bool = True
) -> Iterator[list[Source]]:
    with ExitStack() as stack:
        name, paths = take_name(take), expand(take)
        if len(paths) > MAX_CHANNELS:
            raise RankdefError(
                f"{name}: {len(paths)} files, and the limit is {MAX_CHANNELS} channels; "
                "name those of one take"
            )
        parts = [_open_file(path, raw, stack, warn, counted) for path in paths]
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


def _open_file(path: str, raw: Raw | None, stack: ExitStack, warn: Warn, counted: bool) -> Source:
    name = "standard input" if path == "-" else path
    try:
        data = ByteReader(_binary_file(path, stack), stack)
        decoded = partial(_decoded, name, path, data, stack, warn, counted)
        return replace(_parsed(name, data, raw, decoded, warn), piped=not data.is_file)
    except OSError as error:
        if error.filename not in (path, None):  # a temporary file
            raise RankdefError(f"{name}: {error.filename}: {error.strerror}") from error
        remedy = "`rankdef batch` takes folders" if os.path.isdir(path) else "check the path"
        raise RankdefError(f"{name}: cannot read it ({error.strerror}); {remedy}") from error
    except RecordingError as error:
        raise RankdefError(f"{name}: {error}") from error


def _parsed(
    name: str, data: ByteReader, raw: Raw | None, decoded: Callable[[], Source], warn: Warn
) -> Source:
    magic = data.at(0, 4)
    if not magic:
        raise RecordingError("it is empty; check the step that wrote it")
    if raw:
        if magic not in (*MAGICS, *_OTHER_MAGICS):
            return raw_source(name, data, raw, warn)
        source = _parsed(name, data, None, decoded, warn)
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
        return decoded()
    header = read_header(riff)
    if header.subtype:
        return wav_source(name, riff, header, header.subtype, warn)
    late = read_metadata(riff, riff.chunks(riff.padded(header.samples)))
    return replace(decoded(), metadata=header.metadata | late, description=Description())


def _binary_file(path: str, stack: ExitStack) -> IO[bytes]:
    if path != "-":
        return stack.enter_context(open(path, "rb"))
    if sys.stdin is None or sys.stdin.isatty():
        raise RecordingError(
            f"it is {'a terminal' if sys.stdin else 'closed'}; pipe audio in, or name a file"
        )
    return sys.stdin.buffer


def _decoded(
    name: str, path: str, data: ByteReader, stack: ExitStack, warn: Warn, counted: bool
) -> Source:
    """By PyAV if it can, else by libsndfile."""
    from rankdef_cli.io.audio.decoding import media_source
    from rankdef_cli.io.audio.media import Media, UnknownFormatError

    view = View(data.at, _ranges(data))
    try:
        return media_source(name, Media(view, extension_of(path)), stack, warn, counted=counted)
    except UnknownFormatError as error:
        if source := sndfile_source(name, view, stack, warn):
            return replace(source, subtype=held_in(source.subtype))
        raise RecordingError(
            f"not audio that can be read ({error}); check that it plays, "
            "or if it has no header, give --raw-rate and --raw-channels"
        ) from error


def _ranges(data: ByteReader) -> list[range]:
    """The file as it was meant. On a pipe sox writes a header twice, and the true one last."""
    size, head = data.extent(), data.at(0, 1 << 14)
    mark = _REWRITTEN.match(head)
    length = head.find(head[: max(mark.end(), 8)], 8) if mark else -1
    if length < 0:
        return [range(size)]
    if size >= 3 * length and data.at(size - length, 8) == head[:8]:
        return [range(size - length, size), range(2 * length, size - length)]
    raise RecordingError(
        "its header is repeated and never completed, as when sox is stopped while it writes to a "
        "pipe; have sox write WAV"
    )
