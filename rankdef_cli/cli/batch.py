"""`rankdef batch`."""

import os
from collections.abc import Generator
from contextlib import closing
from dataclasses import replace
from functools import partial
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
    from rankdef_cli.batch.jobs import Outcome
    from rankdef_cli.job import Job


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
    "Batch", "--resume", is_flag=True, help="Skip recordings whose outputs are there and newer."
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
    from rankdef_cli.batch.jobs import (
        SIDE_EXTENSIONS,
        check_formats,
        is_finished,
        plan_jobs,
        recalled,
    )
    from rankdef_cli.engine.plan import files_read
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
    planned, outcomes = plan_jobs(entries, out_dir, sorted(sides), settings, for_kaldi=for_kaldi)
    if form:
        check_formats(planned, settings)
    skipped = {job for job in planned if resume and is_finished(job)}
    todo = [job for job in planned if job not in skipped]

    with Outputs() as outputs:
        folder, passed = None, len(skipped)
        if data_dir is not None:
            read = [path for entry in entries for path in files_read(entry.source, settings)]
            kaldi.check_clear(data_dir, planned, [*read, *lists, config_path(config)])
            folder = kaldi.DataFolder(outputs, data_dir, kaldi.recording_ids(entries, out_dir))
            earlier = [recalled(job) for job in planned if job in skipped]
            outcomes, passed = outcomes + earlier, sum(not each.error for each in earlier)
        done = 0
        running = _start(todo, settings, jobs, scheduler, for_kaldi=for_kaldi)
        try:
            with closing(running), progress_bar("file", quiet=quiet, total=len(todo)) as progress:
                for count, outcome in enumerate(running, 1):
                    for message in outcome.warnings:
                        warning(outcome.source, message)
                    if verbose and not outcome.error:
                        say(f"{outcome.source}: {outcome.summary}")
                    outcomes.append(outcome)
                    done += not outcome.error
                    progress(count, len(todo))
        finally:
            failed = [outcome.error for outcome in outcomes if outcome.error]
            for error in failed:
                say(f"failed: {error}")
        if failed or not quiet:
            say(f"{done} enhanced, {passed} skipped, {len(failed)} failed")
        if folder:
            folder.write([each.recording for each in outcomes if each.recording], _warn)
    return int(bool(failed))


def _warn(message: str) -> None:
    say(f"warning: {message}")


def _start(
    todo: list["Job"],
    settings: Settings,
    jobs: int | None,
    scheduler: str | None,
    *,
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
        work, settings=portable(settings) if scheduler else settings, for_kaldi=for_kaldi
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
    if count := found.without_ffmpeg:
        say(
            f"warning: passed over {count} file{'s' * (count > 1)} that only ffmpeg reads; "
            "put ffmpeg and ffprobe on PATH"
        )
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
