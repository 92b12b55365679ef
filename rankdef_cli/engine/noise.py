"""The noise that the user gave, as spans or as a take of its own, and a check that it is noise."""

from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from rankdef_cli.channels.corrupt import mend_corrupt
from rankdef_cli.dsp import Array
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.engine.plan import Plan
from rankdef_cli.errors import RankdefError, Warn
from rankdef_cli.io.audio.pcm import Raw
from rankdef_cli.io.audio.reading import array_source, open_source
from rankdef_cli.model.rounds import rough_pauses
from rankdef_cli.model.search import Search
from rankdef_cli.model.window import Window
from rankdef_cli.parallel import Workers
from rankdef_cli.settings import NamedArray, Settings

# Seconds of it that go with every window, and that `paper` learns its one Model from.
_KEPT, _PAPER = 4.0, 16.0
_MOST_VALUES = 4e6  # samples of the first, in all channels
_COMPARED = 8.0  # seconds of the rest of the recording, against which it is checked
_AS_LOUD = 6.0  # dB


class Clip(NamedTuple):
    """Noise alone, (rows, samples), and where it starts if it is from the recording."""

    samples: Array
    start: int | None = None


@dataclass
class GivenNoise:
    spans: tuple[tuple[float, float], ...] = ()  # seconds
    take_of_its_own: Array | None = None
    awaited: int = 0  # the sample that must have arrived before anything is learned
    # The samples that are kept of each span, and the pieces of them that have arrived.
    _kept: dict[tuple[int, int], list[Array]] = field(default_factory=dict)

    @classmethod
    def of(cls, plan: Plan, warn: Warn) -> "GivenNoise":
        settings, rate = plan.settings, plan.stft.rate
        learned = settings.model == "learned"
        # Told the direction, `paper` has its lead-in in the one window that it learns from.
        spans = settings.noise_spans if learned or settings.doa is None else settings.noise
        total = min(_KEPT, _MOST_VALUES / (rate * len(plan.rows))) if learned else _PAPER
        each = total / max(len(spans) + bool(settings.noise_file), 1)
        kept = [(round(max(a, b - each) * rate), round(b * rate)) for a, b in spans]
        return cls(
            settings.noise_spans,
            _read_take(settings.noise_file, plan, each, warn) if settings.noise_file else None,
            0 if settings.live else max((stop for _, stop in kept), default=0),
            {span: [] for span in kept},
        )

    def take(self, piece: Array, position: int) -> None:
        """Keep what belongs to a span of the recording's next (rows, samples)."""
        for (start, stop), parts in self._kept.items():
            if start < position + piece.shape[1] and position < stop:
                parts.append(piece[:, max(start - position, 0) : stop - position])

    @property
    def clips(self) -> list[Clip]:
        """Copies of it, as far as it has arrived."""
        clips = [Clip(np.hstack(parts), span[0]) for span, parts in self._kept.items() if parts]
        return (
            clips if self.take_of_its_own is None else [*clips, Clip(self.take_of_its_own.copy())]
        )

    def so_far(self) -> "GivenNoise":
        """For another thread to read while this one goes on."""
        kept = {span: parts.copy() for span, parts in self._kept.items()}
        return GivenNoise(self.spans, self.take_of_its_own, self.awaited, kept)

    def frames(self, first: int, stop: int, stft: Stft) -> Array:
        """Which of these frames lie wholly in the spans."""
        given, ends = np.zeros(stop - first, bool), (np.arange(first, stop) + 1) * stft.hop
        for since, until in self.spans:
            low, high = round(since * stft.rate), round(until * stft.rate)
            given |= (ends - stft.size >= low) & (ends <= high)
        return given


def _read_take(name: str, plan: Plan, seconds: float, warn: Warn) -> Array:
    """Its first `seconds` of sound, (rows, samples)."""
    rate = plan.stft.rate
    with (
        nullcontext(array_source(name.values, rate, name))
        if isinstance(name, NamedArray)
        else open_source(name, warn, Raw.of(plan.settings))
    ) as noise:
        if (noise.rate, noise.channels) != (rate, plan.channel_count):
            raise RankdefError(
                f"{name}: {noise.channels} channels at {noise.rate} Hz, but the recording has "
                f"{plan.channel_count} at {rate} Hz; record the noise with the same setup"
            )
        blocks = (block for block in noise.blocks(noise.rate // 4) if block.any())
        kept = [block for _, block in zip(range(round(4 * seconds)), blocks, strict=False)]
    if sum(map(len, kept)) < 2 * plan.stft.size:
        raise RankdefError(
            f"{name}: silent or too short to learn the noise from; record about a second of it"
        )
    samples = np.concatenate(kept).T[[channel - 1 for channel in plan.rows]]
    if mend_corrupt(samples):
        warn(f"{name} has corrupt samples; mended")
    return samples


def check_given_noise(window: Window, settings: Settings, warn: Warn) -> bool:
    """False, with a warning, if it is not noise."""
    told = settings.noise_spans or settings.noise_file
    if told and not window.has_given_noise:
        warn(
            "the lead-in or noise given is digital silence, or shorter than a frame; "
            "finding the noise instead"
        )
    elif told and _holds_talker(window, settings):
        warn(
            "the lead-in or noise given seems to hold the talker; "
            "shorten it, or leave it out to have it detected"
        )
    else:
        return True
    return False


def _holds_talker(window: Window, settings: Settings) -> bool:
    """True if the given noise has bursts as loud as those that follow, and leaves no talker.

    A television passes: the talker who joins it adds a place of their own.
    """
    stft, rest = window.stft, window.sound & ~window.given
    if not rest.any() or window.spectra.shape[2] < 2:
        return False
    kept = window.given | (np.cumsum(rest) <= stft.frames_in(_COMPARED))
    sound, given, untold = window.sound[kept], window.given[kept], np.zeros(kept.sum(), bool)
    levels = rough_pauses(window.sample()[2].compress(kept, 1), sound, untold, stft)[1]
    before, after = (np.quantile(levels[sound & mask], 0.9) for mask in (given, ~given))
    if before < max(after - _AS_LOUD, np.quantile(levels[sound], 0.05) + _AS_LOUD):
        return False
    voices = window.voices and window.voices.during(kept)
    spectra = window.spectra.compress(kept, 1)
    part = replace(window, spectra=spectra, sound=sound, given=given, voices=voices)
    mixture = Search(part, None, replace(settings, taps=0, passes=1), Workers()).afresh()
    return not (mixture.beliefs > 0.5).any()
