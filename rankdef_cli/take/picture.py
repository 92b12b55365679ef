"""Whether the sound of a take stays in step with the picture of its video."""

from rankdef_cli.errors import Warn
from rankdef_cli.findings import Findings
from rankdef_cli.io.audio.source import Source
from rankdef_cli.io.audio.takes import DRIFT
from rankdef_cli.io.audio.video import NOTICED


def warn_of_other_clock(source: Source, findings: Findings, warn: Warn) -> None:
    """For an output with a picture, whose sound may have the clock of another file."""
    assert source.origin
    channel, reference = source.origin.channel, findings.reference or source.origin.channel
    if not source.files or (video := source.files[channel - 1]) == source.files[reference - 1]:
        return
    remedy = f"give --reference {channel}"
    own = [number for number, name in enumerate(source.files, 1) if name == video]
    found = source.placed and all(source.placed[x - 1].found for x in (channel, reference))
    # A drift is measured only on channels that are used.
    followed = set(own) & set(findings.used) or DRIFT * findings.samples < NOTICED * source.rate
    if ppm := max(abs(findings.channel(number).drift_ppm) for number in own):
        warn(
            f"the sound drifts against the picture by {ppm * 3.6:.0f} ms an hour, as {video} has "
            f"a clock of its own; {remedy}"
        )
    elif not (found and followed):
        warn(
            f"the sound is timed by {source.files[reference - 1]}, and may not match the picture; "
            + remedy
        )
