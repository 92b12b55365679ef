"""Whispers and song, which are scarce in public, made from speech."""

import numpy as np
from numpy.random import Generator
from scipy import fft

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.stft import Stft
from training.corpus import RATE
from training.shaping import decibels, log_uniform, sound_of, spectrum_of, unit, wander, white

STFT = Stft.design(RATE, 32, 0.75)


def _envelopes(speech: Array) -> Array:
    """The vocal tract's amplitudes without the pitch, (bins, frames)."""
    sizes = np.abs(spectrum_of(speech, STFT))
    cepstra = fft.irfft(np.log(sizes + 0.01 * sizes.mean(0) + 1e-9), axis=0)
    cepstra[90:-89] = 0
    return np.asarray(np.exp(fft.rfft(cepstra, axis=0).real))


def _spoken(source: Array, envelopes: Array) -> Array:
    return unit(sound_of(spectrum_of(source, STFT) * envelopes, STFT, len(source)))


def whisper(rng: Generator, speech: Array) -> Array:
    ratios = (STFT.frequencies[:, None] / log_uniform(rng, 100, 1200)) ** 2
    return _spoken(white(rng, len(speech)), _envelopes(speech) * (ratios / (1 + ratios)))


def song(rng: Generator, speech: Array) -> Array:
    """Notes on the vowels of `speech`, some held for seconds, with jitter and vibrato."""
    length, envelopes = len(speech), _envelopes(speech)
    vowels = np.argsort(envelopes[8:64].sum(0))[-envelopes.shape[1] // 4 :]
    mean, key = log_uniform(rng, 0.4, 5), log_uniform(rng, 90, 600)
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
