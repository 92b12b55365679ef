"""Random curves, colours and tails, with which sounds are synthesised."""

import numpy as np
from numpy.random import Generator
from scipy import fft

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.stft import Stft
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
    knots = np.geomspace(30, RATE / 2, rng.integers(5, 20))
    levels = spread * white(rng, len(knots)) + tilt * np.log2(knots / 500)
    return decibels(np.interp(frequencies, knots, levels))


def coloured(
    rng: Generator, sound: Array, spread: float, tilt: float = 0.0, rate: int = RATE
) -> Array:
    length = sound.shape[-1]
    shape = colour(rng, fft.rfftfreq(length, 1 / rate), spread, tilt)
    return unit(fft.irfft(fft.rfft(sound) * shape, length))


def tails(rng: Generator, noises: Array, t60: float, rate: int = RATE) -> Array:
    """Late reverberation from white `noises`, (..., samples), with a gain of 1 in the bass."""
    length = noises.shape[-1]
    times = np.arange(length, dtype=np.float32) / rate
    share = 1 / (1 + (fft.rfftfreq(length, 1 / rate) / rng.uniform(800, 4000)) ** 2)
    bass = fft.irfft(fft.rfft(noises) * share.astype(np.float32), length)
    decay = decibels(-60 * times / t60)
    rise = np.minimum(times / rng.uniform(0.004, 0.03), 1) ** 2
    tail = (bass * decay + (noises - bass) * decay ** rng.uniform(1, 2)) * rise
    return np.asarray(tail / np.linalg.norm(decay * rise) / rms(noises), np.float32)


def convolved(sound: Array, response: Array) -> Array:
    """Circularly, so a clip begins with the tail of an earlier sound."""
    length = sound.shape[-1]
    return np.asarray(fft.irfft(fft.rfft(sound) * fft.rfft(response, length), length))


def span(rng: Generator, length: int) -> Array:
    """A gate that is open for one stretch."""
    size = rng.integers(length // 8, length)
    first = int(rng.integers(-size // 4, length - 3 * size // 4))
    times = np.arange(-first, length - first, dtype=np.float32)
    return np.asarray(np.minimum(times, size - times).clip(0, 400) / 400, np.float32)


def spectrum_of(sound: Array, stft: Stft) -> Array:
    """Every frame that holds some of it, (bins, frames)."""
    return stft.analyse(np.pad(sound, (stft.history, stft.size))[None])[..., 0]


def sound_of(spectrum: Array, stft: Stft, length: int) -> Array:
    """It undoes `spectrum_of`."""
    sound, _ = stft.synthesise(spectrum, np.zeros(stft.history))
    return sound[stft.history :][:length]
