"""Which frames hold noise alone, judged by a level in dB for each frame."""

import numpy as np

from rankdef_cli.dsp.linalg import TINY
from rankdef_cli.dsp.smoothing import moving_mean
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.dsp.types import Array

MIN_LEAD_IN = 0.15  # seconds: what is found of a 0.2 s lead-in
MIN_CONTRAST = 6.0  # dB between speech and its pauses
_BAND = (150.0, 4000.0)  # Hz
_STRETCH = 3.0  # seconds; pauses are sought in each, so that a noise that starts later is in them
_PAUSES = 0.15  # the share of a stretch's frames
_AS_QUIET = 2.0  # dB over the noise


def level_bins(stft: Stft) -> Array:
    return (stft.frequencies >= _BAND[0]) & (stft.frequencies <= _BAND[1])


def frame_levels(magnitudes: Array, stft: Stft) -> Array:
    """Smoothed dB."""
    return moving_mean(20 * np.log10(magnitudes + TINY), stft.frames_in(0.04))


def find_pauses(
    levels: Array, usable: Array, given: Array, stft: Stft, mics: int, *, sparing: bool = False
) -> Array:
    """The noise frames: those given, the quietest of every few seconds, and unless `sparing` all as quiet."""
    open_frames = np.flatnonzero(usable & ~given)
    noise: Array = given & usable
    if not len(open_frames):
        return noise
    known = noise.any()
    # Beside given noise, pauses only keep it current. Few microphones cannot cancel what speech they hold, so can take more.
    share = min(_PAUSES, max(0.06, 0.3 / mics)) if known else _PAUSES
    if not known and not sparing:
        floor, peak = np.quantile(levels[open_frames], [0.05, 0.95])
        noise[open_frames] = levels[open_frames] < min(floor + _AS_QUIET, (floor + peak) / 2)
    for frames in np.array_split(open_frames, max(1, len(open_frames) // stft.frames_in(_STRETCH))):
        low, high = np.quantile(levels[frames], [share, 0.95])
        noise[frames] |= levels[frames] <= (min(low, high - MIN_CONTRAST) if known else low)
    return noise


def lead_in_end(levels: Array, usable: Array, stft: Stft) -> int:
    """The frame before which there is no speech, or 0 if that leaves too little noise."""
    frames = np.flatnonzero(usable)
    levels = levels[frames]
    floor, peak = np.quantile(levels, [0.05, 0.97])
    speech = moving_mean(levels > floor + max(0.5 * (peak - floor), 3), stft.frames_in(0.1)) > 0.7
    onset = int(np.argmax(speech))
    if onset:  # back down the slope of the first syllable, to the noise's own level
        quiet = np.flatnonzero(levels[:onset] <= np.median(levels[:onset]) + 4)
        onset = max(int(quiet[-1]), onset - stft.frames_in(0.25))
    return int(frames[onset]) if onset * stft.hop + stft.size >= MIN_LEAD_IN * stft.rate else 0
