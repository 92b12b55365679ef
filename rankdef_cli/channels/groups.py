"""Sort channels into groups that hear the same sound, and find those that would spoil a group.

Low coherence shows that a channel is different, not that it is bad. So one that holds speech, or
hears somebody best, is never left out.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from rankdef_cli.channels.alignment import Link, connected
from rankdef_cli.channels.coarse import (
    BLOCK,
    Coarse,
    blocks_of,
    is_speech,
    lower_median,
    may_be_speech,
)
from rankdef_cli.channels.copies import Copies
from rankdef_cli.channels.gaps import Gaps, common_part
from rankdef_cli.channels.knobs import turned
from rankdef_cli.channels.levels import (
    ChannelMap,
    Gains,
    first_sound_row,
    inherit,
    spreads_of,
    unscaled,
)
from rankdef_cli.channels.notes import UNRELATED, Notes
from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import TINY, covariance, power
from rankdef_cli.dsp.smoothing import moving_mean
from rankdef_cli.sync.clock import Clock

_ALIKE_BELOW = 2000.0  # Hz, where microphones of one array are most alike
_CLIPPED_SHARE = 0.005  # of the samples, at the channel's extremes
_UNRELATED = 0.15  # of the coherence that the other channels reach
_CHANCE = 0.06  # twice the coherence that two voices reach by chance
_IN_TIME = 0.5  # the correlation of two channels' syllables, if they hear the same
_STILL_IN_TIME = 0.25  # and if one of them hears it only faintly
_BEST = 6.0  # dB of SNR over every other channel, where a channel hears somebody best
_LIVELY = 2.0  # dB by which a level swings, if there is more than hiss
_GONE, _SWAMPED = 30.0, 15.0  # dB by which a failing channel's level drops, or rises

Voiced = Callable[[int], Array]  # a row's mask over the coarse frames
_ASKED = 3  # of a group's channels, whether they hold speech


def clipped_share(samples: Array) -> float:
    low, high = samples.min(), samples.max()
    margin = 1e-4 * (high - low)
    count = np.count_nonzero(samples >= high - margin) + np.count_nonzero(samples <= low + margin)
    return int(count) / len(samples)


def _likeness(spectra: Array) -> Array:
    """Squared coherence above chance, averaged over the first axis. Returns (..., mics, mics)."""
    matrices = covariance(spectra)
    powers = np.einsum("...ii->...i", matrices).real + TINY
    squared = (power(matrices) / powers[..., None] / powers[..., None, :]).mean(0)
    return np.asarray((squared - 1 / spectra.shape[-2]) * (1 - np.eye(spectra.shape[-1])))


def _correlations(values: Array) -> Array:
    """Between the columns of zero-mean `values`."""
    products = values.T @ values
    sizes = np.sqrt(products.diagonal()) + 1e-3
    return np.asarray(products / np.outer(sizes, sizes))


@dataclass(frozen=True)
class Screen:
    coarse: Coarse
    voiced: Voiced

    @cached_property
    def _block_likeness(self) -> Array:
        """(blocks, rows, rows)"""
        blocks = blocks_of(self.coarse.spectra[self.coarse.frequencies <= _ALIKE_BELOW][::2])
        parts = np.array_split(blocks, -(-blocks.shape[1] * blocks.shape[3] ** 2 // 4096), axis=1)
        return np.concatenate([_likeness(part) for part in parts if part.size])

    @cached_property
    def _syllables(self) -> Array:
        """How each band's level departs from that of its half second, (bands, frames, rows)."""
        levels = self.coarse.levels.swapaxes(1, 2)
        return np.asarray(levels - moving_mean(levels, BLOCK)).swapaxes(1, 2)

    def during(self, frames: Array) -> "Screen":
        """Of the frames of a mask."""
        if frames.all():
            return self
        return Screen(self.coarse.during(frames), lambda row: self.voiced(row)[frames])

    def groups(self, rows: list[int], links: Iterable[Link]) -> list[list[int]]:
        """The largest first. `links` are pairs that are already known to hear the same."""
        if len(rows) < 2 or self.coarse.spectra.shape[1] < BLOCK:
            return [rows]
        own = [(rows.index(a), rows.index(b)) for a, b in links if a in rows and b in rows]
        linked = connected(own, len(rows))
        if not linked.all():
            likeness = self._block_likeness[:, rows][..., rows]
            # By the louder half: in the pauses a good channel may hold only its own hiss.
            overall = np.sort(likeness, axis=0)[len(likeness) // 2 :].mean(0)
            linked |= overall > max(_UNRELATED * np.median(overall.max(1)), _CHANCE)
            linked |= _correlations(self._syllables[..., rows].reshape(-1, len(rows))) > _IN_TIME
        reached = np.linalg.matrix_power(linked, len(rows))
        groups = sorted({tuple(np.compress(mask, rows).tolist()) for mask in reached})
        liveliness = self.coarse.levels.mean(0).std(0)
        groups.sort(key=lambda group: (-len(group), liveliness[group[0]] < _LIVELY))
        return [list(group) for group in groups]

    def faults(self, group: list[int], samples: Array) -> dict[int, str]:
        """Why each bad row of a group is bad. Some row is always left."""
        faults = self._failing(group)
        if len(faults) == len(group):
            faults = {}
        rows = [row for row in group if row not in faults]
        shares = np.array([clipped_share(samples[row]) for row in rows])
        # Losing half of the array would cost more than the clipping does.
        most = max(_CLIPPED_SHARE, 5 * float(lower_median(shares)))
        always = np.ones(self.coarse.spectra.shape[1], bool)
        return faults | {
            row: f"clipped in {share:.1%} of its samples"
            for row, share in zip(rows, shares, strict=True)
            if share > most and not self._hears_best(row, rows, always)
        }

    def _failing(self, group: list[int]) -> dict[int, str]:
        """Rows that for a while do not hear what the others hear."""
        if len(group) < 2 or self.coarse.spectra.shape[1] < BLOCK:
            return {}
        best = self._block_likeness[:, :, group].max(2)  # (blocks, rows)
        levels = blocks_of(10 * np.log10(self.coarse.bands.sum(0)[None] + TINY))[0]
        peaks, lows = levels.max(1), levels.min(1)
        faults = {}
        for row in group:
            others = [other for other in group if other != row]
            theirs, their_peaks = (np.median(x[:, others], axis=1) for x in (best, peaks))
            loud = their_peaks >= np.median(their_peaks) - 3
            apart = loud & (theirs > 0.2) & (best[:, row] < _UNRELATED * theirs)
            lead = peaks[:, row] - their_peaks
            # A pair falls apart together, so there the speech shows which of them is at fault.
            unlike = best[:, row] < 0.05
            gone = unlike & (peaks[:, row] < peaks[:, row].max() - _GONE)
            gone &= lead < np.quantile(lead, 0.9) - _GONE
            if gone.any() and not gone.all():
                sunk = peaks[gone, row].min() < np.quantile(lows[~gone, row], 0.1)
                gone &= sunk or self._misses(row, others[0], gone)
            swamped = best[:, row] < _UNRELATED * np.quantile(best[:, row], 0.9)
            swamped &= lead > np.median(lead[best[:, row] >= np.median(best[:, row])]) + _SWAMPED
            apart |= swamped & self._misses(row, others[0], swamped)
            if (frames := self._frames(apart | gone)).any():
                follows = not gone.any() and self._follows(row, others, frames)
                sound = moving_mean(frames, 2 * BLOCK) == 0  # a fault starts within a block
                if not follows and not self._hears_best(row, group, sound):
                    faults[row] = "failing part-way"
        return faults

    def _frames(self, blocks: Array) -> Array:
        frames = np.repeat(blocks, BLOCK)
        return np.pad(frames, (0, self.coarse.spectra.shape[1] - len(frames)))

    def _misses(self, row: int, other: int, blocks: Array) -> bool:
        """Whether, in a mask of blocks, it has much less speech than another row."""
        if not (frames := self._frames(blocks)).any():
            return False
        own, theirs = (self.voiced(one) & frames for one in (row, other))
        return is_speech(theirs) and bool(2 * own.sum() < theirs.sum())

    def _follows(self, row: int, others: list[int], frames: Array) -> bool:
        syllables = self._syllables[:, frames]
        pair = np.stack([syllables[..., row], np.median(syllables[..., others], axis=2)], 2)
        return bool(_correlations(pair.reshape(-1, 2))[0, 1] > _STILL_IN_TIME)

    def _hears_best(self, row: int, group: list[int], frames: Array) -> bool:
        if not frames.any():
            return False
        levels = self.coarse.levels.mean(0)
        snrs = levels - np.quantile(levels[frames], 0.1, axis=0)
        lead = snrs[:, row] - snrs[:, [other for other in group if other != row]].max(1)
        return is_speech(frames & (lead > _BEST) & self.voiced(row))


@dataclass
class Grouper:
    """Keeps its choices from window to window, so that Models and the output's level carry over."""

    notes: Notes
    reference: int | None  # the row that was asked for
    faulty: set[int] = field(default_factory=set)  # in the last window
    turned: set[int] = field(default_factory=set)  # those of them whose level cannot be trusted
    _gains: list[Gains] = field(default_factory=list)
    _spoken: list[set[int]] = field(default_factory=list)

    def groups(
        self,
        rows: list[int],
        links: list[Link],
        lags: dict[int, Clock],
        samples: Array,
        screen: Screen,
        lacking: Gaps,
    ) -> list[list[int]]:
        """Those that hold speech or once did, or else the largest. The main one comes first.

        `lags` are those that a live stream has not been able to undo.
        """
        groups, self.faulty, self.turned = screen.groups(rows, links), set(), set()
        kept = [group for group in groups if self._has_spoken(group, samples)]
        if not kept and self.notes.settings.live and len(groups) > 1:
            return [rows]  # hiss alone does not show which of them will hear speech
        kept = kept or groups[:1]
        for row in (row for group in groups if group not in kept for row in group):
            self.notes.silent(row, UNRELATED)
        kept.sort(key=lambda group: self.reference not in group)
        return [self._screened(self._in_step(x, lags), samples, screen, lacking) for x in kept]

    def _in_step(self, group: list[int], lags: dict[int, Clock]) -> list[int]:
        first = self.reference if self.reference in group else group[0]
        astray = [row for row in group if lags.get(row) != lags.get(first)]
        self.faulty |= set(astray)
        for row in astray:
            self.notes.fault(row, "out of step, which a live run cannot put right")
        return [row for row in group if row not in astray]

    def _has_spoken(self, group: list[int], samples: Array) -> bool:
        if any(2 * len(rows & set(group)) > len(rows) for rows in self._spoken):
            return True
        if speaks := any(may_be_speech(samples[row], self.notes.rate) for row in group[:_ASKED]):
            self._spoken = [*(rows for rows in self._spoken if not rows & set(group)), set(group)]
        return speaks

    def _screened(
        self, group: list[int], samples: Array, screen: Screen, lacking: Gaps
    ) -> list[int]:
        if len(group) == 1:
            return group
        frames = screen.coarse.within(common_part(lacking, group, samples.shape[1]))
        frames &= screen.coarse.sound[:, group].any(1)
        faults = (screen := screen.during(frames)).faults(group, samples)
        for row, change in turned(screen.coarse, [x for x in group if x not in faults]).items():
            faults[row] = f"turned up or down by {change:.0f} dB part-way"
            self.turned.add(row)
        self.faulty |= faults.keys()
        for row, fault in sorted(faults.items()):
            self.notes.failing(row, fault)
        return [row for row in group if row not in faults]

    def maps(
        self, groups: list[list[int]], samples: Array, coarse: Coarse, copies: Copies
    ) -> list[ChannelMap]:
        for gains in self._gains:
            gains.note_copies(copies)
        # What comes before the reference must not set the level for the rest.
        maps, known = [], [] if self.notes.early else self._gains
        for group, gains in zip(groups, inherit(known, groups), strict=True):
            fixed = [
                row for one in (self.reference, gains.reference) for row in group if row == one
            ]
            reference = fixed[0] if fixed else first_sound_row(group, coarse)
            level = gains.map_causal if self.notes.settings.live else gains.map
            maps.append(level(spreads_of(samples, group), reference))
        self.notes.groups(maps)
        return maps

    def in_silence(self, samples: Array, mics: int) -> ChannelMap:
        return (self._gains and self._gains[0].last) or unscaled(samples, mics)
