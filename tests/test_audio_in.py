"""Every kind of input gives the samples of the clean file."""

import io
import os
import struct
import threading
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf

from rankdef_cli import RankdefError
from rankdef_cli.io.audio_in import open_source

SAMPLES = np.random.default_rng(0).integers(-128, 128, (3000, 3)) / 128


def encoded(samples=SAMPLES, rate=8000, **format):
    file = io.BytesIO()
    sf.write(file, samples, rate, **{"format": "WAV"} | format)
    return file.getvalue()


def read(name):
    warnings = []
    with open_source(name, warnings.append) as source:
        samples = np.concatenate([np.zeros((0, source.channels)), *source.blocks(700)])
        assert source.length in (None, len(samples))
    return samples, warnings


@pytest.fixture(params=["file", "fifo"])
def through(request):
    """Reads bytes from a regular file, or from a pipe."""

    def deliver(data):
        if request.param == "file":
            Path("in").write_bytes(data)
        else:
            os.mkfifo("in")
            threading.Thread(target=Path("in").write_bytes, args=(data,), daemon=True).start()
        return read("in")

    return deliver


def with_size(data, size):
    at = data.index(b"data") + 4
    return data[:at] + struct.pack("<I", size) + data[at + 4 :]


@pytest.mark.parametrize(
    ("container", "subtype", "endian"),
    [
        ("WAV", subtype, endian)
        for subtype in ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ALAW", "ULAW")
        for endian in ("LITTLE", "BIG")
    ]
    + [(container, "PCM_24", "FILE") for container in ("WAVEX", "RF64", "W64", "FLAC", "AIFF")]
    + [("WAVEX", "FLOAT", "FILE"), ("W64", "FLOAT", "FILE")],
)
def test_formats(through, container, subtype, endian):
    data = encoded(format=container, subtype=subtype, endian=endian)
    samples, warnings = through(data)
    np.testing.assert_array_equal(samples, sf.read(io.BytesIO(data))[0])
    assert not warnings


@pytest.mark.parametrize("size", [0, 0x7FFFF000, 0x7FFFEFFC, 0x7FFFFFFF, 0x80000000, 0xFFFFFFFF])
def test_placeholder_sizes_are_read_to_the_end(through, size):
    samples, warnings = through(with_size(encoded(), size))
    np.testing.assert_array_equal(samples, SAMPLES)
    assert not warnings


def test_a_stale_size_is_read_past(through):
    samples, warnings = through(with_size(encoded(), 6000))
    np.testing.assert_array_equal(samples, SAMPLES)
    assert "more audio than its header says" in warnings[0]


def test_chunks_around_the_data_are_not_audio(through):
    data, odd = encoded(), b"note" + struct.pack("<I", 5001) + b"\x7f" * 5001 + b"\0"
    samples, warnings = through(data[:12] + odd + data[12:] + odd)
    np.testing.assert_array_equal(samples, SAMPLES)
    assert not warnings


@pytest.mark.parametrize("container", ["WAV", "RF64", "W64", "FLAC"])
def test_a_truncated_file_is_read_with_a_warning(through, container):
    whole = np.tile(SAMPLES, (5, 1))
    data = encoded(whole, format=container)
    samples, warnings = through(data[: len(data) * 2 // 3 + 1])
    assert len(samples) > len(whole) / 2
    np.testing.assert_array_equal(samples, whole[: len(samples)])
    assert "truncated" in warnings[0]


def test_a_pattern_of_mono_files_is_joined_in_natural_order_and_padded():
    os.mkdir("take [1]")
    for channel, number in enumerate((2, 9, 10)):
        sf.write(f"take [1]/utt.CH{number}.wav", SAMPLES[: 3000 - 2 * channel, channel], 8000)
    expected = SAMPLES.copy()
    expected[-2:, 1] = expected[-4:, 2] = 0
    np.testing.assert_array_equal(read("take [1]/utt.CH*.wav")[0], expected)


def test_a_real_name_with_brackets_is_that_file():
    sf.write("a[1].wav", SAMPLES, 8000)
    sf.write("a1.wav", SAMPLES[:, 0], 8000)
    assert read("a[1].wav")[0].shape == SAMPLES.shape


@pytest.mark.parametrize(
    ("second", "rate", "message"),
    [
        (SAMPLES[:2000, 0], 8000, "b.wav ends at 0.250 s but a.wav"),
        (SAMPLES[:, 0], 16000, "a.wav is at 8000 Hz but b.wav"),
        (SAMPLES, 8000, "b.wav: 3 channels"),
    ],
)
def test_mismatched_files_are_named(second, rate, message):
    sf.write("a.wav", SAMPLES[:, 0], 8000)
    sf.write("b.wav", second, rate)
    with pytest.raises(RankdefError, match=message):
        read("?.wav")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "empty"),
        (b"some text, not sound", "not audio"),
        (encoded()[:30], "damaged WAV header"),
        (encoded(np.zeros((4, 65))), "65 channels"),
        (encoded(SAMPLES[:4], 4000), "4000 Hz"),
        (encoded(SAMPLES[:4], 384000), "384000 Hz"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_file_and_the_cause(through, data, message):
    with pytest.raises(RankdefError, match=f"^in: .*{message}"):
        through(data)


@pytest.mark.parametrize("container", ["WAV", "WAVEX", "RF64", "W64"])
def test_mutated_headers_are_read_or_refused(container):
    rng, clean = np.random.default_rng(0), encoded(SAMPLES[:200], format=container)
    refused = 0
    for _ in range(300):
        data = bytearray(clean)
        for at in rng.integers(110, size=rng.integers(1, 4)):
            data[at] = rng.choice([0, 1, 255, rng.integers(256)])
        Path("in.wav").write_bytes(data[: rng.choice([None, None, rng.integers(120)])])
        try:
            assert np.isfinite(read("in.wav")[0]).all()
        except RankdefError as error:
            assert str(error).startswith("in.wav: ")
            refused += 1
    assert 0 < refused < 300
