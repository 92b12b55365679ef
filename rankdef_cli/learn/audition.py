"""Listen to a Window through a talker's Model, on a few bins: when do they speak, and does it
still fit?
"""

from dataclasses import dataclass

import numpy as np

from rankdef_cli.dsp.linalg import TINY, energy, power, transform
from rankdef_cli.dsp.prediction import prediction_error
from rankdef_cli.dsp.types import Array
from rankdef_cli.learn.model import Model
from rankdef_cli.learn.noise_frames import find_pauses, frame_levels
from rankdef_cli.learn.survey import probe_indices
from rankdef_cli.learn.talker import Talker
from rankdef_cli.learn.window import Window


@dataclass(frozen=True)
class Audition:
    levels: Array  # of the beam in dB, over its level in the pauses, (frames,)
    depth: float  # dB by which the beam lowers the pauses


def audition(window: Window, talker: Talker, frames: Array) -> Audition:
    """`frames` masks the talker's turns."""
    bins, frames = probe_indices(window.stft, 1, lowest=150)[0][::2], frames & window.sound
    spectra = window.spectra[bins]
    whole = window.whole_past(talker.model.predictor.reach)
    beams = [_beam_power(spectra, model, bins) for model in (talker.model, talker.cold)]
    judged = frames & whole if (frames & whole).any() else frames
    rough = frame_levels(
        np.sqrt(beams[0] / (np.median(beams[0][:, judged], axis=1, keepdims=True) + TINY)).sum(0),
        window.stft,
    )
    pauses = find_pauses(rough, judged, np.zeros_like(frames), window.stft, spectra.shape[2])
    floors = [beam[:, pauses].mean(1, keepdims=True) + TINY for beam in beams]
    ratios = np.where(whole, beams[0] / floors[0], beams[1] / floors[1])
    heard = energy(spectra)[:, pauses].mean(1) / spectra.shape[2] + TINY
    return Audition(
        frame_levels(np.sqrt(ratios).mean(0), window.stft),
        float(10 * np.log10(heard / floors[0][:, 0]).mean()),
    )


def _beam_power(spectra: Array, model: Model, bins: Array) -> Array:
    error = prediction_error(
        spectra, model.predictor.coefficients[bins], delay=model.predictor.delay, start=0
    )
    return power(transform(model.beam_weights(bins).conj()[:, None], error)[..., 0])
