"""Read a channel by another's clock."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, Protocol

import numpy as np

from rankdef_cli.dsp import delays
from rankdef_cli.dsp.types import Array

_SPLINE = 32  # samples beyond a piece that its spline depends on

Cut = Callable[[slice, int, int], Array]  # these rows' samples from low to high, 0 outside


class Block(Protocol):
    """As much of a (channels, samples) array as a Cut needs."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype[Any]: ...
    def __getitem__(self, index: tuple[slice, slice], /) -> Array: ...


def cut_blocks(blocks: Sequence[tuple[int, Block]], rows: slice, low: int, high: int) -> Array:
    """A Cut of blocks, which each come with their start, in order."""
    last = blocks[-1][1]
    result = np.zeros((len(range(last.shape[0])[rows]), high - low), last.dtype)
    first = max(bisect_right(blocks, low, key=lambda one: one[0]) - 2, 0)  # neighbours may overlap
    for start, block in islice(blocks, first, None):
        if start < high and low < start + block.shape[1]:
            part = block[rows, max(low - start, 0) : high - start]
            result[:, max(start - low, 0) :][:, : part.shape[1]] = part
    return result


@dataclass(frozen=True)
class Clock:
    """The output's sample n is a channel's sample n + offset + drift * n."""

    offset: float = 0.0
    drift: float = 0.0

    def __add__(self, other: "Clock") -> "Clock":
        return Clock(self.offset + other.offset, self.drift + other.drift)

    def at(self, sample: float) -> float:
        return sample + self.offset + self.drift * sample

    def read(self, cut: Cut, row: int, low: int, high: int) -> Array:
        rows, start = slice(row, row + 1), round(self.at(low))
        if not self.drift or high == low:
            return np.asarray(cut(rows, start, start + high - low)[0])
        first = start - _SPLINE
        raw = cut(rows, first, round(self.at(high)) + _SPLINE)[0]
        result = delays.resample(raw, self.at(low) - first, 1 + self.drift, high - low)
        # A spline rings on into digital silence, which must stay silent.
        nearest = (self.at(low) - first + (1 + self.drift) * np.arange(high - low)).astype(int)
        return np.asarray(result * ((raw[nearest] != 0) | (raw[nearest + 1] != 0)))
