"""What is written: rounding, clipping and containers."""

import io
import struct
import wave
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from conftest import needs_tools, rankdef, shell

from rankdef_cli import RankdefError, enhance_file
from rankdef_cli.io.audio import wav_writing, writing
from rankdef_cli.io.audio.reading import array_source
from rankdef_cli.io.existing import Rule
from rankdef_cli.io.outputs import Outputs
from rankdef_cli.settings import SUBTYPES


def write(path, samples, subtype):
    warnings, samples = [], np.array(samples, float)
    with (
        Outputs(Rule(), pytest.fail) as outputs,
        writing.audio_writer(
            outputs, path, array_source(samples, 8000), subtype, warnings.append
        ) as writer,
    ):
        writer.write(samples[:1])
        writer.write(samples[1:])
    return warnings


@pytest.mark.parametrize("path", ["out.wav", "out.flac", "out.w64", "out.aiff"])
@pytest.mark.parametrize(("subtype", "bits"), [("PCM_U8", 8), ("PCM_16", 16), ("PCM_24", 24)])
def test_integers_are_rounded_and_never_wrap(path, subtype, bits):
    top = 2 ** (bits - 1)
    write(path, [0.6 / top, -0.4 / top, -1.6 / top, -1, 1, 3e30, -7, 0], subtype)
    np.testing.assert_array_equal(
        sf.read(path)[0] * top, [1, 0, -2, -top, top - 1, top - 1, -top, 0]
    )


@needs_tools
@pytest.mark.parametrize("subtype", SUBTYPES)
def test_other_programs_read_a_signed_w64(subtype):
    samples = np.linspace(-0.9, 0.9, 101)
    write("out.w64", samples, subtype)
    assert b"enhanced by rankdef" in Path("out.w64").read_bytes()
    assert sf.info("out.w64").subtype == subtype
    shell("ffmpeg -i out.w64 ffmpeg.wav")
    for name in ("out.w64", "ffmpeg.wav"):
        np.testing.assert_allclose(sf.read(name)[0], samples, atol=0.02)


@pytest.mark.parametrize("subtype", SUBTYPES)
def test_every_subtype_reads_back(subtype):
    samples = np.linspace(-0.9, 0.9, 101)
    assert not write("out.wav", samples, subtype)
    assert sf.info("out.wav").subtype == subtype
    np.testing.assert_allclose(sf.read("out.wav")[0], samples, atol=0.02)
    data = Path("out.wav").read_bytes()
    assert struct.unpack_from("<I", data, 4)[0] == len(data) - 8


@pytest.mark.parametrize("path", ["out.wav", "out.w64", "out.rf64"])
def test_floats_have_no_time_stamp_and_do_not_clip(path):
    assert not write(path, [0.5, 1000], "FLOAT")
    assert b"peak" not in Path(path).read_bytes().lower()
    np.testing.assert_array_equal(sf.read(path)[0], [0.5, 1000])


def test_rf64_takes_over_past_the_riff_limit(monkeypatch):
    head = wav_writing.wav_head(8000, "FLOAT", 1 << 30)
    assert (head[:4], struct.unpack_from("<QQ", head, 28)) == (b"RF64", (1 << 32, 1 << 30))
    monkeypatch.setattr(wav_writing, "RIFF_LIMIT", 1000)
    write("out.wav", np.full(600, 0.25), "PCM_16")
    assert sf.info("out.wav").format == "RF64"
    np.testing.assert_array_equal(sf.read("out.wav")[0], np.full(600, 0.25))


@pytest.mark.parametrize(
    ("given", "path", "expected"),
    [
        ("PCM_24", "out.wav", ("WAV", "PCM_24")),
        ("ALAW", "out.wav", ("WAV", "ALAW")),
        ("FLOAT", "out.FLAC", ("FLAC", "PCM_24")),
        ("PCM_16", "out.w64", ("W64", "PCM_16")),
    ],
)
def test_format_follows_the_extension_and_the_input(recording, given, path, expected):
    sf.write("in.wav", recording, 16000, given)
    enhance_file("in.wav", path)
    info = sf.info(path)
    assert (info.format, info.subtype, info.frames, info.channels) == (*expected, len(recording), 1)


def test_a_rate_that_flac_lacks_is_named_before_any_work():
    source = array_source([0.0], 96001)
    with (
        pytest.raises(RankdefError, match=r"out\.flac: FLAC cannot hold PCM_16 at 96001 Hz"),
        Outputs(Rule(), pytest.fail) as outputs,
        writing.audio_writer(outputs, "out.flac", source, "PCM_16", pytest.fail),
    ):
        pytest.fail("opened")


def test_a_known_length_is_in_the_header_on_a_pipe(recording):
    sf.write("in.flac", recording, 16000)
    piped = rankdef("enhance", "in.flac", "-", "--config", "fast").stdout
    with wave.open(io.BytesIO(piped)) as file:
        assert file.getnframes() == len(recording)
