"""Audio files built byte by byte, and read back."""

import io
import os
import struct
import threading
from contextlib import suppress
from pathlib import Path

import numpy as np
import soundfile as sf

from rankdef_cli.io.audio.reading import open_source

SAMPLES = np.random.default_rng(0).integers(-128, 128, (3000, 3)) / 128


def encoded(samples=SAMPLES, rate=8000, **format):
    file = io.BytesIO()
    sf.write(file, samples, rate, **{"format": "WAV"} | format)
    return file.getvalue()


def chunk(name, body, order="<"):
    return name + struct.pack(order + "I", len(body)) + body + bytes(len(body) % 2)


def fmt(channels, width=2, bits=16, rate=8000, order="<"):
    frame = channels * width
    body = struct.pack(order + "HHIIHH", 1, channels, rate, rate * frame, frame, bits)
    return chunk(b"fmt ", body, order)


def riff(*chunks, order="<"):
    return chunk(b"RIFF" if order == "<" else b"RIFX", b"WAVE" + b"".join(chunks), order)


def deliver(data, kind):
    """The name of a regular "file" or of a "fifo" that gives `data`."""
    path = Path("in").absolute()
    path.unlink(missing_ok=True)
    if kind == "file":
        path.write_bytes(data)
        return "in"

    def write():
        with suppress(BrokenPipeError):  # a refusal closes the pipe
            path.write_bytes(data)

    os.mkfifo(path)
    threading.Thread(target=write, daemon=True).start()
    return "in"


def read(name, size=700):
    """The samples and the warnings."""
    warnings = []
    with open_source(name, warnings.append) as source:
        samples = np.concatenate([np.zeros((0, source.channels)), *source.blocks(size)])
        assert source.length in (None, len(samples))
    return samples, warnings
