"""The commands that make one run: `enhance`, `inspect`, `score` and `crb`."""

import json
from collections.abc import Iterator
from functools import partial
from typing import Any

import click

from rankdef_cli.cli import windows
from rankdef_cli.cli.console import progress_bar, say, show, warning
from rankdef_cli.cli.options import (
    PATH,
    GroupedCommand,
    examples,
    option,
    plot_option,
    quiet_option,
    settings_options,
    verbose_option,
)
from rankdef_cli.errors import Warnings, naming
from rankdef_cli.settings import number

_METERED = ("loudness_lufs", "true_peak_dbtp")


@click.command(
    "enhance",
    cls=GroupedCommand,
    context_settings={"allow_extra_args": True},
    epilog=examples(
        "rankdef enhance in.wav out.wav",
        "rankdef enhance camera.mp4 host.wav guest.m4a -o out.wav",
        "rankdef enhance interview.mov clean.mov --config podcast",
        "rankdef enhance meeting.wav out.wav --split tracks --turns meeting.rttm",
        "rankdef enhance 'utt.CH*.wav' out.flac --lead-in 1.5",
        "rankdef enhance in.wav out.wav --config paper --array mics.csv --doa 90",
        "sox in.wav -t wav - | rankdef enhance - - | sox - out.flac",
    ),
)
@click.argument("source", metavar="IN", type=PATH)
@click.argument("target", metavar="OUT", type=PATH, required=False)
@option(
    "Output",
    "-o",
    "--output",
    metavar="FILE",
    type=PATH,
    help="Name OUT here. Every argument is then a file of one take.",
)
@settings_options()
@option(
    "Output",
    "--split",
    metavar="FOLDER",
    type=PATH,
    help="Write a track for each talker: talker1.wav and so on.",
)
@option("Output", "--turns", metavar="FILE.rttm", type=PATH, help="Write who speaks when.")
@option(
    "Output", "--dump-psd", metavar="FILE.npz", type=PATH, help="Write every frame's PSD estimates."
)
@option(
    "Output",
    "--report",
    metavar="FILE.json",
    type=PATH,
    help="Write the settings, the findings and the warnings.",
)
@plot_option
@quiet_option
@verbose_option
def enhance_command(
    source: str,
    target: str | None,
    output: str | None,
    config: str,
    dump_psd: str | None,
    report: str | None,
    plot: str | None,
    turns: str | None,
    split: str | None,
    quiet: bool,
    verbose: bool,
    **options: Any,
) -> None:
    """Enhance one recording into one mono file.

    IN is an audio or video file, - for a pipe, or a quoted pattern of a take's mono and stereo
    files. With -o, several files of any rates and starts are lined up. OUT has IN's length, in the
    format of its extension, such as .wav, .flac or .mp3. As .mp4, .mov or .mkv it has IN's picture
    too. - writes WAV to a pipe.
    """
    from rankdef_cli.io.text.config import config_path, load_settings
    from rankdef_cli.job import Job, run_job

    take, target = _in_and_out(source, target, output)
    settings = load_settings(config, **options)
    job = Job(take, target, dump_psd, report, plot, turns, split)
    warn = Warnings(settings.strict, partial(warning, job.name))
    with progress_bar("s", quiet=quiet) as progress:
        findings, _ = run_job(job, settings, warn, progress, also_read=[config_path(config)])
    if not quiet:
        say(findings.summary())
    for model in findings.models if verbose else ():
        say(model.summary())


def _in_and_out(
    first: str, second: str | None, output: str | None
) -> tuple[str | tuple[str, ...], str]:
    context = click.get_current_context()
    if output is not None:
        return (first if second is None else (first, second, *context.args)), output
    if second is None:
        context.fail("Missing argument 'OUT'.")
    if context.args:
        context.fail(
            f"Got {2 + len(context.args)} files. If they are one take, name the output with -o; "
            "for separate recordings, use `rankdef batch`."
        )
    return first, second


@click.command(
    "inspect",
    cls=GroupedCommand,
    epilog=examples(
        "rankdef inspect in.wav --plot in.png",
        "rankdef inspect in.wav --array respeaker-usb-4 --json",
    ),
)
@click.argument("source", metavar="IN", type=PATH)
@settings_options(without=("subtype", "raw_out"))
@option("Output", "--json", "as_json", is_flag=True, help="Print JSON.")
@plot_option
def inspect_command(
    source: str, config: str, as_json: bool, plot: str | None, **options: Any
) -> None:
    """Show what enhance would find in a recording, with advice."""
    from rankdef_cli.io.text.config import load_settings
    from rankdef_cli.report.inspection import inspect

    found = inspect(source, load_settings(config, **options), plot)
    show(json.dumps(found, indent=2).split("\n") if as_json else _lines(found))


def _decibels(row: dict[str, Any], *keys: str) -> list[str]:
    return ["-inf" if row[key] is None else f"{row[key]:.1f}" for key in keys]


def _lines(found: dict[str, Any]) -> Iterator[str]:
    yield "{name}: {channels} channels, {rate} Hz, {subtype}, {seconds:.2f} s".format(
        **found["input"]
    )
    yield ""
    yield "channel  RMS dBFS  peak dBFS   LUFS   dBTP  verdict"
    for row in found["channels"]:
        levels = "{:>8}  {:>9}  {:>5}  {:>5}".format(
            *_decibels(row, "rms_db", "peak_db", *_METERED)
        )
        words = [row["verdict"], "reference" * (row["channel"] == found["reference"]), row["note"]]
        yield f"{row['channel']:7}  {levels}  {', '.join(filter(None, words))}"
    lead_in = f"{found['lead_in']:.2f} s" if found["lead_in"] else "none"
    yield ""
    yield f"lead-in     {lead_in}" + ", noise as given" * (found["noise_source"] == "given")
    if found["snr_db"] is not None:
        yield f"SNR         {found['snr_db']:.0f} dB, estimated"
    if found["rank_by_band"]:
        yield "noise rank  " + ", ".join(
            f"{band} Hz: {rank}" for band, rank in found["rank_by_band"].items()
        )
    if found["azimuth"] is not None:
        yield (
            f"direction   azimuth {found['azimuth']:.0f} degrees, elevation "
            f"{found['elevation']:.0f}"
        )
    loudness, peak = _decibels(found["finished"], *_METERED)
    yield f"output      loudness {loudness} LUFS, true peak {peak} dBTP"
    if found["talkers"]:
        yield ""
        yield "talker    seconds  RMS dBFS" + "  azimuth  elevation" * (
            found["azimuth"] is not None
        )
    for row in found["talkers"]:
        (level,) = _decibels(row, "level_db")
        angles = (
            "" if row["azimuth"] is None else "  {azimuth:7.0f}  {elevation:9.0f}".format(**row)
        )
        own = "" if row["channel"] is None else "  on channel {channel}, in {file}".format(**row)
        yield f"{row['name']:8}  {row['seconds']:7.1f}  {level:>8}{angles}{own}"
    yield ""
    yield from (f"Warning: {message}." for message in found["warnings"])
    yield from found["advice"]


@click.command("score", epilog=examples("rankdef score clean.wav in.wav out.wav"))
@click.argument("reference", type=PATH)
@click.argument("files", metavar="FILE...", nargs=-1, required=True, type=PATH)
@click.option(
    "--json", "as_json", is_flag=True, help="Print a JSON list with one object for each file."
)
def score_command(reference: str, files: tuple[str, ...], as_json: bool) -> None:
    """Measure files against a clean reference.

    Gives PESQ (raw P.862 and wide-band), fwSNRseg in dB, LLR and ESTOI, for channel 1 at 16 kHz.
    Lower is better for LLR, and higher for the rest.
    """
    from rankdef_cli.report.scores import MEASURES, read_for_scoring, score

    clean = read_for_scoring(reference, partial(warning, reference))
    rows: list[dict[str, Any]] = []
    for name in (match for given in files for match in windows.matches(given)):
        with naming(name):
            warn = partial(warning, name)
            rows.append({"file": name, **score(clean, read_for_scoring(name, warn), warn)})
    if as_json:
        show(json.dumps(rows, indent=2).split("\n"))
        return
    show(["".join(f"{measure:>9} " for measure in MEASURES) + " file"])
    show("".join(f"{row[key]:9.3f} " for key in MEASURES) + f" {row['file']}" for row in rows)


@click.command(
    "crb",
    context_settings={"show_default": True},
    epilog=examples(
        "rankdef crb --sweep srr --plot srr.png",
        "rankdef crb --array respeaker-6 --doa 30 --rank 1 --frequency 1000",
    ),
)
@click.option(
    "--sweep",
    type=click.Choice(["snapshots", "srr", "srnr", "snr"]),
    default="snapshots",
    help="What to vary.",
)
@click.option(
    "--array",
    metavar="NAME|FILE",
    type=PATH,
    help="Microphone positions. Default: a line of 8, 6 cm apart.",
)
@click.option(
    "--doa", type=number(-360, 360), metavar="DEGREES", default=90, help="The talker's azimuth."
)
@click.option("--rank", type=number(0, 62, int), metavar="T", default=2, help="Directional noises.")
@click.option(
    "--frequency", type=number(20, 96000), metavar="HZ", default=2000, help="Of the snapshots."
)
@click.option(
    "--trials", type=number(1, 1e7, int), metavar="N", default=1000, help="At each point."
)
@click.option(
    "--seed", type=number(0, 2**32, int), metavar="N", default=0, help="Of the random draws."
)
@click.option("--plot", metavar="FILE.png", type=PATH, help="Draw the figure.")
@click.option("--force", is_flag=True, help="Replace any file that has the figure's name.")
def crb_command(
    sweep: str,
    array: str | None,
    doa: float,
    rank: int,
    frequency: float,
    trials: int,
    seed: int,
    plot: str | None,
    force: bool,
) -> None:
    """Print estimator errors beside their Cramér-Rao bounds.

    Runs the paper's Monte-Carlo study and prints CSV. Errors and bounds are divided by the square
    of the true PSD.
    """
    from rankdef_cli.io.clashes import Claim, check_clashes
    from rankdef_cli.io.existing import Rule
    from rankdef_cli.io.outputs import Outputs
    from rankdef_cli.io.text.geometry import load_geometry
    from rankdef_cli.report.plot import check_plot_name, draw_bounds
    from rankdef_cli.report.study import PAPER_ARRAY, SWEEPS, Row, run_sweep

    positions = load_geometry(array).positions if array else PAPER_ARRAY
    if plot:
        check_plot_name(plot)
        check_clashes([Claim(plot)], [array] if array else [])
    with Outputs(Rule(force), partial(warning, "crb")) as outputs:
        file = outputs.open(plot) if plot else None
        rows = run_sweep(
            sweep, positions, azimuth=doa, rank=rank, frequency=frequency, trials=trials, seed=seed
        )
        if file:
            draw_bounds(file, rows, SWEEPS[sweep][0])
    show([",".join(Row._fields), *("{},{},{},{},{:.6g},{:.6g}".format(*row) for row in rows)])
