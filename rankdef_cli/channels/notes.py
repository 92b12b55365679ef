"""Say what each channel was taken for, in the Findings and in warnings."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from rankdef_cli.channels.levels import ChannelMap
from rankdef_cli.errors import Warn
from rankdef_cli.findings import ChannelFindings, Findings, MissingSpeech, named
from rankdef_cli.settings import Settings
from rankdef_cli.sync.clock import Clock

DEAD, UNRELATED = "dead", "unrelated to the other channels, and holds no speech"
_FILLED = 1.9  # seconds that a file may lack at a window's end, where the others stand in for it
_TOLD = 6  # stretches of missing speech in the warning; the report has all


class Placed(Protocol):
    """Where a row's file lies in its take."""

    late: float  # seconds by which it has been moved already
    start: int
    stop: int

    def covers(self, low: int, high: int) -> bool: ...


@dataclass
class Notes:
    channels: tuple[int, ...]  # the file's channel numbers, from 1, of the rows
    rate: int
    settings: Settings
    findings: Findings
    warn: Warn
    placed: Sequence[Placed] = ()
    early: bool = False  # this window ends before the reference's file starts
    _absent: set[int] = field(default_factory=set)  # rows whose files lack some of this window
    # A call's side is silent while the other speaks, so these wait until the recording has ended.
    _silent: dict[int, str] = field(default_factory=dict)
    _sides: set[int] = field(default_factory=set)
    _since: str = ""  # when this window takes over, unless it is the first
    _returned: set[int] = field(default_factory=set)  # rows in use after they were left out
    _corrupt: dict[int, tuple[int, int]] = field(default_factory=dict)  # the first, and how many

    def _of(self, row: int) -> ChannelFindings:
        return self.findings.channels.setdefault(self.channels[row], ChannelFindings())

    def _numbers(self, rows: Iterable[int]) -> list[int]:
        return [self.channels[row] for row in rows]

    def window(self, low: int, high: int, new: int) -> None:
        """What follows is about these samples, which are put out from `new` on."""
        self._since = f" from {new / self.rate:.0f} s" if low and not self.settings.live else ""
        # A file that has ended has no fault.
        spare = min(round(_FILLED * self.rate), (high - low) // 3)
        inner = low + spare, high - spare
        self._absent = {row for row, one in enumerate(self.placed) if not one.covers(*inner)}
        self.early = bool(self.placed) and high <= self.placed[self._reference].start

    @property
    def _reference(self) -> int:
        """The row that was asked for, or else the first."""
        return self.channels.index(self.settings.reference) if self.settings.reference else 0

    def silent(self, row: int, reason: str) -> None:
        if row not in self._absent:
            self._silent.setdefault(row, reason)

    def failing(self, row: int, reason: str) -> None:
        if row not in self._absent:
            self.fault(row, reason)

    def fault(self, row: int, reason: str) -> None:
        if self.channels[row] not in self.findings.left_out:
            self.findings.left_out[self.channels[row]] = reason
            since = self._since if self.channels[row] in self.findings.used else ""
            self.warn(f"channel {self.channels[row]} is {reason}; left out{since}")

    def corrupt(self, row: int, sample: int) -> None:
        first, count = self._corrupt.get(row, (sample, 0))
        self._corrupt[row] = first, count + 1

    def copy(self, row: int, originals: Iterable[int], kind: str) -> None:
        number, numbers = self.channels[row], self._numbers(originals)
        if any(number in self.findings.channel(other).copy_of for other in numbers):
            return  # its own copy stands in for it, which `groups` tells
        found = self._of(row)
        found.copy_of = found.copy_of or numbers
        self.fault(row, found.origin(kind))

    def clock(self, row: int, clock: Clock) -> None:
        late = self.placed[row].late if self.placed else 0
        if clock == Clock() and not late:
            return
        found = self._of(row)
        found.offset = found.offset or round(late + clock.offset / self.rate, 4)
        found.drift_ppm = round(clock.drift * 1e6, 1)
        found.jumps = [(round(at / self.rate, 2), round(x / self.rate, 4)) for at, x in clock.jumps]

    def cut_off(self, row: int, samples: int, edge: str) -> None:
        self.warn(
            f"channel {self.channels[row]} has speech in the {samples / self.rate:.2f} s {edge}, "
            f"which is cut off; give --reference {self.channels[row]} to keep it"
        )

    def loopback(self, row: int, *, heard: bool, kept: bool) -> None:
        number = self.channels[row]
        if heard:
            self._of(row).loopback = True
        if kept:
            self.warn(
                f"channel {number} is a voice that the others echo; it is kept, as it may be a "
                f"call's far side, so give --loopback {number} to remove it"
            )
        else:
            self.findings.left_out.setdefault(number, "a loopback")

    def groups(self, maps: list[ChannelMap]) -> None:
        """The main one comes first."""
        findings, settings, main = self.findings, self.settings, maps[0]
        if not self.early:
            findings.reference = findings.reference or self.channels[main.rows[main.reference]]
        for one in maps:
            for row in sorted(set(one.rows) - self._returned):
                if self.channels[row] in findings.left_out:
                    self._returned.add(row)
                    self.warn(f"channel {self.channels[row]} is used after all{self._since}")
            findings.used |= set(self._numbers(one.rows))
            if len(maps) > 1 or len(one.rows) == 1:
                self._sides |= set(one.rows)
        if len(maps) > len(findings.groups) and len(maps) > 1:
            findings.groups = [self._numbers(one.rows) for one in maps]
        if settings.reference and self._reference not in {*main.rows, *self._absent}:
            self.warn(
                f"--reference {settings.reference} is a bad channel; "
                f"using {self.channels[main.rows[main.reference]]}"
            )
        if settings.rank and settings.rank > (count := len(main.rows)) - 2:
            self.warn(f"--rank is lowered to {max(count - 2, 0)}, for {count} channels")

    def missing(self, row: int, start: float, stop: float) -> None:
        found = MissingSpeech(self.channels[row], round(start, 2), round(stop, 2))
        self.findings.missing_speech.append(found)

    def forget(self) -> None:
        """What a live stream's first windows showed, as they are too short to judge by."""
        self._silent, self._sides, self._returned, findings = {}, set(), set(), self.findings
        findings.used, findings.left_out, findings.channels = set(), {}, {}
        findings.groups, findings.reference = [], None

    def tell_silent(self) -> None:
        for row, reason in sorted(self._silent.items()):
            if self.findings.used and row not in self._sides:
                self.fault(row, reason)

    def finish(self) -> None:
        findings, self._since = self.findings, ""
        self.tell_silent()
        # A reference's file that comes after all the sound may be silent.
        findings.reference = findings.reference or min(findings.used, default=None)
        for row, (first, count) in sorted(self._corrupt.items()):
            what = f"{count} corrupt samples, the first" if count > 1 else "a corrupt sample"
            self.warn(
                f"channel {self.channels[row]} has {what} at {first / self.rate:.3f} s; mended"
            )
        if missing := sorted(findings.missing_speech, key=lambda one: one.start):
            findings.missing_speech = missing
            times = [f"{x.start:.1f}-{x.stop:.1f} s on {named([x.channel])}" for x in missing]
            more = f", and {len(times) - _TOLD} more" if len(times) > _TOLD else ""
            self.warn(
                f"speech seems to be missing from the output: {', '.join(times[:_TOLD])}{more}; "
                "listen there, and keep the original"
            )
