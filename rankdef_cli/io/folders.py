"""The recordings below a folder."""

import os
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field

from rankdef_cli.io import containers
from rankdef_cli.io.audio_out import FORMATS
from rankdef_cli.io.ffmpeg_in import has_no_sound, programs
from rankdef_cli.io.identity import folded
from rankdef_cli.io.job_list import Entry, output_name
from rankdef_cli.io.takes import natural_key

# Of files with one stem, these keep the plain output name, and the others add their extension.
_MASTERS = {*FORMATS, ".caf", ".ogg"} - {""}


@dataclass
class Found:
    entries: list[Entry] = field(default_factory=list)
    others: int = 0  # files that are not audio
    without_ffmpeg: int = 0  # files that only ffmpeg reads, where there is none

    def search(self, top: str, out_dir: str) -> None:
        """Add all the audio below `top`, but for hidden files and what is in `out_dir`."""
        errors: list[OSError] = []
        has_ffmpeg, skipped = bool(programs()), os.path.realpath(out_dir)
        for folder, subfolders, files in os.walk(top, onerror=errors.append):
            subfolders[:] = [
                name
                for name in _visible(subfolders)
                if os.path.realpath(os.path.join(folder, name)) != skipped
            ]
            paths = [os.path.join(folder, name) for name in _visible(files)]
            paths = [path for path in paths if self._takes(path, has_ffmpeg)]
            stems = Counter(folded(os.path.splitext(path)[0]) for path in paths)
            for path in paths:
                stem, extension = os.path.splitext(path)
                name = os.path.relpath(path, top)
                shared = stems[folded(stem)] > 1 and extension.lower() not in _MASTERS
                name = f"{name}{'' if extension else '_'}.wav" if shared else output_name(name)
                self.entries.append(Entry(path, name))
        for error in errors:
            fault = f"{error.filename}: cannot list it ({error.strerror}); check its permissions"
            self.entries.append(Entry(error.filename, "", fault))

    def _takes(self, path: str, has_ffmpeg: bool) -> bool:
        if containers.is_direct(path, b""):
            return True
        head = b""
        if os.path.isfile(path):  # reading a FIFO would wait for ever
            with suppress(OSError), open(path, "rb") as file:
                head = file.read(containers.HEAD_BYTES)
        if containers.is_direct(path, head):
            return True
        if not containers.needs_ffmpeg(path, head) or has_no_sound(path):
            self.others += 1
            return False
        self.without_ffmpeg += not has_ffmpeg
        return has_ffmpeg


def _visible(names: list[str]) -> list[str]:
    return sorted((name for name in names if name[0] != "."), key=natural_key)
