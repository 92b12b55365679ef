"""The training loop. A step's examples depend only on the seed and its number, so it resumes."""

import copy
import os
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from training.batches import CAUSAL, SCORED, Batch, Material
from training.model import Network, mask_loss

_RATE, _WARM_UP, _DECAY = 2e-3, 100, 0.6  # the peak, steps up to it, and the share spent falling
_VOICE = 0.015  # the weight of the loss on whether a step holds a voice
_AVERAGED = 200  # steps over which the weights that are shipped are averaged
_SAVE = 250  # steps between checkpoints


def _losses(network: Network, *tensors: Tensor) -> Tensor:
    bands, cells, heard, wanted, cosines, voice = tensors
    with torch.autocast("cpu", torch.bfloat16):
        logits, voiced = network(bands, cells, CAUSAL, SCORED)
    mistaken = functional.binary_cross_entropy_with_logits(voiced, voice, reduction="none")
    return mask_loss(logits, heard, wanted, cosines) + _VOICE * mistaken.mean(1)


def _optimisers(network: Network) -> list[torch.optim.Optimizer]:
    """Muon for the trunk's matrices, and AdamW for the rest."""
    named = dict(network.named_parameters())
    large = [named.pop(x) for x in list(named) if x.endswith("weight") and len(named[x]) > 64]
    return [
        torch.optim.Muon(large, weight_decay=0.05, ns_steps=4, adjust_lr_fn="match_rms_adamw"),
        torch.optim.AdamW(named.values(), betas=(0.9, 0.98), weight_decay=0),
    ]


def _validate(network: Network, batches: Sequence[Batch]) -> str:
    with torch.no_grad():
        losses = torch.stack([_losses(network, *map(torch.from_numpy, x)) for x in batches])
    return f"{losses[:, CAUSAL:].mean():.5f} (causal {losses[:, :CAUSAL].mean():.5f})"


def _drawn_ahead(material: Material, numbers: range, share: float) -> Iterator[Batch]:
    """Another thread makes the next batch while this one is learned from."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(material.draw, numbers.start, share)
        for number in numbers:
            ready, coming = coming.result(), pool.submit(material.draw, number + 1, share)
            yield ready


def fit(
    network: Network,
    material: Material,
    held_out: Material,
    checkpoint: Path,
    *,
    steps: int,
    seed: int,
    share: float,
) -> Network:
    """Go on from `checkpoint`, if there is one. That `share` of the examples are scenes."""
    optimisers, average, first = _optimisers(network), copy.deepcopy(network), 0
    parts = [average, network, *optimisers]
    if checkpoint.exists():
        first, states = torch.load(checkpoint)
        for part, state in zip(parts, states, strict=True):
            part.load_state_dict(state)
    checks = {"one microphone": [held_out.draw(n, 0) for n in range(12)]}
    if held_out.scenes:
        checks["scenes"] = [held_out.draw(n, 1) for n in range(8)]
    recent, began = [], time.monotonic()
    numbers = range((seed << 32) + first + 1, (seed << 32) + steps + 1)
    for step, examples in enumerate(_drawn_ahead(material, numbers, share), first + 1):
        # With the root, a small fault in a clean example counts as a listener would count it.
        losses = _losses(network, *map(torch.from_numpy, examples))
        loss = (0.2 * (losses + 5e-4)).sqrt().mean()
        network.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 0.1, error_if_nonfinite=True)
        for optimiser in optimisers:
            falling = (steps + 1 - step) / (_DECAY * steps)
            optimiser.param_groups[0]["lr"] = _RATE * min(step / _WARM_UP, 1, falling)
            optimiser.step()
        for mean, latest in zip(average.parameters(), network.parameters(), strict=True):
            mean.data.lerp_(latest.data, 1 / min(step, _AVERAGED))
        recent.append(losses.mean().item())
        if step % _SAVE == 0 or step == steps:
            torch.save((step, [x.state_dict() for x in parts]), checkpoint.with_suffix(".part"))
            os.replace(checkpoint.with_suffix(".part"), checkpoint)
            held = "; ".join(f"{name} {_validate(average, x)}" for name, x in checks.items())
            minutes = (time.monotonic() - began) / 60
            print(f"step {step}, {minutes:.1f} min: {np.mean(recent):.5f}; {held}", flush=True)
            recent = []
    return average
