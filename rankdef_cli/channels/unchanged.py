"""For steering by geometry: every live channel as it is, and a warning if that cannot hold."""

from dataclasses import dataclass, field

import numpy as np

from rankdef_cli.channels.alignment import Aligner
from rankdef_cli.channels.clock import Cut
from rankdef_cli.channels.coarse import near_one
from rankdef_cli.channels.copies import dead_rows, find_copies
from rankdef_cli.channels.levels import ChannelMap, Leveller, spreads_of, unscaled
from rankdef_cli.channels.notes import DEAD, Notes
from rankdef_cli.channels.screen import Screen
from rankdef_cli.findings import ChannelFindings, named


@dataclass
class Unchanged:
    notes: Notes
    acoustic: float  # seconds of delay that the array can show
    _leveller: Leveller = field(default_factory=Leveller)

    def choose(self, cut: Cut, low: int, high: int) -> ChannelMap:
        notes, samples = self.notes, cut(slice(None), low, high)
        dead = dead_rows(samples)
        if not (rows := [row for row in range(len(samples)) if row not in dead]):
            return self._leveller.last or unscaled(samples, len(samples))
        for row in dead:
            notes.fault(row, DEAD)
        asked = [row for row in rows if notes.channels[row] == notes.settings.reference]
        last = [row for row in rows if row == self._leveller.reference]
        spreads = dict.fromkeys(rows, max(spreads_of(samples, rows).values()))
        channels = self._leveller.map(spreads, [*asked, *last, *rows][0])
        notes.groups([channels])
        return channels

    def check(self, cut: Cut, low: int, high: int, channels: ChannelMap) -> None:
        """Warn of what the default would have put right in these samples."""
        rows, numbers = list(channels.rows), self.notes.channels
        aligner = Aligner(self.notes.rate, rows, self.acoustic)
        samples, coarse, links = aligner.read(cut, low, high)
        copies = find_copies(near_one(samples)[0], rows)
        doubts = {
            row: "is " + ChannelFindings(copy_of=[numbers[one] for one in parts]).origin()
            for row, parts in copies.items()
        }
        doubts |= dict.fromkeys(aligner.clocks, "is out of step")
        groups = Screen(coarse, lambda row: np.zeros(0, bool)).groups(rows, links)
        doubts |= {row: "does not hear what the others do" for one in groups[1:] for row in one}
        for row, doubt in sorted(doubts.items()):
            self.notes.warn(
                f"{named([numbers[row]])} {doubt}, so this config's model cannot hold; "
                "leave it out with --channels, or use --config default"
            )
