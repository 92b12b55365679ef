"""The paper's Model: steering and coherence from the geometry, V from the noise frames."""

import numpy as np

from rankdef_cli.dsp.acoustics import diffuse_coherence
from rankdef_cli.dsp.linalg import covariance, loaded
from rankdef_cli.dsp.types import Array
from rankdef_cli.learn.aim import Aim
from rankdef_cli.learn.model import Model, Predictor
from rankdef_cli.learn.noise_basis import noise_basis
from rankdef_cli.learn.window import Window


def given_noise_covariance(window: Window) -> Array:
    return covariance(window.spectra.compress(window.given & window.sound, 1).astype(np.complex128))


def geometric_model(
    window: Window,
    aim: Aim,
    azimuth: float,
    elevation: float | None,
    noise_covariance: Array,
    predictor: Predictor,
) -> Model:
    steering = aim.steering(window, azimuth, elevation)
    diffuse = diffuse_coherence(aim.positions[list(window.layout.rows)], window.stft.frequencies)
    coherence = loaded(diffuse, aim.settings.loading).astype(complex)
    basis = noise_basis(noise_covariance, steering, coherence, aim.settings.rank)
    return Model(predictor, steering, coherence, basis, noise_covariance, window.layout.reference)
