"""The one engine. Samples are pushed into it, and what is ready comes out.

    channels → STFT → presence → learn a Model
                 └──────────────→ predictor → beams and PSDs → postfilter → inverse STFT → finish

A schedule says which frames are filtered next, and with which Model. That is one learned from the
window that is about to be filtered, or from the one just past, or the paper's, from the geometry.
"""

import sys
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np

from rankdef_cli.channels.corrupt import mend_corrupt
from rankdef_cli.channels.notes import Notes
from rankdef_cli.dsp import Array
from rankdef_cli.engine.buffer import SampleBuffer
from rankdef_cli.engine.live import LiveSchedule
from rankdef_cli.engine.noise import GivenNoise
from rankdef_cli.engine.offline import OfflineSchedule
from rankdef_cli.engine.paper import PaperSchedule
from rankdef_cli.engine.plan import Plan, check_length
from rankdef_cli.engine.windows import is_narrow
from rankdef_cli.errors import RecordingError, Warn
from rankdef_cli.filters.beamformer import Beams, limit_beam
from rankdef_cli.filters.block import Block, Filtered, Step, Stretch
from rankdef_cli.filters.postfilter import Postfilter
from rankdef_cli.filters.separation import Splitter, share_out
from rankdef_cli.filters.turns import Diariser
from rankdef_cli.findings import Findings
from rankdef_cli.finish.finisher import Delivery, Finisher
from rankdef_cli.io.audio.source import Source
from rankdef_cli.model.predictor import turn_errors
from rankdef_cli.parallel import Workers, one_blas_thread
from rankdef_cli.sync.clock import cut_pieces

Observer = Callable[[Block, Filtered], None]
_Beamformed = tuple[Step, list[tuple[Array, Beams]]]  # with what each group's predictor left


class Schedule(Protocol):
    frames: int  # that are pushed into the buffer at a time

    @property
    def wait(self) -> int:
        """The most frames that arrive before one is filtered."""

    def due(self) -> Iterator[Stretch]:
        """What can be filtered with the samples so far."""


class Engine:
    """`process` and `flush` do their work as their results are taken."""

    def __init__(
        self,
        plan: Plan,
        warn: Warn,
        observers: Sequence[Observer] = (),
        delivery: Delivery | None = None,
    ) -> None:
        """`observers` follow the main group's filter."""
        stft, settings = plan.stft, plan.settings
        self._plan, self._observers = plan, observers
        self.findings = Findings(lead_in=settings.lead_in)
        self._noise = GivenNoise.of(plan, warn)
        spools = settings.model == "learned" and not settings.live
        self._buffer, self._waiting = SampleBuffer(stft, spools=spools), list[Array]()
        # A live stream's blocks are too small to share, and its one helper is the learner's.
        workers = self._helpers = Workers.start(2 if settings.live else settings.threads)
        self._workers = Workers() if settings.live else workers
        self._notes = Notes(plan.rows, stft.rate, settings, self.findings, warn, plan.placed)
        kind = PaperSchedule if settings.model == "geometry" else OfflineSchedule
        self._schedule: Schedule = (LiveSchedule if settings.live else kind)(
            plan, self._buffer, self._noise, self._notes, workers
        )
        self._postfilters = defaultdict[int, Postfilter](
            partial(Postfilter, stft, settings, self._workers)
        )
        self._diariser = Diariser(stft, settings)
        self._listeners = [] if settings.live else [self._diariser.add]
        self.finisher = Finisher(stft, settings, warn, delivery or Delivery())
        if tracks := self.finisher.tracks:
            self._listeners.append(Splitter(stft, settings, workers, tracks.add).add)
        if parts := self.finisher.parts:
            self._listeners.append(partial(share_out, stft, settings.mixed_back, parts.add))
        self._tail = np.zeros(stft.history)
        # A pipe's output must not wait, and observers need that memory themselves.
        may_wait = plan.length is not None and is_narrow(plan) and not observers
        self._overlaps = may_wait and self._workers.pool is not None
        self._behind: Future[list[Array]] | None = None

    def _beamform(self, step: Step) -> _Beamformed:
        """The method's linear half. Each group of channels has a Block of the same frames."""
        groups = []
        for block in step.blocks:
            model, beamformer = block.model, block.beamformer
            # Late reverberation is predicted from earlier frames, and subtracted.
            error = turn_errors(block.spectra, model.predictors, block.holders, self._workers)
            # Each cell is shared out among the places, which have the paper's PSDs and MVDR beams.
            beams = beamformer(error, block.shares)
            if model.taps or self._plan.settings.model == "learned":
                limit_beam(beams.estimates.beam, block.heard, beamformer.array_gain)
            groups.append((error, beams))
        return step, groups

    def _enhance(self, beamformed: _Beamformed) -> Array:
        """Its other half. The groups add up."""
        (step, groups), results = beamformed, []
        for group, block in enumerate(step.blocks):
            error, (weights, estimates, noise_psd) = groups[group]
            # One gain for each cell takes out what is left beside the speech.
            gain = self._postfilters[group](block, estimates, noise_psd)
            if block.muted is not None:
                gain = gain * ~block.muted
            filtered = Filtered(error, weights, estimates, noise_psd, gain, estimates.beam * gain)
            for listener in self._listeners:
                listener(block, filtered)
            results.append(filtered)
        spectrum, scale = step.summed([filtered.output for filtered in results])
        for observer in self._observers if results else ():
            observer(step.blocks[0], replace(results[0], output=spectrum))
        return self._synthesised(spectrum, scale)

    def _synthesised(self, spectrum: Array, scale: float) -> Array:
        samples, tail = self._plan.stft.synthesise(spectrum, self._tail / scale)
        self._tail = np.multiply(tail, scale, dtype=float)
        return np.multiply(samples, scale, dtype=float)

    @property
    def block_size(self) -> int:
        """Samples are gathered into blocks of this size, so that no result depends on the cuts."""
        return self._schedule.frames * self._plan.stft.hop

    @property
    def latency(self) -> int:
        """The most samples that are held back, unless the recording's length was known."""
        waited = max(self._schedule.wait * self._plan.stft.hop, self._noise.awaited)
        own = waited + self.block_size - 1 + self._plan.stft.history
        return min(own + self.finisher.latency, sys.maxsize)

    def process(self, samples: Array) -> Iterator[Array]:
        """Takes a copy of (samples, channels), and gives the output that is ready."""
        rows = [channel - 1 for channel in self._plan.rows]
        while len(samples):
            missing = self.block_size - sum(part.shape[1] for part in self._waiting)
            part, samples = samples[:missing], samples[missing:]
            self._waiting.append(part.T[rows])
            if len(part) == missing:
                self._push()
                yield from map(self.finisher.process, self._advance())

    def flush(self) -> Iterator[Array]:
        """The rest of the output. The `findings` are then complete."""
        self._push()
        self._buffer.ended, self.findings.samples = True, self._buffer.length
        check_length(self._buffer.length, self._plan)
        yield from map(self.finisher.process, self._advance())
        yield from map(self.finisher.process, self._caught_up())
        self._diariser.describe(self.findings, self._notes.warn)
        self._notes.finish()
        if not self.findings.used:
            self._notes.warn("the recording is digital silence, and so is the output")
        yield from self.finisher.flush(self.findings)

    def close(self) -> None:
        self._helpers.close()
        self.finisher.close()

    def _push(self) -> None:
        if parts := self._waiting:
            block, self._waiting = parts[0] if len(parts) == 1 else np.hstack(parts), []
            for row, index in mend_corrupt(block):
                self._notes.corrupt(row, self._buffer.length + index)
            self._noise.take(block, self._buffer.length)
            self._buffer.push(
                block, for_long=self._buffer.length + block.shape[1] < self._noise.awaited
            )

    def _advance(self) -> Iterator[Array]:
        """A helper may filter each Stretch while this thread goes on to the next."""
        if self._buffer.length < self._noise.awaited and not self._buffer.ended:
            return
        with one_blas_thread():
            for stretch in self._schedule.due():
                ready = self._caught_up()
                if self._overlaps and stretch.steps and not self._buffer.ended:
                    self._behind = self._workers.submit(list, self._filtered(stretch))
                yield from ready
                yield from () if self._behind else self._filtered(stretch)
                del stretch  # it holds a window, which must go before the next is made

    def _caught_up(self) -> list[Array]:
        """The samples of the Stretch that a helper has in hand."""
        behind, self._behind = self._behind, None
        with one_blas_thread():
            return self._workers.result(behind) if behind else []

    def _filtered(self, stretch: Stretch) -> Iterator[Array]:
        stft, kept, start = self._plan.stft, list[Array](), 0
        quietly = np.errstate(all="ignore" if self._plan.settings.live else None)
        halves = quietly(self._beamform), quietly(self._finite)
        for first, samples in self._workers.chain(*halves, stretch.steps):
            position = first * stft.hop - stft.history
            if stretch.reference:
                pieces = [(stretch.reference[0], stretch.reference[1][None])]
                heard = cut_pieces(pieces, slice(1), position, position + len(samples))[0]
                samples = self.finisher.with_room(position, samples, heard)
            if stretch.check:
                kept, start = [*kept, samples], start if kept else position
            yield samples[max(-position, 0) : max(self._buffer.length - position, 0)]
        if stretch.check:
            for lost in stretch.check.missing(np.concatenate(kept), start):
                self._notes.missing(*lost)

    def _finite(self, beamformed: _Beamformed) -> tuple[int, Array]:
        """The Step's first frame, and its samples.

        A live stream cannot be read again, so it passes over a filter that has overflowed.
        """
        step, tail = beamformed[0], self._tail
        if np.isfinite(samples := self._enhance(beamformed)).all():
            return step.first, samples
        if not self._plan.settings.live:
            raise RecordingError(
                "its level leaps too far to compute with near "
                f"{step.first / self._plan.stft.frame_rate:.1f} s; cut that part out"
            )
        self._tail = tail
        self._postfilters.clear()
        for block in step.blocks:
            block.beamformer.reset()
        references = [block.reference.astype(complex) for block in step.blocks]
        return step.first, self._synthesised(*step.summed(references))


def run(
    source: Source,
    plan: Plan,
    write: Callable[[Array], None],
    warn: Warn,
    observers: Sequence[Observer] = (),
    delivery: Delivery | None = None,
    write_track: Callable[[str, Iterator[Array]], None] | None = None,
) -> Findings:
    """Push a whole recording through an Engine, and pass on its output, and then each track."""
    with one_blas_thread(), closing(Engine(plan, warn, observers, delivery)) as engine:
        for block in source.blocks(engine.block_size):
            for samples in engine.process(block):
                write(samples)
        for samples in engine.flush():
            write(samples)
        if write_track:
            for name in engine.findings.members:
                write_track(name, engine.finisher.track(name, engine.findings))
    return engine.findings
