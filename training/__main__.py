"""The command behind `make model`."""

from pathlib import Path

import click
import torch
from tqdm import tqdm

from rankdef_cli.network.layers import trained_weights
from training.batches import Material
from training.corpus import Corpus, load
from training.export import export
from training.fit import fit
from training.model import Network
from training.scenes import make_scene

_FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)
_LIVE = 4  # one scene in so many goes through `live`
_HELD_OUT = 25  # scenes to train on, for each to validate on
_SHARE = 0.25  # of the examples that are scenes


def _material(corpus: Corpus, folder: Path, numbers: range) -> Material:
    folder.mkdir(exist_ok=True)
    for number in tqdm(numbers, folder.name, disable=None):
        make_scene(corpus, folder, number, "live" if number % _LIVE == _LIVE - 1 else "default")
    return Material(corpus, *(sorted(folder.glob(f"{x}-*.npy")) for x in ("live", "default")))


@click.command()
@click.option("--speech", type=_FOLDER, multiple=True, required=True, help="Of clean voices.")
@click.option("--noise", type=_FOLDER, multiple=True, required=True, help="Of any other sound.")
@click.option("--skip", multiple=True, help="A pattern for the names of files to leave out.")
@click.option("--work", type=click.Path(file_okay=False, path_type=Path), required=True)
@click.option("--steps", type=click.IntRange(1), default=16000, show_default=True)
@click.option("--scenes", type=click.IntRange(0), default=700, show_default=True)
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
@click.option("--warm", is_flag=True, help="Start from the package's weights.")
def main(
    speech: tuple[Path, ...],
    noise: tuple[Path, ...],
    skip: tuple[str, ...],
    work: Path,
    steps: int,
    scenes: int,
    seed: int,
    warm: bool,
) -> None:
    """Train the network, and replace the package's weights. Run it again to go on after a stop."""
    torch.manual_seed(seed)
    torch.set_flush_denormal(True)
    try:
        corpus, held_out = load(speech, noise, work / "corpus", skip=skip)
    except ValueError as error:
        raise click.ClickException(str(error)) from error
    first = seed << 32
    material = _material(corpus, work / "scenes", range(first, first + scenes))
    checks = _material(held_out, work / "held", range(first, first + scenes // _HELD_OUT))
    network, checkpoint = Network(), work / "checkpoint.pt"
    if warm:
        network.load_state_dict({key: torch.tensor(x) for key, x in trained_weights().items()})
    export(fit(network, material, checks, checkpoint, steps=steps, seed=seed, share=_SHARE))


main()
