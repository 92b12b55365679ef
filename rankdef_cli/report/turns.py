"""Who speaks when: the turns in the filter's output, and their RTTM."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import IO

import numpy as np

from rankdef_cli.dsp.linalg import TINY, power
from rankdef_cli.dsp.smoothing import runs, smooth
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.dsp.wiener import direct_gain
from rankdef_cli.filters.beamformer import Filtered
from rankdef_cli.findings import Findings, Talker, Turn
from rankdef_cli.io.audio.takes import Take, expand
from rankdef_cli.stream.segments import Segment

_BAND = (150.0, 4000.0)  # Hz
_CHANCE = 3.0  # times the noise of the pauses, which chance alone seldom reaches
_VOICED = 0.5  # the probability of a voice, without which a frame is in no turn
_SPEAKING = 0.013  # the presence at which a talker speaks
_SURE = 0.1  # any more would only put off the turn's end
# Seconds.
_SMOOTHING = 0.1  # of the presence, which it delays by as much
_BREATH = 0.7  # the longest pause within a turn
_SHORTEST = 0.15  # of a turn
# pyannote reads RTTM with pandas, which takes these for a missing value and drops their lines.
_MISSING = re.compile(r"<NA>|#?N/?A|n/a|-?(?:NaN|nan|1\.#IND|1\.#QNAN)|NULL|null|None")


@dataclass
class _Heard:
    spans: list[tuple[float, float]] = field(default_factory=list)  # seconds
    presence: float = 0.0  # the last average...
    frame: int = 0  # ...and the frame after it
    frames: int = 0  # in which they speak
    log_energy: float = -np.inf  # of those; a sum of squares could overflow


class Listener:
    """Follows every talker of the Roster. Those who never take a turn are left unnamed."""

    def __init__(self, stft: Stft) -> None:
        self._stft = stft
        self._band = slice(*np.searchsorted(stft.frequencies, _BAND))
        self._to_mean_square = (stft.density_scale * stft.rate / stft.size).astype(np.float32)
        self._heard: dict[int, _Heard] = {}

    def add(self, segment: Segment, filtered: Filtered) -> None:
        stft, band, estimates = self._stft, self._band, filtered.estimates
        # The PSD is smoothed, and so outlasts a word. The beam does not.
        speech = np.minimum(estimates.speech_psd[band], power(estimates.beam[band]))
        alpha, powers = float(np.exp(-1 / (_SMOOTHING * stft.frame_rate))), power(filtered.output)
        voiced = segment.voices.frames > _VOICED if segment.voices else True
        for talker in segment.present:
            heard = self._heard.setdefault(talker, _Heard())
            places = [place for place in filtered.weights if segment.talkers[place] == talker]
            held = np.sum([filtered.weights[place] for place in places], 0)
            noise = _CHANCE * filtered.beam_noise[places, band, None].mean(0)
            clear = direct_gain(speech, estimates.residual_psd[band] + noise, floor=0)
            last = heard.presence if heard.frame == segment.first else 0.0
            cells = np.square(held[band] * clear * clear) * held[band]
            presence = smooth(np.minimum(cells.mean(0), _SURE) * voiced, alpha, last)
            heard.presence, heard.frame = float(presence[-1]), segment.first + len(presence)
            speaking = presence > _SPEAKING
            for start, stop in runs(speaking):
                if speaking[start]:
                    times = stft.centres(segment.first + np.array([start, stop]) - 0.5) - _SMOOTHING
                    _extend(heard.spans, *times.tolist())
            if speaking.any():
                energy = float(self._to_mean_square @ (powers * held) @ speaking) + TINY
                level = np.log(energy) + 2 * np.log(segment.channels.scale)
                heard.log_energy = float(np.logaddexp(heard.log_energy, level))
                heard.frames += int(speaking.sum())

    def describe(self, findings: Findings, kin: list[int]) -> None:
        """Name the talkers in order of first speech. `kin` is the Roster's."""
        seconds = findings.samples / self._stft.rate
        turns = {talker: _turns(heard.spans, seconds) for talker, heard in self._heard.items()}
        named = sorted((talker for talker in turns if turns[talker]), key=turns.__getitem__)
        # When in doubt, keep it: sound that never amounts to a turn still needs a track.
        named = named or sorted(turns)[:1]

        def owner(talker: int) -> int:
            while talker and talker not in named:
                talker = kin[talker]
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


def recording_id(source: Take) -> str:
    """The input's name without its folder and extension, as one plain word.

    For a take in several files, it is what their names start with.
    """
    stems = [os.path.splitext(os.path.basename(path))[0] for path in expand(source)]
    common = os.path.commonprefix(stems)  # noqa: RUF071, as letters are meant, not folders
    stem = common if len(stems) == 1 else common.rstrip(" ._-")
    word = "".join(c if c.isprintable() and not c.isspace() and c != '"' else "_" for c in stem)
    if word in ("", "-"):
        return "recording"
    return f"{word}_" if _MISSING.fullmatch(word) else word


def write_rttm(file: IO[bytes], recording: str, turns: Iterable[Turn]) -> None:
    for start, stop, talker in turns:
        times = f"{start:.3f} {stop - start:.3f}"
        file.write(f"SPEAKER {recording} 1 {times} <NA> <NA> {talker} <NA> <NA>\n".encode())
