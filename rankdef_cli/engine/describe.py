"""Enter what was learned in the Findings. Nothing here changes what is learned next."""

import itertools

import numpy as np

from rankdef_cli.dsp.linalg import TINY, power
from rankdef_cli.dsp.types import Array
from rankdef_cli.findings import Findings, ModelFindings
from rankdef_cli.model.geometry import Direction
from rankdef_cli.model.model import Model
from rankdef_cli.model.pauses import lead_in_end
from rankdef_cli.model.window import Window

_BANDS = (0, 250, 500, 1000, 2000, 4000, 8000)  # Hz, for reporting the rank


def describe_noise(findings: Findings, window: Window, levels: Array) -> None:
    """Where the first Model's noise came from. `levels` are its talkers', in dB."""
    voice = window.voices.frames if window.voices else None
    if window.has_given_noise:
        findings.noise_source = "given"
    elif end := lead_in_end(levels, voice, window.sound, window.stft):
        centre = window.stft.centres(np.array(window.first + end - window.start))
        findings.noise_source, findings.lead_in = "lead-in", round(float(centre), 3)
    else:
        findings.noise_source, findings.lead_in = "pauses", None


def describe_model(
    findings: Findings,
    window: Window,
    model: Model,
    frame: int,
    snr: float | None,
    direction: Direction | None,
) -> None:
    """`frame` is the recording's frame at which it takes over."""
    stft = window.stft
    edges = [*(edge for edge in _BANDS if edge < stft.rate / 2), stft.rate // 2]
    ranks = {
        f"{low}-{high}": round(float(model.ranks[0, inside].mean()), 1)
        for low, high in itertools.pairwise(edges)
        if (inside := (stft.frequencies >= low) & (stft.frequencies <= high)).any()
    }
    findings.models.append(
        ModelFindings(
            round(frame / stft.frame_rate, 3),
            snr,
            model.taps,
            ranks,
            direction.azimuth if direction else None,
            direction.elevation if direction else None,
            len(model.steering),
        )
    )
    if findings.noise_eigenvalues is None:
        density = stft.density_scale[:, None] * window.channels.scale * window.channels.scale
        findings.noise_eigenvalues = np.linalg.eigvalsh(model.noise_covariance)[:, ::-1] * density


def snr_db(window: Window, pauses: Array) -> float:
    """At the reference microphone, from the mean power of the pauses and of the rest."""
    heard = power(window.spectra[..., window.channels.reference]).sum(0)
    speech = window.undecided & ~pauses
    quiet, loud = (heard[mask].sum() / max(mask.sum(), 1) + TINY for mask in (pauses, speech))
    return round(float(10 * np.log10(max(loud / quiet - 1, 0.01))), 1)
