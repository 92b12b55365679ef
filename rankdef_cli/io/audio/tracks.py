"""A folder of talkers' tracks. Their sound waits on disk until it is known who gets which name."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import IO

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.errors import SettingsError, Warn
from rankdef_cli.io.audio.source import Source
from rankdef_cli.io.audio.writing import SIGNATURE, audio_writer
from rankdef_cli.io.outputs import Outputs, ignores_case, is_stream

_NAME = re.compile(r"talker[1-9][0-9]*\.wav")
_SIGNATURE = f"{SIGNATURE}, a track"  # by which a re-run knows what it may replace or delete
_BLOCK = 1 << 16  # samples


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
    def __init__(self, outputs: Outputs, folder: str, *, force: bool) -> None:
        if not folder or is_stream(folder) or os.path.isfile(folder):
            raise SettingsError(f"{folder}: --split needs a folder; name one, new or not")
        self._outputs, self._folder, self._force = outputs, folder, force
        self._sounds: dict[int, IO[bytes]] = {}
        outputs.make_folder(folder)
        self._check_replaceable(first_track(folder))
        outputs.scratch(first_track(folder))  # a folder that takes no files fails before the work

    def add(self, talker: int, position: int, samples: Array) -> None:
        """Add `samples` to a talker's sound. Its silences are holes, which cost no disk."""
        if talker not in self._sounds:
            self._sounds[talker] = self._outputs.scratch(first_track(self._folder))
        file = self._sounds[talker]
        samples = samples[max(-position, 0) :]
        position = max(position, 0)
        total = samples + _read(file, position, len(samples))
        file.seek(position * total.itemsize)
        file.write(total.tobytes())

    def finish(
        self,
        members: Mapping[str, Sequence[int]],
        source: Source,
        length: int,
        subtype: str,
        warn: Warn,
    ) -> None:
        """Write a track for each name, as the sum of its `members`, and drop those of past runs."""
        source = replace(source, length=length)
        for name, talkers in members.items():
            path = os.path.join(self._folder, f"{name}.wav")
            self._check_replaceable(path)
            files = [self._sounds[talker] for talker in talkers]

            def warn_of(message: str, path: str = path) -> None:
                warn(f"{path}: {message}")

            with audio_writer(self._outputs, path, source, subtype, warn_of, _SIGNATURE) as write:
                for start in range(0, length, _BLOCK):
                    write(np.sum([_read(x, start, min(_BLOCK, length - start)) for x in files], 0))
            for file in files:
                file.truncate(0)
        for name in sorted(filter(_NAME.fullmatch, os.listdir(self._folder))):
            path = os.path.join(self._folder, name)
            if name.removesuffix(".wav") in members:
                continue
            if _is_track(path):
                self._outputs.remove(path)
            else:
                warn(f"{path} is no track of this run, but stays, as --split did not write it")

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


def _read(file: IO[bytes], start: int, count: int) -> Array:
    """What lies past the end is silence."""
    size = np.dtype(float).itemsize
    file.seek(start * size)
    return np.frombuffer(file.read(count * size).ljust(count * size, b"\0"))


def _is_track(path: str) -> bool:
    if os.path.islink(path) or not os.path.isfile(path) or not os.access(path, os.R_OK):
        return False
    with open(path, "rb") as file:
        return _SIGNATURE.encode() in file.read(512)
