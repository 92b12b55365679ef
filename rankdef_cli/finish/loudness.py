"""One gain for a whole sound, and a limiter where its peaks need one.

The limiter takes some loudness away, and a lossy codec moves both loudness and peaks. So the
result is measured, and made again until it is right.
"""

from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass

from rankdef_cli.dsp import Array
from rankdef_cli.errors import Warn
from rankdef_cli.findings import Finished
from rankdef_cli.finish.limiter import Limiter
from rankdef_cli.finish.meter import Meter
from rankdef_cli.io.spool import Spool

# What was written to a lossy file, as it plays, and its rate. The next write starts the file anew.
Replay = Callable[[], tuple[Iterable[Array], int]]

HIGHEST = -1.0  # dBTP
MARGIN = 0.2  # dB under that at which the limiter holds, as meters differ by a little
_AIM, _AIM_LOSSY, _ALLOWED = 0.1, 0.3, 0.5  # LU from the target
_MOST_MADE_UP = 15.0  # dB of gain for what the limiter takes; more would ruin the sound
_TRIES = 6


@dataclass
class Normaliser:
    sound: Spool
    meter: Meter  # which has heard it
    ceiling: float  # the limiter's, in dBTP
    replay: Replay | None
    full_scale: float  # of what is given out

    def with_gain(self, plain: float, made_up: float) -> Generator[Array, None, Finished]:
        """In dB: the gain that would do without a limiter, and what is added for its sake."""
        (limiter, blocks), heard = self._limited(plain, made_up), Meter(self.meter.rate)
        for block in blocks:
            heard.add(block)
            yield block * self.full_scale
        heard.finish()
        return measured(heard, self.replay, plain + made_up, limiter.most)

    def at_its_gain(self) -> Generator[Array, None, Finished]:
        """It is given again under a lower ceiling, if a `replay` shows that its codec clips."""
        for _ in range(_TRIES):
            done = yield from self.with_gain(0.0, 0.0)
            if not self.replay or (over := done.true_peak_dbtp or 0) <= 0:
                break
            self.ceiling = min(self.ceiling, self.meter.peak_db) - over - MARGIN
        return done

    def at_loudness(self, target: float, warn: Warn) -> Generator[Array, None, Finished]:
        """After each `replay`, the sound may be given again from its start."""
        codec = 0.0  # LU that it adds
        for _ in range(_TRIES):
            plain = self.meter.gain_for(target - codec) or 0.0
            made_up, reached = self._made_up(plain, target - codec)
            done = yield from self.with_gain(plain, made_up)
            loudness, peak = done.loudness_lufs, done.true_peak_dbtp
            if loudness is None or peak is None:
                warn("it is silent, so it has no loudness to set")
                return done
            over, added = peak + MARGIN / 2 - HIGHEST, loudness - reached
            if not self.replay or (over <= 0 and abs(added - codec) <= _AIM_LOSSY):
                break
            codec, self.ceiling = added, self.ceiling - (over + MARGIN) * (over > 0)
        if abs((loudness or 0) - target) > _ALLOWED or (peak or 0) > HIGHEST:
            warn(f"--loudness {target:g} is out of reach, and gave {done.summary()}; ask for less")
        return done

    def _limited(self, plain: float, made_up: float) -> tuple[Limiter, Iterator[Array]]:
        limiter = Limiter(self.meter.rate, self.ceiling, made_up)
        gain = 10 ** ((plain + made_up) / 20)
        return limiter, limiter.over(block * gain for block in self.sound.blocks())

    def _made_up(self, plain: float, target: float) -> tuple[float, float]:
        """By the secant method, with the loudness that it gives."""
        if self.meter.peak_db + plain <= self.ceiling:
            return 0.0, target
        tried, made_up = list[tuple[float, float]](), 0.0
        while len(tried) < _TRIES:
            _, blocks = self._limited(plain, made_up)
            reached = Meter.of(blocks, self.meter.rate).loudness() or target
            (before, then), now = tried[-1] if tried else (-1.0, reached - 1), made_up
            tried.append((now, reached))
            slope = max((reached - then) / (now - before), 0.05)
            made_up = min(now + (target - reached) / slope, _MOST_MADE_UP)
            if abs(reached - target) <= _AIM or made_up == now:
                break
        return tried[-1]


def measured(written: Meter, replay: Replay | None, gain: float, limited: float) -> Finished:
    """The figures of what was `written`, as it plays."""
    heard = Meter.of(*replay()) if replay else written
    return Finished(written.rate, written.length, *heard.figures, round(gain, 2), round(limited, 2))
