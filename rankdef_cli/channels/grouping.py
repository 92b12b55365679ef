"""Which groups of channels are enhanced, without which of their channels, and at what levels."""

from dataclasses import dataclass, field

from rankdef_cli.channels.alignment import Link
from rankdef_cli.channels.clock import Clock
from rankdef_cli.channels.coarse import Coarse
from rankdef_cli.channels.copies import Copies
from rankdef_cli.channels.gaps import Extents, common_part
from rankdef_cli.channels.levels import (
    ChannelMap,
    Leveller,
    first_sound_row,
    inherit,
    spreads_of,
    unscaled,
)
from rankdef_cli.channels.notes import UNRELATED, Notes
from rankdef_cli.channels.screen import Screen
from rankdef_cli.channels.speech import may_be_speech
from rankdef_cli.dsp.types import Array

_ASKED = 3  # of a group's channels, whether they hold speech


@dataclass
class Grouper:
    """Keeps its choices from window to window, so that Models and the output's level carry over."""

    notes: Notes
    reference: int | None  # the row that was asked for
    faulty: set[int] = field(default_factory=set)  # in the last window
    _levellers: list[Leveller] = field(default_factory=list)
    _spoken: list[set[int]] = field(default_factory=list)

    def groups(
        self,
        rows: list[int],
        links: list[Link],
        lags: dict[int, Clock],
        samples: Array,
        screen: Screen,
        lacking: Extents,
    ) -> list[list[int]]:
        """Those that hold speech or once did, or else the largest. The main one comes first.

        `lags` are those that a live stream has not been able to undo.
        """
        groups, self.faulty = screen.groups(rows, links), set()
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
        self, group: list[int], samples: Array, screen: Screen, lacking: Extents
    ) -> list[int]:
        if len(group) == 1:
            return group
        frames = screen.coarse.within(common_part(lacking, group, samples.shape[1]))
        frames &= screen.coarse.sound[:, group].any(1)
        faults = screen.during(frames).faults(group, samples)
        self.faulty |= faults.keys()
        for row, fault in sorted(faults.items()):
            self.notes.fault(row, fault)
        return [row for row in group if row not in faults]

    def maps(
        self, groups: list[list[int]], samples: Array, coarse: Coarse, copies: Copies
    ) -> list[ChannelMap]:
        for leveller in self._levellers:
            leveller.note_copies(copies)
        maps = []
        for group, leveller in zip(groups, inherit(self._levellers, groups), strict=True):
            fixed = [
                row for one in (self.reference, leveller.reference) for row in group if row == one
            ]
            reference = fixed[0] if fixed else first_sound_row(group, coarse)
            level = leveller.map_live if self.notes.settings.live else leveller.map
            maps.append(level(spreads_of(samples, group), reference))
        self.notes.groups(maps)
        return maps

    def in_silence(self, samples: Array, mics: int) -> ChannelMap:
        return (self._levellers and self._levellers[0].last) or unscaled(samples, mics)
