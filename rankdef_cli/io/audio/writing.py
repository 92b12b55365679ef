"""Mono audio to a file or a pipe, in the format that its name asks for."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import IO

from rankdef_cli.dsp import Array
from rankdef_cli.errors import Warn
from rankdef_cli.io.audio.containers import ENCODED, container_of
from rankdef_cli.io.audio.notes import MEANINGS
from rankdef_cli.io.audio.pcm import quantise
from rankdef_cli.io.audio.sndfile import sndfile_writer
from rankdef_cli.io.audio.source import Source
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
    container = container_of(path, raw=raw)
    is_wav, is_raw = container in ("WAV", "RF64"), container == "RAW"
    live = outputs if isinstance(outputs, LiveOutputs) and outputs.path == path else None
    file = live.grow() if live else outputs.open(path, live=is_wav or is_raw, headerless=is_raw)
    described, growing = bool(source.description or source.metadata), bool(live)

    def writer(send: Write, subtype: str | None, replay: Replay | None = None) -> Writer:
        def write(samples: Array) -> None:
            send(quantise(samples, subtype or "FLOAT"))
            if live and len(samples):
                live.settle()

        return Writer(write, replay)

    # Notes that follow the samples of a pipe come too late for a header that has been written.
    offered = set(source.metadata)
    if container in ENCODED.values() or (container in ("FLAC", "AIFF") and described):
        from rankdef_cli.io.audio.encoding import Encoded

        scratch = partial(outputs.scratch, path)
        with Encoded(file, scratch, path, container, source, subtype, warn, growing=growing) as out:
            yield writer(out.write, out.subtype, None if out.subtype else out.replay)
        lost = out.lost + _notes_lost(source, offered - {b"iXML"})
    else:
        assert subtype
        with _plain(file, path, container, source, subtype, kind, growing) as send:
            yield writer(send, subtype)
        if is_wav:
            lost = [] if file.seekable() else _notes_lost(source, offered)
        else:
            parts = {
                "chapters": source.description.chapters,
                "cover art": source.description.covers,
            }
            lost = [name for name, part in parts.items() if part] + _notes_lost(source, set())
    if lost:
        warn(f"the output has no place for the input's {' or '.join(lost)}; keep the original")


def _notes_lost(source: Source, offered: set[bytes]) -> list[str]:
    """Those of a WAV input's that no writer was `offered`."""
    return [
        meaning for name, meaning in MEANINGS.items() if name in source.metadata.keys() - offered
    ]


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
