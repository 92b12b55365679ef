"""The recording's direct speech, reverberation and noise PSDs at the reference microphone.

The paper's estimates are these as they stand. A learned Model's are not: its predictor has taken
out reverberation and noise alike, and its Γ holds both. So only its speech is kept. That is
subtracted from what the microphones heard, and the rest is reverberation as far as it follows the
speech, and noise otherwise.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.decomposition import reverb_and_noise
from rankdef_cli.dsp.estimators import Estimates
from rankdef_cli.dsp.linalg import TINY, power
from rankdef_cli.dsp.smoothing import moving_mean, smooth
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.dsp.wiener import direct_gain
from rankdef_cli.engine.engine import Observer
from rankdef_cli.engine.plan import Plan
from rankdef_cli.filters.beamformer import is_least_squares
from rankdef_cli.filters.block import Block, Filtered
from rankdef_cli.model.model import Model
from rankdef_cli.settings import Settings

# Seconds that are shared out at a time, at 16 kHz, and that are seen on either side of them.
SHARED_OUT, _CONTEXT = 12.0, 2.0
_BAND = 570.0  # Hz over which speech must be present for a cell to be surely speech
_VOICE = (300.0, 4000.0)  # Hz in which a place's level at the reference microphone is taken
_ALIKE = 6.0  # dB between microphones that hear a talker alike


@dataclass(frozen=True)
class Psds:
    """Each is (bins, frames), on the scale of spectra that `scale` takes to the recording's."""

    first: int  # the frame's number in the recording
    scale: float
    speech: Array
    reverb: Array
    noise: Array


class Reader(Protocol):
    def add(self, block: Block, filtered: Filtered) -> None: ...
    def add_psds(self, psds: Psds) -> None: ...


@contextmanager
def observing(plan: Plan, readers: Sequence[Reader]) -> Iterator[list[Observer]]:
    """The Engine's observers, by which the `readers` get every Block, and its Psds."""
    psds = PsdEstimator(plan.stft, plan.settings, [reader.add_psds for reader in readers])
    yield [psds.add, *(reader.add for reader in readers)] if readers else []
    psds.finish()


class PsdEstimator:
    """Passes every frame's Psds to the `readers`, in order, and up to half a minute late."""

    def __init__(
        self, stft: Stft, settings: Settings, readers: Sequence[Callable[[Psds], None]]
    ) -> None:
        self._stft, self._settings, self._readers = stft.whole, settings, readers
        self._context = stft.frames_in(_CONTEXT)
        self._length = max(self._context, stft.frames_in(SHARED_OUT * min(1, 16000 / stft.rate)))
        self._held: list[tuple[float, Array]] = []  # each Block's scale and `_evidence`
        self._first = self._done = self._stop = 0  # the frames held, and the first not passed on

    def add(self, block: Block, filtered: Filtered) -> None:
        """The filter must have run with `psds`."""
        settings, scale = self._settings, block.channels.scale
        if settings.model == "geometry" and settings.taps == 0:
            parts = _as_estimated(block.model, filtered.estimates, settings)
            self._pass_on(Psds(block.first, scale, *(part.clip(0) for part in parts)))
            return
        self._held.append((scale, _evidence(block, filtered, self._stft)))
        self._stop += filtered.gain.shape[1]
        while self._stop >= self._done + 2 * self._length:
            self._share_out(self._done + self._length)

    def finish(self) -> None:
        if self._stop > self._done:
            self._share_out(self._stop)

    def _share_out(self, stop: int) -> None:
        """Pass on the frames up to `stop`, and let go of those that no later one needs."""
        seen, kept = (max(stop + side * self._context - self._first, 0) for side in (1, -1))
        starts = np.cumsum([0, *(part.shape[2] for _, part in self._held)])
        held = list(zip(starts.tolist(), self._held, strict=False))
        used = [(own, part[..., : seen - start]) for start, (own, part) in held if start < seen]
        scale = max((own for own, part in used if part.any()), default=used[0][0])
        evidence = np.dstack([part * min(own / scale, 1) ** 2 for own, part in used])
        parts = _shared_out(evidence, self._stft, self._settings.alpha)
        frames = slice(self._done - self._first, stop - self._first)
        self._pass_on(Psds(self._done, scale, *(part[:, frames] for part in parts)))
        self._held = [
            (own, part[..., max(kept - start, 0) :])
            for start, (own, part) in held
            if start + part.shape[2] > kept
        ]
        self._first, self._done = self._first + kept, stop

    def _pass_on(self, psds: Psds) -> None:
        for reader in self._readers:
            reader(psds)


def _as_estimated(model: Model, estimates: Estimates, settings: Settings) -> list[Array]:
    matrix, reverb = np.asarray(estimates.noise_psd_matrix), estimates.reverb_psd
    if model.steering.shape[2] == 1:
        reverb, noise = 0 * reverb, reverb
    elif is_least_squares(model, settings):
        noise = matrix[..., 0, 0]
    else:
        row = model.noise_basis[:, model.reference]
        pairs = np.einsum("bi,bj->bij", row.conj(), row).astype(matrix.dtype)
        noise = np.vecdot(pairs.reshape(len(row), 1, -1), matrix.reshape(*reverb.shape, -1)).real
    return [estimates.speech_psd, reverb, noise]


def _evidence(block: Block, filtered: Filtered, stft: Stft) -> Array:
    """The powers that `_shared_out` needs, (5, bins, frames)."""
    model, estimates = block.model, filtered.estimates
    rest = block.heard.copy()
    speech_psd = estimates.speech_psd.clip(0) * (rest.any((0, 2)) & (not model.idle))
    presence = direct_gain(speech_psd, estimates.residual_psd, floor=0)
    speech = estimates.beam * presence
    for place, weight in filtered.weights.items():
        rest -= (speech * weight)[..., None] * model.steering[place, :, None].astype(rest.dtype)
    # A talker with a microphone of their own has its level in the output, and less at the others.
    voice = slice(*np.searchsorted(stft.frequencies, _VOICE))
    levels = np.median(power(model.steering[:, voice]), axis=1) + TINY
    here = levels[:, model.reference].clip(0, 1)
    level = sum(weight * here[place] for place, weight in filtered.weights.items())
    # A mean over the microphones that hear as the reference does evens out the room's ripples.
    alike = np.abs(10 * np.log10(levels / levels[:, [model.reference]])).max(0) < _ALIKE
    # The speech is a posterior mean, so what it leaves has its variance besides.
    powers = power(rest) + (presence * estimates.residual_psd * level)[..., None]
    nearby = moving_mean(presence, round(_BAND * stft.size / stft.rate), axis=0)
    parts = (
        speech_psd * level,
        power(speech) * nearby**2 * level,
        powers @ (alike / alike.sum()).astype(np.float32),
        powers[..., model.reference],
        # The speech took one of the reverberation's dimensions along with it.
        powers[..., model.reference] / (1 - presence / max(rest.shape[2], 2)),
    )
    # In the treble, what the output keeps is taken for speech.
    kept = power(filtered.output[len(rest) :])
    left = (power(block.treble) - kept).clip(0)
    return np.hstack([np.array(parts), [kept, kept, left, left, left]], dtype=np.float32)


def _shared_out(evidence: Array, stft: Stft, alpha: float) -> list[Array]:
    speech_psd, surely_speech, mean_rest, rest, restored = evidence
    reverb, noise = reverb_and_noise(mean_rest, surely_speech, stft)
    total = reverb + noise + TINY
    return [
        speech_psd,
        smooth(reverb / total * restored, alpha),
        smooth(noise / total * rest, alpha),
    ]
