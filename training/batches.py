"""Examples as the network's features, with one cell drawn from each band and step to score."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import TINY, power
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
from training.corpus import RATE, Corpus
from training.mixtures import mixture, passband
from training.shaping import colour

STEPS = 224  # in an example
SCORED = slice(None, None, 2)  # of those; the next step would teach little more, at the same cost
CAUSAL, _AHEAD = 4, 10  # examples in a batch that do not look ahead, and that do
# Frames as rankdef cuts them, and the odds of each. Half overlap teaches the same at half the cost.
_STFTS = {(704, 176): 0.2, (704, 352): 0.64, (640, 320): 0.1, (512, 256): 0.03, (1024, 256): 0.03}
_LIVE_STFTS = {(640, 160): 0.3, (640, 320): 0.55, (704, 352): 0.1, (512, 256): 0.05}
_VOICE = 0.003  # of a talker's usual power, from which a step holds a voice


class Batch(NamedTuple):
    """Each array is (examples, ..., steps, BANDS). All but the first are of the SCORED steps."""

    bands: Array
    cells: Array
    heard: Array  # amplitudes, on a scale where a voice is about 1
    wanted: Array
    cosines: Array  # of the angle between those two
    voice: Array  # whether a step holds one; this has no bands


def _example(rng: Generator, stft: Stft, powers: Array, wanted: Array, cosines: Array) -> Batch:
    """powers: (kinds, frames, bins). The others are (frames, bins)."""
    grid, (kinds, _, bins) = grid_for(stft), powers.shape
    logs = grid.pooled(with_floors(powers))
    first = np.searchsorted(grid.bands, np.arange(BANDS + 1))
    starts = np.arange(STEPS)[SCORED, None] * grid.stride
    rows = starts + rng.integers(grid.stride, size=starts.shape)
    columns = first[:-1] + (rng.random((len(rows), BANDS)) * np.diff(first)).astype(int)
    drawn = rows * bins + columns.clip(0, bins - 1)
    some = powers.reshape(kinds, -1).take(drawn, 1)
    cells = np.zeros((1 + CLUES, *drawn.shape), np.float32)
    cells[:kinds] = cell_features(some, logs[:, SCORED])
    target = wanted.take(drawn)
    voice = np.square(target[:, 4:]).mean(1) > _VOICE
    features = band_features(logs, Past())
    return Batch(features, cells, np.sqrt(some[0]), target, cosines.take(drawn), voice)


def compared(heard: Array, wanted: Array) -> tuple[Array, Array]:
    """The wanted spectrum's amplitudes, and the cosines of its angles to the heard one."""
    sizes = np.abs(wanted)
    return sizes, (heard * wanted.conj()).real / (np.abs(heard) * sizes + TINY)


def _from_one_microphone(rng: Generator, corpus: Corpus, step: int, *, causal: bool) -> Batch:
    odds = _LIVE_STFTS if causal else _STFTS
    stft = Stft(RATE, *list(odds)[rng.choice(len(odds), p=list(odds.values()))])
    length = STEPS * grid_for(stft).stride * stft.hop + stft.history
    pair = mixture(rng, corpus, step)[:, :length]
    spectra = np.empty((2, stft.count(length), len(stft.frequencies)), np.complex64)
    stft.analyse(pair, spectra.T)
    return _example(rng, stft, power(spectra[:1]), *compared(*spectra))


def _from_scene(rng: Generator, path: Path) -> Batch:
    """A stretch of what `scenes` stored, with a new colour, pitch and pace."""
    stored = np.load(path, mmap_mode="r")
    stft = Stft(RATE, 2 * stored.shape[2] - 2, int(path.stem.rpartition("-")[2]))
    count = STEPS * grid_for(stft).stride
    frames = (np.arange(count) * rng.uniform(0.92, 1.12)).round().astype(int)
    frames += rng.integers(stored.shape[1] - frames[-1])
    bins = np.arange(stored.shape[2])
    source = (bins * rng.uniform(0.93, 1.07)).round().astype(int).clip(0, bins[-1])
    values = stored.take(frames, 1).take(source, 2).astype(np.float32)
    shape = colour(rng, stft.frequencies, 2.5) * (passband(rng, stft.frequencies) + 1e-3)
    values[:-1] *= shape
    return _example(rng, stft, np.square(values[:-2], out=values[:-2]), *values[-2:])


@dataclass(frozen=True)
class Material:
    corpus: Corpus
    live_scenes: Sequence[Path]
    scenes: Sequence[Path]

    def draw(self, step: int, share: float) -> Batch:
        """That `share` of the examples come from scenes, if there are any."""
        rng, examples = np.random.default_rng([1, step]), []
        for causal in [True] * CAUSAL + [False] * _AHEAD:
            scenes = self.live_scenes if causal else self.scenes
            examples.append(
                _from_scene(rng, scenes[rng.choice(len(scenes))])
                if scenes and rng.random() < share
                else _from_one_microphone(rng, self.corpus, step, causal=causal)
            )
        return Batch(*(np.stack(part, dtype=np.float32) for part in zip(*examples, strict=True)))
