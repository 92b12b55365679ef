"""What to tell about a take that comes from a video, or goes into one."""

from rankdef_cli.errors import Warn
from rankdef_cli.findings import Findings
from rankdef_cli.io.audio.source import Source
from rankdef_cli.io.audio.takes import DRIFT

NOTICED = 0.045  # seconds by which sound may lead its picture before viewers notice


def warn_of_late_sound(source: Source, warn: Warn) -> None:
    """For an output with no picture, if it starts where a video's own sound does."""
    origin = source.origin
    if not origin or origin.late or (source.placed and not source.placed[origin.channel - 1].found):
        return
    whose = f"{origin.name}'s" if len(set(source.files)) > 1 else "its"
    if (late := origin.start - origin.picture_start) > NOTICED:
        warn(
            f"{whose} sound starts {late:.3f} s after its picture, and so does the output; "
            "place it that much later, or write .mp4, .mov or .mkv"
        )


def warn_of_left_out(source: Source, warn: Warn, *, to_video: bool = False) -> None:
    """Of the audio streams that are no part of the take. An output video has its input's."""
    for file, number, reason in source.left_out:
        if not (to_video and source.origin and source.origin.name == file):
            warn(f"{file}: audio stream {number} is left out, as {reason}")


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
