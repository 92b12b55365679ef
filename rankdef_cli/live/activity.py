"""Each place's activity from the past alone: a Model's places, then somewhere new."""

import math
from dataclasses import dataclass

import numpy as np

from rankdef_cli.dsp.mixture import likelihood_ratios, mean_posteriors
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.dsp.types import Array
from rankdef_cli.model.places import ACTIVE, NEARBY, TURN, shares_of
from rankdef_cli.model.search import Sources

_STEADY, _SURPRISE = 0.015, 0.045  # seconds that activity and surprise are averaged over
_ANYBODY = 0.02  # added to each activity before EM, so that any place can start
# The tracked place's activity for each share of the cells that are onsets from no place.
_NEW_ONSETS = 3.0
_SURE, _AIMED = 0.9, 0.6  # a belief in a talker at --doa, and their seconds, that shut others out


@dataclass
class Activity:
    """Each array is (K + 1,)."""

    beliefs: Array
    latest: Array  # π
    nearby: Array  # the mean of its root over the last second
    turn: Array  # its mean over the last syllable
    surprise: float = 0.0

    @classmethod
    def of(cls, sources: Sources, stft: Stft, *, aiming: bool) -> "Activity":
        beliefs = sources.beliefs[sources.talkers]
        spoken = sources.activity[sources.talkers[beliefs > _SURE]].sum(0) > ACTIVE
        aimed = aiming and not sources.missed_doa and spoken.sum() > stft.frames_in(_AIMED)
        beliefs = np.r_[beliefs, not aimed].astype(np.float32)
        return cls(beliefs, np.full_like(beliefs, 0.5 / len(beliefs)), 0 * beliefs, 0 * beliefs)

    @property
    def aimed(self) -> bool:
        """Whether the talker at --doa has been learned, so that nobody new is let through."""
        return not self.beliefs[-1]

    @property
    def holder(self) -> int:
        """The Model's place whose turn it is."""
        return int(self.turn[:-1].argmax())

    def shares(self, cosines: Array, unexplained: Array, mics: int, seconds: float) -> Array:
        """Of the next block, from each place's (bins, frames) of cosines², and its `surprise`."""

        def step(span: float) -> float:
            return 1 - math.exp(-seconds / span)

        cells = cosines.mT.reshape(len(cosines), -1, 1)
        ratios = likelihood_ratios(cells, np.ones(1, np.float32), mics)
        found = mean_posteriors(ratios, mean_posteriors(ratios, self.latest[:, None] + _ANYBODY))
        self.latest += step(_STEADY) * (found[:, 0] - self.latest)
        self.surprise += step(_SURPRISE) * (
            float(unexplained[self.beliefs > 0].min()) - self.surprise
        )
        activity = self.latest * self.beliefs
        activity[-1] += _NEW_ONSETS * self.surprise * (not self.aimed)
        self.turn += step(TURN / 2) * (activity - self.turn)
        self.nearby += step(NEARBY / 2) * (activity**0.5 - self.nearby)
        return shares_of(activity**0.5, self.nearby)
