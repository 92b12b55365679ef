"""The network's layers.

An encoder turns the cells of each step into a few bands. Blocks then follow each band through time
with an LSTM, and let the bands hear each other. The last blocks run backwards in time, and `live`
leaves them out. A decoder turns the bands back into cells.
"""

import torch
from torch import Tensor, nn

from training.cells import CELLS, FINE, STEP
from training.features import FEATURES

_PATCH, _BANDS = 4, 16  # cells that the encoder and the decoder take together, and bands between
_MERGED = CELLS // _PATCH // _BANDS  # patches in a band
_LOCAL, _WIDTH, _HIDDEN = 48, 96, 160  # channels of a patch, of a band, and of a block's gates
_BEHIND, _AHEAD = 3, 3  # blocks


def _across_patches(channels: int) -> nn.Conv2d:
    return nn.Conv2d(_LOCAL, channels, (1, 3), padding=(0, 1))


class Encoder(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.entry = nn.Conv2d(
            FEATURES, _LOCAL, (STEP, 2 * _PATCH), (STEP, _PATCH), (0, _PATCH // 2), bias=False
        )
        self.place = nn.Parameter(torch.zeros(_LOCAL, 1, CELLS // _PATCH))
        self.local = _across_patches(_LOCAL)
        self.down = nn.Conv2d(_LOCAL, _WIDTH, (1, _MERGED), (1, _MERGED), bias=False)
        self.band = nn.Parameter(0.1 * torch.randn(_BANDS, _WIDTH))

    def forward(self, seen: Tensor) -> tuple[Tensor, Tensor]:
        """Gives (steps, batch, bands, width), and the patches, (batch, local, steps, patches)."""
        x = self.entry(seen)
        x = (x + self.place.to(x.dtype)).relu()
        x = x + self.local(x).relu()
        return (self.down(x).permute(2, 0, 3, 1) + self.band.to(x.dtype)).contiguous(), x


class Mixing(nn.Module):
    """A gated layer for each band, whose gates hear the other bands."""

    def __init__(self) -> None:
        super().__init__()
        self.recall, self.norm = nn.Linear(_WIDTH, _WIDTH, bias=False), nn.LayerNorm(_WIDTH)
        self.across = nn.Parameter(torch.eye(_BANDS) + 0.05 * torch.randn(_BANDS, _BANDS))
        self.values, self.gates = nn.Linear(_WIDTH, _HIDDEN), nn.Linear(_WIDTH, _HIDDEN)
        self.down = nn.Linear(_HIDDEN, _WIDTH, bias=False)

    def forward(self, x: Tensor, remembered: Tensor) -> Tensor:
        x = x + self.recall(remembered)
        normal = self.norm(x).to(x.dtype)
        return x + self.down(self.values(normal) * self.gates(self.across @ normal).relu())


class Block(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.norm, self.lstm, self.mixing = nn.LayerNorm(_WIDTH), nn.LSTM(_WIDTH, _WIDTH), Mixing()
        # The forget gates start with memories from one step to twenty.
        forget = torch.linspace(-1, 3, _WIDTH)
        self.lstm.bias_hh_l0.data[: 2 * _WIDTH] = torch.cat([-forget / 2, forget])

    def forward(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """The bands, and the LSTM's next state, (2, batch, bands, width)."""
        sequences = int(state.shape[1]) * _BANDS
        first = state.reshape(2, 1, sequences, _WIDTH).to(x.dtype)
        steps = self.norm(x).reshape(-1, sequences, _WIDTH)
        remembered, last = self.lstm(steps, (first[0], first[1]))
        x = self.mixing(x, remembered.reshape(-1, *state.shape[1:]))
        return x, torch.cat(last).reshape(state.shape).detach().float()


class Decoder(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.norm, self.up = nn.LayerNorm(_WIDTH), nn.Linear(_WIDTH, _MERGED * _LOCAL)
        self.skip = nn.Conv2d(_LOCAL, _LOCAL, 1)
        self.local = _across_patches(_LOCAL)
        self.exit = _across_patches(2 * STEP * _PATCH)
        self.exit.weight.data *= 0.2
        self.presence = nn.Linear(_BANDS * _WIDTH, 2)

    def forward(self, x: Tensor, skip: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The logits of the cells' masks and the fine cells' angles, (batch, frames, cells).

        Then each step's logits of a voice and of music.
        """
        x, batch = self.norm(x).transpose(0, 1), len(skip)
        y = self.up(x).reshape(batch, -1, CELLS // _PATCH, _LOCAL).permute(0, 3, 1, 2)
        y = (y + self.skip(skip)).relu()
        y = y + self.local(y).relu()
        y = self.exit(y).reshape(batch, 2, STEP, _PATCH, -1, CELLS // _PATCH)
        logits, angles = y.permute(1, 0, 4, 2, 5, 3).reshape(2, batch, -1, CELLS).float()
        presence = self.presence(x.reshape(batch, -1, _BANDS * _WIDTH))
        return logits, angles[..., :FINE], presence.float()


class Network(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.encoder, self.decoder = Encoder(), Decoder()
        self.behind = nn.ModuleList(Block() for _ in range(_BEHIND))
        self.ahead = nn.ModuleList(Block() for _ in range(_AHEAD))
        # Whether a step holds a voice, from the first block alone.
        self.glance = nn.Sequential(
            nn.Linear(_WIDTH, 8), nn.ReLU(), nn.Flatten(2), nn.Linear(8 * _BANDS, 1)
        )

    def start(self, batch: int, device: torch.device | str = "cpu") -> Tensor:
        """The states of the blocks that look behind, before any sound."""
        return torch.zeros(_BEHIND, 2, batch, _BANDS, _WIDTH, device=device)

    def looking_ahead(self, x: Tensor) -> Tensor:
        x, state = x.flip(0), self.start(int(x.shape[1]), x.device)[0]
        for block in self.ahead:
            x, _ = block(x, state)
        return x.flip(0)

    def forward(self, seen: Tensor, states: Tensor, live: int) -> tuple[Tensor, ...]:
        """What the decoder gives, with the glance's logit after its two, and the next states.

        The first `live` examples do not look ahead.
        """
        x, skip = self.encoder(seen)
        x, last = self.behind[0](x, states[0])
        glance, lasts = self.glance(x).float().transpose(0, 1), [last]
        for block, state in zip(self.behind[1:], states[1:], strict=True):
            x, last = block(x, state)
            lasts.append(last)
        x = torch.cat([x[:, :live], self.looking_ahead(x[:, live:])], 1)
        logits, angles, presence = self.decoder(x, skip)
        return logits, angles, torch.cat([presence, glance], 2), torch.stack(lasts)
