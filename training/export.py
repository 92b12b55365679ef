"""Write the weights into the package, and what torch makes of the tests' example with them."""

import numpy as np
import torch

from rankdef_cli.network.features import Past, band_features, cell_features, grid_for, with_floors
from rankdef_cli.network.layers import WEIGHTS
from training.example import KEPT, STFT, STORED, example_powers
from training.model import Network


def export(network: Network) -> None:
    """In half precision, to which `network` is rounded too."""
    np.savez(WEIGHTS, **{name: x.numpy() for name, x in network.half().state_dict().items()})
    network.float()
    grid, powers = grid_for(STFT), with_floors(example_powers().mT)
    logs = grid.pooled(powers)
    bands = torch.from_numpy(band_features(logs, Past())).expand(2, -1, -1, -1)
    details = cell_features(powers, logs[..., grid.bands].repeat(grid.stride, 1))
    # Torch takes one cell from each band and step, so the others need calls of their own.
    places = np.arange(len(grid.bands)) - np.searchsorted(grid.bands, grid.bands)
    masks = np.empty((2, *powers.shape[1:]), np.float32)
    for frame, place in np.ndindex(grid.stride, places.max() + 1):
        bins, cells = np.flatnonzero(places == place), np.zeros_like(logs)
        cells[..., grid.bands[bins]] = details[:, frame :: grid.stride, bins]
        with torch.no_grad():
            logits, voice = network(bands, torch.from_numpy(cells)[None], 1, slice(None))
        masks[:, frame :: grid.stride, bins] = logits.sigmoid().numpy()[..., grid.bands[bins]]
    np.savez(STORED, masks=[mask.T[KEPT] for mask in masks], voices=voice.sigmoid().numpy())
