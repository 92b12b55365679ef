"""A folder of talkers' tracks, in which a re-run replaces only what `--split` wrote."""

import os
import re
from collections.abc import Iterable
from typing import IO

from rankdef_cli.dsp import Array
from rankdef_cli.errors import SettingsError, Warn
from rankdef_cli.io.audio.source import Source
from rankdef_cli.io.audio.writing import SIGNATURE, audio_writer
from rankdef_cli.io.outputs import Outputs, ignores_case, is_stream

_NAME = re.compile(r"talker[1-9][0-9]*\.wav")
_SIGNATURE = f"{SIGNATURE}, a track"  # by which a re-run knows what it may replace or delete


def first_track(folder: str) -> str:
    return os.path.join(folder, "talker1.wav")


def check_apart(folders: Iterable[str], paths: Iterable[str]) -> None:
    """No input or other output may be one of the `folders`, or have a track's name in one."""
    taken = {os.path.realpath(folder): folder for folder in folders}
    for path in paths if taken else ():
        parent, name = os.path.split(path)
        for place, base in (
            (os.path.realpath(parent), name),
            os.path.split(os.path.realpath(path)),
        ):
            if os.path.join(place, base) in taken:
                raise SettingsError(f"{path}: also the folder of --split; choose another name")
            if place in taken and _NAME.fullmatch(base.lower() if ignores_case(path) else base):
                raise SettingsError(
                    f"{path}: a track in {taken[place]} could take its place; "
                    "choose another folder for --split"
                )


class Tracks:
    def __init__(
        self, outputs: Outputs, folder: str, like: Source, subtype: str, warn: Warn, *, force: bool
    ) -> None:
        """They get the rate and the notes of `like`."""
        if not folder or is_stream(folder) or os.path.isfile(folder):
            raise SettingsError(f"{folder}: --split needs a folder; name one, new or not")
        self._outputs, self._folder, self._force = outputs, folder, force
        self._like, self._subtype, self._warn, self._written = like, subtype, warn, set[str]()
        outputs.make_folder(folder)
        self._check_replaceable(first_track(folder))
        self.scratch()  # a folder that takes no files fails before the work

    def scratch(self) -> IO[bytes]:
        return self._outputs.scratch(first_track(self._folder))

    def write(self, talker: str, blocks: Iterable[Array]) -> None:
        path = os.path.join(self._folder, f"{talker}.wav")
        self._check_replaceable(path)
        self._written.add(path)

        def warn(message: str) -> None:
            self._warn(f"{path}: {message}")

        with audio_writer(self._outputs, path, self._like, self._subtype, warn, _SIGNATURE) as file:
            for block in blocks:
                file.write(block)

    def finish(self) -> None:
        """Drop the tracks of past runs."""
        if not self._written:
            self._warn("no talker was found, so there are no tracks")
        for name in sorted(filter(_NAME.fullmatch, os.listdir(self._folder))):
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
        if not os.path.lexists(path) or _is_track(path):
            return
        if os.path.islink(path) or not os.path.isfile(path):
            raise SettingsError(f"{path}: not a plain file; remove it, or choose another folder")
        if not self._force:
            raise SettingsError(
                f"{path}: it exists, and --split did not write it; choose another folder. "
                "--force replaces it anyway"
            )


def _is_track(path: str) -> bool:
    if os.path.islink(path) or not os.path.isfile(path) or not os.access(path, os.R_OK):
        return False
    with open(path, "rb") as file:
        return _SIGNATURE.encode() in file.read(512)
