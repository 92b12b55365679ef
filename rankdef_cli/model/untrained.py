"""Learning where the network has no say: pauses and voices by level, syllables and pitch.

That is in a window that leaves it in doubt, and in `paper`, to find a lead-in or a direction that
was not given. `paper` also picks its places by their likeness, and not by their likelihood. Its
samples must stay as they were released, so nothing here may be tuned.
"""

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import TINY, energy, matvec, phases, power
from rankdef_cli.dsp.smoothing import moving_mean
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.model.pauses import usual_level
from rankdef_cli.model.places import (
    ACTIVE,
    EM_SECONDS,
    SYLLABLE,
    WORD,
    Cells,
    seed_places,
)
from rankdef_cli.model.rounds import (
    Presence,
    cell_shares,
    first_shares,
    fit_steering,
    steering_weights,
    whiten,
)
from rankdef_cli.model.window import Window

VOICED = (0.4, 0.55)  # harmonicity, from the most that noise measures to a sure voice
_HARMONICS = (90.0, 1500.0)  # Hz
_PITCHES = np.geomspace(70, 400, 150)  # Hz
_FRAME_MS = 64  # long enough to part the harmonics of a low voice
_ROLL_OFF = 700.0  # Hz, over which higher harmonics count less, as a glide blurs them
_SAMPLE = 2.0  # seconds of a place that its voicing is judged by
_BANG = 6.5  # dB of prominence; a fainter sound is too noisy to be called one
_ARTICULATED = 4.8  # dB; bangs measure 3 to 4.5, and whispers 5 to 7
_SYLLABIC = 1.5  # dB by which the level of speech swings within a word, at least
_BRIEF = 0.15  # of the frames
_NEW_ONSETS = 0.04  # the fit to the onsets that a place must add
_HEARD = 0.3  # of the highest activity of all, which each place must reach for a syllable
_SAME_PLACE = 0.7  # likeness of two steering vectors, from 0 by chance to 1
_PATCHWORK = 0.5  # the same for a vector and, in each bin, the likelier of two others


def presence_by_level(spectra: Array, pauses: Array, window: Window) -> Presence:
    """With no beam yet, the microphones' power stands for the speech."""
    powers = energy(spectra)
    powers /= powers.mean(1, keepdims=True) + TINY
    usual = 2 * usual_level(powers, pauses, window.given, window.stft) + TINY
    absence = (usual / np.maximum(powers, usual)) ** 2
    return Presence(powers, powers, np.maximum(absence, window.given))


def lifeless(levels: Array, prominence: Array, peaks: Array, stft: Stft) -> Array:
    """Which places have no syllables, as a machine, or one fixed spectrum, as a bang."""
    weights = prominence**2 / ((prominence**2).sum(1, keepdims=True) + TINY)
    changes = np.array([_articulation(*place) for place in zip(levels, weights, strict=True)])
    # A hall blurs every spectrum, so a sound that lasts is judged beside the liveliest.
    brief = (prominence > peaks[:, None] / 4).mean(1) < _BRIEF
    fixed = changes < np.where(brief, _ARTICULATED, min(_ARTICULATED, 0.75 * changes.max()))
    loudness = levels.mean(1)
    swings = np.abs(loudness - moving_mean(loudness, stft.frames_in(WORD)))
    return np.asarray((peaks > _BANG) & (fixed | (np.vecdot(swings, weights) < _SYLLABIC)))


def voicing_of(
    window: Window, asked: Array, activity: Array, prominence: Array, pauses: Array
) -> Array:
    """The harmonicity of each `asked` place's beam, where it is prominent in the low bins."""
    stft, low = window.stft, int(np.searchsorted(window.stft.frequencies, _HARMONICS[1]))
    # Each place's best few syllables are enough, with a few pauses.
    syllables = moving_mean(prominence, stft.frames_in(SYLLABLE))
    best = np.sort(np.argsort(syllables)[:, -stft.frames_in(_SAMPLE) :])
    quiet = np.flatnonzero(thinned(pauses, _SAMPLE, stft))
    frames = np.union1d(best, quiet)
    spectra, activity = window.spectra[:low, frames, :8].copy(), activity[:, frames]
    white = whiten(spectra, np.isin(frames, quiet), np.ones(spectra.shape[:2]), 1e-4)
    shares, own = first_shares(activity, low), [np.searchsorted(frames, one) for one in best]
    direct = steering_weights(white, stft)
    for _ in range(2):
        steering, _ = fit_steering(
            spectra, white, shares, [np.isin(frames, one) for one in best], direct
        )
        shares = cell_shares(white, steering, activity)[1]
    weights = white.aims(steering).conj() * phases(steering[..., :1])
    centres = stft.centres(np.arange(best.shape[1])) + stft.history / stft.rate
    voicing = []
    for place in np.flatnonzero(asked):
        beam = matvec(white.vectors[:, own[place]], weights[place])
        times, match = _harmonicity(stft.synthesise(beam, np.zeros(stft.history))[0], stft.rate)
        held = prominence[place, best[place]] * shares[place][:, own[place]].mean(0)
        held = np.interp(times, centres, held**2)
        voicing.append(match @ held / (held.sum() + TINY))
    return np.array(voicing)


def _harmonicity(samples: Array, rate: int) -> tuple[Array, Array]:
    """Times in seconds, and there the log spectrum's best correlation with a comb of harmonics.

    `samples` hold nothing above _HARMONICS, and their noise has a power near 1 in each bin.
    """
    step = max(rate // 4000, 1)
    stft = Stft.design(rate // step, _FRAME_MS, 0.75)
    inside = (stft.frequencies > _HARMONICS[0]) & (stft.frequencies < _HARMONICS[1])
    levels = np.log1p(power(stft.analyse(samples[None, ::step])[inside, :, 0].T))
    ripple = levels - moving_mean(levels, 17)
    ripple = ripple / (np.linalg.norm(ripple, axis=1, keepdims=True) + TINY)
    frequencies = stft.frequencies[inside]
    combs = np.cos(2 * np.pi * frequencies / _PITCHES[:, None]) * np.exp(-frequencies / _ROLL_OFF)
    combs -= combs.mean(1, keepdims=True)
    combs /= np.linalg.norm(combs, axis=1, keepdims=True)
    match = (ripple @ combs.T).max(1)
    return (np.arange(len(match)) * stft.hop + stft.size / 2) * step / rate, match


def _articulation(levels: Array, weights: Array) -> float:
    """The RMS dB by which the shape of `levels`, (bins, frames), departs from its mean shape."""
    shapes = moving_mean(levels, 5, axis=0).T
    shapes -= shapes.mean(1, keepdims=True)
    shares = weights / (weights.sum() + TINY)
    return float(np.sqrt(shares @ ((shapes - shares @ shapes) ** 2).mean(1)))


def places_by_likeness(cells: Cells, predictable: Array) -> tuple[Array, Array]:
    """Their aims and activity. Those that are alike are merged, and those hardly heard are left."""
    onsets = cells.onset_directions(predictable)
    aims = seed_places(onsets, np.zeros((0, *cells.vectors.shape[::2]), np.complex64), _NEW_ONSETS)
    ratios, activity = cells.expect(aims)
    for _ in range(3):
        shares = cells.shares(ratios, activity)
        aims, activity = _merged(
            cells.maximise(aims, shares, [thinned(x, EM_SECONDS, cells.stft) for x in activity]),
            activity,
            shares.sum(2),
        )
        ratios, activity = cells.expect(aims, activity)
    peaks = moving_mean(activity, cells.stft.frames_in(SYLLABLE)).max(1)
    heard = peaks >= _HEARD * peaks.max()
    return aims[heard], activity[heard]


def _merged(aims: Array, activity: Array, evidence: Array) -> tuple[Array, Array]:
    """Each place that is like a stronger one, in the bins that both know, gives way to it.

    So does one that is like one of two in each bin: that is their overlap, and nobody's place.
    """
    mics, kept = aims.shape[2], list[int]()

    def likeness(cosines: Array, weights: Array, chance: float) -> Array:
        return np.asarray((np.vecdot(cosines, weights) / weights.sum(-1) - chance) / (1 - chance))

    for place in np.argsort(-activity.sum(1)):
        shared = np.minimum(evidence[kept], evidence[place]) ** 0.5 + TINY
        cosines = power(np.vecdot(aims[kept], aims[place]))
        each = likeness(cosines, shared, 1 / max(mics, 2))
        pair = np.argsort(each)[-2:]
        if kept and each.max() > _SAME_PLACE:
            activity[kept[each.argmax()]] += activity[place]
        elif len(pair) == 2 and (
            likeness(cosines[pair].max(0), shared[pair].sum(0), 1.5 / mics) > _PATCHWORK
        ):
            activity[np.take(kept, pair)] += activity[place] / 2
        else:
            kept.append(place)
    return aims[kept], activity[kept]


def thinned(activity: Array, seconds: float, stft: Stft) -> Array:
    """A mask of the frames that one place is active in, thinned to `seconds` at most."""
    frames = np.flatnonzero(activity >= ACTIVE * activity.max())
    return np.isin(np.arange(len(activity)), frames[:: -(-len(frames) // stft.frames_in(seconds))])
