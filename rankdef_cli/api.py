"""The Python library. docs/python.md has an example of each name."""

import io
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rankdef_cli.dsp import Array
from rankdef_cli.engine.engine import Engine
from rankdef_cli.engine.plan import make_plan
from rankdef_cli.errors import (
    RankdefError,
    RankdefWarning,
    SettingsError,
    Warnings,
    naming,
    printable,
)
from rankdef_cli.finish.finisher import Delivery
from rankdef_cli.io.audio.reading import array_source, checked_array
from rankdef_cli.io.audio.source import within_limits
from rankdef_cli.io.text.config import config_path, load_settings
from rankdef_cli.job import Job, run_job
from rankdef_cli.parallel import one_blas_thread
from rankdef_cli.report.run import Run
from rankdef_cli.report.summary import build_report
from rankdef_cli.settings import NamedArray, Settings

PathLike = str | os.PathLike[str]


def enhance(samples: Any, rate: int, *, config: PathLike = "default", **options: Any) -> Array:
    """Enhance an array shaped (samples, channels), and return mono samples on the same scale.

    `options` are the command's, with underscores: `lead_in=1.5`, `noise=[(12, 14)]`, `rank=2`.
    `array` and `noise_file` also take arrays, and `--rate` is `output_rate`. Failures raise
    RankdefError, and warnings are issued as RankdefWarning.
    """
    settings, source, parts = _settings(config, options), array_source(samples, rate), list[Array]()
    delivery = Delivery(io.BytesIO, full_scale=_full_scale(samples))
    with _telling(Warnings(settings.strict)) as warn:
        Run(source, settings, warn).enhance(parts.append, delivery)
    return np.concatenate(parts)


def enhance_file(
    source: PathLike,
    target: PathLike,
    *,
    config: PathLike = "default",
    dump_psd: PathLike | None = None,
    report: PathLike | None = None,
    plot: PathLike | None = None,
    turns: PathLike | None = None,
    split: PathLike | None = None,
    **options: Any,
) -> dict[str, Any]:
    """Do what `rankdef enhance` does, in bounded memory, and return what `--report` would hold."""
    settings, asked = _settings(config, options), (dump_psd, report, plot, turns, split)
    sides = [None if path is None else os.fspath(path) for path in asked]
    job = Job(os.fspath(source), os.fspath(target), *sides)
    with _telling(Warnings(settings.strict)) as warn:
        return run_job(
            job, settings, warn, metered=True, also_read=[config_path(os.fspath(config))]
        )[1]


class Enhancer:
    """Enhances one stream, a block at a time, with any config. Use it from one thread at a time.

    Joined, the results of `process` and `flush` are those of `enhance`, whatever the blocks were.
    """

    def __init__(
        self, rate: int, channel_count: int, config: PathLike = "live", **options: Any
    ) -> None:
        settings = _settings(config, options)
        if not isinstance(channel_count, int | np.integer):
            raise RankdefError(f"channel_count must be a whole number, not {channel_count!r}")
        empty = array_source(np.zeros(0), rate)
        source = replace(empty, channels=int(channel_count), length=None, piped=settings.live)
        self._source, self._warn = within_limits(source), Warnings(settings.strict)
        self._delivery = Delivery()
        with _telling(self._warn):
            self._engine = Engine(make_plan(source, settings), self._warn, (), self._delivery)
        self._position, self._type, self._ended = 0, np.dtype(np.float32), ""

    @property
    def latency(self) -> int:
        """The most samples that it holds back, counted at the input's rate."""
        return self._engine.latency

    def process(self, block: ArrayLike) -> Array:
        """Take a copy of (samples, channels), and return the mono samples that are ready, if any.

        A block that is refused changes nothing, so the stream can go on without it.
        """
        self._check_open()
        samples, channels = checked_array(block, "a block"), self._source.channels
        if samples.shape[1] != channels:
            raise RankdefError(f"a block is shaped {np.shape(block)}; give (samples, {channels})")
        if self._position and len(samples) and samples.dtype != self._type:
            raise RankdefError(
                f"a block holds {samples.dtype}, and the first held {self._type}; "
                "give one type, as each has a scale of its own"
            )
        floats = samples.astype(np.result_type(samples, np.float32), copy=False)
        self._source.checked(floats, self._position)
        if not self._position:
            self._type, self._delivery.full_scale = samples.dtype, _full_scale(samples)
        self._position += len(samples)
        with _telling(self._warn):
            return self._gathered(self._engine.process(floats))

    def flush(self) -> Array:
        """End the stream, and return the rest of the output."""
        self._check_open()
        with _telling(self._warn):
            rest = self._gathered(self._engine.flush())
            self._end("flush() has ended its stream")
        return rest

    def _check_open(self) -> None:
        if self._ended:
            raise RankdefError(f"this Enhancer is closed, as {self._ended}; make a new one")

    def _gathered(self, parts: Iterable[Array]) -> Array:
        try:
            return np.concatenate([np.zeros(0), *parts])
        except BaseException:
            self._end("an earlier call failed")
            raise

    def _end(self, reason: str) -> None:
        self._ended = reason
        with one_blas_thread():  # so that this thread, and not the learner's, lifts the limit
            self._engine.close()


@dataclass(frozen=True)
class Analysis:
    samples: Array  # as `enhance` returns them
    report: dict[str, Any]  # what --report would hold
    psds: dict[str, Array]  # what --dump-psd would hold
    tracks: dict[str, Array]  # each talker's own samples, by name
    turns: list[tuple[str, float, float]]  # a talker's name, start and stop in seconds


def analyse(samples: Any, rate: int, *, config: PathLike = "default", **options: Any) -> Analysis:
    """Do what `enhance` does, and also return the report, the PSDs, the tracks and the turns."""
    settings, source, parts = _settings(config, options), array_source(samples, rate), list[Array]()
    if settings.live:
        raise SettingsError(
            "analyse cannot be causal, as talkers are known late; use another config"
        )
    tracks, delivery = {}, Delivery(io.BytesIO, io.BytesIO, full_scale=_full_scale(samples))

    def keep(talker: str, blocks: Iterable[Array]) -> None:
        tracks[talker] = np.concatenate([*blocks])

    with _telling(Warnings(settings.strict)) as warn:
        run = Run(source, settings, warn, dump=io.BytesIO)
        findings = run.enhance(parts.append, delivery, keep)
    assert run.dump
    return Analysis(
        np.concatenate(parts),
        build_report(source, "samples", settings, findings, warn.messages),
        run.dump.arrays(),
        tracks,
        [(talker, start, stop) for start, stop, talker in findings.turns],
    )


def _full_scale(samples: Any) -> float:
    kind = np.asarray(samples).dtype
    return 2.0 ** (8 * kind.itemsize - 1) if kind.kind == "i" else 1.0


def _settings(config: PathLike, options: dict[str, Any]) -> Settings:
    rate = options.pop("output_rate", None)  # since most callers' `rate` is the input's
    if rate is not None and options.setdefault("rate", rate) != rate:
        raise SettingsError("rate and output_rate are one option; give one of them")
    for name in ("array", "noise_file"):
        value = options.get(name)
        if isinstance(value, list | tuple) or hasattr(value, "__array__"):
            named = options[name] = NamedArray(f"<{name}>")
            try:
                named.values = np.asarray(value)
            except ValueError as error:
                raise SettingsError(f"{name}: {error}") from error
    return load_settings(os.fspath(config), **options)


@contextmanager
def _telling(warn: Warnings) -> Iterator[Warnings]:
    """Issues the block's new warnings, from the caller's line."""
    told = len(warn.messages)
    with naming("samples"):
        yield warn
    for message in warn.messages[told:]:
        warnings.warn(printable(message), RankdefWarning, stacklevel=4)
