"""Stretches of one Model from the geometry: learned once, and the rest streams through it."""

from collections.abc import Iterator
from dataclasses import replace

from rankdef_cli.learn.aim import Aim
from rankdef_cli.learn.direction import Direction
from rankdef_cli.learn.geometric import geometric_model
from rankdef_cli.learn.model import Model
from rankdef_cli.learn.predictor import reach
from rankdef_cli.learn.survey import probe, survey
from rankdef_cli.learn.talker import learn_talker, sketch_talker
from rankdef_cli.learn.tracker import MIN_SOUND
from rankdef_cli.learn.window import Layout, Window
from rankdef_cli.plan import MIN_SECONDS
from rankdef_cli.stream.notes import check_given_noise, note_model, note_noise
from rankdef_cli.stream.stretch import LONGEST, Stretch, idle, pieces, window_spans
from rankdef_cli.stream.tape import BLOCK_FRAMES
from rankdef_cli.stream.windows import WindowCutter, window_frames

_CHECKED = 4.0  # seconds after the lead-in against which a causal run checks what it was told


def geometric_stretches(cutter: WindowCutter, aim: Aim) -> Iterator[Stretch]:
    tape, stft, settings = cutter.tape, cutter.tape.stft, cutter.settings
    told = None if settings.doa is None else Direction(settings.doa % 360, settings.elevation or 0)
    if told and settings.taps == 0:
        head = min(stft.frames_in(max(settings.lead_in or 0, MIN_SECONDS)) + 1, window_frames(tape))
        window = cutter.cut(0, tape.reach(head))
        if window.has_given_noise:
            model = geometric_model(window, aim, told)
            cutter.findings.noise_source = "given"
            note_model(cutter, window, model, 0, None, told)
            check_at = head + stft.frames_in(_CHECKED)
            yield from _stream(cutter, model, window.layout, 0, aim, check_at)
            return
    # The noise frames, the direction or a predictor must first be found, in a window with speech.
    for first, stop, done, until in window_spans(cutter):
        window = cutter.cut(first, stop)
        low, high = (frame + window.start - first for frame in (done, until))
        if window.undecided.sum() < stft.frames_in(MIN_SOUND):
            yield from pieces(window, low, high, idle(window), window.given)
            continue
        check_given_noise(cutter, window)
        looked = survey(probe(window.spectra, stft), window.sound, window.given, stft)
        talker = learn_talker(window, window.sound, looked.noise, settings, cutter.workers)
        note_noise(cutter, window, talker)
        found = aim.locate(window, talker)
        direction = told or found or Direction(0.0, 0.0)
        exact = settings.taps == 0 and window.has_given_noise
        model = geometric_model(window, aim, direction, None if exact else talker.model)
        note_model(cutter, window, model, done, talker.snr, direction)
        yield from pieces(window, low, high, model, window.given if exact else talker.noise)
        layout = window.layout
        del window
        yield from _stream(cutter, model, layout, until, aim, None)
        return


def _stream(
    cutter: WindowCutter, model: Model, layout: Layout, done: int, aim: Aim, check_at: int | None
) -> Iterator[Stretch]:
    tape, stft = cutter.tape, cutter.tape.stft
    past = reach(stft, len(layout.rows), cutter.settings)
    block = (
        BLOCK_FRAMES
        if cutter.live
        else min(LONGEST, BLOCK_FRAMES * (1 + window_frames(tape) // (4 * BLOCK_FRAMES)))
    )
    while (stop := tape.reach(done + block)) > done:
        spectra = cutter.analyse(layout.apply(tape.samples(max(done - past, 0), stop)))
        yield Stretch(spectra, min(done, past), done, model, layout, cutter.given(done, stop), 0)
        done = stop
        if check_at and (done >= check_at or (tape.ended and done == tape.end)):
            _check_causal_run(cutter, cutter.cut(0, min(done, check_at), layout), aim)
            check_at = None
        if not check_at:
            tape.release(done - past)


def _check_causal_run(cutter: WindowCutter, window: Window, aim: Aim) -> None:
    """A causal run takes its lead-in and geometry on trust, and warns once speech belies them."""
    enough = window.undecided.sum() >= window.stft.frames_in(1)
    if enough and check_given_noise(cutter, window):
        talker = sketch_talker(window, window.sound, window.given, cutter.settings, cutter.workers)
        talkers = cutter.findings.talkers
        talkers[0] = replace(talkers[0], snr_db=round(talker.snr, 1))
        if talker.trust.max() > 0.5:
            aim.locate(window, talker)
