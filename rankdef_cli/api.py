"""The two public functions, and the file-to-file run that the commands share."""

import os
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rankdef_cli import pipeline
from rankdef_cli.dsp.types import Array
from rankdef_cli.engine.plan import check_causal, files_read, make_plan
from rankdef_cli.errors import RankdefWarning, SettingsError, Warnings, naming, printable
from rankdef_cli.findings import Findings, named
from rankdef_cli.io.audio.overwrite import check_replaceable
from rankdef_cli.io.audio.reading import array_source, open_source
from rankdef_cli.io.audio.source import Source, ended_gently
from rankdef_cli.io.audio.takes import Take, take_name
from rankdef_cli.io.audio.tracks import Tracks, check_apart
from rankdef_cli.io.audio.wav import Raw
from rankdef_cli.io.audio.writing import audio_writer, container_of, output_subtype
from rankdef_cli.io.outputs import Outputs, check_distinct, is_stream
from rankdef_cli.io.text.config import config_path, load_settings
from rankdef_cli.report.dump import PsdDump
from rankdef_cli.report.plot import Overview, check_plot_name
from rankdef_cli.report.psds import PsdEstimator
from rankdef_cli.report.summary import build_report, write_json
from rankdef_cli.report.turns import recording_id, write_rttm
from rankdef_cli.settings import Settings

PathLike = str | os.PathLike[str]
Progress = Callable[[float, float | None], None]  # seconds done, and in all if known


@dataclass(frozen=True)
class Job:
    source: Take
    target: str
    dump_psd: str | None = None
    report: str | None = None
    plot: str | None = None
    turns: str | None = None
    split: str | None = None  # a folder

    @property
    def name(self) -> str:
        return take_name(self.source)

    @property
    def outputs(self) -> list[str]:
        """The files, without the tracks."""
        paths = (self.target, self.dump_psd, self.report, self.plot, self.turns)
        return [path for path in paths if path is not None]

    @property
    def folders(self) -> list[str]:
        return [] if self.split is None else [self.split]

    def absolute(self) -> "Job":
        """With a source that any working folder finds."""
        if isinstance(self.source, str):
            return replace(self, source=os.path.abspath(self.source))
        return replace(self, source=tuple(map(os.path.abspath, self.source)))


def enhance(samples: Any, rate: int, *, config: PathLike = "default", **options: Any) -> Array:
    """Enhance an array shaped (samples, channels), and return mono samples on the same scale.

    `options` are the command's, with underscores: `lead_in=1.5`, `noise=[(12, 14)]`, `rank=2`.
    Failures raise RankdefError, and warnings are issued as RankdefWarning.
    """
    settings = load_settings(os.fspath(config), **options)
    source, warn = array_source(samples, rate), Warnings(settings.strict)
    blocks: list[Array] = []
    with naming(source.name):
        pipeline.run(source, make_plan(source, settings), settings, blocks.append, warn)
    _issue(warn)
    return np.concatenate(blocks)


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
    settings = load_settings(os.fspath(config), **options)
    asked = (dump_psd, report, plot, turns, split)
    sides = [None if path is None else os.fspath(path) for path in asked]
    job, warn = Job(os.fspath(source), os.fspath(target), *sides), Warnings(settings.strict)
    check_distinct(job.outputs, [config_path(os.fspath(config))])
    result = run_job(job, settings, warn)[1]
    _issue(warn)
    return result


def _issue(warn: Warnings) -> None:
    for message in warn.messages:
        warnings.warn(printable(message), RankdefWarning, stacklevel=3)


def _keeping(source: Source, job: Job, settings: Settings) -> AbstractContextManager[Source]:
    if not (settings.live and source.piped):
        return nullcontext(source)
    return ended_gently(source, holding=not is_stream(job.target))


def run_job(
    job: Job, settings: Settings, warn: Warnings, progress: Progress | None = None
) -> tuple[Findings, dict[str, Any]]:
    container_of(job.target, raw=settings.raw_out)
    check_causal(settings, split=job.split, turns=job.turns, dump_psd=job.dump_psd, plot=job.plot)
    check_distinct(job.outputs, files_read(job.source, settings))
    check_apart(job.folders, [*job.outputs, *files_read(job.source, settings)])
    if job.turns == "":
        raise SettingsError("--turns has an empty name; name a file")
    if job.plot:
        check_plot_name(job.plot)
    if not settings.force:
        check_replaceable(job.outputs, job.source)
    with (
        naming(job.name),
        open_source(job.source, warn, Raw.of(settings)) as opened,
        _keeping(opened, job, settings) as source,
        Outputs() as outputs,
    ):
        plan = make_plan(source, settings, psds=bool(job.dump_psd or job.plot))
        subtype = output_subtype(job.target, settings.subtype, source.subtype)
        done = 0
        tracks = None if job.split is None else Tracks(outputs, job.split, force=settings.force)
        with audio_writer(
            outputs, job.target, source, subtype, warn, raw=settings.raw_out
        ) as write_audio:
            report_file, plot_file, turns_file = (
                outputs.open(path) if path else None for path in (job.report, job.plot, job.turns)
            )
            dump = PsdDump(outputs, job.dump_psd, plan, settings) if job.dump_psd else None
            overview = Overview(plan.stft) if plot_file else None

            def write(samples: Array) -> None:
                nonlocal done
                write_audio(samples)
                done += len(samples)
                if progress:
                    progress(done / source.rate, source.length and source.length / source.rate)

            sides = [side for side in (dump, overview) if side]
            psds = PsdEstimator(plan.stft, settings, [side.add_psds for side in sides])
            observers = [psds.add, *(side.add for side in sides)] if sides else []
            add_sound = tracks.add if tracks else None
            findings = pipeline.run(source, plan, settings, write, warn, observers, add_sound)
            psds.finish()
        if tracks:
            if not findings.talkers:
                warn("no talker was found, so there are no tracks")
            tracks.finish(findings.members, source, findings.samples, subtype, warn)
        if turns_file:
            write_rttm(turns_file, recording_id(job.source), findings.turns)
        if dump:
            if findings.groups:
                warn(
                    f"the PSD dump describes only {named(findings.groups[0])}, as the others share "
                    "no sound with that; pick them with --channels for a dump of their own"
                )
            dump.finish()
        if overview and plot_file:
            overview.draw(plot_file, source.name, findings)
        report = build_report(
            source, job.target, replace(settings, subtype=subtype), findings, warn.messages
        )
        if report_file:
            write_json(report_file, report)
    return findings, report
