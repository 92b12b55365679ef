"""Each talker's own sound: the output while they are alone, and else a beam against the rest."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import TINY, adjoint, covariance, matvec, power, raised, transform
from rankdef_cli.dsp.smoothing import smooth
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.dsp.wiener import diagonal_mvdr
from rankdef_cli.filters.beamformer import limit_beam
from rankdef_cli.filters.block import Block, Filtered
from rankdef_cli.filters.postfilter import WienerGain
from rankdef_cli.model.model import Model
from rankdef_cli.model.rounds import cell_shares, whiten_by
from rankdef_cli.parallel import Workers
from rankdef_cli.settings import Settings

# Takes a talker's number, the sample at which some of their sound starts, and that sound, to add.
AddSound = Callable[[int, int, Array], None]

_THEIRS = 0.7  # of the power of the cells that others hold, which is taken to be theirs
_LOUDEST = 1e5  # times the noise, past which single precision fails


def share_out(
    stft: Stft, mixed_back: float, add_sound: AddSound, block: Block, filtered: Filtered
) -> None:
    """Give each talker their cells of the output. Unlike tracks, these parts add up to it."""
    output = filtered.output + mixed_back * (block.reference - filtered.output)
    for talker in block.present:
        add_sound(talker, *block.sound(output * filtered.held_by(block, talker), stft))


@dataclass
class _State:
    """What carries over between a talker's contested frames."""

    model: Model
    wiener: WienerGain
    averages: Array  # of the others' power, the beam's and what is left in it, (3, bins)
    scatter: Array  # of the whitened cells that the others hold, (bins, N, N)


@dataclass
class Splitter:
    stft: Stft
    settings: Settings
    workers: Workers
    add_sound: AddSound
    _states: dict[int, _State] = field(default_factory=dict)

    def add(self, block: Block, filtered: Filtered) -> None:
        for talker in block.present:
            places = np.equal(block.talkers, talker)
            own = np.flatnonzero(speaks := block.shares[places].any(0))
            low, high = own[0], own[-1] + 1
            spectrum = np.zeros((len(filtered.output), high - low), filtered.output.dtype)
            spectrum[:, own - low] = filtered.output[:, own]
            frames = np.flatnonzero(speaks & block.shares[~places].any(0))
            if len(frames):
                spectrum[:, frames - low] = self._separate(block, filtered, talker, frames)
            self.add_sound(talker, *block.sound(spectrum, self.stft, int(low)))

    def _separate(self, block: Block, filtered: Filtered, talker: int, frames: Array) -> Array:
        """The MVDR for Φ = Γ + ρ R, where R is the others' shape and ρ follows their power."""
        model, alpha = block.model, self.settings.alpha
        state = self._states.get(talker)
        if state is None or state.model is not model:
            bins, _, mics = filtered.error.shape
            # To the network the others are voices too, so the Wiener gain stands here.
            wiener = WienerGain(self.stft, self.settings)
            scatter = np.zeros((bins, mics, mics), "c8")
            state = _State(model, wiener, np.zeros((3, bins), np.float32), scatter)
            # Only the present Model's are kept, so that memory does not grow with the talkers.
            self._states = {k: x for k, x in self._states.items() if x.model is model}
            self._states[talker] = state
        places = filtered.places_of(block, talker)
        floor = model.noise_covariance[:, model.reference, model.reference, None].real + TINY

        def in_band(band: slice) -> tuple[Array, ...]:
            def average(row: int, values: Array) -> Array:
                means = smooth(values, alpha, state.averages[row, band])
                state.averages[row, band] = means[:, -1]
                return means

            weights = [filtered.weights[place][band].take(frames, 1) for place in places]
            held = np.minimum(sum(weights[1:], weights[0]), 1) + TINY
            error = filtered.error[band].take(frames, 1)
            rotation, spread = _interference(block, error, talker, frames, band, state.scatter)
            rotated = transform(rotation, error)
            powers, noise = power(rotated), floor[band].astype(np.float32)
            others = average(0, (1 - held).clip(0) * (powers @ np.ones(powers.shape[2], "f4")))
            level = np.minimum(_THEIRS * others, _LOUDEST * noise) / noise
            precisions = 1 / (1 + level[..., None] * spread[:, None])
            beam, left, beam_noise = np.zeros_like(rotated[..., 0]), 0 * held, 0 * held
            for place, weight in zip(places, weights, strict=True):
                steering = matvec(rotation, model.steering[place, band])
                one, rest = diagonal_mvdr(rotated, powers, precisions, steering.astype("c8"))
                share = weight / held
                beam += share * one
                left += share * rest
                beam_noise += share * block.beamformer.noise_psds[place, band, None]
            limit_beam(beam, block.heard[band, frames], model.array_gain)
            residual = average(2, left) + TINY
            return beam, average(1, power(beam)) - residual, residual, beam_noise, held

        bands = self.workers.split(in_band, len(floor), 2 * len(frames) * model.steering.shape[2])
        beam, *psds, held = map(np.concatenate, zip(*bands, strict=True))
        return np.asarray(beam * (state.wiener(model, beam, *psds) * np.sqrt(np.sqrt(held))))


def _interference(
    block: Block, error: Array, talker: int, frames: Array, band: slice, scatter: Array
) -> tuple[Array, Array]:
    """The coordinates in which Γ is I and the others' shape is diagonal, and that diagonal.

    It is learned from the `error` of the `frames` that they share, which is added to `scatter`.
    """
    white = whiten_by(error, block.model.coherence[band], 0)
    held = cell_shares(white, block.model.steering[:, band], block.activity[:, frames])[1]
    foreign = raised(1 - held[np.equal(block.talkers, talker)].sum(0).clip(0, 1), 3)
    scatter[band] += covariance(white.vectors, foreign) * foreign.sum(1)[:, None, None]
    values, vectors = np.linalg.eigh(scatter[band].astype(complex))
    spread = values.clip(0) / (values.clip(0).sum(1, keepdims=True) + TINY)
    return adjoint(vectors) @ white.whitener, spread.astype(np.float32)
