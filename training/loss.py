"""How far the network's output lies from the wanted sound."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from training.batch import Batch
from training.cells import FINE, STEP

_POWER = 0.3  # to which amplitudes are raised
_QUIET = 1e-7  # the power under which a cell hardly counts
_LOST = 1.5  # the weight of speech that is lost, against 1 for noise that is left
_PHASE = 0.3  # the share of the loss that counts a cell's phase
_SIZE = 2 * FINE  # of a frame of the sound that the fine bins hold
_RESOLUTIONS = (128, 256, 512)  # frames of 18, 35 and 70 ms
_VOICE = 0.003  # of a talker's usual power, from which a step holds a voice
# The weights of the fine cells as a sound and as a mask, of the others, and of voice and music.
_AS_SOUND, _AS_CELLS, _COARSE, _PRESENCE = 0.51, 0.09, 0.6, 0.006


def _transform(size: int) -> Tensor:
    """A Hann window and the DFT as one matrix, (size, size). The real parts come first."""
    window = torch.hann_window(size, dtype=torch.float64)
    spectra = torch.fft.rfft(torch.diag(window), norm="ortho")[:, :-1]
    return torch.cat([spectra.real, spectra.imag], 1).float()


def _compressed(powers: Tensor) -> Tensor:
    return (powers + _QUIET) ** (_POWER / 2)


class Loss(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        for size in (_SIZE, *_RESOLUTIONS):
            self.register_buffer(f"transform{size}", _transform(size))

    def _sizes(self, got: Tensor, wanted: Tensor) -> Tensor:
        error = got - wanted
        return error.square() * torch.where(error < 0, _LOST, 1.0)

    def _spectra(self, got: Tensor, wanted: Tensor) -> Tensor:
        """Of (examples, frames, real and imaginary parts)."""
        (a, b), (c, d) = got.chunk(2, -1), wanted.chunk(2, -1)
        powers = a * a + b * b, c * c + d * d
        size, aim = map(_compressed, powers)
        own, other = size * (powers[0] + _QUIET).rsqrt(), aim * (powers[1] + _QUIET).rsqrt()
        phases = (a * own - c * other).square() + (b * own - d * other).square()
        return ((1 - _PHASE) * self._sizes(size, aim) + _PHASE * phases).mean((1, 2))

    def _sound(self, bins: Tensor) -> Tensor:
        """The inverse STFT, which leaves only what a sound can hold."""
        quarters = (bins @ self.get_buffer(f"transform{_SIZE}").T).chunk(4, -1)
        overlapped = sum(x[:, 3 - k : -k or None] for k, x in enumerate(quarters))
        return torch.flatten(overlapped, 1) * (4 / 3)

    def _analysed(self, sound: Tensor, size: int) -> Tensor:
        halves = sound[:, : sound.shape[1] // size * size].unflatten(1, (-1, size // 2))
        return torch.cat([halves[:, :-1], halves[:, 1:]], 2) @ self.get_buffer(f"transform{size}")

    def forward(self, batch: Batch, logits: Tensor, angles: Tensor, presence: Tensor) -> Tensor:
        """Each example's squared error in compressed amplitudes, and a little for its presence."""
        masks = logits.sigmoid()
        masked = _compressed(batch.powers * masks.square())
        errors = self._sizes(masked, _compressed(batch.wanted_powers))
        (real, imaginary), cos, sin = batch.bins.unbind(1), angles.cos(), angles.sin()
        turned = real * cos - imaginary * sin, real * sin + imaginary * cos
        got = torch.cat([part * masks[..., :FINE] for part in turned], 2)
        wanted = torch.cat(batch.wanted_bins.unbind(1), 2)
        sounds = self._sound(got), self._sound(wanted)
        heard = sum(self._spectra(*(self._analysed(x, n) for x in sounds)) for n in _RESOLUTIONS)
        fine, coarse = errors[..., :FINE].mean((1, 2)), errors[..., FINE:].mean((1, 2))
        return (
            _AS_SOUND * heard / len(_RESOLUTIONS)
            + _AS_CELLS * fine
            + _COARSE * coarse
            + _PRESENCE * self._presence(batch, presence)
        )

    def _presence(self, batch: Batch, logits: Tensor) -> Tensor:
        voice = batch.wanted_powers[..., 4:FINE].mean(2).unflatten(1, (-1, STEP)).mean(2) > _VOICE
        truth = torch.stack([voice.float(), batch.music[:, ::STEP], voice.float()], 2)
        errors = functional.binary_cross_entropy_with_logits(
            logits, truth.nan_to_num(), reduction="none"
        )
        return (errors * truth.isfinite()).sum(2).mean(1)
