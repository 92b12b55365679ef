"""Simulated rooms. An array's has image sources for the first echoes, and a diffuse tail."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from numpy.random import Generator
from scipy import fft, signal

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.acoustics import SPEED_OF_SOUND, diffuse_coherence
from training.corpus import RATE
from training.shaping import decibels, log_uniform, tails, white

_LONGEST = 0.768  # seconds in a response
_MIXING = 0.019  # seconds after which the tail sets in beside the images
_EARLY = 0.024  # seconds in which the reflections that are wanted fall by a neper
_ORDER, _SINC = 2, 40  # reflections of an image, and the samples either side of its pulse


@dataclass(frozen=True)
class Room:
    size: Array  # metres
    t60: float
    mics: Array  # (mics, 3)
    rate: int

    @property
    def _length(self) -> int:
        return round(_LONGEST * self.rate)

    @cached_property
    def _mixers(self) -> Array:
        coherence = diffuse_coherence(self.mics, np.linspace(0, self.rate / 2, 1025))
        values, vectors = np.linalg.eigh(coherence)
        return np.asarray((vectors * np.sqrt(values.clip(0))[:, None]) @ vectors.mT, np.float32)

    def diffuse(self, sounds: Array) -> Array:
        """Unrelated `sounds`, (mics, samples), mixed as if they came from all around."""
        spectra = fft.rfft(sounds)
        mixers = self._mixers[np.linspace(0, 1024, spectra.shape[1]).round().astype(int)]
        return np.asarray(fft.irfft(np.einsum("bij,jb->ib", mixers, spectra), sounds.shape[1]))

    def inside(self, spots: Array) -> Array:
        return np.asarray(np.clip(spots, 0.15, self.size - 0.15))

    def _images(self, spots: Array, order: int) -> Array:
        """(spots, mics, samples). A direct sound from one metre has a gain of 1."""
        walls = np.array(list(product(range(-order, order + 1), repeat=3)))
        walls = walls[np.abs(walls).sum(1) <= order]
        mirrored = np.where(walls % 2, self.size - spots[:, None], spots[:, None])
        images = walls * self.size + mirrored
        distances = np.linalg.norm(images[:, None] - self.mics[:, None], axis=3)[..., None]
        gains = (1 - self._absorption) ** (np.abs(walls).sum(1, keepdims=True) / 2) / distances
        delays = distances / SPEED_OF_SOUND * self.rate + _SINC
        taps = delays.astype(int) + np.arange(1 - _SINC, _SINC + 1)
        pulses = np.sinc(taps - delays) * np.cos(np.pi / 2 * (taps - delays) / _SINC) ** 2
        responses = np.zeros((len(spots), len(self.mics), self._length), np.float32)
        spot, mic, *_ = np.indices(taps.shape, sparse=True)
        np.add.at(responses, (spot, mic, taps), gains * pulses)
        return responses

    @property
    def _absorption(self) -> float:
        """By Eyring's formula."""
        return float(1 - np.exp(-0.161 * self.size.prod() / (self._surface * self.t60)))

    @property
    def _surface(self) -> float:
        return float(2 * self.size @ np.roll(self.size, 1))

    def _tail(self, rng: Generator) -> Array:
        tail = tails(
            rng, self.diffuse(white(rng, len(self.mics), self._length)), self.t60, self.rate
        )
        energy = 16 * np.pi * (1 - self._absorption) ** 3 / (self._surface * self._absorption)
        return np.roll(tail * np.float32(np.sqrt(energy)), round(_MIXING * self.rate), axis=1)

    def heard(self, rng: Generator, sound: Array, path: Array, echo: float) -> tuple[Array, Array]:
        """At each microphone, and its direct sound at the first, from along `path`, (knots, 3).

        `echo` scales all but the direct sound, as a voice that faces the microphones has less.
        """
        path = self.inside(path)
        images, direct = self._images(path, _ORDER), self._images(path, 0)
        distances = np.linalg.norm(path[:, None] - self.mics, axis=2)
        arrivals = (distances / SPEED_OF_SOUND * self.rate + 1.5 * _SINC)[..., None]
        images *= np.where(np.arange(self._length) < arrivals, 1, np.float32(echo))
        # The tail changes as the source moves, wholly in about ten centimetres.
        turns = np.r_[0, np.linalg.norm(np.diff(path, axis=0), axis=1).cumsum()] * 12
        first, second = self._tail(rng) * echo, self._tail(rng) * echo
        out = np.zeros((len(self.mics) + 1, len(sound) + self._length), np.float32)
        spacing = max(len(sound) / max(len(path) - 1, 1), 1)
        for knot, turn in enumerate(turns):
            low, high = (int(np.clip((knot + x) * spacing, 0, len(sound))) for x in (-1, 1))
            fade = 1 - np.abs(np.arange(low, high) / spacing - knot) * (len(path) > 1)
            tail = first * np.cos(turn) + second * np.sin(turn)
            response = np.vstack([images[knot] + tail, direct[knot, :1]]).astype(np.float32)
            piece = (sound[low:high] * fade).astype(np.float32)
            out[:, low : high + self._length - 1] += signal.fftconvolve(
                piece[None], response, axes=1
            )
        return out[:-1], out[-1]


def response(rng: Generator, t60: float, direct_over_tail: float, length: int) -> Array:
    """One microphone's, which starts with its direct sound. Its echoes grow denser with time."""
    density = (np.arange(length) / (RATE * log_uniform(rng, 0.01, 0.25))) ** 2 + 0.002
    echoes = white(rng, length) * (rng.random(length) < density) / np.sqrt(density.clip(0, 1))
    heard = tails(rng, echoes.astype(np.float32), t60)
    early = rng.integers(RATE // 2000, RATE // 30, rng.integers(0, 9))
    heard[early] += rng.uniform(-0.15, 0.35, len(early))
    heard *= decibels(-direct_over_tail)
    heard[0] = 1
    return heard


def early(length: int) -> Array:
    """The window that leaves a response its direct sound and the reflections that are wanted."""
    return np.asarray(np.exp(-np.square(np.arange(length) / (_EARLY * RATE))), np.float32)
