"""Whether two names stand for one file, on any kind of disk."""

import os
import stat
import tempfile
import unicodedata


def identity(path: str, descriptor: int) -> object:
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
