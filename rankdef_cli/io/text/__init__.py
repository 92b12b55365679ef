"""Text files as people save them, and the ones that ship with the package."""

import io
import json
import locale
from pathlib import Path
from typing import IO

from rankdef_cli.errors import RankdefError

MAX_TEXT_BYTES, MAX_LIST_BYTES = 1_000_000, 200_000_000


def configs_folder() -> Path:
    """`configs/`: inside the package in a wheel, beside it in a clone."""
    package = Path(__file__).resolve().parents[2]
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


def read_text(path: str, limit: int = MAX_TEXT_BYTES) -> str:
    try:
        with open(path, "rb") as file:
            return text_of(file, path, limit)
    except OSError as error:
        raise RankdefError(f"{path}: cannot read it ({error.strerror}); check the path") from error


def text_of(file: IO[bytes], name: str, limit: int) -> str:
    """With plain line ends. It may be in any form of Unicode, or in a code page."""
    from bs4.dammit import UnicodeDammit

    if len(data := file.read(limit + 1)) > limit:
        raise RankdefError(f"{name}: over the limit of {limit // 10**6} MB; is it the right file?")
    # Any bytes are Latin-1, so no detector that happens to be installed is ever asked.
    encodings = [json.detect_encoding(data), locale.getencoding(), "cp1252", "latin-1"]
    text = UnicodeDammit(data, user_encodings=encodings).unicode_markup or ""
    if "\0" in text:
        raise RankdefError(f"{name}: not a text file; check the path, or save it as UTF-8")
    # Files that were joined each bring a byte order mark, and DOS ends a file with Ctrl-Z.
    return io.StringIO(text, newline=None).read().replace("\ufeff", "").rstrip("\x1a")
