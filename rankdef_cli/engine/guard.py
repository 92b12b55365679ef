"""A live stream's guard against wind, crackle or a turned knob on one microphone of an array.

The learner finds such a channel only seconds later. But microphones that are close together hear
every sound alike, so where one is far louder than the others, they stand in for it.
"""

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import TINY, phases, power
from rankdef_cli.model.model import Model
from rankdef_cli.model.renewal import Learned
from rankdef_cli.model.speakers import microphone_snrs
from rankdef_cli.model.window import Window

_BASS = (100.0, 400.0)  # Hz
_CLOSE = 0.55  # the coherence of their phases there
_ALIKE, _SPOKEN = 6.0, 5.0  # dB between the microphones' SNRs, for a place heard so many seconds
_BAND = 8  # bins
# The dB over the others from which a microphone fails: in the mean of its bands, or in the lowest.
_OVERALL, _GUST = 3.0, 10.0
_LOUDER = 7.0  # dB, from which a band of it is then replaced


def are_close(window: Window, learned: Learned) -> bool:
    """Whether a window with a talker in it shows its microphones to be one array."""
    if learned.heard.beliefs.max() < 1 or not hear_alike(window, learned, 0):
        return False
    bass = window.spectra[slice(*np.searchsorted(window.stft.frequencies, _BASS))]
    bass = bass.compress(window.sound, 1)
    reference, levels = window.channels.reference, power(bass).sum(0) + TINY
    leads = np.log(levels / levels[:, reference, None])
    # Wind only ever raises a microphone, so the calm frames are at one end of its leads.
    coherences = [
        max(
            np.abs(phases(bass[:, calm, mic] * bass[:, calm, reference].conj()).mean(1)).mean()
            for calm in (lead <= np.median(lead), lead >= np.median(lead))
        )
        for mic, lead in enumerate(leads.T)
    ]
    return bool(min(coherences) > _CLOSE)


def hear_alike(window: Window, learned: Learned, seconds: float = _SPOKEN) -> bool:
    """Whether no place heard for so long is louder on one, as on a pair that points two ways."""
    model, stft = learned.fit.model, window.stft
    places = np.flatnonzero(learned.activity.sum(1) > seconds * stft.frame_rate)
    return all(np.ptp(microphone_snrs(model, int(place), stft)) < _ALIKE for place in places)


def balance_of(window: Window) -> Array:
    """Each microphone's usual power over the reference's. A stream's gains are only rough."""
    powers = power(window.spectra[1::_BAND].compress(window.sound, 1)[:, ::4]) + TINY
    return np.asarray(np.median(powers / powers[..., window.channels.reference, None], (0, 1)))


def guarded(spectra: Array, balance: Array, model: Model, place: int) -> Array:
    """(bins, frames, N), with a microphone's loud bands made from the usual one's and a `place`."""
    bins, _, mics = spectra.shape
    levels = np.add.reduceat(power(spectra).sum(1), np.arange(0, bins, _BAND)) / balance + TINY
    usual = np.full(len(levels), model.reference)  # of two, the quieter may be the one that fails
    if mics > 2:
        usual = np.argsort(levels)[:, (mics - 1) // 2]
    excess = 10 * np.log10(levels / np.take_along_axis(levels, usual[:, None], 1))
    failing = (excess.mean(0) > _OVERALL) | (excess[0] > _GUST)
    loud = failing & (excess > _LOUDER)
    if not loud.any():
        return spectra
    rows, wrong = np.nonzero(loud.repeat(_BAND, 0)[:bins])
    right, steering = usual[rows // _BAND], model.steering[place]
    ratios = steering[rows, wrong] / (steering[rows, right] + TINY)
    ratios /= np.maximum(np.abs(ratios) * np.sqrt(balance[right] / balance[wrong]), 1)
    spectra[rows, :, wrong] = spectra[rows, :, right] * ratios[:, None]
    return spectra
