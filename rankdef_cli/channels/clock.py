"""Read a channel by another's clock, and fill in the samples that it then lacks."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise
from typing import Any, Protocol

import numpy as np

from rankdef_cli.dsp import Array, delays
from rankdef_cli.dsp.linalg import covariance, loaded
from rankdef_cli.dsp.stft import Stft

_SPLINE = 32  # samples beyond a piece that its spline depends on

Cut = Callable[[slice, int, int], Array]  # these rows' samples from low to high, 0 outside
_LONGEST = 4.0  # seconds; a longer gap, or one of a third of the window, is a failing channel
_SHORTEST = 0.002  # seconds

Gaps = dict[int, list[tuple[int, int]]]  # the spans of a window's samples that a row lacks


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

    def at(self, sample: float) -> float:
        jumped = sum(size for at, size in self.jumps if at <= sample)
        return sample + self.offset + self.drift * sample + jumped

    def gaps(self, low: int, high: int) -> list[tuple[int, int]]:
        """The samples that were dropped, counted from `low`."""
        spans = ((max(at, low) - low, min(at - size, high) - low) for at, size in self.jumps)
        return [(start, stop) for start, stop in spans if start < stop]

    def read(self, cut: Cut, row: int, low: int, high: int) -> Array:
        edges = [low, *(at for at, _ in self.jumps if low < at < high), high]
        samples = np.concatenate([self._read(cut, row, *span) for span in pairwise(edges)])
        for start, stop in self.gaps(low, high):
            samples[start:stop] = 0
        return samples

    def _read(self, cut: Cut, row: int, low: int, high: int) -> Array:
        rows, start = slice(row, row + 1), round(self.at(low))
        if not self.drift or high == low:
            return np.asarray(cut(rows, start, start + high - low)[0])
        first = start - _SPLINE
        raw = cut(rows, first, round(self.at(high - 1)) + 1 + _SPLINE)[0]
        result = delays.resample(raw, self.at(low) - first, 1 + self.drift, high - low)
        # A spline rings on into digital silence, which must stay silent.
        nearest = (self.at(low) - first + (1 + self.drift) * np.arange(high - low)).astype(int)
        return np.asarray(result * ((raw[nearest] != 0) | (raw[nearest + 1] != 0)))


def silent_runs(audible: Array, shortest: int) -> Array:
    """The samples that lie in a run of at least `shortest` zeros."""
    edges = np.flatnonzero(np.diff(np.r_[True, audible, True])).reshape(-1, 2)
    silent = np.zeros(len(audible), bool)
    for start, stop in edges[edges[:, 1] - edges[:, 0] >= shortest]:
        silent[start:stop] = True
    return silent


def gaps_at_edges(samples: Array, rate: int) -> Gaps:
    count = samples.shape[1]
    most = min(round(_LONGEST * rate), count // 3)
    gaps = np.zeros((2, len(samples)), int)
    for gap, part in zip(gaps, (samples, samples[:, ::-1]), strict=True):
        if most and not part[:, 0].all():
            audible = part[:, :most] != 0
            gap[:] = audible.argmax(1)
            gap *= gap > audible.any(0).argmax() + _SHORTEST * rate
    return {
        row: [(0, first)] * bool(first) + [(count - last, count)] * bool(last)
        for row, (first, last) in enumerate(gaps.T.tolist())
        if first or last
    }


def common_part(lacking: Gaps, rows: list[int], count: int) -> Array:
    """A mask of the samples that all these rows have."""
    common = np.ones(count, bool)
    for start, stop in (gap for row in rows for gap in lacking.get(row, ())):
        common[start:stop] = False
    return common


def frames_touching(spans: list[tuple[int, int]], count: int, stft: Stft, origin: int) -> Array:
    """A mask over `count` frames, for spans that count from the sample `origin`."""
    starts, (lows, highs) = np.arange(count)[:, None] * stft.hop - origin, np.transpose(spans)
    return np.asarray(((starts < highs) & (starts + stft.size > lows)).any(1))


def fill_gaps(spectra: Array, stft: Stft, lacking: Gaps, start: int, origin: int) -> None:
    """Put what the other channels predict where one lacks samples, as a beam needs them all.

    The window's own frames begin at `start`, and its gaps count from the sample `origin`.
    """
    absent = np.zeros(spectra.shape[1:], bool)
    for mic, gaps in lacking.items():
        absent[start:, mic] = frames_touching(gaps, len(absent), stft, origin)[start:]
    whole = ~absent.any(1)
    matrices = loaded(np.stack([covariance(one[whole]) for one in spectra]), 1e-4)
    for pattern in np.unique(absent[~whole & ~absent.all(1)], axis=0):
        frames, known = np.flatnonzero((absent == pattern).all(1)), matrices[:, ~pattern]
        weights = np.linalg.solve(known[..., ~pattern], known[..., pattern]).conj()
        spectra[:, frames[:, None], pattern] = spectra[:, frames][..., ~pattern] @ weights
