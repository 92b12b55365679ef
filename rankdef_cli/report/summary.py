"""What is told about a run in text: its report, and its turns as RTTM."""

import json
import os
import re
from collections.abc import Iterable
from dataclasses import asdict
from typing import IO, Any

from rankdef_cli import __version__
from rankdef_cli.findings import Findings
from rankdef_cli.io.audio.source import Source
from rankdef_cli.io.audio.takes import Take, expand
from rankdef_cli.io.signature import seal, signature
from rankdef_cli.settings import Settings

FORMAT_VERSION = 1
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


def describe_talkers(source: Source, findings: Findings) -> list[dict[str, Any]]:
    files = source.files or (source.name,) * source.channels
    return [asdict(x) | {"file": x.channel and files[x.channel - 1]} for x in findings.talkers]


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
            "talkers": describe_talkers(source, findings),
            "models": [asdict(model) for model in findings.models],
        },
        "finished": findings.finished and asdict(findings.finished),
        "warnings": list(warnings),
    }


def write_report(file: IO[bytes], report: dict[str, Any]) -> None:
    """The `report` gains the file's signature, so that the two are equal."""
    signed = {"signature": signature()} | report
    file.write(json.dumps(signed, indent=2, allow_nan=False).encode() + b"\n")
    report["signature"] = seal(file)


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
