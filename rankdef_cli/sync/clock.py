"""A channel's clock against another's, and its samples as that other would have taken them."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise
from typing import Any, Protocol

import numpy as np

from rankdef_cli.dsp import Array

_SPLINE = 32  # samples beyond a piece that its spline depends on

Cut = Callable[[slice, int, int], Array]  # these rows' samples from low to high, 0 outside


class Piece(Protocol):
    """As much of a (channels, samples) array as a Cut needs."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype[Any]: ...
    def __getitem__(self, index: tuple[slice, slice], /) -> Array: ...


def cut_pieces(pieces: Sequence[tuple[int, Piece]], rows: slice, low: int, high: int) -> Array:
    """A Cut of pieces, which each come with their start, in order."""
    last = pieces[-1][1]
    result = np.zeros((len(range(last.shape[0])[rows]), high - low), last.dtype)
    first = max(bisect_right(pieces, low, key=lambda one: one[0]) - 2, 0)  # neighbours may overlap
    for start, piece in islice(pieces, first, None):
        if start < high and low < start + piece.shape[1]:
            part = piece[rows, max(low - start, 0) : high - start]
            result[:, max(start - low, 0) :][:, : part.shape[1]] = part
    return result


@dataclass(frozen=True)
class Clock:
    """The output's sample n is a channel's sample n + offset + drift * n + the jumps up to n."""

    offset: float = 0.0
    drift: float = 0.0
    jumps: tuple[tuple[int, int], ...] = ()  # each one's n and size; a negative one leaves a gap

    def __add__(self, other: "Clock") -> "Clock":
        jumps = tuple(sorted(self.jumps + other.jumps))
        return Clock(self.offset + other.offset, self.drift + other.drift, jumps)

    def starting_at(self, start: int) -> "Clock":
        """The same clock, if what it counts as sample 0 is the sample `start` of both channels."""
        jumps = tuple((at + start, size) for at, size in self.jumps)
        return Clock(self.offset - self.drift * start, self.drift, jumps)

    def delay(self, sample: float) -> float:
        """The samples by which the channel is late at that sample of the output."""
        return self.at(sample) - sample

    def at(self, sample: float) -> float:
        """The channel's sample that belongs at that sample of the output."""
        jumped = sum(size for at, size in self.jumps if at <= sample)
        return sample + self.offset + self.drift * sample + jumped

    def gaps(self, low: int, high: int) -> list[tuple[int, int]]:
        """The samples that were dropped, counted from `low`."""
        spans = ((max(at, low) - low, min(at - size, high) - low) for at, size in self.jumps)
        return [(start, stop) for start, stop in spans if start < stop]

    def read(self, cut: Cut, row: int, low: int, high: int) -> Array:
        """The output's samples from `low` to `high` of one row, with zeros in its gaps."""
        edges = [low, *(at for at, _ in self.jumps if low < at < high), high]
        samples = np.concatenate([self._read(cut, row, *span) for span in pairwise(edges)])
        for start, stop in self.gaps(low, high):
            samples[start:stop] = 0
        return samples

    def _read(self, cut: Cut, row: int, low: int, high: int) -> Array:
        rows, start = slice(row, row + 1), round(self.at(low))
        if not self.drift or high == low:
            return np.asarray(cut(rows, start, start + high - low)[0])
        from scipy.ndimage import affine_transform  # slow to import, and seldom needed

        first = start - _SPLINE
        raw = cut(rows, first, round(self.at(high - 1)) + 1 + _SPLINE)[0]
        result = affine_transform(
            raw, [1 + self.drift], self.at(low) - first, (high - low,), order=5, mode="nearest"
        )
        # A spline rings on into digital silence, which must stay silent.
        nearest = (self.at(low) - first + (1 + self.drift) * np.arange(high - low)).astype(int)
        return np.asarray(result * ((raw[nearest] != 0) | (raw[nearest + 1] != 0)))
