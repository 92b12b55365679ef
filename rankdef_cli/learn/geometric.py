"""The paper's Model: steering and coherence from the geometry, V from the noise frames."""

from rankdef_cli.dsp.acoustics import diffuse_coherence, direct_steering
from rankdef_cli.dsp.linalg import covariance, loaded
from rankdef_cli.learn.direction import Direction, Locator
from rankdef_cli.learn.model import Model, Predictor
from rankdef_cli.learn.noise_basis import noise_basis
from rankdef_cli.learn.window import Window


def geometric_model(
    window: Window, locator: Locator, direction: Direction, learned: Model | None = None
) -> Model:
    """The predictor and the noise are those of `learned`; without it, none and the given frames."""
    if learned:
        predictor, noise = learned.predictor, learned.noise_covariance
    else:
        predictor = Predictor.off(*window.spectra.shape[::2])
        noise = covariance(window.spectra.compress(window.given & window.sound, 1).astype(complex))
    settings, reference = locator.settings, window.channels.reference
    steering = direct_steering(
        locator.positions,
        locator.frequencies,
        azimuth=direction.azimuth,
        elevation=direction.elevation,
        distance=settings.distance,
        reference=reference,
    )[None]
    diffuse = diffuse_coherence(locator.positions, locator.frequencies)
    coherence = loaded(diffuse, settings.loading).astype(complex)
    basis, ranks = noise_basis(noise, steering, coherence, settings.rank)
    return Model(predictor, steering, coherence, basis, ranks, noise, reference)
