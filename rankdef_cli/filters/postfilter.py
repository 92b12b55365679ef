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
from rankdef_cli.network.network import Network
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

    def __call__(self, block: Block, estimates: Estimates, noise_psd: Array) -> tuple[Array, Array]:
        """The gain for the beam, and the output with its treble. All are (bins, frames).

        `noise_psd` is the beam's in the pauses.
        """
        settings, model, beam = self._settings, block.model, estimates.beam
        psds = estimates.speech_psd, estimates.residual_psd, noise_psd
        wiener = self._wiener(model, beam, *psds)
        if settings.postfilter != "network":
            return wiener, block.widened(beam * wiener)
        if not self._network or block.channels != self._channels:  # the level is another
            self._network = Network(self._stft, self._workers, causal=settings.live)
            self._channels = block.channels
        output, spatial = np.vstack([beam, block.treble]), len(block.channels.rows) > 1
        answer = self._network(output, clues(block, estimates, noise_psd) if spatial else ())
        gain = answer.mask[: len(beam)]  # the treble has no Model, and so no Wiener gain
        if spatial:
            # Live, both are late to open for a faint word, so the Wiener gain only raises the mask.
            ratios, say = np.log(wiener / (gain + 1e-6)), np.minimum(_SAY * gain, _MOST_SAY)
            gain *= np.exp(say * (ratios.clip(0) if settings.live else ratios))
        floor = 10 ** (settings.gain_floor / 20)
        np.maximum(answer.mask, floor, out=answer.mask)
        if block.voices:
            # A beam that misses its talker dulls them, so what was heard before it counts too.
            np.maximum(gain, np.minimum(wiener, block.voices.cells), out=gain)
        elif not settings.live:  # when in doubt, keep it
            np.maximum(gain, np.sqrt(gain * wiener), out=gain)
        if model.idle or model.unwanted_voices:
            # The network keeps any voice, so where some are unwanted the Wiener gain has the lead.
            np.minimum(2 * gain, wiener, out=gain)
        output *= answer.mask
        # What only the floor lets through keeps its phase.
        angles = answer.angles * (1 - floor / (gain[: len(answer.angles)] + TINY)).clip(0)
        output[: len(angles)] *= np.cos(angles) + 1j * np.sin(angles)
        # Above the Model there is no beam, so an array's treble must fall as far as the bins below.
        return gain, block.widened(output[: len(beam)]) if spatial else output
