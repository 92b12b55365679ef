"""Where one long recording lies in another, though their microphones and clocks differ.

Pieces of each are correlated with all of the other. One strong peak may be a click that each
happens to have, so two pieces must agree.
"""

from typing import NamedTuple

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import TINY, phases, power
from rankdef_cli.dsp.smoothing import moving_mean
from rankdef_cli.dsp.stft import Stft

RATE = 4000  # Hz, of all samples here
STFT = Stft(RATE, 128, 64)
_PIECES, _LONGEST = 8, 20 * RATE
_SPREAD = 32  # samples over which a drift or a room smears a peak
_FOUND = 6.0  # a peak's energy over that around it
_WAY, _DRIFT = 0.06 * RATE, 250e-6  # by which pieces may disagree: for other talkers, and clocks
_UNDRIFTED, _DIRECT = 30 * RATE, 0.1  # samples, and of the strongest peak: an echo's is weaker


class _Peak(NamedTuple):
    time: int
    lag: int
    strength: float


def flattened(samples: Array) -> Array:
    """With all that stands out from its bin's usual power equally loud, and without a hum."""
    spectra = STFT.analyse(np.pad(samples, (STFT.history, STFT.size))[None])[..., 0]
    powers = power(spectra)
    if not (sound := powers.any(0)).any():
        return np.zeros(len(samples), np.float16)
    usual = np.median(powers[:, sound], axis=1, keepdims=True)
    weights = (1 - 2 * usual / (powers + TINY)).clip(0) * (powers > 0)
    flat = STFT.synthesise(phases(spectra) * weights, np.zeros(STFT.history))[0]
    return flat[STFT.history :][: len(samples)].astype(np.float16)


def lag(late: Array, early: Array) -> int | None:
    """The samples by which `late` has a sound after `early`, where they begin to overlap.

    Both are `flattened`. None if they share no sound.
    """
    found = [(*_agreed(_peaks(late, early)), 1), (*_agreed(_peaks(early, late)), -1)]
    strength, samples, sign = max(found)
    return sign * samples if strength else None


def _peaks(whole: Array, cut: Array) -> list[_Peak]:
    """Where pieces of `cut` lie in `whole`."""
    length = min(max(len(cut) // _PIECES, RATE // 2), len(cut) // 2, _LONGEST)
    if not length or not len(whole):
        return []
    size = 1 << (len(whole) + length).bit_length()
    spectrum, peaks = np.fft.rfft(whole.astype(np.float32), size, norm="ortho"), []
    for start in np.linspace(0, len(cut) - length, min(_PIECES, len(cut) // length)).astype(int):
        piece = np.fft.rfft(cut[start : start + length].astype(np.float32), size, norm="ortho")
        energy = np.roll(np.fft.irfft(spectrum * piece.conj(), norm="ortho"), length) ** 2
        smooth = moving_mean(energy[: len(whole) + length], _SPREAD)
        best = int(smooth.argmax())
        around = np.quantile(smooth[max(best - RATE, 0) : best + RATE], 0.75)
        if smooth[best] > _FOUND * around:
            low = max(best - _SPREAD, 0)
            best = low + int(energy[low : best + _SPREAD].argmax())
            peaks.append(_Peak(int(start), int(best - length - start), float(smooth[best])))
    return peaks


def _agreed(peaks: list[_Peak]) -> tuple[float, int]:
    """The strength of the best set of peaks that agree, and their lag at the start."""
    sets = [
        [x for x in peaks if abs(x.lag - one.lag) < _WAY + _DRIFT * abs(x.time - one.time)]
        for one in peaks
    ]
    scored = [(sum(x.strength for x in some), _midway(some)) for some in sets if len(some) > 1]
    return max(scored, default=(0.0, 0))


def _midway(peaks: list[_Peak]) -> int:
    """With a microphone each, one talker's lag is long by the way between, the other's short."""
    early = [x for x in peaks if x.time - peaks[0].time < _UNDRIFTED]
    lags = [x.lag for x in early if x.strength > _DIRECT * max(one.strength for one in early)]
    return (min(lags) + max(lags)) // 2
