"""Each group's reference and gains, kept from window to window so that the level carries over."""

from dataclasses import dataclass, field, replace

import numpy as np

from rankdef_cli.channels.coarse import Coarse, in_range, lower_median, near_one
from rankdef_cli.channels.copies import FAINT, Copies
from rankdef_cli.channels.gaps import silent_runs
from rankdef_cli.dsp import Array

_POOR = 6.0  # dB of SNR below the others, at which a channel is not the reference
_MISJUDGED = 30.0  # dB between levelled channels, more than talkers near their own microphones make
_SILENCE = 128  # zeros in a row, more than any sound has


@dataclass(frozen=True)
class ChannelMap:
    """Which of the chosen channels make up a group, and how they are scaled."""

    rows: tuple[int, ...]
    gains: tuple[float, ...]
    reference: int  # an index into `rows`
    scale: float  # takes the scaled channels back to the level of the group's first reference

    @property
    def source(self) -> tuple[int, float]:
        """The reference's row, and the gain that it has in the output."""
        return self.rows[self.reference], self.gains[self.reference] * self.scale

    def apply(self, samples: Array) -> Array:
        """(chosen, samples) to (mics, samples) in single precision, in place where it can."""
        picked = samples if len(self.rows) == len(samples) else samples[list(self.rows)]
        if not all(1e-30 < gain < 1e30 for gain in self.gains):
            picked = picked.astype(np.float64)
        picked *= np.array(self.gains, picked.dtype)[:, None]
        return picked.astype(np.float32, copy=False)


def unscaled(samples: Array, mics: int) -> ChannelMap:
    """For a window in which nothing is heard."""
    unit = max(near_one(samples)[1], 1.0)
    return ChannelMap(tuple(range(mics)), (1 / unit,) * mics, 0, unit)


def spreads_of(samples: Array, rows: list[int]) -> dict[int, float]:
    """The standard deviation of each row, while any of them has sound."""
    samples, unit = near_one(samples if len(rows) == len(samples) else samples[rows])
    if not (audible := np.asarray(samples.any(0))).all():
        samples = samples[:, ~silent_runs(audible, _SILENCE)]
    return {
        row: unit * float(one[::3].std() or one.std() or np.abs(one).max())
        for row, one in zip(rows, samples, strict=True)
    }


def first_sound_row(rows: list[int], coarse: Coarse) -> int:
    """The first that is neither much fainter nor much noisier than most of the others."""
    frames = np.asarray(coarse.sound[:, rows].all(1))
    if len(rows) == 1 or not frames.any():
        return rows[0]
    quiet, loud = np.quantile(coarse.levels[..., rows].mean(0)[frames], (0.1, 0.95), axis=0)
    for index, row in enumerate(rows):
        level, snr = (lower_median(np.delete(x, index)) - x[index] for x in (loud, loud - quiet))
        if level < FAINT and snr < _POOR:
            return row
    return rows[0]


@dataclass
class Gains:
    """One group's. Its rows may change, and each keeps the gain that it was first given."""

    last: ChannelMap | None = None
    gains: dict[int, float] = field(default_factory=dict)

    @property
    def reference(self) -> int | None:
        return self.last.rows[self.last.reference] if self.last else None

    def map(self, spreads: dict[int, float], reference: int) -> ChannelMap:
        """Learning wants channels of one level. `spreads` are those of the rows in use."""
        known = [self.gains[row] * spread for row, spread in spreads.items() if row in self.gains]
        level = sorted(known)[len(known) // 2] if known else 0.0
        if self.last and in_range(level):
            scale = self.last.scale
        else:
            self.gains, level, scale = {}, 1.0, spreads[reference]
        gains = tuple(self.gains.setdefault(row, level / spreads[row]) for row in spreads)
        self.last = ChannelMap(tuple(spreads), gains, list(spreads).index(reference), scale)
        return self.last

    def map_causal(self, spreads: dict[int, float], reference: int) -> ChannelMap:
        """A stream's first moments say little of a channel, so gains that prove wrong are set anew.

        For the same reason the output has the present reference's own level.
        """
        known = [self.gains[row] * spread for row, spread in spreads.items() if row in self.gains]
        if known and max(known) > min(known) * 10 ** (_MISJUDGED / 20):
            self.gains = {}
        channels = self.map(spreads, reference)
        self.last = replace(channels, scale=1 / channels.gains[channels.reference])
        return self.last

    def note_copies(self, copies: Copies) -> None:
        """A channel that takes over from its copy does so at the copy's level."""
        for row, parts in copies.items():
            if len(parts) == 1 and row in self.gains:
                ((original, gain),) = parts.items()
                self.gains.setdefault(original, self.gains[row] * abs(gain))


def inherit(known: list[Gains], groups: list[list[int]]) -> list[Gains]:
    """One for each group: that of its reference, else of most of its rows, else a new one.

    `known` gains the new ones, and keeps those whose channels are silent for now.
    """
    present, result = {row for group in groups for row in group}, []
    for group in groups:
        heirs = [
            one
            for one in known
            if one.reference in group or (one.reference not in present and one.gains.keys() & group)
        ]
        for one in heirs:
            known.remove(one)
        result.append(max(heirs, key=lambda one: one.reference in group, default=Gains()))
    known[:0] = result
    return result
