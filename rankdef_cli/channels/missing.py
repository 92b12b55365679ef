"""The last check: speech that is clear on some channel, and yet not in the output."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from rankdef_cli.channels.coarse import BLOCK, Coarse, coarse_stft, is_speech, voiced_frames
from rankdef_cli.channels.levels import ChannelMap
from rankdef_cli.dsp import Array
from rankdef_cli.dsp.smoothing import moving_mean, runs

_CLEAR = 15.0  # dB over a band's noise
_MISSING = 15.0  # dB under the level at which it should come out
_MOST = 0.7  # of a frame's clear bands
_WORD = 6  # voiced frames, 0.2 s; a burst of noise can pass for a syllable
_SMOOTHING = 3  # frames
_TAIL = 6  # frames back, within which a louder sound makes this one its reverberation


def _band_levels(coarse: Coarse) -> Array:
    """In dB of full scale, (rows, bands, frames)."""
    powers = moving_mean(coarse.bands.transpose(2, 0, 1), _SMOOTHING)
    floor = 1e-9 * powers.mean((1, 2), keepdims=True) + 1e-30
    return np.asarray(10 * np.log10(powers.clip(floor)) + 20 * np.log10(coarse.unit), np.float32)


def _clear_cells(levels: Array, noise: Array) -> Array:
    """Well over the `noise`, (rows, bands), and not the tail of something louder."""
    recent = levels.copy()
    for lag in range(1, _TAIL + 1):
        np.maximum(recent[..., lag:], levels[..., :-lag], out=recent[..., lag:])
    return np.asarray((levels > noise[..., None] + _CLEAR) & (levels > recent - 3))


@dataclass(frozen=True)
class SpeechCheck:
    """What the output should hold of one window. Arrays are (rows, bands, coarse frames)."""

    start: int  # the sample at which the frames start
    rate: int
    levels: Array  # dB
    clear: Array
    voiced: Callable[[int], Array]  # a row's mask over the frames

    def missing(self, output: Array, start: int) -> Iterator[tuple[int, float, float]]:
        """The row and the seconds of each stretch that `output`, from sample `start`, lacks."""
        stft = coarse_stft(self.rate)
        first = max(-((self.start - start) // stft.hop), 0)
        output = output[self.start + first * stft.hop - start :]
        count = min(len(output) // stft.hop, self.levels.shape[2] - first)
        if count < _SMOOTHING:
            return
        frames = slice(first, first + count)
        heard = _band_levels(Coarse.of(output[None, : count * stft.hop], self.rate))
        clear = self.clear[..., frames]
        lost = (clear & (heard < self.levels[..., frames] - _MISSING)).sum(1)
        lost = (lost > 1) & (lost > _MOST * clear.sum(1))
        judged = np.zeros(count, bool)  # on an earlier row, as most sounds are on all of them
        for row in np.argsort(-lost.sum(1), kind="stable").tolist():
            if not is_speech(doubtful := lost[row] & ~judged):
                continue
            words = doubtful & self.voiced(row)[frames]
            judged |= moving_mean(doubtful, BLOCK) > 0
            near = moving_mean(words, 2 * BLOCK) > 0
            for low, high in runs(near):
                if words[low:high].sum() >= _WORD and is_speech(words[low:high]):
                    judged[low:high] = True
                    ends = first + low + np.flatnonzero(words[low:high])[[0, -1]] + [0, 1]
                    since, until = ((self.start + ends * stft.hop) / self.rate).tolist()
                    yield row, since, until


def opens_with_speech(samples: Array, count: int, rate: int) -> bool:
    """Whether the first `count` of one channel's samples hold speech."""
    return is_speech(voiced_frames(samples, rate)[: count // coarse_stft(rate).hop])


def speech_check(
    coarse: Coarse,
    recorded: Coarse,
    noises: list[Array],
    homes: dict[int, ChannelMap],
    start: int,
    voiced: Callable[[int], Array],
) -> SpeechCheck | None:
    """For the rows in `homes`. `recorded` is `coarse` before any loopback was cancelled."""
    rate, sound = coarse.stft.rate, coarse.sound.T.copy()
    if not sound.any():
        return None
    levels = _band_levels(coarse)
    sound[~sound.any(1)] = True
    floors = noise = np.array(
        [np.sort(x[:, on])[:, on.sum() // 10] for x, on in zip(levels, sound, strict=True)]
    )
    for clip in noises:  # whatever is in given noise goes on purpose, so its peaks count
        if clip.shape[1] >= coarse.stft.size:
            noise = np.maximum(noise, _band_levels(Coarse.of(clip, rate)).max(2))
    clear = _clear_cells(levels, noise)
    if recorded is not coarse:
        clear &= levels > _band_levels(recorded) - 6
    clear[[row not in homes for row in range(len(clear))]] = False
    for row, home in homes.items():
        # A channel with more gain than its reference has more noise too, by as much.
        gain = np.mean(floors[home.rows[home.reference]] - floors[row])
        levels[row] += min(gain + 20 * np.log10(home.gains[home.reference] * home.scale), 0)
    return SpeechCheck(start, rate, levels, clear, voiced)
