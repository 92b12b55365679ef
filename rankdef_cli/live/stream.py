"""The live run: read a block, take any Lesson that is due, filter, write."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from rankdef_cli.dsp.types import Array
from rankdef_cli.engine.plan import Plan
from rankdef_cli.engine.windows import open_windows
from rankdef_cli.errors import Warn
from rankdef_cli.findings import Findings
from rankdef_cli.io.audio.source import Source
from rankdef_cli.live.block import BlockFilter
from rankdef_cli.live.learning import Learner
from rankdef_cli.live.lessons import Lessons
from rankdef_cli.live.pace import Pace
from rankdef_cli.parallel import start_workers
from rankdef_cli.settings import Settings

_LOOKAHEAD = 0.05  # seconds that a block's frames span at most, unless one frame is longer


def run_live(
    source: Source, plan: Plan, settings: Settings, write: Callable[[Array], None], warn: Warn
) -> Findings:
    stft, findings = plan.stft, Findings(lead_in=settings.lead_in)
    frames = max(1, stft.count(int(_LOOKAHEAD * stft.rate)))
    mics = sorted(range(len(plan.channels)), key=lambda row: plan.rows[row] != settings.reference)
    enhance, tail = BlockFilter(stft, mics, len(plan.rows)), np.zeros(stft.history)
    with start_workers(1) as workers, ThreadPoolExecutor(1) as pool:
        reader = open_windows(source, plan, settings, workers, warn, frames)
        buffer, pace, done = reader.buffer, Pace(source.piped, warn), 0
        lessons = Lessons(reader, Learner(plan, settings, findings), pool, pace, warn)
        lesson = lessons.first()
        while True:
            if lesson:
                enhance.take(lesson)
            with pace.reading(frames / stft.frame_rate):
                stop = buffer.reach(done + frames)
            if stop == done:
                break
            samples, tail = stft.synthesise(enhance(buffer.samples(done, stop)), tail)
            position = buffer.span(done, stop)[0]
            write(samples[max(-position, 0) : max(buffer.length - position, 0)])
            done, lesson = stop, None if buffer.ended else lessons.at(stop)
        lessons.finish()
    findings.samples = buffer.length
    if not findings.used and enhance.heard:  # it ended before a window could be judged
        findings.used = set(plan.channels)
    return findings
