"""Random numbers, curves and colours for a whole batch, made on its device."""

import math

import torch
from torch import Tensor
from torch.nn import functional


def decibels(gains: Tensor) -> Tensor:
    """As amplitudes."""
    return torch.exp(gains * (math.log(10) / 20))


def unit(sounds: Tensor) -> Tensor:
    """Each at an RMS of 1, unless it is nearly silent."""
    norms = torch.linalg.vector_norm(sounds, dim=-1, keepdim=True) / sounds.shape[-1] ** 0.5
    return sounds / norms.clamp(min=0.05)


class Chance:
    """Each method gives a value or a curve for each of `count` examples, (count, 1 or length)."""

    def __init__(self, count: int, generator: torch.Generator) -> None:
        self.count, self.device, self._generator = count, generator.device, generator

    def uniform(self, low: float = 0.0, high: float = 1.0) -> Tensor:
        values = torch.empty(self.count, 1, device=self.device)
        return values.uniform_(low, high, generator=self._generator)

    def log_uniform(self, low: float, high: float) -> Tensor:
        return self.uniform(math.log(low), math.log(high)).exp()

    def normal(self, length: int = 1) -> Tensor:
        return torch.randn(self.count, length, device=self.device, generator=self._generator)

    def happens(self, odds: float) -> Tensor:
        return self.uniform() < odds

    def either(self, odds: float, one: Tensor | float, other: Tensor | float) -> Tensor:
        """`one` with these odds, and otherwise `other`."""
        return torch.where(self.happens(odds), one, other)

    def rows(self, table: Tensor) -> Tensor:
        picks = torch.randint(
            len(table), (self.count,), device=self.device, generator=self._generator
        )
        return table[picks]

    def wander(self, knots: int, length: int) -> Tensor:
        """Straight lines through so many knots of about unit size."""
        return functional.interpolate(self.normal(knots)[None], length, mode="linear")[0]

    def span(self, length: int) -> Tensor:
        """A gate that is open for one stretch."""
        times, size = torch.linspace(0, 1, length, device=self.device), self.uniform(0.08, 1)
        middle = self.uniform(0.05, 0.95)
        return ((size / 2 - (times - middle).abs()) * 250).clamp(0, 1)

    def colour(self, hertz: Tensor, spread: Tensor | float, tilt: Tensor | float = 0.0) -> Tensor:
        """Amplitudes that stray by about `spread` dB, and rise by `tilt` dB an octave."""
        octaves = torch.linspace(0, 10, 256, device=self.device)  # over 25 Hz
        levels = spread * (0.9 * self.wander(7, 256) + 0.6 * self.wander(22, 256))
        levels = levels + tilt * (octaves - 4.3)
        return decibels(levels)[:, (25.5 * (hertz / 25).log2()).clamp(0, 255).long()]
