"""One noise: the corpus's, or a made one of a kind that it lacks. Each has an RMS of 1."""

from collections.abc import Callable, Iterable

import numpy as np
from numpy.random import Generator

from rankdef_cli.dsp import Array
from training.corpus import RATE, Corpus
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

Maker = Callable[[Generator, Corpus, int], Array]


def _cycles(rng: Generator, pitch: Array, harmonics: int, tilt: float) -> Array:
    """A random periodic wave that follows `pitch`, in Hz."""
    numbers = np.arange(1, harmonics + 1)
    sizes = decibels(rng.uniform(2, 10) * white(rng, harmonics) + tilt * np.log2(numbers))
    table = np.fft.irfft(np.r_[0, sizes * np.exp(2j * np.pi * rng.random(harmonics))], 1 << 14)
    phases = np.cumsum(pitch * (len(table) / RATE), dtype=float).astype(int)
    return unit(table[phases % len(table)])


def recorded(rng: Generator, corpus: Corpus, length: int) -> Array:
    sound = corpus.noise.played(rng, length, 0.5)
    return coloured(rng, sound[::-1] if rng.random() < 0.15 else sound, 5, rng.uniform(-3, 2))


def steady(rng: Generator, corpus: Corpus, length: int) -> Array:
    sound = coloured(rng, white(rng, length), rng.uniform(0, 7), rng.uniform(-8, 1))
    return unit(sound * decibels(log_uniform(rng, 0.1, 3) * wander(rng, length, 1)))


def engine(rng: Generator, corpus: Corpus, length: int) -> Array:
    drift = log_uniform(rng, 0.003, 0.2) * wander(rng, length, 0.5)
    pitch = log_uniform(rng, 10, 70) * np.exp(drift + 0.005 * wander(rng, length, 20))
    firing = _cycles(rng, pitch, int(rng.integers(5, 50)), rng.uniform(-9, -2))
    rumble = coloured(rng, white(rng, length), 4, rng.uniform(-10, -3))
    return unit(firing * log_uniform(rng, 0.2, 2) + rumble * (1 + rng.uniform(0, 0.4) * firing))


def wind(rng: Generator, corpus: Corpus, length: int) -> Array:
    gusts = wander(rng, length, rng.uniform(0.5, 4)) + 0.5 * wander(rng, length, 25)
    air = coloured(rng, white(rng, length), 3, rng.uniform(-14, -6))
    return unit(air * decibels(rng.uniform(3, 8) * gusts))


def hum(rng: Generator, corpus: Corpus, length: int) -> Array:
    """Mains, or a fan's whine."""
    pitch = rng.choice([50, 60, 100, 120, log_uniform(rng, 200, 6000)])
    harmonics = max(1, int(log_uniform(rng, 0.05, 1) * RATE / 2 / pitch))
    return _cycles(rng, np.full(length, pitch), harmonics, rng.uniform(-10, 0))


def crowd(rng: Generator, corpus: Corpus, length: int) -> Array:
    """So many voices, so far off, that none stands out."""
    count = int(log_uniform(rng, 6, 30))
    voices = sum(rng.uniform(0.5, 1) * corpus.speech.excerpt(rng, length) for _ in range(count))
    room = tails(rng, white(rng, RATE // 2), rng.uniform(0.3, 1.2))
    room[0] = rng.uniform(0, 1)
    return coloured(rng, convolved(np.asarray(voices, np.float32), room), 3, rng.uniform(-3, 1))


def knocks(rng: Generator, corpus: Corpus, length: int) -> Array:
    """Things that are struck: cups, cutlery, keys, doors, chimes."""
    times, sound = np.arange(RATE // 2, dtype=np.float32) / RATE, np.zeros(length + RATE, "f4")
    for _ in range(kinds := rng.integers(1, 6)):
        modes = log_uniform(rng, 60, 3000) * rng.uniform(3, 20) ** rng.random(
            (rng.integers(2, 14), 1)
        )
        decays = log_uniform(rng, 2, 200) * rng.uniform(1, 2, modes.shape)
        rings = np.sin(2 * np.pi * modes.clip(0, 7900).astype("f4") * times)
        click = coloured(rng, white(rng, len(times)), 5, rng.uniform(-6, 2))
        hit = (rings * np.exp(-decays.astype("f4") * times)).sum(0) * rng.random()
        hit = unit(hit + click * np.exp(-log_uniform(rng, 20, 600) * times))
        for start in rng.integers(
            length, size=1 + int(log_uniform(rng, 0.4, 16) * length / RATE / kinds)
        ):
            sound[start : start + len(hit)] += hit * decibels(rng.normal(0, 5))
    return unit(sound[:length])


def tune(rng: Generator, corpus: Corpus, length: int) -> Array:
    """Plucked or held notes at exact pitches, as an instrument or a ring tone plays them."""
    sound, beat = np.zeros(length, np.float32), int(log_uniform(rng, 0.12, 0.8) * RATE)
    for _ in range(rng.integers(1, 4)):
        size, key = beat * rng.integers(1, 4), log_uniform(rng, 60, 900)
        notes = key * 2 ** (rng.integers(0, 13, length // size + 1) / 12)
        times = np.arange(size, dtype=np.float32) / RATE
        shape = np.exp(-log_uniform(rng, 0.5, 15) * times)
        shape *= np.minimum(np.minimum(times, times[::-1]) / log_uniform(rng, 0.002, 0.03), 1)
        wave = _cycles(rng, np.repeat(notes, size), min(20, int(4000 / key)), rng.uniform(-14, -5))
        sound += (wave * np.tile(shape, len(notes)))[:length] * rng.uniform(0.3, 1)
    return unit(sound)


_BACKGROUNDS = {recorded: 0.36, steady: 0.22, crowd: 0.26, engine: 0.12, wind: 0.04}
_EVENTS = {recorded: 0.54, knocks: 0.22, tune: 0.1, hum: 0.06, wind: 0.04, engine: 0.04}


def _drawn(rng: Generator, odds: Iterable[tuple[Maker, float]]) -> Maker:
    makers, shares = zip(*odds, strict=True)
    maker: Maker = makers[rng.choice(len(makers), p=shares)]
    return maker


def background(rng: Generator) -> Maker:
    """A kind of noise that fills a place."""
    return _drawn(rng, _BACKGROUNDS.items())


def event(rng: Generator) -> Maker:
    """A kind of noise that comes from one thing."""
    return _drawn(rng, _EVENTS.items())
