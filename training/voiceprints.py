"""The command behind `make voiceprints`: train the network that tells voices apart.

A voice of the corpus is another at each other speed. The network learns to name the voice from
a second or two that has been through a room, a colouring and a Wiener gain, as our output has.
"""

from collections import defaultdict
from itertools import product
from pathlib import Path

import click
import numpy as np
import soxr
import torch
from numpy.random import Generator
from scipy import signal
from torch import Tensor, nn
from torch.nn import functional

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import power
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.network.features import grid_for
from rankdef_cli.network.voiceprint import DILATIONS, HEARD, SIZE, WEIGHTS, shapes_of
from training.corpus import NARROW, RATE, Sounds, files_of
from training.example import STORED_PRINT, example_shapes
from training.rooms import early, response
from training.shaping import convolved, log_uniform

_STFT = Stft.design(NARROW, 44, 0.75)
_BANDS, _WIDTHS = HEARD.stop - HEARD.start, (160, 160, 256)
# The sources that name their voices.
_ONE_VOICE_EACH = {
    "librispeech-dev",
    "librispeech-train",
    "librispeech-more",
    "speechocean",
    "emodb",
}
_SPEEDS = (86, 93, 100, 108, 116)  # percent
_TAKES, _TAKE = (4, 18), 5 * RATE  # the fewest and most of a voice, each in its own room; samples
_BATCH, _STEPS = 128, (24, 100)  # examples, and the shortest and longest
_SCALE, _MARGIN = 24.0, 0.15  # of the cosines in the softmax


class Network(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.ModuleList(
            nn.Conv1d(before, after, 3 if reach else 1, padding=reach, dilation=reach or 1)
            for before, after, reach in zip((_BANDS, *_WIDTHS), _WIDTHS, DILATIONS, strict=False)
        )
        self.exit = nn.Linear(_WIDTHS[-1], SIZE)

    def forward(self, shapes: Tensor, counts: Tensor) -> Tensor:
        """(batch, steps, bands) and (batch, steps) → the mean vectors, (batch, SIZE)."""
        x = shapes.mT
        for layer in self.layers:
            x = layer(x).relu()
            x = x * (x.square().mean(1, keepdim=True) + 1e-5).rsqrt()
        return self.exit((x @ (counts / counts.sum(1, keepdim=True))[..., None])[..., 0])


def _voices(rng: Generator, folder: Path) -> list[Array]:
    """The log powers of each voice of one part of the corpus, (steps, bands)."""
    grid, files, voices = grid_for(_STFT), defaultdict(list), []
    for path in files_of(folder, "speech"):
        if path.parent.name in _ONE_VOICE_EACH:
            files[path.parent.name.partition("-")[0], path.name.partition("_")[0]].append(path)
    for paths, speed in product(files.values(), _SPEEDS):
        one, takes = Sounds.read(paths, "speech"), []
        for _ in range(np.clip((one.sizes / one.rates).sum() * RATE // _TAKE, *_TAKES).astype(int)):
            dry = one.excerpt(rng, _TAKE, RATE * 100 // speed)
            whole = response(rng, log_uniform(rng, 0.2, 0.9), rng.uniform(-6, 12), RATE)
            heard = convolved(dry, whole * np.maximum(early(RATE), rng.uniform(0, 0.6)))
            heard = soxr.resample(heard.astype(np.float32), RATE, NARROW)
            powers = power(_STFT.analyse(heard[None])[..., 0]).T
            whole_steps = powers[None, : len(powers) // grid.stride * grid.stride]
            logs = grid.pooled(whole_steps)[0, :, HEARD]
            levels = np.exp(logs).mean(1)
            takes.append(logs[signal.medfilt(levels, 15) > 0.003 * levels.mean()])
        voices.append(np.concatenate(takes).astype(np.float16))
    return voices


def _examples(rng: Generator, voices: list[Array], steps: int) -> list[Tensor]:
    """The shapes and counts of an excerpt of each."""

    def curves(knots: int, spread: float) -> Array:
        points, bands = rng.normal(0, spread, (len(voices), knots)), np.arange(_BANDS)
        return np.array(
            [[np.interp(bands, np.linspace(0, _BANDS, knots), x)] for x in points], "f4"
        )

    logs = np.stack([x[rng.integers(len(x) - steps) :][:steps] for x in voices]).astype("f4")
    speech = np.exp(logs + curves(4, 0.9) + curves(14, 0.5))
    under = rng.uniform(1, 8, (len(voices), 1, 1)).astype("f4")  # nepers
    noise = np.exp(curves(6, 1.2) - under - np.linspace(0, 3, _BANDS, dtype="f4"))
    noise *= speech.mean((1, 2), keepdims=True)
    noisy = speech + noise * rng.standard_exponential(speech.shape, np.float32)
    gains = np.maximum(speech / (speech + noise), 0.06) ** rng.uniform(0.5, 2)
    return [torch.from_numpy(x) for x in shapes_of(noisy * gains)]


def _errors(network: Network, voices: list[Array], steps: int) -> float:
    """The equal error rate for pairs of excerpts of so many steps."""
    rng, halves = np.random.default_rng(0), [np.array_split(x, 2) for x in voices] * 4
    with torch.no_grad():
        left, right = (
            functional.normalize(network(*_examples(rng, [x[side] for x in halves], steps)))
            for side in (0, 1)
        )
    cosines, names = (left @ right.T).numpy(), np.arange(len(halves)) % len(voices)
    same, other = cosines[names[:, None] == names], cosines[names[:, None] != names]
    return float(min(max((same < x).mean(), (other >= x).mean()) for x in np.linspace(0, 1, 100)))


def _fit(rng: Generator, voices: list[Array], held_out: list[Array], steps: int) -> Network:
    network, centres = Network(), nn.Parameter(0.1 * torch.randn(len(voices), SIZE))
    optimiser = torch.optim.AdamW([*network.parameters(), centres], weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 4e-3, steps, pct_start=0.1)
    odds = np.sqrt([len(x) for x in voices])
    for step in range(1, steps + 1):
        names = rng.choice(len(voices), _BATCH, p=odds / odds.sum())
        prints = network(*_examples(rng, [voices[x] for x in names], int(rng.integers(*_STEPS))))
        cosines = functional.normalize(prints) @ functional.normalize(centres).T
        margins = functional.one_hot(torch.from_numpy(names), len(voices)) * _MARGIN * step / steps
        loss = functional.cross_entropy(_SCALE * (cosines - margins), torch.from_numpy(names))
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
        if step % 500 == 0:
            errors = ", ".join(f"{_errors(network, held_out, x):.1%}" for x in (45, 135))
            print(f"step {step}: loss {loss.item():.2f}; errors in 1 s, 3 s: {errors}", flush=True)
    return network


@click.command()
@click.option("--work", type=click.Path(file_okay=False, path_type=Path), default="out/training")
@click.option("--steps", type=click.IntRange(10), default=8000, show_default=True)
def main(work: Path, steps: int) -> None:
    """Train the voiceprint network, and replace the package's weights for it."""
    torch.manual_seed(0)
    torch.set_flush_denormal(True)
    rng = np.random.default_rng(0)
    voices, held_out = (_voices(rng, work / "corpus" / part) for part in ("train", "held"))
    network = _fit(rng, voices, held_out[len(_SPEEDS) // 2 :: len(_SPEEDS)], steps).half()
    np.savez(WEIGHTS, **{name: x.numpy() for name, x in network.state_dict().items()})
    shapes = torch.from_numpy(example_shapes())[None]
    np.save(STORED_PRINT, network.float()(shapes, torch.ones(shapes.shape[:2]))[0].detach().numpy())


if __name__ == "__main__":
    main()
