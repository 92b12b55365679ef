"""fwSNRseg and LLR for each frame of 16 kHz speech.

Hu and Loizou, "Evaluation of Objective Quality Measures for Speech Enhancement", 2008.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rankdef_cli.dsp.types import Array

RATE = 16000
FRAME, HOP = 480, 120
_FFT_SIZE, _LPC_ORDER = 1024, 16
_EPS = float(np.finfo(float).eps)
# The critical bands in Hz. Each centre lies one bandwidth above the last.
_BANDWIDTHS = np.array([
    70, 70, 70, 70, 70, 70, 70, 77.3724, 86.0056, 95.3398, 105.411, 116.256, 127.914, 140.423,
    153.823, 168.154, 183.457, 199.776, 217.153, 235.631, 255.255, 276.072, 298.126,
    321.465, 346.136,
])  # fmt: skip
_CENTRES = 50 + np.cumsum(_BANDWIDTHS) - _BANDWIDTHS


def windowed_frames(samples: Array) -> Array:
    """(frames, FRAME). The offset keeps digital silence measurable."""
    return sliding_window_view(samples[:-HOP] + _EPS, FRAME)[::HOP] * np.hanning(FRAME + 2)[1:-1]


def _band_levels(frames: Array) -> Array:
    spacing = RATE / _FFT_SIZE
    offsets = (np.arange(_FFT_SIZE // 2)[:, None] - _CENTRES // spacing) * spacing / _BANDWIDTHS
    filters = np.exp(-11 * offsets**2) * _BANDWIDTHS.min() / _BANDWIDTHS
    filters[filters <= np.exp(-30 / 4.606)] = 0
    spectra = np.abs(np.fft.rfft(frames, _FFT_SIZE)[:, :-1])
    return np.asarray(spectra @ filters / spectra.sum(1, keepdims=True))


def weighted_snrs(clean_frames: Array, frames: Array) -> Array:
    """Each frame's SNR over the bands, weighted by the clean level to the power 0.2, from -10 to
    35 dB.
    """
    clean, other = _band_levels(clean_frames), _band_levels(frames)
    snrs = 20 * np.log10(clean) - 10 * np.log10(np.maximum((clean - other) ** 2, _EPS))
    return np.clip(np.average(snrs, axis=1, weights=clean**0.2), -10, 35)


def _whitening_filters(frames: Array) -> tuple[Array, Array]:
    """Each frame's linear-prediction error filter, and its autocorrelation matrix."""
    lags = np.arange(_LPC_ORDER + 1)
    correlation = np.stack(
        [np.vecdot(frames[:, lag:], frames[:, : FRAME - lag]) for lag in lags], 1
    )
    correlation[:, 0] *= 1 + 1e-10
    matrices = correlation[:, np.abs(lags[:, None] - lags)]
    taps = np.linalg.solve(matrices[:, 1:, 1:], matrices[:, 1:, :1])[..., 0]
    return np.insert(-taps, 0, 1, axis=1), matrices


def likelihood_ratios(clean_frames: Array, frames: Array) -> Array:
    """Each frame's log ratio of the clean frame's prediction errors through the two filters, up
    to 2.
    """
    (own, matrices), other = _whitening_filters(clean_frames), _whitening_filters(frames)[0]
    errors = [np.einsum("fi,fij,fj->f", taps, matrices, taps) for taps in (other, own)]
    return np.asarray(np.log(np.clip(errors[0] / errors[1], 1e-10, np.exp(2))))


def trimmed_mean(ratios: Array) -> float:
    """LLR leaves out the worst 5% of the frames."""
    return float(np.sort(ratios)[: round(0.95 * len(ratios))].mean())
