"""Compare enhancers on a folder of scenes, and print Markdown tables of the mean gains.

A scene SET_N is three files. SET_N.wav is the recording. SET_N.reference.wav is the direct sound at
microphone 1, at 16 kHz. SET_N.json has `lead_in` in seconds, and `spans`, the start and stop in
samples of each piece that is scored. scenes.py builds such a folder.

A system is NAME=COMMAND, with {in}, {out} and {lead} in the command, or NAME=FLAGS for rankdef.
`peer` alone is peer.py, which is always told the lead-in.

    python benchmarks/quality.py scenes default= 'fast=--config fast' peer
"""

import argparse
import json
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from common import PEER, RANKDEF, command, print_row, run, sets_in

from rankdef_cli.report.scores import read_for_scoring, score

SHOWN = {"pesq_raw": ".2f", "fwsnrseg": ".1f", "estoi": ".3f"}


def trial(stem, systems, told, keep):
    """Each system's change from microphone 1, (systems, measures)."""
    notes = json.loads(stem.with_suffix(".json").read_text())
    reference = read_for_scoring(f"{stem}.reference.wav", print)

    def measure(path):
        samples = read_for_scoring(path, print)
        rows = [score(reference[a:b], samples[a:b], print) for a, b in notes["spans"]]
        return np.mean([[row[name] for name in SHOWN] for row in rows], axis=0)

    lead = ["--lead-in", str(notes["lead_in"])] if told else []
    before, changes = measure(f"{stem}.wav"), []
    for name, template in systems:
        if (name, template) == ("peer", ""):
            template = f"{PEER} --lead-in {notes['lead_in']}"
        output = Path(keep, name, f"{stem.name}.wav")
        output.parent.mkdir(parents=True, exist_ok=True)
        if "{in}" not in template:
            template = f"{RANKDEF} enhance {{in}} {{out}} {{lead}} --threads 1 {template}"
        run(command(template, **{"in": f"{stem}.wav", "out": output, "lead": lead}))
        changes.append(measure(str(output)) - before)
    return changes


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("scenes", type=Path)
    parser.add_argument("systems", nargs="+", type=lambda text: text.partition("=")[::2])
    parser.add_argument("--sets", help="comma-separated; default: all")
    parser.add_argument("--told", default="", help="sets whose lead-in rankdef is given")
    parser.add_argument("--keep", help="a folder for the outputs, as NAME/SET_N.wav")
    args = parser.parse_args()
    sets = sets_in(args.scenes, args.sets)
    print("Gains in PESQ / fwSNRseg (dB) / ESTOI, and the first system's lowest PESQ gain\n")
    print_row("set", *(name for name, _ in args.systems), "worst", header=True)
    with ProcessPoolExecutor() as pool, tempfile.TemporaryDirectory() as scratch:
        trials = {
            name: [
                pool.submit(
                    trial, stem, args.systems, name in args.told.split(","), args.keep or scratch
                )
                for stem in stems
            ]
            for name, stems in sets.items()
        }
        for name, futures in trials.items():
            changes = np.array([future.result() for future in futures])
            cells = [" / ".join(map(format, means, SHOWN.values())) for means in changes.mean(0)]
            print_row(name, *cells, f"{changes[:, 0, 0].min():.2f}")


if __name__ == "__main__":
    main()
