"""The one pipeline.

    read → channels → STFT → predictor → PSD estimates → Wiener filter → inverse STFT → write
                        └→ learn a Model from a bounded window ┘

`paper` and `default` differ only in where the Model's parts come from. `live` has the same
parts, and takes a block at a time with a Model from the past.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future

import numpy as np

from rankdef_cli.channels.alignment import acoustic_delay
from rankdef_cli.channels.front_end import Preparer, Unchanged
from rankdef_cli.channels.missing import Expected
from rankdef_cli.channels.notes import Notes
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.dsp.types import Array
from rankdef_cli.engine.plan import Plan
from rankdef_cli.engine.windows import WindowReader, open_windows
from rankdef_cli.errors import RecordingError, Warn
from rankdef_cli.filters.separation import AddSound, Splitter
from rankdef_cli.findings import Findings
from rankdef_cli.io.audio.source import Source
from rankdef_cli.live.stream import run_live
from rankdef_cli.mixing import Filters, Observer
from rankdef_cli.model.geometry import Locator
from rankdef_cli.model.speakers import Roster
from rankdef_cli.parallel import start_workers
from rankdef_cli.report.turns import Listener
from rankdef_cli.settings import Settings
from rankdef_cli.stream.geometric import geometric_segments
from rankdef_cli.stream.learned import learned_passages
from rankdef_cli.stream.segments import Passage, Segment

Piece = tuple[int, Array]  # some of the output, and the sample at which it starts


def run(
    source: Source,
    plan: Plan,
    settings: Settings,
    write: Callable[[Array], None] | None,
    warn: Warn,
    observers: Sequence[Observer] = (),
    tracks: AddSound | None = None,
) -> Findings:
    """Enhance `source`, passing the samples to `write`, and each talker's own to `tracks`."""
    if settings.live:
        findings = run_live(source, plan, settings, write or (lambda _: None), warn)
    else:
        findings = _run_by_windows(source, plan, settings, write, warn, observers, tracks)
    if source.uneven and findings.groups:
        warn("its files differ in length and share no sound; check that they are one take")
    if not findings.used:
        warn("the recording is digital silence, and so is the output")
    return findings


def _run_by_windows(
    source: Source,
    plan: Plan,
    settings: Settings,
    write: Callable[[Array], None] | None,
    warn: Warn,
    observers: Sequence[Observer],
    tracks: AddSound | None,
) -> Findings:
    stft, findings = plan.stft, Findings(lead_in=settings.lead_in)
    notes = Notes(plan.rows, stft.rate, settings, findings, warn)
    with start_workers(settings.threads) as workers:
        reader = open_windows(source, plan, settings, workers, warn)
        roster, listener, split = Roster(stft), Listener(stft), tracks is not None
        listeners = [
            listener.add,
            *([Splitter(stft, settings, workers, tracks).add] if tracks else []),
        ]
        filters = Filters(stft, settings, workers, bool(observers), split, listeners)
        tail = np.zeros(stft.history)

        def render(passage: Passage) -> Iterator[Piece]:
            nonlocal tail
            for segment, filtered in filters(passage.main, passage.others):
                for observer in observers:
                    observer(segment, filtered)
                samples, tail = _synthesise(stft, segment, filtered.output, tail)
                position = segment.first * stft.hop - stft.history
                del segment  # it holds a window, which must go before the next is read
                yield position, samples

        def deliver(pieces: Iterable[Piece], expected: Expected | None) -> None:
            kept = []
            for position, samples in pieces:
                if write:
                    write(samples[max(-position, 0) : max(reader.buffer.length - position, 0)])
                if expected:
                    kept.append((position, samples))
            if expected and kept:
                for stretch in expected.missing(np.concatenate([x for _, x in kept]), kept[0][0]):
                    notes.missing(*stretch)

        # A helper filters each Passage while this thread writes the last, and prepares the next.
        # Observers need the memory that a second window would take.
        behind: tuple[Future[list[Piece]], Expected | None] | None = None
        for passage in _passages(reader, plan, notes, roster, split=split):
            done = (behind[0].result(), behind[1]) if behind else ([], None)
            behind = None
            if workers.pool and reader.overlaps and not observers and not passage.last:
                behind = workers.pool.submit(list, render(passage)), passage.expected
            deliver(*done)
            if not behind:
                deliver(render(passage), passage.expected)
            del passage, done
        if behind:
            deliver(behind[0].result(), behind[1])
    findings.samples = reader.buffer.length
    listener.describe(findings, roster.kin)
    notes.finish()
    return findings


def _synthesise(stft: Stft, segment: Segment, output: Array, tail: Array) -> tuple[Array, Array]:
    """The samples and the next tail, on the recording's scale."""
    scale = segment.channels.scale
    parts = stft.synthesise(output, tail / scale)
    samples, tail = (np.multiply(part, scale, dtype=float) for part in parts)
    if not np.isfinite(samples).all():
        raise RecordingError(
            "its level leaps too far to compute with near "
            f"{segment.first / stft.frame_rate:.1f} s; cut that part out"
        )
    return samples, tail


def _passages(
    reader: WindowReader, plan: Plan, notes: Notes, roster: Roster, *, split: bool
) -> Iterator[Passage]:
    settings, findings, warn = notes.settings, notes.findings, notes.warn
    locator, acoustic = None, acoustic_delay(plan.positions)
    if plan.positions is not None:
        locator = Locator(plan.positions, plan.stft.frequencies, settings)
    if locator and settings.model == "geometry":
        unchanged = Unchanged(notes, acoustic)
        segments = geometric_segments(reader, unchanged, locator, settings, findings, warn)
        if not reader.overlaps:
            return iter([Passage(segments)])
        return (Passage(iter([segment]), last=False) for segment in segments)
    preparer = Preparer(notes, len(plan.channels), acoustic, reader.workers)
    return learned_passages(
        reader, preparer, locator, roster, settings, findings, warn, split=split
    )
