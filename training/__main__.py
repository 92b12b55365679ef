"""The commands behind `make corpus`, `make scenes` and `make model`."""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import click
import numpy as np
import torch
from tqdm import tqdm

from rankdef_cli.dsp import Array
from training.beams import Beams
from training.corpus import Corpus, Sounds, files_of
from training.export import export
from training.fit import SCENES, Examples, fit
from training.judge import judge, through_export, through_package
from training.mixtures import Mixer
from training.model import Network
from training.prepare import prepare
from training.scenes import make_scene
from training.sources import recordings, sources
from training.synthesis import synthesise
from training.trainer import Trainer

_WEIGHTS = Path(__file__).with_name("weights.pt")  # the best so far


@click.group()
@click.option("--work", type=click.Path(file_okay=False, path_type=Path), default="out/training")
@click.pass_context
def main(context: click.Context, work: Path) -> None:
    """Train the network. Downloads, the corpus, scenes and checkpoints are kept in WORK."""
    context.obj = work


@main.command()
@click.pass_obj
def corpus(work: Path) -> None:
    """Download the public sources, and prepare the corpus from them."""
    with ProcessPoolExecutor() as pool:
        jobs = []
        for source in sources():
            found = recordings(source, source.origin, work / "sources") if source.origin else {}
            for name, paths in found.items():
                jobs.append(pool.submit(prepare, source, name, paths, len(found), work / "corpus"))
        for job in tqdm(jobs, "voices and sounds", disable=None):
            job.result()
    made = [source for source in sources() if not source.origin]
    for part in (work / "corpus/train", work / "corpus/held"):
        recorded = [
            x for x in files_of(part, "speech") if all(x.parent.name != y.name for y in made)
        ]
        speech = Sounds.read(recorded, "speech")
        for source in tqdm(made, f"synthesis for {part.name}", disable=None):
            synthesise(source, part, speech)


def _make_scenes(sounds: Corpus, folder: Path, numbers: range) -> None:
    for number in numbers:
        if not any(folder.glob(f"*-{number}.npy")):
            make_scene(sounds, folder, number)


@main.command()
@click.option("--count", type=click.IntRange(1), default=600, show_default=True)
@click.option("--jobs", type=click.IntRange(1), default=2, show_default=True)
@click.pass_obj
def scenes(work: Path, count: int, jobs: int) -> None:
    """Put simulated arrays through the engine, for its beams and their clues."""
    (work / "scenes").mkdir(parents=True, exist_ok=True)
    make = partial(_make_scenes, Corpus.read(work / "corpus/train"), work / "scenes")
    fork = multiprocessing.get_context("fork")  # which shares the corpus
    workers = [fork.Process(target=make, args=(range(x, count, jobs),)) for x in range(jobs)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    if any(worker.exitcode for worker in workers):
        raise click.ClickException("some scenes could not be made")


@main.command()
@click.option("--minutes", type=click.FloatRange(0, min_open=True), required=True)
@click.option("--run", default="run", show_default=True, help="The name of its checkpoint.")
@click.option("--anew", is_flag=True, help="Start from random weights, not from the best so far.")
@click.option(
    "--rate", type=float, default=5e-4, show_default=True, help="Its peak; --anew wants 4e-3."
)
@click.option("--batch", type=click.IntRange(4), help="Examples in a step: 128 on CUDA, or else 6.")
@click.option("--threads", type=click.IntRange(1), default=1, show_default=True)
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
@click.pass_obj
def train(
    work: Path,
    minutes: float,
    run: str,
    anew: bool,
    rate: float,
    batch: int | None,
    threads: int,
    seed: int,
) -> None:
    """Train on CUDA if there is one, or else on the CPU. Run it again to go on after a stop."""
    torch.manual_seed(seed)
    torch.set_num_threads(threads)
    torch.set_flush_denormal(True)
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    network, checkpoint = Network(), work / f"{run}.pt"
    if not anew:
        network.load_state_dict(torch.load(_WEIGHTS))
    trainer = Trainer(network, device, rate)
    if checkpoint.exists():
        trainer.load(checkpoint)
    if device.type == "cuda":
        trainer.compile()
    size = batch or (128 if device.type == "cuda" else 6)
    # A run that goes on draws other examples than it began with.
    seeds = np.random.SeedSequence([seed, trainer.steps]).generate_state(1 + len(SCENES)).tolist()
    mixer = Mixer(Corpus.read(work / "corpus/train"), max(size, 12), seeds.pop(), device)
    beams = {kind: Beams(work / "scenes", kind, seeds.pop(), device) for kind in SCENES}
    fit(trainer, Examples(mixer, beams, size), checkpoint, minutes)


@main.command()
@click.option("--run", default="run", show_default=True, help="The name of its checkpoint.")
@click.pass_obj
def keep(work: Path, run: str) -> None:
    """Replace weights.pt with a run's weights, from which new runs then start."""
    weights = torch.load(work / f"{run}.pt", "cpu")["average"]
    torch.save({name: weight.half() for name, weight in weights.items()}, _WEIGHTS)


@main.command(name="judge")
@click.option("--run", help="The name of a checkpoint, in place of weights.pt.")
@click.pass_obj
def judge_run(work: Path, run: str | None) -> None:
    """Export a network, and score it beside the package's on the held-out voices and noises."""
    network, folder = Network(), work / "exported"
    weights = torch.load(work / f"{run}.pt", "cpu")["average"] if run else torch.load(_WEIGHTS)
    network.load_state_dict(weights)
    export(network, folder)
    held_out = Corpus.read(work / "corpus/held")
    systems: dict[str, Callable[[Array], Array]] = {
        "input": np.asarray,
        "the package's": through_package,
        "this one": partial(through_export, folder),
        "this one, live": partial(through_export, folder, causal=True),
    }
    for name, system in systems.items():
        scores = judge(system, held_out).items()
        click.echo(f"{name:15}" + "; ".join(f"{key} {x[0]:.2f} / {x[1]:.3f}" for key, x in scores))


if __name__ == "__main__":
    main()
