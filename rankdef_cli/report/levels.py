"""The levels of a recording's channels, measured as they are read."""

from dataclasses import replace

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.findings import Findings
from rankdef_cli.io.audio.source import Source

_FULL_SCALE = 0.999
_CLIPPED = 1e-4  # the share of samples at full scale, from which it is no chance


class Levels:
    """Read `source` in place of the one that it is given."""

    def __init__(self, source: Source) -> None:
        self._read, self.source = source.read, replace(source, read=self._measured)
        self.energies, self._at_full_scale = np.zeros((2, source.channels))
        self._passes_it = np.zeros(source.channels, bool)  # as floats may, without harm

    def _measured(self, count: int) -> Array:
        block = self._read(count)
        with np.errstate(all="ignore"):
            self.energies += np.einsum("sc,sc->c", block, block, dtype=float)
        if max(block.max(initial=0), -block.min(initial=0)) >= _FULL_SCALE:
            self._at_full_scale += (np.abs(block) >= _FULL_SCALE).sum(0)
            self._passes_it |= (np.abs(block) > 1).any(0)
        return block

    def clipping(self, findings: Findings) -> list[int]:
        """The channels in use that clip."""
        by_chance = max(_CLIPPED * findings.samples, 2)  # a normalised sound touches full scale
        clips = (self._at_full_scale > by_chance) & ~self._passes_it
        return [channel for channel in sorted(findings.used) if clips[channel - 1]]

    def removed_db(self, findings: Findings) -> float | None:
        """By how much the enhanced sound is weaker than the reference, or than each group's."""
        references = [group[0] for group in findings.groups] or [findings.reference or 1]
        heard = sum(self.energies[channel - 1] for channel in references)
        if not (0 < heard < np.inf and 0 < findings.energy < np.inf):
            return None
        return float(10 * (np.log10(heard) - np.log10(findings.energy)))
