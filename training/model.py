"""The network in torch, and its loss. rankdef_cli/network/layers.py runs the same in numpy."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from rankdef_cli.network.features import BANDS, CLUES, FEATURES
from rankdef_cli.network.layers import AHEAD, BEHIND, COARSE

_HINTS, _LOCAL = 4, 24  # channels that the trunk gives each band, and that a band works with
_POWER = 0.3  # to which amplitudes are raised in the loss
_LOST = 2.0  # the weight of speech that is lost, against 1 for noise that is left
_PHASE = 0.3  # the share of the loss that counts a cell's phase


def _normalised(x: Tensor) -> Tensor:
    return x * torch.rsqrt(x.square().mean(-1, keepdim=True) + 1e-5)


class Block(nn.Module):
    """Each channel mixes a few steps, and a gated layer mixes the channels."""

    def __init__(self, width: int, dilation: int, behind: int, ahead: int) -> None:
        super().__init__()
        self.dilation, self.padding = dilation, (0, 0, behind * dilation, ahead * dilation)
        taps = 0.4 * torch.randn(behind + 1 + ahead, width)
        taps[behind] += 0.6
        self.taps = nn.Parameter(taps)
        self.up, self.down = nn.Linear(width, 2 * width), nn.Linear(width, width, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        padded, steps = functional.pad(_normalised(x), self.padding), x.shape[1]
        mixed = sum(
            tap * padded[:, number * self.dilation :][:, :steps]
            for number, tap in enumerate(self.taps)
        )
        values, gates = self.up(mixed).chunk(2, -1)
        return x + self.down(values * gates.relu())


class Network(nn.Module):
    def __init__(self, width: int = 224) -> None:
        super().__init__()
        self.entry = nn.Linear(2 * BANDS + CLUES * BANDS // COARSE, width)
        self.behind = nn.Sequential(*(Block(width, dilation, 3, 0) for dilation in BEHIND))
        self.ahead = nn.Sequential(*(Block(width, dilation, 2, 2) for dilation in AHEAD))
        self.causal_exit = nn.Linear(width, _HINTS * BANDS + 1)
        self.exit = nn.Linear(width, _HINTS * BANDS + 1)
        self.local = nn.Linear(3 * (FEATURES + _HINTS), _LOCAL, bias=False)
        self.local_bias = nn.Parameter(torch.zeros(BANDS, _LOCAL))
        self.middle = nn.Linear(_LOCAL, _LOCAL)
        self.last = nn.Linear(_LOCAL, 2 + CLUES)
        with torch.no_grad():
            self.last.weight *= 0.2
            self.entry.weight[:, 2 * BANDS :] = 0

    def forward(
        self, bands: Tensor, cells: Tensor, causal: int, steps: slice
    ) -> tuple[Tensor, Tensor]:
        """The logits of each cell's mask, and of a voice, in some `steps`.

        The first `causal` examples do not look ahead.
        """
        clues = bands[:, -CLUES:].unflatten(-1, (-1, COARSE)).mean(-1)
        x = self.behind(self.entry(torch.cat([*bands[:, :2].unbind(1), *clues.unbind(1)], -1)))
        early, late = _normalised(x[:causal, steps]), _normalised(self.ahead(x[causal:])[:, steps])
        out = torch.cat([self.causal_exit(early), self.exit(late)])
        hints = out[..., 1:].unflatten(-1, (BANDS, _HINTS))
        seen = torch.cat([bands[:, :, steps].permute(0, 2, 3, 1).to(hints.dtype), hints], -1)
        seen = functional.pad(seen, (0, 0, 1, 1))
        near = torch.cat([seen[:, :, :-2], seen[:, :, 1:-1], seen[:, :, 2:]], -1)
        lines = self.last(self.middle((self.local(near) + self.local_bias).relu()).relu()).float()
        slopes = (lines[..., 1:] * cells.permute(0, 2, 3, 1)).sum(-1)
        return hints[..., 0] + lines[..., 0] + slopes, out[..., 0].float()


def mask_loss(logits: Tensor, heard: Tensor, wanted: Tensor, cosines: Tensor) -> Tensor:
    """Each example's squared error in compressed amplitude, with and without the phase."""
    got = torch.exp(_POWER * (functional.logsigmoid(logits) + torch.log(heard + 1e-7)))
    aim = (wanted + 1e-7) ** _POWER
    error = got - aim
    sizes = error.square() * torch.where(error < 0, _LOST, 1.0)
    return (sizes + _PHASE * 2 * got * aim * (1 - cosines)).mean((1, 2))
