"""The last stage, which every output passes through: the room, level, rate, loudness and limiter.

A live stream goes through it as it comes, and so does lossless sound whose gain is to stay. Any
other waits in a Spool, since its gains depend on the whole recording, or on what a codec adds.
"""

import math
import sys
import tempfile
import weakref
from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import IO

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.errors import Warn
from rankdef_cli.findings import Findings, Finished
from rankdef_cli.finish.control import GainControl
from rankdef_cli.finish.levelling import Gains, level_gains
from rankdef_cli.finish.limiter import InstantLimiter, Limiter
from rankdef_cli.finish.loudness import HIGHEST, MARGIN, Normaliser, Replay, measured
from rankdef_cli.finish.meter import Meter
from rankdef_cli.finish.rate import Resampler
from rankdef_cli.io.spool import Scratch, Spool, Stems, spans
from rankdef_cli.settings import Settings

_COARSE = 0.6  # dB that a lossy codec, or samples of 8 bits, may add to a peak
_FITS = -0.1  # dBTP up to which integers hold a sound as it is
_AUDIBLE = 6.0  # dB of limiting that are worth a warning
_ROOM = -1  # among the talkers' numbers: what is mixed back, which every track gets


@dataclass
class Delivery:
    """What the last stage must know of where the sound goes."""

    scratch: Scratch | None = None  # for what must wait, in place of the temporary folder
    tracks: Scratch | None = None  # where they wait, if they are wanted
    replay: Replay | None = None
    coarse: bool = False  # its samples have 8 bits
    bounded: bool = False  # its samples are integers or lossy, and cannot pass full scale
    full_scale: float = 1.0
    metered: bool = True  # somebody reads its loudness and true peak, even if its gain stays


class Finisher:
    def __init__(self, stft: Stft, settings: Settings, warn: Warn, delivery: Delivery) -> None:
        self._settings, self._warn, self._delivery = settings, warn, delivery
        self._rate, self.rate, self._files = stft.rate, settings.rate or stft.rate, ExitStack()
        weakref.finalize(self, self._files.close)
        self._resampler = Resampler(self._rate, self.rate, live=settings.live)
        self._meter, self._peak = Meter(self.rate), 0.0  # of what passes, and of what came in
        self._changes_gain = settings.level or settings.loudness is not None
        self._metered = delivery.metered or self._changes_gain
        waits = (self._changes_gain or delivery.replay) and not settings.live
        self._waiting = Spool(self._scratch()) if waits else None
        self._live: tuple[GainControl, Limiter] | None = None
        if self._changes_gain and settings.live:
            control = GainControl(stft, settings.loudness, level=settings.level)
            self._live = control, Limiter(self.rate, self._ceiling(delivery.replay))
        self._limiter: Limiter | InstantLimiter | None = None
        if delivery.replay and not (waits or self._live):  # whose codec holds back far more
            self._limiter = Limiter(self.rate, self._ceiling(delivery.replay))
        elif delivery.bounded and not (waits or self._live):
            self._limiter = (InstantLimiter if settings.live else Limiter)(self.rate, _FITS)
        # Each talker's share of the output, to level it by, and their own sound, for a track.
        self.parts = Stems(self._scratch) if self._waiting and settings.level else None
        self.tracks = Stems(delivery.tracks) if delivery.tracks else None
        self._gains: Gains | None = None
        self._energy = 0.0

    @property
    def latency(self) -> int:
        """The most samples of its input that it holds back."""
        limiter = self._live[1] if self._live else self._limiter
        held = math.ceil(limiter.latency * self._rate / self.rate) if limiter else 0
        return sys.maxsize if self._waiting else self._resampler.latency + held

    def with_room(self, position: int, samples: Array, reference: Array) -> Array:
        """`samples` with the `reference` microphone's mixed back, for `--max-reduction`."""
        room = np.multiply(reference, self._settings.mixed_back, dtype=float)
        if self.tracks:
            self.tracks.add(_ROOM, position, room)
        return np.asarray((1 - self._settings.mixed_back) * samples + room)

    def process(self, samples: Array, *, last: bool = False) -> Array:
        with np.errstate(all="ignore"):
            self._energy += float(samples @ samples)
        if self._changes_gain:
            self._peak = max(self._peak, np.abs(samples).max(initial=0) / self._delivery.full_scale)
        if self._waiting:
            self._waiting.append(samples)
            return samples[:0]
        samples = samples / self._delivery.full_scale
        if self._live:
            control, limiter = self._live
            limiter.ceiling, limiter.made_up = self._ceiling(self._delivery.replay), control.made_up
            seconds = len(samples) / self._rate
            raised = self._resampler(control(samples), last=last)
            samples = limiter(raised, last=last)
            control.note_limiting(raised, samples, seconds)
        else:
            samples = self._resampler(samples, last=last)
            samples = self._limiter(samples, last=last) if self._limiter else samples
        if self._metered:
            self._meter.add(samples)
        return samples * self._delivery.full_scale

    def flush(self, findings: Findings) -> Iterator[Array]:
        """The rest, which the `findings` then describe. It starts anew after a `replay`."""
        settings, replay, findings.energy = self._settings, self._delivery.replay, self._energy
        if self._waiting:
            if self.parts:
                self._gains = level_gains(self.parts, findings, self._rate)
            whole = self._levelled(self._waiting, findings)
            findings.finished, change = yield from self._whole(whole, replay, self._warn)
            limited, changes = (
                findings.finished.limited_db,
                self._gains.changes if self._gains else {},
            )
            change = change if self._changes_gain else 0.0
            findings.talkers = [x.raised(change + changes.get(x.name, 0)) for x in findings.talkers]
        else:
            yield self.process(np.zeros(0), last=True)
            limiter = self._live[1] if self._live else self._limiter
            gain, limited = (
                self._live[0].gain if self._live else 0.0,
                limiter.most if limiter else 0.0,
            )
            if self._metered:
                self._meter.finish()
                findings.finished = measured(self._meter, replay, gain, limited)
        if limited > _AUDIBLE and not self._changes_gain:
            self._warn(
                f"peaks were lowered by up to {limited:.0f} dB, so that the output does not "
                "clip; give --loudness, or write .wav with --subtype FLOAT"
            )
        heard = self._live[0].has_heard_a_voice if self._live else findings.turns
        if self._changes_gain and findings.used and not heard:
            lifted = self._waiting and settings.loudness is not None
            result = "noise was brought to that --loudness" if lifted else "its level stays"
            self._warn(f"nobody seems to speak, so {result}; check that it is the right recording")

    def track(self, name: str, findings: Findings) -> Iterator[Array]:
        """A talker's own sound, finished as the output was. It can be asked for once."""
        tracks, members, share = self.tracks, findings.members[name], self._settings.mixed_back
        assert tracks

        def blocks() -> Iterator[Array]:
            for span in spans(findings.samples):
                own = tracks.read(members, *span)
                own = (1 - share) * own + tracks.read([_ROOM], *span) if share else own
                yield own * self._gains.during(*span, name) if self._gains else own
            tracks.clear(members)

        if self._changes_gain:
            yield from self._whole(blocks(), None, lambda text: self._warn(f"{name}: {text}"))
        elif self._delivery.bounded:
            yield from Limiter(self.rate, _FITS).over(self._resampled(blocks()))
        else:
            yield from self._resampled(blocks())

    def close(self) -> None:
        self._files.close()

    def _scratch(self) -> IO[bytes]:
        given = self._delivery.scratch
        return given() if given else self._files.enter_context(tempfile.TemporaryFile())

    def _ceiling(self, replay: Replay | None) -> float:
        """In dBTP. Floats may have any scale, so levelling alone keeps the headroom they had."""
        ceiling = HIGHEST - MARGIN - _COARSE * bool(replay or self._delivery.coarse)
        if self._delivery.bounded or self._settings.loudness is not None:
            return ceiling
        return ceiling + 20 * math.log10(max(self._peak, 1))

    def _levelled(self, sound: Spool, findings: Findings) -> Iterator[Array]:
        parts, gains = self.parts, self._gains
        for span in spans(sound.length):
            block = sound.read(*span)
            if parts and gains:
                block = block * (common := gains.during(*span))
                for name in gains.own:
                    part = parts.read(findings.members[name], *span)
                    block += part * (gains.during(*span, name) - common) if part.any() else 0
            yield block
        sound.clear()

    def _resampled(self, blocks: Iterable[Array]) -> Iterator[Array]:
        resampler = Resampler(self._rate, self.rate)
        yield from map(resampler, blocks)
        yield resampler(np.zeros(0), last=True)

    def _whole(
        self, blocks: Iterable[Array], replay: Replay | None, warn: Warn
    ) -> Generator[Array, None, tuple[Finished, float]]:
        """A levelled sound at its rate and loudness. Also returns by how much that changed."""
        sound, meter, scale = Spool(self._scratch()), Meter(self.rate), self._delivery.full_scale
        for block in self._resampled(blocks):
            scaled = block / scale
            sound.append(scaled)
            meter.add(scaled)
        meter.finish()
        normaliser = Normaliser(sound, meter, self._ceiling(replay), replay, scale)
        if (target := self._settings.loudness) is None:
            done = yield from normaliser.at_its_gain()
        else:
            done = yield from normaliser.at_loudness(target, warn)
        sound.clear()
        reached = done.loudness_lufs
        return done, 0.0 if reached is None else meter.gain_for(reached) or 0.0
