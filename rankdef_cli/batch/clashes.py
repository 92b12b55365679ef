"""Two recordings of a batch whose outputs would take one place."""

import os
from collections.abc import Iterator
from pathlib import PurePath

from rankdef_cli.errors import SettingsError
from rankdef_cli.io.audio.tracks import check_apart
from rankdef_cli.io.outputs import folded, identity, ignores_case
from rankdef_cli.job import Job


def check_clashes(jobs: list[Job]) -> None:
    """Names both inputs, as a batch's outputs are named after them."""
    for first, second, path in _clashes(jobs):
        apart = os.path.dirname(first.name) != os.path.dirname(second.name)
        raise SettingsError(
            f"{first.name} and {second.name} would both be written to {path}; rename one, "
            f"or give {'their common folder, or ' * apart}a wav.scp with a key for each"
        )


def _clashes(jobs: list[Job]) -> Iterator[tuple[Job, Job, str]]:
    files: dict[object, Job] = {}
    spellings: dict[str, Job] = {}
    for job in jobs:
        for path in (*job.outputs, *job.folders):
            if (owner := files.setdefault(identity(path, 1), job)) is not job:
                yield owner, job, path
            owner = spellings.setdefault(folded(os.path.realpath(path)), job)
            if owner is not job and ignores_case(path):
                yield owner, job, path
    for job in jobs:  # one's output may be a folder on the way to another's
        for folder in map(str, PurePath(job.target).parents):
            if (above := files.get(identity(folder, 1))) and not _has_room(above, folder, job):
                yield above, job, job.target if folder in above.folders else folder


def _has_room(owner: Job, folder: str, job: Job) -> bool:
    """A folder of tracks may hold anything but the names of tracks."""
    try:
        check_apart(owner.folders, job.outputs)
    except SettingsError:
        return False
    return folder in owner.folders
