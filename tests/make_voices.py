"""Make tests/voices, the speech that the tests' scenes are built from.

    pip install piper-tts huggingface_hub
    python tests/make_voices.py

By their model cards, both voices were trained from scratch on public-domain recordings: Keith
Ito's LJ Speech, and readings from LibriVox.
"""

from pathlib import Path

import numpy as np
import soundfile as sf
from huggingface_hub import hf_hub_download
from piper import PiperVoice, SynthesisConfig
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from scipy.signal import resample_poly

RATE = 16000
TEXTS = {
    "en/en_US/ljspeech/medium/en_US-ljspeech-medium": (
        "A yellow van was parked behind the bakery. Nobody knew who had left it there, or why. "
        "By Monday the children were using it as a goal. Then a woman came with a ladder and a "
        "bag of oranges. She drove away without a word."
    ),
    "en/en_GB/cori/high/en_GB-cori-high": (
        "We walked around the lake in the rain. The cafe on the far side had already closed. "
        "An old man lent us a large umbrella, and told us a shorter way. It turned out to be "
        "much longer, but we saw an otter and two herons."
    ),
}

for name, text in TEXTS.items():
    model, _ = (hf_hub_download("rhasspy/piper-voices", f"{name}.onnx{x}") for x in ("", ".json"))
    piper, steady = PiperVoice.load(model), SynthesisConfig(noise_scale=0.3, noise_w_scale=0)
    said = np.concatenate([x.audio_float_array for x in piper.synthesize(text, steady)])
    speech = resample_poly(said, RATE, piper.config.sample_rate)
    # A scene says when somebody speaks, so no pause may be longer than a breath.
    loud = uniform_filter1d(speech**2, 160) > 0.003 * speech.var()
    speech = speech[maximum_filter1d(loud, RATE // 5)]
    path = Path(__file__).with_name("voices") / f"{name.split('/')[2]}.flac"
    path.parent.mkdir(exist_ok=True)
    sf.write(path, 0.5 * speech / np.abs(speech).max(), RATE)
