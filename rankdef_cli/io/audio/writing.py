"""Mono audio to a file or a pipe, in the format that its name asks for."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import IO

from rankdef_cli.dsp import Array
from rankdef_cli.errors import Warn
from rankdef_cli.io.audio.containers import ENCODED, container_of
from rankdef_cli.io.audio.riff import MEANINGS
from rankdef_cli.io.audio.sndfile import sndfile_writer
from rankdef_cli.io.audio.source import Source
from rankdef_cli.io.audio.wav import quantise
from rankdef_cli.io.audio.wav_writing import Write, raw_writer, w64_writer, wav_writer
from rankdef_cli.io.live import LiveOutputs
from rankdef_cli.io.outputs import Outputs

Replay = Callable[[], tuple[Iterator[Array], int]]


@dataclass(frozen=True)
class Writer:
    write: Write  # mono floats, with full scale at 1
    # For lossy sound. It finishes the file, and gives its decoded blocks and their rate. A later
    # `write` starts the file anew.
    replay: Replay | None = None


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
    container, early = container_of(path, raw=raw), set(source.metadata)
    live = outputs if isinstance(outputs, LiveOutputs) and outputs.path == path else None
    is_wav, growing = container in ("WAV", "RF64"), bool(live)
    if live:
        file = live.grow()
    else:
        file = outputs.open(path, live=is_wav or container == "RAW", headerless=container == "RAW")
    lost: list[str] = []
    with ExitStack() as stack:
        send: Write
        replay = None
        described = source.description or source.metadata
        if container in ENCODED.values() or (container in ("FLAC", "AIFF") and described):
            from rankdef_cli.io.audio.encoding import Encoded

            scratch = partial(outputs.scratch, path)
            encoded = Encoded(
                file, scratch, path, container, source, subtype, warn, growing=growing
            )
            send, lost = stack.enter_context(encoded).write, encoded.lost
            replay, early = None if encoded.subtype else encoded.replay, early - {b"iXML"}
            subtype = encoded.subtype
        else:
            assert subtype
            send = stack.enter_context(
                _plain(file, path, container, source, subtype, kind, growing)
            )
            if not is_wav:
                early = set()
                lost += ["chapters"] if source.description.chapters else []
                lost += ["cover art"] if source.description.covers else []

        def write(samples: Array) -> None:
            send(quantise(samples, subtype or "FLOAT"))
            if live and len(samples):
                live.settle()

        yield Writer(write, replay)
    # Notes that follow the samples of a pipe come too late for a header that has been written.
    if not (is_wav and file.seekable()):
        lost += [
            meaning for name, meaning in MEANINGS.items() if name in source.metadata.keys() - early
        ]
    if lost:
        warn(f"the output has no place for the input's {' or '.join(lost)}; keep the original")


def _plain(
    file: IO[bytes],
    path: str,
    container: str,
    source: Source,
    subtype: str,
    kind: str,
    growing: bool,
) -> AbstractContextManager[Write]:
    """A writer that needs no PyAV."""
    if container == "RAW":
        return raw_writer(file, subtype)
    if container == "W64":
        return w64_writer(file, source.rate, subtype, growing)
    if container in ("WAV", "RF64"):
        return wav_writer(file, source, subtype, container == "RF64", kind, growing)
    return sndfile_writer(file, path, source.rate, subtype, container, growing)
