"""Write the network for onnxruntime, in the four parts that `streaming.Listener` runs."""

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from training.cells import CELLS, CLUES, FINE, pooling, spreading
from training.corpus import RATE
from training.features import Past, features
from training.model import Network
from training.streaming import Listener, native_stft


class _Part(nn.Module):
    def __init__(self, network: Network, work: Callable[..., Sequence[Tensor]]) -> None:
        super().__init__()
        self.network, self._work = network, work

    def forward(self, *inputs: Tensor) -> Sequence[Tensor]:
        return self._work(*inputs)


def export(network: Network, folder: Path) -> None:
    """Write the parts, and check that they give the masks that torch gives."""
    folder.mkdir(parents=True, exist_ok=True)
    with warnings.catch_warnings(action="ignore"):  # the tracer warns of every fixed size
        _write_parts(network, folder)
    stft, times = native_stft(RATE), np.arange(RATE) / RATE
    buzz = np.sin(9 * times).clip(0) * (150 * times % 1)
    sound = buzz + 0.05 * np.random.default_rng(0).standard_normal(RATE)
    spectrum = stft.analyse(sound[None].astype(np.float32))[:, :80, 0]
    powers = torch.from_numpy(np.abs(spectrum.T) ** 2 @ pooling(len(spectrum)))[None]
    bins = torch.from_numpy(np.stack([spectrum.real, spectrum.imag])[:, :FINE].mT)[None]
    seen, _ = features(powers, bins, torch.zeros(1, CLUES, 80, CELLS), Past.silent(1))
    with torch.no_grad():
        logits = network(seen.expand(2, -1, -1, -1), network.start(2), 1)[0]
    live, whole = (logits.sigmoid().numpy() @ spreading(len(spectrum))).mT
    listener = Listener(folder, stft, causal=True)
    in_blocks = np.hstack([listener(block).mask for block in np.hsplit(spectrum, 10)])
    np.testing.assert_allclose(in_blocks, live, atol=1e-3)
    np.testing.assert_allclose(Listener(folder, stft)(spectrum).mask, whole, atol=1e-3)


def _write_parts(network: Network, folder: Path) -> None:
    """`front` and `behind` remember the past, `ahead` looks ahead, and `back` gives the answer."""

    def front(powers: Tensor, bins: Tensor, clues: Tensor, *past: Tensor) -> Sequence[Tensor]:
        seen, kept = features(powers, bins, clues, Past(*past[1:]))
        x, skip = network.encoder(seen)
        x, state = network.behind[0](x, past[0])
        return x, skip, network.glance(x).transpose(0, 1), state, *kept

    def behind(x: Tensor, *past: Tensor) -> Sequence[Tensor]:
        states = list(past)
        for number, block in enumerate(network.behind[1:]):
            x, states[number] = block(x, states[number])
        return x, *states

    def write(
        name: str,
        work: Callable[..., Sequence[Tensor]],
        inputs: dict[str, tuple[Tensor, int]],
        past: Sequence[Tensor] = (),
    ) -> None:
        """Each input comes with the axis along which its time runs."""
        torch.onnx.export(
            _Part(network, work).eval(),
            (*(example for example, _ in inputs.values()), *past),
            folder / f"{name}.onnx",
            input_names=[*inputs, *(f"past{number}" for number in range(len(past)))],
            dynamic_axes={key: {axis: f"{key}_time"} for key, (_, axis) in inputs.items()},
            opset_version=17,
            dynamo=False,  # the newer exporter fixes the length of a recurrent layer's input
        )

    powers, bins, clues = (torch.ones(1, *x) for x in ((6, CELLS), (2, 6, FINE), (CLUES, 6, CELLS)))
    first, *states = network.start(1)
    past = first, *Past.silent(1)
    x, skip, *_ = front(powers, bins, clues, *past)
    write("front", front, {"powers": (powers, 1), "bins": (bins, 2), "clues": (clues, 2)}, past)
    write("behind", behind, {"x": (x, 0)}, states)
    write("ahead", lambda x: [network.looking_ahead(x)], {"x": (x, 0)})
    write("back", network.decoder, {"x": (x, 0), "skip": (skip, 2)})
