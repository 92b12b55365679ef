"""What one microphone hears, and the voices in it, made on the fly."""

import functools
import io

import numpy as np
import soundfile
from numpy.random import Generator
from scipy import fft

from rankdef_cli.dsp import Array
from training import noises
from training.corpus import RATE, Corpus
from training.shaping import (
    colour,
    convolved,
    decibels,
    log_uniform,
    rms,
    span,
    tails,
    unit,
    wander,
    white,
)
from training.voices import voice

LENGTH = 81920  # samples
_POOL, _FRESH = 600, 3  # talkers and noises to draw from, and how many are new in each step
_EARLY = 0.012  # seconds in which the reflections that are kept fall by a neper


def room_response(rng: Generator, t60: float, direct_over_tail: float) -> Array:
    """The response, and the part of it that is wanted. (2, samples)"""
    response = tails(rng, white(rng, 2048 * int(1 + t60 * 6)), t60)
    echoes = rng.integers(10, 500, rng.integers(0, 9))
    response[echoes] += rng.uniform(-0.15, 0.35, len(echoes))
    response *= decibels(-direct_over_tail)
    response[0] = 1
    kept = np.exp(-np.square(np.arange(len(response), dtype=np.float32) / (2 * _EARLY * RATE)))
    return np.stack([response, response * kept])


@functools.lru_cache(2 * _POOL)
def _talkers(corpus: Corpus, number: int) -> Array:
    """Their spectrum as heard and as wanted, (2, bins)."""
    rng, length = np.random.default_rng([2, number]), LENGTH
    count = rng.choice(3, p=[0.07, 0.7, 0.23])
    t60 = log_uniform(rng, 0.15, 1.8) if rng.random() < 0.75 else 0
    frequencies = fft.rfftfreq(length, 1 / RATE)
    spectra = np.zeros((2, len(frequencies)), np.complex64)
    for talker in range(count):
        dry = voice(rng, corpus.speech, length)
        dry *= decibels(rng.uniform(0, 3) * wander(rng, length, 0.7) - talker * rng.uniform(0, 15))
        if rng.random() < 0.5 + 0.3 * talker:
            dry *= span(rng, length, 0.5)
        shape = colour(rng, frequencies, 3, rng.normal(0, 1.2))
        spectrum = fft.rfft(dry) * shape / rms(shape[: len(shape) // 6])
        if t60:
            room = room_response(rng, t60, rng.uniform(-5, 16) - 8 * max(t60 - 0.5, 0))
            spectrum = spectrum * fft.rfft(room / np.linalg.norm(room[0]), length)
        spectra += spectrum
    return spectra


@functools.lru_cache(2 * _POOL)
def _noise(corpus: Corpus, number: int) -> Array:
    """Its spectrum."""
    rng, length = np.random.default_rng([3, number]), LENGTH
    sound = noises.background(rng)(rng, corpus, length) * decibels(-log_uniform(rng, 1, 30) + 1)
    if rng.random() < 0.6:
        sound += noises.steady(rng, corpus, length) * rms(sound) * decibels(rng.uniform(-25, 0))
    for _ in range(rng.choice(3, p=[0.35, 0.45, 0.2])):
        event = noises.event(rng)(rng, corpus, length)
        if rng.random() < 0.35:
            event *= span(rng, length, 0.3)
        if rng.random() < 0.5:
            room = room_response(rng, log_uniform(rng, 0.2, 1.0), rng.uniform(-8, 8))[0]
            event = unit(convolved(event, room))
        sound += event * decibels(rng.uniform(-18, 0))
    return np.asarray(fft.rfft(unit(sound)))


def passband(rng: Generator, frequencies: Array) -> Array:
    """A recorder's or a line's amplitudes: mostly flat, at times a telephone's."""
    kind = rng.random()
    low = rng.uniform(150, 350) if kind < 0.05 else log_uniform(rng, 10, 150)
    high = rng.uniform(3300, 4000) if kind < 0.08 else rng.uniform(4000, 8000)
    ratios = (frequencies / low) ** 2
    edge = ((high - frequencies) / 150).clip(0, 1) if kind < 0.16 else 1
    return np.asarray(edge * ratios / (1 + ratios), np.float32)


def _coded(rng: Generator, sound: Array) -> Array:
    """Through a lossy codec that adds no delay."""
    file, peak = io.BytesIO(), 2 * np.abs(sound).max()
    subtype, level = rng.choice(["VORBIS", "OPUS"], p=[0.8, 0.2]), rng.uniform(0.88, 0.98)
    soundfile.write(file, sound / peak, RATE, subtype, format="OGG", compression_level=level)
    file.seek(0)
    return np.asarray(soundfile.read(file, len(sound), dtype="float32", fill_value=0)[0] * peak)


def mixture(rng: Generator, corpus: Corpus, step: int) -> Array:
    """The sound and what is wanted of it, (2, LENGTH). A voice in it has an RMS of about 1.

    Talkers and noises cost most to make, so each serves a few mixtures in nearby steps.
    """
    talkers, noise = _FRESH * step + rng.integers(_POOL, size=2)
    spectra, length = _talkers(corpus, talkers).copy(), LENGTH
    snr = rng.uniform(25, 60) if rng.random() < 0.12 else rng.triangular(-8, 5, 28)
    spectra[0] += _noise(corpus, noise) * decibels(-snr)
    pair = fft.irfft(spectra * passband(rng, fft.rfftfreq(length, 1 / RATE)), length)
    mishap = rng.random()
    if mishap < 0.03:
        pair[0] = _coded(rng, pair[0])
    elif mishap < 0.05:
        limit = np.abs(pair[0]).max() * rng.uniform(0.2, 0.7)
        pair[0] = pair[0].clip(-limit, limit)
    elif mishap < 0.15:  # muted, or at the start of a file
        pair[:, : int(log_uniform(rng, 200, 0.6 * length))] *= rng.choice([0, 0, 1e-3])
    if rng.random() < 0.7:
        pair[0] += (rng.random(length, np.float32) - 0.5) * decibels(rng.uniform(-70, -35))
    return np.asarray(pair, np.float32)
