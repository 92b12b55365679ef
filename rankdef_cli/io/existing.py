"""What becomes of a file that has an output's name. No rule looks at the sound.

It is replaced if rankdef wrote it and it has not changed. It is set aside if it may be rankdef's,
but that cannot be checked. Any other is refused.
"""

import os
import re
from collections.abc import Collection
from dataclasses import dataclass
from itertools import count

from rankdef_cli.errors import SettingsError
from rankdef_cli.io.signature import SIGNATURE, checksum, is_sealed, search

_LONGEST_NAME = 245  # bytes before .bak and a number; most disks allow 255 in all
# What stays of sound, turns, a report, a dump and a plot, when they are edited or have no checksum.
_LIKE_OURS = re.compile(
    SIGNATURE.encode()
    + rb'|SPEAKER \S+ 1 \S+ \S+ <NA> <NA> talker\d|"rankdef_version"|format_version\.npy'
    + rb"|tEXtSoftware\0Matplotlib"
)


@dataclass(frozen=True)
class Rule:
    force: bool = False
    known: Collection[str] = ()  # checksums of outputs that cannot hold their own
    urgent: bool = False  # the sound will not wait, so a file in the way is never refused

    def check(self, path: str, *, headerless: bool) -> None:
        """Refuse what is surely not rankdef's. Of a `headerless` file, nobody can tell."""
        if self.force or self.urgent or headerless or _is_free(path):
            return
        with open(path, "rb") as file:
            if search(file, _LIKE_OURS):
                return
        raise ForeignFileError(path)

    def may_replace(self, path: str) -> bool:
        if self.force or _is_free(path):
            return True
        with open(path, "rb") as file:
            return is_sealed(file) or (bool(self.known) and checksum(path) in self.known)


class ForeignFileError(SettingsError):
    def __init__(self, path: str) -> None:
        super().__init__(
            f"{path}: it exists, and rankdef did not write it; choose another name for the output, "
            "which comes after the input or after -o. --force replaces it anyway"
        )


def _is_free(path: str) -> bool:
    return not os.path.isfile(path) or not os.path.getsize(path)


def name_aside(path: str) -> str:
    """The first of NAME.bak, NAME.bak1 and so on that is free, past any link."""
    folder, name = os.path.split(os.path.realpath(path) if os.path.islink(path) else path)
    while len(os.fsencode(name)) > _LONGEST_NAME:
        name = name[:-1]
    names = (os.path.join(folder, f"{name}.bak{number or ''}") for number in count())
    return next(name for name in names if not os.path.lexists(name))


def set_aside(path: str) -> str | None:
    """Move a file out of an output's way, and return its new name. None if there is no file."""
    if not os.path.exists(path):
        return None
    os.rename(os.path.realpath(path), name := name_aside(path))
    return name


def kept_as(path: str, name: str) -> str:
    """The warning about a file that is set aside."""
    return (
        f"the earlier {path} may hold something that cannot be made again, so it is kept as "
        f"{name}; --force replaces such a file"
    )
