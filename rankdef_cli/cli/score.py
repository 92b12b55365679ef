"""`rankdef score`."""

import json
from functools import partial
from typing import Any

import click

from rankdef_cli.cli import windows
from rankdef_cli.cli.console import show, warning
from rankdef_cli.cli.options import PATH, examples
from rankdef_cli.errors import naming


@click.command("score", epilog=examples("rankdef score clean.wav in.wav out.wav"))
@click.argument("reference", type=PATH)
@click.argument("files", metavar="FILE...", nargs=-1, required=True, type=PATH)
@click.option(
    "--json", "as_json", is_flag=True, help="Print a JSON list with one object for each file."
)
def command(reference: str, files: tuple[str, ...], as_json: bool) -> None:
    """Measure files against a clean reference.

    Gives PESQ (raw P.862 and wide-band), fwSNRseg in dB, LLR and ESTOI, for channel 1 at 16 kHz.
    Lower is better for LLR, and higher for the rest.
    """
    from rankdef_cli.evaluation.scoring import MEASURES, read_for_scoring, score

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
