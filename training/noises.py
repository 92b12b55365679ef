"""Synthetic noises, of the kinds that the recorded ones lack. Each has an RMS of 1."""

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from rankdef_cli.dsp import Array
from training.corpus import RATE, Sounds
from training.shaping import (
    coloured,
    convolved,
    decibels,
    log_uniform,
    tails,
    unit,
    wander,
    white,
)


def _cycles(rng: Generator, pitch: Array, harmonics: int, tilt: float) -> Array:
    """A random periodic wave that follows `pitch`, in Hz."""
    numbers = np.arange(1, harmonics + 1)
    sizes = decibels(rng.uniform(2, 10) * white(rng, harmonics) + tilt * np.log2(numbers))
    table = np.fft.irfft(np.r_[0, sizes * np.exp(2j * np.pi * rng.random(harmonics))], 1 << 16)
    phases = np.cumsum(pitch * (len(table) / RATE), dtype=float).astype(int)
    return unit(table[phases % len(table)])


def steady(rng: Generator, length: int) -> Array:
    sound = coloured(rng, white(rng, length), rng.uniform(0, 7), rng.uniform(-8, 1))
    return unit(sound * decibels(log_uniform(rng, 0.1, 3) * wander(rng, length, 1)))


def engine(rng: Generator, length: int) -> Array:
    drift = log_uniform(rng, 0.003, 0.2) * wander(rng, length, 0.5)
    pitch = log_uniform(rng, 10, 70) * np.exp(drift + 0.005 * wander(rng, length, 20))
    firing = _cycles(rng, pitch, int(rng.integers(5, 50)), rng.uniform(-9, -2))
    rumble = coloured(rng, white(rng, length), 4, rng.uniform(-10, -3))
    return unit(firing * log_uniform(rng, 0.2, 2) + rumble * (1 + rng.uniform(0, 0.4) * firing))


def wind(rng: Generator, length: int) -> Array:
    gusts = wander(rng, length, rng.uniform(0.5, 4)) + 0.5 * wander(rng, length, 25)
    air = coloured(rng, white(rng, length), 3, rng.uniform(-14, -6))
    return unit(air * decibels(rng.uniform(3, 8) * gusts))


def hum(rng: Generator, length: int) -> Array:
    """Mains, or a fan's whine."""
    pitch = rng.choice([50, 60, 100, 120, log_uniform(rng, 200, 18000)])
    harmonics = max(1, int(log_uniform(rng, 0.02, 1) * RATE / 2 / pitch))
    return _cycles(rng, np.full(length, pitch), harmonics, rng.uniform(-10, 0))


def crowd(rng: Generator, speech: Sounds, length: int) -> Array:
    """So many voices, so far off, that none stands out."""
    count = int(log_uniform(rng, 6, 24))
    voices = sum(rng.uniform(0.6, 1) * speech.excerpt(rng, length, RATE, 0.1) for _ in range(count))
    room = tails(rng, white(rng, RATE // 2), rng.uniform(0.3, 1.2))
    room[0] = rng.uniform(0, 1)
    return coloured(rng, convolved(np.asarray(voices, np.float32), room), 3, rng.uniform(-3, 1))


def knocks(rng: Generator, length: int) -> Array:
    """Things that are struck: cups, cutlery, keys, doors, chimes."""
    times, sound = np.arange(RATE // 2, dtype=np.float32) / RATE, np.zeros(length + RATE, "f4")
    for _ in range(kinds := rng.integers(1, 6)):
        modes = log_uniform(rng, 60, 4000) * rng.uniform(3, 20) ** rng.random(
            (rng.integers(2, 14), 1)
        )
        decays = log_uniform(rng, 2, 200) * rng.uniform(1, 2, modes.shape)
        rings = np.sin(2 * np.pi * modes.clip(0, 20000).astype("f4") * times)
        click = coloured(rng, white(rng, len(times)), 5, rng.uniform(-6, 2))
        hit = (rings * np.exp(-decays.astype("f4") * times)).sum(0) * rng.random()
        hit = unit(hit + click * np.exp(-log_uniform(rng, 20, 600) * times))
        for start in rng.integers(
            length, size=1 + int(log_uniform(rng, 0.4, 16) * length / RATE / kinds)
        ):
            sound[start : start + len(hit)] += hit * decibels(rng.normal(0, 5))
    return unit(sound[:length])


def tune(rng: Generator, length: int) -> Array:
    """Plucked or held notes at exact pitches, as an instrument plays them."""
    sound, beat = np.zeros(length, np.float32), int(log_uniform(rng, 0.12, 0.8) * RATE)
    for _ in range(rng.integers(1, 4)):
        size, key = beat * rng.integers(1, 4), log_uniform(rng, 60, 900)
        notes = key * 2 ** (rng.integers(0, 13, length // size + 1) / 12)
        times = np.arange(size, dtype=np.float32) / RATE
        shape = np.exp(-log_uniform(rng, 0.5, 15) * times)
        shape *= np.minimum(np.minimum(times, times[::-1]) / log_uniform(rng, 0.002, 0.03), 1)
        wave = _cycles(rng, np.repeat(notes, size), min(40, int(9000 / key)), rng.uniform(-14, -5))
        sound += (wave * np.tile(shape, len(notes)))[:length] * rng.uniform(0.3, 1)
    return unit(sound)


def ringing(rng: Generator, length: int) -> Array:
    """A telephone or an alarm: bursts of a trill between a few pitches."""
    times = np.arange(length) / RATE
    pitches = log_uniform(rng, 350, 3000) * rng.uniform(1, 1.5, rng.integers(1, 4))
    trill = pitches[(times * log_uniform(rng, 2, 40)).astype(int) % len(pitches)]
    bursts = times * log_uniform(rng, 0.3, 4) % 1 < rng.uniform(0.3, 0.8)
    gate = ndimage.uniform_filter1d(bursts.astype(np.float32), int(log_uniform(rng, 50, 1000)))
    return unit(_cycles(rng, trill, int(rng.integers(1, 6)), rng.uniform(-15, -3)) * gate)
