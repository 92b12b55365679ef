"""The three PSDs at the reference microphone, from the filter's estimates."""

import numpy as np

from rankdef_cli.dsp.estimators import Estimates
from rankdef_cli.dsp.types import Array
from rankdef_cli.filtering import is_least_squares
from rankdef_cli.learn.model import Model
from rankdef_cli.settings import Settings


def reference_psds(model: Model, estimates: Estimates, settings: Settings) -> dict[str, Array]:
    """Each is (bins, frames), clipped at 0. The filter must have run with `psds`."""
    matrix, reverb = np.asarray(estimates.noise_psd_matrix), estimates.reverb_psd
    if model.steering.shape[2] == 1:
        reverb, noise = 0 * reverb, reverb
    elif is_least_squares(model, settings):
        noise = matrix[..., 0, 0]
    else:
        row = model.noise_basis[:, model.reference]
        pairs = np.einsum("bi,bj->bij", row.conj(), row).astype(matrix.dtype)
        noise = np.vecdot(pairs.reshape(len(row), 1, -1), matrix.reshape(*reverb.shape, -1)).real
    psds = {"speech_psd": estimates.speech_psd, "reverb_psd": reverb, "noise_psd": noise}
    return {name: np.maximum(psd, 0) for name, psd in psds.items()}
