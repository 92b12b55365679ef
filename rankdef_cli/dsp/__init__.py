"""The maths: arrays in, arrays out.

Spectra are shaped (bins, frames, mics), and a quantity of each frame (bins, frames).
"""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]  # in every signature; docstrings give the shapes
