"""One microphone has only the level to tell a faint word from hiss, so it is given less to do."""

from dataclasses import replace

import numpy as np

from rankdef_cli.dsp.linalg import TINY, power
from rankdef_cli.dsp.types import Array
from rankdef_cli.learn.model import Model
from rankdef_cli.learn.window import Window

_INAUDIBLE = 38.0  # dB under the speech, at which noise need go no lower
_GENTLEST = 0.5  # of the postfilter's floors


def for_one_microphone(model: Model, window: Window, pauses: Array) -> Model:
    """Its postfilter lowers the noise no further than it must to be inaudible."""
    powers, speech = power(window.spectra[..., 0]).sum(0), window.undecided & ~pauses
    loud, quiet = (powers @ frames / max(frames.sum(), 1) + TINY for frames in (speech, pauses))
    least = min(float(np.sqrt(loud / quiet)) / 10 ** (_INAUDIBLE / 20), _GENTLEST)
    return replace(model, least_gain=least)
