"""`rankdef inspect`."""

import json
from collections.abc import Iterator
from typing import Any

import click

from rankdef_cli.cli.console import show
from rankdef_cli.cli.options import (
    PATH,
    GroupedCommand,
    examples,
    option,
    plot_option,
    settings_options,
)


@click.command(
    "inspect",
    cls=GroupedCommand,
    epilog=examples(
        "rankdef inspect in.wav --plot in.png",
        "rankdef inspect in.wav --array respeaker-usb-4 --json",
    ),
)
@click.argument("source", metavar="IN", type=PATH)
@settings_options(without=("subtype", "force", "raw_out"))
@option("Output", "--json", "as_json", is_flag=True, help="Print JSON.")
@plot_option
def command(source: str, config: str, as_json: bool, plot: str | None, **options: Any) -> None:
    """Show what enhance would find in a recording, with advice."""
    from rankdef_cli.io.config import load_settings
    from rankdef_cli.results.inspection import inspect

    found = inspect(source, load_settings(config, **options), plot)
    show(json.dumps(found, indent=2).split("\n") if as_json else _lines(found))


def _lines(found: dict[str, Any]) -> Iterator[str]:
    yield "{name}: {channels} channels, {rate} Hz, {subtype}, {seconds:.2f} s".format(
        **found["input"]
    )
    yield ""
    yield "channel  RMS dBFS  peak dBFS  verdict"
    for row in found["channels"]:
        rms, peak = ("-inf" if row[key] is None else row[key] for key in ("rms_db", "peak_db"))
        words = [row["verdict"], "reference" * (row["channel"] == found["reference"]), row["note"]]
        yield f"{row['channel']:7}  {rms:>8}  {peak:>9}  {', '.join(filter(None, words))}"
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
    if found["talkers"]:
        yield ""
        yield "talker    seconds  RMS dBFS" + "  azimuth  elevation" * (
            found["azimuth"] is not None
        )
    for row in found["talkers"]:
        level = "-inf" if row["level_db"] is None else row["level_db"]
        angles = (
            "" if row["azimuth"] is None else "  {azimuth:7.0f}  {elevation:9.0f}".format(**row)
        )
        yield f"{row['name']:8}  {row['seconds']:7.1f}  {level:>8}{angles}"
    yield ""
    yield from (f"Warning: {message}." for message in found["warnings"])
    yield from found["advice"]
