"""Pictures: an overview of a run, and estimator errors beside their bounds."""

import os
from collections.abc import Sequence
from typing import IO, Any

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import power
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.errors import SettingsError, printable, require
from rankdef_cli.filters.block import Block, Filtered
from rankdef_cli.findings import Findings
from rankdef_cli.io.outputs import is_stream
from rankdef_cli.io.signature import signature
from rankdef_cli.report.psds import Psds

MAX_COLUMNS = 2048  # when a picture has this many, pairs of them are merged
_RANGE_DB = 70
_PANELS = ("Input, reference microphone", "Output", "Speech PSD", "Reverberation PSD", "Noise PSD")


def check_plot_name(path: str) -> None:
    """Fail before the work, not after it."""
    if os.path.splitext(path)[1].lower() != ".png" and not is_stream(path):
        raise SettingsError(f"{path}: a plot is a PNG; give a name that ends in .png")
    require("matplotlib.figure", "plot")


def new_figure(width: float, height: float) -> Any:
    return require("matplotlib.figure", "plot").Figure(
        (width, height), dpi=100, layout="constrained"
    )


class Overview:
    """Averages a run's frames into a bounded number of columns."""

    def __init__(self, stft: Stft) -> None:
        self._stft = stft = stft.whole
        self._sums = np.zeros((MAX_COLUMNS, len(_PANELS), len(stft.frequencies)), np.float32)
        self._counts = np.zeros((MAX_COLUMNS, 2))  # frames, and noise frames
        self._width = 1  # frames in a column
        self._scale: float | None = None

    def add(self, block: Block, filtered: Filtered) -> None:
        heard = power(block.reference)
        heard = np.vstack([heard, power(block.treble)])
        panels = np.stack([heard, power(filtered.output)])
        columns, starts = self._add(slice(0, 2), panels, block.first, block.channels.scale)
        counts = np.c_[np.ones(heard.shape[1]), block.pauses]
        self._counts[columns] += np.add.reduceat(counts, starts)

    def add_psds(self, psds: Psds) -> None:
        panels = np.stack([psds.speech, psds.reverb, psds.noise])
        self._add(slice(2, 5), panels, psds.first, psds.scale)

    def _add(self, which: slice, panels: Array, first: int, scale: float) -> tuple[Array, Array]:
        """Returns the columns that the frames fall in, and the first frame of each."""
        frames = first + np.arange(panels.shape[2])
        while frames[-1] >= MAX_COLUMNS * self._width:
            for array in (self._sums, self._counts):
                array[: MAX_COLUMNS // 2] = array[::2] + array[1::2]
                array[MAX_COLUMNS // 2 :] = 0
            self._width *= 2
        if panels.any():
            self._scale = self._scale or scale
            panels *= min(scale / self._scale, 1e12) ** 2
        columns, starts = np.unique(frames // self._width, return_index=True)
        self._sums[columns, which] += np.add.reduceat(panels, starts, axis=2).transpose(2, 0, 1)
        return columns, starts

    def draw(self, file: IO[bytes], title: str, findings: Findings) -> None:
        stft, used = self._stft, np.count_nonzero(self._counts[:, 0])
        frames, noise = self._counts[:used].T
        density = (stft.density_scale / frames[:, None, None]).astype(np.float32)
        levels = _decibels(self._sums[:used] * density) + 20 * np.log10(self._scale or 1)
        top, seconds = float(np.quantile(levels[:, 0], 0.999)), findings.samples / stft.rate

        talkers = 0.22 * (1 + max(len(findings.talkers), 1))
        figure = new_figure(13, 8.8 + talkers)
        figure.suptitle(drawable(title), parse_math=False)
        grid = figure.add_gridspec(4, 2, height_ratios=[2, 2, 2, talkers])
        axes = np.array(
            [figure.add_subplot(grid[row, side]) for row in range(3) for side in (0, 1)]
        )
        _draw_turns(figure.add_subplot(grid[3, :]), findings, seconds)
        for axis, name, panel in zip(
            axes[[0, 2, 1, 3, 5]], _PANELS, levels.transpose(1, 2, 0), strict=True
        ):
            extent = (0, used * self._width / stft.frame_rate, 0, stft.rate / 2000)
            image = axis.imshow(
                panel,
                origin="lower",
                aspect="auto",
                extent=extent,
                cmap="magma",
                vmin=top - _RANGE_DB,
                vmax=top,
                interpolation_stage="data",
            )
            axis.set(title=name, xlabel="Time (s)", ylabel="Frequency (kHz)", xlim=(0, seconds))
        times = (np.arange(used) + 0.5) * self._width / stft.frame_rate
        for axis in axes[[0, 2]]:
            marked = noise >= frames / 2
            axis.fill_between(
                times,
                0.96,
                1,
                where=marked,
                color="cyan",
                transform=axis.get_xaxis_transform(),
                label="noise frames",
            )
        axes[0].legend(loc="lower right", bbox_to_anchor=(1, 0.98), frameon=False, fontsize="small")
        figure.colorbar(image, ax=axes, label="PSD (dB re full scale²/Hz)", shrink=0.6)
        if findings.noise_eigenvalues is not None:
            levels = _decibels(findings.noise_eigenvalues)
            axes[4].plot(stft.frequencies[: len(levels)] / 1000, levels, linewidth=0.8)
        axes[4].set(
            title="Noise eigenvalues",
            xlabel="Frequency (kHz)",
            ylabel="dB re full scale²/Hz",
            xlim=(0, stft.rate / 2000),
        )
        axes[4].grid(alpha=0.3)
        figure.savefig(file, format="png", metadata={"Software": signature()})


def _draw_turns(axis: Any, findings: Findings, seconds: float) -> None:
    names = [talker.name for talker in findings.talkers]
    for row, name in enumerate(names):
        own = [(start, stop - start) for start, stop, talker in findings.turns if talker == name]
        axis.broken_barh(own, (row - 0.4, 0.8), color=f"C{row}")
    axis.set_yticks(range(len(names)), names)
    axis.set(
        title="Turns", xlabel="Time (s)", xlim=(0, seconds), ylim=(max(len(names), 1) - 0.5, -0.5)
    )


def drawable(name: str) -> str:
    """With escapes for control characters, and for those that the font lacks."""
    fonts = require("matplotlib.font_manager", "plot")
    known = fonts.get_font(fonts.findfont(fonts.FontProperties())).get_charmap()
    return "".join(c if ord(c) in known else ascii(c)[1:-1] for c in printable(name))


def _decibels(values: Array) -> Array:
    return 10 * np.log10(np.maximum(values, max(1e-15 * values.max(), 1e-37)))


def draw_bounds(file: IO[bytes], rows: Sequence[Any], label: str) -> None:
    """One sweep of `rankdef crb`."""
    figure = new_figure(7, 5)
    axis = figure.subplots()
    for number, quantity in enumerate(dict.fromkeys(row.quantity for row in rows)):
        own = [row for row in rows if row.quantity == quantity]
        for estimator, marker in zip(
            dict.fromkeys(row.estimator for row in own), "ox", strict=False
        ):
            values, errors, bounds = zip(
                *((r.value, r.nmse, r.crb) for r in own if r.estimator == estimator), strict=True
            )
            axis.plot(
                values,
                errors,
                marker,
                color=f"C{number}",
                fillstyle="none",
                label=f"{quantity}, {estimator}",
            )
        axis.plot(values, bounds, color=f"C{number}", label=f"{quantity}, CRB")
    axis.set(
        xlabel=label,
        ylabel="Normalised mean square error",
        yscale="log",
        xscale="log" if rows[0].sweep == "snapshots" else "linear",
    )
    axis.grid(alpha=0.3)
    axis.legend(fontsize="small")
    figure.savefig(file, format="png", metadata={"Software": signature()})
