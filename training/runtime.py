"""The exported parts of the network, run by onnxruntime. `model.py` has their layers."""

import functools
import os
from pathlib import Path
from typing import Any

import numpy as np

from rankdef_cli.dsp import Array


@functools.cache
def _session(path: Path) -> Any:
    # Otherwise onnxruntime stores an identifier in the user's home, and reports to its makers.
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1  # rankdef's own threads share out the work
    options.enable_cpu_mem_arena = options.enable_mem_pattern = False  # they never give memory back
    return onnxruntime.InferenceSession(
        path.read_bytes(), options, providers=["CPUExecutionProvider"]
    )


class Part:
    """One part, with what it remembers from call to call.

    Its last inputs are that memory, which starts as zeros, and its last outputs renew it.
    """

    def __init__(self, path: Path) -> None:
        self._session = _session(path)
        inputs = self._session.get_inputs()
        self._names = [one.name for one in inputs]
        self._memory = [np.zeros(x.shape, np.float32) for x in inputs if x.name.startswith("past")]

    def __call__(self, *inputs: Array) -> list[Array]:
        feeds = dict(zip(self._names, [*inputs, *self._memory], strict=True))
        outputs: list[Array] = self._session.run(None, feeds)
        results = len(outputs) - len(self._memory)
        self._memory = outputs[results:]
        return outputs[:results]
