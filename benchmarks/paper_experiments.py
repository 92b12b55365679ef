"""The paper's experiments with speech, as Markdown tables of gains in PESQ, fwSNRseg and LLR.

pip install ".[score]" pyroomacoustics
python benchmarks/paper_experiments.py SPEECH_FOLDER [--responses FOLDER]
"""

import argparse
import itertools
import os
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import rooms
from common import print_row
from rooms import RATE

from rankdef_cli import RankdefWarning, enhance
from rankdef_cli.report.scores import score

METHODS = list(
    itertools.product(
        ("blocking-ls", "blocking-ml", "non-blocking-ls", "non-blocking-ml"),
        ("direct", "decision-directed"),
    )
)
SHOWN = {"pesq_raw": ".2f", "fwsnrseg": ".1f", "llr": ".2f"}
NOMINAL = {"rsnr": 5, "rank": 2, "mics": 8, "noise_ms": np.inf}
# name: (values, methods). All but the first use the direct postfilter. `noise_ms` is how much of
# the room the noises pass through: from their direct path alone, as the paper assumes, to all.
SWEEPS = {
    "rsnr": ((0, 5, 10, 15), METHODS),
    "rank": (range(1, 7), METHODS[::2]),
    "mics": ((4, 6, 8), METHODS[::2]),
    "noise_ms": ((rooms.DIRECT, 10, 20, 50, np.inf), METHODS[::2]),
}


def trial(args, t60, number, methods, rsnr, rank, mics, noise_ms):
    """The gains of each method for one talker, (methods, measures)."""
    rng = np.random.default_rng([t60, number])
    voices = itertools.cycle(rooms.utterances(args.speech, rng))
    azimuths = rng.permutation(rooms.AZIMUTHS)[: rank + 1].tolist()
    middle = slice(4 - mics // 2, 4 + mics // 2)
    talker, *others = (
        rooms.response(t60, azimuth, measured=args.responses)[:, middle] for azimuth in azimuths
    )
    others = [rooms.cut(other, noise_ms) for other in others]
    speech = np.pad(next(voices)[: 5 * RATE], (RATE, RATE // 4))
    noises = [
        rooms.play(rooms.speech_shaped_noise(next(voices), len(speech) + RATE, rng), other)[RATE:]
        for other in others
    ]
    mixture = rooms.mix(rooms.play(speech, talker), noises, rsnr, rng)
    reference = rooms.direct_sound(speech, talker)[RATE:]
    with (
        tempfile.NamedTemporaryFile() as array,
        warnings.catch_warnings(action="ignore", category=RankdefWarning),
    ):
        np.savetxt(array.name, rooms.line(mics))
        options = {
            "config": "paper",
            "array": array.name,
            "doa": azimuths[0],
            "distance": 1,
            "lead_in": 1,
            "rank": rank,
            "threads": 1,
        }
        outputs = [
            enhance(mixture, RATE, estimator=estimator, postfilter=postfilter, **options)
            for estimator, postfilter in methods
        ]
    before, *after = (
        score(reference, samples[RATE:], print) for samples in [mixture[:, 0], *outputs]
    )
    return [[row[name] - before[name] for name in SHOWN] for row in after]


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("speech", help="a folder of clean utterances")
    parser.add_argument(
        "--responses", help="8-channel responses named like t360_az090.wav; default: simulated"
    )
    parser.add_argument("--trials", type=int, default=10)
    parser.add_argument("--sweeps", default=",".join(SWEEPS))
    args = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        for sweep, t60 in itertools.product(args.sweeps.split(","), (360, 610)):
            values, methods = SWEEPS[sweep]
            futures = [
                [
                    pool.submit(trial, args, t60, number, methods, **NOMINAL | {sweep: value})
                    for number in range(args.trials)
                ]
                for value in values
            ]
            gains = np.mean([[future.result() for future in column] for column in futures], axis=1)
            print(f"\nT60 {t60} ms: PESQ / fwSNRseg (dB) / LLR\n")
            print_row("method", *(f"{sweep} {value}" for value in values), header=True)
            for method, row in zip(methods, gains.swapaxes(0, 1), strict=True):
                print_row(
                    ", ".join(method),
                    *(" / ".join(map(format, cell, SHOWN.values())) for cell in row),
                )


if __name__ == "__main__":
    main()
