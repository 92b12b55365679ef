"""What one microphone hears, and the voices in it, mixed afresh on the training device.

Talkers and noises cost most to make, so each stays in a pool and serves a few mixtures.
"""

import numpy as np
import torch
from numpy.random import Generator
from scipy.fft import next_fast_len
from torch import Tensor
from torch.fft import irfft, rfft, rfftfreq
from torch.nn import functional

from training.batch import FRAMES, PHASED, STFT, Batch
from training.cells import CELLS, CLUES, FINE, pooling
from training.chance import Chance, decibels, unit
from training.corpus import NARROW, RATE, UNIT, Corpus, Sounds
from training.rooms import early, response
from training.shaping import log_uniform

LENGTH = 307200  # samples, which hold FRAMES
_SPEEDS = {0.76: 2, 0.85: 7, 0.9: 11, 0.95: 15, 1: 22, 1.05: 15, 1.1: 11, 1.18: 8, 1.35: 4, 1.7: 3}
_SPEED_ODDS = np.divide(list(_SPEEDS.values()), sum(_SPEEDS.values()))
_SAME_SPEED = 8  # excerpts that are played at one speed
_USES, _POOL = 4, 8  # mixtures that a talker or a noise serves, and batches that the pool holds
_SECOND = 4  # one example in so many has a second talker
_ROOMS, _IN_A_ROOM = 1500, 0.5  # responses that are drawn from, and the share of talkers with one
_SNRS = (-8, 9, 30)  # the lowest, likeliest and highest, in dB


class _Player:
    """Plays excerpts of one kind of sound. One that reaches a file's end goes on into the next."""

    def __init__(self, sounds: Sounds, device: torch.device) -> None:
        self._sounds, self._samples = sounds, torch.from_numpy(sounds.samples).to(device)

    def spectra(self, rng: Generator, count: int) -> tuple[Tensor, Tensor]:
        """Of LENGTH samples at RATE, and the highest frequency that each can hold, (count, 1)."""
        sounds, device = self._sounds, self._samples.device
        spectra = torch.zeros(count, LENGTH // 2 + 1, dtype=torch.complex64, device=device)
        tops = torch.empty(count, 1, device=device)
        size = _SAME_SPEED if device.type == "cuda" else 1
        for some, top in zip(spectra.split(size), tops.split(size), strict=True):
            rate = rng.choice(sounds.rates, p=sounds.odds)
            speed = rng.choice(list(_SPEEDS), p=_SPEED_ODDS)
            taken = next_fast_len(round(LENGTH * speed * rate / RATE), real=True)
            own = np.flatnonzero(sounds.rates == rate)
            files = rng.choice(own, len(some), p=sounds.odds[own] / sounds.odds[own].sum())
            starts = sounds.starts[files] + rng.integers(sounds.sizes[files]) - taken // 4
            end = sounds.starts[own[-1]] + sounds.sizes[own[-1]] - taken
            starts = starts.clip(sounds.starts[own[0]], end).clip(0)
            excerpts = torch.stack([self._samples[x : x + taken] for x in starts])
            bins = min(taken, LENGTH) // 2 + 1
            some[:, :bins] = rfft(excerpts * (LENGTH / taken / UNIT))[:, :bins]
            top.fill_(float(speed * rate / 2))
        return spectra, tops


def _rooms(rng: Generator, count: int) -> Tensor:
    """Responses of small rooms up to halls, from near and from far, (count, samples)."""
    responses = []
    for _ in range(count):
        t60 = log_uniform(rng, 0.12, 1.0) if rng.random() < 0.82 else rng.uniform(0.9, 2.0)
        direct = rng.uniform(-5, 18) - 4 * max(t60 - 0.5, 0)
        responses.append(response(rng, t60, direct, 3 * RATE // 2))
    return torch.from_numpy(np.stack(responses))


def _smoothed(sounds: Tensor) -> Tensor:
    """The power around each frame, over about a second. (count, FRAMES)"""
    powers = sounds[:, : FRAMES * STFT.hop].unflatten(1, (FRAMES, -1)).square().mean(2)
    return functional.avg_pool1d(powers, 61, 1, 30, count_include_pad=False)


class Mixer:
    def __init__(self, corpus: Corpus, size: int, seed: int, device: torch.device) -> None:
        """It makes `size` talkers and noises at a time."""
        self._size, self._drawn, self._oldest = size, 0, 0
        self._rng = np.random.default_rng(seed)
        self._generator = torch.Generator(device).manual_seed(seed)
        kinds = corpus.speech, corpus.noise, corpus.music
        self._speech, self._noise, self._music = (_Player(x, device) for x in kinds)
        self._rooms = _rooms(self._rng, _ROOMS).to(device)
        self._early = torch.from_numpy(early(self._rooms.shape[1])).to(device)
        self._hertz = rfftfreq(LENGTH, 1 / RATE, device=device)
        self._window = torch.from_numpy(STFT.window / STFT.size**0.5).float().to(device)
        self._pooling = torch.from_numpy(pooling(len(STFT.frequencies))[FINE:, FINE:]).to(device)
        fresh = [self._fresh() for _ in range(_POOL)]
        self._pools = [torch.cat(parts) for parts in zip(*fresh, strict=True)]

    def _fresh(self) -> list[Tensor]:
        return [*self._talkers(), *self._noises()]

    def _voices(self, count: int) -> tuple[Tensor, Tensor]:
        """Dry voices at an RMS of 1, and the highest frequency of each."""
        chance = Chance(count, self._generator)
        spectra, tops = self._speech.spectra(self._rng, count)
        shape = chance.colour(self._hertz, chance.uniform(0, 4), 0.9 * chance.normal())
        dry = irfft(spectra * shape / shape[:, : LENGTH // 40].mean(1, keepdim=True))
        dry = unit(dry * decibels(chance.uniform(0, 3) * chance.wander(6, LENGTH)))
        drive = chance.either(0.06, chance.log_uniform(0.3, 4), 1e-3)  # a radio's or a megaphone's
        return unit(torch.tanh(drive * dry) / drive.clamp(max=1)), tops

    def _in_rooms(self, spectra: Tensor, odds: float, *windows: Tensor) -> list[Tensor]:
        """As they are heard, and then with only what each of the `windows` leaves of the room."""
        chance = Chance(len(spectra), self._generator)
        responses = chance.rows(self._rooms)
        responses[:, 1:] *= chance.happens(odds)
        whole = rfft(responses, LENGTH)
        spectra = spectra / whole[:, : LENGTH // 24].abs().square().mean(1, keepdim=True).sqrt()
        return [spectra * whole, *(spectra * rfft(responses * x, LENGTH) for x in windows)]

    def _talkers(self) -> tuple[Tensor, Tensor]:
        """What is heard and wanted of them, (size, 2, LENGTH), and their highest frequency."""
        size, seconds = self._size, self._size // _SECOND
        chance = Chance(size + seconds, self._generator)
        dry, tops = self._voices(size + seconds)
        gated = chance.happens(0.35)
        gated[size:] |= chance.happens(0.7)[size:]
        dry *= torch.where(gated, chance.span(LENGTH), 1)
        dry[size:] *= decibels(chance.uniform(-15, 0))[size:]
        pairs = irfft(torch.stack(self._in_rooms(rfft(dry), _IN_A_ROOM, self._early), 1))
        some = self._rng.permutation(size)[:seconds].tolist()
        for first, second in zip(some, pairs[size:], strict=True):
            pairs[first] += second
        return pairs[:size], tops[:size]

    def _sounds(self, player: _Player, count: int, spread: float) -> Tensor:
        chance = Chance(count, self._generator)
        shape = chance.colour(self._hertz, chance.uniform(0, spread), spread / 4 * chance.normal())
        spectra = player.spectra(self._rng, count)[0] * shape
        sounds = unit(irfft(self._in_rooms(spectra, 0.35)[0]))
        return sounds * chance.either(0.12, chance.span(LENGTH), 1.0)

    def _noises(self) -> tuple[Tensor, Tensor]:
        """Up to three sounds over a steady floor, and in which frames music leads among them."""
        size, chance = self._size, Chance(self._size, self._generator)
        noise = self._sounds(self._noise, size, 6)
        for odds in (0.5, 0.2):
            gains = chance.happens(odds) * decibels(chance.uniform(-15, 0))
            shifts = self._rng.integers(1, (size, LENGTH)).tolist()
            noise = noise + gains * noise.roll(shifts, (0, 1))
        shape = chance.colour(self._hertz, chance.uniform(0, 5), chance.uniform(-7, 1.5))
        floor = unit(irfft(rfft(chance.normal(LENGTH)) * shape))
        floor_level = chance.either(0.1, chance.uniform(10, 40), chance.uniform(-45, -3))
        noise = unit(noise + floor * decibels(floor_level))
        music, count = torch.zeros_like(noise), size // 6
        music[:count] = self._sounds(self._music, count, 3)
        noise[:count] *= decibels(chance.uniform(-40, 3))[:count]
        return unit(noise + music), (_smoothed(music) > 0.5 * _smoothed(noise)).float()

    def _passband(self, chance: Chance, tops: Tensor) -> Tensor:
        """A recorder's or a line's amplitudes in STFT's bins. Most end where their voices do."""
        hertz = rfftfreq(STFT.size, 1 / RATE, device=chance.device)
        usual = chance.either(0.7, NARROW / 2, chance.uniform(6800, 8200))
        wide = chance.either(0.2, usual, chance.either(0.5, RATE, chance.uniform(10000, 22000)))
        high = torch.where(tops < 14000, chance.either(0.92, usual, wide), wide)
        telephone = chance.happens(0.06)
        high = torch.where(telephone, chance.uniform(2900, 4200), high)
        high = chance.either(0.03, chance.uniform(4000, 7000), high)
        low = torch.where(telephone, chance.uniform(50, 400), chance.log_uniform(3, 120))
        ratios = (hertz / low + 1e-3) ** chance.uniform(1, 4)
        edge = ((high + 10 - hertz) / chance.log_uniform(5, 600)).clamp(0, 1) ** 2
        return edge * ratios / (1 + ratios)

    def _snrs(self, chance: Chance) -> Tensor:
        snrs = torch.from_numpy(self._rng.triangular(*_SNRS, (chance.count, 1)))
        usual = snrs.float().to(chance.device, non_blocking=True)
        return chance.either(0.09, chance.uniform(28, 60), usual)

    def draw(self, count: int) -> Batch:
        """So many new mixtures."""
        self._drawn += count
        if self._drawn >= _USES * self._size:
            self._drawn -= _USES * self._size
            self._oldest = (self._oldest + 1) % _POOL
            for pool, fresh in zip(self._pools, self._fresh(), strict=True):
                pool.split(self._size)[self._oldest].copy_(fresh)
        chance, (pairs, tops, noises, music) = Chance(count, self._generator), self._pools
        numbers = torch.arange(len(pairs), device=chance.device)
        talker, noise, snrs = chance.rows(numbers), chance.rows(numbers), self._snrs(chance)
        silent = chance.happens(0.06) | (chance.happens(0.2) & (music[noise].mean(1, True) > 0.5))
        sounds = pairs[talker] * ~silent[:, None]
        sounds[:, 0] += noises[noise] * decibels(-snrs)
        limit = chance.either(0.025, chance.uniform(1.5, 5), 1e3)
        sounds[:, 0].clamp_(-limit, limit)
        start = chance.either(0.12, chance.log_uniform(200, 0.5 * LENGTH), STFT.history)
        times = torch.arange(LENGTH, device=chance.device)
        sounds *= (times >= chance.either(0.5, start, 0))[:, None]
        frames = sounds.unfold(2, STFT.size, STFT.hop)[:, :, :FRAMES]
        heard, wanted = torch.view_as_real(rfft(frames * self._window)).unbind(1)
        passband = self._passband(chance, tops[talker])
        known = torch.where((snrs < 25) | silent, music[noise], torch.nan)
        return self._batch(chance, heard, wanted, passband, known)

    def _batch(
        self, chance: Chance, heard: Tensor, wanted: Tensor, passband: Tensor, music: Tensor
    ) -> Batch:
        """`heard` and `wanted` are (count, FRAMES, bins, 2), before the `passband`."""
        (powers, bins), (wanted_powers, wanted_bins) = (
            self._cells(spectra, passband[:, None]) for spectra in (heard, wanted)
        )
        # A file at a high rate has its quantisation noise above a low passband.
        dither = chance.either(0.25, decibels(2 * chance.uniform(-90, -45)), 0.0)[..., None]
        speckle = 1 + 0.3 * chance.normal(FRAMES * CELLS).view_as(powers).clamp(-3, 3)
        clues = powers.new_zeros(chance.count, CLUES, FRAMES, CELLS)
        powers, phased = powers + dither * speckle, chance.happens(PHASED)[:, 0]
        return Batch(powers, bins, clues, wanted_powers, wanted_bins, phased, music)

    def _cells(self, spectra: Tensor, passband: Tensor) -> tuple[Tensor, Tensor]:
        """The cells' powers and the fine bins."""
        powers = torch.view_as_complex(spectra).abs().mul_(passband).square_()
        cells = torch.cat([powers[..., :FINE], powers[..., FINE:] @ self._pooling], 2)
        return cells, (spectra[:, :, :FINE] * passband[..., :FINE, None]).permute(0, 3, 1, 2)
