"""libsndfile, which writes FLAC, AIFF and Ogg Vorbis, and reads the formats that PyAV does not."""

import functools
import io
import struct
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.errors import RankdefError, Warn
from rankdef_cli.io.audio.callbacks import Guard, View
from rankdef_cli.io.audio.source import Source, cut_short
from rankdef_cli.io.signature import signature

_BLOCK = 1 << 14  # samples; libvorbis copies each write onto the stack


@functools.cache
def _sound_file() -> Any:
    import soundfile

    class SoundFile(soundfile.SoundFile):  # type: ignore[misc]
        def update_header(self) -> None:
            """soundfile has no method for libsndfile's SFC_UPDATE_HEADER_NOW."""
            soundfile._snd.sf_command(self._file, 0x1060, soundfile._ffi.NULL, 0)

    return SoundFile


class Sound:
    """An open `soundfile.SoundFile`. Use `file` for what it knows, and `call` to make it work."""

    def __init__(self, file: Any, *arguments: Any, **details: Any) -> None:
        self._guard = Guard()
        with self._guard():
            self.file = _sound_file()(self._guard.file(file), *arguments, **details)

    def __enter__(self) -> "Sound":
        return self

    def __exit__(self, *_: object) -> None:
        self.call("close")

    def call(self, method: str, *arguments: Any, **details: Any) -> Any:
        with self._guard():
            return getattr(self.file, method)(*arguments, **details)


def sndfile_source(name: str, view: View, stack: ExitStack, warn: Warn) -> Source | None:
    """None if it is not for libsndfile."""
    import soundfile

    # Behind an ID3 tag, libsndfile would lose as much of the end. Its size has 7 bits a byte.
    tag = view.at(0, 10)
    size = sum(byte << 7 * place for place, byte in enumerate(reversed(tag[6:])))
    start = 10 + size if tag[:3] == b"ID3" else 0
    try:
        sound = stack.enter_context(Sound(view.part(range(start, view.size))))
    except soundfile.LibsndfileError:
        return None
    file, position = sound.file, 0
    if not file.frames or file.format in ("MP3", "OGG", "FLAC"):  # these have failed in PyAV
        return None

    def read(count: int) -> Array:
        nonlocal position
        room = np.empty((count, file.channels), "f8" if file.subtype == "DOUBLE" else "f4")
        block: Array = sound.call("read", out=room)
        position += len(block)
        if len(block) < count and position < file.frames:
            warn(cut_short(name, position / file.samplerate))
        return block

    return Source(name, file.samplerate, file.channels, file.subtype, file.frames, read)


@contextmanager
def sndfile_writer(
    file: IO[bytes], path: str, rate: int, subtype: str | None, container: str, growing: bool
) -> Iterator[Callable[[Array], None]]:
    import soundfile

    subtype = "PCM_S8" if subtype == "PCM_U8" else subtype or "VORBIS"
    details: dict[str, Any] = {"format": container.upper()}
    if container == "Ogg":
        details["compression_level"] = 0.2  # Vorbis's quality 8
    try:  # now, as FLAC's encoder only looks at the rate when the first samples come
        with Sound(io.BytesIO(), "w", rate, 1, subtype, **details) as trial:
            trial.call("write", [0.0])
    except soundfile.LibsndfileError as error:
        raise RankdefError(
            f"{path}: {container} cannot hold {subtype} at {rate} Hz; write .wav instead"
        ) from error
    with Sound(file, "w", rate, 1, subtype, **details) as sound:
        sound.call("__setattr__", "software", signature())

        def write(quantised: Array) -> None:
            for start in range(0, len(quantised), _BLOCK):
                sound.call("write", quantised[start : start + _BLOCK])
            if growing and container == "AIFF":
                sound.call("update_header")
            elif growing and container == "FLAC" and len(quantised):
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
