"""Folders of sound as one array at 16 kHz, decoded once and kept in the work folder."""

import hashlib
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile
from numpy.random import Generator
from scipy import fft, ndimage, signal

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.stft import Stft

RATE = 16000
STFT = Stft(RATE, 512, 128)  # in which a voice is cleaned or reshaped
_SUFFIXES = {".flac", ".mp3", ".ogg", ".opus", ".wav"}
_RMS = 1000  # of each file as it is stored
_HELD_OUT = 20  # one file in so many is kept for validation


@dataclass(frozen=True)
class Sounds:
    samples: Array  # of all files, in 16 bits
    spans: Array  # each file's start and length, (files, 2)

    def excerpt(self, rng: Generator, length: int) -> Array:
        """From one file, which repeats if it is too short. Long files are drawn more often."""
        odds = np.cumsum(np.sqrt(self.spans[:, 1]))
        start, size = self.spans[np.searchsorted(odds, rng.uniform(0, odds[-1]))]
        sound = self.samples[start : start + size]
        if size <= length:
            sound = np.resize(np.roll(sound, rng.integers(size)), length)
        else:
            sound = sound[rng.integers(size - length) :][:length]
        return np.asarray(sound * np.float32(1 / _RMS))

    def played(self, rng: Generator, length: int, spread: float) -> Array:
        """An excerpt at a speed of up to 1 + `spread` times its own, or as much slower."""
        taken = fft.next_fast_len(int(length * (1 + spread) ** rng.uniform(-1, 1)), real=True)
        return np.asarray(fft.irfft(fft.rfft(self.excerpt(rng, taken)), length))


@dataclass(frozen=True, eq=False)
class Corpus:
    speech: Sounds
    noise: Sounds


def spectrum_of(sound: Array) -> Array:
    """Every frame that holds some of it, (bins, frames)."""
    return STFT.analyse(np.pad(sound, (STFT.history, STFT.size))[None])[..., 0]


def filtered(spectrum: Array, gains: Array, length: int) -> Array:
    """The sound whose `spectrum_of` this is, after the `gains`."""
    sound, _ = STFT.synthesise(spectrum * gains, np.zeros(STFT.history))
    return sound[STFT.history :][:length]


def without_hiss(speech: Array) -> Array:
    """Takes out a recording's own steady noise, which the network would learn to keep."""
    spectrum = spectrum_of(speech)
    powers = np.abs(spectrum) ** 2
    levels = powers[4:].sum(0)
    quiet = (levels > 0) & (levels <= np.quantile(levels[levels > 0], 0.08))
    noise = powers[:, quiet].mean(1, keepdims=True)
    gains = (1 - 2 * noise / (ndimage.uniform_filter(powers, (3, 5)) + 1e-20)).clip(0.03, 1)
    gains[:2] *= 0.03  # no voice is under 50 Hz
    return filtered(spectrum, gains, len(speech))


def _decoded(path: Path, *, speech: bool) -> Array:
    samples, rate = soundfile.read(path, dtype="float32", always_2d=True)
    sound = signal.resample_poly(samples[:, 0], RATE, rate)
    if not sound.any():
        raise ValueError(f"{path} is silent")
    sound = without_hiss(sound) if speech else sound - sound.mean()
    return np.asarray((sound * (_RMS / sound.std())).round().clip(-32767, 32767), np.int16)


def _sounds(files: Sequence[Path], work: Path, *, speech: bool) -> Sounds:
    listing = repr([(path.name, path.stat().st_size, speech) for path in files])
    stem = work / hashlib.sha256(listing.encode()).hexdigest()[:16]
    samples, spans = stem.with_suffix(".samples.npy"), stem.with_suffix(".spans.npy")
    if not spans.exists():
        sounds = [_decoded(path, speech=speech) for path in files]
        sizes = np.array([len(sound) for sound in sounds])
        np.save(samples, np.concatenate(sounds))
        np.save(spans, np.c_[np.cumsum(sizes) - sizes, sizes])
    return Sounds(np.load(samples, mmap_mode="r"), np.load(spans))


def load_sounds(
    folders: Sequence[Path], work: Path, *, speech: bool, skip: Sequence[str] = ()
) -> list[Sounds]:
    """Those to train and to validate on. Files that match a pattern in `skip` are left."""
    work.mkdir(parents=True, exist_ok=True)
    found = [path for folder in folders for path in folder.rglob("*")]
    files = [x for x in found if x.suffix.lower() in _SUFFIXES and not any(map(x.match, skip))]
    if len(files) < 2:
        raise ValueError(f"fewer than two sound files in {', '.join(map(str, folders))}")
    files.sort(key=lambda path: (zlib.crc32(path.name.encode()), path))
    held = max(1, len(files) // _HELD_OUT)
    return [_sounds(some, work, speech=speech) for some in (files[held:], files[:held])]


def load(
    speech: Sequence[Path], noise: Sequence[Path], work: Path, *, skip: Sequence[str] = ()
) -> list[Corpus]:
    """The corpora to train and to validate on."""
    voices = load_sounds(speech, work, speech=True, skip=skip)
    return list(map(Corpus, voices, load_sounds(noise, work, speech=False, skip=skip)))
