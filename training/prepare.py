"""Turn the sources into a corpus: `PART/KIND/SOURCE/NAME_NUMBER.flac`, at 16 or 48 kHz.

PART is `train` or `held`. A voice or a sound lies wholly in one of the two.
"""

import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import av
import numpy as np
import soxr
from numpy.random import Generator
from scipy import ndimage, signal

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.stft import Stft
from training.corpus import NARROW, RATE, store
from training.shaping import sound_of, spectrum_of
from training.sources import ESC, Source

_PIECE = 60 * RATE  # samples in a file of the corpus
_HELD_OUT = 12  # one voice or sound in so many, if a source has so many
_LEAST_RANGE = 30.0  # dB from a voice's quiet frames to its loud ones
_FRAME = RATE // 50


def decoded(path: Path) -> Array:
    """The mean of its channels, at RATE."""
    raw = "g722" if path.suffix == ".g722" else None
    with av.open(path, format=raw, metadata_errors="ignore") as container:
        mono, rate = av.AudioResampler("flt", "mono"), container.streams.audio[0].rate
        frames = [x for frame in container.decode(audio=0) for x in mono.resample(frame)]
    samples = np.concatenate([np.zeros(0, np.float32), *(x.to_ndarray()[0] for x in frames)])
    return np.asarray(soxr.resample(samples, rate, RATE))


def _frame_powers(sound: Array) -> Array:
    whole = np.pad(sound, (0, -len(sound) % _FRAME))
    return np.asarray(whole.reshape(-1, _FRAME).var(1))


def _utterance(rng: Generator, clip: Array) -> Array:
    """A clip at an even level, with its ends trimmed and a pause behind it."""
    powers = _frame_powers(clip)
    loud = np.flatnonzero(powers >= powers.max() / 1000)
    clip = clip[max(loud[0] - 8, 0) * _FRAME : (loud[-1] + 12) * _FRAME]
    edges = np.minimum(np.arange(len(clip)), np.arange(len(clip))[::-1]).clip(0, 240) / 240
    level = np.sqrt(powers[loud].mean())
    return np.pad(clip * edges / level, (0, int(rng.exponential(0.1) * RATE)))


def _pieces(rng: Generator, source: Source, paths: Sequence[Path]) -> Iterator[Array]:
    """The files of one voice or sound, joined into pieces of about a minute."""
    clips, left = list[Array](), int(source.most * RATE)
    continuous = source.origin == ESC  # its clips were cut into seconds
    for path in paths if continuous else [paths[x] for x in rng.permutation(len(paths))]:
        try:
            clip = decoded(path)
        except av.FFmpegError as error:
            print(f"left out: {error}")
            continue
        if not _frame_powers(clip).any():
            continue
        if source.kind == "speech" and not continuous:
            clip = _utterance(rng, clip)
        clips.append(clip[max(len(clip) - left, 0) // 2 :][:left])
        left -= len(clips[-1])
        if sum(map(len, clips)) > _PIECE:
            yield np.concatenate(clips)
            clips = []
        if not left:
            break
    if sum(map(len, clips)) > RATE // 2:
        yield np.concatenate(clips)


def _has_treble(sound: Array) -> bool:
    hertz, density = signal.welch(sound, RATE, nperseg=256, noverlap=0, detrend=False)
    return bool(density[hertz > 8800].sum() > 0.02 * density[(hertz > 5000) & (hertz < 7500)].sum())


def without_hiss(speech: Array, rate: int) -> tuple[Array, float]:
    """Take out a recording's own steady noise, which the network would learn to keep.

    Also returns the dB from that noise to the loud frames.
    """
    stft = Stft.design(rate, 32, 0.75)
    spectrum = spectrum_of(speech, stft)
    powers = np.abs(spectrum) ** 2
    levels = powers[4:].sum(0)
    sounding = levels > 1e-8 * levels.mean()
    quietest, loud = np.quantile(levels[sounding], [0.08, 0.9])
    noise = powers[:, sounding & (levels <= quietest)].mean(1, keepdims=True)
    gains = (1 - 2 * noise / (ndimage.uniform_filter(powers, (3, 5)) + 1e-20)).clip(0.03, 1)
    gains[:2] *= 0.03  # no voice is under 50 Hz
    return sound_of(spectrum * gains, stft, len(speech)), float(10 * np.log10(loud / quietest))


def prepare(source: Source, name: str, paths: Sequence[Path], others: int, corpus: Path) -> None:
    """Store one voice or sound, of which its source has so many `others`."""
    number = zlib.crc32(f"{source.name}/{name}".encode())
    part = "held" if others >= _HELD_OUT and number % _HELD_OUT == 0 else "train"
    for index, piece in enumerate(_pieces(np.random.default_rng(number), source, paths)):
        rate = RATE if _has_treble(piece) else NARROW
        sound = soxr.resample((piece - piece.mean()).astype(np.float32), RATE, rate)
        if source.kind == "speech":
            sound, dynamic_range = without_hiss(sound, rate)
            if dynamic_range < _LEAST_RANGE and not source.rough:
                continue
        store(corpus / part / source.kind / source.name / f"{name}_{index}.flac", sound, rate)
