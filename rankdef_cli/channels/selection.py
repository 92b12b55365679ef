"""Choose each window's channels, reference and gains, and say what was left out."""

from dataclasses import dataclass, field

import numpy as np

from rankdef_cli.channels.screen import screen
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.dsp.types import Array
from rankdef_cli.errors import Warn
from rankdef_cli.findings import Findings
from rankdef_cli.settings import Settings

_LEVEL_RANGE = 1e4  # how far a level may lie from 1 before single precision is at risk


@dataclass(frozen=True)
class ChannelMap:
    """Which of the chosen channels are in use, and how they are scaled."""

    rows: tuple[int, ...]
    gains: tuple[float, ...]
    reference: int  # an index into `rows`
    scale: float  # takes the scaled channels back to the level of the recording's first reference

    def apply(self, samples: Array) -> Array:
        """(chosen, samples) to (mics, samples) in single precision, in place where it can."""
        picked = samples if len(self.rows) == len(samples) else samples[list(self.rows)]
        if not all(1e-30 < gain < 1e30 for gain in self.gains):
            picked = picked.astype(np.float64)
        picked *= np.array(self.gains, picked.dtype)[:, None]
        return picked.astype(np.float32, copy=False)


def silent_runs(audible: Array, shortest: int) -> Array:
    """The samples that lie in a run of at least `shortest` zeros."""
    edges = np.flatnonzero(np.diff(np.r_[True, audible, True])).reshape(-1, 2)
    silent = np.zeros(len(audible), bool)
    for start, stop in edges[edges[:, 1] - edges[:, 0] >= shortest]:
        silent[start:stop] = True
    return silent


def _in_range(level: float) -> bool:
    return 1 / _LEVEL_RANGE < level < _LEVEL_RANGE


@dataclass
class ChannelSelector:
    """Keeps its choices from window to window, so that Models and the output's level carry over."""

    channels: tuple[int, ...]  # the file's channel numbers, from 1, of the rows
    stft: Stft
    settings: Settings
    findings: Findings
    warn: Warn
    _last: ChannelMap | None = None
    _gains: dict[int, float] = field(default_factory=dict)

    def choose(self, samples: Array) -> ChannelMap:
        audible = np.asarray(samples.any(0))
        if not audible.all():
            samples = samples[:, ~silent_runs(audible, self.stft.hop)]
        peak = max(float(samples.max(initial=0)), -float(samples.min(initial=0)), 1e-300)
        unit = 1.0 if _in_range(peak) else peak
        if unit != 1:
            samples = np.divide(samples, unit, dtype=float).astype(np.float32)
        exact = self.settings.model == "geometry"
        faults = screen(samples, self.stft.rate, dead_only=exact) if samples.size else {}
        rows = tuple(row for row in range(len(samples)) if row not in faults)
        if not rows or not samples.size:
            unit = max(unit, 1.0)
            return self._last or ChannelMap(
                tuple(range(len(samples))), (1 / unit,) * len(samples), 0, unit
            )
        reference = self._reference(rows)
        self._report(faults, rows, reference)

        # Learning wants channels of one level. Geometry wants them as they are.
        spreads = {row: unit * float(samples[row, ::3].std() or samples[row].std()) for row in rows}
        if exact:
            spreads = dict.fromkeys(rows, max(spreads.values()))
        known = [self._gains[row] * spreads[row] for row in rows if row in self._gains]
        level = sorted(known)[len(known) // 2] if known else 0.0
        if self._last and _in_range(level):
            scale = self._last.scale
        else:
            self._gains, level, scale = {}, 1.0, spreads[reference]
        gains = tuple(self._gains.setdefault(row, level / spreads[row]) for row in rows)
        self._last = ChannelMap(rows, gains, rows.index(reference), scale)
        return self._last

    def _reference(self, rows: tuple[int, ...]) -> int:
        asked = self.settings.reference
        if asked and self.channels.index(asked) in rows:
            return self.channels.index(asked)
        last = self._last.rows[self._last.reference] if self._last else rows[0]
        reference = last if last in rows else rows[0]
        if asked:
            self.warn(f"--reference {asked} is a bad channel; using {self.channels[reference]}")
        return reference

    def _report(self, faults: dict[int, str], rows: tuple[int, ...], reference: int) -> None:
        findings = self.findings
        for row, fault in sorted(faults.items()):
            if self.channels[row] not in findings.left_out:
                findings.left_out[self.channels[row]] = fault
                self.warn(f"channel {self.channels[row]} is {fault}; left out")
        findings.used |= {self.channels[row] for row in rows}
        findings.reference = findings.reference or self.channels[reference]
        if len(rows) == 1:
            self.warn(
                "only one usable channel, so a single-channel filter; an array does far better"
            )
        if self.settings.rank and self.settings.rank > len(rows) - 2:
            self.warn(f"--rank is lowered to {max(len(rows) - 2, 0)}, for {len(rows)} channels")
