"""Objective measures of a recording against its clean reference."""

import math
import warnings

import numpy as np

from rankdef_cli.dsp import measures
from rankdef_cli.dsp.measures import RATE
from rankdef_cli.dsp.smoothing import moving_mean
from rankdef_cli.dsp.types import Array
from rankdef_cli.errors import RankdefError, RecordingError, Warn, require
from rankdef_cli.io.audio_in import open_source

MEASURES = ("pesq_raw", "pesq_wb", "fwsnrseg", "llr", "estoi")
# P.862's code has room for 50 utterances and writes past the end with more, so long files go in
# parts.
_LONGEST_PART = 20 * RATE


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
    for part in _parts(reference[: len(samples)]):
        clean, other = (_levelled(signal[part].astype(float)) for signal in (reference, samples))
        frames = measures.windowed_frames(clean), measures.windowed_frames(other)
        snrs.append(measures.weighted_snrs(*frames))
        ratios.append(measures.likelihood_ratios(*frames))
        if not clean.any():
            continue
        other[0] += 1e-6 * (not other.any())  # P.862 divides by the level
        try:
            narrow, wide = (pesq.pesq(RATE, clean, other, band) for band in ("nb", "wb"))
            with warnings.catch_warnings(
                action="error", category=RuntimeWarning
            ):  # pystoi's "too little speech"
                intelligibility = stoi(clean, other, RATE, extended=True)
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
        measures.trimmed_mean(np.concatenate(ratios)),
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
