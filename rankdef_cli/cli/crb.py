"""`rankdef crb`."""

import click

from rankdef_cli.cli.console import show
from rankdef_cli.cli.options import PATH, examples
from rankdef_cli.settings import number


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
def command(
    sweep: str,
    array: str | None,
    doa: float,
    rank: int,
    frequency: float,
    trials: int,
    seed: int,
    plot: str | None,
) -> None:
    """Print estimator errors beside their Cramér-Rao bounds.

    Runs the paper's Monte-Carlo study and prints CSV. Errors and bounds are divided by the square
    of the true PSD.
    """
    from rankdef_cli.evaluation.study import PAPER_ARRAY, SWEEPS, Row, run_sweep
    from rankdef_cli.io.geometry import load_geometry
    from rankdef_cli.io.outputs import Outputs, check_distinct
    from rankdef_cli.results.plot import check_plot_name, draw_bounds

    positions = load_geometry(array).positions if array else PAPER_ARRAY
    if plot:
        check_plot_name(plot)
        check_distinct([plot], [array] if array else [])
    with Outputs() as outputs:
        file = outputs.open(plot) if plot else None
        rows = run_sweep(
            sweep, positions, azimuth=doa, rank=rank, frequency=frequency, trials=trials, seed=seed
        )
        if file:
            draw_bounds(file, rows, SWEEPS[sweep][0])
    show([",".join(Row._fields), *("{},{},{},{},{:.6g},{:.6g}".format(*row) for row in rows)])
