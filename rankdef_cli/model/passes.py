"""Which predictors are fitted in each round of learning, in which bins, and to which frames."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rankdef_cli.dsp.stft import Stft
from rankdef_cli.dsp.types import Array
from rankdef_cli.model.pauses import training_frames
from rankdef_cli.model.predictor import Predictors, reach, tap_counts
from rankdef_cli.model.search import Sources
from rankdef_cli.model.window import Window
from rankdef_cli.settings import Settings

_OWN_PREDICTOR = 2.0  # seconds of turns that earn a place one...
_ALONE = 0.85  # ...unless one place has this share of them all
_PLENTY = 10  # frames for each input of the predictor, past which early rounds fit to every other
# Hz. Above it, places' own predictors gain little from a better start, or from being fitted anew.
_WORTH_REFITTING = 1500.0
# Of those for each bin up there, in all: the more places, the less each has to learn from.
_FITS = 5
_THIRDS = (2600.0, 4400.0)  # Hz; they part the bins up there into three bands of like cost

# A round's predictors, by the place whose turns each is for, or None for all: its frames and taps.
Round = dict[int | None, tuple[Array, Array]]


class Task(NamedTuple):
    bins: slice
    inherited: Predictors  # to start from
    rounds: list[Round]


def schedule(
    window: Window,
    sources: Sources,
    holders: Array,
    closeness: float,
    settings: Settings,
    inherited: Predictors,
) -> list[Task]:
    """One predictor serves everybody, then long turns get their own.

    The `inherited` predictors stand in for the first round, and higher up for the last too.
    """
    stft, (bins, _, mics) = window.stft, window.spectra.shape
    whole = window.whole_past(past := reach(stft, mics, settings)) & ~window.held
    lengths = np.bincount(holders[whole & ~(sources.pauses | window.given)], minlength=1)
    several = past and settings.passes > 1 and lengths.max() < _ALONE * lengths.sum()
    sure = sources.beliefs[sources.talkers[: len(lengths)]] == sources.beliefs.max()
    own = np.flatnonzero(several * sure * lengths > stft.frames_in(_OWN_PREDICTOR)).tolist()

    def fit(usable: Array, left: int) -> tuple[Array, Array]:
        """Early rounds need only a rough λ, and so fewer taps."""
        share = 1 if not left else 0.8 if 2 * left < settings.passes else 0.5
        frames = training_frames(sources.levels, usable, window.given, settings.fit_seconds, stft)
        taps = tap_counts(stft, mics, len(frames), share, closeness, settings)
        plenty = left and len(frames) > _PLENTY * taps.max() * mics
        return frames[left % 2 :: 2] if plenty else frames, taps

    lefts = range(settings.passes - 1, -1, -1)
    if not own:
        return [Task(slice(0, bins), {}, [{None: fit(whole, left)} for left in lefts])]
    shared: Round = {None: fit(whole, lefts[0])}
    theirs: list[Round] = [
        {place: fit(whole & ((holders == place) | window.given), left) for place in own}
        for left in lefts
        if 2 * left < settings.passes
    ]
    edge = int(np.searchsorted(stft.frequencies, _WORTH_REFITTING))
    low, high = slice(0, edge), slice(edge, bins)
    if not inherited:
        fewer = theirs[-max(_FITS // len(own), 1) :]
        return [Task(low, {}, [shared, *theirs]), Task(high, {}, [shared, *fewer])]
    # A place that has no predictor of its own needs a shared one that has heard it.
    if set(np.flatnonzero(lengths).tolist()) <= {*own, *inherited}:
        shared = {}
    newcomers = {place: one for place, one in theirs[-1].items() if place not in inherited}
    return [Task(low, inherited, [shared, theirs[-1]]), Task(high, inherited, [shared | newcomers])]


def in_rotation(tasks: list[Task], inherited: Predictors, step: int, stft: Stft) -> list[Task]:
    """Of `tasks` that start from nothing: the low bins, and the higher band that `step` picks.

    The other bands keep the `inherited` predictors, and need one round for the rest.
    """
    fits = [(place, taps) for one in tasks[0].rounds for place, (_, taps) in one.items()]
    if not any(taps.any() for _, taps in fits):
        return tasks
    kept = {place: inherited.get(place, inherited[None]) for place, _ in fits}
    if len(kept) == 1:  # the main place has all the turns, so its own predictor serves best
        kept[None] = inherited.get(0, inherited[None])
    edges = np.searchsorted(stft.frequencies, (0, _WORTH_REFITTING, *_THIRDS, np.inf)).tolist()
    bands = [slice(low, high) for low, high in pairwise(edges) if low < high]
    due = (0, 1 + step % (len(bands) - 1))
    return [
        Task(band, {}, next(task.rounds for task in tasks if band.start < task.bins.stop))
        if number in due
        else Task(band, kept, [{}])
        for number, band in enumerate(bands)
    ]
