"""The paper's Model: steering and coherence from the geometry, V from the noise frames."""

from rankdef_cli.dsp.acoustics import diffuse_coherence
from rankdef_cli.dsp.linalg import covariance, loaded
from rankdef_cli.learn.aim import Aim
from rankdef_cli.learn.direction import Direction
from rankdef_cli.learn.model import Model, Predictor
from rankdef_cli.learn.noise_basis import noise_basis
from rankdef_cli.learn.window import Window


def geometric_model(
    window: Window, aim: Aim, direction: Direction, learned: Model | None = None
) -> Model:
    """The predictor and the noise are those of `learned`; without it, none and the given frames."""
    if learned:
        predictor, noise_covariance = learned.predictor, learned.noise_covariance
    else:
        predictor = Predictor.off(*window.spectra.shape[::2])
        noise = window.spectra.compress(window.given & window.sound, 1)
        noise_covariance = covariance(noise.astype(complex))
    steering = aim.steering(window, direction.azimuth, direction.elevation)
    diffuse = diffuse_coherence(aim.positions[list(window.layout.rows)], window.stft.frequencies)
    coherence = loaded(diffuse, aim.settings.loading).astype(complex)
    basis = noise_basis(noise_covariance, steering, coherence, aim.settings.rank)
    return Model(predictor, steering, coherence, basis, noise_covariance, window.layout.reference)
