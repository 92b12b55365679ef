"""One dry voice: the corpus's speech, or a whisper or a song that is made from it."""

import numpy as np
from numpy.random import Generator
from scipy import fft

from rankdef_cli.dsp import Array
from training.corpus import RATE, STFT, Sounds, filtered, spectrum_of
from training.shaping import decibels, log_uniform, rms, unit, wander, white


def _envelopes(speech: Array) -> Array:
    """The vocal tract's amplitudes without the pitch, (bins, frames)."""
    sizes = np.abs(spectrum_of(speech))
    cepstra = fft.irfft(np.log(sizes + 0.02 * sizes.mean(0) + 1e-9), axis=0)
    cepstra[30:-29] = 0
    return np.asarray(np.exp(fft.rfft(cepstra, axis=0).real))


def _spoken(source: Array, envelopes: Array) -> Array:
    return unit(filtered(spectrum_of(source), envelopes, len(source)))


def whisper(rng: Generator, speech: Array) -> Array:
    ratios = (STFT.frequencies[:, None] / log_uniform(rng, 100, 1200)) ** 2
    return _spoken(white(rng, len(speech)), _envelopes(speech) * (ratios / (1 + ratios)))


def song(rng: Generator, speech: Array) -> Array:
    """Notes on the vowels of `speech`, some held for seconds, with jitter and vibrato."""
    length, envelopes = len(speech), _envelopes(speech)
    vowels = np.argsort(envelopes[8:64].sum(0))[-envelopes.shape[1] // 4 :]
    mean, key = log_uniform(rng, 0.4, 5), log_uniform(rng, 90, 450)
    notes = np.cumsum(rng.random(envelopes.shape[1]) < 1 / (mean * STFT.frame_rate))
    count = notes[-1] + 1
    sung = np.r_[True, rng.random(count - 1) < 0.75][rng.permutation(count)]
    shapes = (envelopes[:, rng.choice(vowels, count)] * sung)[:, notes]
    steps = np.convolve(np.pad(rng.integers(-5, 6, count)[notes], 4, "edge"), np.ones(9) / 9)[8:-8]
    times = np.arange(length) / RATE
    vibrato = log_uniform(rng, 0.002, 0.04) * np.sin(2 * np.pi * rng.uniform(4.5, 7) * times)
    jitter = rng.uniform(0.001, 0.006) * (wander(rng, length, 30) + wander(rng, length, 3))
    pitch = key * 2 ** (np.repeat(steps, STFT.hop)[:length] / 12) * (1 + vibrato + jitter)
    half = np.pi * (np.cumsum(pitch) / RATE % 1) + 1e-6
    harmonics = np.floor(RATE / 2 / pitch)
    pulses = np.sin((2 * harmonics + 1) * half) / np.sin(half) - 1  # a sum of equal cosines
    source = unit(pulses) + log_uniform(rng, 0.01, 0.2) * white(rng, length)
    return unit(_spoken(source, shapes) * decibels(rng.uniform(0, 2) * wander(rng, length, 3)))


def voice(rng: Generator, speech: Sounds, length: int) -> Array:
    """With an RMS of 1, unless the excerpt is nearly silent."""
    sound, kind = speech.played(rng, length, 0.16), rng.random()
    if rms(sound) < 0.1:
        return sound
    if kind < 0.04:
        return whisper(rng, sound)
    return song(rng, sound) if kind < 0.08 else unit(sound)
