"""Whisper's word error rate on 16 kHz scenes, and on the outputs that quality.py --keep wrote.

pip install torch transformers jiwer soundfile
python benchmarks/word_errors.py scenes kept/peer kept/default --sets lab610,room5,tv
"""

import argparse
import json
from pathlib import Path

import jiwer
import soundfile as sf
from common import print_row
from transformers import WhisperForConditionalGeneration, WhisperProcessor

MODEL = "openai/whisper-base"


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folders", nargs="+", type=Path, help="the scenes, then folders of outputs")
    parser.add_argument("--sets", required=True)
    args = parser.parse_args()
    processor, model = (
        WhisperProcessor.from_pretrained(MODEL),
        WhisperForConditionalGeneration.from_pretrained(MODEL),
    )
    normalise = processor.tokenizer.normalize

    def transcribe(clips):
        features = processor(clips, sampling_rate=16000, return_tensors="pt").input_features
        tokens = model.generate(features, language="en", task="transcribe", max_new_tokens=80)
        return [
            normalise(text) for text in processor.batch_decode(tokens, skip_special_tokens=True)
        ]

    print_row("set", "words", "input", *(folder.name for folder in args.folders[1:]), header=True)
    for name in args.sets.split(","):
        notes = {
            path.stem: json.loads(path.read_text())
            for path in sorted(args.folders[0].glob(f"{name}_*.json"))
        }
        truth, rates = [normalise(text) for scene in notes.values() for text in scene["texts"]], []
        for folder in args.folders:
            clips = [
                sf.read(folder / f"{stem}.wav", start=start, stop=stop, always_2d=True)[0][:, 0]
                for stem, scene in notes.items()
                for start, stop in scene["spans"]
            ]
            rates.append(f"{jiwer.wer(truth, transcribe(clips)):.1%}")
        print_row(name, len(" ".join(truth).split()), *rates)


if __name__ == "__main__":
    main()
