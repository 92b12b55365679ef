"""What `inspect` finds in a recording, and its advice."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.engine.plan import files_read
from rankdef_cli.errors import Warnings, naming
from rankdef_cli.findings import Findings, named
from rankdef_cli.finish.loudness import HIGHEST
from rankdef_cli.finish.meter import Meter
from rankdef_cli.io.clashes import Claim, check_clashes
from rankdef_cli.io.existing import Rule
from rankdef_cli.io.outputs import Outputs
from rankdef_cli.report.plot import check_plot_name
from rankdef_cli.report.run import Run
from rankdef_cli.report.summary import FORMAT_VERSION, describe_input, describe_talkers
from rankdef_cli.settings import Settings
from rankdef_cli.take.joining import open_take

_UNEVEN = 3.0  # dB between talkers
_QUIET = -40.0  # LUFS
_BRIEF = 2.0  # seconds of a talker who may be somebody else


def inspect(name: str, settings: Settings, plot: str | None) -> dict[str, Any]:
    """Learns from the whole recording, so that it sees just what `enhance` sees.

    That goes for `live` too, whose first Model would say little of it.
    """
    options = "no options" if replace(settings, force=False) == Settings() else "the same options"
    warn, settings = Warnings(settings.strict), replace(settings, live=False)
    if plot:
        check_plot_name(plot)
        check_clashes([Claim(plot)], files_read(name, settings))
    with (
        naming(name),
        open_take(name, settings, warn) as source,
        Outputs(Rule(settings.force), warn) as outputs,
    ):
        peaks = np.zeros(source.channels)
        meters = [Meter(source.rate) for _ in range(source.channels)]

        def read(count: int) -> Array:
            block = source.read(count)
            rows = np.array(block.T, float, order="C")
            if np.isfinite(rows).all():  # or the engine is about to refuse them
                for meter, row in zip(meters, rows, strict=True):
                    meter.add(row)
            peaks[:] = np.maximum(peaks, np.abs(rows).max(1, initial=0))
            return block

        run = Run(replace(source, read=read), settings, warn, plot=bool(plot))
        picture = outputs.open(plot) if plot else None
        findings = run.enhance(lambda _: None)
        if picture and run.overview:
            run.overview.draw(picture, source.name, findings)

    for meter in meters:
        meter.finish()

    def verdict(channel: int) -> str:
        if channel not in run.plan.rows:
            return "not selected"
        return findings.left_out.get(channel, "ok" if channel in findings.used else "dead")

    channels = [
        {
            "channel": i + 1,
            "rms_db": _decibels(np.sqrt(run.levels.energies[i] / findings.samples)),
            "peak_db": _decibels(peaks[i]),
            **dict(zip(("loudness_lufs", "true_peak_dbtp"), meters[i].figures, strict=True)),
            "verdict": verdict(i + 1),
            "note": findings.note(i + 1),
            **asdict(findings.channel(i + 1)),
        }
        for i in range(source.channels)
    ]
    first = asdict(findings.models[0]) if findings.models else {}
    advice = [*_advice(findings, source.rate, run.levels.clipping(findings))]
    advice += _finishing(findings, settings) if findings.models else ()
    return {
        "format_version": FORMAT_VERSION,
        "input": describe_input(source, findings),
        "channels": channels,
        "groups": findings.groups,
        "missing_speech": [asdict(stretch) for stretch in findings.missing_speech],
        "talkers": describe_talkers(source, findings),
        "reference": findings.reference,
        "lead_in": findings.lead_in or 0.0,
        "noise_source": findings.noise_source,
        **{key: first.get(key) for key in ("rank_by_band", "snr_db", "azimuth", "elevation")},
        "finished": findings.finished and asdict(findings.finished),
        "warnings": warn.messages,
        "advice": advice or [f"Nothing to change: run rankdef enhance with {options}."],
    }


def _decibels(amplitude: float) -> float | None:
    return round(20 * float(np.log10(amplitude)), 1) if 0 < amplitude < np.inf else None


def _advice(findings: Findings, rate: int, clipping: list[int]) -> Iterator[str]:
    if not findings.models:
        yield (
            "No talker was found. Check that this is the right file, and that the microphones "
            "were on."
        )
        return
    bad = [
        number
        for number in sorted(findings.left_out)
        if not findings.channel(number).copy_of and not findings.channel(number).loopback
    ]
    if bad:
        yield f"Check the microphone and wiring of {named(bad)}. Bad channels are left out for you."
    if findings.noise_source == "pauses":
        yield (
            "There is no lead-in. If you know a stretch of noise alone, give --noise "
            "START:END; next time, record a second before anyone speaks."
        )
    if len(findings.used) < 4:
        yield "Four or more microphones would remove much more."
    if clipping:
        yield (
            f"The recording clips on {named(clipping)}, which cannot be undone. "
            "Record at a lower gain."
        )
    if (findings.models[0].snr_db or 0) < 0:
        yield (
            "The noise is louder than the talker. "
            "Give --lead-in or --noise to be sure that the right sound is kept, and move "
            "closer if you can."
        )
    if findings.samples < 3 * rate:
        yield "The recording is short. With five seconds or more, more reverberation is removed."


def _finishing(findings: Findings, settings: Settings) -> Iterator[str]:
    """The options that would help, of those that were not given."""
    levels = [x.level_db for x in findings.talkers if x.level_db is not None]
    if not settings.level and levels and (spread := max(levels) - min(levels)) > _UNEVEN:
        yield f"The talkers are {spread:.0f} dB apart. --level makes them equally loud."
    if (done := findings.finished) and settings.loudness is None:
        remedy = "--loudness -16 suits a podcast, and -23 a broadcast; or use --config podcast."
        if done.true_peak_dbtp is not None and done.true_peak_dbtp > HIGHEST:
            yield f"The output peaks at {done.true_peak_dbtp:z.1f} dBTP, and may clip. {remedy}"
        elif done.loudness_lufs is not None and done.loudness_lufs < _QUIET:
            yield f"The output is very quiet, at {done.loudness_lufs:.0f} LUFS. {remedy}"
    if done and settings.rate is None and done.rate > 48000:
        yield "A voice needs no such rate. --rate 48000 suits video, and 16000 a recogniser."
    if settings.max_reduction is None and (findings.models[0].snr_db or 0) < 0:
        yield "If so much cleaning sounds unnatural, --max-reduction 12 leaves some of the room."
    seconds = [talker.seconds for talker in findings.talkers]
    if settings.talkers is None and len(seconds) > 1 and min(seconds) < _BRIEF:
        yield f"One of the {len(seconds)} talkers says little. If they are fewer, give --talkers N."
