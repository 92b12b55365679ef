"""`rankdef batch`."""

import os
from contextlib import closing
from dataclasses import replace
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

if TYPE_CHECKING:
    from rankdef_cli.batch.entries import Entry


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
        "rankdef batch --list wav.scp --out-dir clean/ --config asr --resume",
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
    from rankdef_cli.batch.cluster import run_on_cluster
    from rankdef_cli.batch.entries import in_format
    from rankdef_cli.batch.jobs import SIDE_EXTENSIONS, check_formats, is_finished, plan_jobs
    from rankdef_cli.batch.local import run_locally
    from rankdef_cli.io.text.config import load_settings
    from rankdef_cli.io.text.geometry import load_geometry
    from rankdef_cli.parallel import cores

    sides = [side for side in SIDE_EXTENSIONS if options.pop(side)]
    settings = load_settings(config, **options)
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
    planned, failed = plan_jobs(entries, out_dir, sides, settings)
    if form:
        check_formats(planned, settings)
    todo = [job for job in planned if not (resume and is_finished(job))]
    processes = max(1, min(jobs or cores(), len(todo)))
    settings = replace(
        settings, threads=settings.threads or (1 if scheduler else max(1, cores() // processes))
    )
    outcomes = (
        run_on_cluster(todo, settings, scheduler, processes, lambda text: say(f"warning: {text}"))
        if scheduler
        else run_locally(todo, settings, processes)
    )

    done = 0
    try:
        with closing(outcomes), progress_bar("file", quiet=quiet, total=len(todo)) as progress:
            for count, outcome in enumerate(outcomes, 1):
                for message in outcome.warnings:
                    warning(outcome.source, message)
                if outcome.error:
                    failed.append(outcome)
                elif verbose:
                    say(f"{outcome.source}: {outcome.summary}")
                done += not outcome.error
                progress(count, len(todo))
    finally:
        for outcome in failed:
            say(f"failed: {outcome.error}")
    if failed or not quiet:
        say(f"{done} enhanced, {len(planned) - len(todo)} skipped, {len(failed)} failed")
    return int(bool(failed))


def _entries(
    paths: tuple[str, ...], lists: tuple[str, ...], out_dir: str, quiet: bool
) -> list["Entry"]:
    from rankdef_cli.batch.entries import Found, file_entry, list_entries

    found = Found()
    for path in (each for given in paths for each in windows.recordings(given)):
        if os.path.isdir(path):
            found.search(path, out_dir)
        else:
            found.entries.append(file_entry(path))
    found.entries += [entry for path in lists for entry in list_entries(path)]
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
