"""Objective measures of a recording against its clean reference.

fwSNRseg and LLR follow Hu and Loizou, "Evaluation of Objective Quality Measures for Speech
Enhancement", 2008. Frames in which the reference is digital silence do not count.
"""

import math
import warnings

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.smoothing import moving_mean
from rankdef_cli.errors import RankdefError, RecordingError, Warn, require
from rankdef_cli.io.audio.reading import open_source

RATE = 16000
MEASURES = ("pesq_raw", "pesq_wb", "fwsnrseg", "llr", "estoi")
# P.862's code has room for 50 utterances and writes past the end with more, so files go in parts.
_LONGEST_PART = 20 * RATE
FRAME, HOP = 480, 120
_FFT_SIZE, _LPC_ORDER = 1024, 16
_EPS = float(np.finfo(float).eps)
_SILENT = 2.0**-24  # of the peak: less than a 24-bit step, so only what arithmetic left of zeros
# The critical bands in Hz. Each centre lies one bandwidth above the last.
_BANDWIDTHS = np.array([
    70, 70, 70, 70, 70, 70, 70, 77.3724, 86.0056, 95.3398, 105.411, 116.256, 127.914, 140.423,
    153.823, 168.154, 183.457, 199.776, 217.153, 235.631, 255.255, 276.072, 298.126,
    321.465, 346.136,
])  # fmt: skip
_CENTRES = 50 + np.cumsum(_BANDWIDTHS) - _BANDWIDTHS


def read_for_scoring(name: str, warn: Warn) -> Array:
    """Channel 1, at 16 kHz."""
    from scipy.signal import resample_poly

    with open_source(name, warn) as source:
        blocks = [block[:, 0].copy() for block in source.blocks(1 << 16)]
    if sum(map(len, blocks)) < source.rate / 2:
        raise RankdefError(f"{source.name}: too short to score; at least 0.5 s is needed")
    samples = _levelled(np.concatenate(blocks)).astype(np.float32)
    return np.asarray(resample_poly(samples, RATE, source.rate))


def _levelled(samples: Array) -> Array:
    """With a peak near 1, by a power of two, which is exact.

    No measure depends on the level, but P.862 works in single precision.
    """
    return np.asarray(np.ldexp(samples, -np.frexp(np.abs(samples).max())[1]))


def score(reference: Array, samples: Array, warn: Warn) -> dict[str, float]:
    """The measures for two signals at 16 kHz, over the length that they share."""
    pesq, stoi = require("pesq", "score"), require("pystoi", "score").stoi
    if abs(len(reference) - len(samples)) > RATE / 100:
        warn(
            f"it lasts {len(samples) / RATE:.2f} s and the reference "
            f"{len(reference) / RATE:.2f} s; scoring the shared part"
        )
    if not samples.any():
        raise RecordingError(
            "it is digital silence, which has no score; check the step that wrote it"
        )
    parts, weights, snrs, ratios = [], [], [], []
    reference = reference[: len(samples)]
    floor = _SILENT * np.abs(reference).max()
    for part in _parts(reference):
        sounding = np.ptp(_frames(reference[part]), axis=1) > floor
        if not sounding.any():
            continue
        clean, other = (_levelled(signal[part].astype(float)) for signal in (reference, samples))
        frames = windowed_frames(clean)[sounding], windowed_frames(other)[sounding]
        snrs.append(weighted_snrs(*frames))
        ratios.append(likelihood_ratios(*frames))
        other[0] += 1e-6 * (not other.any())  # P.862 divides by the level
        # pystoi would fill digital silence with noise of its own, which has no seed.
        dither = 1e-10 * np.random.default_rng(0).standard_normal(len(other))
        try:
            narrow, wide = (pesq.pesq(RATE, clean, other, band) for band in ("nb", "wb"))
            with warnings.catch_warnings(
                action="error", category=RuntimeWarning
            ):  # pystoi's "too little speech"
                intelligibility = stoi(clean, other + dither, RATE, extended=True)
        except (pesq.NoUtterancesError, RuntimeWarning):
            continue
        parts.append((_raw_pesq(narrow), wide, intelligibility))
        weights.append(len(clean))
    if not parts:
        raise RecordingError(
            "the reference holds too little speech to score against; give the clean recording first"
        )
    raw, wide, estoi = np.average(parts, axis=0, weights=weights)
    values = (
        raw,
        wide,
        np.concatenate(snrs).mean(),
        trimmed_mean(np.concatenate(ratios)),
        estoi,
    )
    return dict(zip(MEASURES, map(float, values), strict=True))


def _raw_pesq(mos: float) -> float:
    """Undo P.862.1's mapping, MOS = 0.999 + 4 / (1 + exp(4.6607 - 1.4945 raw))."""
    return (4.6607 + math.log((mos - 0.999) / (4.999 - mos))) / 1.4945


def _parts(reference: Array) -> list[slice]:
    """Cuts at the quietest moments."""
    edges = [0]
    while len(reference) - edges[-1] > _LONGEST_PART:
        low = edges[-1] + _LONGEST_PART // 2
        edges.append(
            low
            + int(moving_mean(reference[low : low + _LONGEST_PART // 4] ** 2, RATE // 10).argmin())
        )
    return [
        slice(start, stop) for start, stop in zip(edges, [*edges[1:], len(reference)], strict=True)
    ]


def _frames(samples: Array) -> Array:
    return sliding_window_view(samples[:-HOP], FRAME)[::HOP]


def windowed_frames(samples: Array) -> Array:
    """(frames, FRAME). One of zeros has no spectrum, so it is measured as a constant."""
    frames = _frames(samples)
    return np.where(frames.any(1, keepdims=True), frames, 1) * np.hanning(FRAME + 2)[1:-1]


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
