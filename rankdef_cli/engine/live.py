"""The live schedule: each few frames are filtered with a Model that was learned from the past.

When the learner starts, and at which frame its Models take over, is fixed by the count of samples,
so a file and a pipe give the same bytes. Only a stream that arrives in real time goes on without a
Model that is late.
"""

import time
from collections.abc import Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from rankdef_cli.channels.notes import Notes
from rankdef_cli.engine.buffer import SampleBuffer
from rankdef_cli.engine.guard import are_close, balance_of, hear_alike
from rankdef_cli.engine.learner import Learner
from rankdef_cli.engine.noise import GivenNoise
from rankdef_cli.engine.plan import Plan
from rankdef_cli.engine.routing import Route, Router, Routing
from rankdef_cli.engine.unmuting import Unmuting
from rankdef_cli.engine.windows import Span, window_frames
from rankdef_cli.errors import Warn
from rankdef_cli.filters.block import Stretch
from rankdef_cli.model.renewal import Learned
from rankdef_cli.model.window import Window
from rankdef_cli.parallel import Workers

WINDOW = 16.0  # seconds; a longer one remembers more talkers, and takes longer to learn from
DESCRIBED = 100  # Models in the report: the first, and the latest
_LOOKAHEAD = 0.05  # seconds that a block's frames span at most, unless one frame is longer
_FIRST = 0.24  # seconds in the first window
# The learner's time: seconds, and seconds for each of the window's. It needs about a third of it.
_ALLOWED = (0.3, 0.17)
# Seconds for each of the window's, from a Model to the start of the next: while the window grows,
# and once it is full.
_REST = (0.23, 0.6)
_FOR_AN_ECHO = (0.3, 0.12)  # more, with a loopback to cancel
_USUAL_CELLS = 8 * 321  # in a frame; the time goes by the root of their number
_TAKE = 2.0  # seconds of a noise file that are learned from before the stream starts
_SPAN = 0.5  # seconds of sound over which the time spent waiting for it is added up
_PACED = 0.4  # the share of that time, above which it is arriving in real time
_BEHIND = 2.0  # seconds


@dataclass
class Pace:
    """Whether the machine keeps up. A file, or a pipe that is always full, has no clock."""

    piped: bool
    warn: Warn
    paced: bool = False
    _heard: float = 0.0
    _waited: float = 0.0
    _backlog: float = 0.0
    _idle: float | None = None  # since when

    @contextmanager
    def working(self, seconds: float) -> Iterator[None]:
        """Around the work on a block that lasts so long."""
        began = time.monotonic()
        self._heard += seconds
        self._waited += 0 if self._idle is None else began - self._idle
        self.paced |= self.piped and self._waited > _PACED * _SPAN
        if self._heard >= _SPAN:
            self._heard = self._waited = 0.0
        yield
        self._idle = time.monotonic()
        self._backlog = max(self._backlog + self._idle - began - seconds, 0)
        if self.piped and self._backlog > _BEHIND:
            self.too_slow()

    def patience(self, deadline: float) -> float | None:
        """The seconds to wait for what is due at `deadline`, or None for as long as it takes."""
        return max(deadline - time.monotonic(), 0) if self.paced else None

    def too_slow(self) -> None:
        self.warn(
            "this machine cannot keep up, so it learns less often and the output may lag; "
            "use fewer --channels or --taps, or a lower sample rate"
        )


class LiveSchedule:
    wait = 0

    def __init__(
        self, plan: Plan, buffer: SampleBuffer, noise: GivenNoise, notes: Notes, workers: Workers
    ) -> None:
        stft, self._plan, self._buffer, self._noise = plan.stft, plan, buffer, noise
        self.frames = max(1, stft.count(int(_LOOKAHEAD * stft.rate)))
        self._router, self._pace = Router(plan), Pace(plan.piped, notes.warn)
        # The learner has a thread of its own, so its warnings wait here for the stream's.
        self._warn, self._warnings, self._workers = notes.warn, list[str](), workers
        self._notes, notes.warn = notes, self._warnings.append
        self._learner, self._routes = Learner(plan, notes, Workers()), list[Route]()
        self._job: Future[Routing | None] | None = None
        self._done, self._deadline, self._failed = 0, 0.0, False
        self._due, self._next = 0, stft.frames_in(_FIRST)  # frames at which jobs end and start
        self._unmuting, self._begins = Unmuting(stft, self.frames, WINDOW), 0
        self._close: set[int] = set()  # the rows of one array
        self._was_muted = False  # when the last window was learned from
        if noise.take_of_its_own is not None:
            take = SampleBuffer(stft)
            take.push(noise.take_of_its_own[:, : round(_TAKE * stft.rate)])
            given, span = GivenNoise(((0, _TAKE),)), Span(0, take.frames, 0, 0)
            self._job = workers.submit(self._learn, take, given, span)
            self._take_over()

    def due(self) -> Iterator[Stretch]:
        buffer = self._buffer
        with self._pace.working(self.frames / self._plan.stft.frame_rate):
            while (first := self._done) < buffer.frames:
                self._done = min(first + self.frames, buffer.frames)
                samples = buffer.samples(first, self._done)
                if since := self._unmuting(samples[: len(self._plan.channels)]):
                    self._begins, self._next, self._was_muted = self._done - since, 0, True
                yield self._router(first, samples)
            if not buffer.ended:
                self._keep_learning()
        if buffer.ended:
            self._finish()

    def _keep_learning(self) -> None:
        if self._job and self._done >= self._due:
            if wait([self._job], self._pace.patience(self._deadline)).done:
                self._take_over()
            else:
                self._pace.too_slow()
        if not self._job and self._done >= self._next:
            self._start(self._done)

    def _start(self, stop: int) -> None:
        plan, stft = self._plan, self._plan.stft
        first = max(stop - min(window_frames(plan), stft.frames_in(WINDOW)), self._begins)
        if self._was_muted:
            self._learner.forget()
            self._was_muted = False
        apart = sum(x.samples.shape[1] for x in self._noise.clips if first or x.start is None)
        seconds = ((stop - first) * stft.hop + apart) / stft.rate
        width = max(len(plan.rows) * len(stft.frequencies) / _USUAL_CELLS, 0.5) ** 0.5
        echo = bool(self._learner.front_end.loopbacks.found)
        fixed, each = np.add(_ALLOWED, np.multiply(_FOR_AN_ECHO, echo))
        allowed = stft.frames_in(fixed * max(width, 1) + each * seconds * width)
        self._due, self._deadline = stop + allowed, time.monotonic() + allowed / stft.frame_rate
        rest = _REST[first > self._begins] * seconds * width
        self._next = self._due + int(rest * stft.frame_rate)
        past = self._buffer.so_far(), self._noise.so_far(), Span(first, stop, self._due, self._next)
        self._job = self._workers.submit(self._learn, *past)
        self._buffer.release(first)

    @np.errstate(all="ignore")  # the engine passes over a filter whose output is not finite
    def _learn(self, buffer: SampleBuffer, noise: GivenNoise, span: Span) -> Routing | None:
        """On the learner's thread. None if the window teaches nothing."""
        if not buffer.samples(span.first, span.stop).any():
            return None
        if not self._learner.settled:
            self._learner.front_end.forget()
            self._warnings.clear()
        prepared = self._learner.prepare(buffer, noise, span)
        windows = self._learner.windows(prepared, noise, span)
        groups = self._learner(windows, span, last=span.ends(buffer))
        self._notes.tell_silent()
        del self._notes.findings.models[1 : 1 - DESCRIBED]
        if not groups[0].learned:
            return None
        known = {route.beamformer.model: route for route in self._routes}
        self._routes = []
        for window, learned in groups:
            if not learned:
                continue
            route = known.get(learned.fit.model) or Route.of(learned, window, self._plan.settings)
            balance = balance_of(window) if self._may_guard(window, learned) else None
            self._routes.append(replace(route, balance=balance))
        return Routing(self._routes, prepared.watched, prepared.echo)

    def _may_guard(self, window: Window, learned: Learned) -> bool:
        """A fault hides that microphones are close, so what a window has once shown stands."""
        if len(rows := set(window.channels.rows)) < 2 or not window.sound.any():
            return False
        if not rows <= self._close and are_close(window, learned):
            self._close = rows
        return rows <= self._close and hear_alike(window, learned)

    def _take_over(self) -> None:
        """A window that cannot be learned from must not end a stream that cannot be read again."""
        job, self._job = self._job, None
        if job and (error := job.exception()):
            self._failed = True
            self._warn(
                f"learning failed once or more ({type(error).__name__}); kept the last Model"
            )
        elif job and (routing := job.result()):
            self._router.take(routing)
        while self._warnings and (self._learner.settled or self._buffer.ended):
            self._warn(self._warnings.pop(0))

    def _finish(self) -> None:
        """The last window may still have something to say of the channels."""
        if self._router.has_heard and not self._router.has_had_a_model and not self._failed:
            self._warn(
                "too short to learn from, so the sound is as it came; give a second or more, and "
                "push the blocks of one stream into one Enhancer"
            )
        self._take_over()
        self._notes.warn = self._warn
        if self._router.has_heard and not self._notes.findings.used:
            self._notes.findings.used = set(self._plan.channels)
            self._notes.findings.reference = self._plan.settings.reference or self._plan.channels[0]
