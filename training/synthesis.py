"""The corpus's synthetic sources, which are stored beside the recorded ones."""

import zlib
from pathlib import Path

import numpy as np
import soxr
from numpy.random import Generator

from rankdef_cli.dsp import Array
from training import noises, voices
from training.corpus import NARROW, RATE, Sounds, store
from training.sources import Source

_LENGTH = 6 * RATE
_FILES = {"train": 60, "held": 4}  # for each point of a source's share
_NOISES = (noises.steady, noises.engine, noises.wind, noises.hum, noises.knocks, noises.ringing)
_FROM_NOTHING = {maker.__name__: maker for maker in (*_NOISES, noises.tune)}


def _sound(rng: Generator, name: str, speech: Sounds) -> Array:
    if name == "crowd":
        return noises.crowd(rng, speech, _LENGTH)
    if name in _FROM_NOTHING:
        return _FROM_NOTHING[name](rng, _LENGTH)
    maker = {"whisper": voices.whisper, "song": voices.song}[name]
    return maker(rng, speech.excerpt(rng, _LENGTH, RATE))


def synthesise(source: Source, folder: Path, speech: Sounds) -> None:
    """Add a source's files to one part of a corpus. They may be made of its `speech`."""
    for number in range(round(source.share * _FILES[folder.name])):
        name = f"{source.kind}/{source.name}/{number}.flac"
        rng = np.random.default_rng(zlib.crc32(f"{folder.name}/{name}".encode()))
        # Most speech has no treble to make a voice's from.
        rate = NARROW if source.kind == "speech" else RATE
        store(folder / name, soxr.resample(_sound(rng, source.name, speech), RATE, rate), rate)
