"""The run from file to file, which `enhance`, `batch` and `enhance_file` share."""

import os
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

from rankdef_cli.dsp import Array
from rankdef_cli.engine.plan import check_causal, files_read
from rankdef_cli.errors import Warnings, naming
from rankdef_cli.findings import Findings, named
from rankdef_cli.finish.finisher import Delivery
from rankdef_cli.io.audio.containers import (
    VIDEOS,
    check_output,
    extension_of,
    output_rate,
    output_subtype,
    wav_subtype,
)
from rankdef_cli.io.audio.ending import outputs_for
from rankdef_cli.io.audio.pcm import FLOATS
from rankdef_cli.io.audio.retiming import at_rate
from rankdef_cli.io.audio.source import Source
from rankdef_cli.io.audio.takes import Take, take_name
from rankdef_cli.io.audio.tracks import Tracks
from rankdef_cli.io.audio.writing import audio_writer
from rankdef_cli.io.clashes import Claim, check_clashes
from rankdef_cli.io.existing import Rule
from rankdef_cli.report.plot import check_plot_name
from rankdef_cli.report.run import Run
from rankdef_cli.report.summary import build_report, recording_id, write_report, write_rttm
from rankdef_cli.settings import Settings
from rankdef_cli.take.joining import open_take
from rankdef_cli.take.picture import warn_of_late_sound, warn_of_other_clock

Progress = Callable[[float, float | None], None]  # seconds done, and in all if known
_COARSE = ("PCM_U8", "ALAW", "ULAW")


@dataclass(frozen=True)
class Job:
    source: Take
    target: str
    dump_psd: str | None = None
    report: str | None = None
    plot: str | None = None
    turns: str | None = None
    split: str | None = None  # a folder
    recording: str | None = None  # its id in the RTTM, if not its name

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

    def claims(self, owner: str = "") -> list[Claim]:
        files = [Claim(path, "output", owner) for path in self.outputs]
        return files + [Claim(folder, "tracks", owner) for folder in self.folders]

    def absolute(self) -> Self:
        """With a source that any working folder finds."""
        if isinstance(self.source, str):
            return replace(self, source=os.path.abspath(self.source))
        return replace(self, source=tuple(map(os.path.abspath, self.source)))


def _watched(source: Source, progress: Progress | None) -> Source:
    done = 0

    def read(count: int) -> Array:
        nonlocal done
        if progress:
            progress(done / source.rate, source.length and source.length / source.rate)
        done += len(block := source.read(count))
        return block

    return replace(source, read=read)


def run_job(
    job: Job,
    settings: Settings,
    warn: Warnings,
    progress: Progress | None = None,
    *,
    metered: bool = False,
    also_read: Sequence[str] = (),
    known: Collection[str] = (),
) -> tuple[Findings, dict[str, Any]]:
    """The findings and the report. With no file, that has the loudness only if `metered`.

    No output may be one of `also_read`. Files with `known` checksums are earlier outputs.
    """
    check_output(job.target, settings.subtype, settings.rate, raw=settings.raw_out)
    check_causal(settings, split=job.split, turns=job.turns, dump_psd=job.dump_psd, plot=job.plot)
    check_clashes(job.claims(), [*files_read(job.source, settings), *also_read])
    if job.plot:
        check_plot_name(job.plot)
    rule = Rule(settings.force, known)
    with (
        naming(job.name),
        open_take(job.source, settings, warn) as opened,
        outputs_for(opened, job.target, rule, warn, live=settings.live) as (source, outputs),
    ):
        if (rate := output_rate(job.target, settings.rate, source.rate, warn)) != source.rate:
            settings = replace(settings, rate=rate)
        to_video = extension_of(job.target) in VIDEOS
        dump = partial(outputs.scratch, job.dump_psd) if job.dump_psd else None
        heard = _watched(source, progress)
        run = Run(heard, settings, warn, dump=dump, plot=bool(job.plot), to_video=to_video)
        if not to_video:
            warn_of_late_sound(source, warn)
        subtype = output_subtype(job.target, settings.subtype, source.subtype)
        like, tracks = at_rate(source, rate), None
        if job.split is not None:
            pcm = wav_subtype(subtype, source.subtype)
            tracks = Tracks(outputs, job.split, like, pcm, warn)
        with audio_writer(outputs, job.target, like, subtype, warn, raw=settings.raw_out) as audio:
            report_file, plot_file, turns_file, dump_file = (
                outputs.open(path) if path else None
                for path in (job.report, job.plot, job.turns, job.dump_psd)
            )
            delivery = Delivery(
                partial(outputs.scratch, job.target),
                tracks.scratch if tracks else None,
                audio.replay,
                coarse=subtype in _COARSE,
                bounded=subtype not in FLOATS,
                metered=metered or bool(job.report),
            )
            findings = run.enhance(audio.write, delivery, tracks.write if tracks else None)
        if clipping := run.levels.clipping(findings):
            warn(f"it clips on {named(clipping)}, which cannot be undone; record at a lower gain")
        if tracks:
            tracks.finish()
        if to_video:
            warn_of_other_clock(source, findings, warn)
        if turns_file:
            write_rttm(turns_file, job.recording or recording_id(job.source), findings.turns)
        if run.dump and dump_file:
            run.dump.write(dump_file)
        if run.overview and plot_file:
            run.overview.draw(plot_file, source.name, findings)
        report = build_report(
            source, job.target, replace(settings, subtype=subtype), findings, warn.messages
        )
        if report_file:
            write_report(report_file, report)
    return findings, report
