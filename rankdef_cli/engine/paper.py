"""The paper's schedule: one Model from the geometry, through which the whole recording streams."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rankdef_cli.channels.alignment import acoustic_delay
from rankdef_cli.channels.front_end import FixedArray, Prepared
from rankdef_cli.channels.levels import ChannelMap
from rankdef_cli.channels.notes import Notes
from rankdef_cli.dsp import Array
from rankdef_cli.engine.buffer import SampleBuffer
from rankdef_cli.engine.learner import describe_model, describe_noise, snr_db
from rankdef_cli.engine.noise import GivenNoise, check_given_noise
from rankdef_cli.engine.plan import BLOCK_FRAMES, GATHERED, MIN_SECONDS, Plan
from rankdef_cli.engine.windows import BEHIND, Span, Spans, analysed, window_frames, windows_of
from rankdef_cli.filters.beamformer import Beamformer
from rankdef_cli.filters.block import Block, Step, Stretch
from rankdef_cli.model.geometry import Direction, Locator, geometric_model
from rankdef_cli.model.model import Model
from rankdef_cli.model.renewal import learn
from rankdef_cli.model.window import Window
from rankdef_cli.parallel import Workers

_CHECKED = 4.0  # seconds after the lead-in against which a causal run checks what it was told


class PaperSchedule:
    frames = GATHERED

    def __init__(
        self, plan: Plan, buffer: SampleBuffer, noise: GivenNoise, notes: Notes, workers: Workers
    ) -> None:
        self._plan, self._buffer, self._noise = plan, buffer, noise
        self._notes, self._workers, settings, stft = notes, workers, plan.settings, plan.stft
        self._array = FixedArray(notes, acoustic_delay(plan.positions))
        self._spans = Spans(plan, buffer)
        self._told = (
            None if settings.doa is None else Direction(settings.doa % 360, settings.elevation or 0)
        )
        # Told the direction and the noise, it needs only so many frames to start.
        head = min(stft.frames_in(max(settings.lead_in or 0, MIN_SECONDS)) + 1, window_frames(plan))
        self._head = head if self._told and settings.taps == 0 else None
        self._unchecked = 0  # frames that are kept until what it was told has been checked
        # Samples that may be arriving in real time are passed on in small Blocks.
        most = min(BLOCK_FRAMES, GATHERED * (1 + window_frames(plan) // (4 * GATHERED)))
        self._size = GATHERED if plan.piped and plan.length is None else most
        self._filter: tuple[ChannelMap, Beamformer] | None = None
        self._done = 0

    @property
    def wait(self) -> int:
        """Noise that proves to be digital silence makes it wait for a window after all."""
        settings = self._plan.settings
        causal = self._head is not None and (settings.noise_spans or settings.noise_file)
        return max(self._head or 0, self._size) if causal else self._spans.length + 1

    def due(self) -> Iterator[Stretch]:
        buffer = self._buffer
        if self._head and (buffer.ended or buffer.frames >= self._head):
            self._start_as_told(min(self._head, buffer.frames))
        while not self._filter and not self._head and (span := self._spans.next()):
            yield self._search(span)
        while self._filter and buffer.frames - self._done >= (1 if buffer.ended else self._size):
            yield self._stream(*self._filter)
            if self._unchecked and self._done >= min(
                self._unchecked, buffer.frames + (not buffer.ended)
            ):
                self._check_what_was_told(self._filter[0])
            if not self._unchecked:
                buffer.release(self._done - self._filter[1].model.predictor.reach)

    def _window(self, first: int, stop: int, channels: ChannelMap | None = None) -> Window:
        cut, heard = self._buffer.cut, self._buffer.heard(first, stop)
        channels = channels or self._array.choose(cut, *heard)
        clips = [clip.samples for clip in self._noise.clips]
        prepared = Prepared(cut(slice(None), *heard), clips, [channels])
        return windows_of(prepared, first, stop, self._noise, self._plan, self._workers)[0]

    def _locator(self, channels: ChannelMap) -> Locator:
        assert self._plan.locator
        return self._plan.locator.of(list(channels.rows))

    def _beamformer(self, model: Model) -> Beamformer:
        return Beamformer(model, self._plan.settings, self._workers, psds=self._plan.psds)

    def _adopt(
        self, window: Window, model: Model, direction: Direction, snr: float | None
    ) -> Beamformer:
        findings = self._notes.findings
        describe_model(findings, window, model, self._done, snr, direction)
        findings.directions[0] = direction.azimuth, direction.elevation
        self._filter = window.channels, self._beamformer(model)
        return self._filter[1]

    def _start_as_told(self, head: int) -> None:
        window, self._head = self._window(0, head), None
        if self._told and window.has_given_noise:
            model = geometric_model(window, self._locator(window.channels), self._told)
            self._adopt(window, model, self._told, None)
            self._notes.findings.noise_source = "given"
            self._unchecked = head + self._plan.stft.frames_in(_CHECKED)

    def _check_what_was_told(self, channels: ChannelMap) -> None:
        """A causal run takes its lead-in and geometry on trust, until speech belies them."""
        settings, warn, findings = self._plan.settings, self._notes.warn, self._notes.findings
        stop, self._unchecked = min(self._done, self._unchecked), 0
        self._array.check(self._buffer.cut, *self._buffer.heard(0, stop), channels)
        window = self._window(0, stop, channels)
        if window.undecided.sum() < window.stft.frames_in(1) or not check_given_noise(
            window, settings, warn
        ):
            return
        quick = replace(settings, rank=0, passes=1)
        if learned := learn(window, None, None, quick, self._workers, insist=True):
            if learned.fit.trust[0].max() > 0.5:
                self._locator(channels).locate(
                    learned.fit.model.steering[0], learned.fit.trust[0], warn
                )
            snr = snr_db(window, learned.heard.pauses)
            findings.models[0] = replace(findings.models[0], snr_db=snr)

    def _search(self, span: Span) -> Stretch:
        """The noise frames, the direction or a predictor must be found, in a window with speech."""
        settings, warn = self._plan.settings, self._notes.warn
        window = self._window(span.first, span.stop)
        channels, pauses, frames = window.channels, window.given, window.frames(span.low, span.high)
        if learned := learn(window, None, None, settings, self._workers, insist=True):
            self._array.check(
                self._buffer.cut, *self._buffer.heard(span.first, span.stop), channels
            )
            check_given_noise(window, settings, warn)
            describe_noise(self._notes.findings, window, learned.heard.levels)
            locator, fit = self._locator(channels), learned.fit
            found = locator.locate(fit.model.steering[0], fit.trust[0], warn)
            direction = self._told or found or Direction(0.0, 0.0)
            exact = settings.taps == 0 and window.has_given_noise
            model = geometric_model(window, locator, direction, None if exact else fit.model)
            beamformer = self._adopt(window, model, direction, snr_db(window, learned.heard.pauses))
            pauses = pauses if exact else learned.heard.pauses
            # The averages start a little before the first frame that is put out.
            if earlier := min(frames.start - window.start, window.stft.frames_in(BEHIND)):
                past = window.spectra[:, window.start : frames.start]
                error = model.predictor.error(past, past.shape[1] - earlier)
                beamformer(error, np.ones((1, earlier)))
        else:
            beamformer = self._beamformer(window.idle_model())
        steps, self._done = [], span.high
        for first in range(span.low, span.high, BLOCK_FRAMES):
            own = window.frames(first, min(first + BLOCK_FRAMES, span.high))
            spectra = window.spectra[:, window.start : own.stop]
            steps.append(_step(first, spectra, channels, beamformer, pauses[own]))
        return self._stretch(steps, channels, span.low, span.high)

    def _stream(self, channels: ChannelMap, beamformer: Beamformer) -> Stretch:
        stft, first = self._plan.stft, self._done
        past = max(first - beamformer.model.predictor.reach, 0)
        stop = self._done = min(first + self._size, self._buffer.frames)
        samples = channels.apply(self._buffer.samples(past, stop))
        spectra = analysed([(0, samples)], stop - past, stft, self._workers)
        pauses = self._noise.frames(first, stop, stft)
        step = _step(first, spectra, channels, beamformer, pauses)
        return self._stretch([step], channels, first, stop)

    def _stretch(self, steps: list[Step], channels: ChannelMap, first: int, stop: int) -> Stretch:
        if not self._plan.settings.mixed_back:
            return Stretch(steps)
        (row, gain), (low, high) = channels.source, self._buffer.span(first, stop)
        heard = self._buffer.cut(slice(row, row + 1), low, high)[0]
        return Stretch(steps, reference=(low, heard.astype(float) * gain))


def _step(
    first: int, spectra: Array, channels: ChannelMap, beamformer: Beamformer, pauses: Array
) -> Step:
    always, holders = np.ones((1, len(pauses)), np.float32), np.zeros(len(pauses), int)
    treble = np.zeros((0, len(pauses)), spectra.dtype)
    return Step(
        first,
        [Block(first, spectra, treble, channels, beamformer, always, always, holders, pauses)],
    )
