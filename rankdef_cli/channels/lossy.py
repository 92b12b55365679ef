"""Copies and mixes that have each been through a lossy codec, as a screen recorder's streams.

A codec's noise is too loud for the exact test. But no microphone is in phase with two sounds that
have nothing in common, and in the treble no two microphones are as alike as two codings.
"""

import numpy as np

from rankdef_cli.channels.coarse import BLOCK, Coarse, is_speech
from rankdef_cli.channels.copies import Copies
from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import TINY, covariance, energy, power

_TREBLE = 1500.0  # Hz
_BINS = 32  # that are looked at, of all and of the treble
_FAINT = 1e-3  # of the mean frame's power, under which a frame counts for less
_BAND, _MASKED = 12, 0.003  # bins, and their share of a frame's power that a codec may drop
_PART = 0.08  # the correlation of a mix with a part of it; chance gives a fifth of that
# The shares of its power that may be left unexplained: of a mix, and of a copy's treble.
_MIX, _COPY = 0.1, 0.04
_STEEP = 4.0  # times as much left in the treble as overall, which only microphones show


def lossy_copies(coarse: Coarse, rows: list[int]) -> Copies:
    """Of copies, the first of `rows` is left."""
    if len(rows) < 2 or coarse.spectra.shape[1] < 2 * BLOCK:
        return {}
    sizes = np.sqrt(coarse.bands[..., rows].mean((0, 1))) + TINY
    whole, treble = (
        coarse.spectra[bins[:: max(len(bins) // _BINS, 1)]].take(rows, 2) * (1 / sizes)
        for bins in (np.arange(len(coarse.spectra)), np.flatnonzero(coarse.frequencies > _TREBLE))
    )
    alike, scales = _alike(whole)
    twins = 1 - _alike(treble)[0] ** 2 < np.clip(_STEEP * (1 - alike**2), _COPY / 40, _COPY)
    found: Copies = {}

    def try_as(index: int, parts: Array) -> None:
        shares = np.linalg.lstsq(alike[np.ix_(parts, parts)], alike[parts, index], 1e-3)[0]
        if not 1 - shares @ alike[parts, index] < _MIX:
            return
        gains = shares * scales[index] / scales[parts] * sizes[index] / sizes[parts]
        made = coarse.spectra[..., np.take(rows, parts)] @ gains
        if not _holds_more(coarse.spectra[..., rows[index]], made):
            used = np.abs(shares) > _PART / 2
            found[index] = dict(zip(parts[used].tolist(), gains[used].tolist(), strict=True))

    least = np.minimum(alike[:, :, None], alike[:, None])
    mixes = np.asarray(((least > _PART) & (np.abs(alike) < least / 3)).any((1, 2)))
    for index in np.flatnonzero(~mixes).tolist():
        earlier = [x for x in range(index) if twins[x, index] and not mixes[x] and x not in found]
        if earlier:
            try_as(index, np.array(earlier[:1]))
    originals = np.array([one for one in np.flatnonzero(~mixes) if one not in found])
    for index in np.flatnonzero(mixes).tolist() if len(originals) > 1 else ():
        try_as(index, originals)
    return {
        rows[index]: {rows[one]: gain for one, gain in parts.items()}
        for index, parts in found.items()
    }


def _alike(spectra: Array) -> tuple[Array, Array]:
    """The rows' correlations with every frame at one level, and the rows' sizes there."""
    levels = energy(spectra).sum(0)
    moments = covariance(spectra, 1 / (levels + _FAINT * levels.mean() + TINY)).real.sum(0)
    sizes = np.sqrt(moments.diagonal()) + TINY
    return moments / np.outer(sizes, sizes), sizes


def _holds_more(own: Array, made: Array) -> bool:
    """Whether a row's (bins, frames) have as much as a syllable that the `made` ones lack."""
    bands, left = (np.add.reduceat(power(x), range(0, len(x), _BAND)) for x in (own, own - made))
    floor = _MASKED * bands.sum(0) + _FAINT * bands.sum(0).mean()
    return is_speech((left > bands / 2 + floor).any(0))
