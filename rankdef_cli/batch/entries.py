"""The recordings of a batch, from arguments, lists and folders, each with its output's name."""

import os
import re
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import PurePath

from rankdef_cli.errors import RankdefError
from rankdef_cli.io.audio.containers import FORMATS, VIDEOS, WRITABLE, extension_of
from rankdef_cli.io.audio.reading import open_parts, open_source
from rankdef_cli.io.audio.source import NoSoundError
from rankdef_cli.io.audio.takes import Take, expand, natural_key, take_name
from rankdef_cli.io.clashes import folded
from rankdef_cli.io.text import MAX_LIST_BYTES, read_text, text_of

# Of files with one stem, these keep the plain output name, and the others add their extension.
_MASTERS = {*FORMATS, ".caf", ".ogg"} - {""}
# A file with such a name is meant to hold sound, and so it fails aloud if it cannot be read.
_SOUNDS = re.compile(
    r"\.(wav|wave|bwf|rf64|w64|amb|flac|aif|aiff|aifc|caf|au|snd|sph|nist|ogg|oga|opus|mp3|mp2|voc"
    r"|paf|fap|pvf|avr|8svx|svx|wve|ircam|m4a|m4b|wma|mka|weba|aac|ac3|eac3|amr|wv|ape|tta)"
)
_FILMS = re.compile(
    r"\.(mp4|m4v|mov|3gp|3g2|mkv|webm|avi|wmv|asf|mts|m2ts|mpg|mpeg|vob|mxf|flv|ogv)"
)


@dataclass(frozen=True)
class Entry:
    source: Take
    name: str  # of the output, within the output folder
    fault: str | None = None  # why it must not be run
    original: str = ""  # what `name` is made from, with the input's extension...
    key: str = ""  # ...or else the list's key
    shared: bool = False  # another input in its folder has the same stem


def output_name(path: str) -> str:
    stem, extension = os.path.splitext(path)
    return path if extension and extension.lower() in FORMATS else f"{stem}.wav"


def _extended(original: str, extension: str) -> str:
    return f"{original}{'' if extension_of(original) else '_'}{extension}"


def in_format(entry: Entry, form: str) -> Entry:
    """With the name that `--format` gives it. `form` is an extension, or "same"."""
    if entry.fault:
        return entry
    extension = _own_extension(expand(entry.source)[0]) if form == "same" else form
    if extension_of(entry.original) == extension:
        return replace(entry, name=entry.original)
    if entry.shared:
        return replace(entry, name=_extended(entry.original, extension))
    return replace(entry, name=os.path.splitext(entry.original or entry.name)[0] + extension)


def _own_extension(path: str) -> str:
    extension = extension_of(path)
    kept = _has_picture(path) if extension in VIDEOS else extension in WRITABLE
    return extension if kept else ".wav"


def _has_picture(path: str) -> bool:
    if os.path.isfile(path):
        with suppress(RankdefError), open_source(path, lambda _: None, counted=False) as source:
            return source.origin is not None
    return False


def file_entry(path: str) -> Entry:
    """For a file or a pattern."""
    name = os.path.basename(path)
    if expand(path) != [path]:  # utt.CH*.wav gives utt.CH.wav
        name = re.sub(r"[*?]|\[[^\]]*\]", "", name)
        name = (
            os.path.basename(os.path.dirname(os.path.abspath(path))) + name
            if name.startswith(".")
            else name
        )
    return Entry(_as_file(path), output_name(name), original=name)


def _as_file(path: str) -> str:
    return os.path.join(".", path) if path == "-" else path


def list_entries(path: str) -> Iterator[Entry]:
    """One path a line, or Kaldi's `key path`, with one path or several.

    Paths are relative to the working folder, as in Kaldi.
    """
    if path != "-":
        text = read_text(path, MAX_LIST_BYTES)
    elif sys.stdin:
        text = text_of(sys.stdin.buffer, "standard input", MAX_LIST_BYTES)
    else:
        raise RankdefError("standard input is closed; pipe the list in, or name a file")
    for number, raw in enumerate(text.split("\n"), 1):
        line = raw.strip()
        if sys.getfilesystemencoding() == "ascii":  # where other letters are bytes, mostly of UTF-8
            line = os.fsdecode(line.encode())
        if not line or (line[0] == "#" and not os.path.exists(line)):
            continue
        try:
            yield _line_entry(line, path.lower().endswith(".scp"))
        except ValueError as error:
            yield Entry(line, "", f"{path}: line {number}: {error}")


def _line_entry(line: str, is_scp: bool) -> Entry:
    key, *rest = line.split(maxsplit=1)
    if line.endswith("|"):
        raise ValueError(
            f"{key} is a command, and commands are never run; "
            "write its audio to a file and list that"
        )
    paths = _paths(rest[0]) if rest else []
    # A path may hold spaces too, so outside a .scp the files decide.
    if not paths or not (is_scp or (not _exists(_unquoted(line)) and any(map(_exists, paths)))):
        if os.path.isdir(line):
            raise ValueError(f"{line} is a folder; give it as an argument instead")
        return file_entry(_unquoted(line))
    if PurePath(key).anchor or ".." in key.replace("\\", "/").split("/"):
        raise ValueError(f"the key {key} leads outside the output folder; rename it")
    if len(paths) > 1 and key not in paths and os.path.splitext(key)[1] and os.path.isfile(key):
        raise ValueError(f"{key} is a file, and not a key; begin the line with the output's name")
    files = tuple(map(_as_file, paths))
    return Entry(files if len(files) > 1 else files[0], os.path.normpath(f"{key}.wav"), key=key)


def _paths(text: str) -> list[str]:
    """One path, perhaps with spaces in it, or several with quotes around any that have them."""
    words = [_unquoted(word) for word in re.findall(r""""[^"]+"(?!\S)|'[^']+'(?!\S)|\S+""", text)]
    several = len(words) > 1 and not _exists(_unquoted(text)) and any(map(_exists, words))
    return words if several else [_unquoted(text)]


def _exists(path: str) -> bool:
    first = expand(path)[0]
    return os.path.exists(first) and not os.path.isdir(first)


def _unquoted(text: str) -> str:
    quoted = len(text) > 2 and text[0] == text[-1] and text[0] in "\"'" and not os.path.exists(text)
    return text[1:-1] if quoted else text


@dataclass
class Found:
    entries: list[Entry] = field(default_factory=list)
    others: int = 0  # files that are not audio

    def add(self, entry: Entry) -> None:
        """Without the pipes, devices and folders that its patterns match. Those named stay."""
        named = [entry.source] if isinstance(entry.source, str) else entry.source
        paths = [] if entry.fault else expand(entry.source)
        files = tuple(path for path in paths if path in named or not _is_special(path))
        self.others += len(paths) - len(files)
        if paths and not files:
            fault = f"{take_name(entry.source)}: it matches no regular file; check the pattern"
            entry = replace(entry, fault=fault)
        elif len(files) < len(paths):
            entry = replace(entry, source=files)
        self.entries.append(entry)

    def search(self, top: str, out_dir: str) -> None:
        """Add all the audio below `top`, but for hidden files and what is in `out_dir`.

        Links to folders are followed, and each folder is taken once.
        """
        errors: list[OSError] = []
        root, seen = os.path.realpath(top), {os.path.realpath(top), os.path.realpath(out_dir)}
        for folder, subfolders, files in os.walk(top, onerror=errors.append, followlinks=True):
            below = [os.path.join(folder, name) for name in _visible(subfolders)]
            subfolders[:] = [os.path.basename(x) for x in below if _is_new(x, root, seen)]
            paths = [os.path.join(folder, name) for name in _visible(files)]
            count, paths = len(paths), list(filter(_is_recording, paths))
            self.others += count - len(paths)
            stems = Counter(folded(os.path.splitext(path)[0]) for path in paths)
            for path in paths:
                stem, extension = os.path.splitext(path)
                original, shared = os.path.relpath(path, top), stems[folded(stem)] > 1
                plain = not shared or extension.lower() in _MASTERS
                name = output_name(original) if plain else _extended(original, ".wav")
                self.entries.append(Entry(path, name, original=original, shared=shared))
        for error in errors:
            fault = f"{error.filename}: cannot list it ({error.strerror}); check its permissions"
            self.entries.append(Entry(error.filename, "", fault))


def _is_new(folder: str, root: str, seen: set[str]) -> bool:
    """A link to a folder of the tree itself, or to one above it, leads to nothing new."""
    real = PurePath(os.path.realpath(folder))
    inside = real.is_relative_to(root) and not any(
        x[0] == "." for x in real.relative_to(root).parts
    )
    if (
        str(real) in seen
        or PurePath(root).is_relative_to(real)
        or (inside and os.path.islink(folder))
    ):
        return False
    seen.add(str(real))
    return True


def _is_recording(path: str) -> bool:
    """By its name, or else by whether it opens as one. A film with no sound is none."""
    if _is_special(path):
        return False
    if _SOUNDS.fullmatch(extension_of(path)):
        return True
    try:
        with open_parts(path, lambda _: None, None, counted=False):
            return True
    except RankdefError as error:
        return bool(_FILMS.fullmatch(extension_of(path))) and not isinstance(
            error.__cause__, NoSoundError
        )


def _is_special(path: str) -> bool:
    """Opening a pipe may wait for ever. A broken link is not special, and fails by its name."""
    return os.path.exists(path) and not os.path.isfile(path)


def _visible(names: list[str]) -> list[str]:
    return sorted((name for name in names if name[0] != "."), key=natural_key)
