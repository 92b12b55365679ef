"""Scores on fixed mixtures of the held-out voices and noises, by which trainings are compared."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import soxr
from pesq import pesq
from pystoi import stoi
from scipy import signal

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import power
from rankdef_cli.network.layers import Network
from training.corpus import NARROW, RATE, Corpus
from training.rooms import early, response
from training.shaping import decibels, sound_of, spectrum_of, unit
from training.streaming import Listener, native_stft

_PAIRS, _LENGTH = 50, 6 * RATE
# The SNRs in dB, and whether there is a room.
_SETS = {"dry": ((0, 20), False), "loud noise": ((-5, 5), False), "room": ((5, 25), True)}
_STFT = native_stft(NARROW)


def through_package(sound: Array) -> Array:
    """The sound after the bare mask of the network that the package runs."""
    spectrum = spectrum_of(sound, _STFT)
    mask, _ = Network(_STFT)(power(spectrum))
    return sound_of(spectrum * mask, _STFT, len(sound))


def through_export(folder: Path, sound: Array, *, causal: bool = False) -> Array:
    """The sound after the bare mask and the angles of an exported network."""
    spectrum = spectrum_of(sound, _STFT)
    answer = Listener(folder, _STFT, causal=causal)(spectrum)
    spectrum[: len(answer.angles)] *= np.exp(1j * answer.angles)
    return sound_of(spectrum * answer.mask, _STFT, len(sound))


def _pairs(corpus: Corpus, snrs: tuple[int, int], *, room: bool) -> Iterator[Array]:
    """What is heard and what is wanted, (2, samples) at 16 kHz."""
    rng = np.random.default_rng(snrs[1])
    for number in range(_PAIRS):
        heard = wanted = unit(corpus.speech.excerpt(rng, _LENGTH, RATE))
        if room:
            echoes = response(rng, rng.uniform(0.3, 1.0), rng.uniform(-5, 8), RATE)
            heard, wanted = (signal.fftconvolve(heard, x) for x in (echoes, echoes * early(RATE)))
        noise = (corpus.noise if number % 6 else corpus.music).excerpt(rng, _LENGTH, RATE)
        heard = heard[:_LENGTH] + unit(noise) * heard.std() * decibels(-rng.uniform(*snrs))
        yield soxr.resample(np.c_[heard, wanted[:_LENGTH]], RATE, NARROW).T.astype(np.float32)


def judge(enhance: Callable[[Array], Array], held_out: Corpus) -> dict[str, Array]:
    """The mean wide-band PESQ and ESTOI of each set. `enhance` works on samples at 16 kHz."""
    scores = {}
    for name, (snrs, room) in _SETS.items():
        outputs = [(wanted, enhance(heard)) for heard, wanted in _pairs(held_out, snrs, room=room)]
        rows = [(pesq(NARROW, *x, "wb"), stoi(*x, NARROW, extended=True)) for x in outputs]
        scores[name] = np.mean(rows, 0)
    return scores
