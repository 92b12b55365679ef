"""Which predictors are fitted in each round of learning, in which bins, and to which frames."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.model.model import Predictors
from rankdef_cli.model.pauses import training_frames
from rankdef_cli.model.predictor import reach, tap_counts
from rankdef_cli.model.search import Mixture
from rankdef_cli.model.window import Window
from rankdef_cli.settings import Settings

_OWN_PREDICTOR = 2.0  # seconds of turns that earn a place one...
_ALONE = 0.85  # ...unless one place has this share of them all
_PLENTY = 10  # frames for each input of the predictor, past which early rounds fit to every other
# Hz. Above the first, places' own predictors gain little from a better start, or from being fitted
# anew. The others part the bins up there into three bands of like cost.
_BANDS = (1500.0, 2600.0, 4400.0)
_FITS = 5  # of places' own predictors, in each of those bins: the more places, the less each learns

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
    age: int,
) -> list[Task]:
    """One predictor serves everybody, then long turns get their own.

    With `inherited` predictors, only the low bins and one of the higher bands are fitted anew.
    The Model's `age` picks each of those in turn.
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
        return frames[left % 2 :: 2] if plenty else frames, taps

    lefts = range(settings.passes - 1, -1, -1)
    lower: list[Round] = [{None: fit(whole, left)} for left in lefts]
    higher = lower
    if own:
        theirs: list[Round] = [
            {place: fit(whole & ((holders == place) | window.given), left) for place in own}
            for left in lefts
            if 2 * left < settings.passes
        ]
        lower, higher = [lower[0], *theirs], [lower[0], *theirs[-max(_FITS // len(own), 1) :]]
    edges = np.searchsorted(stft.frequencies, (0, *_BANDS, np.inf)).tolist()
    low, *others = (slice(start, stop) for start, stop in pairwise(edges) if start < stop)
    # Only a live stream, whose next Model comes soon, leaves a newcomer another's predictor.
    if not (past and inherited and (settings.live or (own and set(own) <= inherited.keys()))):
        if not own:
            return [Task(slice(0, bins), {}, lower)]
        return [Task(low, {}, lower), Task(slice(low.stop, bins), {}, higher)]
    kept = {place: inherited.get(place, inherited[None]) for place in (None, *own)}
    kept = kept if own else {None: inherited.get(0, inherited[None])}
    due = others[age % len(others)]
    rest = [Task(x, {}, higher) if x == due else Task(x, kept, [{}]) for x in others]
    return [Task(low, {}, lower), *rest]
