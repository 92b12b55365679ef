"""One window's samples to groups that are each a synchronous array: align, cancel, screen, level.

Groups share no sound, as the sides of a call, so each is enhanced alone and their outputs added.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from rankdef_cli.channels.alignment import Aligner, connected
from rankdef_cli.channels.coarse import (
    BLOCK,
    Coarse,
    blocks_of,
    is_speech,
    may_be_speech,
    near_one,
    unlike_most,
    voiced_frames,
)
from rankdef_cli.channels.copies import (
    Copies,
    clipped_copies,
    dead_rows,
    find_copies,
    joined,
    processed_mixes,
)
from rankdef_cli.channels.gaps import Gaps, common_part, gaps_at_edges
from rankdef_cli.channels.groups import Grouper, Screen, clipped_share
from rankdef_cli.channels.levels import ChannelMap, Gains, spreads_of, unscaled
from rankdef_cli.channels.loopback import Echo, LoopbackFinder
from rankdef_cli.channels.lossy import lossy_copies
from rankdef_cli.channels.missing import SpeechCheck, opens_with_speech, speech_check
from rankdef_cli.channels.notes import DEAD, Notes
from rankdef_cli.channels.sides import wordless_spans
from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import power
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.findings import ChannelFindings, named
from rankdef_cli.parallel import Workers
from rankdef_cli.sync.clock import Clock, Cut

_CONTEXT = 8.0  # seconds from which a channel's noise is known, to judge a part that is cut off
_DYING = 0.5  # seconds
_FLAT = 10  # samples at a channel's extremes, more than chance puts there


@dataclass(frozen=True)
class Prepared:
    samples: Array  # (rows, samples)
    clips: list[Array]  # the given noise, treated alike
    groups: list[ChannelMap]  # the main one first
    lacking: Gaps = field(default_factory=dict)
    check: SpeechCheck | None = None
    # For a causal run: the rows that are left out and might yet hold speech of their own, with the
    # usual magnitude in each of their bins; and the filters that cancel a loopback.
    watched: dict[int, Array] = field(default_factory=dict)
    echo: Echo | None = None
    # For --max-reduction: where the samples start, and the sum of the groups' references there,
    # moved but otherwise as recorded.
    reference: tuple[int, Array] | None = None
    wordless: Gaps = field(default_factory=dict)  # by each group's reference: where it is not added


class FrontEnd:
    def __init__(
        self, notes: Notes, mics: int, acoustic: float, workers: Workers, stft: Stft
    ) -> None:
        """The rows after the first `mics` are loopbacks by --loopback, or by a preset.

        A causal run can move no channel, and look at no frame of its `stft` ahead.
        """
        self._notes, self._mics, self._rate = notes, mics, notes.rate
        self._causal = causal = stft if notes.settings.live else None
        rows, settings = range(len(notes.channels)), notes.settings
        self._asked = {row for row in rows if notes.channels[row] == settings.reference}
        self._order = sorted(rows, key=lambda row: row not in self._asked)
        self.aligner = Aligner(notes.rate, self._order, acoustic, workers, moves=not causal)
        self.loopbacks = LoopbackFinder(
            notes.rate,
            workers,
            list(rows[mics:]),
            settings.loopback is None,
            set(self._asked),
            causal,
        )
        self._grouper = Grouper(notes, min(self._asked, default=None))

    def forget(self) -> None:
        """What a live stream's first windows showed: a gust there can pass for a loopback."""
        self._notes.forget()
        found = self.loopbacks.found
        found[:] = [row for row in found if row >= self._mics]
        self.loopbacks.echo = self.loopbacks.echo if found else None

    def prepare(
        self,
        cut: Cut,
        low: int,
        high: int,
        clips: Sequence[tuple[Array, int]],
        *,
        new: int,
        last: bool,
    ) -> Prepared:
        """The samples from `low` to `high`. `clips` are given noise, each with its start.

        Those before `new` have been put out already, so a file that ends there is not used.
        """
        self._notes.window(low, high, new)
        ended = [row for row, one in enumerate(self._notes.placed) if one.stop < new]
        samples, recorded, links = self.aligner.read(cut, low, high)
        noises = [self.aligner.clip(*clip) for clip in clips]
        lacking = gaps_at_edges(samples, self._rate, self.aligner.farthest(low, high))
        dead = [*{*dead_rows(samples), *ended}]
        for row, clock in self.aligner.clocks.items():
            if dropped := clock.gaps(low, high):
                lacking[row] = lacking.get(row, []) + dropped
        # A live stream cannot use a microphone that has died, however late in the window.
        gone = dead_rows(samples[:, -round(_DYING * self._rate) :]) if self._causal else []
        rows = [row for row in self._order if row not in dead]
        common = common_part(lacking, rows, high - low)
        safe = samples if recorded.unit == 1 else near_one(samples)[0]
        safe = safe if common.all() else safe.compress(common, 1)
        copies = find_copies(safe, [row for row in rows if row < self._mics])
        del safe
        inside = recorded.during(frames := recorded.within(common))

        def peaks(row: int) -> Array:
            return np.asarray(blocks_of(np.abs(samples[[row]]), inside.stft.hop)[0, frames].max(1))

        def originals() -> list[int]:
            return [row for row in rows if row < self._mics and row not in copies]

        copies = joined(copies, distorted := clipped_copies(inside, originals(), peaks))
        copies = joined(copies, lossy_copies(inside, originals()))
        rows = sorted(row for row in rows if row not in copies)
        # A mix is like each of its parts, which need not be like each other.
        links = [link for link in links if all(len(copies.get(row, ())) < 2 for row in link)]
        related = connected(links, len(samples))
        # What a channel is shows only when it is in step, though a live stream cannot move it.
        if (moved := self.aligner.as_if_moved(cut, low, high)) is not None:
            inside = Coarse.of(moved, self._rate).during(frames)
        if strays := self._microphones_among_playback(samples, inside, rows):
            rows = [row for row in rows if row not in strays]
        cancelled = self.loopbacks.cancel([samples, *noises], inside, rows, related, moved)
        played = [row for row in rows if row in self.loopbacks.found]
        unplayed = [row for row in rows if row not in played]
        copies = joined(copies, processed_mixes(inside, unplayed, self._asked))
        mics = [row for row in rows if row not in played and row not in copies]
        if set(mics) - set(gone):
            dead += [row for row in mics if row in gone]
            mics = [row for row in mics if row not in gone]
        if not low and mics and self.aligner.defer([*played, *copies], min(self._asked or mics)):
            return self.prepare(cut, low, high, clips, new=new, last=last)

        coarse = Coarse.of(samples, self._rate) if cancelled else recorded
        screen = Screen(coarse, cache(lambda row: voiced_frames(samples[row], self._rate)))
        lags = self.aligner.lags
        groups = self._grouper.groups(mics, links, lags, samples, screen, lacking) if mics else []
        voices = [row for row in played if row < self._mics and is_speech(screen.voiced(row))]
        for row in voices:  # it was moved to meet its echo, and is heard as it was spoken
            samples[row] = cut(slice(row, row + 1), low, high)[0]
        self._note(samples, dead, copies, distorted, played, voices)
        if not groups and not voices:
            silent = self._grouper.in_silence(samples, self._mics)
            reference = self._reference(cut, low, high, [silent], [])
            return Prepared(samples, noises, [silent], reference=reference)
        maps = self._grouper.maps(groups + [[row] for row in voices], samples, coarse, copies)
        used = [row for group in groups for row in group]
        for row in {*used, *played} - set(voices):
            self._notes.clock(row, self.aligner.clock(row))
        for row in used:
            self._check_edges(cut, row, starts=not low, end=high * last)

        clocks = {row: self.aligner.clock(row) for row in mics}

        def voiced_again(row: int) -> Array:  # from the recording, so that the samples can go
            return voiced_frames(clocks[row].read(cut, row, low, high), self._rate)

        if self._causal:
            decided = {*used, *copies, *self.loopbacks.found, *self._grouper.faulty}
            watched = {
                row: np.sqrt(np.median(power(self._causal.analyse(latest)[..., 0]), axis=1))
                for row in sorted(set(range(self._mics)) - decided)
                for latest in [samples[row, None, -self._rate :].astype(float)]
            }
            return Prepared(samples, noises, maps, lacking, None, watched, self.loopbacks.echo)
        homes = self._to_be_heard([x for x in mics if x not in self._grouper.turned], maps)
        check = speech_check(coarse, recorded, noises, homes, low, voiced_again)
        reference = self._reference(cut, low, high, maps, voices)
        wordless = wordless_spans(samples, coarse, maps)
        return Prepared(
            samples, noises, maps, lacking, check, reference=reference, wordless=wordless
        )

    def _microphones_among_playback(
        self, samples: Array, coarse: Coarse, rows: list[int]
    ) -> list[int]:
        """A driver can rotate a preset's channels, and cancelling a microphone loses speech."""
        presumed = self._notes.settings.loopback is None and any(x >= self._mics for x in rows)
        if not presumed or len(rows) < 3 or coarse.spectra.shape[1] < BLOCK:
            return []
        alike = np.compress(~unlike_most(coarse.swings(rows)), rows).tolist()
        strays = [x for x in alike if x >= self._mics and may_be_speech(samples[x], self._rate)]
        for row in strays:
            self._notes.fault(row, "a microphone where --array has playback, so check the order")
        return strays

    def _reference(
        self, cut: Cut, low: int, high: int, maps: list[ChannelMap], unmoved: list[int]
    ) -> tuple[int, Array] | None:
        if not self._notes.settings.mixed_back:
            return None
        total = np.zeros(high - low)
        for row, gain in (one.source for one in maps):
            clock = Clock() if row in unmoved else self.aligner.clock(row)
            total += clock.read(cut, row, low, high).astype(float) * gain
        return low, total

    def _note(
        self,
        samples: Array,
        dead: list[int],
        copies: Copies,
        distorted: Copies,
        played: list[int],
        voices: list[int],
    ) -> None:
        # Digital silence in all of them is no channel's fault.
        for row in set(dead) - set(self.loopbacks.found) if len(dead) < len(samples) else ():
            self._notes.silent(row, DEAD)
        for row, parts in copies.items():
            share, first = (clipped_share(samples[one]) for one in (row, min(parts, default=row)))
            flat = len(parts) == 1 and share > max(2 * first, _FLAT / samples.shape[1])
            kind = "clipped " * (row in distorted or flat)
            self._notes.copy(row, sorted(parts), kind if all(parts.values()) else "processed ")
        for row in self.loopbacks.found:
            self._notes.loopback(row, heard=row in played, kept=row in voices)

    def _check_edges(self, cut: Cut, row: int, *, starts: bool, end: int) -> None:
        """Warn of speech that a moved channel has before the output's start, or after its `end`."""
        clock, context = self.aligner.clock(row), round(_CONTEXT * self._rate)
        before, after = round(clock.at(0)) * starts, round(end - clock.at(end)) * bool(end)
        rows = slice(row, row + 1)
        if before > 0 and opens_with_speech(cut(rows, 0, context)[0], before, self._rate):
            self._notes.cut_off(row, before, "before the output starts")
        if after > 0 and opens_with_speech(
            cut(rows, end - context, end)[0, ::-1], after, self._rate
        ):
            self._notes.cut_off(row, after, "after the output ends")

    def _to_be_heard(self, mics: list[int], maps: list[ChannelMap]) -> dict[int, ChannelMap]:
        """The rows whose speech belongs in the output, each with the group that sets its level."""
        homes = {row: next((one for one in maps if row in one.rows), maps[0]) for row in mics}
        # --doa removes voices on purpose, and --reference asks for their level at one microphone.
        if self._notes.settings.doa is not None:
            return {row: home for row, home in homes.items() if home is not maps[0]}
        if self._asked:
            return {row: x for row, x in homes.items() if row in self._asked or x is not maps[0]}
        return homes


@dataclass
class FixedArray:
    notes: Notes
    acoustic: float  # seconds of delay that the array can show
    _gains: Gains = field(default_factory=Gains)

    def choose(self, cut: Cut, low: int, high: int) -> ChannelMap:
        notes, samples = self.notes, cut(slice(None), low, high)
        dead = dead_rows(samples)
        if not (rows := [row for row in range(len(samples)) if row not in dead]):
            return self._gains.last or unscaled(samples, len(samples))
        for row in dead:
            notes.fault(row, DEAD)
        asked = [row for row in rows if notes.channels[row] == notes.settings.reference]
        last = [row for row in rows if row == self._gains.reference]
        spreads = dict.fromkeys(rows, max(spreads_of(samples, rows).values()))
        channels = self._gains.map(spreads, [*asked, *last, *rows][0])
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
