"""What a Unix shell does to arguments, done here for the shells of Windows, which do not.

click would expand every pattern there, and the tracks of one take would become many recordings.
"""

import glob
import os
from collections.abc import Iterable
from itertools import pairwise

ACTIVE = os.name == "nt"
_READ_ONE_FILE = ("--array", "--config", "--list")


def arguments(typed: Iterable[str]) -> list[str]:
    """With ~ and variables filled in, and the one match of a pattern for an option's input.

    Any other argument may name an output, which is never a pattern. If it names a recording, its
    reader finds the matches.
    """
    if not ACTIVE:
        return list(typed)
    filled = [os.path.expandvars(os.path.expanduser(argument)) for argument in typed]
    return [
        found[0] if flag in _READ_ONE_FILE and len(found := matches(name)) == 1 else name
        for flag, name in pairwise(["", *filled])
    ]


def matches(name: str) -> list[str]:
    """The separate files that an argument stands for."""
    if not ACTIVE or os.path.lexists(name):
        return [name]
    found = glob.glob(name, recursive=True)
    return sorted(x for x in found if os.path.isfile(x) or os.path.isdir(x)) or [name]


def recordings(name: str) -> list[str]:
    """The matches of a pattern, unless a mono file among them shows that they are one take."""
    found = matches(name)
    return [name] if len(found) > 1 and any(map(_is_mono, found)) else found


def _is_mono(path: str) -> bool:
    from rankdef_cli.errors import RankdefError
    from rankdef_cli.io.audio.reading import open_source

    try:
        with open_source(path, lambda _: None, counted=False) as source:
            return source.channels == 1
    except RankdefError:
        return False
