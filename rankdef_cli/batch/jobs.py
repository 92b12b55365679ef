"""From a batch's entries to jobs, and the work that a worker does on one."""

import hashlib
import json
import os
import statistics
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import PurePath
from typing import Any

from rankdef_cli import __version__
from rankdef_cli.batch.entries import Entry
from rankdef_cli.batch.kaldi import Recording, read_recording, recording_ids
from rankdef_cli.batch.summary import NAME, Row
from rankdef_cli.engine.plan import check_causal, files_read
from rankdef_cli.errors import RankdefError, SettingsError, Warnings, explain
from rankdef_cli.findings import Findings
from rankdef_cli.io.audio.containers import FORMATS, check_output, extension_of
from rankdef_cli.io.audio.tracks import first_track, track_path
from rankdef_cli.io.clashes import Claim, check_clashes
from rankdef_cli.io.existing import ForeignFileError
from rankdef_cli.io.outputs import is_stream
from rankdef_cli.io.signature import checksum
from rankdef_cli.job import Job, run_job
from rankdef_cli.report.summary import recording_id
from rankdef_cli.settings import Settings

SIDE_EXTENSIONS = {
    "dump_psd": ".npz",
    "report": ".json",
    "plot": ".png",
    "turns": ".rttm",
    "split": ".talkers",
}


@dataclass(frozen=True)
class BatchJob(Job):
    output: str = ""  # the target, within the output folder
    earlier: Row = field(default_factory=Row)  # what summary.tsv says of it


@dataclass(frozen=True)
class Outcome:
    row: Row
    warnings: list[str] = field(default_factory=list)
    summary: str = ""
    recording: Recording | None = None  # for --data-dir
    refused: bool = False  # as a file of somebody else's is in its way


Work = Callable[[BatchJob], Outcome]  # `work` with a batch's options, which a worker can unpickle


def failure(job: BatchJob, error: str) -> Outcome:
    """The earlier outputs are still there, and so their checksums stay."""
    return Outcome(Row(job.name, job.output, error=error, files=job.earlier.files))


def plan_jobs(
    entries: list[Entry],
    out_dir: str,
    sides: Collection[str],
    settings: Settings,
    *,
    for_kaldi: bool = False,
    claims: Sequence[Claim] = (),
    also_read: Sequence[str] = (),
) -> tuple[list[BatchJob], list[Outcome]]:
    """The jobs, and the entries that have failed already.

    A clash stops the whole batch, also one with its own `claims` or with what is `also_read`.
    """
    check_causal(settings, **dict.fromkeys(sides, True))
    ids = recording_ids((entry for entry in entries if entry.key or for_kaldi), out_dir)
    jobs, failed = [], []
    for entry in entries:
        target = os.path.join(os.path.abspath(out_dir), entry.name)
        stem, extension = os.path.splitext(target)
        # Beside a.wav, the report of a.mp3 is a.mp3.json, whichever format it is written in.
        kept = entry.shared and entry.name == entry.original and extension.lower() not in FORMATS
        extra: dict[str, Any] = {
            side: (target if kept else stem) + SIDE_EXTENSIONS[side] for side in sides
        }
        job = BatchJob(entry.source, target, recording=ids.get(target), output=entry.name)
        job = replace(job, **extra)
        if entry.fault:
            failed.append(failure(job, entry.fault))
        elif fault := _escape([*job.outputs, *job.folders], out_dir):
            failed.append(failure(job, f"{job.name}: {fault}"))
        else:
            jobs.append(job)
    if fault := _escape([summary := os.path.join(out_dir, NAME)], out_dir):
        raise SettingsError(fault)
    inputs = {path: None for job in jobs for path in files_read(job.source, settings)}
    own = [claim for job in jobs for claim in job.claims(job.name)]
    check_clashes([*own, Claim(summary), *claims], [*inputs, *also_read])
    return jobs, failed


def _escape(paths: list[str], out_dir: str) -> str | None:
    root = os.path.realpath(out_dir)
    for path in paths:
        if not PurePath(os.path.realpath(path)).is_relative_to(root):
            return f"{path} is a link that leads outside the output folder; remove the link"
    return None


def check_formats(jobs: list[BatchJob], settings: Settings) -> None:
    """What would fail every output of a format fails once."""
    for target in {extension_of(job.target): job.target for job in jobs}.values():
        check_output(target, settings.subtype, settings.rate)


def work(job: BatchJob, *, settings: Settings, resume: bool, for_kaldi: bool) -> Outcome:
    try:
        recipe = _recipe(job, settings)
        if resume and recipe and recipe == job.earlier.recipe and _is_whole(job):
            outcome = Outcome(replace(job.earlier, input=job.name, status="skipped"))
        else:
            outcome = _enhanced(job, settings, recipe)
        # Read here, as a shared disk may show a worker's new files to others only later.
        return replace(outcome, recording=read_recording(job) if for_kaldi else None)
    except Exception as error:
        named = isinstance(error, RankdefError) and job.name in str(error)
        outcome = failure(job, explain(error) if named else f"{job.name}: {explain(error)}")
        return replace(outcome, refused=isinstance(error, ForeignFileError))


def _recipe(job: BatchJob, settings: Settings) -> str:
    """A checksum of all that decides the outputs. There is none of a pipe or a missing file."""
    paths = files_read(job.source, settings)
    if preset := settings.array and not os.path.exists(settings.array):
        paths.remove(settings.array)
    if any(
        is_stream(path) or not os.access(path, os.R_OK) or os.path.isdir(path) for path in paths
    ):
        return ""
    # Files count by their bytes, and not by their names.
    array = settings.array if preset else None
    options = asdict(settings) | {"array": array, "noise_file": None, "threads": 0, "force": False}
    parts = [__version__, options, job.recording or recording_id(job.source), *map(checksum, paths)]
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:32]


def _is_whole(job: BatchJob) -> bool:
    """Whether each output that is asked for was made then, and has not changed."""
    folder = os.path.dirname(job.target)
    made = {os.path.join(folder, name): digits for name, digits in job.earlier.checksums.items()}
    tracks = [path for path in made if os.path.dirname(path) in job.folders]
    with suppress(OSError):
        asked = {*job.outputs, *map(first_track, job.folders), *tracks}
        return all(checksum(path) == made.get(path) for path in asked)
    return False


def _enhanced(job: BatchJob, settings: Settings, recipe: str) -> Outcome:
    warn, folder = Warnings(settings.strict), os.path.dirname(job.target)
    os.makedirs(folder, exist_ok=True)
    findings, report = run_job(job, settings, warn, known=job.earlier.checksums.values())
    made = [*job.outputs, *(track_path(x, name) for x in job.folders for name in findings.members)]
    files = {os.path.relpath(path, folder): checksum(path) for path in made if not is_stream(path)}
    snrs = [model.snr_db for model in findings.models if model.snr_db is not None]
    row = Row(
        job.name,
        job.output,
        "enhanced",
        seconds=f"{report['input']['seconds']:.3f}",
        speech_seconds="" if settings.live else f"{_speech_seconds(findings):.3f}",
        snr_db=f"{statistics.median(snrs):z.1f}" if snrs else "",
        removed_db="" if findings.removed_db is None else f"{findings.removed_db:z.1f}",
        talkers="" if settings.live else str(len(findings.talkers)),
        warnings=" | ".join(warn.messages),
        recipe=recipe,
        files=json.dumps(files),
    )
    return Outcome(row, warn.messages, findings.summary())


def _speech_seconds(findings: Findings) -> float:
    """In which anybody has a turn."""
    total = end = 0.0
    for start, stop, _ in sorted(findings.turns):
        total += max(stop - max(start, end), 0)
        end = max(end, stop)
    return total


def died(job: BatchJob) -> Outcome:
    return failure(
        job,
        f"{job.name}: its worker died (out of memory, or killed); "
        "run again with --resume, perhaps with a lower -j or fewer Dask workers",
    )
