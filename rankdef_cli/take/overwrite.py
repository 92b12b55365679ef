"""Existing outputs that are recordings, named there by mistake.

One that evidently belongs to the take is refused. Any other speech that rankdef did not write may
still be somebody's only copy, so it is spared: set aside, and not replaced.
"""

import os
import re
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from rankdef_cli.channels.coarse import is_speech, voiced_frames
from rankdef_cli.dsp import Array, matching
from rankdef_cli.errors import RankdefError, SettingsError, Warn
from rankdef_cli.io.audio.containers import HEADERLESS, THROUGH_FFMPEG, extension_of
from rankdef_cli.io.audio.ffmpeg import HEAD_BYTES, is_direct, needs_ffmpeg, probe_file, tags_of
from rankdef_cli.io.audio.reading import open_source
from rankdef_cli.io.audio.riff import start_time
from rankdef_cli.io.audio.takes import ROUNDING, Take, expand, may_be_one_take
from rankdef_cli.io.audio.wav import Raw
from rankdef_cli.io.audio.writing import SIGNATURE
from rankdef_cli.io.outputs import is_stream, name_aside, writing_to
from rankdef_cli.take.excerpt import Excerpt, open_excerpt, seconds_late

# One track's part of a name: 3, B, LR, Tr3, CH12, Tr1_2, left.
_TRACK = re.compile(
    r"(?:(?:tr|trk|track|ch|chan|channel|mic|in|input|s)[ _.-]?)?"
    r"(?:\d+(?:[_-]\d+)?|[a-z]|lr|ms|xy|[lr]s|lfe|left|right|cent(?:er|re))"
)
# How the WAV files of rankdef 0.1.0 begin, which have no signature. A few other writers' do too.
_UNSIGNED = re.compile(
    rb"RIFF....WAVEJUNK\x1c\0{31}fmt (\x10.{19}|\x12.{21}fact.{8})(bext|data)", re.DOTALL
)
# How its other files begin, and the W64 of 0.2.0. So do those of many programs that use libsndfile.
_BARE = re.compile(
    rb"fLaC.{38}\x84.{7}reference libFLAC[ -~]*\0{4}|FORM.{4}AIFFCOMM.{22}SSND"
    rb"|RF64.{44}fmt (.{20}|.{22}fact.{8})(bext|data)|riff.{36}fmt .{36,92}data",
    re.DOTALL,
)
_IN_PHASE, _SAME = 0.2, 0.95  # mean cosines between the phases of two sounds
_CLEANER, _ADDED = 3.5, 12.0  # dB
_LISTENED = 4  # half minutes, for speech
_SWAPPED = "are the arguments swapped? The input comes first, and --force replaces it anyway"


def warn_of_spared(paths: Iterable[str], warn: Warn) -> None:
    for path in paths:
        warn(
            f"{path} holds sound that rankdef may not have written, which will be kept as "
            f"{name_aside(path)}; --force replaces it instead"
        )


def check_replaceable(path: str, take: Take, raw: Raw | None = None) -> bool:
    """Refuse a recording. Returns whether it may be one all the same, and is to be spared."""
    if is_stream(path) or not os.path.isfile(path):
        return False
    with writing_to(path), open(path, "rb") as file:
        head = file.read(HEAD_BYTES)
    if extension_of(path) in THROUGH_FFMPEG:
        if _is_foreign(path, head):
            raise SettingsError(
                f"{path}: the output exists, and rankdef did not write it; {_SWAPPED}"
            )
        return False
    try:
        with open_source(path, lambda _: None, limits=False) as source:
            channels, own_raw = source.channels, None
    except RankdefError:
        channels, own_raw = 0, raw
    if channels > 1:
        raise SettingsError(f"{path}: the output exists and has {channels} channels; {_SWAPPED}")
    if SIGNATURE.encode() in head:
        return False
    tracks = [track for track in expand(take) if not is_stream(track)]
    like_ours, headerless = bool(_UNSIGNED.match(head)), extension_of(path) in HEADERLESS
    bare = like_ours or headerless or bool(_BARE.match(head))
    try:
        with open_excerpt(path, own_raw) as existing:
            track, doubtful = _judged(existing, tracks, raw, like_ours=like_ours, bare=bare)
    except RankdefError:  # if the fault is the input's, the run is about to report it
        return channels > 0
    if track:
        raise SettingsError(
            f"{path}: the output exists and is another track of the same take as {track}; "
            "name the output with -o, after all the take's files. --force replaces it anyway"
        )
    return doubtful and not headerless  # which can bear no mark, and would be kept at each run


def _judged(
    existing: Excerpt, tracks: list[str], raw: Raw | None, *, like_ours: bool, bare: bool
) -> tuple[str | None, bool]:
    """The track whose take it belongs to, and if there is none, whether it may be a recording.

    An unsigned output has a `bare` header, and if it is a WAV file, one `like_ours`.
    """
    labelled, related, heard, widest = None, None, list[Array](), 0
    speaks = _holds_speech(existing.source.name)
    for track in tracks:
        with open_excerpt(track, raw) as given:
            if _labelled_alike(existing, given, by_time=not like_ours):
                labelled = labelled or track
            shares = seconds_late(existing, given) is not None
            seconds = [x for x in (given.seconds, existing.seconds) if x]
            even = np.ptp(seconds or [0]) <= ROUNDING
            # The sides of a call share only their length.
            if shares or (speaks and even and len(seconds) == 2 and not bare):
                related = related or track
            if even and given.opening.shape[1] == existing.opening.shape[1]:
                heard, widest = [*heard, *given.opening], max(widest, given.source.channels)
    if labelled and not like_ours:
        return labelled, False
    if heard:
        # An output is in phase with a channel, and adds nothing. A neighbouring microphone is too.
        in_phase, added, cleaner = matching.compared(existing.opening[0], np.array(heard)).T
        fits = (in_phase > _IN_PHASE) & (added < _ADDED)
        enhanced, same = (fits & (cleaner > _CLEANER)).any(), (fits & (in_phase > _SAME)).any()
        beam = len(heard) > 1 and fits.any()  # which need be no cleaner, with no postfilter
        if like_ours and (enhanced or same or (beam and widest > 2)):
            return None, False
        if enhanced or (bare and not labelled and (same or beam)):
            return None, True
    return labelled or related, speaks and not like_ours


def _labelled_alike(existing: Excerpt, given: Excerpt, *, by_time: bool) -> bool:
    """Whether files of about one length have a take's names, or one start time."""
    ours, theirs = given.source, existing.source
    seconds = [x for x in (given.seconds, existing.seconds) if x] or [0]
    if not may_be_one_take([round(x * ours.rate) for x in seconds], ours.rate):
        return False
    started = [start_time(x.bext or b"").strip(b"\0") for x in (ours, theirs)]
    return (by_time and bool(started[0]) and started[0] == started[1]) or (
        ours.channels <= 2 and _named_as_tracks(ours.name, theirs.name)
    )


def _holds_speech(path: str) -> bool:
    with suppress(RankdefError), open_source(path, lambda _: None) as source:
        blocks = (block for block in source.blocks(30 * source.rate) if block.any())
        return any(
            is_speech(voiced_frames(block[:, 0], source.rate))
            for _, block in zip(range(_LISTENED), blocks, strict=False)
        )
    return False


def _is_foreign(path: str, head: bytes) -> bool:
    """Whether it is another's video or encoded sound, such as a camera's or a phone's original."""
    try:
        found = probe_file(path)
    except RankdefError:  # a recording that was cut off may yet be repaired
        return is_direct("", head) or needs_ffmpeg("", head)
    signed = any(SIGNATURE in tags_of(x).values() for x in [found["format"], *found["streams"]])
    # Editors pass tags on, so a signed file with more than our one channel is theirs.
    return not signed or sum(stream.get("channels", 0) for stream in found["streams"]) > 1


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
