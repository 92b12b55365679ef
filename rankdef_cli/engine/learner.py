"""A window's samples → a Model for each group of its channels, entered in the Findings."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rankdef_cli.channels.alignment import acoustic_delay
from rankdef_cli.channels.front_end import FrontEnd, Prepared
from rankdef_cli.channels.notes import Notes
from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import TINY, power
from rankdef_cli.engine.buffer import SampleBuffer
from rankdef_cli.engine.noise import GivenNoise, check_given_noise
from rankdef_cli.engine.plan import Plan
from rankdef_cli.engine.windows import Span, windows_of
from rankdef_cli.findings import Findings, ModelFindings
from rankdef_cli.model.geometry import Direction
from rankdef_cli.model.model import Model
from rankdef_cli.model.pauses import lead_in_end
from rankdef_cli.model.renewal import Learned, learn
from rankdef_cli.model.window import Window
from rankdef_cli.parallel import Workers

SETTLING = 4.0  # seconds of a live stream's sound, with less of which no warning is given
_BANDS = (0, 250, 500, 1000, 2000, 4000, 8000)  # Hz, for reporting the rank


class Group(NamedTuple):
    window: Window
    learned: Learned | None  # none until a talker has been heard


class Learner:
    def __init__(self, plan: Plan, notes: Notes, workers: Workers) -> None:
        self._plan, self._notes, self._workers = plan, notes, workers
        acoustic = acoustic_delay(plan.positions)
        self.front_end = FrontEnd(notes, len(plan.channels), acoustic, workers, plan.stft)
        self.settled = False  # whether enough has been heard to judge what the user said
        self._trusts_noise, self._contradicted = True, False
        self._known: list[Learned] = []  # each group's latest

    def prepare(self, buffer: SampleBuffer, noise: GivenNoise, span: Span) -> Prepared:
        clips = [(clip.samples, clip.start or 0) for clip in self._trusted(noise).clips]
        low, high = buffer.heard(span.first, span.stop)
        new, last = min((span.low + 1) * self._plan.stft.hop, high), span.ends(buffer)
        return self.front_end.prepare(buffer.cut, low, high, clips, new=new, last=last)

    def windows(self, prepared: Prepared, noise: GivenNoise, span: Span) -> list[Window]:
        trusted = self._trusted(noise)
        return windows_of(prepared, span.first, span.stop, trusted, self._plan, self._workers)

    def __call__(self, windows: list[Window], span: Span, *, last: bool) -> list[Group]:
        """The main group comes first."""
        plan, settings = self._plan, self._plan.settings
        needed = plan.stft.frames_in(SETTLING * settings.live)
        if not self.settled and windows[0].undecided.sum() >= needed:
            self.settled = True
            self._trusts_noise = check_given_noise(windows[0], settings, self._notes.warn)
            windows = windows if self._trusts_noise else [x.untold() for x in windows]
        insist = last or len(windows) > 1 or settings.live
        groups = [Group(x, self._learn(x, main=x is windows[0], insist=insist)) for x in windows]
        if groups[0].learned and groups[0].learned.is_new:
            self._describe(windows[0], groups[0].learned, span.low)
        return groups

    def _trusted(self, noise: GivenNoise) -> GivenNoise:
        return noise if self._trusts_noise else GivenNoise()

    def forget(self) -> None:
        """The Models so far, which were of a mute."""
        self._known = []

    def _learn(self, window: Window, *, main: bool, insist: bool) -> Learned | None:
        rows, settings, locator = window.channels.rows, self._plan.settings, self._plan.locator
        earlier = [one for one in self._known if set(one.channels.rows) & set(rows)]
        learned = learn(
            window,
            earlier[0] if earlier else None,
            locator.of(list(rows)) if locator and main else None,
            settings if main else replace(settings, doa=None),
            self._workers,
            insist=insist,
        )
        self._known = [one for one in (*self._known, learned) if one and one not in earlier]
        if learned and learned.origin.missed_doa and self.settled:
            self._notes.warn(
                f"no talker found at --doa {settings.doa:g}; keeping every talker instead"
            )
        return learned

    def _describe(self, window: Window, learned: Learned, frame: int) -> None:
        findings, fit, live = self._notes.findings, learned.fit, self._plan.settings.live

        def warn(message: str) -> None:  # once, though its figure differs from Model to Model
            if not self._contradicted:
                self._contradicted = True
                self._notes.warn(message)

        if live:
            findings.noise_source = "given" if window.has_given_noise else "pauses"
        elif not findings.models:
            describe_noise(findings, window, learned.heard.levels)
        locator, direction = self._plan.locator, None
        # A live stream has a Model even while nobody speaks, and its place then points anywhere.
        if locator and (not live or (self.settled and learned.origin.beliefs.max() == 1)):
            here = locator.of(list(window.channels.rows))
            direction = here.locate(fit.model.steering[0], fit.trust[0], warn)
        snr = snr_db(window, learned.heard.pauses)
        describe_model(findings, window, fit.model, frame, snr, direction)


def describe_noise(findings: Findings, window: Window, levels: Array) -> None:
    """Where the first Model's noise came from. `levels` are its talkers', in dB."""
    voice = window.voices.frames if window.voices else None
    if window.has_given_noise:
        findings.noise_source = "given"
    elif findings.lead_in != 0 and (end := lead_in_end(levels, voice, window.sound, window.stft)):
        centre = window.stft.centres(np.array(window.first + end - window.start))
        findings.noise_source, findings.lead_in = "lead-in", round(float(centre), 3)
    else:
        findings.noise_source, findings.lead_in = "pauses", None


def describe_model(
    findings: Findings,
    window: Window,
    model: Model,
    frame: int,
    snr: float | None,
    direction: Direction | None,
) -> None:
    """`frame` is the recording's frame at which it takes over."""
    stft = window.stft
    edges = [*(edge for edge in _BANDS if edge < stft.rate / 2), stft.rate // 2]
    ranks = {
        f"{low}-{high}": round(float(model.ranks[0, inside].mean()), 1)
        for low, high in itertools.pairwise(edges)
        if (inside := (stft.frequencies >= low) & (stft.frequencies <= high)).any()
    }
    findings.models.append(
        ModelFindings(
            round(frame / stft.frame_rate, 3),
            snr,
            model.taps,
            ranks,
            direction.azimuth if direction else None,
            direction.elevation if direction else None,
            len(model.steering),
        )
    )
    if findings.noise_eigenvalues is None:
        density = stft.density_scale[:, None] * window.channels.scale * window.channels.scale
        findings.noise_eigenvalues = np.linalg.eigvalsh(model.noise_covariance)[:, ::-1] * density


def snr_db(window: Window, pauses: Array) -> float:
    """At the reference microphone, from the mean power of the pauses and of the rest."""
    heard = power(window.spectra[..., window.channels.reference]).sum(0)
    speech = window.undecided & ~pauses
    quiet, loud = (heard[mask].sum() / max(mask.sum(), 1) + TINY for mask in (pauses, speech))
    return round(float(10 * np.log10(max(loud / quiet - 1, 0.01))), 1)
