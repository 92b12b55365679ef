"""Random curves, colours and tails, which every kind of example is made with."""

import numpy as np
from numpy.random import Generator
from scipy import fft

from rankdef_cli.dsp import Array
from training.corpus import RATE


def decibels(gain: float | Array) -> Array:
    """As an amplitude."""
    return np.asarray(np.exp(np.asarray(gain, np.float32) * np.float32(np.log(10) / 20)))


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())


def rms(sound: Array) -> float:
    return float(np.sqrt(np.mean(np.square(sound)))) + 1e-12


def unit(sound: Array) -> Array:
    return np.asarray(sound / rms(sound), np.float32)


def white(rng: Generator, *shape: int) -> Array:
    return rng.standard_normal(shape, np.float32)


def through(knots: Array, length: int) -> Array:
    """Straight lines through evenly spaced knots."""
    ramp = np.linspace(0, 1, -(-length // (len(knots) - 1)), False, dtype=np.float32)
    knots = knots.astype(np.float32)[:, None]
    return np.asarray(knots[:-1] + np.diff(knots, axis=0) * ramp).ravel()[:length]


def wander(rng: Generator, length: int, hertz: float) -> Array:
    """A curve of about unit size that turns `hertz` times a second."""
    return through(white(rng, 2 + int(length * hertz / RATE)), length)


def colour(rng: Generator, frequencies: Array, spread: float, tilt: float = 0.0) -> Array:
    """Amplitudes that stray by about `spread` dB, and rise by `tilt` dB an octave."""
    knots = np.geomspace(30, RATE / 2, rng.integers(4, 16))
    levels = spread * white(rng, len(knots)) + tilt * np.log2(knots / 500)
    return decibels(np.interp(frequencies, knots, levels))


def coloured(rng: Generator, sound: Array, spread: float, tilt: float = 0.0) -> Array:
    length = sound.shape[-1]
    shape = colour(rng, fft.rfftfreq(length, 1 / RATE), spread, tilt)
    return unit(fft.irfft(fft.rfft(sound) * shape, length))


def tails(rng: Generator, noises: Array, t60: float) -> Array:
    """Late reverberation of unit energy from white `noises`, (..., samples). Treble dies first."""
    length = noises.shape[-1]
    times = np.arange(length, dtype=np.float32) / RATE
    share = 1 / (1 + (fft.rfftfreq(length, 1 / RATE) / rng.uniform(800, 4000)) ** 2)
    bass = fft.irfft(fft.rfft(noises) * share.astype(np.float32), length)
    decay = decibels(-60 * times / t60)
    tail = bass * decay + (noises - bass) * decay ** rng.uniform(1, 2)
    tail *= np.minimum(times / rng.uniform(0.004, 0.03), 1) ** 2
    return np.asarray(tail / np.sqrt(np.square(tail).sum(-1).mean()), np.float32)


def convolved(sound: Array, response: Array) -> Array:
    """Circularly, so a clip begins with the tail of an earlier sound."""
    length = sound.shape[-1]
    return np.asarray(fft.irfft(fft.rfft(sound) * fft.rfft(response, length), length))


def span(rng: Generator, length: int, shortest: float) -> Array:
    """A gate that is open for one stretch, of at least `shortest` seconds."""
    size = rng.integers(min(int(shortest * RATE), length - 1), length)
    first = int(rng.integers(-size // 4, length - 3 * size // 4))
    times = np.arange(-first, length - first, dtype=np.float32)
    return np.asarray(np.minimum(times, size - times).clip(0, 400) / 400, np.float32)
