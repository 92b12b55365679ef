"""With one microphone, a Wiener gain has only the level to go by, so it is given less to do."""

from dataclasses import replace

import numpy as np

from rankdef_cli.dsp.linalg import TINY, power
from rankdef_cli.dsp.smoothing import runs
from rankdef_cli.dsp.types import Array
from rankdef_cli.learn.model import Model, Predictor
from rankdef_cli.learn.window import Window

_INAUDIBLE = 38.0  # dB under the speech, at which noise need go no lower
_GENTLEST = 0.5  # of the postfilter's floors


def for_one_microphone(model: Model, window: Window, pauses: Array) -> Model:
    """Its postfilter lowers the noise no further than it must to be inaudible."""
    if _is_gated(window.sound[window.start :]) and not window.has_given_noise:
        # The gate has cut the noise and the echoes, so all that is left to learn from is speech.
        return replace(model, predictor=Predictor.off(len(window.spectra), 1), least_gain=1.0)
    powers, speech = power(window.spectra[..., 0]).sum(0), window.undecided & ~pauses
    loud, quiet = (powers @ frames / max(frames.sum(), 1) + TINY for frames in (speech, pauses))
    least = float(np.sqrt(loud / quiet)) / 10 ** (_INAUDIBLE / 20)
    return replace(model, least_gain=min(least, _GENTLEST))


def _is_gated(sound: Array) -> bool:
    """Whether digital silence is most of it, or keeps coming back."""
    return bool(sound.mean() < 0.5 or (sound.mean() < 0.9 and len(runs(sound)) > 4))
