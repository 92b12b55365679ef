"""Bring the channels of separate recorders into step, window by window."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from rankdef_cli.channels.clock import Clock, Cut, cut_pieces
from rankdef_cli.channels.coarse import BLOCK, Coarse, blocks_of
from rankdef_cli.channels.jumps import FITS, REACH, far_delay, find_jumps
from rankdef_cli.dsp import Array, delays
from rankdef_cli.dsp.acoustics import SPEED_OF_SOUND
from rankdef_cli.dsp.linalg import phases, power
from rankdef_cli.parallel import Workers

ACOUSTIC = 0.01  # seconds of delay that are left alone, as sound takes as long over 3.4 m
_LATER = 2.5  # times that, once in step: another talker changes the delay between far microphones
_DRIFTS = np.arange(-220, 221) * 1e-6
_SLIGHT = 2e-6  # a drift that does no harm within one window
_SAME_ROOM = 0.7  # the likeness of two cross-spectra, if no microphone has moved
_RECURS = 0.6  # how much better than by chance the blocks add up; chance itself varies by 0.1
# A drift must multiply the coherence by so much, and then add so much: on channels that may be one
# array with a moving talker, on those known to be out of step, and on those known to drift.
_PROOFS = ((1.1, 0.04), (1.02, 0.005), (0.0, 0.005))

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


@dataclass(frozen=True)
class _Match:
    cross: Array  # without the drift, (bins, blocks)
    delay: float  # seconds, in the middle of the window
    drift: float
    related: bool  # block after block, and not by one click that each happens to have
    sharp: bool  # so that the delay is sure


def _match(late: Array, early: Array, coarse: Coarse, proof: tuple[float, float]) -> _Match:
    """Of two channels' coarse phases."""
    cross, period = np.vecdot(blocks_of(early), blocks_of(late)), BLOCK / coarse.stft.frame_rate
    if (blocks := cross.shape[1]) < 2:
        return _Match(cross, 0.0, 0.0, False, False)
    scores, drift = delays.drift_scores(cross, coarse.frequencies, period, _DRIFTS), 0.0
    (factor, margin), related = proof, bool(scores.max() * (blocks - 1) > _RECURS)
    # The fewer the blocks, the more a drift gains by chance.
    if related and scores.max() > factor * scores[len(scores) // 2] + margin + 1 / blocks**2:
        drift = delays.best_drift(cross, coarse.frequencies, period, _DRIFTS[scores.argmax()])
        steady = delays.without_drift(cross, coarse.frequencies, period, drift)
        # One talker after another changes the delay too, but not within each one's turn.
        if not factor or _within_parts(steady) > _within_parts(cross):
            cross = steady
        else:
            drift = 0.0
    delay, fit = delays.near_delays(cross.sum(1), coarse.frequencies)
    return _Match(cross, float(delay), drift, related, bool(related and fit > FITS))


def _within_parts(cross: Array) -> float:
    """How well the blocks add up in two parts, where they are best cut."""
    sums = cross.cumsum(1)
    counts = np.arange(1, sums.shape[1])
    first, second = (power(x).sum(0) for x in (sums[:, :-1], sums[:, -1:] - sums[:, :-1]))
    return float((first / counts + second / counts[::-1]).max())


def _between_talkers(match: _Match, coarse: Coarse) -> float:
    """Each talker's own delay adds to the recorders', so theirs is taken to lie midway."""
    each, fits = delays.near_delays(match.cross, coarse.frequencies)
    if len(sure := each[fits > FITS]) > 2:
        return float(np.quantile(sure, (0.1, 0.9)).mean())
    return match.delay * match.sharp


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
        return self.clocks.get(row, Clock())

    def margins(self, sample: int) -> tuple[int, int]:
        """The samples before and after `sample` to which a reading there may have to go."""
        shifts = [0, *(clock.at(sample) - sample for clock in self.clocks.values())]
        spare = (REACH + 0.1) * self.rate
        return round(spare - min(shifts)), round(spare + max(shifts))

    def apply(self, cut: Cut, low: int, high: int) -> Array:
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
        heard = {
            row: phases(np.ascontiguousarray(coarse.spectra[..., row]))
            for row in self.order
            if coarse.sound[:, row].any()
        }
        recorders = self._recorders(samples, heard, coarse)
        links = [(first, row) for first, rows in recorders.items() for row in rows[1:]]
        changes: dict[int, Clock] = {}
        for row in recorders:
            for other in _few([*changes]):
                if change := self._change(row, other, samples, heard, coarse, cut, low):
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
                most = max(abs(change.at(end) - end) for end in (low, high))
                if change.jumps or most > _SLIGHT * (high - low):
                    samples[row], moved = self.clocks[row].read(cut, row, low, high), True
        return samples, Coarse.of(samples, self.rate) if moved else coarse, links

    def _recorders(
        self, samples: Array, heard: dict[int, Array], coarse: Coarse
    ) -> dict[int, list[int]]:
        """Rows that are in step with each other move together, and so keep their true delays."""
        recorders: dict[int, list[int]] = {}
        for row in heard:
            home = row
            for first in _few([one for one in recorders if self.clock(one) == self.clock(row)]):
                match = _match(heard[row], heard[first], coarse, _PROOFS[0])
                near = match.sharp and not match.drift and abs(match.delay) < self.acoustic
                if (
                    near
                    and not find_jumps(samples[row], samples[first], match.cross, coarse, 0).jumps
                ):
                    home = first
                    break
            recorders.setdefault(home, []).append(row)
        return recorders

    def _change(
        self,
        row: int,
        other: int,
        samples: Array,
        heard: dict[int, Array],
        coarse: Coarse,
        cut: Cut,
        low: int,
    ) -> Clock | None:
        """What brings `row` into step with `other`, or None if they do not hear the same."""
        ours, theirs, count = self.clock(row), self.clock(other), samples.shape[1]
        known = (ours != theirs) + (ours.drift != theirs.drift)
        late, early = heard[row], heard[other]
        match, far, trial = _match(late, early, coarse, _PROOFS[known]), 0.0, samples[row]
        if not match.sharp or abs(match.delay) > ACOUSTIC:
            if (found := far_delay(samples[row], samples[other], self.rate)) is None:
                return None
            far = found
            trial = (self.clock(row) + Clock(round(far * self.rate))).read(
                cut, row, low, low + count
            )
            late = phases(Coarse.of(trial[None], self.rate).spectra[..., 0])
            match = _match(late, early, coarse, _PROOFS[max(known, abs(far) > 2 * self.acoustic)])
            if not match.related:
                return None
        jumps = find_jumps(trial, samples[other], match.cross, coarse, low)
        return self._steady(row, match, far, coarse, low, count) + jumps

    def _steady(
        self, row: int, match: _Match, far: float, coarse: Coarse, low: int, count: int
    ) -> Clock:
        """The offset and drift that undo a `match`, which was found `far` seconds away."""
        delay = far + _between_talkers(match, coarse)
        settled = row in self._settled
        # The delay between separate clocks is nobody's array, so it goes with the first drift.
        if abs(delay) > self.acoustic * (_LATER if settled else 1) or (match.drift and not settled):
            return Clock(round(delay * self.rate - match.drift * (low + count / 2)), match.drift)
        if abs(match.drift) < _SLIGHT:  # much of which is error, so it is averaged
            slip = self._slip(row, match, coarse) if match.drift else 0.0
            return Clock(slip * self.rate - match.drift / 2 * (low + count), match.drift / 2)
        return Clock(-match.drift * low, match.drift)

    def _slip(self, row: int, match: _Match, coarse: Coarse) -> float:
        """The errors in a drift add up. Holding a row to its first delays lets Models last."""
        cross = match.cross.sum(1)
        slip, likeness = delays.slip(cross, self._held.setdefault(row, cross), coarse.frequencies)
        if likeness < _SAME_ROOM:
            self._held[row] = cross
        return slip * (likeness >= _SAME_ROOM)
