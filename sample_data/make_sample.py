"""Make sample.wav, reference.wav and mics.csv in this folder.

    pip install piper-tts pyroomacoustics huggingface_hub soundfile
    python sample_data/make_sample.py

Piper draws its own random numbers, so each run speaks a little differently.
"""

from pathlib import Path

import numpy as np
import pyroomacoustics as pra
import soundfile as sf
from huggingface_hub import hf_hub_download
from piper import PiperVoice
from scipy.signal import butter, fftconvolve, resample_poly, sosfilt

HERE = Path(__file__).parent
RATE, LEAD_IN, T60, SNR_DB = 16000, 1.5, 0.5, 5
ROOM, CENTRE = [6.0, 5.0, 2.7], np.array([2.9, 2.1, 1.2])
MICS = np.outer((np.arange(8) - 3.5) * 0.08, [1, 0, 0])
PLACES = [(70, 1.2), (20, 1.6), (140, 1.5)]  # azimuth and metres: talker, fan, tap
VOICE = "en/en_US/ljspeech/medium/en_US-ljspeech-medium.onnx"
TEXT = (
    "The ferry leaves the harbour at seven, whatever the weather. "
    "Bring a warm coat, and something to read. We should reach the island just before noon."
)


def speak():
    model, _ = (hf_hub_download("rhasspy/piper-voices", VOICE + end) for end in ("", ".json"))
    voice = PiperVoice.load(model)
    rate = voice.config.sample_rate
    sentences = [np.pad(s.audio_float_array, (0, rate // 4)) for s in voice.synthesize(TEXT)]
    return resample_poly(np.concatenate(sentences), RATE, rate)


def noises(rng, length):
    """A throbbing fan and a spluttering tap: neither is stationary."""
    time = np.arange(length) / RATE
    fan = sosfilt(butter(1, [80, 700], "band", fs=RATE, output="sos"), rng.normal(size=length))
    tap = sosfilt(butter(2, [500, 5000], "band", fs=RATE, output="sos"), rng.normal(size=length))
    splutter = np.interp(time, time[::1200], rng.uniform(0.2, 1, len(time[::1200])))
    return fan * (1 + 0.6 * np.sin(2 * np.pi * 1.3 * time)), tap * splutter


def responses(reflections):
    """For each source, (samples, mics)."""
    absorption, order = pra.inverse_sabine(T60, ROOM)
    room = pra.ShoeBox(
        ROOM, RATE, materials=pra.Material(absorption), max_order=order * reflections
    )
    room.add_microphone_array((CENTRE + MICS).T)
    for degrees, metres in PLACES:
        angle = np.radians(degrees)
        room.add_source(CENTRE + metres * np.array([np.cos(angle), np.sin(angle), 0]))
    room.compute_rir()
    length = min(len(response) for mic in room.rir for response in mic)
    return np.array([[response[:length] for response in mic] for mic in room.rir]).transpose(
        1, 2, 0
    )


def play(signal, response):
    return fftconvolve(signal[:, None], response, axes=0)[: len(signal)]


def main():
    rng = np.random.default_rng(0)
    speech = np.pad(speak(), (round(LEAD_IN * RATE), RATE // 4))
    talker, *others = responses(reflections=True)
    heard = play(speech, talker)
    images = [
        play(n, r)[RATE:] for n, r in zip(noises(rng, len(speech) + RATE), others, strict=True)
    ]
    noise = sum(image / image.std() for image in images) + 0.01 * rng.normal(size=heard.shape)
    mixture = heard + noise * heard.std() / noise.std() * 10 ** (-SNR_DB / 20)
    gain = 0.5 / np.abs(mixture).max()
    sf.write(HERE / "sample.wav", gain * mixture, RATE)
    sf.write(HERE / "reference.wav", gain * play(speech, responses(False)[0])[:, 0], RATE)
    np.savetxt(HERE / "mics.csv", MICS + 0.0, "%.2f", ",", header="x,y,z", comments="")


if __name__ == "__main__":
    main()
