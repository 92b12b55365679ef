"""Text files as people save them, and the ones that ship with the package."""

import codecs
import locale
from pathlib import Path

from rankdef_cli.errors import RankdefError

MAX_TEXT_BYTES, MAX_LIST_BYTES = 1_000_000, 200_000_000

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def configs_folder() -> Path:
    """`configs/`: inside the package in a wheel, beside it in a clone."""
    package = Path(__file__).resolve().parents[2]
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


def decode(data: bytes, name: str) -> str:
    """Text with plain line ends."""
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    if encoding is None and 0 in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding) if encoding else _unmarked(data)
    except UnicodeError:
        text = "\0"
    if "\0" in text:
        raise RankdefError(f"{name}: not a text file; check the path, or save it as UTF-8")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _unmarked(data: bytes) -> str:
    """UTF-8, else the system's code page. Bytes that fit neither survive, as in file names."""
    try:
        return data.decode()
    except UnicodeError:
        page = codecs.lookup(locale.getencoding()).name
        marked = data.startswith(codecs.BOM_UTF8)
        return data.decode("utf-8" if marked or page == "ascii" else page, "surrogateescape")


def read_text(path: str | Path, limit: int = MAX_TEXT_BYTES) -> str:
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise RankdefError(f"{path}: cannot read it ({error.strerror}); check the path") from error
    if len(data) > limit:
        raise RankdefError(f"{path}: over the limit of {limit // 10**6} MB; is it the right file?")
    return decode(data, str(path))
