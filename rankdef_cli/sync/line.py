"""The straight line through a track of delay against time: an offset and a drift."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import power
from rankdef_cli.sync.clock import Clock
from rankdef_cli.sync.coarse import DRIFTS, Peak, coarse_track, whitened
from rankdef_cli.sync.fine import Pair, Track, gcc_phat

ACOUSTIC = 0.01  # seconds of delay that are left alone, as sound takes as long over 3.4 m
NEAR = 2.1  # seconds of delay within which any shared sound is taken to be the same sound
ONE_FILE = 1 / 3  # the share of blocks that must agree, to move a file's channels further apart
_SMEARS = 200e-6  # a drift that smears a block, unless its frames are cut along it
FITS = 0.45  # the share of phases that a true delay fits; a false one reaches a third
_IN_FRAMES = np.arange(-400, 401) * 4e-6  # the drifts that a track of frames is tried for
_IN_BLOCKS = np.arange(-220, 221) * 1e-6  # and one of blocks
_RECURS = 6.6  # standard deviations by which blocks that share sound add up better than chance
_PARTS = 8  # of a channel, each of which is a block of the coarse track
_FINE = 40  # seconds that the fine track spans at most


class Proof(NamedTuple):
    """A drift must multiply the coherence by a `factor`, and then add a `margin`."""

    factor: float
    margin: float


# For channels that may be one array with a moving talker, that are known to be out of step, and
# that are known to drift.
ONE_ARRAY, OUT_OF_STEP, DRIFTING = Proof(1.1, 0.04), Proof(1.02, 0.005), Proof(0.0, 0.005)


@dataclass(frozen=True)
class Line:
    along: Clock  # under which the track holds still
    track: Track  # in blocks
    delay: float  # seconds: what the track as a whole has left
    sharp: bool  # so that this delay is sure
    peaks: tuple[Peak, ...] = ()  # of the coarse track, if that was needed

    @property
    def clock(self) -> Clock:
        """Each talker's own delay adds to the recorders', so theirs is taken to lie midway."""
        each, fits = gcc_phat(self.track.cross, self.track.frequencies)
        sure = each[fits > FITS]
        if len(sure) > 2:
            left = float(np.quantile(sure, (0.1, 0.9)).mean())
        else:
            left = self.delay if self.sharp else 0.0
        return self.along + Clock(left * self.track.rate)


def fit_line(track: Track, proof: Proof) -> Line | None:
    """The drift under which a track's blocks add up best, and the delay that they then have.

    None unless the channels share sound block after block, which one click cannot feign.
    """
    if track.steps < 2:
        return None
    coherences = track.coherences(_IN_BLOCKS)
    best, still = coherences.max(), coherences[len(coherences) // 2]
    if best * (track.steps - 1) * np.sqrt(len(track.cross)) <= _RECURS:
        return None
    along = Clock()
    # The fewer the blocks, the more a drift gains by chance.
    if best > proof.factor * still + proof.margin + 1 / track.steps**2:
        drift = _refined(track, _IN_BLOCKS[coherences.argmax()])
        steady = track.without(drift)
        # One talker after another changes the delay too, but not within each one's turn.
        if proof == DRIFTING or _within_parts(steady.cross) > _within_parts(track.cross):
            along, track = Clock(-drift * track.middle, drift), steady
    delay, fit = gcc_phat(track.cross.sum(1), track.frequencies)
    return Line(along, track, float(delay), bool(fit > FITS))


def _refined(track: Track, drift: float) -> float:
    """The best drift within 5 ppm of this one, to 0.1 ppm."""
    for step in (1e-6, 1e-7):
        drifts = drift + step * np.arange(-5, 6)
        sums = np.array([track.without(one).cross.sum(1) for one in drifts])
        drift = float(drifts[power(sums).sum(1).argmax()])
    return drift


def _within_parts(cross: Array) -> float:
    """How well the blocks add up in two parts, where they are best cut."""
    sums = cross.cumsum(1)
    counts = np.arange(1, sums.shape[1])
    first, second = (power(x).sum(0) for x in (sums[:, :-1], sums[:, -1:] - sums[:, :-1]))
    return float((first / counts + second / counts[::-1]).max())


def find_line(pair: Pair, reach: float, share: float, proof: Proof) -> Line | None:
    """The line along which a pair shares sound, up to `reach` seconds and 1500 ppm apart.

    A jingle may come at two times. So beyond `NEAR`, two blocks of the coarse track must agree,
    and more than this `share` of them.
    """
    late, early = whitened(pair.late, pair.rate), whitened(pair.early, pair.rate)
    for drift in DRIFTS:
        ridge = coarse_track(late, early, reach, drift, _PARTS)
        far = ridge and abs(ridge.peaks[0].delay) > NEAR
        if ridge and far and (len(ridge.peaks) < 2 or ridge.share <= share):
            ridge = coarse_track(late, early, NEAR, drift, _PARTS)
        if ridge and (line := _line_through(pair, ridge.peaks[0], proof)):
            return replace(line, peaks=tuple(ridge.peaks))
    return None


def _line_through(pair: Pair, peak: Peak, proof: Proof) -> Line | None:
    time, most = peak.time * pair.rate, _FINE * pair.rate
    start = int(np.clip(time - most / 2, 0, max(len(pair.early) - most, 0)))
    part = Pair(pair.late, pair.early[start : start + most], pair.rate)
    guess = Clock(start + round(peak.delay * pair.rate))
    frames = Track.along(part, guess)
    if frames.steps < 2:
        return None
    coherences = frames.coherences(_IN_FRAMES)
    large = np.abs(_IN_FRAMES) > _SMEARS
    if coherences[large].max() > ONE_ARRAY.factor * coherences[~large].max():
        drift = float(_IN_FRAMES[coherences.argmax()])
        guess += Clock(-drift * (time - start), drift)
        frames, proof = Track.along(part, guess), DRIFTING
    elif proof == ONE_ARRAY and abs(peak.delay) > 2 * ACOUSTIC:
        proof = OUT_OF_STEP
    line = fit_line(frames.in_blocks(), proof)
    if not line:
        return None
    along = (guess + line.along + Clock(-start)).starting_at(start)
    return replace(line, along=along)
