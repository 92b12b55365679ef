"""A folder of talkers' tracks, in which a re-run replaces only what `--split` wrote."""

import os
from collections.abc import Iterable
from typing import IO

from rankdef_cli.dsp import Array
from rankdef_cli.errors import SettingsError, Warn
from rankdef_cli.io.audio.source import Source
from rankdef_cli.io.audio.writing import audio_writer
from rankdef_cli.io.clashes import TRACK_NAME
from rankdef_cli.io.outputs import Outputs, is_stream
from rankdef_cli.io.signature import SIGNATURE

_KIND = "a track"  # by which a re-run knows what it may delete


def track_path(folder: str, talker: str) -> str:
    return os.path.join(folder, f"{talker}.wav")


def first_track(folder: str) -> str:
    return track_path(folder, "talker1")


class Tracks:
    def __init__(
        self, outputs: Outputs, folder: str, like: Source, subtype: str, warn: Warn
    ) -> None:
        """They get the rate and the notes of `like`."""
        if is_stream(folder) or os.path.isfile(folder):
            raise SettingsError(f"{folder}: --split needs a folder; name one, new or not")
        self._outputs, self._folder = outputs, folder
        self._like, self._subtype, self._warn, self._written = like, subtype, warn, set[str]()
        outputs.make_folder(folder)
        self._check_replaceable(first_track(folder))
        self.scratch()  # a folder that takes no files fails before the work

    def scratch(self) -> IO[bytes]:
        return self._outputs.scratch(first_track(self._folder))

    def write(self, talker: str, blocks: Iterable[Array]) -> None:
        path = track_path(self._folder, talker)
        self._check_replaceable(path)
        self._written.add(path)

        def warn(message: str) -> None:
            self._warn(f"{path}: {message}")

        with audio_writer(self._outputs, path, self._like, self._subtype, warn, _KIND) as file:
            for block in blocks:
                file.write(block)

    def finish(self) -> None:
        """Drop the tracks of past runs."""
        if not self._written:
            self._warn("no talker was found, so there are no tracks")
        for name in sorted(filter(TRACK_NAME.fullmatch, os.listdir(self._folder))):
            path = os.path.join(self._folder, name)
            if path in self._written:
                continue
            if _is_track(path):
                self._outputs.remove(path)
            else:
                self._warn(
                    f"{path} is no track of this run, but stays, as --split did not write it"
                )

    def _check_replaceable(self, path: str) -> None:
        if os.path.islink(path) or (os.path.exists(path) and not os.path.isfile(path)):
            raise SettingsError(f"{path}: not a plain file; remove it, or choose another folder")
        self._outputs.check(path)


def _is_track(path: str) -> bool:
    if os.path.islink(path) or not os.path.isfile(path) or not os.access(path, os.R_OK):
        return False
    with open(path, "rb") as file:
        return f"{SIGNATURE}, {_KIND}".encode() in file.read(512)
