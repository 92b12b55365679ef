"""One step of training, in the precision and with the kernels that suit the machine."""

import copy
from pathlib import Path

import torch
from torch import Tensor, nn

from training.batch import Batch
from training.features import Past, features
from training.loss import Loss
from training.model import Network
from training.muon import Muon

_WARM_UP, _DECAY = 60, 0.65  # steps up to the peak rate, and the share of a run spent falling
_AVERAGED = 150  # steps over which the weights that are shipped are averaged
_SCALE = 4096  # on the loss, as cuDNN may run an LSTM in float16, where small gradients are lost
LIVE = 4  # one example in so many, at the start of a batch, does not look ahead


def has_bfloat16(device: torch.device) -> bool:
    """Whether it computes in bfloat16 itself. Emulation is twenty times slower than float32."""
    if device.type == "cuda":
        return bool(torch.cuda.is_bf16_supported(including_emulation=False))
    return bool(torch.cpu.get_capabilities().get("avx512_bf16"))


def _seen(batch: Batch, dtype: torch.dtype) -> Tensor:
    """The features. Some examples without phases stand for an STFT with twice the hop."""
    phased = batch.phased[:, None, None, None]
    thirds = torch.arange(len(phased), device=phased.device).view_as(phased) % 3 == 0
    powers = torch.cat([batch.powers[:, None], batch.clues], 1)
    powers = torch.where(thirds & ~phased, powers[:, :, ::2].repeat_interleave(2, 2), powers)
    past = Past.silent(len(phased), phased.device)
    seen = features(powers[:, 0], batch.bins * phased, powers[:, 1:], past)[0]
    return seen.to(dtype, memory_format=torch.channels_last)


class Trainer:
    def __init__(self, network: Network, device: torch.device, rate: float) -> None:
        """`rate` is the peak of the learning rate."""
        self.network = network.to(device)
        self.average, self.steps, self.seconds = copy.deepcopy(self.network), 0, 0.0
        self._loss, self._device, self._rate, self._seen = Loss().to(device), device, rate, _seen
        self._narrow = has_bfloat16(device)
        self._states: Tensor | None = None
        named = dict(network.named_parameters())
        matrices = [x for x in named if "weight" in x and named[x].dim() > 1 and len(named[x]) > 16]
        muon = Muon([named.pop(name) for name in matrices])
        adam = torch.optim.AdamW(named.values(), betas=(0.9, 0.98), weight_decay=0.005, fused=True)
        self._optimisers = muon, adam
        self._parts = {"network": self.network, "average": self.average, "muon": muon, "adam": adam}

    def compile(self) -> None:
        """All but the LSTMs, which have kernels of their own."""
        network = self.network
        mixings = [block.mixing for block in (*network.behind, *network.ahead)]
        for part in (network.encoder, *mixings, network.decoder, self._loss):
            part.compile(dynamic=False)
        self._seen = torch.compile(_seen, dynamic=False)

    def save(self, path: Path) -> None:
        """Write all that is needed to go on."""
        states = {name: part.state_dict() for name, part in self._parts.items()}
        torch.save(
            states | {"steps": self.steps, "seconds": self.seconds}, path.with_suffix(".part")
        )
        path.with_suffix(".part").replace(path)

    def load(self, path: Path) -> None:
        """Go on from what `save` wrote, on this machine or another."""
        states = torch.load(path, self._device)
        self.steps, self.seconds = states["steps"], states["seconds"]
        for name, part in self._parts.items():
            part.load_state_dict(states[name])

    def _losses(self, batch: Batch, states: Tensor) -> tuple[Tensor, Tensor]:
        batch = Batch(*(part.contiguous() for part in batch))
        seen = self._seen(batch, torch.bfloat16 if self._narrow else torch.float32)
        with torch.autocast(self._device.type, torch.bfloat16, enabled=self._narrow):
            *outputs, states = self.network(seen, states, len(seen) // LIVE)
        return self._loss(batch, *outputs), states.detach().float()

    def step(self, batch: Batch, progress: float) -> Tensor:
        """Learn from a batch, at that share of the run. Returns each example's loss."""
        states = self.network.start(len(batch.powers), self._device)
        if self._states is not None:
            # Half of the examples go on from another's state, as a long recording would reach it.
            states[:, :, self.steps % 2 :: 2] = self._states[:, :, self.steps % 2 :: 2]
        losses, states = self._losses(batch, states)
        self._states, self.steps = states.roll(1, 2), self.steps + 1
        self.network.zero_grad()
        # With the root, a small fault in a clean example counts as a listener would count it.
        (_SCALE * (losses + 1e-3).sqrt().mean()).backward()
        weights = list(self.network.parameters())
        nn.utils.clip_grad_norm_(weights, 0.3 * _SCALE)
        rate = self._rate * min(self.steps / _WARM_UP, 1, max(1 - progress, 0) / _DECAY)
        for optimiser in self._optimisers:
            for group in optimiser.param_groups:
                group["lr"] = rate
            optimiser.step()
        with torch.no_grad():
            means = list(self.average.parameters())
            torch._foreach_lerp_(means, weights, max(1 / _AVERAGED, 8 / (self.steps + 7)))
        return losses.detach()
