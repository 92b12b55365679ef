"""Each talker's own sound: the output while they are alone, and else a beam against the rest."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from rankdef_cli.dsp.linalg import TINY, matvec, power, transform
from rankdef_cli.dsp.smoothing import smooth
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.dsp.types import Array
from rankdef_cli.dsp.wiener import diagonal_mvdr
from rankdef_cli.filters.beamformer import Filtered, Postfilter, limit_beam
from rankdef_cli.model.rivals import contested
from rankdef_cli.parallel import Workers
from rankdef_cli.settings import Settings
from rankdef_cli.stream.segments import Segment

# Takes a talker's number, the sample at which some of their sound starts, and that sound, to add.
AddSound = Callable[[int, int, Array], None]

_RIVALRY = 0.7  # of the power of the cells that others hold, which is taken to be theirs
_MOST_RIVALRY = 1e5  # times the noise, past which single precision fails


@dataclass
class _State:
    """What carries over between a talker's contested frames."""

    postfilter: Postfilter
    averages: Array  # of the others' power, the beam's and what is left in it, (3, bins)


@dataclass
class Splitter:
    stft: Stft
    settings: Settings
    workers: Workers
    add_sound: AddSound
    _states: dict[int, _State] = field(default_factory=dict)

    def add(self, segment: Segment, filtered: Filtered) -> None:
        """The filter must have kept its `error`."""
        stft = self.stft
        for talker in segment.present:
            own = np.flatnonzero(segment.shares[np.equal(segment.talkers, talker)].any(0))
            low, high = own[0], own[-1] + 1
            spectrum = np.zeros((len(filtered.output), high - low), filtered.output.dtype)
            spectrum[:, own - low] = filtered.output[:, own]
            frames = np.flatnonzero(contested(segment.shares, segment.talkers, talker))
            if len(frames):
                spectrum[:, frames - low] = self._separate(segment, filtered, talker, frames)
            spectrum = segment.widened(spectrum, slice(low, high))
            sound = np.concatenate(stft.synthesise(spectrum, np.zeros(stft.history)))
            position = (segment.first + int(low)) * stft.hop - stft.history
            self.add_sound(
                talker, position, np.multiply(sound, segment.channels.scale, dtype=float)
            )

    def _separate(self, segment: Segment, filtered: Filtered, talker: int, frames: Array) -> Array:
        """The MVDR for Φ = Γ + ρ R, where R is the rivals' shape and ρ follows their power."""
        model, rivals, alpha = segment.model, segment.rivals[talker], self.settings.alpha
        state = self._states.get(talker)
        if state is None or state.postfilter.model is not model:
            # To the network a rival is a voice like any other, so the Wiener gain stands here.
            postfilter = Postfilter(model, self.stft, self.settings)
            state = _State(postfilter, np.zeros((3, len(rivals.spread)), np.float32))
            # Only the present Model's are kept, so that memory does not grow with the talkers.
            self._states = {k: x for k, x in self._states.items() if x.postfilter.model is model}
            self._states[talker] = state
        places = [place for place in filtered.weights if segment.talkers[place] == talker]
        floor = model.noise_covariance[:, model.reference, model.reference, None].real + TINY

        def in_band(band: slice) -> tuple[Array, ...]:
            def average(row: int, values: Array) -> Array:
                means = smooth(values, alpha, state.averages[row, band])
                state.averages[row, band] = means[:, -1]
                return means

            weights = [filtered.weights[place][band].take(frames, 1) for place in places]
            held = np.minimum(sum(weights[1:], weights[0]), 1) + TINY
            rotated = transform(rivals.rotation[band], filtered.error[band].take(frames, 1))
            powers, noise = power(rotated), floor[band].astype(np.float32)
            others = average(0, (1 - held).clip(0) * (powers @ np.ones(powers.shape[2], "f4")))
            rivalry = np.minimum(_RIVALRY * others, _MOST_RIVALRY * noise) / noise
            precisions = 1 / (1 + rivalry[..., None] * rivals.spread[band, None])
            beam, left, beam_noise = np.zeros_like(rotated[..., 0]), 0 * held, 0 * held
            for place, weight in zip(places, weights, strict=True):
                steering = matvec(rivals.rotation[band], model.steering[place, band])
                one, rest = diagonal_mvdr(rotated, powers, precisions, steering.astype("c8"))
                share = weight / held
                beam += share * one
                left += share * rest
                beam_noise += share * filtered.beam_noise[place, band, None]
            limit_beam(beam, segment.spectra[band, segment.start + frames], model.array_gain)
            residual = average(2, left) + TINY
            return beam, average(1, power(beam)) - residual, residual, beam_noise, held

        bands = self.workers.split(in_band, len(floor), 2 * len(frames) * model.steering.shape[2])
        beam, *psds, held = map(np.concatenate, zip(*bands, strict=True))
        return np.asarray(beam * (state.postfilter(beam, *psds) * np.sqrt(np.sqrt(held))))
