"""Headerless PCM, in and out."""

from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from conftest import listing, needs_tools, rankdef, shell

from rankdef_cli import RankdefError, enhance_file
from rankdef_cli.io.audio.pcm import Raw
from rankdef_cli.io.audio.reading import open_source
from rankdef_cli.io.text.config import load_settings

LAYOUT = {"raw_rate": 16000, "raw_channels": 4}


def read(name, form, warn=pytest.fail):
    with open_source(name, warn, Raw.of(load_settings(**LAYOUT, raw_format=form))) as source:
        return np.concatenate(list(source.blocks(1000)))


@needs_tools
def test_ffmpegs_formats_are_read(recording):
    coarse = {"u8": 1e-2, "s8": 1e-2, "alaw": 2e-2, "mulaw": 2e-2}
    forms = ["s16le", "s16be", "s24le", "s24be", "s32le", "s32be", "f32le", "f32be", "f64le"]
    forms += ["f64be", *coarse]
    shell("ffmpeg -i in.wav " + " ".join(f"-f {form} {form}.raw" for form in forms))
    for form in forms:
        np.testing.assert_allclose(read(f"{form}.raw", form), recording, atol=coarse.get(form, 0))


@pytest.mark.parametrize(
    ("meant", "names"),
    [
        ("s16le", "s16 s16ne S16LE S16_LE 16"),
        ("s24le", "s24 s24ne S24LE S24_3LE"),
        ("s24-32le", "s24-32 s24-32ne S24_32 S24_32LE S24_LE"),
        ("s32le", "s32 s32ne"),
        ("float32le", "f32 F32LE float float32 float32ne"),
        ("float32be", "float32re"),
        ("float64le", "f64 F64LE"),
    ],
)
def test_pipewires_and_pulseaudios_names(meant, names):
    assert {load_settings(**LAYOUT, raw_format=x).raw_format for x in names.split()} == {meant}


@pytest.mark.parametrize("top", [0xFFFFFF, -1], ids=["zero", "sign"])
@pytest.mark.parametrize(("form", "order"), [("S24_LE", "<"), ("s24-32be", ">")])
def test_24_bits_in_32_are_read_at_their_level(recording, form, order, top):
    ((recording * 2**23).astype(np.int32) & top).astype(f"{order}i4").tofile("in.raw")
    np.testing.assert_array_equal(read("in.raw", form), recording)


def test_raw_pipes_and_files_give_the_samples_of_a_wav(recording):
    data = sf.read("in.wav", dtype="int16")[0].tobytes()
    Path("in.raw").write_bytes(data)
    enhance_file("in.wav", "out.wav")
    expected = sf.read("out.wav", dtype="int16")[0].tobytes()
    enhance_file("in.raw", "out.pcm", **LAYOUT)
    assert Path("out.pcm").read_bytes() == expected
    flags = "--raw-rate", 16000, "--raw-channels", 4, "--raw-format", "S16_LE", "--raw-out"
    assert rankdef("enhance", "-", "-", *flags, input=data).stdout == expected


def test_a_header_is_never_taken_for_samples(recording):
    np.testing.assert_array_equal(read("in.wav", "f32le"), recording)
    with pytest.raises(RankdefError, match="has a header, for 4 channels at 16000 Hz"):
        enhance_file("in.wav", "out.wav", raw_rate=16000, raw_channels=2)


def test_a_broken_last_frame_is_told():
    Path("in.raw").write_bytes(bytes(8 * 1500 + 2))
    warnings = []
    assert len(read("in.raw", "s16le", warnings.append)) == 1500
    assert ["check --raw-channels" in warning for warning in warnings] == [True]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"raw_rate": 16000}, "both --raw-rate and --raw-channels"),
        ({"raw_format": "s16le"}, "both --raw-rate and --raw-channels"),
        ({**LAYOUT, "raw_format": "s20"}, "one of s16le"),
        ({"raw_out": True}, "name it .raw"),
    ],
)
def test_wrong_raw_options_are_refused(recording, options, cause):
    with pytest.raises(RankdefError, match=cause):
        enhance_file("in.wav", "out.wav", **options)
    assert "out.wav" not in listing()
