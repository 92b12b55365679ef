"""The single-channel half of the multichannel Wiener filter: H = γ / (γ + 1), above a floor.

All arrays are (bins, frames).
"""

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import TINY, matvec, power, raised
from rankdef_cli.dsp.smoothing import moving_mean

_NOISE_ALONE = 1.82  # exp E[log(1 + x)] for the exponential x of a bin that holds no speech
_MARGIN = 1.15  # on φ_RE elsewhere, as interference left in is heard sooner than speech turned down
_BAND_SHARE = 0.6  # of log γ
_BAND_TRUST = 0.7  # of its excess over that; the rest is error in φ_RE


def direct_gain(speech_psd: Array, residual_psd: Array, *, floor: float) -> Array:
    """γ = φ_S / φ_RE."""
    speech = np.maximum(speech_psd, 0)
    gain: Array = np.maximum(speech / (speech + residual_psd), floor)
    return gain


def decision_directed_gain(
    beam_power: Array, residual_psd: Array, previous: Array, *, beta: float, floor: float
) -> tuple[Array, Array]:
    """γ(m) = β |ŝ(m-1)|² / φ_RE(m-1) + (1-β) max(|beam|² / φ_RE - 1, 0).

    `previous`, (bins,), is |ŝ|² / φ_RE in the frame before. Returns the gain and the next
    `previous`.
    The recursion is not linear, so this is the one loop over frames.
    """
    ratios = np.ascontiguousarray((beam_power / residual_psd).T)
    gains = 1 + (1 - beta) * np.maximum(ratios - 1, 0)
    # numpy takes longer over a number than over a row of them.
    ones, floors, carried = np.ones_like(gains[0]), np.full_like(gains[0], floor), beta * previous
    for gain, ratio in zip(gains, beta * ratios, strict=True):
        np.maximum(ones - ones / (gain + carried), floors, out=gain)
        carried = gain * gain * ratio
    return np.ascontiguousarray(gains.T), gains[-1] * gains[-1] * ratios[-1]


def band_gain(gain: Array, ratios: Array, *, width: int, floor: float) -> Array:
    """Draw the γ of `gain` towards that of the `width` bins around each, in the log domain.

    Not in the paper. One cell's |beam|² / φ_RE, in `ratios`, is a rough guess, and a gain that
    follows it roughens the speech. A band's geometric mean is steady.
    """
    means = moving_mean(np.log(1 + ratios), width, axis=0)
    band = np.maximum(np.exp(np.minimum(means, 30)) - _NOISE_ALONE, 0.1) * _BAND_TRUST
    odds = band * np.exp((1 - _BAND_SHARE) * np.log(gain / ((1 + 1e-6 - gain) * band)))
    return np.asarray(np.maximum(odds / (1 + odds), floor))


def discount_leakage(residual_psd: Array, speech_psd: Array, noise_psd: Array) -> Array:
    """Draw φ_RE down towards `noise_psd`, the beam's noise in the pauses, where speech dominates.

    Not in the paper. No steering vector blocks real speech fully, and what leaks is taken for
    reverberation, so the postfilter would cut into the loudest speech.
    """
    presence = raised(direct_gain(speech_psd, residual_psd, floor=0), 4)
    lowest = np.maximum(np.minimum(noise_psd / residual_psd, 1), 1e-6)
    return np.asarray(_MARGIN * residual_psd * np.exp(presence * np.log(lowest)))


def with_treble(output: Array, heard: Array, treble: Array) -> Array:
    """An `output` with the `treble` above it, at the gain that its top bins got over `heard`."""
    if not len(treble):
        return output
    top = slice(-len(output) // 8, None)
    after, before = (power(x[top]).sum(0) for x in (output, heard))
    return np.vstack([output, treble * np.sqrt(np.minimum(after, before) / (before + TINY))])


def diagonal_mvdr(
    spectra: Array, powers: Array, precisions: Array, steering: Array
) -> tuple[Array, Array]:
    """gᴴΦ⁻¹y / gᴴΦ⁻¹g, and the power of the interference in it, by what lies off g.

    y, its `powers` |y|² and Φ⁻¹'s diagonal, at any scale, are (bins, frames, N). g is (bins, N).
    """
    gain = 1 / (matvec(precisions, power(steering)) + TINY)
    beam = matvec(spectra * precisions, steering.conj()) * gain
    off = np.einsum("bfi,bfi->bf", powers, precisions) * gain - power(beam)
    return beam, off.clip(0) / (steering.shape[1] - 1)
