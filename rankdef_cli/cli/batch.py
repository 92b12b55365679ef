"""`rankdef batch`."""

import os
from collections import Counter
from collections.abc import Generator, Iterable
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, Any

import click

from rankdef_cli.cli import windows
from rankdef_cli.cli.console import progress_bar, say, warning
from rankdef_cli.cli.options import (
    PATH,
    GroupedCommand,
    examples,
    option,
    quiet_option,
    settings_options,
    verbose_option,
)
from rankdef_cli.errors import RankdefError, SettingsError, require
from rankdef_cli.settings import Settings

if TYPE_CHECKING:
    from rankdef_cli.batch.entries import Entry
    from rankdef_cli.batch.jobs import BatchJob, Outcome
    from rankdef_cli.batch.summary import Summary


def _format(ctx: click.Context, param: click.Parameter, value: str | None) -> str | None:
    """An extension with its dot, or "same"."""
    if value is None or value.lower() == "same":
        return value and "same"
    from rankdef_cli.io.audio.containers import WRITABLE

    if (extension := f".{value.lower().removeprefix('.')}") not in WRITABLE:
        raise click.BadParameter(f"give same, or one of {', '.join(x[1:] for x in WRITABLE)}.")
    return extension


@click.command(
    "batch",
    cls=GroupedCommand,
    epilog=examples(
        "rankdef batch takes/ --out-dir clean/",
        "rankdef batch --list wav.scp --out-dir clean/ --data-dir data/ --config asr --resume",
        "rankdef batch clips/ --out-dir clean/ --format same",
        "rankdef batch takes/ --out-dir clean/ --scheduler tcp://head:8786",
    ),
)
@click.argument("paths", metavar="[IN]...", nargs=-1, type=PATH)
@option("Batch", "--out-dir", required=True, metavar="DIR", type=PATH, help="Where the outputs go.")
@option(
    "Batch",
    "--format",
    "form",
    metavar="EXT|same",
    callback=_format,
    help="Write this format, such as flac, mp3 or mov, or each input's own.",
)
@option(
    "Batch",
    "--data-dir",
    metavar="FOLDER",
    type=PATH,
    help="Write a Kaldi data folder. The outputs are then 16-bit WAV, with --turns.",
)
@option(
    "Batch",
    "--list",
    "lists",
    multiple=True,
    metavar="FILE",
    type=PATH,
    help="One path a line, or a Kaldi wav.scp.",
)
@option(
    "Batch",
    "-j",
    "--jobs",
    type=click.IntRange(1),
    metavar="N",
    help="Processes. Default: one for each core.",
)
@option(
    "Batch", "--resume", is_flag=True, help="Skip what was made from the same input and options."
)
@option(
    "Batch",
    "--scheduler",
    metavar="ADDRESS|local",
    help="Run on a Dask cluster, or start one on loopback.",
)
@settings_options(without=("raw_out",))
@option("Output", "--split", is_flag=True, help="Write tracks to NAME.talkers/ beside each output.")
@option("Output", "--turns", is_flag=True, help="Write NAME.rttm beside each output.")
@option("Output", "--dump-psd", is_flag=True, help="Write NAME.npz beside each output.")
@option("Output", "--report", is_flag=True, help="Write NAME.json beside each output.")
@option("Output", "--plot", is_flag=True, help="Write NAME.png beside each output.")
@quiet_option
@verbose_option
def command(
    paths: tuple[str, ...],
    out_dir: str,
    form: str | None,
    data_dir: str | None,
    lists: tuple[str, ...],
    jobs: int | None,
    resume: bool,
    scheduler: str | None,
    config: str,
    quiet: bool,
    verbose: bool,
    **options: Any,
) -> int:
    """Enhance many recordings with the same options.

    Each IN is a file, a quoted pattern of a take's files, or a folder, whose tree is mirrored. A
    recording that fails does not stop the rest; the exit status is then 1.
    """
    from rankdef_cli.batch import kaldi
    from rankdef_cli.batch.entries import in_format
    from rankdef_cli.batch.jobs import SIDE_EXTENSIONS, check_formats, plan_jobs
    from rankdef_cli.batch.summary import Summary
    from rankdef_cli.io.existing import Rule
    from rankdef_cli.io.outputs import Outputs
    from rankdef_cli.io.text.config import config_path, load_settings
    from rankdef_cli.io.text.geometry import load_geometry

    sides = {side for side in SIDE_EXTENSIONS if options.pop(side)}
    settings = load_settings(config, **options)
    if for_kaldi := data_dir is not None:
        settings, form, sides = kaldi.for_kaldi(settings, form), ".wav", sides | {"turns"}
    if not paths and not lists:
        raise SettingsError("nothing to enhance; give files, folders or --list")
    # What would fail every job fails once, now.
    if settings.array:
        load_geometry(settings.array)
    if "plot" in sides:
        require("matplotlib", "plot")
    entries = _entries(paths, lists, out_dir, quiet)
    if form:
        entries = [in_format(entry, form) for entry in entries]
    if for_kaldi:
        entries = [kaldi.listable(entry, out_dir) for entry in entries]
    claims = [] if data_dir is None else kaldi.claims(data_dir)
    read = [*lists, config_path(config)]
    planned, faults = plan_jobs(
        entries,
        out_dir,
        sorted(sides),
        settings,
        for_kaldi=for_kaldi,
        claims=claims,
        also_read=read,
    )
    if form:
        check_formats(planned, settings)
    summary = Summary(out_dir, _warn, force=settings.force)
    planned = [replace(job, earlier=summary.earlier(job.output)) for job in planned]

    rule = Rule() if data_dir is None else kaldi.folder_rule(data_dir, force=settings.force)
    with Outputs(rule, _warn) as outputs:
        folder = None
        if data_dir is not None:
            folder = kaldi.DataFolder(outputs, data_dir, kaldi.recording_ids(entries, out_dir))
        running = _start(planned, settings, jobs, scheduler, resume=resume, for_kaldi=for_kaldi)
        with closing(running):
            total = len(faults) + len(planned)
            outcomes = _follow(chain(faults, running), total, summary, quiet=quiet, verbose=verbose)
        summary.finish()
        if folder:
            folder.write([each.recording for each in outcomes if each.recording], _warn)
    if any(outcome.refused for outcome in outcomes):
        return 2
    return int(any(outcome.row.error for outcome in outcomes))


def _follow(
    running: Iterable["Outcome"], total: int, summary: "Summary", *, quiet: bool, verbose: bool
) -> list["Outcome"]:
    """Record and tell each outcome as it comes, and the failures together at the end."""
    outcomes = []
    try:
        with progress_bar("file", quiet=quiet, total=total) as progress:
            for outcome in running:
                outcomes.append(outcome)
                summary.add(outcome.row)
                for message in outcome.warnings:
                    warning(outcome.row.input, message)
                if verbose and outcome.summary:
                    say(f"{outcome.row.input}: {outcome.summary}")
                progress(len(outcomes), total)
    finally:
        for error in filter(None, (outcome.row.error for outcome in outcomes)):
            say(f"failed: {error}")
    counts = Counter(outcome.row.status for outcome in outcomes)
    if counts["failed"] or not quiet:
        say(", ".join(f"{counts[status]} {status}" for status in ("enhanced", "skipped", "failed")))
    return outcomes


def _warn(message: str) -> None:
    say(f"warning: {message}")


def _start(
    todo: list["BatchJob"],
    settings: Settings,
    jobs: int | None,
    scheduler: str | None,
    *,
    resume: bool,
    for_kaldi: bool,
) -> Generator["Outcome", None, None]:
    from rankdef_cli.batch.cluster import portable, run_on_cluster
    from rankdef_cli.batch.jobs import work
    from rankdef_cli.batch.local import run_locally
    from rankdef_cli.parallel import cores

    processes = max(1, min(jobs or cores(), len(todo)))
    settings = replace(
        settings, threads=settings.threads or (1 if scheduler else max(1, cores() // processes))
    )
    task = partial(
        work,
        settings=portable(settings) if scheduler else settings,
        resume=resume,
        for_kaldi=for_kaldi,
    )
    if scheduler:
        return run_on_cluster(todo, task, scheduler, processes, _warn)
    return run_locally(todo, task, processes)


def _entries(
    paths: tuple[str, ...], lists: tuple[str, ...], out_dir: str, quiet: bool
) -> list["Entry"]:
    from rankdef_cli.batch.entries import Found, file_entry, list_entries

    found = Found()
    for path in (each for given in paths for each in windows.recordings(given)):
        if os.path.isdir(path):
            found.search(path, out_dir)
        else:
            found.add(file_entry(path))
    for entry in (entry for path in lists for entry in list_entries(path)):
        found.add(entry)
    others = f"passed over {found.others} other file{'s' * (found.others > 1)}"
    if not found.entries:
        raise RankdefError(
            f"{', '.join(paths + lists)}: no audio files there"
            + f" ({others})" * bool(found.others)
            + "; check the path"
        )
    if found.others and not quiet:
        say(f"{others}, not audio")
    return found.entries
