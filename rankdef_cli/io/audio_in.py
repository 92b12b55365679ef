"""Audio from a file, a pipe, a pattern of mono files or an array, as a stream of blocks."""

import glob
import os
import re
import shutil
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np

from rankdef_cli.dsp.types import Array
from rankdef_cli.errors import RankdefError, RecordingError, Warn
from rankdef_cli.io import wav_header
from rankdef_cli.io.samples import decode

MAX_CHANNELS = 64
MIN_RATE, MAX_RATE = 8000, 192000
MAX_LENGTH_MISMATCH = 0.01  # seconds, between the files of a pattern
_TAIL_BYTES = 4096


@dataclass(frozen=True)
class Source:
    """An open recording. `read(n)` gives (n, channels) samples, and fewer only at the end."""

    name: str
    rate: int
    channels: int
    subtype: str
    length: int | None  # samples; unknown on a pipe
    read: Callable[[int], Array]
    bext: bytes | None = None

    def blocks(self, size: int) -> Iterator[Array]:
        """The whole recording, checked for NaN and infinity."""
        position = 0
        while len(block := self.read(size)):
            if not np.isfinite(block).all():
                sample, channel = np.argwhere(~np.isfinite(block))[0]
                raise RankdefError(
                    f"{self.name}: {'NaN' if np.isnan(block[sample, channel]) else 'infinity'} at "
                    f"{(position + sample) / self.rate:.3f} s in channel {channel + 1}; "
                    "repair or cut out that part"
                )
            position += len(block)
            yield block


def natural_key(name: str) -> list[Any]:
    """Sorts CH9 before CH10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", name))]


def expand(name: str) -> list[str]:
    """The files that `name` stands for: itself if it exists, else the matches of a pattern."""
    if name == "-" or os.path.lexists(name):
        return [name]
    # Brackets are more often part of a name than a character class.
    matches = glob.glob(name.replace("[", "[[]")) or glob.glob(name)
    return sorted(matches, key=natural_key) or [name]


@contextmanager
def open_source(name: str, warn: Warn, *, limits: bool = True) -> Iterator[Source]:
    with ExitStack() as stack:
        paths = expand(name)
        if len(paths) > MAX_CHANNELS:
            raise RankdefError(
                f"{name}: matches {len(paths)} files, and the limit is {MAX_CHANNELS} channels; "
                "narrow the pattern"
            )
        parts = [_open_file(path, stack, warn) for path in paths]
        source = parts[0] if len(parts) == 1 else _join(name, parts)
        yield _within_limits(source) if limits else source


def array_source(samples: Any, rate: int) -> Source:
    """A source for floats shaped (samples, channels) or (samples,)."""
    array = np.asarray(samples)
    if array.ndim not in (1, 2) or array.dtype.kind not in "fi" or rate != int(rate):
        raise RankdefError(
            "samples must be floats or signed integers shaped (samples, channels), "
            "and the rate a whole number of Hz"
        )
    array = array[:, None] if array.ndim == 1 else array
    if array.shape[1] > max(MAX_CHANNELS, len(array)):
        raise RankdefError(f"samples is shaped {array.shape}; transpose it to (samples, channels)")
    position = 0

    def read(count: int) -> Array:
        nonlocal position
        position += count
        return array[position - count : position].astype(np.result_type(array, np.float32))

    return _within_limits(Source("samples", int(rate), array.shape[1], "DOUBLE", len(array), read))


def _within_limits(source: Source) -> Source:
    if not 1 <= source.channels <= MAX_CHANNELS:
        raise RankdefError(
            f"{source.name}: {source.channels} channels, and the limit is 1 to {MAX_CHANNELS}; "
            "extract the microphones with sox"
        )
    if not MIN_RATE <= source.rate <= MAX_RATE:
        raise RankdefError(
            f"{source.name}: a sample rate of {source.rate} Hz, and the limits are "
            f"{MIN_RATE} to {MAX_RATE} Hz; resample it with sox"
        )
    return source


def _open_file(path: str, stack: ExitStack, warn: Warn) -> Source:
    name = "standard input" if path == "-" else path
    try:
        if path == "-" and sys.stdin.isatty():
            raise RecordingError("it is a terminal; pipe audio in, or name a file")
        file: IO[bytes] = sys.stdin.buffer if path == "-" else open(path, "rb")  # noqa: SIM115
        if path != "-":
            stack.enter_context(file)
        seekable = stat.S_ISREG(os.fstat(file.fileno()).st_mode)
        magic = file.read(4)
        if not magic:
            raise RecordingError("it is empty; check the step that wrote it")
        if magic in wav_header.MAGICS:
            header = wav_header.read_header(magic, file.read)
            if header.subtype:
                return _wav_source(name, file, header, header.subtype, seekable, warn)
            if not seekable:
                raise RecordingError("compressed WAV cannot come from a pipe; send PCM")
        if not seekable:
            spool = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            spool.write(magic)
            shutil.copyfileobj(file, spool)
            spool.flush()
            file = spool
        return _library_source(name, file, stack, warn)
    except OSError as error:
        remedy = "`rankdef batch` takes folders" if os.path.isdir(path) else "check the path"
        raise RankdefError(f"{name}: cannot read it ({error.strerror}); {remedy}") from error
    except RecordingError as error:
        raise RankdefError(f"{name}: {error}") from error


def _is_more_audio(tail: bytes) -> bool:
    """Whether the bytes past the declared data are samples, not chunks, tags or padding."""
    chunk = re.match(rb"\x00{0,7}(ID3|TAG|[A-Za-z_][\w ]{3})", tail)
    return len(tail) == _TAIL_BYTES and any(tail) and not chunk


def _wav_source(
    name: str,
    file: IO[bytes],
    header: wav_header.WavHeader,
    subtype: str,
    seekable: bool,
    warn: Warn,
) -> Source:
    frame_bytes = header.channels * wav_header.ENCODINGS[subtype][1]
    left, length, ahead = header.data_bytes, None, b""
    if seekable:
        start = file.tell()
        size = file.seek(0, os.SEEK_END) - start
        if left is not None and left < size:
            file.seek(start + left)
            size = size if _is_more_audio(file.read(_TAIL_BYTES)) else left
        length = size // frame_bytes
        file.seek(start)

    def take(count: int) -> bytes:
        nonlocal left, ahead
        if left is None:
            data, ahead = ahead[:count], ahead[count:]
            return data + file.read(count - len(data))
        data = file.read(min(count, left))
        left -= len(data)
        if len(data) < count and left:
            missing, left = left / frame_bytes / header.rate, 0
            warn(f"{name} is truncated: {missing:.2f} s that its header promises are missing")
        elif len(data) < count and _is_more_audio(tail := file.read(_TAIL_BYTES)):
            warn(f"{name} has more audio than its header says; read to the real end")
            left, ahead = None, tail
            return data + take(count - len(data))
        elif len(data) < count and not seekable:
            while file.read(1 << 16):  # or the writer dies of a closed pipe
                pass
        elif len(data) < count:
            file.seek(0, os.SEEK_END)
        return data

    def read(count: int) -> Array:
        data = take(count * frame_bytes)
        whole = data[: len(data) - len(data) % frame_bytes]
        return decode(whole, subtype, header.order).reshape(-1, header.channels)

    return Source(name, header.rate, header.channels, subtype, length, read, header.bext)


def _library_source(name: str, file: IO[bytes], stack: ExitStack, warn: Warn) -> Source:
    import soundfile

    class Sequential(soundfile.SoundFile):  # type: ignore[misc]
        """soundfile seeks after each read, which fails in a FLAC of unknown length."""

        def seekable(self) -> bool:
            return False

    os.lseek(file.fileno(), 0, os.SEEK_SET)
    try:
        # libsndfile closes the descriptor when it fails, so it gets its own.
        sound = stack.enter_context(Sequential(os.dup(file.fileno())))
    except soundfile.LibsndfileError as error:
        raise RecordingError(
            f"not audio that can be read ({error.error_string.rstrip('.')}); "
            "convert it to WAV with ffmpeg"
        ) from error
    position, damaged = 0, False
    promised = sound.frames if sound.frames < 1 << 62 else 0

    def read(count: int) -> Array:
        nonlocal position, damaged
        block = np.full(
            (count, sound.channels), np.nan, "f8" if sound.subtype == "DOUBLE" else "f4"
        )
        try:
            block = block[:0] if damaged else sound.read(out=block)
        except soundfile.LibsndfileError:
            block, damaged = block[~np.isnan(block[:, 0])], True
        position += len(block)
        if len(block) < count and (damaged or position < promised):
            warn(
                f"{name} is truncated or damaged: it decodes up to "
                f"{position / sound.samplerate:.2f} s"
            )
        return block

    subtype = {"PCM_S8": "PCM_U8"}.get(sound.subtype, sound.subtype)
    return Source(name, sound.samplerate, sound.channels, subtype, None, read)


def _join(pattern: str, parts: list[Source]) -> Source:
    first = parts[0]
    for part in parts:
        if part.channels != 1:
            raise RankdefError(
                f"{part.name}: {part.channels} channels, but the files of a pattern must be mono; "
                "narrow the pattern, or use `rankdef batch`"
            )
        if part.rate != first.rate:
            raise RankdefError(
                f"{first.name} is at {first.rate} Hz but {part.name} at {part.rate} Hz; "
                "give files of one take"
            )
    totals = np.zeros(len(parts), int)

    def read(count: int) -> Array:
        blocks = [part.read(count) for part in parts]
        totals[:] += [len(block) for block in blocks]
        if np.ptp(totals) > MAX_LENGTH_MISMATCH * first.rate:
            raise RankdefError(
                f"lengths differ: {parts[totals.argmin()].name} ends at "
                f"{totals.min() / first.rate:.3f} s but {parts[totals.argmax()].name} goes on; "
                "give files of one take"
            )
        longest = max(map(len, blocks))
        return np.hstack([np.pad(block, ((0, longest - len(block)), (0, 0))) for block in blocks])

    lengths = [part.length for part in parts if part.length is not None]
    widest = max(parts, key=lambda part: wav_header.ENCODINGS.get(part.subtype, (0, 2))[1])
    return replace(
        first,
        name=pattern,
        channels=len(parts),
        subtype=widest.subtype,
        length=max(lengths) if len(lengths) == len(parts) else None,
        read=read,
    )
