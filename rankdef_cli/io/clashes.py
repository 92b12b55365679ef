"""No output may take the place of an input, or of another output."""

import os
import re
import stat
import tempfile
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import PurePath
from typing import Literal

from rankdef_cli.errors import SettingsError
from rankdef_cli.io.outputs import is_stream

TRACK_NAME = re.compile(r"talker[1-9][0-9]*\.wav")


@dataclass(frozen=True)
class Claim:
    """A name that a run needs. A folder of "tracks" also needs every TRACK_NAME in it."""

    path: str
    kind: Literal["input", "output", "folder", "tracks"] = "output"
    owner: str = ""  # in a batch, the recording that it is named after


def check_clashes(outputs: Sequence[Claim], inputs: Iterable[str]) -> None:
    read = [Claim(path, "input") for path in inputs]
    files = {_identity(claim.path, 0): claim for claim in read}
    spellings: dict[str, Claim] = {}
    for claim in outputs:
        if not claim.path:
            raise SettingsError("an output has an empty name; name it")
        if (other := files.setdefault(_identity(claim.path, 1), claim)) is not claim:
            raise _clash(other, claim, claim.path, f"the same file as {_called(other)}")
        other = spellings.setdefault(folded(os.path.realpath(claim.path)), claim)
        if other is not claim and not is_stream(claim.path) and ignores_case(claim.path):
            cause = f"the same file as {_called(other)}, on a disk that ignores case"
            raise _clash(other, claim, claim.path, cause)
    if [claim.path for claim in outputs].count("-") > 1:
        raise SettingsError("only one output can go to standard output; name files for the others")
    places = {os.path.realpath(claim.path): claim for claim in outputs}
    for claim in (*read, *outputs):
        _check_folders(claim, places)


def _check_folders(claim: Claim, places: dict[str, Claim]) -> None:
    """Those that it lies in, both as a link and as what the link leads to."""
    folder, name = os.path.split(claim.path)
    for path in (PurePath(os.path.realpath(folder), name), PurePath(os.path.realpath(claim.path))):
        above = places.get(str(path.parent))
        if above and above.kind == "tracks" and _is_tracks_name(path):
            raise _clash(above, claim, claim.path, f"a track in {above.path} could take its place")
        for above in filter(None, (places.get(str(parent)) for parent in path.parents)):
            if above.kind == "output" and claim.kind != "input":
                raise _clash(above, claim, above.path, f"also a folder on the way to {claim.path}")


def _is_tracks_name(path: PurePath) -> bool:
    if not TRACK_NAME.fullmatch(path.name.lower()):
        return False
    return path.name.islower() or ignores_case(str(path))


def _called(claim: Claim) -> str:
    return f"the {'input' if claim.kind == 'input' else 'output'} {claim.path}"


def _clash(first: Claim, second: Claim, path: str, cause: str) -> SettingsError:
    if not (first.owner and second.owner):
        return SettingsError(f"{path}: {cause}; choose another output name")
    apart = os.path.dirname(first.owner) != os.path.dirname(second.owner)
    return SettingsError(
        f"{first.owner} and {second.owner} would both be written to {path}; rename one, "
        f"or give {'their common folder, or ' if apart else ''}a wav.scp with a key for each"
    )


def _identity(path: str, descriptor: int) -> object:
    """Equal for two names of one file. `descriptor` is the one that "-" stands for."""
    try:
        status = os.stat(descriptor if path == "-" else path)
    except (OSError, ValueError):
        return os.path.realpath(path)
    if stat.S_ISCHR(status.st_mode) or (stat.S_ISSOCK(status.st_mode) and descriptor == 0):
        return object()  # shared without harm
    if not status.st_ino:  # Windows has no number for a pipe, or on some network drives
        return descriptor if path == "-" else os.path.realpath(path)
    return (status.st_dev, status.st_ino)


def folded(name: str) -> str:
    """Equal for names that differ only in case, or in how an accent is encoded."""
    return unicodedata.normalize("NFD", name).casefold()


def ignores_case(path: str) -> bool:
    """Whether the disk that `path` is to be written to does, as on Windows and macOS."""
    folder = os.path.realpath(path)
    while not os.path.isdir(folder) and folder != os.path.dirname(folder):
        folder = os.path.dirname(folder)
    try:
        with tempfile.NamedTemporaryFile(prefix=".rankdef-", dir=folder) as file:
            return os.path.exists(os.path.join(folder, os.path.basename(file.name).upper()))
    except OSError:
        return False  # and the output will fail with the reason
