"""The PSD dump, as an .npz file or as arrays."""

import zipfile
from dataclasses import dataclass
from typing import IO

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.dsp.linalg import TINY
from rankdef_cli.engine.plan import Plan
from rankdef_cli.errors import Warn
from rankdef_cli.filters.beamformer import is_least_squares
from rankdef_cli.filters.block import Block, Filtered
from rankdef_cli.findings import Findings, named
from rankdef_cli.io.signature import signature
from rankdef_cli.io.spool import Scratch, Spool
from rankdef_cli.model.model import Model, idle_model
from rankdef_cli.model.steering import rank_limit
from rankdef_cli.report.psds import Psds

FORMAT_VERSION = 1


@dataclass
class _Growing:
    """An array that grows along its first axis."""

    values: Spool
    shape: tuple[int, ...]


class PsdDump:
    def __init__(self, plan: Plan, scratch: Scratch) -> None:
        """Each array waits in a `scratch` file until its length is known."""
        settings = plan.settings
        self._scratch, self._plan, self._settings = scratch, plan, settings
        # The least-squares estimators have no basis, so their dump has none.
        self._rank = (
            0
            if settings.estimator.endswith("ls")
            else rank_limit(len(plan.channels), settings.rank)
        )
        self._stft = plan.stft.whole
        self._arrays: dict[str, _Growing] = {}
        self._model: Model | None = None
        self._append("format_version", np.array([FORMAT_VERSION]))
        self._arrays["format_version"].shape = ()
        self._append("frequencies", self._stft.frequencies)
        self._append("channels", np.array(plan.channels))

    def add(self, block: Block, filtered: Filtered) -> None:
        if block.model is not self._model:
            self._model = block.model
            self._add_model(block)
        (bins, frames), top = filtered.output.shape, len(filtered.gain)
        self._append("times", self._stft.centres(block.first + np.arange(frames)))
        treble = np.abs(filtered.output[top:]) / (np.abs(block.treble) + TINY)
        self._append("gain", np.vstack([filtered.gain, treble.clip(0, 1)]).T.astype(np.float32))
        matrix = np.zeros((frames, bins, self._rank, self._rank), np.complex64)
        if not is_least_squares(block.model, self._settings):
            estimate = np.asarray(filtered.estimates.noise_psd_matrix).swapaxes(0, 1)
            matrix[:, :top, : estimate.shape[2], : estimate.shape[2]] = (
                estimate * self._density(block.channels.scale)[:top, None, None]
            )
        self._append("noise_psd_matrix", matrix)

    def add_psds(self, psds: Psds) -> None:
        for name, psd in (("speech", psds.speech), ("reverb", psds.reverb), ("noise", psds.noise)):
            self._append(f"{name}_psd", psd.T.astype(np.float32) * self._density(psds.scale))

    def _density(self, scale: float) -> Array:
        with np.errstate(over="ignore"):  # past single precision, a PSD is infinite
            return (self._stft.density_scale * scale * scale).astype(np.float32)

    def _add_model(self, block: Block) -> None:
        """Its parts for the channels as recorded: without their gains, and 0 where left out."""
        model, channels = block.model, block.channels
        restore = np.zeros((len(self._plan.channels), len(channels.rows)))
        restore[channels.rows, range(len(channels.rows))] = (
            1 / channels.scale / np.array(channels.gains)
        )
        # In the treble there is no Model, and the output is the reference microphone's.
        none = idle_model(len(block.treble), len(channels.rows), model.reference)
        steering = np.hstack([model.steering, none.steering.repeat(len(model.steering), 0)])
        coherence = np.vstack([model.coherence, none.coherence])
        basis = model.basis_for(0)[..., : self._rank]
        basis = np.pad(basis, ((0, len(block.treble)), (0, 0), (0, self._rank - basis.shape[2])))
        self._append("model_starts", np.array([block.first]))
        self._append("steering", steering[:1] @ restore.T)
        number = self._arrays["model_starts"].shape[0] - 1
        self._append("place_models", np.full(len(steering), number))
        self._append("place_steering", steering @ restore.T)
        self._append("noise_basis", (restore @ basis)[None])
        self._append("coherence", (restore @ coherence @ restore.T)[None])

    def _append(self, name: str, rows: Array) -> None:
        if name not in self._arrays:
            self._arrays[name] = _Growing(Spool(self._scratch(), rows.dtype), (0,))
        array = self._arrays[name]
        array.values.append(rows)
        array.shape = (array.shape[0] + len(rows), *rows.shape[1:])

    def arrays(self) -> dict[str, Array]:
        arrays = {}
        for name, array in self._arrays.items():
            arrays[name] = array.values.read(0, array.values.length).reshape(array.shape).copy()
            array.values.clear()
        return arrays

    def write(self, file: IO[bytes]) -> None:
        with zipfile.ZipFile(file, "w") as archive:
            archive.comment = signature().encode()
            for name, array in self._arrays.items():
                # A ZipInfo has a fixed date, so the same run gives the same bytes.
                with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                    header = {
                        "descr": array.values.dtype.str,
                        "fortran_order": False,
                        "shape": array.shape,
                    }
                    np.lib.format.write_array_header_1_0(member, header)
                    for block in array.values.blocks():
                        member.write(block.tobytes())
                array.values.clear()


def check_one_group(findings: Findings, warn: Warn) -> None:
    if findings.groups:
        warn(
            f"the PSD dump describes only {named(findings.groups[0])}, as the others share "
            "no sound with that; pick them with --channels for a dump of their own"
        )
