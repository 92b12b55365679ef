"""A run of training, which lasts a given time and goes on from its checkpoint after a stop."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import torch

from training.batch import Batch
from training.beams import Beams
from training.mixtures import Mixer
from training.trainer import Trainer

_SAVE = 120  # seconds between checkpoints
# The share of the examples that come from each kind of scene.
SCENES = {"live": 0.08, "default": 0.19, "summed": 0.05}


@dataclass(frozen=True)
class Examples:
    mixer: Mixer
    scenes: Mapping[str, Beams]
    size: int  # of a batch

    def draw(self, step: int) -> Batch:
        """Scenes of `live` come first, among the examples that do not look ahead."""
        parts = {}
        for kind, beams in self.scenes.items():
            due = SCENES[kind] * self.size
            if beams and (count := int((step + 1) * due) - int(step * due)):
                parts[kind] = beams.draw(count)
        mixtures = self.mixer.draw(self.size - sum(len(part.powers) for part in parts.values()))
        first = [parts.pop("live")] if "live" in parts else []
        return Batch(*map(torch.cat, zip(*first, mixtures, *parts.values(), strict=True)))


def fit(trainer: Trainer, examples: Examples, checkpoint: Path, minutes: float) -> None:
    """Train until the run has lasted so many `minutes`, its earlier parts included."""
    began = time.monotonic() - trainer.seconds
    while trainer.seconds < 60 * minutes:
        losses, pause = [], min(trainer.seconds + _SAVE, 60 * minutes)
        while trainer.seconds < pause:
            batch = examples.draw(trainer.steps)
            losses.append(trainer.step(batch, trainer.seconds / 60 / minutes).mean())
            trainer.seconds = time.monotonic() - began
        loss = torch.stack(losses).mean()
        if not loss.isfinite():
            raise FloatingPointError(f"the loss is {loss}; {checkpoint} is from before that")
        trainer.save(checkpoint)
        print(f"{trainer.seconds / 60:.0f} min, step {trainer.steps}: loss {loss:.5f}", flush=True)
        for beams in examples.scenes.values():
            beams.look_for_more()
