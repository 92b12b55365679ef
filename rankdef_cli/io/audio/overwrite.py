"""Existing outputs that are evidently recordings, named there by mistake."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass

from rankdef_cli.errors import RankdefError, SettingsError
from rankdef_cli.io.audio.containers import THROUGH_FFMPEG, extension_of
from rankdef_cli.io.audio.ffmpeg import HEAD_BYTES, is_direct, needs_ffmpeg, probe_file, tags_of
from rankdef_cli.io.audio.reading import open_source
from rankdef_cli.io.audio.riff import start_time
from rankdef_cli.io.audio.takes import Take, expand, may_be_one_take
from rankdef_cli.io.audio.writing import SIGNATURE
from rankdef_cli.io.outputs import is_stream, writing_to

# One track's part of a name: 3, B, LR, Tr3, CH12, Tr1_2, left.
_TRACK = re.compile(
    r"(?:(?:tr|trk|track|ch|chan|channel|mic|in|input|s)[ _.-]?)?"
    r"(?:\d+(?:[_-]\d+)?|[a-z]|lr|ms|xy|[lr]s|lfe|left|right|cent(?:er|re))"
)


@dataclass(frozen=True)
class _Facts:
    channels: int
    rate: int
    length: int | None
    started: bytes | None  # by the recorder's clock


def check_replaceable(outputs: Iterable[str], take: Take) -> None:
    for path in outputs:
        if extension_of(path) in THROUGH_FFMPEG:
            if _is_foreign(path):
                raise SettingsError(
                    f"{path}: the output exists, and rankdef did not write it; are the arguments "
                    "swapped? The input comes first, and --force replaces it anyway"
                )
            continue
        existing = _facts(path)
        if not existing:
            continue
        if existing.channels > 1:
            raise SettingsError(
                f"{path}: the output exists and has {existing.channels} channels; are the "
                "arguments swapped? The input comes first, and --force replaces it anyway"
            )
        with open(path, "rb") as file:
            head = file.read(512)
        if SIGNATURE.encode() in head:
            continue
        for track in expand(take):
            if (facts := _facts(track)) and _same_take(track, facts, path, existing, head):
                raise SettingsError(
                    f"{path}: the output exists and is another track of the same take as {track}; "
                    "put a pattern in quotes and name the output after it. "
                    "--force replaces it anyway"
                )


def _is_foreign(path: str) -> bool:
    """Whether it is another's video or encoded sound, such as a camera's or a phone's original."""
    if is_stream(path) or not os.path.isfile(path):
        return False
    with writing_to(path), open(path, "rb") as file:
        head = file.read(HEAD_BYTES)
    try:
        found = probe_file(path)
    except RankdefError:  # a recording that was cut off may yet be repaired
        return is_direct("", head) or needs_ffmpeg("", head)
    signed = any(SIGNATURE in tags_of(x).values() for x in [found["format"], *found["streams"]])
    # Editors pass tags on, so a signed file with more than our one channel is theirs.
    return not signed or sum(stream.get("channels", 0) for stream in found["streams"]) > 1


def _facts(path: str) -> _Facts | None:
    if is_stream(path) or not os.path.isfile(path):
        return None
    try:
        with open_source(path, lambda _: None, limits=False) as source:
            started = start_time(source.bext or b"").strip(b"\0") or None
            return _Facts(source.channels, source.rate, source.length, started)
    except RankdefError:
        return None


def _same_take(track: str, facts: _Facts, path: str, existing: _Facts, head: bytes) -> bool:
    lengths = [facts.length, existing.length] if facts.length and existing.length else [0]
    if facts.rate != existing.rate or not may_be_one_take(lengths, facts.rate):
        return False
    # Outputs of rankdef 0.1.0 have the input's clock and no signature, but begin like this.
    unsigned = head[12:52] == b"JUNK\x1c" + bytes(31) + b"fmt "
    if facts.started and facts.started == existing.started and not unsigned:
        return True
    return facts.channels <= 2 and _named_as_tracks(track, path)


def _named_as_tracks(*paths: str) -> bool:
    """Whether two paths differ in a track's label and in nothing else."""
    first, second = (
        re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+|.", os.path.abspath(path), re.DOTALL)
        for path in paths
    )
    for end in (0, -1):
        while first and second and first[end].lower() == second[end].lower():
            del first[end], second[end]
    return all(_TRACK.fullmatch("".join(words).lower()) for words in (first, second))
