"""Which predictors are fitted in each round of learning, in which bins, and to which frames."""

from typing import NamedTuple

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.model.model import Predictors
from rankdef_cli.model.pauses import training_frames
from rankdef_cli.model.predictor import reach, staleness, tap_counts
from rankdef_cli.model.search import Mixture
from rankdef_cli.model.window import Window
from rankdef_cli.settings import Settings

_OWN_PREDICTOR = 2.0  # seconds of turns that earn a place one...
_ALONE = 0.85  # ...unless one place has this share of them all
_PLENTY = 10  # frames for each input of the predictor, past which early rounds fit to every other
_LOW = 1500.0  # Hz, above which places' own predictors gain little from a better start
_FITS = 5  # of places' own predictors, in each of those bins: the more places, the less each learns
_STALE = 0.17  # nats, which is 0.7 dB of what an inherited predictor leaves

# A round's predictors, by the place whose turns each is for, or None for all: its frames and taps.
Round = dict[int | None, tuple[Array, Array]]


class Task(NamedTuple):
    bins: slice
    inherited: Predictors
    rounds: list[Round]


def passes(
    window: Window,
    mixture: Mixture,
    holders: Array,
    closeness: float,
    settings: Settings,
    inherited: Predictors,
) -> list[Task]:
    """One predictor serves everybody, then long turns get their own.

    With `inherited` predictors there is one round, for those that no longer serve.
    """
    stft, (bins, _, mics) = window.stft, window.spectra.shape
    whole = window.whole_past(past := reach(stft, mics, settings)) & ~window.held
    lengths = np.bincount(holders[whole & ~(mixture.pauses | window.given)], minlength=1)
    several = past and settings.passes > 1 and lengths.max() < _ALONE * lengths.sum()
    sure = mixture.beliefs[mixture.talkers[: len(lengths)]] == mixture.beliefs.max()
    own = np.flatnonzero(several * sure * lengths > stft.frames_in(_OWN_PREDICTOR)).tolist()

    def fit(usable: Array, left: int) -> tuple[Array, Array]:
        """Early rounds need only a rough λ, and so fewer taps."""
        share = 1 if not left else 0.8 if 2 * left < settings.passes else 0.5
        frames = training_frames(mixture.levels, usable, window.given, settings.fit_seconds, stft)
        taps = tap_counts(stft, mics, len(frames), share, closeness, settings)
        plenty = left and len(frames) > _PLENTY * taps.max() * mics
        if plenty and window.stride > 1:  # only these have a λ of their own
            return frames[frames % window.stride == 0], taps
        return frames[left % 2 :: 2] if plenty else frames, taps

    lefts = range(settings.passes - 1, -1, -1)
    shared: list[Round] = [{None: fit(whole, left)} for left in lefts]
    theirs: list[Round] = [
        {place: fit(whole & ((holders == place) | window.given), left) for place in own}
        for left in lefts
        if 2 * left < settings.passes
    ]
    if not own:
        return [Task(slice(0, bins), {}, shared)]
    if inherited:
        kept = {place: inherited.get(place, inherited[None]) for place in (None, *own)}
        stale = {
            place: (frames, taps)
            for place, (frames, taps) in theirs[-1].items()
            if staleness(kept[place], window.spectra, frames, taps, closeness, stft) > _STALE
        }
        return [Task(slice(0, bins), kept, [stale])]
    edge, fewer = int(np.searchsorted(stft.frequencies, _LOW)), max(_FITS // len(own), 1)
    return [
        Task(slice(0, edge), {}, [shared[0], *theirs]),
        Task(slice(edge, bins), {}, [shared[0], *theirs[-fewer:]]),
    ]
