"""A prepared corpus in memory: each kind of sound as one array, and how often to draw each file."""

from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile
import soxr
from numpy.random import Generator

from rankdef_cli.dsp import Array
from training.sources import sources

RATE, NARROW = 48000, 16000  # a file with nothing above 8 kHz has the second rate
UNIT = 1000  # the RMS of each file's samples


def store(path: Path, sound: Array, rate: int) -> None:
    """Write one file of the corpus."""
    path.parent.mkdir(parents=True, exist_ok=True)
    samples = (sound * (UNIT / sound.std())).round().clip(-32767, 32767).astype(np.int16)
    soundfile.write(path, samples, rate)


@dataclass(frozen=True)
class Sounds:
    """All but `samples` have a value for each file. Files of one rate lie together."""

    samples: Array  # of all the files, in 16 bits
    starts: Array
    sizes: Array
    rates: Array
    odds: Array

    @classmethod
    def read(cls, files: Sequence[Path], kind: str) -> "Sounds":
        """Each source is drawn by its share, and its files by their length."""
        headers = sorted(map(soundfile.info, files), key=lambda header: header.samplerate)
        files = [Path(header.name) for header in headers]
        sizes, rates = np.array([(x.frames, x.samplerate) for x in headers]).T
        starts, samples = np.cumsum(sizes) - sizes, np.empty(sizes.sum(), np.int16)

        def fill(path: Path, start: int, size: int) -> None:
            soundfile.read(path, out=samples[start : start + size])

        with ThreadPoolExecutor() as pool:
            list(pool.map(fill, files, starts, sizes))
        shares = {source.name: source.share for source in sources() if source.kind == kind}
        seconds = Counter[str]()
        for path, header in zip(files, headers, strict=True):
            seconds[path.parent.name] += header.duration
        odds = sizes / rates * [shares[x.parent.name] / seconds[x.parent.name] for x in files]
        return cls(samples, starts, sizes, rates, odds / odds.sum())

    def excerpt(self, rng: Generator, length: int, rate: int, spread: float = 0.0) -> Array:
        """From one file, which repeats if it is too short.

        It is played up to 1 + `spread` times as fast, or as much slower.
        """
        file = rng.choice(len(self.odds), p=self.odds)
        played = self.rates[file] * (1 + spread) ** rng.uniform(-1, 1)
        places = rng.integers(self.sizes[file]) + np.arange(int(length * played / rate) + 8)
        sound = self.samples[self.starts[file] + places % self.sizes[file]] * np.float32(1 / UNIT)
        return np.asarray(soxr.resample(sound, played, rate)[:length])


def files_of(folder: Path, kind: str) -> list[Path]:
    """The files of one kind in one part of a corpus."""
    files = sorted(folder.glob(f"{kind}/*/*.flac"))
    if not files:
        raise FileNotFoundError(f"{folder} holds no {kind}; run `make corpus` first")
    return files


@dataclass(frozen=True)
class Corpus:
    speech: Sounds
    noise: Sounds
    music: Sounds

    @classmethod
    def read(cls, folder: Path) -> "Corpus":
        return cls(*(Sounds.read(files_of(folder, x), x) for x in ("speech", "noise", "music")))
