"""One window's samples to groups that are each a synchronous array: align, cancel, screen, level.

Groups share no sound, as the sides of a call, so each is enhanced alone and their outputs added.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from rankdef_cli.channels.alignment import Aligner, Cut
from rankdef_cli.channels.coarse import Coarse, near_one
from rankdef_cli.channels.copies import dead_rows, find_copies
from rankdef_cli.channels.gaps import Extents, common_part, extents
from rankdef_cli.channels.levels import (
    ChannelMap,
    Leveller,
    first_sound_row,
    inherit,
    spreads_of,
    unscaled,
)
from rankdef_cli.channels.loopback import LoopbackFinder
from rankdef_cli.channels.missing import Expected, expected_speech
from rankdef_cli.channels.notes import DEAD, UNRELATED, Notes
from rankdef_cli.channels.screen import Screen, Voiced, clipped_share
from rankdef_cli.channels.speech import is_speech, may_be_speech, voiced_frames
from rankdef_cli.dsp.types import Array
from rankdef_cli.parallel import Workers

_CONTEXT = 8.0  # seconds from which a channel's noise is known, to judge a part that is cut off
_ASKED = 3  # of a group's channels, whether they hold speech


@dataclass(frozen=True)
class Prepared:
    samples: Array  # (rows, samples)
    clips: list[Array]  # the given noise, treated alike
    groups: list[ChannelMap]  # the main one first
    lacking: Extents
    expected: Expected | None


class Preparer:
    """Keeps its choices from window to window, so that Models and the output's level carry over."""

    def __init__(self, notes: Notes, mics: int, acoustic: float, workers: Workers) -> None:
        """The rows after the first `mics` were given as loopbacks."""
        self._notes, self._mics, self._rate = notes, mics, notes.rate
        rows, settings = range(len(notes.channels)), notes.settings
        self._asked = [row for row in rows if notes.channels[row] == settings.reference]
        order = sorted(rows, key=lambda row: row not in self._asked)
        self.aligner = Aligner(notes.rate, order, acoustic)
        self._loopbacks = LoopbackFinder(
            notes.rate, workers, list(rows[mics:]), settings.loopback is None, set(self._asked)
        )
        self._levellers: list[Leveller] = []
        self._spoken: list[set[int]] = []

    def prepare(
        self, cut: Cut, low: int, high: int, clips: Sequence[tuple[Array, int]], *, last: bool
    ) -> Prepared:
        """The samples from `low` to `high`. `clips` are given noise, each with its start."""
        samples, recorded, links = self.aligner.read(cut, low, high)
        noises = [self.aligner.clip(*clip) for clip in clips]
        lacking = extents(samples, self._rate, starts=not low, ends=last)
        dead = dead_rows(samples)
        rows = [row for row in range(len(samples)) if row not in dead]
        mics = [row for row in rows if row < self._mics]
        common = common_part(lacking, rows, high - low)
        copies = find_copies(near_one(samples)[0][:, common], mics) if len(mics) > 1 else {}
        rows = [row for row in rows if row not in copies]
        inside = recorded.during(recorded.within(common))
        changed = self._loopbacks.cancel([samples, *noises], inside, rows)
        played = [row for row in rows if row in self._loopbacks.found]
        mics = [row for row in rows if row not in played]
        if not low and played and mics and self.aligner.defer(played, mics[0]):
            return self.prepare(cut, low, high, clips, last=last)

        coarse = Coarse.of(samples, self._rate) if changed else recorded
        voiced = cache(lambda row: voiced_frames(samples[row], self._rate))
        voices = [row for row in played if row < self._mics and is_speech(voiced(row))]
        groups = self._speaking(Screen(coarse, voiced).groups(mics, links), voiced) if mics else []
        groups = [self._screened(group, samples, coarse, voiced, lacking) for group in groups]
        groups += [[row] for row in voices]
        for row in voices:  # it was moved to meet its echo, and is heard as it was spoken
            samples[row] = cut(slice(row, row + 1), low, high)[0]
        if not groups:
            silent = self._levellers[0].last if self._levellers else None
            return Prepared(samples, noises, [silent or unscaled(samples, self._mics)], {}, None)
        maps = self._levelled(groups, samples, coarse, copies)

        self._note(samples, dead, copies, maps, voices)
        self._note_clocks(cut, maps, voices, None if low else 0, high if last else None)

        def voiced_again(row: int) -> Array:  # from the recording, so that the samples can go
            return voiced_frames(self.aligner.clock(row).read(cut, row, low, high), self._rate)

        heard = self._to_be_heard(mics, maps, voices)
        expected = expected_speech(coarse, recorded, noises, heard, low, voiced_again)
        return Prepared(samples, noises, maps, lacking, expected)

    def _speaking(self, groups: list[list[int]], voiced: Voiced) -> list[list[int]]:
        """Those that hold speech or once did, or else the first."""
        kept = []
        for group in groups:
            if not any(2 * len(rows & set(group)) > len(rows) for rows in self._spoken):
                if not any(may_be_speech(voiced(row)) for row in group[:_ASKED]):
                    continue
                self._spoken = [rows for rows in self._spoken if not rows & set(group)]
                self._spoken.append(set(group))
            kept.append(group)
        kept = sorted(kept, key=lambda group: not set(self._asked) & set(group)) or groups[:1]
        for row in (row for group in groups if group not in kept for row in group):
            self._notes.silent(row, UNRELATED)
        return kept

    def _screened(
        self, group: list[int], samples: Array, coarse: Coarse, voiced: Voiced, lacking: Extents
    ) -> list[int]:
        frames = coarse.within(common_part(lacking, group, samples.shape[1]))
        frames &= coarse.bands[..., group].any((0, 2))
        screen = Screen(coarse.during(frames), lambda row: voiced(row)[frames])
        faults = screen.faults(group, samples) if len(group) > 1 else {}
        for row, fault in sorted(faults.items()):
            self._notes.fault(row, fault)
        return [row for row in group if row not in faults]

    def _levelled(
        self,
        groups: list[list[int]],
        samples: Array,
        coarse: Coarse,
        copies: dict[int, dict[int, float]],
    ) -> list[ChannelMap]:
        for leveller in self._levellers:
            leveller.note_copies(copies)
        maps = []
        for group, leveller in zip(groups, inherit(self._levellers, groups), strict=True):
            fixed = [row for row in (*self._asked, leveller.reference) if row in group]
            reference = fixed[0] if fixed else first_sound_row(group, coarse)
            maps.append(leveller.map(spreads_of(samples, group), reference or 0))
        return maps

    def _note(
        self,
        samples: Array,
        dead: list[int],
        copies: dict[int, dict[int, float]],
        maps: list[ChannelMap],
        voices: list[int],
    ) -> None:
        notes = self._notes
        for row in dead:
            if row not in self._loopbacks.found:
                notes.silent(row, DEAD)
        for row, parts in copies.items():
            clipped = len(parts) == 1 and (
                clipped_share(samples[row]) > 2 * clipped_share(samples[next(iter(parts))])
            )
            notes.copy(row, parts, clipped=clipped)
        for row in self._loopbacks.found:
            notes.loopback(row, kept=row in voices)
        notes.groups(maps)

    def _note_clocks(
        self, cut: Cut, maps: list[ChannelMap], voices: list[int], start: int | None, end: int | None
    ) -> None:
        """Also warns of speech that a moved channel has beyond the recording's start or end."""
        used, context = {row for one in maps for row in one.rows}, round(_CONTEXT * self._rate)
        for row, clock in self.aligner.clocks.items():
            if row in voices:
                continue
            if row in used or row in self._loopbacks.found:
                self._notes.clock(row, clock)
            edges: list[tuple[int, int, Callable[[Array], Array], str]] = []
            if row in used and start is not None:
                edges.append((round(clock.at(0)), 0, lambda x: x, "before the output starts"))
            if row in used and end is not None:
                beyond = round(end - clock.at(end))
                edges.append((beyond, end - context, np.flip, "after the output ends"))
            for beyond, low, turn, edge in edges:
                if beyond > 0:
                    voiced = voiced_frames(
                        turn(cut(slice(row, row + 1), low, low + context)[0]), self._rate
                    )
                    if is_speech(voiced[: len(voiced) * beyond // context]):
                        self._notes.cut_off(row, beyond, edge)

    def _to_be_heard(self, mics: list[int], maps: list[ChannelMap], voices: list[int]) -> dict[int, ChannelMap]:
        """The rows whose speech belongs in the output, each with the group that sets its level."""
        homes = dict.fromkeys(mics, maps[0]) | {row: one for one in maps for row in one.rows}
        main, settings = maps[0], self._notes.settings
        # --doa removes voices on purpose, and --reference asks for their level at one microphone.
        exempt = set(main.rows) if settings.doa is not None or self._asked else set()
        exempt -= set(self._asked if settings.doa is None else ())
        return {row: home for row, home in homes.items() if row not in {*exempt, *voices}}
