"""When the learner starts on the past window, and at which frame its Lesson takes over.

Both are fixed by the sample count, so a file and a pipe give the same bytes. Only a pipe that
arrives in real time goes on without a Lesson that is late.
"""

import time
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import replace

import numpy as np

from rankdef_cli.engine.buffer import NoiseClip, SampleBuffer
from rankdef_cli.engine.windows import WindowReader
from rankdef_cli.errors import Warn
from rankdef_cli.live.learning import Learner, Lesson
from rankdef_cli.live.pace import Pace

_WINDOW = 16.0  # seconds; a longer one remembers more talkers, and takes longer to learn from
_FIRST = 0.24  # seconds in the first
# The learner's time: seconds, and seconds for each of the window's. It needs about a third of it.
_ALLOWED = (0.3, 0.17)
_REST = 0.23  # seconds for each of the window's, from a Lesson to the start of the next
_FOR_AN_ECHO = (0.3, 0.12)  # more, with a loopback to cancel
_USUAL_CELLS = 8 * 321  # in a frame; the time goes by the root of their number
_TAKE = 2.0  # seconds of a noise file that are learned from before the stream starts


class Lessons:
    def __init__(
        self,
        reader: WindowReader,
        learner: Learner,
        pool: ThreadPoolExecutor,
        pace: Pace,
        warn: Warn,
    ) -> None:
        self._reader, self._learner, self._pool = reader, learner, pool
        self._pace, self._warn, stft = pace, warn, reader.buffer.stft
        self._length = min(reader.length, stft.frames_in(_WINDOW))
        self._job: Future[Lesson | None] | None = None
        self._due, self._next = 0, stft.frames_in(_FIRST)  # frames at which jobs end and start
        self._deadline = 0.0  # a time
        self._lead_in = round(reader.noise_spans[0][1] * stft.rate) if reader.noise_spans else 0

    def first(self) -> Lesson | None:
        """What a noise file teaches before anything is heard."""
        if not (clips := self._reader.noise_clips):
            return None
        stft = self._reader.buffer.stft
        samples = clips[0].samples[:, : round(_TAKE * stft.rate)]
        buffer = SampleBuffer(iter([samples]), len(samples), stft)
        take = replace(self._reader, buffer=buffer, noise_spans=((0, _TAKE),), noise_clips=())
        return self._told(self._learner(take, 0, buffer.reach(samples.shape[1] // stft.hop), 0))

    def at(self, frame: int) -> Lesson | None:
        """The Lesson that takes over at this frame, if any. All before it must have been read."""
        lesson = None
        if self._job and frame >= self._due:
            if wait([self._job], self._pace.patience(self._deadline)).done:
                lesson, self._job = self._result(), None
            else:
                self._pace.too_slow()
        if not self._job and frame >= self._next:
            self._start(frame)
        return lesson

    def finish(self) -> None:
        """The last window may still have something to say of the channels."""
        self._result()
        self._learner.notes.finish()
        for message in self._learner.told():
            self._warn(message)

    def _result(self) -> Lesson | None:
        """A window that cannot be learned from must not end a stream that cannot be read again."""
        if self._job and (error := self._job.exception()):
            self._warn(
                f"learning failed once or more ({type(error).__name__}); kept the last Model"
            )
            return None
        return self._told(self._job.result()) if self._job else None

    def _told(self, lesson: Lesson | None) -> Lesson | None:
        for message in lesson.warnings if lesson else ():
            self._warn(message)
        return lesson

    def _start(self, stop: int) -> None:
        buffer, stft = self._reader.buffer, self._reader.buffer.stft
        first = max(stop - self._length, 0)
        self._keep_lead_in(first, stop)
        apart = sum(
            x.samples.shape[1] for x in self._reader.noise_clips if first or x.start is None
        )
        seconds = ((stop - first) * stft.hop + apart) / stft.rate
        width = max(buffer.mics * len(stft.frequencies) / _USUAL_CELLS, 0.5) ** 0.5
        fixed, each = np.add(_ALLOWED, np.multiply(_FOR_AN_ECHO, self._learner.has_loopback))
        allowed = stft.frames_in(fixed * max(width, 1) + each * seconds * width)
        self._due, self._deadline = stop + allowed, time.monotonic() + allowed / stft.frame_rate
        self._next = self._due + int(_REST * seconds * width * stft.frame_rate)
        past = replace(self._reader, buffer=buffer.so_far())
        self._job = self._pool.submit(self._learner, past, first, stop, self._due)
        buffer.release(first)

    def _keep_lead_in(self, first: int, stop: int) -> None:
        """Once it has passed, its end goes with every window."""
        reader, stft = self._reader, self._reader.buffer.stft
        if 0 < self._lead_in <= stop * stft.hop:
            low = max(self._lead_in - reader.clip_samples, first * stft.hop)
            if low < self._lead_in:
                clip = NoiseClip(reader.buffer.cut(slice(None), low, self._lead_in), low)
                self._reader = replace(reader, noise_clips=(*reader.noise_clips, clip))
            self._lead_in = 0
