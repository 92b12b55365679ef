"""How late one recording of a sound is against another, and how fast that changes.

A cross-spectrum is late * conj(early), of cells reduced to their phases.
"""

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import TINY, phases, power
from rankdef_cli.dsp.smoothing import moving_mean

_SPREAD = 0.008  # seconds over which a drift or a room smears the peak of a correlation
_SLIPS = np.arange(-50, 51) * 2e-6  # seconds
_OVERSAMPLING = 8


def near_delays(cross: Array, frequencies: Array) -> tuple[Array, Array]:
    """The delay of (bins, ...) in seconds, within half a frame, and the share of phases it fits."""
    length = _OVERSAMPLING * len(cross)
    fits = np.abs(np.fft.ifft(phases(cross), length, axis=0)) * _OVERSAMPLING
    return np.fft.fftfreq(length, frequencies[1] - frequencies[0])[fits.argmax(0)], fits.max(0)


def whole_phases(samples: Array, rate: int, reach: float, band: tuple[float, float]) -> Array:
    """The phases in `band` of one long transform, padded for delays up to `reach` seconds."""
    seconds = 4 * int(np.ceil((len(samples) / rate + reach) / 4))
    spectrum = np.fft.rfft(samples, seconds * rate, norm="ortho")
    return phases(spectrum[round(band[0] * seconds) : round(band[1] * seconds)])


def far_delay(cross: Array, width: float, reach: float) -> tuple[float, float]:
    """The delay up to `reach` seconds in `whole_phases` of a band `width` Hz wide.

    Also returns how many times the correlation's energy there exceeds what chance reaches.
    """
    most = int(reach * width)
    energy = np.roll(power(np.fft.ifft(cross)), most)[: 2 * most + 1]
    smooth = moving_mean(energy, round(_SPREAD * width))
    best = int(smooth.argmax())
    return (best - most) / width, float(smooth[best] / (np.quantile(smooth, 0.75) + TINY))


def drift_scores(cross: Array, frequencies: Array, period: float, drifts: Array) -> Array:
    """The coherence above chance of (bins, blocks) `period` seconds apart, without each drift.

    It is 1 if that leaves the same cross-spectrum in every block.
    """
    blocks = cross.shape[1]
    length = _OVERSAMPLING * blocks
    turns = np.rint(np.outer(frequencies * period * length, drifts)).astype(int)
    spectrum = power(np.fft.ifft(cross, length, norm="ortho"))
    scores = np.sum([x.take(at, mode="wrap") for x, at in zip(spectrum, turns, strict=True)], 0)
    scores, chance = scores * length, power(cross).sum()
    return np.asarray((scores - chance) / ((blocks - 1) * chance + TINY))


def without_drift(cross: Array, frequencies: Array, period: float, drift: float) -> Array:
    """Every block of (bins, blocks) with the delay that the middle one has."""
    times = (np.arange(cross.shape[1]) - (cross.shape[1] - 1) / 2) * period
    return np.asarray(cross * np.exp(2j * np.pi * drift * np.outer(frequencies, times)))


def best_drift(cross: Array, frequencies: Array, period: float, near: float) -> float:
    """The drift within 5 ppm of `near` under which the blocks add up best, to 0.1 ppm."""
    for step in (1e-6, 1e-7):
        drifts = near + step * np.arange(-5, 6)
        sums = np.array([without_drift(cross, frequencies, period, x).sum(1) for x in drifts])
        near = float(drifts[power(sums).sum(1).argmax()])
    return near


def resample(samples: Array, start: float, step: float, count: int) -> Array:
    """`count` values of a quintic spline through `samples`, `step` apart from `start` on."""
    from scipy.ndimage import affine_transform  # slow to import, and seldom needed

    result: Array = affine_transform(samples, [step], start, (count,), order=5, mode="nearest")
    return result


def slip(cross: Array, earlier: Array, frequencies: Array) -> tuple[float, float]:
    """The seconds by which a whole cross-spectrum, (bins,), has moved, and its likeness then."""
    products = cross * earlier.conj()
    fits = (np.exp(2j * np.pi * np.outer(_SLIPS, frequencies)) @ products).real
    size = np.linalg.norm(cross) * np.linalg.norm(earlier) + TINY
    return float(_SLIPS[fits.argmax()]), float(fits.max() / size)
