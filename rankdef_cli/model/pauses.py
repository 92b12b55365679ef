"""Which frames hold noise alone, by their levels in dB or by the network."""

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import TINY
from rankdef_cli.dsp.smoothing import moving_mean
from rankdef_cli.dsp.stft import Stft

MIN_LEAD_IN = 0.15  # seconds: what is found of a 0.2 s lead-in
MIN_CONTRAST = 6.0  # dB between speech and its pauses
_STRETCH = 3.0  # seconds; pauses are sought in each, so that a noise that starts later is in them
_PAUSES = 0.15  # the share of a stretch's frames
_PIECE = 0.25  # seconds
_MAYBE = 0.2  # the probability of a voice, from which a frame is no pause
_SURE = 0.95  # the same, from which it ends a lead-in
_CLEAR_OF_A_VOICE = (0.05, 0.2)  # seconds before it, and after
_AS_QUIET = 2.0  # dB over the noise
_MUTED = 35.0  # dB under it


def frame_levels(magnitudes: Array, stft: Stft) -> Array:
    """Smoothed dB."""
    return moving_mean(20 * np.log10(magnitudes + TINY), stft.frames_in(0.04))


def under(values: Array, limit: Array | float, margin: float) -> Array:
    """1 for `values` under the `limit` and 0 over it, with a slope as far as `margin` each way."""
    if not margin:
        return np.asarray(values <= limit, np.float32)
    return np.asarray((0.5 + (limit - values) / (2 * margin)).clip(0, 1), np.float32)


def find_pauses(
    levels: Array,
    usable: Array,
    given: Array,
    stft: Stft,
    mics: int,
    *,
    sparing: bool = False,
    margin: float = 0.0,
) -> Array:
    """How far each frame is noise: if given, among the quietest of its few seconds, or as quiet.

    That last is left out if `sparing`. Within `margin` dB of a limit, a frame counts in part.
    """
    open_frames = np.flatnonzero(usable & ~given)
    noise = (given & usable).astype(np.float32)
    if not len(open_frames):
        return noise
    known = noise.any()
    # Beside given noise, pauses only keep it current. Few microphones cannot cancel what speech
    # they hold, so can take more.
    share = min(_PAUSES, max(0.06, 0.3 / mics)) if known else _PAUSES
    if not known and not sparing:
        floor, peak = np.quantile(levels[open_frames], [0.05, 0.95])
        limit = min(floor + _AS_QUIET, (floor + peak) / 2)
        noise[open_frames] = under(levels[open_frames], limit, margin) * (peak > floor)
    for frames in _stretches(open_frames, stft):
        low, high = np.quantile(levels[frames], [share, 0.95])
        if known and not sparing and high < np.median(levels[given & usable]) + 2 * _AS_QUIET:
            noise[frames] = 1
        limit = min(low, high - MIN_CONTRAST) if known else low
        noise[frames] = np.maximum(noise[frames], under(levels[frames], limit, margin))
    return noise


def voiceless_frames(voice: Array, stft: Stft) -> Array:
    """Those in which the probability of a `voice` is low, and the last word's echo has died."""
    before, after = (stft.frames_in(seconds) for seconds in _CLEAR_OF_A_VOICE)
    near = np.convolve(voice > _MAYBE, np.ones(before + after))[before:][: len(voice)]
    return np.asarray(near == 0)


def muted_frames(powers: Array, voiceless: Array, stft: Stft) -> Array:
    """The quietest of the `voiceless` frames, if all the other pauses are far louder."""
    if not voiceless.any():
        return voiceless
    least, width = np.quantile(powers[voiceless], 0.05), stft.frames_in(_PIECE)
    quietest = voiceless & (powers < least * 10 ** (MIN_CONTRAST / 10))
    others = powers[voiceless & (moving_mean(quietest, width) == 0)]
    apart = len(others) > 2 * width and np.quantile(others, 0.05) > least * 10 ** (_MUTED / 10)
    return np.asarray(quietest & apart)


def lead_in_end(levels: Array, voice: Array | None, usable: Array, stft: Stft) -> int:
    """The frame before which there is no speech, or 0 if that leaves too little noise.

    The talkers' `levels` show where they start, unless a `voice` is sure to be heard sooner.
    """
    frames = np.flatnonzero(usable)
    levels = levels[frames]
    floor, peak = np.quantile(levels, [0.05, 0.97])
    speech = moving_mean(levels > floor + max(0.5 * (peak - floor), 3), stft.frames_in(0.1)) > 0.7
    onset = int(np.argmax(speech))
    if onset:  # back down the slope of the first syllable, to the noise's own level
        quiet = np.flatnonzero(levels[:onset] <= np.median(levels[:onset]) + 4)
        onset = max(int(quiet[-1]), onset - stft.frames_in(0.25))
    if voice is not None and (sure := np.flatnonzero(voice[frames] > _SURE)).size:
        onset = min(onset, int(sure[0]))
    return int(frames[onset]) if onset * stft.hop + stft.size >= MIN_LEAD_IN * stft.rate else 0


def training_frames(
    levels: Array, usable: Array, given: Array, seconds: float, stft: Stft
) -> Array:
    """The indices of about `seconds` of the `usable` frames, to fit a predictor to.

    Up to a third is given noise. Some of a long silence is enough, or it would crowd speech out.
    """
    budget, rest, noise = stft.frames_in(seconds), usable & ~given, usable & given
    noise &= np.cumsum(noise[::-1])[::-1] <= budget // 3
    if rest.any():
        floor, peak = np.quantile(levels[rest], [0.05, 0.98])
        loud = rest & (levels > floor + min(MIN_CONTRAST, 0.4 * (peak - floor)))
        speech = rest & (moving_mean(loud, stft.frames_in(1)) > 0)
        rest = speech | _thinned(rest & ~speech, max(speech.sum() // 2, stft.frames_in(3)), stft)
    return np.flatnonzero(noise | _thinned(rest, budget - noise.sum(), stft))


def _thinned(frames: Array, count: int, stft: Stft) -> Array:
    """About `count` of the frames, in evenly spread pieces."""
    share = min(1, count / max(frames.sum(), 1))
    pieces = (np.cumsum(frames) - 1) // stft.frames_in(_PIECE)
    return np.asarray(frames & (np.ceil((pieces + 1) * share) > np.ceil(pieces * share)))


def usual_level(powers: Array, noise: Array, given: Array, stft: Stft) -> Array:
    """What (bins, frames) `powers` usually is in the noise frames, (bins, frames or 1).

    It rises where the pauses stay louder for two stretches running: a new noise lasts, and speech
    in a pause does not. A short recording has too few stretches to tell.
    """

    def median(frames: Array) -> Array:
        return np.sort(powers[:, frames])[:, len(frames) // 2] if len(frames) else 0 * powers[:, 0]

    usual = median(np.flatnonzero(noise))[:, None]
    stretches = _stretches(np.arange(len(noise)), stft)
    if len(stretches) < 4:
        return usual
    local = np.stack([median(frames[(noise & ~given)[frames]]) for frames in stretches], 1)
    lasting = np.pad(np.minimum(local[:, 1:], local[:, :-1]), ((0, 0), (1, 1)))
    raised = np.maximum(usual, np.maximum(lasting[:, 1:], lasting[:, :-1]))
    return np.repeat(raised, [len(frames) for frames in stretches], axis=1)


def _stretches(frames: Array, stft: Stft) -> list[Array]:
    return np.array_split(frames, max(1, len(frames) // stft.frames_in(_STRETCH)))
