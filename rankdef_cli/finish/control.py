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
_MOST_MADE_UP = 5.0  # dB
# For a loud talker after a quiet one: seconds, and the most LU over the target in that time.
_MOST_OVER = ((1.5, 2.0), (0.3, 5.0))
# Seconds.
_SLOW, _FAST = 7.0, 1.5  # of voice that are remembered: for the loudness, and for levelling
_LIMITING = 2.0  # over which the limiter's loss is averaged
_RISE, _FALL = 0.3, 0.04  # the gain's time constants
_GAP = 0.25  # without a voice, which still count as speech, as they do for a meter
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
        self._voiced = np.zeros(0)  # the loudness of the latest frames of speech
        self._mean, self._frames = 0.0, 0  # of all such frames
        self._quiet = math.inf  # seconds since the last voice
        self._limited = np.zeros(2)  # the recent energy of speech, before the limiter and after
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

    @property
    def made_up(self) -> float:
        """The dB that are added for what the limiter takes."""
        before, after = self._limited
        return float(np.clip(10 * math.log10(before / after), 0, _MOST_MADE_UP)) if after else 0.0

    def note_limiting(self, before: Array, after: Array, seconds: float) -> None:
        if self._target is not None and self._quiet < _GAP:
            self._limited *= math.exp(-seconds / _LIMITING)
            self._limited += before @ before, after @ after

    def _listen(self, samples: Array) -> None:
        stft, unheard = self._stft, np.concatenate([self._unheard, samples])
        frames = stft.count(len(unheard)) // self._stride * self._stride
        self._unheard, self._unit = unheard[frames * stft.hop :], self._unit or abs(unheard).max()
        if not frames or not self._unit:
            return
        spectra = stft.analyse(unheard[None, : frames * stft.hop + stft.history] / self._unit)
        powers = power(spectra[..., 0]).clip(0, 1e30)
        energies = self._weighting @ powers
        voiced = self._network.voice(powers) > _VOICED
        self._quiet = 0.0 if voiced.any() else self._quiet + frames / stft.frame_rate
        if self._quiet < _GAP and energies.any():
            levels = 10 * np.log10(energies[energies > 0]) + 20 * math.log10(self._unit) + OFFSET
            self._voiced = np.r_[self._voiced, levels][-stft.frames_in(_SLOW) :]
            weights = np.r_[self._frames, np.ones(len(levels))]
            self._mean = mean_level(
                np.r_[self._mean if self._frames else levels[0], levels], weights
            )
            self._frames += len(levels)

    def _wanted(self) -> float:
        if not self._frames:
            return 0.0
        target = self._mean if self._target is None else self._target + self.made_up
        heard = self._recent(_FAST if self._level else _SLOW)
        if self._level:
            heard = max(heard, self._mean - MOST_RAISED * (self._quiet < _PAUSE))
        return target - max(heard, *(self._recent(time) - over for time, over in _MOST_OVER))

    def _recent(self, seconds: float) -> float:
        """The loudness of so much of the latest voice, of which the newest counts most."""
        weights = np.arange(self._stft.frames_in(seconds)) + 1
        levels = self._voiced[-len(weights) :]
        return mean_level(levels, weights[-len(levels) :])
