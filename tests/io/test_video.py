"""MP4, MOV and MKV out: the picture is copied, and the sound stays in step with it."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from conftest import listing, needs_tools, shell
from scenes import finish, speaking
from scipy.signal import correlate
from wavs import deliver

from rankdef_cli import RankdefError, RankdefWarning, enhance_file
from rankdef_cli.errors import Warnings
from rankdef_cli.findings import ChannelFindings, Findings
from rankdef_cli.io.audio.containers import output_subtype
from rankdef_cli.io.audio.reading import open_source
from rankdef_cli.io.audio.writing import audio_writer
from rankdef_cli.io.existing import Rule
from rankdef_cli.io.outputs import Outputs
from rankdef_cli.io.text.config import load_settings
from rankdef_cli.job import Job, run_job
from rankdef_cli.settings import Settings
from rankdef_cli.take.joining import open_take
from rankdef_cli.take.picture import warn_of_other_clock

pytestmark = needs_tools
RATE = 16000
NOISE = np.convolve(np.random.default_rng(0).standard_normal(2 * RATE), np.ones(4) / 40, "same")
FFMPEG = "ffmpeg -v error"
BOTH = "-i v.mp4 -i s.wav -c:v copy"
LATE = "-i v.mp4 -itsoffset 0.4 -i s.wav"
EARLY = "-itsoffset 0.4 -i v.mp4 -i s.wav -c:v copy"


@pytest.fixture(scope="module")
def picture(tmp_path_factory):
    path = tmp_path_factory.mktemp("picture") / "v.mp4"
    shell(f"{FFMPEG} -f lavfi -i testsrc=s=32x32:d=2 -c:v libx264 -g 25 -b_strategy 0 {path}")
    return path


@pytest.fixture(autouse=True)
def parts(picture):
    shutil.copy(picture, "v.mp4")
    sf.write("s.wav", NOISE, RATE)


def copy(name, path):
    """Write the first channel as it is. Gives the warnings, and what a replay hears."""
    warnings = []
    with open_source(name, warnings.append) as source, Outputs(Rule(), pytest.fail) as outputs:
        subtype = output_subtype(path, None, source.subtype)
        with audio_writer(outputs, path, source, subtype, warnings.append) as writer:
            for block in source.blocks(5000):
                writer.write(block[:, 0].astype(float))
            heard = writer.replay and np.concatenate(list(writer.replay()[0]))
    return warnings, heard


def rows(name):
    lines = Path(name).read_text().splitlines()
    return [line.replace(" ", "").split(",") for line in lines if line[0] != "#"]


def play(path):
    """When each frame is shown, in seconds of NOISE, by its checksum; and the packets'."""
    frames = "-map 0:v -fps_mode passthrough -enc_time_base 1/90000 -f framemd5 frames"
    sound = "-map 0:a:0 -f framecrc stamps -map 0:a:0 -f f64le sound"
    packets = "-map 0:v -c copy -f framemd5 packets"
    shell(f"{FFMPEG} -y -copyts -i 'file:{path}' {frames} {sound} {packets}")
    start = int(rows("stamps")[0][2]) + lag(np.fromfile("sound"))
    times = {row[5]: int(row[2]) / 90000 - start / RATE for row in rows("frames")}
    return times, [row[5] for row in rows("packets")]


def lag(sound):
    return correlate(sound, NOISE).argmax() - len(NOISE) + 1


def probe(path):
    arguments = ["-v", "error", "-show_streams", "-show_format", "-show_chapters", "-of", "json"]
    return json.loads(subprocess.check_output(["ffprobe", *arguments, path]))


@pytest.mark.parametrize(
    ("options", "path"),
    [
        (f"{EARLY} -c:a pcm_s24le in.mov", "a%d.mkv"),
        (f"{EARLY} -c:a aac in.ts", "-x.mov"),
        (f"{BOTH} -c:v libx264 -qp 0 -c:a pcm_s16le in.avi", "out.mp4"),
        (f"{LATE} -qp 0 -c:v libx264 -c:a aac -muxdelay 0 in.ts", "out.mkv"),
        (f"{BOTH} -c:a aac -output_ts_offset 7 in.mkv", "http:x.mp4"),
        (f"{LATE} -i s.wav -map 0 -map 1 -map 2 -c:v copy -c:a pcm_s16le in.mov", "out.mov"),
    ],
)
def test_the_sound_is_in_step_with_the_same_picture(options, path):
    shell(f"{FFMPEG} {options}")
    name = options.split()[-1]
    assert not copy(name, path)[0]
    (before, packets), (after, copied) = play(name), play(path)
    assert after == pytest.approx(before, abs=0.001)
    assert len(after) == 50
    assert copied == packets or name.endswith(("ts", "avi"))  # which frame them in another way


def test_sound_that_starts_after_its_picture_is_told_where_there_is_no_picture():
    shell(f"{FFMPEG} {LATE} -c:v copy -c:a pcm_s16le in.mov")
    with pytest.raises(RankdefError, match=r"sound starts 0\.400 s after its picture"):
        enhance_file("in.mov", "out.wav", strict=True)


def test_mkv_gets_pcm_at_a_rate_that_flac_lacks():
    shell(f"{FFMPEG} {BOTH} -ar 96001 -c:a pcm_s24le in.mkv")
    assert not copy("in.mkv", "out.mkv")[0]
    sound = probe("out.mkv")["streams"][1]
    assert (sound["codec_name"], sound["sample_rate"]) == ("pcm_s24le", "96001")


def test_opus_pre_skip_is_no_delay():
    shell(f"{FFMPEG} {BOTH} -c:a libopus -ar 48000 in.mkv")
    with open_source("in.mkv", pytest.fail) as source:
        assert source.origin.start == pytest.approx(0, abs=0.001)  # ffprobe 5 says -0.007


def test_frames_that_an_edit_list_hides_are_copied_too():
    shell(f"{FFMPEG} {BOTH} whole.mp4; {FFMPEG} -ss 0.5 -i whole.mp4 -c copy in.mp4")
    before, packets = play("in.mp4")
    assert (len(before), len(packets)) == (37, 50)
    assert not copy("in.mp4", "out.mov")[0]
    assert play("out.mov") == (pytest.approx(before, abs=0.001), packets)
    assert "shows 13 frames that the input's edit list hides" in copy("in.mp4", "out.mkv")[0][0]
    after, copied = play("out.mkv")
    assert ({key: after[key] for key in before}, copied) == (
        pytest.approx(before, abs=0.001),
        packets,
    )


def test_a_replay_starts_with_the_first_sample_even_from_a_pipe():
    shell(f"{FFMPEG} {LATE} -c:v copy -c:a flac in.mkv")
    assert lag(copy(deliver(Path("in.mkv").read_bytes(), "fifo"), "out.mp4")[1]) == 0


@pytest.mark.parametrize("path", ["out.mp4", "out.mkv"])
def test_what_describes_the_picture_is_kept(path):
    Path("s.srt").write_text("1\n00:00:01,000 --> 00:00:01,500\nhello\n")
    Path("notes").write_text(
        ";FFMETADATA1\n[CHAPTER]\nTIMEBASE=1/1000\nSTART=0\nEND=900\ntitle=a\n"
    )
    notes = "-metadata creation_time=2020-01-02T03:04:05Z -metadata:s:a language=spa"
    streams = "-i v.mp4 -i s.wav -i s.srt -i notes -c:v copy -c:a pcm_s24le -c:s mov_text"
    shell(f"{FFMPEG} {streams} {notes} -timecode 01:02:03:04 in.mov")
    data = bytearray(Path("in.mov").read_bytes())
    matrix = data.index(b"tkhd") + 44
    data[matrix : matrix + 20] = np.array([0, 1 << 16, 0, -1 << 16, 0], ">i4").tobytes()
    Path("in.mov").write_bytes(data)

    warnings = copy("in.mov", path)[0]
    found = probe(path)
    video, audio, subtitles, *_ = found["streams"]
    assert (warnings, video["side_data_list"][0]["rotation"]) == ([], -90)
    shell(f"{FFMPEG} -i {path} found.srt")
    assert "00:00:01,000 --> 00:00:01,500\nhello" in Path("found.srt").read_text()
    assert "01:02:03:04" in video["tags"].values()
    assert audio["codec_name"] == {"out.mp4": "aac", "out.mkv": "flac"}[path]
    assert (audio["tags"]["language"], subtitles["codec_type"]) == ("spa", "subtitle")
    assert found["format"]["tags"]["creation_time"].startswith("2020-01-02T03:04:05")
    assert [chapter["tags"]["title"] for chapter in found["chapters"]] == ["a"]


def test_what_is_lost_is_named():
    font = "-attach s.wav -metadata:s:t mimetype=font/ttf"
    shell(f"{FFMPEG} {BOTH} -c:a flac {font} in.mkv")
    assert "no place for the input's attachments" in copy("in.mkv", "out.mp4")[0][0]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("cp s.wav x", "no picture"),
        (f"{FFMPEG} {BOTH} -c:v png -r 1 -t 1 -disposition:v attached_pic -f ipod x", "no picture"),
        (f"{FFMPEG} {BOTH} -c:v prores -f mov x", "MP4 cannot hold the input's prores picture"),
        (f"{FFMPEG} {BOTH} -c:a aac y.ts; cat y.ts y.ts > x", r"its clock jumps at 1\.9 s"),
        (f"{FFMPEG} {BOTH} -c:v libx264 -f avi x", "B-frames"),
    ],
)
def test_refusals_come_before_any_enhancing(monkeypatch, line, message):
    shell(line)
    before = listing()
    monkeypatch.setattr("rankdef_cli.report.run.run", pytest.fail)
    with pytest.raises(RankdefError, match=message):
        enhance_file("x", "out.mp4")
    assert listing() == before


def test_a_cameras_original_is_not_replaced_but_our_own_output_is(recording):
    shell(f"{FFMPEG} -i v.mp4 -i in.wav -c:v copy -ac 1 -c:a pcm_s16le interview.mov")
    enhance_file("interview.mov", "clean.mov", config="fast")
    assert probe("clean.mov")["streams"][1]["duration_ts"] == len(recording)
    assert Rule().may_replace("clean.mov")
    for name in ("interview.mov", "v.mp4"):
        with pytest.raises(ValueError, match="rankdef did not write it"):
            enhance_file("clean.mov", name)


def warnings_of(names, path, **options):
    """Those about the picture."""
    run_job(Job(names, path), load_settings("fast", **options), warn := Warnings())
    return " ".join(message for message in warn.messages if "picture" in message)


@pytest.mark.parametrize(("names", "reference"), [(("x.mov", "r.wav"), 2), (("r.wav", "x.mov"), 1)])
def test_a_recorder_is_lined_up_with_the_picture_wherever_that_is_named(names, reference):
    sf.write("r.wav", np.r_[NOISE[::-1][:8000], NOISE], RATE)
    shell(f"{FFMPEG} {BOTH} -c:a pcm_s16le x.mov")
    assert not warnings_of(names, "out.mov", reference=reference, max_reduction=0)
    before, after = play("x.mov")[0], play("out.mov")[0]
    assert after == pytest.approx(before, abs=1e-3)


def test_a_recorders_speech_before_and_after_the_picture_is_kept_beside_all_of_it():
    said = finish(speaking(7, 0.1, 6.9))
    sf.write("r.wav", said, RATE)
    sf.write("s.wav", said[3 * RATE : 3 * RATE + len(NOISE)], RATE)
    shell(f"{FFMPEG} {BOTH} -c:a pcm_s16le x.mov")
    assert not warnings_of(("x.mov", "r.wav"), "out.mov")
    before, (picture, sound) = probe("x.mov")["streams"][0], probe("out.mov")["streams"]
    assert (picture["nb_frames"], sound["duration_ts"]) == (before["nb_frames"], len(said))
    assert float(picture["start_time"]) == pytest.approx(3, abs=2e-3)


@pytest.mark.parametrize("camera", [NOISE[::-1], 0 * NOISE], ids=["other sound", "silent"])
def test_a_reference_that_nothing_ties_to_the_picture_is_told(camera):
    sf.write("r.wav", NOISE, RATE)
    sf.write("s.wav", camera, RATE)
    shell(f"{FFMPEG} {BOTH} -c:a pcm_s16le x.mov")
    said = warnings_of(("r.wav", "x.mov"), "out.mov", reference=1)
    assert "timed by r.wav, and may not match the picture; give --reference 2" in said


@pytest.mark.parametrize(
    ("used", "ppm", "minutes", "expected"),
    [({1, 2}, 0, 60, ""), ({1, 2}, -50, 1, "180 ms an hour"), ({2}, 0, 1, ""), ({2}, 0, 60, "may")],
)
def test_a_clock_that_may_leave_the_picture_is_told(used, ppm, minutes, expected):
    sf.write("r.wav", NOISE, RATE)
    shell(f"{FFMPEG} {BOTH} -c:a pcm_s16le x.mov")
    findings, said = Findings(used, reference=2, samples=60 * minutes * RATE), []
    findings.channels[1] = ChannelFindings(drift_ppm=ppm)
    with open_take(("x.mov", "r.wav"), Settings(reference=2), pytest.fail) as source:
        warn_of_other_clock(source, findings, said.append)
    assert [expected in message for message in said] == [True] * bool(expected)


@pytest.mark.parametrize(("reference", "told"), [(2, True), (1, False)])
def test_a_takes_late_sound_is_told_if_the_output_starts_with_it(reference, told):
    sf.write("r.wav", NOISE[8000:], RATE)
    shell(f"{FFMPEG} {LATE} -c:v copy -c:a pcm_s16le x.mov")
    said = warnings_of(("r.wav", "x.mov"), "out.wav", reference=reference)
    assert said.split(",")[0] == "x.mov's sound starts 0.400 s after its picture" * told


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("name", "path"), [("in.mp4", "out.mp4"), ("in.mkv", "out.mov")])
def test_a_dub_and_subtitles_are_copied_beside_the_new_sound(name, path):
    Path("s.srt").write_text("1\n00:00:01,000 --> 00:00:01,500\nhello\n")
    languages = "-metadata:s:a:0 language=spa -metadata:s:a:1 language=eng"
    main = "-disposition:a:0 0 -disposition:a:1 default"
    streams = "-i s.srt -map 0 -map 1 -map 1 -map 2 -c:a aac" + " -c:s mov_text" * ("mp4" in name)
    shell(f"{FFMPEG} -i v.mp4 -i s.wav {streams} -c:v copy {languages} {main} {name}")
    enhance_file(name, path)
    sounds = [x for x in probe(path)["streams"] if x["codec_type"] == "audio"]
    assert [(x["tags"]["language"], x["disposition"]["default"]) for x in sounds] == [
        ("eng", 1),
        ("spa", 0),
    ]
    shell(
        f"{FFMPEG} -i {name} -map 0:a:0 -c copy a.aac; {FFMPEG} -i {path} -map 0:a:1 -c copy b.aac"
    )
    assert Path("a.aac").read_bytes() == Path("b.aac").read_bytes()
    shell(f"{FFMPEG} -i {path} found.srt; grep hello found.srt")
    with pytest.warns(RankdefWarning, match="stream 1 is left out, as it is in another language"):
        enhance_file(name, "out.wav")


@pytest.mark.parametrize(
    ("codec", "name", "tag"),
    [
        ("libx265 -x265-params log-level=0", "in.mp4", "hvc1"),
        ("libx265 -x265-params log-level=0", "in.mkv", "hvc1"),
        ("libx265 -x265-params log-level=0", "in.ts", "hvc1"),
        ("prores -profile:v 3 -pix_fmt yuv422p10le", "in.mov", "apch"),
    ],
)
def test_the_picture_has_the_tag_that_editors_expect(codec, name, tag):
    shell(f"{FFMPEG} {BOTH} -t 0.6 -c:v {codec} -c:a aac {name}")
    assert not copy(name, "out.mov")[0]
    assert probe("out.mov")["streams"][0]["codec_tag_string"] == tag
    assert play("out.mov")[0] == pytest.approx(play(name)[0], abs=1e-3)


@pytest.mark.parametrize("path", ["out.mp4", "out.mov", "out.mkv"])
def test_dolby_vision_and_360_degrees_are_still_signalled(path):
    def box(name, *parts):
        return (8 + len(body := b"".join(parts))).to_bytes(4) + name + body

    shell(f"{FFMPEG} {BOTH} -t 0.6 -c:v libx265 -x265-params log-level=0 -c:a aac in.mp4")
    projection = box(b"proj", box(b"prhd", bytes(16)), box(b"equi", bytes(20)))
    added = box(b"dvvC", bytes([1, 0, 16, 0x1D, 0x40]), bytes(19))
    added += box(b"sv3d", box(b"svhd", bytes(5)), projection)
    data = bytearray(Path("in.mp4").read_bytes())
    moov = data.rindex(b"moov")
    for name in (b"moov", b"trak", b"mdia", b"minf", b"stbl", b"stsd", b"hev1"):
        at = data.index(name, moov) - 4
        data[at : at + 4] = (int.from_bytes(data[at : at + 4]) + len(added)).to_bytes(4)
    at = data.index(b"hvcC", moov) - 4
    Path("in.mp4").write_bytes(data[:at] + added + data[at:])
    assert not copy("in.mp4", path)[0]
    before, after = (probe(x)["streams"][0].get("side_data_list") for x in ("in.mp4", path))
    assert len(before) == 2
    assert sorted(map(str, after)) == sorted(map(str, before))


def test_a_trimmed_mov_is_not_damaged():
    shell(f"{FFMPEG} {BOTH} -c:a pcm_s24le whole.mov; {FFMPEG} -ss 0.6 -i whole.mov -c copy in.mov")
    assert not copy("in.mov", "out.wav")[0]
    np.testing.assert_allclose(sf.read("out.wav")[0], NOISE[9600:], atol=1e-4)


def test_frames_that_an_edit_list_hides_at_the_end_are_told():
    shell(f"{FFMPEG} {BOTH} -c:v mpeg4 -c:a pcm_s16le in.mov")
    data = bytearray(Path("in.mov").read_bytes())
    at = data.index(b"elst") + 12
    data[at : at + 4] = (1600).to_bytes(4)  # ms
    Path("in.mov").write_bytes(data)
    warnings = copy("in.mov", "out.mov")[0]
    extra = len(play("out.mov")[0]) - len(play("in.mov")[0])
    assert extra > 0
    assert [f"shows {extra} frames" in message for message in warnings] == [True]


@pytest.mark.parametrize(
    ("codec", "name", "path"),
    [
        ("wmv2 -c:a wmav2", "in.wmv", "out.mkv"),
        ("wmv2 -c:a wmav2", "in.wmv", "out.mov"),
        ("ffv1 -level 3 -c:a flac", "in.mkv", "out.mov"),
        ("dvvideo -s 720x576 -pix_fmt yuv420p -c:a pcm_s16le", "in.avi", "out.mkv"),
        ("flv -c:a aac", "in.flv", "out.mkv"),
        ("h263 -s 176x144 -c:a aac", "in.3gp", "out.mkv"),
        ("rawvideo -pix_fmt uyvy422 -c:a pcm_s16le", "in.mov", "out.mkv"),
        ("huffyuv -c:a pcm_s16le", "in.avi", "out.mkv"),
        ("dnxhd -profile:v dnxhr_lb -s 256x128 -pix_fmt yuv422p -c:a pcm_s16le", "in.mov", "o.mkv"),
    ],
)
def test_a_picture_that_the_container_knows_only_by_its_fourcc_is_copied(codec, name, path):
    shell(f"{FFMPEG} {BOTH} -c:v {codec} {name}")
    assert not copy(name, path)[0]
    (before, packets), (after, copied) = play(name), play(path)
    assert (after, copied) == (pytest.approx(before, abs=0.001), packets)
    assert len(after) == 50


@pytest.mark.parametrize("path", ["out.mp4", "out.mov", "out.mkv"])
def test_a_fragmented_mp4_stays_in_step_though_its_first_frame_of_sound_is_stretched(path):
    shell(f"{FFMPEG} {BOTH} -c:a aac -movflags frag_keyframe+empty_moov in.mp4")
    assert not copy("in.mp4", path)[0]
    assert sorted(play(path)[0].values()) == pytest.approx(np.arange(50) / 25, abs=0.001)


def with_fragment_at(number, time):
    """in.mp4 in fragments, whose sound is moved to that `time` from the one of that `number` on."""
    shell(f"{FFMPEG} {BOTH} -c:a aac -movflags frag_keyframe+empty_moov+delay_moov in.mp4")
    data = bytearray(Path("in.mp4").read_bytes())
    stamps = [found.end() + 4 for found in re.finditer(b"tfdt", data)][1::2]
    for at in stamps[number:]:
        data[at : at + 8] = (int.from_bytes(data[at : at + 8]) + time * RATE).to_bytes(8)
    Path("in.mp4").write_bytes(data)


@pytest.mark.parametrize("time", [3000, 10**9])
def test_a_damaged_stamp_that_lengthens_the_file_adds_no_silence(time):
    with_fragment_at(1, time)
    assert f"its clock jumps ahead by {time} s, which is not" in copy("in.mp4", "out.wav")[0][0]
    assert sf.info("out.wav").duration == pytest.approx(2, abs=0.1)


def test_nor_does_one_that_starts_the_sound_years_after_the_picture():
    with_fragment_at(0, 10**9)
    with pytest.raises(RankdefError, match="a time stamp is damaged"):
        copy("in.mp4", "out.mov")
