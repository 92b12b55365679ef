"""Cut Windows from a Tape: bad channels out, levels evened, known noise attached."""

from dataclasses import dataclass, field, replace

import numpy as np

from rankdef_cli.dsp.types import Array
from rankdef_cli.errors import Warn
from rankdef_cli.findings import Findings
from rankdef_cli.learn.channels import screen
from rankdef_cli.learn.window import Layout, Window
from rankdef_cli.parallel import Workers
from rankdef_cli.settings import Settings
from rankdef_cli.tape import NoiseTake, Tape

_LONGEST, _SHORTEST = 33.0, 4.0  # seconds in a window
_WINDOW_BYTES = 110e6  # of spectra, which sets the length between those
_LEVEL_RANGE = 1e4  # how far a scaled peak may drift from 1 before single precision is at risk


def window_frames(tape: Tape) -> int:
    stft = tape.stft
    fitting = _WINDOW_BYTES / (8 * len(stft.frequencies) * tape.mics)
    return int(np.clip(fitting, stft.frames_in(_SHORTEST), stft.frames_in(_LONGEST)))


@dataclass
class WindowCutter:
    tape: Tape
    channels: tuple[int, ...]  # the file's channel numbers, from 1, of the tape's rows
    takes: list[NoiseTake]
    settings: Settings
    findings: Findings
    workers: Workers
    warn: Warn
    live: bool  # the samples may be arriving in real time
    _gains: dict[int, float] = field(default_factory=dict)
    _reference: int | None = None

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
        self.takes, self.settings = (
            [],
            replace(self.settings, lead_in=None, noise=(), noise_file=None),
        )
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
        layout = layout or self._layout(real)

        audible = samples.any(0)
        samples = layout.apply(samples)
        if not self.exact:
            offsets = samples.sum(1, dtype=float) / max(audible.sum(), 1)
            silent = _silent_runs(audible, stft.hop // 4 + 1)
            samples -= offsets.astype(np.float32)[:, None]
            samples[:, silent] = 0
        spectra = self.analyse(samples)
        gaps = np.r_[0, np.cumsum(_silent_runs(audible, stft.hop))]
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

    def _layout(self, samples: Array) -> Layout:
        audible = samples.any(0)
        samples = (
            samples if audible.all() else samples[:, ~_silent_runs(audible, self.tape.stft.hop)]
        )
        peak = max(float(samples.max(initial=0)), -float(samples.min(initial=0)))
        if not peak or not np.ptp(samples, axis=1).any():
            return self._previous_layout()
        if not 1 / _LEVEL_RANGE < peak < _LEVEL_RANGE:
            samples = (samples.astype(float) / peak).astype(np.float32)
            unit = 1 / peak
        else:
            unit = 1.0
        faults = screen(samples, self.tape.stft.rate, dead_only=self.exact)
        rows = tuple(row for row in range(len(samples)) if row not in faults)
        self._report(samples, faults, rows)
        wanted = (
            self.channels.index(self.settings.reference)
            if self.settings.reference
            else self._reference
        )
        self._reference = wanted if wanted in rows else rows[0]
        if self.settings.reference and wanted not in rows:
            self.warn(
                f"--reference {self.settings.reference} is a bad channel; using {self.channels[self._reference]}"
            )
        self.findings.reference = self.findings.reference or self.channels[self._reference]

        # Gains are kept from window to window, so that a Model and the output's level carry over.
        spreads = {row: float(samples[row, ::3].std() or samples[row].std()) / unit for row in rows}
        levels = [self._gains[row] * spreads[row] for row in rows if row in self._gains]
        if not levels or not 1 / _LEVEL_RANGE < np.median(levels) < _LEVEL_RANGE:
            self._gains, levels = {}, [1.0]
        for row in rows:
            level = max(spreads.values()) if self.exact else spreads[row]
            self._gains.setdefault(
                row,
                min(
                    float(np.median(levels)) / level,
                    1e37 if samples.itemsize == 4 and peak > 1e-44 else 1e300,
                ),
            )
        return Layout(rows, tuple(self._gains[row] for row in rows), rows.index(self._reference))

    def _previous_layout(self) -> Layout:
        rows = tuple(sorted(self._gains)) or tuple(range(self.tape.mics))
        return Layout(
            rows,
            tuple(self._gains.get(row, 1.0) for row in rows),
            rows.index(self._reference or rows[0]),
        )

    def _report(self, samples: Array, faults: dict[int, str], rows: tuple[int, ...]) -> None:
        for row, fault in faults.items():
            if self.channels[row] not in self.findings.left_out:
                self.findings.left_out[self.channels[row]] = fault
                self.warn(f"channel {self.channels[row]} is {fault}; left out")
        self.findings.used |= {self.channels[row] for row in rows}
        if len(rows) == 1:
            self.warn(
                "only one usable channel, so only a single-channel filter; an array does far better"
            )
        if self.settings.rank and self.settings.rank > len(rows) - 2:
            self.warn(
                f"--rank is lowered to {max(len(rows) - 2, 0)}, for {len(rows)} usable channels"
            )


def _silent_runs(audible: Array, shortest: int) -> Array:
    """The samples that lie in a run of at least `shortest` zeros."""
    edges = np.flatnonzero(np.diff(np.r_[True, audible, True])).reshape(-1, 2)
    silent = np.zeros(len(audible), bool)
    for start, stop in edges[edges[:, 1] - edges[:, 0] >= shortest]:
        silent[start:stop] = True
    return silent
