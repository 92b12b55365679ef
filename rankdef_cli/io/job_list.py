"""The recordings of a batch, from files, folders and lists, each with its output's name."""

import os
import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import PurePath

from rankdef_cli.errors import SettingsError
from rankdef_cli.io.audio_in import expand, natural_key
from rankdef_cli.io.audio_out import FORMATS
from rankdef_cli.io.text import decode, read_text

_AUDIO = {*FORMATS, ".caf", ".ogg"} - {""}
MAX_LIST_BYTES = 200_000_000


@dataclass(frozen=True)
class Entry:
    source: str
    name: str  # of the output, within the output folder
    fault: str | None = None  # why it must not be run


def _output_name(path: str) -> str:
    stem, extension = os.path.splitext(path)
    return path if extension and extension.lower() in FORMATS else f"{stem}.wav"


def _file_entry(path: str) -> Entry:
    name = os.path.basename(path)
    if expand(path) != [path]:  # utt.CH*.wav gives utt.CH.wav
        name = re.sub(r"[*?]|\[[^\]]*\]", "", name)
        name = (
            os.path.basename(os.path.dirname(os.path.abspath(path))) + name
            if name.startswith(".")
            else name
        )
    return Entry(os.path.join(".", path) if path == "-" else path, _output_name(name))


def path_entries(path: str, out_dir: str) -> Iterator[Entry]:
    """A file, a pattern of mono files, or all the audio below a folder except what is in
    `out_dir`.
    """
    if not os.path.isdir(path):
        yield _file_entry(path)
        return
    errors: list[OSError] = []
    for folder, subfolders, files in os.walk(path, onerror=errors.append):
        inner = [
            name
            for name in subfolders
            if os.path.realpath(os.path.join(folder, name)) != os.path.realpath(out_dir)
        ]
        subfolders[:] = sorted((name for name in inner if name[0] != "."), key=natural_key)
        for name in sorted(files, key=natural_key):
            if name[0] != "." and os.path.splitext(name)[1].lower() in _AUDIO:
                source = os.path.join(folder, name)
                yield Entry(source, _output_name(os.path.relpath(source, path)))
    for error in errors:
        yield Entry(
            error.filename,
            "",
            f"{error.filename}: cannot list it ({error.strerror}); check its permissions",
        )


def list_entries(path: str) -> Iterator[Entry]:
    """One path a line, or Kaldi's `key path`.

    Paths are relative to the working folder, as in Kaldi.
    """
    text = (
        decode(sys.stdin.buffer.read(), "standard input")
        if path == "-"
        else read_text(path, MAX_LIST_BYTES)
    )
    for number, raw in enumerate(text.split("\n"), 1):
        line = raw.strip()
        if not line or (line[0] == "#" and not os.path.exists(line)):
            continue
        key, *rest = line.split(maxsplit=1)
        if line.endswith("|"):
            yield Entry(
                line,
                "",
                f"{path}: line {number}: {key} is a command, and commands are never run; "
                "write its audio to a file and list that",
            )
        elif rest and _is_keyed(path, line, rest[0]):
            source = _unquoted(rest[0])
            if os.path.isabs(key) or ".." in PurePath(key.replace("\\", "/")).parts:
                yield Entry(
                    source,
                    "",
                    f"{path}: line {number}: the key {key} leads outside the output folder; "
                    "rename it",
                )
            else:
                yield Entry(_file_entry(source).source, os.path.normpath(f"{key}.wav"))
        elif os.path.isdir(line):
            yield Entry(
                line,
                "",
                f"{path}: line {number}: {line} is a folder; give it as an argument instead",
            )
        else:
            yield _file_entry(_unquoted(line))


def _unquoted(text: str) -> str:
    quoted = len(text) > 2 and text[0] == text[-1] and text[0] in "\"'" and not os.path.exists(text)
    return text[1:-1] if quoted else text


def _is_keyed(path: str, line: str, rest: str) -> bool:
    """A path may hold spaces too, so outside a .scp the files decide."""
    if path.lower().endswith(".scp"):
        return True
    return not os.path.exists(expand(_unquoted(line))[0]) and os.path.exists(
        expand(_unquoted(rest))[0]
    )


def check_unique(entries: list[Entry]) -> None:
    owners: dict[str, Entry] = {}
    for entry in entries:
        if not entry.fault and owners.setdefault(entry.name, entry) is not entry:
            raise SettingsError(
                f"{owners[entry.name].source} and {entry.source} would both be written to "
                f"{entry.name}; "
                "give their common folder, or a wav.scp with a key for each"
            )
