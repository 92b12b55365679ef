"""Scenes with several microphones, stored as the postfilter sees them after rankdef's beams.

A stored scene is (frames, columns). Its columns are the real and imaginary parts of the fine bins
of the beam and of the wanted speech, and then the cells' amplitudes of those two and of the clues.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import TINY, power
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.engine.engine import run
from rankdef_cli.engine.plan import make_plan
from rankdef_cli.filters.block import Block, Filtered
from rankdef_cli.filters.postfilter import clues
from rankdef_cli.io.audio.reading import array_source
from rankdef_cli.io.text.config import load_settings
from rankdef_cli.settings import Settings
from training.cells import CLUES, FINE, pooling
from training.corpus import NARROW, RATE, Corpus
from training.rooms import Room
from training.shaping import coloured, decibels, log_uniform, rms, span, unit, white

_SECONDS = 16.384
_LIVE, _WIDE = 4, 5  # one scene in so many goes through `live`, and is at 48 kHz
_MICS = {2: 0.38, 3: 0.1, 4: 0.28, 6: 0.12, 8: 0.12}
_STEADY = 4.0  # seconds for which a beam's response to a talker is taken not to change
_DROWNED = 0.12  # the share with a noise so loud and so direct that only a beam uncovers the voice
_LEAD_IN = 1.5  # seconds
_FRAME_ENERGY = 400  # of a voice with an RMS of 1 at 48 kHz, as the mixtures have


def _around(rng: Generator, centre: Array, distance: float) -> Array:
    angle = rng.uniform(0, 2 * np.pi)
    return np.asarray(
        centre + distance * np.array([np.cos(angle), np.sin(angle), rng.random() / 3])
    )


def _stage(rng: Generator, rate: int) -> tuple[Room, list[Array]]:
    """A room, and the talkers' seats. At times each seat has a microphone of its own."""
    size = np.array([log_uniform(rng, 3.5, 11), log_uniform(rng, 3, 8), rng.uniform(2.4, 4)])
    centre, count = size * rng.uniform(0.3, 0.6, 3), rng.choice(list(_MICS), p=list(_MICS.values()))
    shape = [[1, 0, 0], [1, 1, 0], [1, 1, 1]][rng.integers(3)]
    spots = rng.normal(size=(count, 3)) * shape
    spots *= log_uniform(rng, 0.04, 0.35) / (np.linalg.norm(np.ptp(spots, axis=0)) + TINY**0.2)
    mics, far = centre + spots - spots.mean(0), log_uniform(rng, 0.35, 1.3 if count < 3 else 2.2)
    talkers = rng.choice([1, 2, 3, 4], p=[0.5, 0.3, 0.1, 0.1])
    seats = [_around(rng, centre, far * rng.uniform(0.8, 1.5)) for _ in range(talkers)]
    if count < 5 and rng.random() < 0.15:
        seats = [_around(rng, centre, rng.uniform(0.6, 1.2)) for _ in range(count)]
        mics = np.array([_around(rng, seat, rng.uniform(0.1, 0.3)) for seat in seats])
    t60 = log_uniform(rng, 0.15, 0.9) if rng.random() < 0.9 else rng.uniform(0.9, 1.5)
    return Room(size, t60, np.clip(mics, 0.05, size - 0.05), rate), seats


def _voice(rng: Generator, corpus: Corpus, rate: int) -> Array:
    """One turn, dry, with an RMS of 1 unless it is nearly silent."""
    length = round(0.256 * rate) * int(log_uniform(rng, 3, 30))
    sound = corpus.speech.excerpt(rng, length, rate, 0.7 if rng.random() < 0.08 else 0.15)
    edges = np.minimum(np.arange(length), np.arange(length)[::-1]) / (0.02 * rate)
    return coloured(rng, sound * edges.clip(0, 1), 2, rate=rate) * min(rms(sound) / 0.3, 1)


def _talk(
    rng: Generator, corpus: Corpus, room: Room, seats: list[Array], start: int, echo: float
) -> Array:
    """The sound at the microphones, then each talker's direct sound. (mics + talkers, samples)"""
    mics, talker, rate, whole = len(room.mics), 0, room.rate, round(_SECONDS * room.rate)
    out = np.zeros((mics + len(seats), whole), np.float32)
    levels = decibels(rng.normal(0, 3.5, len(seats)))
    echoes = echo * rng.uniform(0.4, 1, len(seats))
    overlap, pace = rng.choice([0.1, 0.4, 1]) * (len(seats) > 1), rng.choice([0, 0.015, 0.03])
    stride = _around(rng, np.zeros(3), 0.1) * [1, 1, 0] * (rng.random() < 0.15)
    while start < whole - rate:
        dry = _voice(rng, corpus, rate) * levels[talker]
        seconds = len(dry) / rate
        knots = 2 + int(4 * seconds) if stride.any() else 2 + int(seconds) if pace else 1
        path = seats[talker] + np.arange(knots)[:, None] * stride
        seats[talker], stride = room.inside(path[-1]), -stride
        image, direct = room.heard(rng, dry, path + rng.normal(0, pace, path.shape), echoes[talker])
        out[:mics, start:][:, : len(direct)] += image[:, : whole - start]
        out[mics + talker, start:][: len(direct)] += direct[: whole - start]
        early = rng.random() < overlap
        start += int(
            rate * (seconds * rng.uniform(0.2, 0.9) if early else seconds + rng.exponential(0.5))
        )
        talker = (talker + int(rng.integers(1, max(len(seats), 2)))) % len(seats)
    return out


def _from_a_spot(rng: Generator, room: Room, sound: Array, echo: float = 1.0) -> Array:
    return unit(room.heard(rng, sound, rng.random((1, 3)) * room.size, echo)[0][:, : len(sound)])


def _noise(rng: Generator, corpus: Corpus, room: Room) -> Array:
    """A diffuse noise, up to three from spots in the room, and the microphones' own."""
    mics, rate, length = len(room.mics), room.rate, round(_SECONDS * room.rate)
    sound = coloured(rng, corpus.noise.excerpt(rng, length, rate, 0.2), 3, rate=rate)
    total = room.diffuse(np.stack([np.roll(sound, rng.integers(length)) for _ in range(mics)]))
    total *= decibels(1 - log_uniform(rng, 1, 25))
    for _ in range(rng.choice(4, p=[0.25, 0.4, 0.25, 0.1])):
        sounds = corpus.music if rng.random() < 0.15 else corpus.noise
        event = coloured(rng, sounds.excerpt(rng, length, rate, 0.2), 3, rate=rate)
        gate = span(rng, length) if rng.random() < 0.4 else 1
        total += _from_a_spot(rng, room, event * gate) * decibels(rng.uniform(-12, 0))
    own = coloured(rng, white(rng, mics, length), 2, rng.uniform(-4, 0), rate)
    return unit(total + own * rms(total) * decibels(rng.uniform(-40, -8)))


def _postfilter_inputs(
    sound: Array, stft: Stft, settings: Settings
) -> tuple[int, list[Array]] | None:
    """The first frame that is filtered, and from there the beam and its clues, (bins, frames).

    None if too few are filtered by an array, or some in between are not.
    """
    source, calls = array_source(sound.T, stft.rate), dict[int, list[Array]]()

    def record(block: Block, found: Filtered) -> None:
        if len(block.channels.rows) > 1:
            powers = clues(block, found.estimates, found.noise_psd)
            calls[block.first] = [np.vstack([found.estimates.beam, block.treble]), *powers]

    run(source, make_plan(source, settings), lambda _: None, lambda _: None, [record])
    inputs = [np.hstack(x) for x in zip(*calls.values(), strict=True)]
    whole = stft.count(sound.shape[1])
    if not calls or min(calls) > whole / 5 or min(calls) + inputs[0].shape[1] < whole:
        return None
    return min(calls), inputs


def _wanted(beam: Array, directs: Array, stft: Stft) -> Array:
    """The part of the beam that follows the talkers' direct sounds, (talkers, bins, frames)."""

    def mean(values: Array) -> Array:
        return np.asarray(
            ndimage.uniform_filter1d(values, stft.frames_in(_STEADY), mode="constant")
        )

    parts, voiced = np.zeros_like(directs), slice(*np.searchsorted(stft.frequencies, (300, 3000)))
    for talker in [*range(len(directs))] * min(len(directs), 2):
        direct, rest = directs[talker], beam - parts.sum(0) + parts[talker]
        products, powers = rest * direct.conj(), power(direct)
        response = mean(products) / (mean(powers) + 0.01 * powers.mean(1, keepdims=True) + TINY)
        # Where noise drowns the talker, the fit is mostly chance.
        most = 2 * np.median(np.abs(products[voiced].sum(1)) / (powers[voiced].sum(1) + TINY))
        parts[talker] = direct * response * np.minimum(1, most / (np.abs(response) + TINY))
    return np.asarray(parts.sum(0))


def _recording(rng: Generator, corpus: Corpus, rate: int, *, told: bool) -> list[Array]:
    """The microphones' sound, and each talker's direct sound. A `told` one has a lead-in."""
    room, seats = _stage(rng, rate)
    mics, studio = len(room.mics), rng.random() < 0.12
    echo = log_uniform(rng, 0.01, 0.6) if studio else 1
    snr = rng.uniform(20, 60) if studio else rng.triangular(-6, 7, 36)
    start = round(rate * (_LEAD_IN if told else rng.choice([0, min(rng.exponential(1), 4)])))
    sound, directs = np.split(_talk(rng, corpus, room, seats, start, echo), [mics])
    level = rms(sound)
    sound += _noise(rng, corpus, room) * level * decibels(-snr)
    if rng.random() < _DROWNED:
        loud = coloured(rng, corpus.noise.excerpt(rng, sound.shape[1], rate, 0.2), 3, rate=rate)
        image = _from_a_spot(rng, room, loud, log_uniform(rng, 0.003, 0.3))
        sound += image * level * decibels(rng.uniform(0, 20))
    if told and mics > 2 and rng.random() < 0.6:  # a voice that is given as noise
        radio = corpus.speech.excerpt(rng, sound.shape[1], rate, 0.1)
        sound += _from_a_spot(rng, room, radio) * level * decibels(rng.uniform(-10, 3))
    return [sound * decibels(rng.normal(0, 1, (mics, 1))), directs]


def _store(path: Path, heard: Array, wanted: Array, powers: Sequence[Array]) -> None:
    """Write amplitudes, (frames, columns), as `beams.Beams` reads them."""
    bins = [part[:FINE].T for x in (heard, wanted) for part in (x.real, x.imag)]
    whole = pooling(len(heard))
    cells = [np.sqrt(x.T.clip(0) @ whole[: len(x)]) for x in (power(heard), power(wanted), *powers)]
    scale = np.sqrt(_FRAME_ENERGY / power(wanted).sum(0).mean())
    with path.with_suffix(".part").open("wb") as file:
        np.save(file, (np.hstack(bins + cells) * scale).clip(-6e4, 6e4).astype(np.float16))
    path.with_suffix(".part").replace(path)


def make_scene(corpus: Corpus, folder: Path, number: int) -> None:
    """Store its beam, unless too little of it goes through one, and at times its summed power."""
    rng, config = np.random.default_rng([4, number]), "default" if number % _LIVE else "live"
    told = rng.random() < 0.15
    settings = load_settings(config, postfilter="decision-directed", threads=1)
    stft = Stft.design(NARROW if number % _WIDE else RATE, settings.frame_ms, settings.overlap)
    sound, directs = _recording(rng, corpus, stft.rate, told=told)
    found = _postfilter_inputs(sound, stft, replace(settings, lead_in=_LEAD_IN if told else None))
    if not found:
        return
    first, (beam, *powers) = found

    def spectra(sounds: Array) -> Array:
        padded = np.pad(sounds, ((0, 0), (stft.history, 2 * stft.size)))
        return stft.analyse(padded)[:, first : first + beam.shape[1]].transpose(2, 0, 1)

    talkers = spectra(directs)
    _store(folder / f"{config}-{number}.npy", beam, _wanted(beam, talkers, stft), powers)
    if number % _LIVE == 1 and not told:
        mics = spectra(sound)
        wanted = np.stack([_wanted(mic, talkers, stft) for mic in mics])
        phases = np.exp(1j * np.angle(mics[0]))
        heard, wanted = (np.sqrt(power(x).sum(0)) * phases for x in (mics, wanted))
        _store(folder / f"summed-{number}.npy", heard, wanted, [np.zeros(heard.shape)] * CLUES)
