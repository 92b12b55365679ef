"""Examples from the scenes that went through the engine, with a new colour each time."""

from pathlib import Path

import numpy as np
import torch

from training.batch import FRAMES, PHASED, Batch
from training.cells import CELLS, CENTRES, FINE, SPACING
from training.chance import Chance


class Beams:
    """The scenes of one config in a folder, or their summed powers, on the training device."""

    def __init__(self, folder: Path, kind: str, seed: int, device: torch.device) -> None:
        self._folder, self._kind, self._rng = folder, kind, np.random.default_rng(seed)
        self._generator = torch.Generator(device).manual_seed(seed)
        self._hertz = torch.from_numpy(CENTRES * SPACING).float().to(device)
        self._scenes: dict[Path, torch.Tensor] = {}
        self.look_for_more()

    def __len__(self) -> int:
        return len(self._scenes)

    def look_for_more(self) -> None:
        """Scenes may be made while the network trains."""
        for path in sorted(set(self._folder.glob(f"{self._kind}-*.npy")) - set(self._scenes)):
            self._scenes[path] = torch.from_numpy(np.load(path)).to(self._generator.device)

    def draw(self, count: int) -> Batch:
        """So many stretches."""
        scenes, chance, stretches = list(self._scenes.values()), Chance(count, self._generator), []
        for number in self._rng.integers(len(scenes), size=count):
            first = self._rng.integers(len(scenes[number]) - FRAMES)
            stretches.append(scenes[number][first : first + FRAMES])
        stored = torch.stack(stretches).float()
        highest = chance.either(0.08, chance.uniform(3500, 8000), torch.inf)
        shape = (chance.colour(self._hertz, 2.5) * (self._hertz < highest))[:, None, None]
        bins = stored[..., : 4 * FINE].unflatten(2, (4, FINE)).transpose(1, 2) * shape[..., :FINE]
        cells = stored[..., 4 * FINE :].unflatten(2, (-1, CELLS)).transpose(1, 2) * shape
        powers, unknown = cells.square(), torch.full_like(stored[..., 0], torch.nan)
        phased = chance.happens(0 if self._kind == "summed" else PHASED)[:, 0]
        heard, wanted = bins.chunk(2, 1)
        return Batch(powers[:, 0], heard, powers[:, 2:], powers[:, 1], wanted, phased, unknown)
