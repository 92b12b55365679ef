"""The learner's turn: the past window's channels and Models, ready for the stream to take over."""

from dataclasses import dataclass, field, replace

import numpy as np

from rankdef_cli.channels.alignment import acoustic_delay
from rankdef_cli.channels.front_end import Preparer
from rankdef_cli.channels.loopback import Echo
from rankdef_cli.channels.notes import Notes
from rankdef_cli.dsp.linalg import power
from rankdef_cli.dsp.types import Array
from rankdef_cli.engine.plan import Plan
from rankdef_cli.engine.windows import WindowReader
from rankdef_cli.findings import Findings
from rankdef_cli.live.filter import LiveFilter
from rankdef_cli.model.fit import fit_model
from rankdef_cli.model.geometry import Locator
from rankdef_cli.model.renewal import Learned, hears_a_newcomer, inheritance, still_serves
from rankdef_cli.model.search import Search, check_given_noise
from rankdef_cli.model.window import Window
from rankdef_cli.parallel import Workers
from rankdef_cli.settings import Settings
from rankdef_cli.stream.describe import describe_model, snr_db

_LEAST_SOUND = 0.15  # seconds with which a Model is learned
_OUTGROWN = 1.1  # times the frames that a Model was learned from, which call for a new one
_TO_INHERIT = 3.0  # seconds of sound, with less of which the last Model is of no use to the next
_CHECKED = 4.0  # seconds of sound before which no warning is given, of the channels or the noise
# Seconds heard, and the postfilter's lowest gain: so short a window may have had no true pause.
_GENTLE = ((0.25, 3.0), (0.5, 0.0))
_DESCRIBED = 100  # Models in the report: the first, and the latest


@dataclass(frozen=True)
class Lesson:
    """What the stream works by. Rows are those of the Plan."""

    filters: list[LiveFilter]  # one for each group of channels; none before the first Model
    watched: list[int]  # rows that are left out for now, but may yet hold speech
    floors: Array  # the usual magnitude in each bin of those, (bins, watched)
    echo: Echo | None = None
    warnings: list[str] = field(default_factory=list)


class Learner:
    """Runs on a thread of its own, one window at a time, and so only collects its warnings."""

    def __init__(self, plan: Plan, settings: Settings, findings: Findings) -> None:
        self._plan, self._settings, self._findings = plan, settings, findings
        self._warnings: list[str] = []
        self.notes = Notes(plan.rows, plan.stft.rate, settings, findings, self._warnings.append)
        acoustic = acoustic_delay(plan.positions)
        self._preparer = Preparer(self.notes, len(plan.channels), acoustic, Workers(), plan.stft)
        self._locator = None
        if plan.positions is not None:
            self._locator = Locator(plan.positions, plan.stft.frequencies, settings)
        self._known: dict[Learned, tuple[LiveFilter, int]] = {}  # with the frames learned from
        self._start, self._contradicted = 0, False
        self._trusting: bool | None = None  # the given noise; None until enough has been heard

    @property
    def has_loopback(self) -> bool:
        return bool(self._preparer.loopbacks.found)

    @np.errstate(all="ignore")  # the stream passes over a filter whose output is not finite
    def __call__(self, reader: WindowReader, first: int, stop: int, start: int) -> Lesson | None:
        """From these frames, for the stream from frame `start` on. None if they teach nothing."""
        stft, self._start = self._plan.stft, start
        if not reader.buffer.samples(first, stop).any():
            return None
        if self._trusting is False:
            reader = replace(reader, noise_spans=(), noise_clips=())
        if self._trusting is None:
            self.notes.forget()
            self._warnings.clear()
        windows, prepared = reader.read(first, stop, self._preparer)
        if windows[0].own.sum() < stft.frames_in(_LEAST_SOUND):
            return None
        settled = windows[0].undecided.sum() >= stft.frames_in(_CHECKED)
        if settled and self._trusting is None:
            self._trusting = check_given_noise(windows[0], self._settings, self._warnings.append)
            windows = windows if self._trusting else [x.untold() for x in windows]
        self._known = dict(self._learn(x, main=x is windows[0], settled=settled) for x in windows)
        self.notes.tell_silent()
        watched = prepared.undecided
        latest = prepared.samples[watched, -stft.rate :].astype(float)
        sizes = np.sqrt(np.median(power(stft.analyse(latest)), axis=1)) if watched else None
        return Lesson(
            [one for one, _ in self._known.values()],
            watched,
            np.zeros((len(stft.frequencies), 0)) if sizes is None else sizes,
            self._preparer.loopbacks.echo,
            [] if self._trusting is None else self.told(),
        )

    def told(self) -> list[str]:
        """The warnings since the last call."""
        warnings, self._warnings[:] = self._warnings[:], []
        return warnings

    def _learn(
        self, window: Window, *, main: bool, settled: bool
    ) -> tuple[Learned, tuple[LiveFilter, int]]:
        settings = self._settings if main else replace(self._settings, doa=None)
        here = self._locator.of(list(window.channels.rows)) if self._locator and main else None
        search, frames = Search(window, here, settings, Workers()), int(window.sound.sum())
        previous = next((one for one in self._known if one.channels == window.channels), None)
        reused, serves, current = None, False, False
        if previous and frames > window.stft.frames_in(_TO_INHERIT):
            reused = replace(previous, heard=search.follow(previous.origin))
            serves = frames < _OUTGROWN * self._known[previous][1] and still_serves(reused)
            current = serves and not hears_a_newcomer(reused, window.stft)
            if current and not previous.age:
                return previous, self._known[previous]
        sources = search.afresh(followed=serves)
        if sources.missed_doa and previous and self._known[previous][0].activity.aimed:
            return previous, self._known[previous]
        if sources.missed_doa and settled:
            self._warnings.append(
                f"no talker found at --doa {settings.doa:g}; keeping every talker until one is"
            )
        # A Model that may be kept for long has every band fitted anew.
        inherited = inheritance(reused, sources) if reused and not current else {}
        age = reused.age + 1 if reused and inherited else 0
        fit = fit_model(window, sources, settings, Workers(), inherited, step=age)
        if not window.has_given_noise:
            least = float(np.interp(frames / window.stft.frame_rate, *_GENTLE))
            fit = replace(
                fit, model=replace(fit.model, least_gain=max(least, fit.model.least_gain))
            )
        learned = Learned(fit, window.channels, sources, sources, age)
        if main:
            self._describe(
                window, learned, here if settled and sources.beliefs.max() == 1 else None
            )
        return learned, (LiveFilter(learned, window, settings), frames)

    def _describe(self, window: Window, learned: Learned, locator: Locator | None) -> None:
        findings, fit = self._findings, learned.fit

        def warn(message: str) -> None:  # once, though its figure differs from Model to Model
            self._warnings += [] if self._contradicted else [message]
            self._contradicted = True

        findings.noise_source = "given" if window.has_given_noise else "pauses"
        direction = locator.locate(fit.model.steering[0], fit.trust[0], warn) if locator else None
        snr = snr_db(window, learned.heard.pauses)
        describe_model(findings, window, fit.model, self._start, snr, direction)
        del findings.models[1 : 1 - _DESCRIBED]
