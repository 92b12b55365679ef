"""Cut Windows from a Tape: bad channels out, levels evened, known noise attached."""

from dataclasses import dataclass, replace

import numpy as np

from rankdef_cli.dsp.types import Array
from rankdef_cli.errors import Warn
from rankdef_cli.findings import Findings
from rankdef_cli.learn.window import Layout, Window
from rankdef_cli.parallel import Workers
from rankdef_cli.settings import Settings
from rankdef_cli.stream.layouts import LayoutChooser, silent_runs
from rankdef_cli.stream.tape import NoiseTake, Tape

_LONGEST, _SHORTEST = 33.0, 4.0  # seconds in a window
_WINDOW_BYTES = 110e6  # of spectra, which sets the length between those


def window_frames(tape: Tape) -> int:
    stft = tape.stft
    fitting = _WINDOW_BYTES / (8 * len(stft.frequencies) * tape.mics)
    return int(np.clip(fitting, stft.frames_in(_SHORTEST), stft.frames_in(_LONGEST)))


@dataclass
class WindowCutter:
    tape: Tape
    takes: list[NoiseTake]
    settings: Settings
    findings: Findings
    workers: Workers
    warn: Warn
    live: bool  # the samples may be arriving in real time
    layouts: LayoutChooser

    @property
    def exact(self) -> bool:
        """Steering by geometry takes the microphones as they are."""
        return self.settings.model == "geometry"

    def given(self, first: int, stop: int) -> Array:
        """Which of these frames lie wholly in the spans given as noise."""
        stft, given = self.tape.stft, np.zeros(stop - first, bool)
        ends = (np.arange(first, stop) + 1) * stft.hop
        for since, until in self.settings.noise_spans:
            given |= (ends - stft.size >= round(since * stft.rate)) & (
                ends <= round(until * stft.rate)
            )
        return given

    def forget_noise(self) -> None:
        self.takes = []
        self.settings = replace(self.settings, lead_in=None, noise=(), noise_file=None)
        self.findings.lead_in = None

    def cut(self, first: int, stop: int, layout: Layout | None = None) -> Window:
        stft, (low, high) = self.tape.stft, self.tape.span(first, stop)
        # A take that lies inside the window is there already. A silent gap follows each other one.
        takes = [
            t.samples
            for t in self.takes
            if t.start is None or not low <= t.start <= high - t.samples.shape[1]
        ]
        sizes = [(take.shape[1] // stft.hop + 2) * stft.hop for take in takes]
        samples = self.tape.samples(first, stop, sum(sizes))
        for take, position in zip(takes, np.cumsum([0, *sizes]), strict=False):
            samples[:, position : position + take.shape[1]] = take
        real = samples[
            :, sum(sizes) + max(-low, 0) : sum(sizes) + min(high, self.tape.length) - low
        ]
        layout = layout or self.layouts.choose(real)

        audible = np.asarray(samples.any(0))
        samples = layout.apply(samples)
        if not self.exact:
            offsets = samples.sum(1, dtype=float) / max(audible.sum(), 1)
            silent = silent_runs(audible, stft.hop // 4 + 1)
            samples -= offsets.astype(np.float32)[:, None]
            samples[:, silent] = 0
        spectra = self.analyse(samples)
        gaps = np.r_[0, np.cumsum(silent_runs(audible, stft.hop))]
        starts = np.arange(spectra.shape[1]) * stft.hop
        start = sum(sizes) // stft.hop
        given = np.r_[np.ones(start, bool), self.given(first, stop)]
        return Window(
            spectra, stft, layout, start, first, gaps[starts + stft.size] == gaps[starts], given
        )

    def analyse(self, samples: Array) -> Array:
        stft = self.tape.stft
        spectra = np.empty(
            (stft.size // 2 + 1, stft.count(samples.shape[1]), len(samples)), np.complex64
        )

        def some(frames: slice) -> None:
            stft.analyse(
                samples[:, frames.start * stft.hop : frames.stop * stft.hop + stft.history],
                spectra[:, frames],
            )

        self.workers.split(some, spectra.shape[1], spectra[:, 0].size)
        return spectra
