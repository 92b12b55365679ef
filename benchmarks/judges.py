"""What two networks make of the scenes, and of the outputs that quality.py --keep wrote.

    python benchmarks/judges.py scenes kept/default kept/peer

DNSMOS predicts listeners' overall rating, from 1 to 5. It does not notice a lost word, but Whisper
does. Its errors are counted against its own transcript of the direct sound, so the scenes need no
texts. A piece counts at most as many errors as it has words, since Whisper can run on in a loop.
"""

import argparse
import functools
import json
from pathlib import Path

import jiwer
import numpy as np
import soundfile as sf
import transformers
from common import print_row, sets_in
from rooms import RATE
from speechmos import dnsmos

WHISPER = "openai/whisper-base"
RATED = int(9.01 * RATE)  # the samples that DNSMOS takes at a time
PEAK = 0.7  # both judges' answers depend on the level


def pieces(stems, folder, suffix=".wav"):
    """The first channel of every span of these scenes."""
    found = []
    for stem in stems:
        samples = sf.read(folder / f"{stem.name}{suffix}", dtype="f4", always_2d=True)[0][:, 0]
        spans = json.loads(stem.with_suffix(".json").read_text())["spans"]
        samples = samples * (PEAK / np.abs(samples).max())
        found += [samples[start:stop] for start, stop in spans]
    return found


def rating(sounds):
    return np.mean([dnsmos.run(np.resize(sound, RATED), RATE)["ovrl_mos"] for sound in sounds])


@functools.cache
def whisper():
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    kinds = transformers.WhisperProcessor, transformers.WhisperForConditionalGeneration
    return [kind.from_pretrained(WHISPER) for kind in kinds]


def transcripts(sounds):
    processor, model = whisper()
    features = processor(sounds, sampling_rate=RATE, return_tensors="pt").input_features
    tokens = model.generate(features, language="en", task="transcribe", max_new_tokens=80)
    texts = processor.batch_decode(tokens, skip_special_tokens=True)
    return [processor.tokenizer.normalize(text) for text in texts]


def word_errors(truth, heard):
    edits = jiwer.process_words(truth, heard)
    return min(edits.substitutions + edits.deletions + edits.insertions, len(truth.split()))


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("scenes", type=Path)
    parser.add_argument("outputs", nargs="+", type=Path)
    parser.add_argument("--sets", help="comma-separated; default: all")
    args = parser.parse_args()
    print("DNSMOS / word errors\n")
    print_row("set", "words", "input", *(folder.name for folder in args.outputs), header=True)
    for name, stems in sets_in(args.scenes, args.sets).items():
        truths = transcripts(pieces(stems, args.scenes, ".reference.wav"))
        words, cells = len(" ".join(truths).split()), []
        for folder in (args.scenes, *args.outputs):
            sounds = pieces(stems, folder)
            errors = sum(map(word_errors, truths, transcripts(sounds)))
            cells.append(f"{rating(sounds):.2f} / {errors / words:.1%}")
        print_row(name, words, *cells)


if __name__ == "__main__":
    main()
