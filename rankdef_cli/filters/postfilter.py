"""The gain for each cell of a beam: a Wiener gain by a rule, or the network's mask."""

import numpy as np

from rankdef_cli.channels.levels import ChannelMap
from rankdef_cli.dsp import Array
from rankdef_cli.dsp.estimators import Estimates
from rankdef_cli.dsp.linalg import TINY, power
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.dsp.wiener import band_gain, decision_directed_gain, direct_gain, discount_leakage
from rankdef_cli.filters.block import Block
from rankdef_cli.model.model import Model
from rankdef_cli.network.features import grid_for
from rankdef_cli.network.layers import Network
from rankdef_cli.parallel import Workers
from rankdef_cli.settings import Settings

_BAND = 1200.0  # Hz over which a learned Model's Wiener gain pools the SNR
_SAY, _MOST_SAY = 3.0, 0.6  # the Wiener gain's share of the log gain: times the mask, and at most


class WienerGain:
    """By the settings' rule. The network starts from the decision-directed one."""

    def __init__(self, stft: Stft, settings: Settings) -> None:
        self._settings, self._band = settings, round(_BAND * stft.size / stft.rate)
        self._previous_snr = np.zeros(len(stft.frequencies), np.float32)

    def __call__(
        self, model: Model, beam: Array, speech: Array, residual: Array, noise_psd: Array
    ) -> Array:
        """For the next frames of a beam, given φ_S, φ_RE and its noise in the pauses."""
        settings = self._settings
        floor = max(10 ** (settings.gain_floor / 20), model.least_gain)
        if settings.postfilter == "none":
            return np.ones_like(residual)
        if model.idle:
            return np.full_like(residual, floor)
        if settings.postfilter == "direct":
            return direct_gain(speech, residual, floor=floor)
        beam, learned = power(beam), settings.model == "learned"
        if learned:
            residual = discount_leakage(residual, speech, noise_psd)
        gain, self._previous_snr = decision_directed_gain(
            beam, residual, self._previous_snr, beta=settings.beta, floor=floor
        )
        return band_gain(gain, beam / residual, width=self._band, floor=floor) if learned else gain


def clues(block: Block, estimates: Estimates, noise_psd: Array) -> list[Array]:
    """The powers that tell the network what one microphone could not."""
    return [power(block.reference), estimates.speech_psd, estimates.residual_psd, noise_psd]


class Postfilter:
    """For one group of channels. It outlasts their Models."""

    def __init__(self, stft: Stft, settings: Settings, workers: Workers) -> None:
        self._stft, self._settings, self._workers = stft, settings, workers
        self._wiener = WienerGain(stft, settings)
        self._network: Network | None = None
        self._channels: ChannelMap | None = None

    def __call__(self, block: Block, estimates: Estimates, noise_psd: Array) -> Array:
        """All are (bins, frames). `noise_psd` is the beam's in the pauses."""
        settings, model = self._settings, block.model
        psds = estimates.speech_psd, estimates.residual_psd, noise_psd
        wiener = self._wiener(model, estimates.beam, *psds)
        if settings.postfilter != "network":
            return wiener
        if not self._network or block.channels != self._channels:  # the level is another
            self._network = Network(self._stft, self._workers, causal=settings.live)
            self._channels = block.channels
        powers, spatial = power(estimates.beam), len(block.channels.rows) > 1
        mask, _ = self._network(powers, clues(block, estimates, noise_psd) if spatial else ())
        if len(mask) > (top := len(grid_for(self._stft).bands)):
            # Treble is kept as far as φ_S shows, while the octave below it holds a voice.
            octave, above = slice(top // 2, top), slice(top, None)
            kept = (powers[octave] * mask[octave] ** 2).sum(0) / (powers[octave].sum(0) + TINY)
            shown = direct_gain(psds[0][above], psds[1][above], floor=0)
            np.fmax(mask[above], np.minimum(shown**2, np.sqrt(kept)), out=mask[above])
        if spatial:
            # Live, both are late to open for a faint word, so the Wiener gain only raises the mask.
            ratios, say = np.log(wiener / (mask + 1e-6)), np.minimum(_SAY * mask, _MOST_SAY)
            mask *= np.exp(say * (ratios.clip(0) if settings.live else ratios))
        gain: Array = np.maximum(mask, 10 ** (settings.gain_floor / 20), out=mask)
        if block.voices:
            # A beam that misses its talker dulls them, so what was heard before it counts too.
            gain = np.maximum(gain, np.minimum(wiener, block.voices.cells))
        elif not settings.live:  # when in doubt, keep it
            gain = np.maximum(gain, np.sqrt(gain * wiener))
        # The network keeps any voice, so where some are unwanted the Wiener gain has the lead.
        return np.minimum(2 * gain, wiener) if model.idle or model.unwanted_voices else gain
