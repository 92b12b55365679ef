"""Who speaks when, as RTTM."""

import os
import re
from collections.abc import Iterable
from typing import IO

from rankdef_cli.io.audio.takes import Take, expand

# pyannote reads RTTM with pandas, which takes these for a missing value and drops their lines.
_MISSING = re.compile(r"<NA>|#?N/?A|n/a|-?(?:NaN|nan|1\.#IND|1\.#QNAN)|NULL|null|None")


def recording_id(source: Take) -> str:
    """The input's name without its folder and extension, as one plain word.

    For a take in several files, it is what their names start with.
    """
    stems = [os.path.splitext(os.path.basename(path))[0] for path in expand(source)]
    common = os.path.commonprefix(stems)  # noqa: RUF071, as letters are meant, not folders
    stem = common if len(stems) == 1 else common.rstrip(" ._-")
    word = "".join(c if c.isprintable() and not c.isspace() and c != '"' else "_" for c in stem)
    if word in ("", "-"):
        return "recording"
    return f"{word}_" if _MISSING.fullmatch(word) else word


def write_rttm(file: IO[bytes], recording: str, turns: Iterable[tuple[float, float, str]]) -> None:
    for start, stop, talker in turns:
        times = f"{start:.3f} {stop - start:.3f}"
        file.write(f"SPEAKER {recording} 1 {times} <NA> <NA> {talker} <NA> <NA>\n".encode())
