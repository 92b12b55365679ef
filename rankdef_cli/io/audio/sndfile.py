"""FLAC, AIFF, CAF, MP3, Ogg and the rest, through libsndfile on a Python file object.

A descriptor would be simpler, but means nothing to a library built with another C runtime, as on
Windows. A file object is used through callbacks, which cannot raise: a failure or a signal in one
would pass for the end of the file. Both are kept here until libsndfile has returned.
"""

import functools
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.errors import RecordingError, Warn
from rankdef_cli.io.audio.header import held_in, is_placeholder
from rankdef_cli.io.audio.order import other_order
from rankdef_cli.io.audio.riff import ByteReader
from rankdef_cli.io.audio.source import Source, joined_end_to_end
from rankdef_cli.io.signals import uninterrupted

_MPEG_START = re.compile(rb"\xff[\xe2-\xe7\xf2-\xf7\xfa-\xff]")
_LARGEST_FRAME = 1729  # of MPEG audio, in bytes
# How the formats begin that sox writes through libsndfile: CAF, PAF, PVF, MAT5 and MAT4.
_REWRITTEN = re.compile(rb"caff| paf|fap |PVF1|MATLAB 5|.{20}samplerate", re.DOTALL)


class _Callbacks:
    def __init__(self, file: Any) -> None:
        self._file = file
        self.error: Exception | None = None

    def _call(self, method: str, *arguments: Any) -> int:
        try:
            return int(getattr(self._file, method)(*arguments))
        except Exception as error:
            self.error = self.error or error
            return 0

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._call("seek", offset, whence)

    def tell(self) -> int:
        return self._call("tell")

    def readinto(self, buffer: Any) -> int:
        return self._call("readinto", buffer)

    def write(self, data: bytes) -> int:
        return self._call("write", data)


@functools.cache
def _sequential() -> Any:
    import soundfile

    class Sequential(soundfile.SoundFile):  # type: ignore[misc]
        """soundfile seeks after each read, which fails in a FLAC of unknown length."""

        def seekable(self) -> bool:
            return False

        def update_header(self) -> None:
            """soundfile has no method for libsndfile's SFC_UPDATE_HEADER_NOW."""
            soundfile._snd.sf_command(self._file, 0x1060, soundfile._ffi.NULL, 0)

    return Sequential


class Sound:
    """An open `soundfile.SoundFile`. Use `file` for what it knows, and `call` to make it work."""

    def __init__(self, file: Any, *arguments: Any, **details: Any) -> None:
        self._callbacks = _Callbacks(file)
        with self._guarded():
            self.file = _sequential()(self._callbacks, *arguments, **details)

    def __enter__(self) -> "Sound":
        return self

    def __exit__(self, *_: object) -> None:
        self.call("close")

    def call(self, method: str, *arguments: Any, **details: Any) -> Any:
        with self._guarded():
            return getattr(self.file, method)(*arguments, **details)

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        with uninterrupted():
            try:
                yield
            finally:
                error, self._callbacks.error = self._callbacks.error, None
                if error:
                    raise error


class UnsupportedError(RecordingError):
    """libsndfile cannot read all of the file, though ffmpeg may."""


class _View:
    """Ranges of the input, as one seekable file.

    Told the size of an MP3 that has no length header, libsndfile guesses the length from the first
    frame and never reads past it. With `hide_size` it learns none there, and counts the frames.
    """

    def __init__(self, data: ByteReader, ranges: list[range], hide_size: bool) -> None:
        self._data, self._ranges, self._hide_size = data, ranges, hide_size
        self._position, self._begun = 0, False

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int) -> int:
        hidden = self._hide_size and self._begun
        end = 0 if hidden else sum(map(len, self._ranges))
        base = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: end}[whence]
        self._position = max(base + offset, 0)
        return self._position

    def readinto(self, buffer: Any) -> int:
        block, skip = b"", self._position
        for whole in self._ranges:
            part = whole[skip:][: len(buffer) - len(block)]
            block += self._data.at(part.start, len(part))
            skip = max(skip - len(whole), 0)
        buffer[: len(block)] = block
        self._position, self._begun = self._position + len(block), True
        return len(block)


def library_source(name: str, data: ByteReader, stack: ExitStack, warn: Warn) -> Source:
    import soundfile

    streams, torn = _ogg_pages(data)
    if streams > 1:
        raise UnsupportedError("an Ogg file of several streams")
    start = _after_id3(data, 0)  # through callbacks, libsndfile would lose that much of the end
    ranges = [range(start, data.extent())] if start else _ranges(data)
    mpeg = bool(_MPEG_START.match(data.at(start, 2)))
    try:
        sound = stack.enter_context(Sound(_View(data, ranges, mpeg)))
        if not mpeg and (mpeg := sound.file.subtype.startswith("MPEG")):  # inside a WAV
            sound = stack.enter_context(Sound(_View(data, ranges, mpeg)))
    except soundfile.LibsndfileError as error:
        raise UnsupportedError(error.error_string.rstrip(".")) from error
    rate, channels, subtype = sound.file.samplerate, sound.file.channels, sound.file.subtype
    promised = sound.file.frames if sound.file.frames < 1 << 62 else 0
    view, length = _View(data, ranges, mpeg), None
    with suppress(soundfile.LibsndfileError), Sound(view) as trial:
        if promised and _reaches_end(trial):
            length = promised
        if mpeg and length:
            torn = _is_mpeg_unfinished(name, data, start + view.tell())
    position, damaged, cut = 0, False, torn or _is_cut(data, sound.file)

    def read(count: int) -> Array:
        nonlocal position, damaged
        block = np.full((count, channels), np.nan, "f8" if subtype == "DOUBLE" else "f4")
        try:
            block = block[:0] if damaged else sound.call("read", out=block)
        except soundfile.LibsndfileError:
            block, damaged = block[~np.isnan(block[:, 0])], True
        position += len(block)
        if len(block) < count and (damaged or cut or position < promised):
            warn(f"{name} is truncated or damaged: it decodes up to {position / rate:.2f} s")
        return block

    order = other_order(data.at(0, 64), channels)
    return Source(name, rate, channels, held_in(subtype), length, read, other_order=order)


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


def _ogg_pages(data: ByteReader) -> tuple[int, bool]:
    """The number of streams, and whether the last page is cut. libsndfile mentions neither."""
    offset = count = 0
    while len(page := data.at(offset, 27)) == 27 and page[:4] == b"OggS":
        count += bool(page[5] & 2)
        offset += 27 + page[26] + sum(data.at(offset + 27, page[26]))
    return count, offset > data.extent()


def _reaches_end(sound: Sound) -> bool:
    """Whether the last sample that the header promises is there."""
    frames = sound.file.frames
    if sound.file.subtype.startswith("MPEG"):  # after a seek, its decoder prints complaints
        while count := len(sound.call("read", 1 << 16, "float32")):
            frames -= count
        return not frames
    sound.call("seek", frames - 1)
    return len(sound.call("read", 1)) == 1


def _after_id3(data: ByteReader, offset: int) -> int:
    while re.fullmatch(rb"ID3[\2-\4]..[\0-\x7f]{4}", tag := data.at(offset, 10), re.DOTALL):
        footer = 10 * bool(tag[5] & 0x10)
        offset += 10 + (tag[6] << 21 | tag[7] << 14 | tag[8] << 7 | tag[9]) + footer
    return offset


def _is_mpeg_unfinished(name: str, data: ByteReader, offset: int) -> bool:
    """Whether more than tags and padding follow where the decoder stopped. Refuses a new file."""
    offset = _after_id3(data, offset + 128 * (data.at(offset, 3) == b"TAG"))
    if data.at(offset, 8) in (b"APETAGEX", b"LYRICSBE"):
        return False
    more = sum(len(piece) - piece.count(0) for piece in data.pieces(offset)) > _LARGEST_FRAME
    if more and _MPEG_START.match(data.at(offset, 2)):
        raise joined_end_to_end(name)
    return more


def _is_cut(data: ByteReader, sound: Any) -> bool:
    """libsndfile shortens an AIFF, AU or SPHERE file to what is there, and at most logs that."""
    if sound.format == "NIST":
        count = re.search(rb"\nsample_count -i (\d{1,20})", data.at(0, 1024))
        return bool(count and int(count[1]) > sound.frames)
    sizes = re.findall(r"(?:SSND|Data Size|data) *: (\d+) \(should be (\d+)\)", sound.extra_info)
    return any(int(said) > int(real) and not is_placeholder(int(said)) for said, real in sizes)
