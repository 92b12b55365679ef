"""What a run detected, for the summary line, the report and `inspect`."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from rankdef_cli.dsp import Array


@dataclass(frozen=True)
class ModelFindings:
    start: float  # seconds
    snr_db: float | None
    taps: int
    rank_by_band: dict[str, float]  # the mean over each band's bins
    azimuth: float | None  # degrees, with --array
    elevation: float | None
    places: int  # that talkers speak from

    def summary(self) -> str:
        snr = "" if self.snr_db is None else f", SNR {self.snr_db:.0f} dB"
        direction = "" if self.azimuth is None else f", azimuth {self.azimuth:.0f} degrees"
        parts = f"{self.places} place{'s' * (self.places > 1)}, {self.taps} taps{snr}{direction}"
        return f"model learned for {self.start:.1f} s on: {parts}"


def named(channels: Sequence[int]) -> str:
    *most, last = map(str, channels)
    return f"channels {', '.join(most)} and {last}" if most else f"channel {last}"


@dataclass
class ChannelFindings:
    offset: float = 0.0  # seconds by which its sound came late, at the recording's start
    drift_ppm: float = 0.0  # by which its clock ran fast
    copy_of: list[int] = field(default_factory=list)  # several, if it is their mix
    loopback: bool = False
    # Each time at which it fell out of step, and the seconds by which its sound then came later.
    jumps: list[tuple[float, float]] = field(default_factory=list)

    def origin(self, kind: str = "") -> str:
        return f"a {kind}{'mix' if len(self.copy_of) > 1 else 'copy'} of {named(self.copy_of)}"

    def treatment(self) -> str:
        """What was done to it. Empty if nothing was."""
        late, fast = self.offset > 0, self.drift_ppm > 0
        moved = round(abs(self.offset) * 1000)
        far = f"{moved} ms" if moved < 10000 else f"{moved / 1000:.2f} s"
        times = [f"{time:.1f} s" for time, _ in self.jumps]
        more = f" and {len(times) - 3} more times" * (len(times) > 3)
        done = {
            f"moved {far} {'earlier' if late else 'later'}": moved,
            f"clock {abs(self.drift_ppm):.0f} ppm {'fast' if fast else 'slow'}, resampled": (
                self.drift_ppm
            ),
            f"followed where samples were dropped, at {', '.join(times[:3])}{more}": times,
            "playback cancelled from the microphones": self.loopback,
        }
        return ", ".join(words for words, applies in done.items() if applies)


@dataclass(frozen=True)
class MissingSpeech:
    channel: int  # that it is clear on
    start: float  # seconds
    stop: float


@dataclass(frozen=True)
class Talker:
    name: str
    seconds: float  # of their turns
    level_db: float | None  # RMS in the output while they speak, re full scale
    azimuth: float | None  # degrees, with --array
    elevation: float | None
    channel: int | None = None  # of a microphone of their own

    def raised(self, gain: float) -> "Talker":
        level = self.level_db
        return replace(self, level_db=None if level is None else round(level + gain, 1))


@dataclass(frozen=True)
class Finished:
    """The output as it plays."""

    rate: int
    samples: int
    loudness_lufs: float | None
    true_peak_dbtp: float | None
    gain_db: float  # of --loudness
    limited_db: float  # the most that the limiter took off

    def summary(self) -> str:
        if self.loudness_lufs is None or self.true_peak_dbtp is None:
            return "no loudness"
        return f"{self.loudness_lufs:.1f} LUFS, true peak {self.true_peak_dbtp:.1f} dBTP"


class Turn(NamedTuple):
    start: float  # seconds
    stop: float
    talker: str


@dataclass
class Findings:
    """Channels count from 1."""

    used: set[int] = field(default_factory=set)
    left_out: dict[int, str] = field(default_factory=dict)
    channels: dict[int, ChannelFindings] = field(default_factory=dict)  # those with any
    groups: list[list[int]] = field(default_factory=list)  # if several were enhanced and added
    missing_speech: list[MissingSpeech] = field(default_factory=list)
    reference: int | None = None
    noise_source: str | None = None  # given, lead-in or pauses
    lead_in: float | None = None  # seconds
    models: list[ModelFindings] = field(default_factory=list)
    noise_eigenvalues: Array | None = None  # of the first Model, full scale² per Hz, (bins, mics)
    samples: int = 0
    energy: float = 0.0  # of the enhanced sound, before it is finished
    removed_db: float | None = None  # by which that is less than the reference microphone's
    talkers: list[Talker] = field(default_factory=list)  # in order of first speech
    turns: list[Turn] = field(default_factory=list)
    voiced: list[tuple[float, float]] = field(default_factory=list)  # surely, for --level
    finished: Finished | None = None
    # More talkers are numbered than get a name. These are by those numbers.
    members: dict[str, list[int]] = field(default_factory=dict)  # whose sound each name has
    nearest: list[int] = field(default_factory=list)  # the earlier one that each is most like
    nearness: dict[tuple[int, int], float] = field(default_factory=dict)  # the lower number first
    snrs: dict[int, dict[int, float]] = field(default_factory=dict)  # dB, by channel
    directions: dict[int, tuple[float, float]] = field(default_factory=dict)  # azimuth, elevation

    def channel(self, number: int) -> ChannelFindings:
        return self.channels.get(number, ChannelFindings())

    def note(self, number: int) -> str:
        """What was done with a channel, besides using it or leaving it out."""
        group = next((group for group in self.groups if number in group), [])
        company = "alone" if len(group) == 1 else f"as one of {named(group or [0])}"
        added = f"enhanced {company}, then added" if group else ""
        return ", ".join(filter(None, [self.channel(number).treatment(), added]))

    def _channel_summaries(self) -> list[str]:
        alike: dict[str, list[int]] = {}
        for number, found in sorted(self.channels.items()):
            kinds = [self.left_out[number] if found.copy_of else "", "a loopback" * found.loopback]
            if words := ", ".join(filter(None, [*kinds, found.treatment()])):
                alike.setdefault(words, []).append(number)
        parts = [f"{named(numbers)}: {words}" for words, numbers in alike.items()]
        if self.groups:
            parts.append(f"{' + '.join(map(named, self.groups))}: enhanced apart, then added")
        return parts

    def summary(self) -> str:
        if not self.models or not self.used:
            return "no talker found"
        first = self.models[0]
        noise = {
            "given": "noise as given",
            "lead-in": f"lead-in of {self.lead_in or 0:.2f} s detected",
            "pauses": "no lead-in, noise taken from the pauses",
        }[self.noise_source or "pauses"]
        parts = [
            f"{len(self.used)} channel{'s' * (len(self.used) > 1)}, reference {self.reference}",
            *self._channel_summaries(),
            noise,
        ]
        if len(self.talkers) > 1:
            parts.append(f"{len(self.talkers)} talkers")
        elif first.azimuth is None:
            parts.append("steering learned")
        else:
            parts.append(f"talker at {first.azimuth:.0f} degrees")
        parts.append(f"noise rank {max(first.rank_by_band.values()):.0f}")
        if self.finished and self.finished.gain_db:
            parts.append(self.finished.summary())
        return "; ".join(parts)
