"""Enter what was learned in the Findings, and check the noise that was given."""

import itertools

import numpy as np

from rankdef_cli.findings import TalkerFindings
from rankdef_cli.learn.audition import audition
from rankdef_cli.learn.direction import Direction
from rankdef_cli.learn.lead_in import holds_talker
from rankdef_cli.learn.model import Model
from rankdef_cli.learn.noise_frames import lead_in_end
from rankdef_cli.learn.talker import Talker
from rankdef_cli.learn.window import Window
from rankdef_cli.stream.tape import NoiseTake
from rankdef_cli.stream.windows import WindowCutter

KEPT_NOISE = 4.0  # seconds of known noise that go with every window
_BANDS = (0, 250, 500, 1000, 2000, 4000, 8000)  # Hz, for reporting the rank


def check_given_noise(cutter: WindowCutter, window: Window) -> bool:
    """False, with a warning, if what was given as noise is not noise."""
    told = cutter.settings.noise_spans or cutter.settings.noise_file
    if told and not window.has_given_noise:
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


def note_noise(cutter: WindowCutter, window: Window, talker: Talker) -> None:
    """On the first talker: where the noise came from. A lead-in is kept for later windows."""
    findings, stft, tape = cutter.findings, window.stft, cutter.tape
    if findings.noise_source:
        return
    if window.has_given_noise:
        findings.noise_source = "given"
    elif end := lead_in_end(audition(window, talker, window.sound).levels, window.sound, stft):
        stop = window.first + end - window.start
        first = max(stop - stft.frames_in(KEPT_NOISE), window.first)
        findings.noise_source = "lead-in"
        findings.lead_in = round(float(stft.centres(np.array(stop))), 3)
        cutter.takes.append(NoiseTake(tape.samples(first, stop), tape.span(first, stop)[0]))
    else:
        findings.noise_source = "pauses"


def note_model(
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
        density = stft.density_scale[:, None] * window.layout.scale * window.layout.scale
        findings.noise_eigenvalues = np.linalg.eigvalsh(model.noise_covariance)[:, ::-1] * density
