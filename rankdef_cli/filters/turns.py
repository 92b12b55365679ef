"""Who speaks when, from the share of the speech band in which a talker's beam holds speech."""

from dataclasses import dataclass, field

import numpy as np

from rankdef_cli.dsp.linalg import TINY, power
from rankdef_cli.dsp.smoothing import runs, smooth
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.dsp.wiener import direct_gain
from rankdef_cli.filters.block import Block, Filtered
from rankdef_cli.findings import Findings, Talker, Turn

_BAND = (150.0, 4000.0)  # Hz
_CHANCE = 3.0  # times the noise of the pauses, which chance alone seldom reaches
_VOICED = 0.5  # the probability of a voice, without which a frame is in no turn
_SPEAKING = 0.013  # the presence at which a talker speaks
_SURE = 0.1  # any more would only put off the turn's end
# Seconds.
_SMOOTHING = 0.1  # of the presence, which it delays by as much
_BREATH = 0.7  # the longest pause within a turn
_SHORTEST = 0.15  # of a turn


@dataclass
class _Heard:
    spans: list[tuple[float, float]] = field(default_factory=list)  # seconds
    presence: float = 0.0  # the last average...
    frame: int = 0  # ...and the frame after it
    frames: int = 0  # in which they speak
    log_energy: float = -np.inf  # of those; a sum of squares could overflow


class Diariser:
    """Follows every talker who has a number. Those who never take a turn are left unnamed."""

    def __init__(self, stft: Stft) -> None:
        self._stft = stft
        self._band = slice(*np.searchsorted(stft.frequencies, _BAND))
        self._to_mean_square = (stft.density_scale * stft.rate / stft.size).astype(np.float32)
        self._heard: dict[int, _Heard] = {}

    def add(self, block: Block, filtered: Filtered) -> None:
        stft, band, estimates = self._stft, self._band, filtered.estimates
        # The PSD is smoothed, and so outlasts a word. The beam does not.
        speech = np.minimum(estimates.speech_psd[band], power(estimates.beam[band]))
        alpha, powers = float(np.exp(-1 / (_SMOOTHING * stft.frame_rate))), power(filtered.output)
        voiced = block.voices.frames > _VOICED if block.voices else True
        for talker in block.present:
            heard = self._heard.setdefault(talker, _Heard())
            places = [place for place in filtered.weights if block.talkers[place] == talker]
            held = filtered.held_by(block, talker)
            noise = _CHANCE * block.beamformer.noise_psds[places, band, None].mean(0)
            clear = direct_gain(speech, estimates.residual_psd[band] + noise, floor=0)
            last = heard.presence if heard.frame == block.first else 0.0
            cells = np.square(held[band] * clear * clear) * held[band]
            presence = smooth(np.minimum(cells.mean(0), _SURE) * voiced, alpha, last)
            heard.presence, heard.frame = float(presence[-1]), block.first + len(presence)
            speaking = presence > _SPEAKING
            for start, stop in runs(speaking):
                if speaking[start]:
                    times = stft.centres(block.first + np.array([start, stop]) - 0.5) - _SMOOTHING
                    _extend(heard.spans, *times.tolist())
            if speaking.any():
                energy = float(self._to_mean_square @ (powers * held) @ speaking) + TINY
                level = np.log(energy) + 2 * np.log(block.channels.scale)
                heard.log_energy = float(np.logaddexp(heard.log_energy, level))
                heard.frames += int(speaking.sum())

    def describe(self, findings: Findings) -> None:
        """Name the talkers in order of first speech."""
        seconds = findings.samples / self._stft.rate
        turns = {talker: _turns(heard.spans, seconds) for talker, heard in self._heard.items()}
        named = sorted((talker for talker in turns if turns[talker]), key=turns.__getitem__)
        # When in doubt, keep it: sound that never amounts to a turn still needs a track.
        named = named or sorted(turns)[:1]

        def owner(talker: int) -> int:
            while talker and talker not in named:
                talker = findings.nearest[talker]
            return talker if talker in named else named[0]

        for number, talker in enumerate(named, 1):
            name, heard = f"talker{number}", self._heard[talker]
            level = (heard.log_energy - np.log(max(heard.frames, 1))) * 10 / np.log(10)
            findings.talkers.append(
                Talker(
                    name,
                    round(sum((stop - start for start, stop in turns[talker]), 0.0), 3),
                    round(float(level), 1) if heard.frames else None,
                    *findings.directions.get(talker, (None, None)),
                )
            )
            findings.members[name] = [other for other in sorted(turns) if owner(other) == talker]
            findings.turns += [Turn(start, stop, name) for start, stop in turns[talker]]
        findings.turns.sort()


def _extend(spans: list[tuple[float, float]], start: float, stop: float) -> None:
    if spans and spans[-1][0] <= start < spans[-1][1] + _BREATH:
        start, stop = spans[-1][0], max(spans.pop()[1], stop)
    spans.append((start, stop))


def _turns(spans: list[tuple[float, float]], seconds: float) -> list[tuple[float, float]]:
    """In whole milliseconds within the recording. Spans from two groups can be out of order."""
    joined: list[tuple[float, float]] = []
    for span in sorted(spans):
        _extend(joined, *span)
    end = np.floor(seconds * 1000) / 1000
    inside = np.clip(np.round(joined, 3), 0, end).tolist()
    return [(start + 0.0, stop) for start, stop in inside if stop - start >= _SHORTEST]
