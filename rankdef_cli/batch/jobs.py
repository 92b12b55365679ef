"""From a batch's entries to jobs, and the work that a worker does on one."""

import os
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from pathlib import PurePath

from rankdef_cli.batch.clashes import check_clashes
from rankdef_cli.batch.entries import Entry
from rankdef_cli.batch.kaldi import Recording, read_recording, recording_ids
from rankdef_cli.engine.plan import check_causal, files_read
from rankdef_cli.errors import RankdefError, Warnings, explain
from rankdef_cli.io.audio.containers import FORMATS, check_output, extension_of
from rankdef_cli.io.audio.takes import expand
from rankdef_cli.io.audio.tracks import check_apart, first_track
from rankdef_cli.io.outputs import check_distinct
from rankdef_cli.job import Job, run_job
from rankdef_cli.settings import Settings

SIDE_EXTENSIONS = {
    "dump_psd": ".npz",
    "report": ".json",
    "plot": ".png",
    "turns": ".rttm",
    "split": ".talkers",
}


@dataclass(frozen=True)
class Outcome:
    source: str
    error: str | None = None
    warnings: list[str] = field(default_factory=list)
    summary: str = ""
    recording: Recording | None = None  # for --data-dir


Work = Callable[[Job], Outcome]  # `work` with a batch's options, which a worker can unpickle


def plan_jobs(
    entries: list[Entry],
    out_dir: str,
    sides: Collection[str],
    settings: Settings,
    *,
    for_kaldi: bool = False,
) -> tuple[list[Job], list[Outcome]]:
    """The jobs, and the entries that have failed already.

    Clashes between them stop the whole batch.
    """
    check_causal(settings, **dict.fromkeys(sides, True))
    ids = recording_ids((entry for entry in entries if entry.key or for_kaldi), out_dir)
    root, jobs, failed = os.path.realpath(out_dir), [], []
    for entry in entries:
        target = os.path.join(os.path.abspath(out_dir), entry.name)
        stem, extension = os.path.splitext(target)
        # Beside a.wav, the report of a.mp3 is a.mp3.json, whichever format it is written in.
        kept = entry.shared and entry.name == entry.original and extension.lower() not in FORMATS
        extra = {side: (target if kept else stem) + SIDE_EXTENSIONS[side] for side in sides}
        job = Job(entry.source, target, recording=ids.get(target), **extra)
        written = [*job.outputs, *job.folders]
        links = [x for x in written if not PurePath(os.path.realpath(x)).is_relative_to(root)]
        if entry.fault:
            failed.append(Outcome(job.name, entry.fault))
        elif links:
            fault = f"{links[0]} is a link that leads outside the output folder; remove the link"
            failed.append(Outcome(job.name, f"{job.name}: {fault}"))
        else:
            jobs.append(job)
    check_clashes(jobs)
    inputs = {path: None for job in jobs for path in files_read(job.source, settings)}
    files, folders = ([x for job in jobs for x in getattr(job, y)] for y in ("outputs", "folders"))
    check_distinct(files + folders, list(inputs))
    check_apart(folders, [*files, *inputs])
    return jobs, failed


def check_formats(jobs: list[Job], settings: Settings) -> None:
    """What would fail every output of a format fails once."""
    for target in {extension_of(job.target): job.target for job in jobs}.values():
        check_output(target, settings.subtype, settings.rate)


def is_finished(job: Job) -> bool:
    """Outputs appear whole or not at all, so those newer than the input are finished."""
    try:
        written = {path: os.stat(path) for path in (*job.outputs, *map(first_track, job.folders))}
    except OSError:
        return False
    changed = max(map(os.path.getmtime, filter(os.path.exists, expand(job.source))), default=0)
    return all(
        (status.st_size or path == job.turns) and status.st_mtime >= changed
        for path, status in written.items()
    )


def recalled(job: Job) -> Outcome:
    """For --data-dir, what an earlier batch made."""
    try:
        return Outcome(job.name, recording=read_recording(job))
    except (RankdefError, OSError) as error:
        return Outcome(job.name, explain(error))


def work(job: Job, *, settings: Settings, for_kaldi: bool) -> Outcome:
    warn = Warnings(settings.strict)
    try:
        os.makedirs(os.path.dirname(job.target), exist_ok=True)
        findings, _ = run_job(job, settings, warn)
        # Read here, as a shared disk may show a worker's new files to others only later.
        recording = read_recording(job) if for_kaldi else None
    except Exception as error:
        named = isinstance(error, RankdefError) and job.name in str(error)
        return Outcome(job.name, explain(error) if named else f"{job.name}: {explain(error)}")
    return Outcome(job.name, None, warn.messages, findings.summary(), recording)


def died(job: Job) -> Outcome:
    return Outcome(
        job.name,
        f"{job.name}: its worker died (out of memory, or killed); "
        "run again with --resume, perhaps with a lower -j or fewer Dask workers",
    )
