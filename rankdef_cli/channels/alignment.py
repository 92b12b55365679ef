"""Bring the channels of separate recorders into step, window by window."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from rankdef_cli.channels.coarse import Coarse, blocks_of
from rankdef_cli.dsp import Array
from rankdef_cli.dsp.acoustics import SPEED_OF_SOUND
from rankdef_cli.dsp.linalg import TINY, phases
from rankdef_cli.parallel import Workers
from rankdef_cli.sync.clock import Clock, Cut, cut_pieces
from rankdef_cli.sync.fine import BLOCK, Pair, Track
from rankdef_cli.sync.jumps import find_jumps
from rankdef_cli.sync.line import (
    ACOUSTIC,
    DRIFTING,
    NEAR,
    ONE_ARRAY,
    ONE_FILE,
    OUT_OF_STEP,
    Line,
    find_line,
    fit_line,
)

_LATER = 2.5  # times the acoustic delay, once in step: another talker changes it by so much
_SLIGHT = 2e-6  # a drift that does no harm within one window
_SLIPS = np.arange(-50, 51) * 2e-6  # seconds by which such a drift may have moved a channel
_SAME_ROOM = 0.7  # the likeness of two cross-spectra, if no microphone has moved

Link = tuple[int, int]  # two rows that hear the same sound


def acoustic_delay(positions: Array | None) -> float:
    """The seconds by which the channels of one array can differ."""
    size = 0.0 if positions is None else float(np.linalg.norm(np.ptp(positions, axis=0)))
    return ACOUSTIC + size / SPEED_OF_SOUND


def connected(links: Iterable[Link], count: int) -> Array:
    """Which pairs of `count` rows are joined by some chain of links."""
    linked = np.eye(count, dtype=bool)
    for one, other in links:
        linked[one, other] = linked[other, one] = True
    return np.linalg.matrix_power(linked, count)


class _Window:
    """Some samples, (rows, samples), and the phases of each row that is not digital silence."""

    def __init__(self, samples: Array, coarse: Coarse, order: Sequence[int], low: int) -> None:
        self.samples, self.coarse, self.low = samples, coarse, low
        self.phases = {
            row: blocks_of(phases(np.ascontiguousarray(coarse.spectra[..., row])), BLOCK)
            for row in order
            if coarse.sound[:, row].any()
        }

    def pair(self, row: int, other: int) -> Pair:
        return Pair(self.samples[row], self.samples[other], self.coarse.stft.rate)

    def track(self, row: int, other: int) -> Track:
        """The fine track of two rows as they lie, from the spectra that are at hand."""
        cross, stft = np.vecdot(self.phases[other], self.phases[row]), self.coarse.stft
        return Track(cross, self.coarse.frequencies, BLOCK * stft.hop, stft.rate)


def _few(items: list[int]) -> list[int]:
    """Those that a channel is compared with, lest the work grow as the square of the channels."""
    return items if len(items) <= 4 else [*items[:3], items[-1]]


@dataclass
class Aligner:
    """Each row is set by an earlier one in `order` that hears the same, so the first stays put."""

    rate: int
    order: Sequence[int]
    acoustic: float = ACOUSTIC
    workers: Workers = field(default_factory=Workers)
    moves: bool = True  # or else it only notes the last samples' `lags`
    lags: dict[int, Clock] = field(default_factory=dict)
    clocks: dict[int, Clock] = field(default_factory=dict)
    _settled: set[int] = field(default_factory=set)
    _held: dict[int, Array] = field(default_factory=dict)  # a drifting row's cross-spectrum

    def clock(self, row: int) -> Clock:
        """By which a row is read."""
        return self.clocks.get(row, Clock())

    def margins(self, sample: int) -> tuple[int, int]:
        """The samples before and after `sample` to which a reading there may have to go."""
        shifts = [0, *(clock.delay(sample) for clock in self.clocks.values())]
        spare = (NEAR + 0.1) * self.rate
        return round(spare - min(shifts)), round(spare + max(shifts))

    def farthest(self, low: int, high: int) -> int:
        """The most samples by which any row is moved, at either of these."""
        delays = [clock.delay(end) for clock in self.clocks.values() for end in (low, high)]
        return round(max(map(abs, delays), default=0))

    def apply(self, cut: Cut, low: int, high: int) -> Array:
        """These samples, (rows, samples), as the clocks that are known so far read them."""
        samples = cut(slice(None), low, high)
        for row, clock in self.clocks.items():
            samples[row] = clock.read(cut, row, low, high)
        return samples

    def as_if_moved(self, cut: Cut, low: int, high: int) -> Array | None:
        """These samples with their `lags` undone, if they have any."""
        lags = {row: lag for row, lag in self.lags.items() if lag != Clock()}
        return replace(self, clocks=lags).apply(cut, low, high) if lags else None

    def clip(self, samples: Array, start: int) -> Array:
        """A piece of the recording from sample `start`, in step, as far as all rows have it."""
        if not self.clocks:
            return samples.copy()

        def cut(rows: slice, low: int, high: int) -> Array:
            return cut_pieces([(start, samples)], rows, low, high)

        shifts = [0, *(round(clock.at(start)) - start for clock in self.clocks.values())]
        low = start - min(shifts)
        return self.apply(cut, low, max(start + samples.shape[1] - max(shifts), low))

    def defer(self, rows: list[int], anchor: int) -> bool:
        """If `anchor` was moved to suit one of `rows`, start afresh with those rows last."""
        order = sorted(self.order, key=lambda row: row in rows)
        if anchor not in self.clocks or order == list(self.order):
            return False
        self.order, self.clocks, self._settled = order, {}, set()
        return True

    def read(self, cut: Cut, low: int, high: int) -> tuple[Array, Coarse, list[Link]]:
        """These samples, in step. What they show of the clocks is kept for the next."""
        samples = self.apply(cut, low, high)
        coarse = Coarse.of(samples, self.rate, self.workers)
        window = _Window(samples, coarse, self.order, low)
        recorders = self._recorders(window)
        links = [(first, row) for first, rows in recorders.items() for row in rows[1:]]
        changes: dict[int, Clock] = {}
        for row in recorders:
            for other in _few([*changes]):
                if change := self._change(row, other, window):
                    changes[row] = changes[other] + change
                    links.append((other, row))
                    break
            changes.setdefault(row, Clock())
        if not self.moves:
            self.lags = {row: x for first, x in changes.items() for row in recorders[first]}
            return samples, coarse, links
        self._settled |= {row for _, row in links}
        moved = False
        for first, change in changes.items():
            for row in recorders[first] if change != Clock() else ():
                self.clocks[row] = self.clock(row) + change
                # A slight change can wait for the next window, which spares resampling this again.
                most = max(abs(change.delay(end)) for end in (low, high))
                if change.jumps or most > _SLIGHT * (high - low):
                    samples[row], moved = self.clocks[row].read(cut, row, low, high), True
        return samples, Coarse.of(samples, self.rate) if moved else coarse, links

    def _recorders(self, window: _Window) -> dict[int, list[int]]:
        """Rows that are in step with each other move together, and so keep their true delays."""
        recorders: dict[int, list[int]] = {}
        for row in window.phases:
            alike = _few([first for first in recorders if self.clock(first) == self.clock(row)])
            home = next((first for first in alike if self._in_step(row, first, window)), row)
            recorders.setdefault(home, []).append(row)
        return recorders

    def _in_step(self, row: int, other: int, window: _Window) -> bool:
        line = fit_line(window.track(row, other), ONE_ARRAY)
        if not line or not line.sharp or line.along.drift or abs(line.delay) >= self.acoustic:
            return False
        return not find_jumps(window.pair(row, other), line).jumps

    def _change(self, row: int, other: int, window: _Window) -> Clock | None:
        """What brings `row` into step with `other`, or None if they do not hear the same."""
        ours, theirs, pair = self.clock(row), self.clock(other), window.pair(row, other)
        if ours.drift != theirs.drift:
            proof = DRIFTING
        else:
            proof = ONE_ARRAY if ours == theirs else OUT_OF_STEP
        line = fit_line(window.track(row, other), proof)
        if not line or not line.sharp or abs(line.delay) > ACOUSTIC:
            line = find_line(pair, len(pair.early) / self.rate / 2, ONE_FILE, proof)
        if not line:
            return None
        return self._steady(row, line, window) + find_jumps(pair, line).starting_at(window.low)

    def _steady(self, row: int, line: Line, window: _Window) -> Clock:
        """As much of a line's offset and drift as should be undone."""
        clock, settled = line.clock, row in self._settled
        low, count, drift = window.low, window.samples.shape[1], clock.drift
        allowed = self.acoustic * self.rate * (_LATER if settled else 1)
        # The delay between separate clocks is nobody's array, so it goes with the first drift.
        if abs(clock.delay(count / 2)) > allowed or (drift and not settled):
            return Clock(round(clock.starting_at(low).offset), drift)
        if abs(drift) >= _SLIGHT:
            return Clock(0.0, drift).starting_at(low)
        if not drift:
            return Clock()
        # Much of so slight a drift is error, so it is averaged with what was known.
        return Clock(self._slip(row, line.track) * self.rate, drift / 2).starting_at(low + count)

    def _slip(self, row: int, track: Track) -> float:
        """The seconds by which a row has left its first delays, as a drift's errors add up.

        Holding it to them lets Models last.
        """
        cross = track.cross.sum(1)
        held = self._held.setdefault(row, cross)
        advances = np.exp(2j * np.pi * np.outer(_SLIPS, track.frequencies))
        fits = (advances @ (cross * held.conj())).real
        if fits.max() < _SAME_ROOM * (np.linalg.norm(cross) * np.linalg.norm(held) + TINY):
            self._held[row] = cross
            return 0.0
        return float(_SLIPS[fits.argmax()])
