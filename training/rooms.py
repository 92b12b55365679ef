"""A room with microphones in it: image sources for the first echoes, and a diffuse tail."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyroomacoustics
from numpy.random import Generator
from scipy import fft, signal

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.acoustics import diffuse_coherence
from training.corpus import RATE
from training.shaping import tails, white

_SIZE = 12288  # samples in a response
_KNOT = RATE // 4  # samples between the places of a moving source
_MIXING = 600  # samples after which the tail takes over from the images
_ORDER = 2


@dataclass(frozen=True)
class Room:
    size: Array  # metres
    t60: float
    mics: Array  # (mics, 3)

    @cached_property
    def _mixers(self) -> Array:
        coherence = diffuse_coherence(self.mics, np.linspace(0, RATE / 2, 1025))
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
        room = pyroomacoustics.ShoeBox(
            self.size, RATE, materials=pyroomacoustics.Material(self._absorption), max_order=order
        )
        room.add_microphone_array(self.mics.T if order else self.mics[:1].T)
        for spot in spots:
            room.add_source(spot)
        room.compute_rir()
        responses = np.zeros((len(spots), len(room.rir), _SIZE), np.float32)
        for spot, mic in np.ndindex(responses.shape[:2]):
            responses[spot, mic, : len(room.rir[mic][spot])] = room.rir[mic][spot][:_SIZE]
        return responses

    @property
    def _absorption(self) -> float:
        """By Eyring's formula."""
        return float(1 - np.exp(-0.161 * self.size.prod() / (self._surface * self.t60)))

    @property
    def _surface(self) -> float:
        return float(2 * self.size @ np.roll(self.size, 1))

    def _tail(self, rng: Generator) -> Array:
        tail = tails(rng, self.diffuse(white(rng, len(self.mics), _SIZE - _MIXING // 2)), self.t60)
        energy = 16 * np.pi * (1 - self._absorption) ** 3 / (self._surface * self._absorption)
        return np.pad(tail * np.float32(np.sqrt(energy)), ((0, 0), (_MIXING // 2, 0)))

    def heard(self, rng: Generator, sound: Array, path: Array, echo: float) -> tuple[Array, Array]:
        """At each microphone, and its direct sound at the first, from along `path`, (knots, 3).

        `echo` scales all but the direct sound, as a voice that faces the microphones has less.
        """
        path = self.inside(path)
        images, direct = self._images(path, _ORDER), self._images(path, 0)
        distances = np.linalg.norm(path[:, None] - self.mics, axis=2)
        arrivals = (distances / 343 * RATE + 60)[..., None]
        images *= np.where(np.arange(_SIZE) < arrivals, 1, np.float32(echo))
        # The tail changes as the source moves, wholly in about ten centimetres.
        turns = np.r_[0, np.linalg.norm(np.diff(path, axis=0), axis=1).cumsum()] * 12
        first, second = self._tail(rng) * echo, self._tail(rng) * echo
        out = np.zeros((len(self.mics) + 1, len(sound) + _SIZE), np.float32)
        spacing = max(len(sound) / max(len(path) - 1, 1), 1)
        for knot, turn in enumerate(turns):
            low, high = (int(np.clip((knot + x) * spacing, 0, len(sound))) for x in (-1, 1))
            fade = 1 - np.abs(np.arange(low, high) / spacing - knot) * (len(path) > 1)
            tail = first * np.cos(turn) + second * np.sin(turn)
            response = np.vstack([images[knot] + tail, direct[knot]]).astype(np.float32)
            piece = (sound[low:high] * fade).astype(np.float32)
            out[:, low : high + _SIZE - 1] += signal.fftconvolve(piece[None], response, axes=1)
        return out[:-1], out[-1]


def knots_for(length: int) -> int:
    return 2 + length // _KNOT
