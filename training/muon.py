"""Muon (Jordan and others): momentum, with each matrix's step made nearly orthogonal."""

from collections import defaultdict
from collections.abc import Iterable

import torch
from torch import Tensor, nn

_MOMENTUM, _DECAY = 0.95, 0.03
_ITERATIONS, _POLYNOMIAL = 5, (3.4445, -4.775, 2.0315)


def _orthogonal(matrices: Tensor) -> Tensor:
    """Newton and Schulz's iteration on (count, rows, columns)."""
    tall, (linear, cubic, quintic) = matrices.shape[1] > matrices.shape[2], _POLYNOMIAL
    x = matrices.mT if tall else matrices
    x = x / (x.norm(dim=(1, 2), keepdim=True) + 1e-12)
    for _ in range(_ITERATIONS):
        gram = x @ x.mT
        x = x.baddbmm(gram.baddbmm(gram, gram, beta=cubic, alpha=quintic), x, beta=linear)
    return x.mT if tall else x


class Muon(torch.optim.Optimizer):
    """Unlike torch's, it keeps single precision, and takes the matrices of one shape together."""

    def __init__(self, weights: Iterable[nn.Parameter]) -> None:
        shapes = defaultdict(list)
        for weight in weights:
            shapes[weight.shape].append(weight)
        super().__init__([{"params": group} for group in shapes.values()], {"lr": 0.0})

    def step(self) -> None:
        """A step has the RMS that AdamW's would have at the same rate."""
        for group in self.param_groups:
            weights = [weight.data for weight in group["params"]]
            gradients = torch.stack([weight.grad for weight in group["params"]]).flatten(2)
            state = self.state[group["params"][0]]
            momentum = state.setdefault("momentum", torch.zeros_like(gradients))
            momentum.lerp_(gradients, 1 - _MOMENTUM)
            steps = _orthogonal(gradients.lerp(momentum, _MOMENTUM))
            size = 0.2 * max(steps.shape[1:]) ** 0.5
            torch._foreach_mul_(weights, 1 - group["lr"] * _DECAY)
            steps = steps.reshape(-1, *weights[0].shape).contiguous().unbind()
            torch._foreach_add_(weights, steps, alpha=-size * group["lr"])
