"""`--level` and `--loudness` for a live stream: one gain that follows the voice heard so far."""

import math

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import power
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.finish.levelling import MOST_RAISED
from rankdef_cli.finish.meter import OFFSET, k_response, mean_level
from rankdef_cli.network.features import grid_for
from rankdef_cli.network.layers import Network

_VOICED = 0.5  # the probability of a voice, without which the gain learns nothing
# Seconds.
_SLOW, _FAST = 8.0, 1.5  # of voice that are remembered: for the loudness, and for levelling
_RISE, _FALL = 0.3, 0.04  # the gain's time constants
_PAUSE = 0.5  # without a voice, after which levelling lets go


class GainControl:
    """It holds nothing back: each block's gain comes from that block and those before it."""

    def __init__(self, stft: Stft, target: float | None, *, level: bool) -> None:
        """With no `target` in LUFS, it levels to the mean loudness so far."""
        self._stft, self._target, self._level = stft, target, level
        self._network, self._stride = Network(stft, causal=True), grid_for(stft).stride
        weighting = power(k_response(stft.frequencies, stft.rate)) * stft.density_scale
        self._weighting = weighting * stft.rate / stft.size
        self._unheard, self._unit = np.zeros(stft.history), 0.0
        self._voiced = np.zeros(0)  # the loudness of the latest frames with a voice
        self._mean, self._frames = 0.0, 0  # of all such frames
        self._quiet = 0.0  # seconds since the last
        self.gain = 0.0  # dB

    @property
    def has_heard_a_voice(self) -> bool:
        return self._frames > 0

    def __call__(self, samples: Array) -> Array:
        self._listen(samples)
        before, wanted = self.gain, self._wanted()
        if self._quiet:
            wanted = min(wanted, before)
        memory = _RISE if wanted > before or self._quiet else _FALL
        self.gain += (wanted - before) * -math.expm1(-len(samples) / self._stft.rate / memory)
        gains = np.linspace(before, self.gain, len(samples) + 1)[1:]
        return np.asarray(samples * 10 ** (gains / 20))

    def _listen(self, samples: Array) -> None:
        stft, unheard = self._stft, np.concatenate([self._unheard, samples])
        frames = stft.count(len(unheard)) // self._stride * self._stride
        self._unheard, self._unit = unheard[frames * stft.hop :], self._unit or abs(unheard).max()
        if not frames or not self._unit:
            return
        spectra = stft.analyse(unheard[None, : frames * stft.hop + stft.history] / self._unit)
        powers = power(spectra[..., 0]).clip(0, 1e30)
        energies = self._weighting @ powers
        voiced = (self._network.voice(powers) > _VOICED) & (energies > 0)
        self._quiet = 0.0 if voiced.any() else self._quiet + frames / stft.frame_rate
        if voiced.any():
            levels = 10 * np.log10(energies[voiced]) + 20 * math.log10(self._unit) + OFFSET
            self._voiced = np.r_[self._voiced, levels][-stft.frames_in(_SLOW) :]
            weights = np.r_[self._frames, np.ones(len(levels))]
            self._mean = mean_level(
                np.r_[self._mean if self._frames else levels[0], levels], weights
            )
            self._frames += len(levels)

    def _wanted(self) -> float:
        if not self._frames:
            return 0.0
        target = self._mean if self._target is None else self._target
        if not self._level:
            return target - self._recent(_SLOW)
        levelling = min(self._mean - self._recent(_FAST), MOST_RAISED * (self._quiet < _PAUSE))
        return target - self._mean + levelling

    def _recent(self, seconds: float) -> float:
        """The loudness of so much of the latest voice, of which the newest counts most."""
        weights = np.arange(self._stft.frames_in(seconds)) + 1
        levels = self._voiced[-len(weights) :]
        return mean_level(levels, weights[-len(levels) :])
