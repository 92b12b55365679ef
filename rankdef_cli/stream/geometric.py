"""Segments of one Model from the geometry: learned once, and the rest streams through it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rankdef_cli.channels.front_end import Unchanged
from rankdef_cli.channels.levels import ChannelMap
from rankdef_cli.engine.buffer import BLOCK_FRAMES
from rankdef_cli.engine.plan import MIN_SECONDS
from rankdef_cli.engine.windows import WindowReader
from rankdef_cli.errors import Warn
from rankdef_cli.findings import Findings
from rankdef_cli.model.geometry import Direction, Locator, geometric_model
from rankdef_cli.model.model import Model
from rankdef_cli.model.predictor import reach
from rankdef_cli.model.renewal import learn
from rankdef_cli.model.search import check_given_noise
from rankdef_cli.model.window import Window
from rankdef_cli.parallel import Workers
from rankdef_cli.settings import Settings
from rankdef_cli.stream.describe import describe_model, describe_noise, snr_db
from rankdef_cli.stream.segments import LONGEST, Segment, idle_segments, segments_of

_CHECKED = 4.0  # seconds after the lead-in against which a causal run checks what it was told


def geometric_segments(
    reader: WindowReader,
    unchanged: Unchanged,
    locator: Locator,
    settings: Settings,
    findings: Findings,
    warn: Warn,
) -> Iterator[Segment]:
    """Samples that may be arriving in real time are passed on in small blocks."""
    buffer, stft = reader.buffer, reader.buffer.stft
    block = min(
        LONGEST, BLOCK_FRAMES * (1 if reader.live else 1 + reader.length // (4 * BLOCK_FRAMES))
    )

    def read(first: int, stop: int) -> Window:
        channels = unchanged.choose(buffer.cut, *reader.heard(first, stop))
        return reader.read_unchanged(first, stop, channels)

    told = None if settings.doa is None else Direction(settings.doa % 360, settings.elevation or 0)
    if told and settings.taps == 0:
        head = min(stft.frames_in(max(settings.lead_in or 0, MIN_SECONDS)) + 1, reader.length)
        window = read(0, buffer.reach(head))
        if window.has_given_noise:
            channels, here = window.channels, locator.of(list(window.channels.rows))
            model, findings.noise_source = geometric_model(window, here, told), "given"
            describe_model(findings, window, model, 0, None, told)
            findings.directions[0] = told.azimuth, told.elevation
            stop, done = head + stft.frames_in(_CHECKED), 0
            for segment in _stream(reader, model, channels, 0, block, release=False):
                yield segment
                if (done := segment.first + len(segment.pauses)) >= stop:
                    break
            unchanged.check(buffer.cut, *reader.heard(0, min(done, stop)), channels)
            window = reader.read_unchanged(0, min(done, stop), channels)
            snr = _check_causal_run(window, here, reader.workers, warn)
            findings.models[0] = replace(findings.models[0], snr_db=snr)
            del window
            yield from _stream(reader, model, channels, done, block)
            return
    # The noise frames, the direction or a predictor must first be found, in a window with speech.
    for first, stop, done, until in reader.spans(reach(stft, 1, settings)):
        window = read(first, stop)
        low, high = (frame + window.start - first for frame in (done, until))
        learned = learn(window, None, None, settings, reader.workers, warn, insist=True)
        if learned is None:
            yield from idle_segments(window, low, high)
            continue
        unchanged.check(buffer.cut, *reader.heard(first, stop), window.channels)
        check_given_noise(window, settings, warn)
        describe_noise(findings, window, learned.heard.levels)
        channels, here = window.channels, locator.of(list(window.channels.rows))
        found = here.locate(learned.fit.model.steering[0], learned.fit.trust[0], warn)
        direction, pauses = told or found or Direction(0.0, 0.0), learned.heard.pauses
        exact = settings.taps == 0 and window.has_given_noise
        model = geometric_model(window, here, direction, None if exact else learned.fit.model)
        describe_model(findings, window, model, done, snr_db(window, pauses), direction)
        findings.directions[0] = direction.azimuth, direction.elevation
        yield from segments_of(window, low, high, model, window.given if exact else pauses)
        del window
        yield from _stream(reader, model, channels, until, block)
        return


def _stream(
    reader: WindowReader,
    model: Model,
    channels: ChannelMap,
    done: int,
    block: int,
    *,
    release: bool = True,
) -> Iterator[Segment]:
    buffer, past = reader.buffer, model.predictor.reach
    while (stop := buffer.reach(done + block)) > done:
        first = max(done - past, 0)
        spectra = reader.analyse([(0, channels.apply(buffer.samples(first, stop)))], stop - first)
        shares, pauses = np.ones((1, stop - done), np.float32), reader.given(done, stop)
        yield Segment(
            spectra,
            np.zeros((0, stop - done), spectra.dtype),
            min(done, past),
            done,
            model,
            model.predictor,
            channels,
            shares,
            shares[:, :0],
            pauses,
        )
        done = stop
        if release:
            buffer.release(done - past)


def _check_causal_run(
    window: Window, locator: Locator, workers: Workers, warn: Warn
) -> float | None:
    """A causal run takes its lead-in and geometry on trust, and warns once speech belies them.

    Returns the SNR, if there is speech to tell it.
    """
    enough = window.undecided.sum() >= window.stft.frames_in(1)
    if not enough or not check_given_noise(window, locator.settings, warn):
        return None
    quick = replace(locator.settings, rank=0, passes=1)
    learned = learn(window, None, None, quick, workers, warn, insist=True)
    if learned and learned.fit.trust[0].max() > 0.5:
        locator.locate(learned.fit.model.steering[0], learned.fit.trust[0], warn)
    return snr_db(window, learned.heard.pauses) if learned else None
