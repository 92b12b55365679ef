"""Who speaks when, from the share of the speech band in which a talker's beam holds speech."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import TINY, power
from rankdef_cli.dsp.smoothing import runs, smooth
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.dsp.wiener import direct_gain
from rankdef_cli.errors import Warn
from rankdef_cli.filters.block import Block, Filtered
from rankdef_cli.filters.people import Person, join_people, own_channels
from rankdef_cli.findings import Findings, Talker, Turn
from rankdef_cli.network.voiceprint import Voiceprint
from rankdef_cli.settings import Settings

_BAND = (150.0, 4000.0)  # Hz
_CHANCE = 3.0  # times the noise of the pauses, which chance alone seldom reaches
_VOICED = 0.5  # the probability of a voice, without which a frame is in no turn
_SURELY_VOICED = 0.8  # which what is left of a crowd seldom reaches
_SPEAKING = 0.013  # the presence at which a talker speaks
_SURE = 0.1  # any more would only put off the turn's end
# Seconds.
_SMOOTHING = 0.1  # of the presence, which it delays by as much
_BREATH = 0.7  # the longest pause within a turn
_SYLLABLE_GAP = 0.4  # the longest within a phrase
_SHORTEST = 0.15  # of a turn
_ENOUGH = 15.0  # of a voice, for its print


@dataclass
class _Heard:
    spans: list[tuple[float, float]] = field(default_factory=list)  # seconds
    presence: float = 0.0  # the last average...
    frame: int = 0  # ...and the frame after it
    frames: int = 0  # in which they speak
    log_energy: float = -np.inf  # of those; a sum of squares could overflow
    voice: Voiceprint = field(default_factory=Voiceprint)


class Diariser:
    """Follows every talker who has a number. Those who never take a turn are left unnamed."""

    def __init__(self, stft: Stft, settings: Settings) -> None:
        self._stft, self._settings = stft, settings
        self._band = slice(*np.searchsorted(stft.frequencies, _BAND))
        self._to_mean_square = (stft.density_scale * stft.rate / stft.size).astype(np.float32)
        self._heard: dict[int, _Heard] = {}
        self._voiced: list[tuple[float, float]] = []
        self._together = defaultdict[tuple[int, int], float](float)

    def add(self, block: Block, filtered: Filtered) -> None:
        stft, band, estimates = self._stft, self._band, filtered.estimates
        # The PSD is smoothed, and so outlasts a word. The beam does not.
        speech = np.minimum(estimates.speech_psd[band], power(estimates.beam[band]))
        alpha, powers = float(np.exp(-1 / (_SMOOTHING * stft.frame_rate))), power(filtered.output)
        voiced = block.voices.frames > _VOICED if block.voices else True
        speaks: dict[int, Array] = {}  # in each frame, unsmoothed
        for talker in block.present:
            heard = self._heard.setdefault(talker, _Heard())
            places = filtered.places_of(block, talker)
            held = filtered.held_by(block, talker)
            noise = _CHANCE * block.beamformer.noise_psds[places, band, None].mean(0)
            clear = direct_gain(speech, estimates.residual_psd[band] + noise, floor=0)
            last = heard.presence if heard.frame == block.first else 0.0
            now = (np.square(held[band] * clear * clear) * held[band]).mean(0) * voiced
            presence = smooth(np.minimum(now, _SURE), alpha, last)
            heard.presence, heard.frame = float(presence[-1]), block.first + len(presence)
            speaking = presence > _SPEAKING
            for start, stop in self._spans(speaking, block):
                _extend(heard.spans, start - _SMOOTHING, stop - _SMOOTHING, _BREATH)
            if speaking.any():
                energy = float(self._to_mean_square @ (powers * held) @ speaking) + TINY
                level = np.log(energy) + 2 * np.log(block.channels.scale)
                heard.log_energy = float(np.logaddexp(heard.log_energy, level))
                heard.frames += int(speaking.sum())
            speaks[talker] = now > _SPEAKING
            if self._settings.model == "learned" and heard.voice.seconds < _ENOUGH:
                heard.voice += self._voiceprint(powers, held, speaks[talker])
        if self._settings.level:
            self._note_voice(block)
        for one, other in combinations(speaks, 2):
            self._together[one, other] += (speaks[one] & speaks[other]).sum() / stft.frame_rate

    def _note_voice(self, block: Block) -> None:
        """Without a network, as in `paper`, the turns alone must do."""
        sure = np.full(len(block.holders), self._settings.model == "geometry")
        sure = block.voices.frames > _SURELY_VOICED if block.voices else sure
        for start, stop in self._spans(sure, block):
            _extend(self._voiced, start, stop, _SYLLABLE_GAP)

    def _spans(self, frames: Array, block: Block) -> Iterator[list[float]]:
        """In seconds, the runs of a mask over the Block's frames."""
        for run in runs(frames):
            if frames[run[0]]:
                yield self._stft.centres(block.first + np.array(run) - 0.5).tolist()

    def _voiceprint(self, powers: Array, held: Array, speaks: Array) -> Voiceprint:
        """From the frames in which they speak, as far as those are theirs alone."""
        if not speaks.any():
            return Voiceprint()
        first, last = np.flatnonzero(speaks)[[0, -1]]
        powers, held, speaks = (x[..., first : last + 1] for x in (powers, held, speaks))
        alone = (own := powers * held).sum(0) / (powers.sum(0) + TINY)
        return Voiceprint.of(own, speaks * alone**2, self._stft)

    def describe(self, findings: Findings, warn: Warn) -> None:
        """Name the talkers in order of first speech."""
        seconds, count = findings.samples / self._stft.rate, self._settings.talkers
        turns = {talker: _turns(heard.spans, seconds) for talker, heard in self._heard.items()}
        speaking = sorted((talker for talker in turns if turns[talker]), key=turns.__getitem__)
        people = [Person({x: turns[x]}, self._heard[x].voice) for x in speaking]
        people = join_people(people, findings.nearness, self._together, count)
        # When in doubt, keep it: sound that never amounts to a turn still needs a track.
        people = people or [Person({talker: []}, Voiceprint()) for talker in sorted(turns)[:1]]
        if count and 0 < len(people) < count:
            warn(f"--talkers is {count}, but only {len(people)} can be told apart by their places")
        owners = {talker: person for person in people for talker in person.turns}

        def owner(talker: int) -> Person:
            while talker and talker not in owners:
                talker = findings.nearest[talker]
            return owners.get(talker, people[0])

        mains = [max(person.turns, key=lambda x: self._heard[x].frames) for person in people]
        channels = own_channels([findings.snrs.get(talker, {}) for talker in mains])
        for number, (person, main, channel) in enumerate(zip(people, mains, channels, strict=True)):
            name, heard = f"talker{number + 1}", [self._heard[talker] for talker in person.turns]
            spans = _turns([span for one in heard for span in one.spans], seconds)
            spoken = round(sum((stop - start for start, stop in spans), 0.0), 3)
            azimuth, elevation = findings.directions.get(main, (None, None))
            findings.talkers.append(
                Talker(name, spoken, _level(heard), azimuth, elevation, channel)
            )
            findings.members[name] = [other for other in sorted(turns) if owner(other) is person]
            findings.turns += [Turn(start, stop, name) for start, stop in spans]
        findings.turns.sort()
        findings.voiced = self._voiced


def _level(heard: list[_Heard]) -> float | None:
    if not (frames := sum(one.frames for one in heard)):
        return None
    log_energy = np.logaddexp.reduce([one.log_energy for one in heard])
    return round(float((log_energy - np.log(frames)) * 10 / np.log(10)), 1)


def _extend(spans: list[tuple[float, float]], start: float, stop: float, gap: float) -> None:
    if spans and spans[-1][0] <= start < spans[-1][1] + gap:
        start, stop = spans[-1][0], max(spans.pop()[1], stop)
    spans.append((start, stop))


def _turns(spans: list[tuple[float, float]], seconds: float) -> list[tuple[float, float]]:
    """In whole milliseconds within the recording. Spans from two groups can be out of order."""
    joined: list[tuple[float, float]] = []
    for span in sorted(spans):
        _extend(joined, *span, _BREATH)
    end = np.floor(seconds * 1000) / 1000
    inside = np.clip(np.round(joined, 3), 0, end).tolist()
    return [(start + 0.0, stop) for start, stop in inside if stop - start >= _SHORTEST]
