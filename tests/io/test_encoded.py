"""MP3, M4A, Opus and Ogg out: what they sound like, and that they are as safe as a WAV."""

import os
import resource
import subprocess
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from conftest import ROOT, listing, needs_tools, shell
from wavs import read

from rankdef_cli import RankdefError, enhance_file
from rankdef_cli.errors import SettingsError
from rankdef_cli.io.audio.containers import check_output, output_rate, output_subtype
from rankdef_cli.io.audio.notes import bext_at
from rankdef_cli.io.audio.reading import array_source
from rankdef_cli.io.audio.writing import audio_writer
from rankdef_cli.io.existing import Rule
from rankdef_cli.io.outputs import Outputs

pytestmark = needs_tools
RATE = 16000
VOICE = sf.read(ROOT / "tests/voices/cori.flac", frames=19457)[0]
SPEECH = 0.8 * VOICE / abs(VOICE).max()
LIVE = ["--config", "live", "--raw-rate", "16000", "--raw-channels", "4"]


@contextmanager
def writer(path, warn=pytest.fail, **fields):
    source = replace(array_source(SPEECH, RATE), **fields)
    with (
        Outputs(Rule(), pytest.fail) as outputs,
        audio_writer(outputs, path, source, None, warn) as opened,
    ):
        yield opened


def write(path, samples=SPEECH, *arguments, **fields):
    with writer(path, *arguments, **fields) as opened:
        opened.write(samples)
    return Path(path).read_bytes()


@pytest.mark.parametrize("path", ["-x.mp3", "concat:a|b.m4a", "a%d.opus", "http:x.ogg"])
def test_the_sound_has_no_delay_and_keeps_its_length_and_level(path):
    with writer(path) as opened:
        opened.write(SPEECH)
        blocks, rate = opened.replay()
        heard = np.concatenate(list(blocks))
    assert rate == RATE
    expected = SPEECH
    # FFmpeg decodes the whole of AAC's last frame, though the file says where to stop.
    assert 0 <= len(heard) - len(expected) <= 1023 * path.endswith("m4a")
    assert np.std(heard[: len(expected)] - expected) < 0.1 * np.std(expected)
    assert heard @ heard == pytest.approx(expected @ expected, rel=0.02)
    assert abs(heard).max() < 1.05 * abs(expected).max()
    assert listing() == [path]
    assert Rule().may_replace(path)


def test_a_write_after_a_replay_starts_anew_and_gives_the_same_bytes():
    with writer("again.ogg") as opened:
        opened.write(np.tile(-SPEECH, 9))
        next(opened.replay()[0])
        opened.write(SPEECH[:100])
        opened.write(SPEECH[100:])
    assert Path("again.ogg").read_bytes() == write("once.ogg")


def test_quiet_sound_is_not_rounded_to_16_bits():
    with writer("out.m4a") as opened:
        opened.write(SPEECH / 2**16)
        assert np.concatenate(list(opened.replay()[0])).any()


def test_lost_notes_are_told():
    warnings, notes = [], {b"bext": bext_at(9), b"iXML": b"<BWFXML/>"}
    write("out.m4a", SPEECH, warnings.append, metadata=notes)
    assert "no place for the input's BWF time reference or iXML scene and take" in warnings[0]


@pytest.mark.parametrize(
    ("path", "original", "expected", "warned"),
    [
        ("x.mp3", 44100, 44100, False),
        ("x.mp3", 20000, 22050, True),
        ("x.mp3", 96000, 48000, True),
        ("x.mp4", 192000, 96000, True),
        ("x.opus", 44100, 48000, False),
        ("x.ogg", 20000, 20000, False),
        ("x.mov", 192000, 192000, False),
        ("x.wav", 20001, 20001, False),
    ],
)
def test_a_rate_that_the_format_lacks(path, original, expected, warned):
    warnings = []
    assert output_rate(path, None, original, warnings.append) == expected
    assert ["--rate" in message for message in warnings] == [True] * warned
    assert output_rate(path, 16000, original, pytest.fail) == 16000


@pytest.mark.parametrize(
    ("path", "asked", "original", "expected"),
    [
        ("x.mp4", None, "PCM_24", None),
        ("x.mov", None, "AAC", None),
        ("x.mov", None, "PCM_24", "PCM_24"),
        ("x.mov", "FLOAT", "AAC", "FLOAT"),
        ("x.mkv", None, "AAC", "PCM_16"),
        ("x.mkv", None, "FLOAT", "PCM_24"),
    ],
)
def test_which_sound_is_lossless(path, asked, original, expected):
    assert output_subtype(path, asked, original) == expected


def test_what_is_refused_with_no_input():
    with pytest.raises(SettingsError, match=r"44100 Hz; .* 8000, 12000, 16000, 24000, 48000$"):
        check_output("x.opus", None, 44100)
    with pytest.raises(SettingsError, match="MP3 is lossy"):
        enhance_file("missing.wav", "x.mp3", subtype="PCM_24")


def test_tracks_beside_a_lossy_output_keep_the_inputs_format(recording):
    sf.write("in.wav", recording, RATE, "PCM_24")
    report = enhance_file("in.wav", "out.mp3", config="fast", split="tracks")
    assert report["settings"]["subtype"] is None
    assert sf.info("tracks/talker1.wav").subtype == "PCM_24"
    assert len(read("out.mp3")[0]) == len(recording)


def test_a_phones_memo_is_not_replaced(recording):
    shell("ffmpeg -v error -i in.wav -ac 1 memo.m4a; head -c 999 memo.m4a > cut.m4a")
    for name in ("memo.m4a", "cut.m4a"):
        with pytest.raises(SettingsError, match="rankdef did not write it"):
            enhance_file("in.wav", name)


@pytest.mark.parametrize("path", ["out.mp3", "out.m4a"])
def test_a_disk_that_lacks_one_byte_leaves_the_old_output(path):
    old = write(path)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(old) - 1, limits[1]))
    try:
        with pytest.raises(RankdefError, match=rf"^{path}: cannot write it \(File too large"):
            write(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (listing(), Path(path).read_bytes()) == ([path], old)


@pytest.mark.parametrize("path", ["out.mp3", "out.m4a", "out.opus", "out.ogg"])
def test_no_other_program_is_needed(recording, monkeypatch, path):
    monkeypatch.setenv("PATH", os.getcwd())
    enhance_file("in.wav", path)
    samples, warnings = read(path)
    assert not warnings
    assert 0 <= len(samples) - len(recording) <= 1023 * path.endswith("m4a")


def test_where_every_file_has_a_name(monkeypatch):
    expected = write("out.m4a")
    monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    assert (write("out.m4a"), listing()) == (expected, ["out.m4a"])


def test_a_fifo_gets_the_finished_file():
    os.mkfifo("pipe.m4a")
    with subprocess.Popen(["cat", "pipe.m4a"], stdout=subprocess.PIPE) as reader:
        with writer("pipe.m4a") as opened:
            opened.write(SPEECH)
        assert reader.stdout.read() == write("out.m4a")
