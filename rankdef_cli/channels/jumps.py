"""Where the delay between two channels jumps, as when one's recorder drops samples."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rankdef_cli.channels.clock import Clock
from rankdef_cli.channels.coarse import BLOCK, RANGE, Coarse, blocks_of, near_one
from rankdef_cli.dsp import Array, delays
from rankdef_cli.dsp.linalg import phases, power

REACH = 2.1  # seconds by which channels may be out of step
FITS = 0.45  # the share of phases that a true delay fits; a false one reaches a third
_FOUND = 6.0  # the strength of a far delay; unrelated channels reach 2
_IN_STEP = 0.35  # of the coherence that the best blocks reach
_CHANCE = 0.03  # the coherence that one block can reach by chance
_LEAST, _ANY_TALKER = 0.015, 0.06  # seconds; another talker changes a delay by less than the last
_SAME = 0.7  # the share of phases that stay as they were, but for the jump


class _Stretch(NamedTuple):
    blocks: range
    delay: int  # samples
    cross: Array  # of all frames at that delay, (bins, frames)

    @property
    def usual(self) -> Array:
        return np.asarray(blocks_of(self.cross)[:, self.blocks].sum((1, 2)))


def far_delay(late: Array, early: Array, rate: int) -> float | None:
    """In seconds, between two channels' samples. None if they do not hear the same."""
    reach = min(REACH, len(late) / rate / 2)
    first, second = (delays.whole_phases(near_one(x)[0], rate, reach, RANGE) for x in (late, early))
    delay, strength = delays.far_delay(first * second.conj(), RANGE[1] - RANGE[0], reach)
    return delay if strength >= _FOUND else None


def _in_step(sums: Array, within: range) -> range:
    """From the first coherent block to the last, by the phases' sums in each, (bins, blocks)."""
    coherence = power(sums[:, within]).mean(0) / BLOCK**2 - 1 / BLOCK
    good = np.flatnonzero(coherence > max(_IN_STEP * np.quantile(coherence, 0.9), _CHANCE))
    return within[good[0] : good[-1] + 1] if len(good) else within[:0]


def find_jumps(late: Array, early: Array, sums: Array, coarse: Coarse, start: int) -> Clock:
    """What keeps `late` in step all through, if it is so for a part, and else no change.

    `sums` are its cross-spectrum's in each block, and both channels begin at the sample `start`.
    """
    rate, size, whole = coarse.stft.rate, BLOCK * coarse.stft.hop, range(sums.shape[1])

    def cross_at(delay: int) -> Array:
        moved = np.pad(late, abs(delay))[abs(delay) + delay :][: len(late)]
        spectra = phases(
            Coarse.of(np.stack([near_one(x)[0] for x in (moved, early)]), rate).spectra
        )
        return np.asarray(spectra[..., 0] * spectra[..., 1].conj())

    def search(within: range) -> list[_Stretch]:
        """A loop, as a closure that calls itself would keep the samples until a collection."""
        stretches, left = list[_Stretch](), [within]
        while left:
            blocks = left.pop()
            part = slice(blocks.start * size, blocks.stop * size)
            found = far_delay(late[part], early[part], rate) if len(blocks) > 1 else None
            if found is None or abs(found) < _LEAST:
                continue
            cross = cross_at(delay := round(found * rate))
            if len(own := _in_step(blocks_of(cross).sum(2), blocks)) >= 2:
                stretches.append(_Stretch(own, delay, cross))
                left += [range(blocks.start, own.start), range(own.stop, blocks.stop)]
        return sorted(stretches, key=lambda one: one.blocks.start)

    if len(whole) < 4 or not (known := _in_step(sums, whole)):
        return Clock()
    before, after = search(whole[: known.start]), search(whole[known.stop :])
    if not before and not after:
        return Clock()
    stretches, jumps, offset = [*before, _Stretch(known, 0, cross_at(0)), *after], [], 0
    for old, new in pairwise(stretches):
        jump = new.delay - old.delay
        rest, fit = delays.near_delays(new.usual * old.usual.conj(), coarse.frequencies)
        jump += round(float(rest) * rate) if fit > FITS else 0
        if abs(jump) > (_LEAST if fit > _SAME else _ANY_TALKER) * rate:
            frame = _change_point(old, new, max(-jump, 0) // coarse.stft.hop)
            jumps.append((start + frame * coarse.stft.hop, jump))
            offset -= jump * (old.blocks.start < known.start)
    return Clock(offset, 0.0, tuple(sorted(jumps)))


def _change_point(old: _Stretch, new: _Stretch, gap: int) -> int:
    """The frame up to which the `old` delay fits best, if the `new` one begins `gap` later."""
    fits = [np.r_[0, (phases(x.usual).conj() @ x.cross).real.cumsum()] for x in (old, new)]
    frames = np.arange(old.blocks.start * BLOCK, new.blocks.stop * BLOCK)
    return int(frames[(fits[0][frames] - fits[1].take(frames + gap, mode="clip")).argmax()])
