"""A file that has an output's name is replaced only if it is rankdef's own, and unchanged."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from conftest import listing, needs_tools, rankdef, shell

from rankdef_cli import RankdefError, RankdefWarning, enhance_file
from rankdef_cli.errors import SettingsError
from rankdef_cli.io.existing import Rule
from rankdef_cli.io.outputs import Outputs

SOUNDS = ["wav", "rf64", "w64", "flac", "aiff", "mp3", "m4a", "opus", "ogg", "mp4", "mov", "mkv"]
SIDES = {"report": "r.json", "dump_psd": "d.npz", "plot": "p.png", "turns": "t.rttm"}
pytestmark = [needs_tools, pytest.mark.filterwarnings("error::rankdef_cli.RankdefWarning")]


@pytest.fixture
def video(recording):
    picture = "-f lavfi -i color=s=16x16:d=1.5"
    shell(f"ffmpeg -v error -i in.wav {picture} -c:v mpeg4 -c:a pcm_s16le in.mov")
    return "in.mov"


def contents():
    return {name: Path(name).read_bytes() for name in listing()}


@pytest.mark.parametrize("extension", SOUNDS)
def test_sound_is_replaced_until_one_bit_of_it_changes(video, extension):
    out = Path(f"out.{extension}")
    out.touch()
    for reference in (1, 2):
        enhance_file(video, out, reference=reference)
    assert not list(Path().glob("*.bak"))
    shell(f'test -z "$(ffmpeg -v error -err_detect crccheck -i {out} -f null - 2>&1)"')
    edited = bytearray(out.read_bytes())
    edited[-200] ^= 1
    out.write_bytes(edited)
    with pytest.warns(RankdefWarning, match=f"kept as {out}.bak;"):
        enhance_file(video, out)
    assert Path(f"{out}.bak").read_bytes() == edited


@pytest.mark.parametrize("extension", SOUNDS[:9])
def test_an_output_that_an_editor_has_saved_is_never_lost(recording, extension):
    enhance_file("in.wav", out := f"out.{extension}")
    shell(f"ffmpeg -v error -i {out} -t 1 {'-f wav' * (extension == 'rf64')} e.{extension}")
    edited = Path(f"e.{extension}").replace(out).read_bytes()
    done = rankdef("enhance", "in.wav", out, status=(0, 2))
    assert Path(out if done.returncode else f"{out}.bak").read_bytes() == edited


def test_side_files_are_replaced_until_they_change(recording):
    for reference in (1, 2):
        enhance_file("in.wav", "out.wav", reference=reference, **SIDES | {"turns": None})
    assert listing() == ["d.npz", "in.wav", "mics.csv", "out.wav", "p.png", "r.json"]
    from PIL import Image

    Image.open("p.png").verify()  # every chunk's CRC
    for name in ("r.json", "d.npz", "p.png"):
        Path(name).write_bytes(Path(name).read_bytes() + b"\n")
    edited = contents()
    with pytest.warns(RankdefWarning):
        enhance_file("in.wav", "out.wav", **SIDES)
    for name in ("r.json", "d.npz", "p.png"):
        assert Path(f"{name}.bak").read_bytes() == edited[name]


def test_a_file_with_no_header_is_set_aside_unless_it_is_the_same(recording):
    sf.write("short.wav", recording[:12000], 16000)
    for _ in range(2):
        enhance_file("in.wav", "out.raw", turns="t.rttm")
    before = contents()
    with pytest.raises(RankdefError, match=r"kept as .*--strict"):
        enhance_file("short.wav", "out.raw", turns="t.rttm", strict=True)
    assert contents() == before
    with pytest.warns(RankdefWarning):
        enhance_file("short.wav", "out.raw", turns="t.rttm")
    for name in ("out.raw", "t.rttm"):
        assert Path(f"{name}.bak").read_bytes() == before[name]


def test_an_output_of_the_last_release_is_set_aside(recording):
    with sf.SoundFile("out.flac", "w", 16000, 1) as file:
        file.software = "enhanced by rankdef"
        file.write(recording[:, 0])
    Path("r.json").write_text('{\n  "format_version": 1,\n  "rankdef_version": "0.3.0"\n}\n')
    with pytest.warns(RankdefWarning):
        enhance_file("in.wav", "out.flac", report="r.json")
    assert {"out.flac.bak", "r.json.bak"} < set(listing())


@pytest.mark.parametrize(
    ("name", "options"),
    [("NOTES", {"target": "NOTES"}), *((name, {side: name}) for side, name in SIDES.items())],
)
def test_any_other_file_is_refused_unless_forced(recording, name, options):
    Path(name).write_text("SPEAKER in 1 0.5 2.0 <NA> <NA> host <NA> <NA>\n")
    before, options = contents(), {"target": "out.wav"} | options
    with pytest.raises(SettingsError, match=f"^{name}: it exists, and rankdef did not write it"):
        enhance_file("in.wav", **options)
    assert contents() == before
    enhance_file("in.wav", force=True, **options)
    assert set(listing()) == {*before, options["target"]}
    assert Path(name).read_bytes() != before[name]


@pytest.mark.parametrize("command", ["inspect in.wav", "crb --trials 1"])
def test_so_is_the_plot_of_another_command(recording, command):
    Path("p.png").write_text("a photograph")
    rankdef(*command.split(), "--plot", "p.png", status=2)
    rankdef(*command.split(), "--plot", "p.png", "--force")
    assert Rule().may_replace("p.png")


def test_silence_or_room_tone_is_a_recording_too(recording):
    sf.write("tone.wav", np.zeros(9000), 16000)
    rankdef("enhance", "in.wav", "tone.wav", status=2)
    assert sf.info("tone.wav").frames == 9000


def test_a_file_that_comes_during_the_run_is_set_aside():
    told = []
    with Outputs(Rule(), told.append) as outputs:
        outputs.open("out.wav").write(b"new")
        Path("out.wav").write_text("somebody's")
    assert contents() == {"out.wav": b"new", "out.wav.bak": b"somebody's"}
    assert "kept as out.wav.bak;" in told[0]


def test_a_live_pipe_loses_no_recording_and_waits_for_nothing(recording):
    shutil.copy("in.wav", "live.wav")
    Path("r.json").write_text("notes")
    kept = []
    for gain in (1, 0.5, 0.25, 0.25):
        kept.append(Path("live.wav").read_bytes())
        data = (gain * recording[:, 0] * 32768).astype("<i2").tobytes()
        flags = ["--config", "live", "--raw-rate", 16000, "--raw-channels", 1, "--report", "r.json"]
        rankdef("enhance", "-", "live.wav", *flags, input=data)
    assert [path.read_bytes() for path in sorted(Path().glob("live.wav.bak*"))] == kept[:3]
    assert Path("r.json.bak").read_text() == "notes"


def test_a_file_is_set_aside_past_a_link_and_within_the_longest_name(recording):
    os.mkdir("card")
    (real := Path("card", "é" * 125 + ".raw")).write_bytes(b"old")
    Path("out.raw").symlink_to(real)
    with pytest.warns(RankdefWarning) as (warning):
        enhance_file("in.wav", "out.raw")
    (kept,) = Path("card").glob("*.bak")
    assert f"{kept};" in str(warning[0].message)
    assert (kept.read_bytes(), real.stat().st_size) == (b"old", 2 * len(recording))
