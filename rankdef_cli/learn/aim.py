"""What a known geometry adds to learning: directions, and a choice between talkers."""

from dataclasses import dataclass, replace

import numpy as np

from rankdef_cli.dsp.acoustics import direct_steering
from rankdef_cli.dsp.linalg import power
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
_BETTER = 1.2  # agreement with --doa, for guided learning to replace the unguided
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
        guided, *unguided = (
            self._match(window, sketch_talker(*arguments, self.settings, self.workers))
            for arguments in [
                (lesson, window.sound, lesson.given),
                *((window, seat.frames | window.given, looked.noise) for seat in seats),
            ]
        )
        if guided > _BETTER * min(unguided):
            return learn_talker(lesson, window.sound, lesson.given, self.settings, self.workers)
        if min(unguided) or (max(unguided) and not previous):
            return None
        if not previous:
            self.warn(
                f"no talker found at --doa {self.settings.doa:g}; "
                "following the clearest one instead"
            )
        return previous

    def _match(self, window: Window, talker: Talker) -> float:
        """How well the talker's phases agree with --doa; 0 if they point elsewhere."""
        near = self.direction(window, talker, self.settings.doa)
        return near.agreement if near.fit >= _AGREES * self.direction(window, talker).fit else 0.0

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
