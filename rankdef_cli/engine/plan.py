"""Hold the settings against a recording before any work: channels, geometry, rank and noise."""

import math
import os
import sys
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.errors import RecordingError, SettingsError
from rankdef_cli.io.audio.source import Placed, Source
from rankdef_cli.io.audio.takes import Take, expand
from rankdef_cli.io.text.geometry import Geometry, load_geometry
from rankdef_cli.model.geometry import Locator
from rankdef_cli.parallel import bands_of, cores
from rankdef_cli.settings import Settings

MIN_SECONDS = 0.5
_SPEECH_TOP = 16000.0  # Hz; a learned Model ends here
_MIN_FRAME_LENGTHS = 8
# Frames that are gathered from the input at a time, which is a pipe's delay in `paper`, and the
# most that are filtered at a time. A power of two would make their rows collide in the cache.
GATHERED, BLOCK_FRAMES = 32, 480
_BASE_BYTES = 200e6  # Python, its libraries and a window
_HINDSIGHT = {
    **dict.fromkeys(("split", "turns"), "a talker is known only seconds after they begin"),
    **dict.fromkeys(("dump_psd", "plot"), "reverberation is told from noise by what follows"),
}


@dataclass(frozen=True)
class Plan:
    settings: Settings
    stft: Stft
    channel_count: int  # of the recording
    length: int | None  # its samples, where that is known ahead
    piped: bool  # it may be arriving in real time
    channels: tuple[int, ...]  # counted from 1
    positions: Array | None  # of those channels, about the array's centre
    loopbacks: tuple[int, ...]  # that were given or are a preset's, and are not among `channels`
    psds: bool  # a dump or a plot will want the noise's PSD matrices
    placed: tuple[Placed, ...] = ()  # each row's file, if the take's were lined up

    @property
    def locator(self) -> Locator | None:
        if self.positions is None:
            return None
        return Locator(self.positions, self.stft.frequencies, self.settings)

    @property
    def rows(self) -> tuple[int, ...]:
        """The channels that are read."""
        return self.channels + self.loopbacks


def files_read(source: Take, settings: Settings) -> list[str]:
    array, noise = (x if type(x) is str else None for x in (settings.array, settings.noise_file))
    return [*expand(source), *(expand(noise) if noise else []), *filter(None, [array])]


def check_causal(settings: Settings, **asked: object) -> None:
    """Refuse the outputs, by their options' names, that a live run cannot give."""
    for name, value in asked.items():
        if settings.live and value is not None and name in _HINDSIGHT:
            raise SettingsError(
                f"--{name.replace('_', '-')} cannot be causal, as {_HINDSIGHT[name]}; "
                "record to a file, and give that to --config default"
            )


def make_plan(source: Source, settings: Settings, *, psds: bool = False) -> Plan:
    """None of the `source` is read."""
    channels, loopbacks = settings.channels, settings.loopback or ()
    for flag, listed in (("channels", channels), ("loopback", loopbacks)):
        if listed and max(listed) > source.channels:
            raise RecordingError(
                f"it has {source.channels} channels, so no channel {max(listed)}; correct --{flag}"
            )
    positions = None
    if settings.array:
        geometry = load_geometry(settings.array)
        channels, positions = _place(source, settings.array, geometry, channels, loopbacks)
        whole = geometry.file_channels == source.channels and set(channels) <= {
            *(geometry.channels or ())
        }
        if whole and settings.loopback is None and settings.model == "learned":
            loopbacks = geometry.playback
    channels = tuple(x for x in channels or range(1, source.channels + 1) if x not in loopbacks)
    if not channels:
        raise RecordingError("--loopback leaves no microphone; name only the playback's channels")
    if settings.reference and settings.reference not in channels:
        raise RecordingError(
            f"--reference {settings.reference} is not among its channels in use; "
            f"choose from {_listed(channels)}"
        )
    if settings.rank and settings.rank > len(channels) - 2:
        raise RecordingError(
            f"--rank {settings.rank} needs {settings.rank + 2} microphones and there are "
            f"{len(channels)}; use a rank of at most {max(len(channels) - 2, 0)}, or auto"
        )
    stft = Stft.design(source.rate, settings.frame_ms, settings.overlap)
    if settings.model == "learned" and source.rate > 2 * _SPEECH_TOP:
        stft = replace(stft, top=_SPEECH_TOP)
    plan = Plan(
        settings,
        stft,
        source.channels,
        source.length,
        source.piped,
        channels,
        positions,
        loopbacks,
        psds,
        tuple(source.placed[channel - 1] for channel in channels + loopbacks if source.placed),
    )
    if source.length is not None:
        check_length(source.length, plan)
    _check_rank_fits(plan)
    return plan


def _check_rank_fits(plan: Plan) -> None:
    """A rank T costs a T x T matrix in every cell."""
    settings, psds = plan.settings, plan.psds
    if not settings.rank or settings.rank <= 2 or settings.estimator.endswith("ls"):
        return
    bins = len(plan.stft.frequencies)
    frames = min(BLOCK_FRAMES, plan.length // plan.stft.hop) if plan.length else BLOCK_FRAMES
    bands = bands_of(slice(0, bins), frames * len(plan.channels))
    busy = sum(x.stop - x.start for x in bands[: settings.threads or cores()])  # bins at a time

    def needed(rank: int) -> float:
        """In bytes. The numbers of copies are measured."""
        matrices = (6 * busy + psds * 2 * bins) * frames
        return _BASE_BYTES + matrices * rank**2 * np.dtype(np.complex64).itemsize

    if needed(settings.rank) > (limit := memory_limit()):
        fitting = max(
            (rank for rank in range(settings.rank) if needed(rank) < limit / 1.5), default=0
        )
        raise RecordingError(
            f"--rank {settings.rank} needs about {math.ceil(needed(settings.rank) / 1e8) / 10} GB "
            f"of memory{' with a dump or a plot' * psds}, and the limit here is "
            f"{math.floor(limit / 1e8) / 10} GB; "
            f"use a rank of at most {fitting}, or auto"
        )


def _listed(channels: tuple[int, ...]) -> str:
    return ",".join(map(str, channels))


def _place(
    source: Source,
    array: str,
    geometry: Geometry,
    chosen: tuple[int, ...] | None,
    loopbacks: tuple[int, ...],
) -> tuple[tuple[int, ...], Array]:
    """Positions belong to a device's microphones, to the file's channels, or to those chosen."""
    positions = geometry.positions - geometry.positions.mean(0)
    everything = tuple(range(1, source.channels + 1))
    device = geometry.channels if geometry.file_channels == source.channels else None
    mics, chosen = (tuple(x for x in xs if x not in loopbacks) for xs in (everything, chosen or ()))
    for owners in (device, everything, mics, chosen):
        if owners and len(owners) == len(positions) and set(chosen) <= set(owners):
            channels = chosen or tuple(owner for owner in owners if owner not in loopbacks)
            return channels, positions[[owners.index(channel) for channel in channels]]
    raise RecordingError(
        f"{len(chosen or mics)} channels, but {array} has {len(positions)} microphones; "
        "give the matching --array, or pick its channels with --channels"
    )


def check_length(samples: int, plan: Plan) -> None:
    stft, settings = plan.stft, plan.settings
    seconds = samples / stft.rate
    needed = max(MIN_SECONDS, _MIN_FRAME_LENGTHS * stft.size / stft.rate)
    # Rounded down and up, so that a length that is refused never reads as enough.
    has, wanted = samples * 1000 // stft.rate / 1000, math.ceil(round(needed * 1000, 6)) / 1000
    if not samples and settings.live:
        raise RecordingError("it holds no samples; check the step that wrote it")
    if seconds < needed and not settings.live:
        raise RecordingError(
            f"too short to learn from: {has:.3f} s, and at least {wanted:g} s is needed; "
            "give a longer recording"
        )
    if settings.lead_in and settings.lead_in >= seconds:
        raise RecordingError(
            f"the lead-in of {settings.lead_in:.10g} s is no shorter than the recording "
            f"({has:.3f} s); give a shorter --lead-in, or none to have it detected"
        )
    for start, stop in settings.noise:
        if stop > seconds + 0.01:
            raise RecordingError(
                f"--noise {start:.10g}:{stop:.10g} runs past the end ({has:.3f} s); "
                "give times in seconds within it"
            )


def memory_limit() -> float:
    """In bytes: the least of the machine's, a container's and `ulimit`'s. Infinite if unknown."""
    limits = [math.inf]
    if sys.platform != "win32":
        import resource

        limits += [
            resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)
        ]
        with suppress(OSError, ValueError):
            limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        with suppress(OSError, ValueError):  # it says "max" where there is no limit
            limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limit for limit in limits if limit > 0)
