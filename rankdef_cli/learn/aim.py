"""What a known geometry adds to learning: directions, and a choice between talkers."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rankdef_cli.dsp.acoustics import direct_steering
from rankdef_cli.dsp.linalg import energy, power
from rankdef_cli.dsp.smoothing import moving_mean
from rankdef_cli.dsp.types import Array
from rankdef_cli.errors import Warn
from rankdef_cli.learn.direction import Direction, find_direction
from rankdef_cli.learn.steering import phases
from rankdef_cli.learn.survey import Survey, probe, probe_indices
from rankdef_cli.learn.talker import Talker, learn_talker, sketch_talker
from rankdef_cli.learn.turns import Seat
from rankdef_cli.learn.window import Window
from rankdef_cli.parallel import Workers
from rankdef_cli.settings import Settings

_CONTRADICTED = 0.6  # a Direction's fit, below which no direction explains the recording
_AGREES = 0.85  # of the best direction's fit
_DISPUTED = 0.1  # the share of bins that a second talker must take
_ABSENT = 0.35  # the share of frames, those least like --doa, that are taken as interference


@dataclass(frozen=True)
class Aim:
    positions: Array  # of the chosen channels, about the array's centre, (chosen, 3)
    settings: Settings
    workers: Workers
    warn: Warn

    def direction(self, window: Window, talker: Talker, near: float | None = None) -> Direction:
        return find_direction(
            talker.model.steering,
            talker.trust,
            window.stft.frequencies,
            self.positions[list(window.layout.rows)],
            azimuth=near,
            elevation=self.settings.elevation,
            distance=self.settings.distance,
        )

    def locate(self, window: Window, talker: Talker) -> Direction | None:
        """The talker's direction, with a warning if the recording belies the positions."""
        if len(window.layout.rows) < 2:
            return None
        near = (
            None if self.settings.doa is None else self.direction(window, talker, self.settings.doa)
        )
        if near and near.fit >= _AGREES:
            return near
        best = self.direction(window, talker)
        if best.fit < _CONTRADICTED:
            self.warn(
                f"the recording contradicts the geometry of --array (no direction fits better than "
                f"{max(best.fit, 0):.0%}); check the channel order, the shape and the units"
            )
        return near if near and near.fit >= _AGREES * best.fit else best

    def choose(
        self, window: Window, looked: Survey, seats: list[Seat], previous: Talker | None
    ) -> Talker | None:
        """The talker at --doa, with every other as noise. None leaves the seats to be followed."""
        if self.settings.doa is None or len(window.layout.rows) < 2:
            return None
        likeness, open_frames = self._likeness(window), window.sound & ~window.given
        absent = likeness <= np.quantile(likeness[open_frames], _ABSENT)
        lesson = replace(window, given=window.given | absent)
        sketch = partial(sketch_talker, settings=self.settings, workers=self.workers)
        guided = sketch(lesson, window.sound, lesson.given)
        unguided = [sketch(window, seat.frames | window.given, looked.noise) for seat in seats]
        there = [self._agrees(window, talker) for talker in unguided]
        # Guided learning has cruder noise frames, so it is kept for when there is a rival.
        rival = not all(there) or any(self._mixed(window, talker, guided) for talker in unguided)
        if rival and self._agrees(window, guided):
            return learn_talker(lesson, window.sound, lesson.given, self.settings, self.workers)
        if all(there) or (any(there) and not previous):
            return None
        if not previous:
            self.warn(
                f"no talker found at --doa {self.settings.doa:g}; "
                "following the clearest one instead"
            )
        return previous

    def _agrees(self, window: Window, talker: Talker) -> bool:
        near = self.direction(window, talker, self.settings.doa)
        return near.fit >= _AGREES * self.direction(window, talker).fit

    def _mixed(self, window: Window, talker: Talker, guided: Talker) -> bool:
        """Whether many of the talker's bins differ from the guided ones, and point elsewhere."""
        one, other = talker.model.steering, guided.model.steering
        disputed = talker.trust * (power(np.vecdot(one, other)) < 0.5 * energy(one) * energy(other))
        many = disputed.sum() > _DISPUTED * talker.trust.sum()
        return bool(many) and not self._agrees(window, replace(talker, trust=disputed))

    def steering(self, window: Window, azimuth: float, elevation: float | None) -> Array:
        return direct_steering(
            self.positions[list(window.layout.rows)],
            window.stft.frequencies,
            azimuth=azimuth,
            elevation=elevation or 0.0,
            distance=self.settings.distance,
            reference=window.layout.reference,
        )

    def _likeness(self, window: Window) -> Array:
        """How well each frame's phases match --doa."""
        bins, mics = probe_indices(window.stft, window.spectra.shape[2])
        expected = phases(self.steering(window, self.settings.doa or 0.0, self.settings.elevation))[
            bins
        ][:, mics]
        match = power(np.vecdot(expected[:, None], phases(probe(window.spectra, window.stft))))
        return moving_mean(match.mean(0), window.stft.frames_in(0.1))
