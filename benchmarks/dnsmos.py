"""DNSMOS overall scores of 16 kHz recordings with no reference, and of folders of their outputs.

pip install speechmos librosa onnxruntime requests soundfile
python benchmarks/dnsmos.py recordings peer default
"""

import argparse
from pathlib import Path

import numpy as np
import soundfile as sf
from common import print_row
from speechmos import dnsmos


def overall(path):
    samples, rate = sf.read(path, always_2d=True)
    return dnsmos.run(samples[:, 0].clip(-1, 1), rate)["ovrl_mos"]


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "folders", nargs="+", type=Path, help="each with the first one's file names"
    )
    folders = parser.parse_args().folders
    print_row("file", *(folder.name for folder in folders), header=True)
    scores = []
    for path in sorted(folders[0].glob("*.wav")):
        scores.append([overall(folder / path.name) for folder in folders])
        print_row(path.stem, *(f"{value:.2f}" for value in scores[-1]))
    print_row("mean", *(f"{value:.2f}" for value in np.mean(scores, axis=0)))


if __name__ == "__main__":
    main()
