"""One block of frames, from all the rows to the output, by the latest Lesson."""

import numpy as np

from rankdef_cli.dsp.linalg import TINY, power
from rankdef_cli.dsp.smoothing import moving_mean
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.dsp.types import Array
from rankdef_cli.dsp.wiener import with_treble
from rankdef_cli.live.filter import LiveFilter
from rankdef_cli.live.learning import Lesson

_OFFSET = 2.0  # seconds that a channel's DC offset is averaged over
_BAND = 1000.0  # Hz over which a watched row's power is pooled
_LOUDER = 4.0  # times the reference's power and its own usual power, from which it is let through


class BlockFilter:
    def __init__(self, stft: Stft, mics: list[int], rows: int) -> None:
        """`mics` are the rows that may be microphones, with the likely reference first."""
        self._stft, self._whole, self._mics = stft, stft.whole, mics
        self._lesson = Lesson([], mics, np.zeros((len(stft.frequencies), len(mics))))
        self._offsets, self._heard = np.zeros((2, rows, 1))
        self._played = np.zeros((len(stft.frequencies), 0), complex)

    @property
    def heard(self) -> bool:
        """Whether there has been any sound."""
        return bool(self._heard.any())

    def take(self, lesson: Lesson) -> None:
        for new in lesson.filters:
            for old in self._lesson.filters:
                if new.channels == old.channels:
                    new.follow(old)
        self._lesson = lesson

    def __call__(self, samples: Array) -> Array:
        """The output's spectrum for the frames in (rows, samples), on the recording's scale."""
        alive = samples.max(1) > samples.min(1)
        whole = self._whole.analyse(self._centred(samples, alive))
        heard, treble = np.split(whole, [len(self._played)])
        spectra, lesson = self._cancelled(heard), self._lesson
        parts = [self._group(one, spectra, alive) for one in lesson.filters]
        first = self._mics[int(alive[self._mics].argmax())]
        parts = parts or [(first, spectra[..., first])]
        parts += self._watched(spectra, [row for row, _ in parts])
        wide = [with_treble(x, heard[..., row], treble[..., row]) for row, x in parts]
        return np.asarray(np.sum(wide, 0))

    def _centred(self, samples: Array, alive: Array) -> Array:
        seconds, alive = (samples.shape[1] - self._stft.history) / self._stft.rate, alive[:, None]
        self._heard = np.minimum(self._heard + seconds * alive, _OFFSET)
        mean = samples[:, self._stft.history :].mean(1, float, keepdims=True)
        self._offsets += alive * seconds / np.maximum(self._heard, seconds) * (mean - self._offsets)
        return np.asarray((samples - self._offsets) * alive)

    def _cancelled(self, spectra: Array) -> Array:
        if not (echo := self._lesson.echo):
            return spectra
        spectra, self._played = echo.cancel(spectra, self._played)
        return spectra

    @np.errstate(all="ignore")
    def _group(self, wiener: LiveFilter, spectra: Array, alive: Array) -> tuple[int, Array]:
        """The row that stands for a group, and its output. A Model needs all its microphones."""
        channels, rows = wiener.channels, list(wiener.channels.rows)
        scaled = (spectra.take(rows, 2) * channels.gains).astype(np.complex64)
        hearing = wiener.hearing(scaled) if alive[rows].any() else alive[rows]
        if hearing.all():
            output = wiener.next(scaled)
            if np.isfinite(output).all():
                return rows[channels.reference], output * np.float64(channels.scale)
            wiener.reset()  # the level has leapt out of single precision's range
        wiener.carried.past[:] = 0
        mic = channels.reference if hearing[channels.reference] else int(hearing.argmax())
        return rows[mic], spectra[..., rows[mic]]

    def _watched(self, spectra: Array, references: list[int]) -> list[tuple[int, Array]]:
        """A row that is in no group passes where it hears what the references do not."""
        if not (watched := self._lesson.watched):
            return []
        some = spectra.take([*watched, *references], 2)
        unit = np.abs(some).max() + np.finfo(float).tiny
        powers, width = power(some / unit).mean(1), round(_BAND * self._stft.size / self._stft.rate)
        own, theirs = np.split(powers, [len(watched)], axis=1)
        usual = np.square(np.minimum(self._lesson.floors, unit) / unit)
        own, least = (moving_mean(x, width, axis=0) for x in (own, theirs.max(1)[:, None] + usual))
        gains = (1 - _LOUDER * least / (own + TINY)).clip(0) ** 0.5
        best = int((gains * own).sum(0).argmax())
        return [(watched[best], some[..., best] * gains[:, best, None])]
