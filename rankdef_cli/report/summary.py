"""What is told about a run in text: its report, its turns as RTTM, and what `inspect` finds."""

import json
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import asdict, replace
from typing import IO, Any

import numpy as np

from rankdef_cli import __version__
from rankdef_cli.dsp import Array
from rankdef_cli.engine.engine import run
from rankdef_cli.engine.plan import files_read, make_plan
from rankdef_cli.errors import Warnings, naming
from rankdef_cli.findings import Findings, named
from rankdef_cli.io.audio.reading import open_source
from rankdef_cli.io.audio.source import Source
from rankdef_cli.io.audio.takes import Take, expand
from rankdef_cli.io.audio.wav import Raw
from rankdef_cli.io.outputs import Outputs, check_distinct
from rankdef_cli.report.plot import Overview, check_plot_name
from rankdef_cli.report.psds import observing
from rankdef_cli.settings import Settings

FORMAT_VERSION = 1
_FULL_SCALE = 0.999
# pyannote reads RTTM with pandas, which takes these for a missing value and drops their lines.
_MISSING = re.compile(r"<NA>|#?N/?A|n/a|-?(?:NaN|nan|1\.#IND|1\.#QNAN)|NULL|null|None")


def describe_input(source: Source, findings: Findings) -> dict[str, Any]:
    return {
        "name": source.name,
        "rate": source.rate,
        "channels": source.channels,
        "subtype": source.subtype,
        "samples": findings.samples,
        "seconds": findings.samples / source.rate,
    }


def build_report(
    source: Source, target: str, settings: Settings, findings: Findings, warnings: list[str]
) -> dict[str, Any]:
    # The thread count changes no result, so it must not change the report's bytes.
    used = {name: value for name, value in asdict(settings).items() if name != "threads"}
    return {
        "format_version": FORMAT_VERSION,
        "rankdef_version": __version__,
        "input": describe_input(source, findings),
        "output": target,
        "settings": json.loads(json.dumps(used)),
        "detected": {
            "channels_used": sorted(findings.used),
            "channels_left_out": [
                {"channel": channel, "reason": reason}
                for channel, reason in sorted(findings.left_out.items())
            ],
            "channels": [
                {"channel": number, **asdict(findings.channel(number))}
                for number in range(1, source.channels + 1)
            ],
            "groups": findings.groups,
            "missing_speech": [asdict(stretch) for stretch in findings.missing_speech],
            "reference": findings.reference,
            "noise_source": findings.noise_source,
            "lead_in": findings.lead_in,
            "talkers": [asdict(talker) for talker in findings.talkers],
            "models": [asdict(model) for model in findings.models],
        },
        "warnings": warnings,
    }


def write_json(file: IO[bytes], value: object) -> None:
    file.write(json.dumps(value, indent=2, allow_nan=False).encode() + b"\n")


def inspect(name: str, settings: Settings, plot: str | None) -> dict[str, Any]:
    """Learns from the whole recording, so that it sees just what `enhance` sees.

    That goes for `live` too, whose first Model would say little of it.
    """
    warn, settings = Warnings(settings.strict), replace(settings, live=False)
    if plot:
        check_plot_name(plot)
        check_distinct([plot], files_read(name, settings))
    with naming(name), open_source(name, warn, Raw.of(settings)) as source, Outputs() as outputs:
        plan = make_plan(source, settings, psds=bool(plot))
        squares, peaks, clipped = np.zeros((3, source.channels))

        def read(count: int) -> Array:
            block = source.read(count)
            sizes = np.abs(block.T, order="C", dtype=float)
            with np.errstate(over="ignore"):
                squares[:] += np.vecdot(sizes, sizes)
            peaks[:] = np.maximum(peaks, sizes.max(1, initial=0))
            clipped[:] += ((sizes >= _FULL_SCALE) & (sizes <= 1)).sum(1)
            return block

        picture, overview = outputs.open(plot) if plot else None, Overview(plan.stft)
        with observing(plan, [overview] if picture else []) as observers:
            findings = run(replace(source, read=read), plan, lambda _: None, warn, observers)
        if picture:
            overview.draw(picture, source.name, findings)

    def verdict(channel: int) -> str:
        if channel not in plan.rows:
            return "not selected"
        return findings.left_out.get(channel, "ok" if channel in findings.used else "dead")

    channels = [
        {
            "channel": i + 1,
            "rms_db": _decibels(np.sqrt(squares[i] / findings.samples)),
            "peak_db": _decibels(peaks[i]),
            "verdict": verdict(i + 1),
            "note": findings.note(i + 1),
            **asdict(findings.channel(i + 1)),
        }
        for i in range(source.channels)
    ]
    first = asdict(findings.models[0]) if findings.models else {}
    return {
        "format_version": FORMAT_VERSION,
        "input": describe_input(source, findings),
        "channels": channels,
        "groups": findings.groups,
        "missing_speech": [asdict(stretch) for stretch in findings.missing_speech],
        "talkers": [asdict(talker) for talker in findings.talkers],
        "reference": findings.reference,
        "lead_in": findings.lead_in or 0.0,
        "noise_source": findings.noise_source,
        **{key: first.get(key) for key in ("rank_by_band", "snr_db", "azimuth", "elevation")},
        "warnings": warn.messages,
        "advice": list(_advice(findings, source.rate, clipped.max() / findings.samples))
        or ["Nothing to change: run rankdef enhance with no options."],
    }


def _decibels(amplitude: float) -> float | None:
    return round(20 * float(np.log10(amplitude)), 1) if 0 < amplitude < np.inf else None


def _advice(findings: Findings, rate: int, clipped_share: float) -> Iterator[str]:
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
    if clipped_share > 1e-4:
        yield "The recording clips, which cannot be undone. Record at a lower gain."
    if (findings.models[0].snr_db or 0) < 0:
        yield (
            "The noise is louder than the talker. "
            "Give --lead-in or --noise to be sure that the right sound is kept, and move "
            "closer if you can."
        )
    if findings.samples < 3 * rate:
        yield "The recording is short. With five seconds or more, more reverberation is removed."


def recording_id(source: Take) -> str:
    """The input's name without its folder and extension, as one plain word.

    For a take in several files, it is what their names start with.
    """
    stems = [os.path.splitext(os.path.basename(path))[0] for path in expand(source)]
    common = os.path.commonprefix(stems)  # noqa: RUF071, as letters are meant, not folders
    stem = common if len(stems) == 1 else common.rstrip(" ._-")
    word = "".join(c if c.isprintable() and not c.isspace() and c != '"' else "_" for c in stem)
    if word in ("", "-"):
        return "recording"
    return f"{word}_" if _MISSING.fullmatch(word) else word


def write_rttm(file: IO[bytes], recording: str, turns: Iterable[tuple[float, float, str]]) -> None:
    for start, stop, talker in turns:
        times = f"{start:.3f} {stop - start:.3f}"
        file.write(f"SPEAKER {recording} 1 {times} <NA> <NA> {talker} <NA> <NA>\n".encode())
