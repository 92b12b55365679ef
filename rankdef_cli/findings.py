"""What a run detected, for the summary line, the report and `inspect`."""

from dataclasses import dataclass, field

from rankdef_cli.dsp.types import Array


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


@dataclass
class Findings:
    """Channels count from 1."""

    used: set[int] = field(default_factory=set)
    left_out: dict[int, str] = field(default_factory=dict)
    reference: int | None = None
    noise_source: str | None = None  # given, lead-in or pauses
    lead_in: float | None = None  # seconds
    models: list[ModelFindings] = field(default_factory=list)
    noise_eigenvalues: Array | None = None  # of the first Model, full scale² per Hz, (bins, mics)
    samples: int = 0

    def summary(self) -> str:
        if not self.models:
            return "no talker found"
        first = self.models[0]
        noise = {
            "given": "noise as given",
            "lead-in": f"lead-in of {self.lead_in or 0:.2f} s detected",
            "pauses": "no lead-in, noise taken from the pauses",
        }[self.noise_source or "pauses"]
        parts = [
            f"{len(self.used)} channel{'s' * (len(self.used) > 1)}, reference {self.reference}",
            noise,
        ]
        parts.append(
            "steering learned"
            if first.azimuth is None
            else f"talker at {first.azimuth:.0f} degrees"
        )
        return "; ".join([*parts, f"noise rank {max(first.rank_by_band.values()):.0f}"])
