"""The recording as Stretches: runs of frames, each with the Model to filter it by.

A learned Model follows the talkers window by window. A geometric one is learned once, and the rest
of the recording then streams through it.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rankdef_cli.dsp.types import Array
from rankdef_cli.findings import TalkerFindings
from rankdef_cli.learn.aim import Aim
from rankdef_cli.learn.audition import audition
from rankdef_cli.learn.direction import Direction
from rankdef_cli.learn.geometric import geometric_model, given_noise_covariance
from rankdef_cli.learn.lead_in import holds_talker
from rankdef_cli.learn.model import Model, Predictor, idle_model
from rankdef_cli.learn.noise_frames import lead_in_end
from rankdef_cli.learn.predictor import reach
from rankdef_cli.learn.survey import probe, survey
from rankdef_cli.learn.talker import Talker, learn_talker, sketch_talker
from rankdef_cli.learn.tracker import MIN_SOUND, Tracker, Turn
from rankdef_cli.learn.window import Layout, Window
from rankdef_cli.tape import BLOCK_FRAMES, NoiseTake
from rankdef_cli.windows import WindowCutter, window_frames

KEPT_NOISE = 4.0  # seconds of known noise that go with every window
MIN_SECONDS = 0.5
_LOOKAHEAD = 2.0  # seconds at a window's end that are left to the next, to see a new talker coming
_WARM_UP = 0.2  # seconds that a new Model's averages run for before its first frame
_CHECKED = 4.0  # seconds after the lead-in against which a causal run checks what it was told
# Frames in a Stretch. A power of two would make its rows collide in the cache.
_LONGEST = 15 * BLOCK_FRAMES
_BANDS = (0, 250, 500, 1000, 2000, 4000, 8000)  # Hz, for reporting the rank


@dataclass(frozen=True)
class Stretch:
    spectra: Array  # frames before `start` are the past, for the predictor and the averages
    start: int
    first: int  # the number in the recording of the frame at `start`
    model: Model
    layout: Layout
    noise: Array  # whether each frame from `start` was learned from as noise
    warm_up: int  # frames of the past to run the averages over, if the Model is new


def _pieces(window: Window, low: int, high: int, model: Model, noise: Array) -> Iterator[Stretch]:
    for start in range(low, high, _LONGEST):
        stop, past = min(start + _LONGEST, high), start - window.start
        warm_up = min(past, window.stft.frames_in(_WARM_UP))
        spectra = window.spectra[:, window.start : stop]
        yield Stretch(
            spectra, past, window.first + past, model, window.layout, noise[start:stop], warm_up
        )


def _idle(window: Window) -> Model:
    return idle_model(len(window.spectra), window.spectra.shape[2], window.layout.reference)


def _runs(window: Window, turn: Turn) -> Iterator[tuple[int, int, Model]]:
    """A turn's frames by Model. A predictor needs a past, which silence does not give it."""
    if not turn.talker:
        yield turn.start, turn.stop, _idle(window)
        return
    warm, cold = turn.talker.model, turn.talker.cold
    # Only silence that outlasts a frame counts: after a short dropout most of the past is there.
    gap = window.stft.size // window.stft.hop
    heard = np.convolve(window.sound, np.ones(2 * gap + 1))[: len(window.sound)] > 0
    heard[: window.start + gap] &= window.sound[: window.start + gap]
    lacking = np.convolve(~heard, np.ones(warm.predictor.reach + 1))[turn.start : turn.stop] > 0
    edges = [0, *(1 + np.flatnonzero(np.diff(lacking)) if cold is not warm else ()), len(lacking)]
    for low, high in itertools.pairwise(edges):
        yield turn.start + int(low), turn.start + int(high), cold if lacking[low] else warm


def _windows(cutter: WindowCutter) -> Iterator[tuple[int, int, int, int]]:
    """Each window's first and stop frames, then those of the part of it to put out."""
    tape, stft = cutter.tape, cutter.tape.stft
    past = stft.frames_in(_WARM_UP) + reach(stft, 1, cutter.settings)
    length = max(window_frames(tape), 4 * past)
    lookahead = min(stft.frames_in(_LOOKAHEAD), length // 4)
    stop = done = 0
    while not (tape.ended and done == tape.end):
        # The last window reaches back, to learn from as much as the others.
        wanted = max(done - past, 0) + length
        while (reached := tape.reach(min(stop + _LONGEST, wanted))) > stop:
            stop = reached
            tape.release(stop - length)
        until = stop if tape.reach(stop + 1) == stop else stop - lookahead
        yield max(stop - length, 0), stop, done, until
        done = until


def learned_stretches(cutter: WindowCutter, aim: Aim | None) -> Iterator[Stretch]:
    tracker, checked = Tracker(cutter.settings, cutter.workers, aim), False

    def through(first: int, stop: int, done: int, until: int) -> Iterator[Stretch]:
        nonlocal checked
        window = cutter.cut(first, stop)
        if not checked and (window.own & ~window.given).any():
            checked = True
            if not _given_noise_is_sound(cutter, window):
                cutter.forget_noise()
                window = replace(window, sound=window.own, given=np.zeros_like(window.given))
        shift, seen = window.start - first, set()
        for turn in tracker.turns(window, done + shift, until + shift, last=until == stop):
            talker, noise = turn.talker, window.given
            if talker and talker.window == first:
                noise = talker.noise
                if talker.model not in seen:
                    _note_noise(cutter, window, talker)
                    direction = aim.locate(window, talker) if aim else None
                    _note(cutter, window, talker.model, turn.start - shift, talker.snr, direction)
                    seen.add(talker.model)
            if not talker and (window.own & ~window.given)[turn.start : turn.stop].any():
                cutter.warn(
                    "part of the recording has no talker to learn from, and is only turned down"
                )
            for low, high, model in _runs(window, turn):
                yield from _pieces(window, low, high, model, noise)

    for span in _windows(cutter):
        yield from through(*span)


def geometric_stretches(cutter: WindowCutter, aim: Aim) -> Iterator[Stretch]:
    tape, stft, settings = cutter.tape, cutter.tape.stft, cutter.settings
    head = min(stft.frames_in(max(settings.lead_in or 0, MIN_SECONDS)) + 1, window_frames(tape))
    if settings.doa is not None and settings.taps == 0:
        window = cutter.cut(0, tape.reach(head))
        if (window.given & window.sound).any():
            predictor = Predictor.off(*window.spectra.shape[::2])
            model = geometric_model(
                window,
                aim,
                settings.doa,
                settings.elevation,
                given_noise_covariance(window),
                predictor,
            )
            cutter.findings.noise_source = "given"
            _note(
                cutter,
                window,
                model,
                0,
                None,
                Direction(settings.doa % 360, settings.elevation or 0.0),
            )
            yield from _stream(
                cutter, model, window.layout, 0, aim, head + stft.frames_in(_CHECKED)
            )
            return
    for first, stop, done, until in _windows(cutter):
        window = cutter.cut(first, stop)
        low, high = (frame + window.start - first for frame in (done, until))
        if (window.own & ~window.given).sum() < stft.frames_in(MIN_SOUND):
            yield from _pieces(window, low, high, _idle(window), window.given)
            continue
        _given_noise_is_sound(cutter, window)
        looked = survey(probe(window.spectra, stft), window.sound, window.given, stft)
        talker = learn_talker(window, window.sound, looked.noise, settings, cutter.workers)
        _note_noise(cutter, window, talker)
        direction = aim.locate(window, talker) or Direction(0.0, 0.0)
        if settings.doa is not None:
            direction = Direction(settings.doa % 360, settings.elevation or 0.0)
        told = settings.taps == 0 and (window.given & window.sound).any()
        noise = given_noise_covariance(window) if told else talker.model.noise_covariance
        model = geometric_model(
            window, aim, direction.azimuth, direction.elevation, noise, talker.model.predictor
        )
        _note(cutter, window, model, done, talker.snr, direction)
        yield from _pieces(window, low, high, model, window.given if told else talker.noise)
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
        else min(_LONGEST, BLOCK_FRAMES * (1 + window_frames(tape) // (4 * BLOCK_FRAMES)))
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
    if (window.own & ~window.given).sum() >= window.stft.frames_in(1) and _given_noise_is_sound(
        cutter, window
    ):
        talker = sketch_talker(window, window.sound, window.given, cutter.settings, cutter.workers)
        cutter.findings.talkers[0] = replace(
            cutter.findings.talkers[0], snr_db=round(talker.snr, 1)
        )
        if talker.trust.max() > 0.5:
            aim.locate(window, talker)


def _given_noise_is_sound(cutter: WindowCutter, window: Window) -> bool:
    told = cutter.settings.noise_spans or cutter.settings.noise_file
    if told and not (window.given & window.sound).any():
        cutter.warn(
            "the lead-in or noise given is digital silence, or shorter than a frame; "
            "finding the noise instead"
        )
    elif told and holds_talker(window):
        cutter.warn(
            "the lead-in or noise given seems to hold the talker; "
            "shorten it, or leave it out to have it detected"
        )
    else:
        return True
    return False


def _note_noise(cutter: WindowCutter, window: Window, talker: Talker) -> None:
    """On the first talker: where the noise came from. A lead-in is kept for later windows."""
    findings, stft = cutter.findings, window.stft
    if findings.noise_source:
        return
    told = (window.given & window.sound).any()
    end = (
        0
        if told
        else lead_in_end(audition(window, talker, window.sound).levels, window.sound, stft)
    )
    findings.noise_source = "given" if told else "lead-in" if end else "pauses"
    if findings.noise_source == "lead-in":
        stop = window.first + end - window.start
        first = max(stop - stft.frames_in(KEPT_NOISE), window.first)
        findings.lead_in = round(float(stft.centres(np.array(stop))), 3)
        cutter.takes.append(
            NoiseTake(cutter.tape.samples(first, stop), cutter.tape.span(first, stop)[0])
        )


def _note(
    cutter: WindowCutter,
    window: Window,
    model: Model,
    frame: int,
    snr: float | None,
    direction: Direction | None,
) -> None:
    stft, findings = window.stft, cutter.findings
    edges = [*(edge for edge in _BANDS if edge < stft.rate / 2), stft.rate // 2]
    ranks = {
        f"{low}-{high}": round(float(model.ranks[inside].mean()), 1)
        for low, high in itertools.pairwise(edges)
        if (inside := (stft.frequencies >= low) & (stft.frequencies <= high)).any()
    }
    findings.talkers.append(
        TalkerFindings(
            round(frame / stft.frame_rate, 3),
            None if snr is None else round(snr, 1),
            int(model.predictor.taps.max()),
            ranks,
            direction.azimuth if direction else None,
            direction.elevation if direction else None,
        )
    )
    if findings.noise_eigenvalues is None:
        gain = 1 / window.layout.scale
        findings.noise_eigenvalues = (
            np.linalg.eigvalsh(model.noise_covariance)[:, ::-1]
            * stft.density_scale[:, None]
            / gain
            / gain
        )
