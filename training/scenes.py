"""Scenes with several microphones, stored as the postfilter sees them after rankdef's beams.

A stored scene is (7, frames, bins): the amplitudes of the beam, of the four clues and of the
wanted speech, and the cosine of the angle between the beam and that speech.
"""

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
from training import noises
from training.batches import compared
from training.corpus import RATE, Corpus
from training.rooms import Room, knots_for
from training.shaping import coloured, decibels, log_uniform, rms, span, white
from training.voices import voice

_LENGTH = 1 << 18  # samples
_MICS = {2: 0.38, 3: 0.1, 4: 0.28, 6: 0.12, 8: 0.12}
_STEADY = 4.0  # seconds for which a beam's response to a talker is taken not to change
_LEAD_IN = 1.5  # seconds


def _around(rng: Generator, centre: Array, distance: float) -> Array:
    angle = rng.uniform(0, 2 * np.pi)
    return np.asarray(
        centre + distance * np.array([np.cos(angle), np.sin(angle), rng.random() / 3])
    )


def _stage(rng: Generator) -> tuple[Room, list[Array]]:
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
    return Room(size, log_uniform(rng, 0.15, 0.9), np.clip(mics, 0.05, size - 0.05)), seats


def _talk(
    rng: Generator, corpus: Corpus, room: Room, seats: list[Array], start: int, echo: float
) -> Array:
    """The sound at the microphones, then each talker's direct sound. (mics + talkers, samples)"""
    mics, talker = len(room.mics), 0
    out = np.zeros((mics + len(seats), _LENGTH), np.float32)
    levels = decibels(rng.normal(0, 3.5, len(seats)))
    echoes = echo * rng.uniform(0.4, 1, len(seats))
    overlap, pace = rng.choice([0.1, 0.4, 1]) * (len(seats) > 1), rng.choice([0, 0.015, 0.03])
    stride = _around(rng, np.zeros(3), 0.08) * [1, 1, 0] * (rng.random() < 0.1)
    while start < _LENGTH - RATE:
        length = 4096 * int(log_uniform(rng, 3, 30))
        edges = np.minimum(np.arange(length), np.arange(length)[::-1]).clip(0, 300) / 300
        dry = coloured(rng, voice(rng, corpus.speech, length) * edges, 2) * levels[talker]
        knots = knots_for(length) if stride.any() else 1 + bool(pace) * (1 + length // RATE)
        path = seats[talker] + np.arange(knots)[:, None] * stride
        seats[talker], stride = room.inside(path[-1]), -stride
        image, direct = room.heard(rng, dry, path + rng.normal(0, pace, path.shape), echoes[talker])
        out[:mics, start:][:, : len(direct)] += image[:, : _LENGTH - start]
        out[mics + talker, start:][: len(direct)] += direct[: _LENGTH - start]
        early = rng.random() < overlap
        start += int(
            length * rng.uniform(0.2, 0.9) if early else length + rng.exponential(RATE / 2)
        )
        talker = (talker + int(rng.integers(1, max(len(seats), 2)))) % len(seats)
    return out


def _from_a_spot(rng: Generator, room: Room, sound: Array) -> Array:
    image = room.heard(rng, sound, rng.random((1, 3)) * room.size, 1)[0][:, :_LENGTH]
    return image / rms(image)


def _noise(rng: Generator, corpus: Corpus, room: Room) -> Array:
    mics, sound = len(room.mics), noises.background(rng)(rng, corpus, _LENGTH)
    total = room.diffuse(np.stack([np.roll(sound, mic * _LENGTH // mics) for mic in range(mics)]))
    total *= decibels(1 - log_uniform(rng, 1, 25))
    for _ in range(rng.choice(4, p=[0.25, 0.4, 0.25, 0.1])):
        event = noises.event(rng) if rng.random() < 0.8 else noises.background(rng)
        gate = span(rng, _LENGTH, 2) if rng.random() < 0.4 else 1
        image = _from_a_spot(rng, room, event(rng, corpus, _LENGTH) * gate)
        total += image * decibels(rng.uniform(-12, 0))
    own = coloured(rng, white(rng, mics, _LENGTH), 2, rng.uniform(-4, 0))
    total += own * rms(total) * decibels(rng.uniform(-40, -8))
    return np.asarray(total / rms(total))


def _postfilter_inputs(sound: Array, settings: Settings) -> tuple[int, list[Array]] | None:
    """The first frame that is filtered, and from there the beam and its clues, (bins, frames).

    None if too few are filtered by an array, or some in between are not.
    """
    source, calls = array_source(sound.T, RATE), dict[int, list[Array]]()

    def record(block: Block, found: Filtered) -> None:
        if len(block.channels.rows) > 1:
            powers = clues(block, found.estimates, found.noise_psd)
            calls[block.first] = [found.estimates.beam, *powers]

    run(source, plan := make_plan(source, settings), lambda _: None, lambda _: None, [record])
    inputs = [np.hstack(x) for x in zip(*calls.values(), strict=True)]
    whole = plan.stft.count(_LENGTH)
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


def make_scene(corpus: Corpus, folder: Path, number: int, config: str) -> None:
    """Store it, unless too little of it goes through a beam."""
    rng = np.random.default_rng([4, number])
    settings = load_settings(config, postfilter="decision-directed", threads=1)
    stft = Stft.design(RATE, settings.frame_ms, settings.overlap)
    path = folder / f"{config}-{number}-{stft.hop}.npy"
    if path.exists():
        return
    room, seats = _stage(rng)
    mics, told = len(room.mics), rng.random() < 0.15
    studio = rng.random() < 0.12
    echo = log_uniform(rng, 0.01, 0.6) if studio else 1
    snr = rng.uniform(20, 60) if studio else rng.triangular(-6, 7, 36)
    start = round(RATE * (_LEAD_IN if told else rng.choice([0, rng.exponential(1)])))
    sound, directs = np.split(_talk(rng, corpus, room, seats, min(start, 4 * RATE), echo), [mics])
    level = rms(sound)
    sound += _noise(rng, corpus, room) * level * decibels(-snr)
    if told and mics > 2 and rng.random() < 0.6:  # a voice that is given as noise
        radio = np.concatenate([corpus.speech.played(rng, _LENGTH // 8, 0.1) for _ in range(8)])
        sound += _from_a_spot(rng, room, radio) * level * decibels(rng.uniform(-10, 3))
    sound *= decibels(rng.normal(0, 1, (mics, 1)))
    if not (
        found := _postfilter_inputs(sound, replace(settings, lead_in=_LEAD_IN if told else None))
    ):
        return
    first, (beam, *powers) = found
    padded = np.pad(directs, ((0, 0), (stft.history, 2 * stft.size)))
    spectra = stft.analyse(padded)[:, first : first + beam.shape[1]].transpose(2, 0, 1)
    wanted, cosines = compared(beam, _wanted(beam, spectra, stft))
    sizes = np.array([np.abs(beam), *np.sqrt(np.clip(powers, 0, None)), wanted]) * (
        0.6 / rms(wanted)
    )
    stored = np.concatenate([sizes.clip(0, 6e4), cosines[None]]).mT.astype(np.float16, order="C")
    with path.with_suffix(".part").open("wb") as file:
        np.save(file, stored)
    path.with_suffix(".part").replace(path)
