"""Draw the README's picture: a recording's first channel beside its output.

python benchmarks/picture.py IN OUT.png
"""

import sys

import numpy as np
import soundfile as sf
from matplotlib.figure import Figure
from scipy.signal import spectrogram

from rankdef_cli import enhance

RANGE_DB = 65


def main(recording, picture):
    samples, rate = sf.read(recording, always_2d=True)
    sounds = {"Before": samples[:, 0], "After": enhance(samples, rate)}
    powers = spectrogram(np.array(list(sounds.values())), rate, "hann", 512, 384)[2]
    levels, figure = 10 * np.log10(powers + 1e-20), Figure((10, 2.2), layout="constrained")
    top = np.quantile(levels[0], 0.9995)
    scale = {"vmin": top - RANGE_DB, "vmax": top, "extent": (0, len(samples) / rate, 0, rate / 2e3)}
    for axis, title, level in zip(figure.subplots(1, 2, sharey=True), sounds, levels, strict=True):
        axis.imshow(level, origin="lower", aspect="auto", cmap="magma", **scale)
        axis.set(title=title, xlabel="Time (s)", ylabel="Frequency (kHz)")
        axis.label_outer()
    figure.savefig(picture, dpi=100)


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 3 else sys.exit(__doc__)
