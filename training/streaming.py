"""The exported network, for any STFT: a mask, and the probabilities of a voice and of music."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import power
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.parallel import Workers
from training.cells import (
    CELLS,
    CLUES,
    FINE,
    FRAME_MS,
    SPACING,
    STEP,
    pooling,
    spreading,
)
from training.runtime import Part

_FRAME_RATE = 4000 / FRAME_MS
_NATIVE = 0.15  # the share by which a frame's length may differ from the network's own
_CHUNK, _MARGIN = 256, 32  # steps that are run at a time, and that are heard beyond them


def native_stft(rate: int) -> Stft:
    """The STFT that the network was trained on."""
    return Stft.design(rate, FRAME_MS, 0.75)


@dataclass(frozen=True)
class Answer:
    mask: Array  # the share of each bin's amplitude that is a voice's direct sound, (bins, frames)
    angles: Array  # by which the lowest bins' phases should turn, (up to FINE, frames)
    voice: Array  # the probability of one in each frame
    music: Array  # and that of music which is at least half as strong as the other noise


def _sigmoid(logits: Array) -> Array:
    return np.asarray(0.5 + 0.5 * np.tanh(0.5 * logits))


class Listener:
    """Follows one sound from call to call. It looks ahead only as far as a call's frames go."""

    def __init__(
        self, folder: Path, stft: Stft, workers: Workers | None = None, *, causal: bool = False
    ) -> None:
        """`folder` holds what `export` wrote."""
        self._workers, self._causal = workers or Workers(), causal
        width = stft.rate / stft.size / SPACING
        # Frames of nearly its own length sound like a voice that is a little higher or lower.
        self._native = abs(width - 1) < _NATIVE and stft.size == 4 * stft.hop
        self._width = 1.0 if self._native else width
        # Other frames are averaged, or repeated, until they come at about its own rate.
        self._averaged = max(round(stft.frame_rate / _FRAME_RATE), 1)
        self._repeated = max(round(_FRAME_RATE / stft.frame_rate), 1)
        self.stride = STEP * self._averaged  # frames that fill whole steps
        self._front, self._behind, self._ahead, self._back = (
            Part(folder / f"{name}.onnx") for name in ("front", "behind", "ahead", "back")
        )

    def __call__(self, sound: Array, clues: Sequence[Array] = ()) -> Answer:
        """`sound` is a spectrum or its powers, (bins, frames).

        The `clues`, of which there are none or CLUES, are powers that may lack the highest bins.
        """
        chunks = [(self._behind(x)[0], skip) for x, skip, _ in self._encoded(sound, clues)]

        def decoded(number: int) -> list[Array]:
            x, skip = chunks[number]
            if not self._causal:
                later = [following[:_MARGIN] for following, _ in chunks[number + 1 :][:1]]
                x = self._ahead(np.vstack([x, *later]))[0][: len(x)]
            return [output[0] for output in self._back(x, skip)]

        parts = self._workers.map(decoded, range(len(chunks)))
        logits, angles, presence = (np.vstack(outputs) for outputs in zip(*parts, strict=True))
        bins, frames = sound.shape
        mask = spreading(bins, self._width).T @ self._in_frames(_sigmoid(logits), frames)
        angles = angles[:frames, : bins if self._has_phases(sound) else 0].T
        voice, music = self._in_frames(_sigmoid(presence).repeat(STEP, 0), frames)
        return Answer(mask, angles, voice, music)

    def voice(self, sound: Array) -> Array:
        """The probability of a voice in each frame, by the first block alone, which is quick."""
        logits = np.vstack([logits[0] for *_, logits in self._encoded(sound, ())])
        return np.asarray(self._in_frames(_sigmoid(logits).repeat(STEP, 0), sound.shape[1])[0])

    def _has_phases(self, sound: Array) -> bool:
        return self._native and np.iscomplexobj(sound)

    def _encoded(self, sound: Array, clues: Sequence[Array]) -> Iterator[list[Array]]:
        """What the first part makes of each chunk."""
        size = _CHUNK * self.stride
        for first in range(0, sound.shape[1], size):
            own, *others = (x[:, first : first + size] for x in (sound, *clues))
            powers = self._cells(power(own) if np.iscomplexobj(own) else own)
            bins = np.zeros((2, len(powers), FINE), np.float32)
            if self._has_phases(own):
                low = self._in_steps(own[:FINE].T)
                bins[:, :, : low.shape[1]] = low.real, low.imag
            known = np.zeros((CLUES, len(powers), CELLS), np.float32)
            for row, clue in zip(known, others, strict=False):
                row[:] = self._cells(clue.clip(0))
            yield self._front(powers[None], bins[None], known[None])

    def _cells(self, powers: Array) -> Array:
        """(bins, frames) → (the network's frames, CELLS)"""
        return self._in_steps(powers.T.astype(np.float32) @ pooling(len(powers), self._width))

    def _in_steps(self, values: Array) -> Array:
        """(frames, ...) at the network's frame rate. The last frame fills up its step."""
        whole = np.concatenate([values, *[values[-1:]] * (-len(values) % self.stride)])
        means = whole.reshape(-1, self._averaged, whole.shape[1]).mean(1)
        return np.asarray(means.repeat(self._repeated, 0))

    def _in_frames(self, values: Array, frames: int) -> Array:
        """It undoes `_in_steps`, and gives (..., frames)."""
        return np.asarray(values[:: self._repeated].repeat(self._averaged, 0)[:frames].T)
