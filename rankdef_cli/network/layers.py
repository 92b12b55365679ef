"""The network in numpy. training/model.py is the same in torch, and a test holds them together.

A trunk hears all the bands over a few seconds, and gives each band some hints. A small net, which
all bands share, turns those and the band's own features into a line. That line takes each cell's
features to the logit of its mask. The causal form leaves out the trunk's last blocks.
"""

import functools
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.network.features import (
    BANDS,
    CLUES,
    Past,
    band_features,
    cell_features,
    grid_for,
    with_floors,
)
from rankdef_cli.parallel import Workers

WEIGHTS = Path(__file__).with_name("weights.npz")
BEHIND, AHEAD = (1, 2, 4, 8, 16, 1), (1, 3, 6)  # each block's dilation, in steps
COARSE = 4  # bands whose clues the trunk sees as one
_GATED = "up.weight", "up.bias", "down.weight"
_CACHED = 32  # steps that the bands' net takes at a time


@functools.cache
def trained_weights(path: Path = WEIGHTS) -> Mapping[str, Array]:
    with np.load(path) as stored:
        return {name: stored[name].astype(np.float32) for name in stored}


def _bands_net(weights: Mapping[str, Array]) -> list[tuple[Array, Array]]:
    """The hidden layers' weights and thresholds, and the last one's weight and bias.

    max(x + b, 0) is max(x, -b) + b, so each bias is handed on to the next layer.
    """
    first = weights["local_bias"].T.copy()
    second = weights["middle.weight"] @ first + weights["middle.bias"][:, None]
    third = weights["last.weight"] @ second + weights["last.bias"][:, None]
    names = "local", "middle", "last"
    return list(zip((weights[f"{x}.weight"] for x in names), (-first, -second, third), strict=True))


def normalised(x: Array) -> Array:
    result: Array = x / np.sqrt(np.vecdot(x, x)[:, None] / x.shape[1] + 1e-5)
    return result


def _sigmoid(logits: Array) -> Array:
    result: Array = 0.5 + 0.5 * np.tanh(0.5 * logits)
    return result


class Network:
    """Follows one sound from call to call. It looks ahead only as far as a call's frames go."""

    def __init__(self, stft: Stft, workers: Workers | None = None, *, causal: bool = False) -> None:
        self._grid, self._causal, self._workers = grid_for(stft), causal, workers or Workers()
        self._weights, self._past = trained_weights(), Past()
        self._bands_net = _bands_net(self._weights)

    def __call__(self, sound: Array, clues: Sequence[Array] = ()) -> tuple[Array, Array]:
        """Each cell's mask, and the probability of a voice in each frame.

        `sound` and the `clues`, of which there are none or CLUES, are powers, (bins, frames).
        Bins above the network's band get the RMS of the mask just under them.
        """
        grid, (bins, frames), inside = self._grid, sound.shape, len(self._grid.bands)
        powers = self._stacked(sound, *clues)
        logs = grid.pooled(powers)
        features, steps = band_features(logs, self._past), logs.shape[1]
        hints, voice = self._trunk(features)
        cells = powers.reshape(len(powers), steps, grid.stride, inside)
        mask = np.empty(cells.shape[1:], np.float32)

        def in_steps(some: slice) -> None:
            lines = self._lines(features[:, some], hints[some])[: 1 + len(powers)]
            lines, means = (x.take(grid.bands, 2)[:, :, None] for x in (lines, logs[:, some]))
            details = cell_features(cells[:, some], means)
            mask[some] = _sigmoid(lines[0] + np.multiply(details, lines[1:], out=details).sum(0))

        self._workers.map(in_steps, [slice(x, x + _CACHED) for x in range(0, steps, _CACHED)])
        whole = np.empty((bins, frames), np.float32)
        whole[:inside] = mask.reshape(-1, inside)[:frames].T
        if bins > inside:
            whole[inside:] = np.sqrt(np.square(whole[inside - 1 - inside // 6 : inside]).mean(0))
        return whole, _sigmoid(voice).repeat(grid.stride)[:frames]

    def voice(self, sound: Array) -> Array:
        """The probability of a voice alone, which costs half as much."""
        features = band_features(self._grid.pooled(self._stacked(sound)), self._past)
        return _sigmoid(self._trunk(features)[1]).repeat(self._grid.stride)[: sound.shape[1]]

    def _stacked(self, *parts: Array) -> Array:
        """(kinds, frames, bins) in the network's band. The last frame fills up its step."""
        frames, inside = parts[0].shape[1], len(self._grid.bands)
        powers = np.empty((len(parts), frames + -frames % self._grid.stride, inside), np.float32)
        for row, part in zip(powers, parts, strict=True):
            row[:frames] = part[:inside].T
        powers[:, frames:] = powers[:, frames - 1, None]
        return with_floors(powers)

    def _linear(self, name: str, x: Array) -> Array:
        result: Array = x @ self._weights[f"{name}.weight"].T
        result += self._weights[f"{name}.bias"]
        return result

    def _block(self, name: str, x: Array, dilation: int, ahead: int) -> None:
        """Each channel mixes a few steps, `ahead` of them later. A gated layer mixes channels.

        Its output is added to `x` in place.
        """
        taps = self._weights[f"{name}.taps"]
        padded = self._past.before(name, normalised(x), (len(taps) - 1 - ahead) * dilation)
        if ahead:
            padded = np.vstack([padded, np.zeros((ahead * dilation, x.shape[1]), x.dtype)])
        strides = dilation * padded.strides[0], *padded.strides
        steps = np.ndarray((len(taps), *x.shape), padded.dtype, padded, 0, strides)
        up, bias, down = (self._weights[f"{name}.{part}"] for part in _GATED)
        width = len(down)

        def in_steps(some: slice) -> None:
            mixed = np.einsum("tsc,tc->sc", steps[:, some], taps)
            values, gates = mixed @ up[:width].T, mixed @ up[width:].T
            values += bias[:width]
            np.maximum(gates, -bias[width:], out=gates)
            gates += bias[width:]
            values *= gates
            x[some] += values @ down.T

        self._workers.split(in_steps, len(x), 2 * width)

    def _trunk(self, features: Array) -> tuple[Array, Array]:
        """The hints, (steps, BANDS, hints), and each step's logit of a voice."""
        clues = sum(features[-CLUES:, :, first::COARSE] for first in range(COARSE))
        x = self._linear("entry", np.hstack([*features[:2], *np.divide(clues, COARSE)]))
        for number, dilation in enumerate(BEHIND):
            self._block(f"behind.{number}", x, dilation, 0)
        for number, dilation in enumerate(() if self._causal else AHEAD):
            self._block(f"ahead.{number}", x, dilation, 2)
        out = self._linear("causal_exit" if self._causal else "exit", normalised(x))
        return out[:, 1:].reshape(len(x), BANDS, -1), out[:, 0]

    def _lines(self, features: Array, hints: Array) -> Array:
        """Each band's offset, and its slope for each cell feature. (2 + CLUES, steps, BANDS)"""
        near = np.zeros((len(hints), 3, len(features) + hints.shape[2], BANDS), np.float32)
        seen = near[:, 1]
        seen[:, : len(features)], seen[:, len(features) :] = features.swapaxes(0, 1), hints.mT
        near[:, 0, :, 1:], near[:, 2, :, :-1] = seen[..., :-1], seen[..., 1:]
        x = near.reshape(len(near), -1, BANDS)
        *hidden, (last, bias) = self._bands_net
        for weight, threshold in hidden:
            x = weight @ x
            np.maximum(x, threshold, out=x)
        lines: Array = (last @ x + bias).swapaxes(0, 1)
        lines[0] += hints[..., 0]
        return lines
