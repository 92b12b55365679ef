"""Find the channels that hold a device's own playback, and cancel it from the microphones.

The microphones hear a loopback, but it hears nothing of them. That sets it apart from a close
microphone, which every talker bleeds into, and from a call's far side, which nobody hears.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rankdef_cli.channels.coarse import (
    BLOCK,
    RANGE,
    Coarse,
    is_speech,
    near_one,
    unlike_most,
    voiced_frames,
)
from rankdef_cli.dsp import Array
from rankdef_cli.dsp.echo import AHEAD, echo_in, fit_echo, lagged
from rankdef_cli.dsp.linalg import TINY, phases, power
from rankdef_cli.dsp.smoothing import blur, moving_mean
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.parallel import Workers

_ECHO = 0.48  # seconds that the filter spans
_FRAMES_A_TAP = 8  # at least, or the filter would fit the talker too
_OFF = 30.0  # dB by which a channel has fallen behind the others
_REMOTE = 12.0  # dB of swing between levels; microphones in one room stay under it
_TRIED_BINS = 20
_CACHE_VALUES = 1 << 18  # of lagged frames, in the bins that are fitted together
_HEARD = 1.0  # dB by which cancelling lowers a microphone, on average
# Squared coherence above chance with what is loudest once the echo is gone, that makes a channel a
# microphone: if it holds a voice, and if not. One side of a stereo playback reaches 0.03.
_BLEED = (0.02, 0.05)


def _stft(rate: int) -> Stft:
    return Stft.design(rate, 44, 0.75)


def _spectra(samples: Array, stft: Stft) -> Array:
    return stft.analyse(np.pad(samples, ((0, 0), (stft.history, stft.size))))


def _taps(stft: Stft, frames: int, inputs: int) -> int:
    return int(np.clip(frames // (_FRAMES_A_TAP * inputs), 5, stft.frames_in(_ECHO)))


@dataclass(frozen=True, eq=False)
class Echo:
    """The filters from the rows `played` to the rows `mics`, (bins, taps * played, mics)."""

    played: list[int]
    mics: list[int]
    responses: Array

    def cancel(self, spectra: Array, past: Array) -> tuple[Array, Array]:
        """The newest frames of all rows without the echo, and the next `past` of the playback.

        The filters must have been fitted with no frames ahead.
        """
        (bins, count, _), width = spectra.shape, len(self.played)
        needed = self.responses.shape[1] - width
        past = np.hstack([np.zeros((bins, max(needed - past.shape[1], 0))), past])
        played = np.hstack([past[:, -needed:], spectra.take(self.played, 2).reshape(bins, -1)])
        inputs = sliding_window_view(played, needed + width, axis=1)[:, ::width]
        left, heard = spectra.copy(), spectra.take(self.mics, 2)
        left[..., self.mics] -= echo_in(heard, inputs, self.responses)
        return left, played[:, count * width :]

    def beside(self, earlier: "Echo | None") -> "Echo":
        """With the `earlier` filters in the bins where too little was played to fit one."""
        if not earlier or (earlier.played, earlier.mics) != (self.played, self.mics):
            return self
        if earlier.responses.shape != self.responses.shape:
            return self
        fitted = self.responses.any((1, 2), keepdims=True)
        return replace(self, responses=np.where(fitted, self.responses, earlier.responses))


def cancelled(
    pieces: list[Array],
    played: list[int],
    mics: list[int],
    stft: Stft,
    ahead: int,
    workers: Workers,
) -> tuple[list[Array], Echo]:
    """The rows `mics` of each piece without the echo of the rows `played`. The first is fitted."""
    size = near_one(pieces[0])[1]
    sources, echoes = (  # what is heard is overwritten by the echo in it
        [_spectra((piece[rows] / size).astype(np.float32, copy=False), stft) for piece in pieces]
        for rows in (played, mics)
    )
    heard = echoes[0]
    taps = _taps(stft, heard.shape[1], len(played))
    responses = np.empty((len(heard), taps * len(played), len(mics)), heard.dtype)

    def estimate(band: slice) -> None:
        step = max(_CACHE_VALUES // (heard.shape[1] * responses.shape[1]), 1)
        for b in (slice(x, min(x + step, band.stop)) for x in range(band.start, band.stop, step)):
            inputs = [lagged(source[b], taps, ahead) for source in sources]
            response = responses[b] = fit_echo(inputs[0], heard[b])
            for echo, lags in zip(echoes, inputs, strict=True):
                echo[b] = echo_in(echo[b], lags, response)

    workers.split(estimate, len(heard), heard[0].size)
    results = [piece[mics] for piece in pieces]
    for result, echo in zip(results, echoes, strict=True):
        for index, row in enumerate(result):
            sound = stft.synthesise(echo[..., index], np.zeros(stft.history))[0]
            row -= sound[stft.history :][: len(row)].astype(row.dtype) * size * (row != 0)
    return results, Echo(played, mics, responses)


def _echo_and_bleed(sources: Array, mic: Array, rate: int) -> tuple[float, float]:
    """The dB of `mic` that `sources` explain, and the first one's coherence with the rest."""
    stft = _stft(rate)
    picks = np.searchsorted(stft.frequencies, np.geomspace(2 * RANGE[0], RANGE[1], _TRIED_BINS))
    ours, theirs = (_spectra(near_one(x)[0], stft)[picks] for x in (sources, mic[None]))
    taps, gains, bleeds = _taps(stft, ours.shape[1], len(sources)), [], []
    for played, heard in zip(ours, theirs, strict=True):
        inputs = lagged(played[None], taps)
        left = (heard - inputs @ fit_echo(inputs, heard[None]))[0, :, 0] * (heard[:, 0] != 0)
        floor = 1e-5 * power(heard).mean() + TINY
        before, after = (blur(power(x)) + floor for x in (heard[:, 0], left))
        gains.append(10 * np.log10(before / after).mean())
        # Where the microphone has something of its own, and not only what is left of the echo.
        after *= played[:, 0] != 0
        loud = (after > np.quantile(after, 0.8)) & (after > before / 2)
        cross = (phases(left[loud]) * phases(played[loud, 0]).conj()).sum()
        bleeds.append((power(cross) - 2 * loud.sum()) / max(loud.sum(), 50) ** 2)
    return float(np.mean(gains)), float(np.mean(bleeds))


@dataclass
class LoopbackFinder:
    """A verdict stands for the rest of the recording, which may show less."""

    rate: int
    workers: Workers
    found: list[int] = field(default_factory=list)
    searching: bool = True
    _microphones: set[int] = field(default_factory=set)
    causal: Stft | None = None  # that of a stream, for which `echo` is then causal
    echo: Echo | None = None

    def cancel(
        self,
        pieces: list[Array],
        coarse: Coarse,
        rows: list[int],
        related: Array,
        in_step: Array | None = None,
    ) -> bool:
        """In place, among `rows`, whose pairs may be `related`. False if there is no loopback.

        New ones are looked for in the first piece, or in a copy of it that is `in_step`.
        """
        judged = pieces[0] if in_step is None else in_step
        known = [row for row in rows if row in self.found]
        mics = [row for row in rows if row not in known]
        new = self._suspects(judged, coarse, mics, related) if self.searching else []
        for played in ([*known, *new], known) if new else (known,):
            mics = [row for row in rows if row not in played]
            if not played or not mics:
                continue
            stft, ahead = (self.causal, 0) if self.causal else (_stft(self.rate), AHEAD)
            results, echo = cancelled(pieces, played, mics, stft, ahead, self.workers)
            if played is known or self._leaves_a_talker(pieces[0][new], results[0]):
                self.found += [row for row in played if row not in known]
                self.echo = echo.beside(self.echo)
                for piece, result in zip(pieces, results, strict=True):
                    piece[mics] = result
                return True
        return False

    def _leaves_a_talker(self, played: Array, left: Array) -> bool:
        """With nobody else to hear, a close microphone and a loopback look alike."""
        theirs = np.any([voiced_frames(row, self.rate) for row in played], 0)
        between = moving_mean(theirs, BLOCK) == 0
        return any(is_speech(voiced_frames(row, self.rate) & between) for row in left)

    def _suspects(
        self, samples: Array, coarse: Coarse, rows: list[int], related: Array
    ) -> list[int]:
        if len(rows) < 2 or coarse.spectra.shape[1] < 4 * BLOCK:
            return []
        # A microphone that dies hears nothing either, so each row is judged by when it is on.
        levels = coarse.levels[..., rows].mean(0)
        leads = levels - levels.max(1, keepdims=True)
        on = np.asarray((leads > leads.max(0) - _OFF).all(1))
        # As it dies or returns it is unlike the others too, so the inside of that time is best.
        inside = on & (moving_mean(moving_mean(on, BLOCK) == 0, BLOCK + BLOCK // 2) == 0)
        if inside.sum() >= 2 * BLOCK:
            coarse = coarse.during(inside)
        elif self.causal:  # the next window will show more
            return []
        elif on.sum() >= BLOCK:
            coarse = coarse.during(on)
        swings = coarse.swings(rows)
        odd = unlike_most(swings)
        asked = {}  # each odd row, with the microphone most like it
        for index in np.flatnonzero(odd):
            hearing = related[row := rows[index], rows] & (np.arange(len(rows)) != index)
            if row not in self._microphones and hearing.any():
                others = np.flatnonzero(hearing & ~odd if (hearing & ~odd).any() else hearing)
                asked[row] = rows[others[swings[index, others].argmin()]]

        def is_played(row: int, beside: list[int]) -> bool:
            mic = samples[asked[row]]
            echo, bleed = _echo_and_bleed(samples[[row, *beside]], mic, self.rate)
            echo -= _echo_and_bleed(samples[beside], mic, self.rate)[0] if beside else 0
            if not is_speech(voiced_frames(samples[row], self.rate)):
                return bleed < _BLEED[1] and echo > _HEARD / (1 + len(beside))
            if bleed > _BLEED[0]:
                self._microphones.add(row)
            # However faint its echo, a far side must not pass for a microphone that is out of step.
            remote = swings[rows.index(row), rows.index(asked[row])] > _REMOTE
            return bleed <= _BLEED[0] and bool(remote or echo > _HEARD)

        alone = [row for row in asked if is_played(row, [])]
        # Without its twin, one side of a stereo playback can look as if it heard the room.
        twins = [
            row
            for row, mic in asked.items()
            if alone and row not in alone and mic not in alone and is_played(row, alone[:1])
        ]
        self._microphones -= set(twins)
        return sorted(alone + twins)
