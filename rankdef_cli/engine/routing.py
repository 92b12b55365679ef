"""A live stream's newest frames, from all its rows to each group's Block.

What no Model can take passes unfiltered: everything before the first, a group with a microphone
that has just failed, and speech on a channel that was left out.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rankdef_cli.channels.levels import ChannelMap
from rankdef_cli.channels.loopback import Echo
from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import TINY, power
from rankdef_cli.dsp.smoothing import moving_mean
from rankdef_cli.dsp.wiener import with_treble
from rankdef_cli.engine.guard import guarded
from rankdef_cli.engine.plan import Plan
from rankdef_cli.filters.block import Block, Step, Stretch
from rankdef_cli.filters.tracking import TrackingBeamformer
from rankdef_cli.model.predictor import reach
from rankdef_cli.model.renewal import Learned
from rankdef_cli.model.window import Window
from rankdef_cli.settings import Settings

_OFFSET = 2.0  # seconds that a channel's DC offset is averaged over
_GONE = 0.03  # of a microphone's power in the pauses
_BAND = 1000.0  # Hz over which a watched row's power is pooled
_LOUDER = 4.0  # times the reference's power and its own usual power, from which it is let through


@dataclass
class Route:
    """One group's channels, and their Model."""

    channels: ChannelMap
    beamformer: TrackingBeamformer
    quiet: Array  # each microphone's power in the pauses
    past: Array  # the frames that a predictor can reach, (bins, frames, N)
    balance: Array | None = None  # of its microphones, if they may stand in for each other

    @classmethod
    def of(cls, learned: Learned, window: Window, settings: Settings) -> "Route":
        beamformer = TrackingBeamformer(learned, window.stft, settings)
        pauses = window.spectra[beamformer.band].compress(learned.origin.pauses, 1)
        quiet = power(pauses).mean(0).sum(0) / max(pauses.shape[1], 1) + TINY
        bins, _, mics = window.spectra.shape
        past = np.zeros((bins, reach(window.stft, mics, settings), mics), np.complex64)
        return cls(learned.channels, beamformer, quiet, past)

    def hearing(self, spectra: Array) -> Array:
        """Which microphones work: not one that has sunk far under its own noise, and the others."""
        levels = power(spectra[self.beamformer.band]).mean((0, 1)) / self.quiet
        return np.asarray((levels > _GONE * min(levels.max(), 1)) & np.isfinite(spectra).all())


class Routing(NamedTuple):
    """What the learner hands to the stream. The last two are as they were Prepared."""

    routes: list[Route]
    watched: dict[int, Array]
    echo: Echo | None = None


class Router:
    def __init__(self, plan: Plan) -> None:
        stft, mics, reference = plan.stft, range(len(plan.channels)), plan.settings.reference
        self._stft, self._whole, self._mixes_back = stft, stft.whole, plan.settings.mixed_back > 0
        self._mics = sorted(mics, key=lambda row: plan.rows[row] != reference)
        self._placed = plan.placed
        self._routing = Routing([], {row: np.zeros(len(stft.frequencies)) for row in self._mics})
        self._offsets, self._heard = np.zeros((2, len(plan.rows), 1))
        self._played = np.zeros((len(stft.frequencies), 0), complex)

    @property
    def has_heard(self) -> bool:
        return bool(self._heard.any())

    @property
    def has_had_a_model(self) -> bool:
        return bool(self._routing.routes)

    def take(self, routing: Routing) -> None:
        for new in routing.routes:
            for old in self._routing.routes:
                if new.channels == old.channels:
                    new.past = old.past
                    new.beamformer.follow(old.beamformer)
        self._routing = routing

    @np.errstate(all="ignore")  # a level may leap out of single precision's range
    def __call__(self, first: int, samples: Array) -> Stretch:
        """For the frames in (rows, samples), which start with frame `first`."""
        alive = samples.max(1) > samples.min(1)
        whole = self._whole.analyse(self._centred(samples, alive))
        heard, treble = np.split(whole, [len(self._played)])
        spectra, blocks, passed = heard, [], []
        if echo := self._routing.echo:
            spectra, self._played = echo.cancel(heard, self._played)
        for route in self._routing.routes:
            channels, rows = route.channels, list(route.channels.rows)
            scaled = (spectra.take(rows, 2) * channels.gains).astype(np.complex64)
            hearing = route.hearing(scaled) if alive[rows].any() else alive[rows]
            if hearing.all():  # a Model needs all its microphones
                if route.balance is not None:
                    beamformer = route.beamformer
                    scaled = guarded(scaled, route.balance, beamformer.model, beamformer.holder)
                blocks.append(_block(first, route, scaled, treble[..., rows[channels.reference]]))
            else:
                route.past[:] = 0
                passed.append(
                    rows[channels.reference if hearing[channels.reference] else hearing.argmax()]
                )
        if not any(self._goes_on(route, first) for route in self._routing.routes):
            passed.append(self._mics[int(alive[self._mics].argmax())])
        parts = [(row, spectra[..., row]) for row in passed]
        references = [*passed, *(x.channels.source[0] for x in blocks)]
        parts += self._watched(spectra, references)
        wide = [with_treble(x, heard[..., row], treble[..., row]) for row, x in parts]
        step = Step(first, blocks, np.sum(wide, 0) if wide else None)
        start = first * self._stft.hop - self._stft.history
        reference = (start, samples[references].sum(0, float)) if self._mixes_back else None
        return Stretch([step], reference=reference)

    def _goes_on(self, route: Route, frame: int) -> bool:
        """False once a take's files of all its rows have ended."""
        stops = [self._placed[row].stop for row in route.channels.rows if self._placed]
        return not stops or frame * self._stft.hop < max(stops)

    def _centred(self, samples: Array, alive: Array) -> Array:
        seconds, alive = (samples.shape[1] - self._stft.history) / self._stft.rate, alive[:, None]
        self._heard = np.minimum(self._heard + seconds * alive, _OFFSET)
        mean = samples[:, self._stft.history :].mean(1, float, keepdims=True)
        self._offsets += alive * seconds / np.maximum(self._heard, seconds) * (mean - self._offsets)
        return np.asarray((samples - self._offsets) * alive)

    def _watched(self, spectra: Array, references: list[int]) -> list[tuple[int, Array]]:
        """A row that is in no group passes where it hears what the references do not."""
        if not (watched := list(self._routing.watched)):
            return []
        some, floors = spectra.take([*watched, *references], 2), [*self._routing.watched.values()]
        unit = np.abs(some).max() + np.finfo(float).tiny
        powers, width = power(some / unit).mean(1), round(_BAND * self._stft.size / self._stft.rate)
        own, theirs = np.split(powers, [len(watched)], axis=1)
        usual = np.square(np.minimum(np.transpose(floors), unit) / unit)
        own, least = (moving_mean(x, width, axis=0) for x in (own, theirs.max(1)[:, None] + usual))
        gains = (1 - _LOUDER * least / (own + TINY)).clip(0) ** 0.5
        best = int((gains * own).sum(0).argmax())
        return [(watched[best], some[..., best] * gains[:, best, None])]


def _block(first: int, route: Route, spectra: Array, treble: Array) -> Block:
    """Its beamformer finds the places' activity as it goes, so they have none here."""
    channels, beamformer, count = route.channels, route.beamformer, spectra.shape[1]
    spectra = np.concatenate([route.past, spectra], axis=1)
    route.past, treble = spectra[:, count:], treble * channels.gains[channels.reference]
    always, holders = np.ones((1, count), np.float32), np.full(count, beamformer.holder)
    return Block(first, spectra, treble, channels, beamformer, always, always, holders, holders < 0)
