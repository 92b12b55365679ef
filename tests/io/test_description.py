"""Tags, chapters, cover art and time codes travel with a recording."""

import json
import struct
import subprocess
from contextlib import nullcontext
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from conftest import needs_tools, shell
from wavs import chunk, read

from rankdef_cli import RankdefWarning, enhance_file
from rankdef_cli.io.audio.timecode import TimeCode
from rankdef_cli.io.existing import Rule

pytestmark = [needs_tools, pytest.mark.filterwarnings("error::rankdef_cli.RankdefWarning")]
FFMPEG = "ffmpeg -v error"
NOTES = """;FFMETADATA1
title=Épisode 7
artist=Ann
comment=my note
replaygain_track_gain=3 dB
[CHAPTER]
TIMEBASE=1/1000
START=0
END=700
title=Intro
[CHAPTER]
TIMEBASE=1/1000
START=700
END=1500
title=News
"""
NTSC = Fraction(30000, 1001)


def probe(path):
    arguments = ["-v", "error", "-show_streams", "-show_format", "-show_chapters", "-of", "json"]
    found = json.loads(subprocess.check_output(["ffprobe", *arguments, path]))
    parts = [*found["streams"][:1], found["format"]]
    return found, {key.lower(): x for part in parts for key, x in part.get("tags", {}).items()}


def chapters(path):
    return {x["tags"]["title"]: float(x["start_time"]) for x in probe(path)[0]["chapters"]}


@pytest.fixture
def episode(recording):
    Path("notes").write_text(NOTES, encoding="utf-8")
    shell(f"{FFMPEG} -f lavfi -i testsrc=s=300x300 -frames:v 1 cover.png")
    streams = "-i in.wav -i cover.png -i notes -map 0 -map 1 -map_metadata 2 -map_chapters 2"
    shell(f"{FFMPEG} {streams} -ac 1 -c:v copy -disposition:v attached_pic in.m4a")


@pytest.mark.parametrize("extension", ["mp3", "m4a", "opus", "ogg", "flac", "aiff", "wav"])
def test_an_episode_keeps_its_description_there_and_back(episode, extension):
    enhance_file("in.m4a", there := f"out.{extension}")
    enhance_file(there, "back.mp3")
    for name in (there, "back.mp3"):
        tags = probe(name)[1]
        assert [tags[x] for x in ("title", "artist", "comment")] == ["Épisode 7", "Ann", "my note"]
        assert chapters(name) == pytest.approx({"Intro": 0, "News": 0.7}, abs=1e-3)
        shell(f"{FFMPEG} -y -i {name} -map 0:v -c copy found.png; cmp cover.png found.png")
        assert Rule().may_replace(name)


@pytest.mark.parametrize("extension", ["flac", "aiff"])
def test_tags_change_no_sample(recording, extension):
    shell(f"{FFMPEG} -i in.wav -metadata title=a -metadata replaygain_track_gain=3 in.flac")
    enhance_file("in.flac", out := f"out.{extension}")
    np.testing.assert_array_equal(sf.read(out)[0], recording[:, 0])
    assert "replaygain_track_gain" not in probe(out)[1]


def test_what_a_format_cannot_hold_is_named(episode):
    with pytest.warns(RankdefWarning, match="no place for the input's chapters or cover art"):
        enhance_file("in.m4a", "out.w64")


@pytest.mark.parametrize("extension", ["mp3", "opus", "flac"])
def test_a_wavs_tags_markers_and_time_go_into_tags(recording, extension):
    notes = "-metadata title=Take -write_bext 1 -metadata time_reference=576000000"
    shell(f"{FFMPEG} -i in.wav {notes} x.wav")
    cue = chunk(b"cue ", struct.pack("<III4sIII", 1, 7, 8000, b"data", 0, 0, 8000))
    label = chunk(b"LIST", b"adtl" + chunk(b"labl", struct.pack("<I", 7) + b"clap\0"))
    Path("x.wav").write_bytes(Path("x.wav").read_bytes() + cue + label)
    enhance_file("x.wav", out := f"out.{extension}", rate=48000)
    assert chapters(out) == pytest.approx({"clap": 0.5}, abs=1e-3)
    enhance_file(out, "back.wav")
    enhance_file("x.wav", "direct.wav", rate=48000)
    for name in (out, "back.wav", "direct.wav"):
        assert [probe(name)[1][x] for x in ("title", "time_reference")] == ["Take", "1728000000"]


@pytest.mark.parametrize(
    ("text", "rate", "frame"),
    [
        ("10:00:00:00", 25, 900000),
        ("00:00:59;29", NTSC, 1799),
        ("00:01:00;02", NTSC, 1800),
        ("00:10:00;00", NTSC, 17982),
        ("01:00:00;00", 2 * NTSC, 215784),
        ("01:00:00:00", NTSC, 108000),
    ],
)
def test_time_codes_count_frames(text, rate, frame):
    code = TimeCode.parse(text, Fraction(rate))
    assert (code.frame, str(code)) == (frame, text)


def test_a_time_code_goes_back_over_midnight():
    assert str(TimeCode.parse("00:00:00;00", NTSC).later(-1 / NTSC)) == "23:59:59;29"


def camera(sound, options=""):
    picture, codecs = "-f lavfi -i testsrc=s=32x32:r=25:d=1", "-c:v mpeg4 -c:a pcm_s16le"
    shell(f"{FFMPEG} {picture} {sound} {codecs} -timecode 10:00:00:00 {options} cam.mov")


def test_a_cameras_time_code_goes_into_a_wav(recording):
    camera("-itsoffset 0.04 -i in.wav")
    enhance_file("cam.mov", "out.wav")
    assert int(probe("out.wav")[1]["time_reference"]) == 36000.04 * 16000
    assert not read("out.wav")[1]


def test_the_first_frame_keeps_its_time_code_when_the_sound_starts_sooner(recording):
    noise = np.random.default_rng(0).normal(0, 0.1, 48000)
    sf.write("recorder.wav", noise, 16000)
    sf.write("own.wav", noise[32000:], 16000)
    camera("-i own.wav", "-metadata:s:v reel_name=A001")
    shell("rankdef enhance recorder.wav cam.mov -o out.mov --config fast")
    picture, _, index = probe("out.mov")[0]["streams"]
    assert float(picture["start_time"]) - float(index["start_time"]) == pytest.approx(2, abs=1e-3)
    assert (index["tags"]["timecode"], index["tags"]["reel_name"]) == ("09:59:58:00", "A001")


@pytest.mark.parametrize("extension", ["mov", "mp4", "mkv"])
def test_a_phones_date_and_place_stay(recording, extension):
    tags = {
        "com.apple.quicktime.creationdate": "2026-05-01T10:00:00+0200",
        "com.apple.quicktime.location.iso6709": "+48.8577+002.2950/",
    }
    given = " ".join(f"-metadata {key}={value}" for key, value in tags.items())
    camera("-i in.wav", f"-movflags use_metadata_tags {given}")
    enhance_file("cam.mov", f"out.{extension}")
    assert tags.items() < probe(f"out.{extension}")[1].items()


@pytest.mark.parametrize("extension", ["mp4", "mkv", "mov"])
def test_a_video_keeps_its_title_chapters_and_where_it_can_its_cover(episode, extension):
    streams = "-f lavfi -i color=s=32x32:d=1.5 -i in.m4a -map 0 -map 1:a -map 1:v -map_metadata 1"
    shell(f"{FFMPEG} {streams} -c copy -c:v:0 mpeg4 in.mp4")
    with pytest.warns(RankdefWarning, match="cover art") if extension == "mov" else nullcontext():
        enhance_file("in.mp4", out := f"out.{extension}")
    assert probe(out)[1]["title"] == "Épisode 7"
    assert chapters(out) == pytest.approx({"Intro": 0, "News": 0.7}, abs=1e-3)
    if extension != "mov":
        shell(f"{FFMPEG} -i {out} -map 0:v:1 -c copy found.png; cmp cover.png found.png")


def test_a_camera_keeps_its_time_code_and_reel_in_mkv_and_back(recording):
    camera("-i in.wav", "-metadata:s:v reel_name=A001")
    enhance_file("cam.mov", "out.mkv")
    enhance_file("out.mkv", "back.mov")
    tags = probe("back.mov")[0]["streams"][2]["tags"]
    assert (tags["timecode"], tags["reel_name"]) == ("10:00:00:00", "A001")
