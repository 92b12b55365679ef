"""What the layers see of a sound, whatever its level. It is exported with them."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from training.cells import CELLS, CLUES, FINE, STEP

FEATURES = 8 + CLUES
_PEAK, _FLOOR = 128, 64  # steps over which the highest level and each cell's lowest are taken
_SMOOTH = 4  # steps over which a cell is averaged for its floor
_RUMBLE = 6  # cells that do not count towards the level
_RANGE = 22.0  # nepers under that level, from which all is silence
_CLUE_RANGE = 7.0  # nepers either side of the sound's power
_TINY = 1e-24


class Past(NamedTuple):
    """What is kept of the frames before. All zeros stand for the start of a sound."""

    powers: Tensor  # (batch, steps, CELLS)
    levels: Tensor  # (batch, steps, 1)
    frame: Tensor  # the last powers, (batch, 1, CELLS)
    bins: Tensor  # the last spectrum, (batch, 2, 1, FINE)

    @classmethod
    def silent(cls, batch: int, device: torch.device | str = "cpu") -> "Past":
        shapes = (_FLOOR + _SMOOTH - 2, CELLS), (_PEAK - 1, 1), (1, CELLS), (2, 1, FINE)
        return cls(*(torch.zeros(batch, *shape, device=device) for shape in shapes))


def _highest(values: Tensor, steps: int) -> Tensor:
    """The maximum of every run of `steps`, a power of two, along the second axis."""
    for doubling in range(steps.bit_length() - 1):
        values = torch.maximum(values[:, 1 << doubling :], values[:, : -(1 << doubling)])
    return values


def _in_frames(steps: Tensor) -> Tensor:
    return torch.stack([steps] * STEP, 2).reshape(len(steps), -1, steps.shape[2])


def _coherence(one: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
    """The real and imaginary parts of 2 x y* / (|x|² + |y|²), for x and y of (batch, 2, ...)."""
    (a, b), (c, d) = one.unbind(1), other.unbind(1)
    scale = 2 / (a * a + b * b + c * c + d * d + _TINY)
    return (a * c + b * d) * scale, (b * c - a * d) * scale


def _phases(bins: Tensor, before: Tensor) -> list[Tensor]:
    """How each bin's phase has advanced beyond its centre's, and how it differs from the next's."""
    real, imaginary = _coherence(bins, before)
    angles = torch.arange(FINE, device=bins.device) * (torch.pi / 2)  # in a quarter of a frame
    cos, sin = angles.cos().round(), angles.sin().round()
    advance = real * cos + imaginary * sin, imaginary * cos - real * sin
    slope = _coherence(bins[..., 1:], bins[..., :-1])
    return [functional.pad(x, (0, CELLS - int(x.shape[-1]))) for x in (*advance, *slope)]


def features(powers: Tensor, bins: Tensor, clues: Tensor, past: Past) -> tuple[Tensor, Past]:
    """The features of whole steps, (batch, FEATURES, frames, CELLS), and the next call's past.

    powers: (batch, frames, CELLS). bins: the real and imaginary parts, (batch, 2, frames, FINE).
    clues: (batch, CLUES, frames, CELLS). Bins and clues that are not known are zeros.
    """
    steps = powers.reshape(len(powers), -1, STEP, CELLS).mean(2)
    levels = torch.cat([past.levels, steps[..., _RUMBLE:].mean(2, keepdim=True)], 1)
    peak = _in_frames((_highest(levels, _PEAK) + _TINY).log())

    # Steps of digital silence, as those before the start are, say nothing of the floor.
    steps = torch.cat([past.powers, steps], 1)
    runs = [steps[:, k : k + 1 - _SMOOTH or None] for k in range(_SMOOTH)]
    means = torch.log(sum(runs) / _SMOOTH + _TINY)
    floor = _in_frames(-_highest(torch.where(runs[0] > 0, -means, -100.0), _FLOOR))

    frames = torch.cat([past.frame, powers], 1)
    logs = (frames + _TINY).log()
    sound, before = (torch.maximum(x, peak - _RANGE) for x in (logs[:, 1:], logs[:, :-1]))
    spectra = torch.cat([past.bins, bins], 2)
    own = [
        (sound - peak) / 4 + 1.5,
        (0.2 * (sound - peak)).exp() * 2 - 0.7,
        ((sound - floor).clamp(-5, 14) / 3 - 0.6),
        (sound - before).clamp(-8, 8) / 2,
        *_phases(bins, spectra[:, :, :-1]),
    ]
    ratios = ((clues + _TINY).log() - sound[:, None]).clamp(-_CLUE_RANGE, _CLUE_RANGE)
    known = clues[:, :1] > 0
    seen = torch.cat([torch.stack(own, 1), torch.where(known, ratios / 2.5, 0.0)], 1)
    kept = steps[:, 2 - _FLOOR - _SMOOTH :], levels[:, 1 - _PEAK :], frames[:, -1:]
    return seen, Past(*kept, spectra[:, :, -1:])
