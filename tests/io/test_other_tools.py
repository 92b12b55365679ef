"""What sox and ffmpeg really write, and what is decoded by PyAV."""

import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from conftest import needs_tools, rankdef, shell
from scenes import sdr
from scipy.signal import correlate, resample_poly
from wavs import deliver, read

from rankdef_cli import RankdefError, RankdefWarning, enhance_file
from rankdef_cli.io.audio.reading import open_source

pytestmark = needs_tools
FFMPEG = "ffmpeg -v error"
VIDEO = "-f lavfi -i color=s=16x16:d=1.5"
TRACKS = "-i a.wav -i b.wav -i c.wav -map 0 -map 1 -map 2"


@pytest.fixture(autouse=True)
def tracks(recording):
    for name, channels in {"a": [0, 1], "b": [2], "c": [3]}.items():
        sf.write(f"{name}.wav", recording[:, channels], 16000)


@pytest.mark.parametrize("kind", ["file", "fifo"])
@pytest.mark.parametrize(
    "line",
    [
        "sox in.wav -t w64 -",
        "sox in.wav -e float -t w64 -",
        "sox in.wav -b 24 -t caf -",
        "sox in.wav -t paf -",
        "sox in.wav -t aiff -",
        f"{FFMPEG} -i in.wav -f caf -",
        f"{FFMPEG} -i in.wav -c:a flac -f matroska -",
    ],
)
def test_what_is_written_to_a_pipe(recording, line, kind):
    shell(f"{line} | cat > piped")
    samples, warnings = read(deliver(Path("piped").read_bytes(), kind))
    np.testing.assert_array_equal(samples, recording)
    assert not warnings


@pytest.mark.parametrize("shape", ["apad=pad_dur=5", "adelay=1000:all=1"])
@pytest.mark.parametrize("container", ["mp3", "wav"])
def test_an_mp3_with_no_length_is_read_whole(shape, container):
    """The first frame is the largest or the smallest, so a guess is too short or too long."""
    shell(f"{FFMPEG} -i a.wav -af {shape} -c:a libmp3lame -q:a 4 -f {container} - | cat > x")
    shell(f"{FFMPEG} -i x -c:a pcm_f32le decoded.wav")
    samples, warnings = read("x")
    np.testing.assert_allclose(samples, sf.read("decoded.wav")[0], atol=1e-4)
    assert not warnings


def test_an_mp3_with_a_hole_is_read_on_with_a_warning():
    shell(f"{FFMPEG} -i a.wav -b:a 64k -f mp3 - | cat > y")
    data, whole = Path("y").read_bytes(), read("y")[0]
    samples, warnings = read(deliver(data[:6000] + bytes(3000) + data[6000:], "file"))
    np.testing.assert_allclose(samples[-6000:], whole[-6000:], atol=1e-4)
    assert len(samples) >= len(whole) - 1152
    assert "damaged" in warnings[0]


@pytest.mark.parametrize(
    "tag",
    [b"TAG" + b"x" * 125, b"APETAGEX" + b"x" * 3000, bytes(3000)],
    ids=["ID3", "APE", "zeros"],
)
def test_what_follows_an_mp3_is_no_damage(recording, tag):
    shell(f"{FFMPEG} -i a.wav y.mp3")
    samples, warnings = read(deliver(Path("y.mp3").read_bytes() + tag, "file"))
    assert not warnings
    assert 0 <= len(samples) - len(recording) < 1152  # the encoder's padding may stay


def test_mp3_files_that_are_joined_are_read_whole(recording):
    shell(f"{FFMPEG} -i a.wav -b:a 64k y.mp3; cat y.mp3 y.mp3 > x.mp3")
    assert len(read("x.mp3")[0]) >= 2 * len(recording)


@pytest.mark.parametrize(
    "fill", [bytes(512), np.random.default_rng(0).bytes(512)], ids=["0", "any"]
)
@pytest.mark.parametrize("at", [15000, 30720, 70000, 120000])
def test_a_bad_sector_of_a_flac_costs_only_its_own_frames(recording, fill, at):
    sf.write("x.flac", whole := np.tile(recording[:, :2], (4, 1)), 16000)
    data = Path("x.flac").read_bytes()
    samples, warnings = read(deliver(data[:at] + fill + data[at + 512 :], "file"))
    (wrong,) = np.nonzero((samples != whole).any(1))
    assert np.ptp(wrong) < 2 * 4096
    assert not samples[wrong].any()
    assert "in is damaged at" in warnings[0]


def test_aac_whose_rate_and_channels_change_is_read_whole(recording):
    shell(f"{FFMPEG} -i a.wav -ar 48000 1.aac; {FFMPEG} -i b.wav -ar 22050 2.aac; cat ?.aac >x")
    samples, warnings = read("x")
    assert (len(samples) / 48000, warnings) == (pytest.approx(3.1, abs=0.1), [])
    second, said = samples[len(samples) // 2 :, 0], resample_poly(recording[:, 2], 3, 1)
    assert correlate(second, said).max() > 0.9 * np.linalg.norm(second) * np.linalg.norm(said)


@pytest.mark.parametrize("channels", [3, 8, 10, 64])
@pytest.mark.parametrize("form", ["-c:a pcm_s16be -f caf", "-c:a pcm_f32le -f matroska"])
def test_any_number_of_channels_keeps_its_order(form, channels):
    sf.write(
        "x.wav", wide := np.random.default_rng(0).integers(-99, 99, (900, channels)) / 128, 8000
    )
    shell(f"{FFMPEG} -i x.wav {form} x")
    np.testing.assert_array_equal(read("x")[0], wide)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("x.mov", f"{TRACKS} -c:a pcm_s24le"),
        ("x.m4a", f"{TRACKS} -c:a alac"),
        ("x.ogg", f"{TRACKS} -c:a flac"),
        ("x.avi", f"{VIDEO} -i in.wav -c:a pcm_s16le"),
    ],
)
def test_every_channel_of_every_stream(recording, name, options):
    shell(f"{FFMPEG} {options} {name}")
    samples, warnings = read(name)
    np.testing.assert_array_equal(samples, recording)
    assert not warnings


def test_a_phones_video_is_enhanced_in_step(recording):
    shell(f"{FFMPEG} {VIDEO} -i a.wav -c:v mpeg4 -c:a aac -b:a 128k x.mp4")
    for decoded, original in zip(read("x.mp4")[0].T, recording.T[:2], strict=True):
        assert correlate(decoded, original).argmax() == len(original) - 1  # a lag of 0
    assert enhance_file("x.mp4", "out.wav", config="fast")["input"]["subtype"] == "AAC"
    assert sf.info("out.wav").subtype == "PCM_16"
    assert 0 <= sf.info("out.wav").frames - len(recording) < 1024


def test_streams_keep_their_timing(recording):
    late = "-i a.wav -itsoffset 0.25 -i b.wav -map 0 -map 1"
    shell(f"{FFMPEG} {late} -c:a pcm_s24le x.mkv")
    expected = np.zeros((len(recording) + 4000, 3))
    expected[:-4000, :2], expected[4000:, 2] = recording[:, :2], recording[:, 2]
    np.testing.assert_array_equal(read("x.mkv")[0], expected)
    with open_source("x.mkv", pytest.fail) as source:
        assert source.subtype == "PCM_24"


def test_a_gap_in_a_stream_becomes_silence(recording):
    shell(f"""{FFMPEG} -i b.wav -af "asetpts='PTS+gte(T,1)*0.5/TB'" -c:a pcm_s16le x.mkv""")
    samples = read("x.mkv")[0][:, 0]
    np.testing.assert_array_equal(samples[-4000:], recording[-4000:, 2])
    assert len(samples) == pytest.approx(len(recording) + 8000, abs=16)  # stamps are in ms


def test_a_transport_stream_keeps_its_time_through_lost_packets_and_a_broken_picture():
    sound = """-af "asetpts='PTS+gte(T,1.2)*15/TB'" -c:a mp2 -ar 32000 -pes_payload_size 0"""
    shell(f"{FFMPEG} {VIDEO} -i b.wav -c:v libx264 -g 9 {sound} whole.ts")
    packets = np.fromfile("whole.ts", np.uint8).reshape(-1, 188)
    of_picture, of_sound = (np.flatnonzero(packets[:, 2] == n) for n in (0, 1))
    starts = of_sound[packets[of_sound, 1] & 0x40 > 0]
    lost = [*of_picture[1:6], *of_sound[(starts[9] <= of_sound) & (of_sound < starts[10])]]
    np.delete(packets, lost, 0).tofile("x.ts")
    (whole, _), (samples, warnings) = read("whole.ts"), read("x.ts")
    assert len(samples) == len(whole) == pytest.approx(16.5 * 32000, abs=2 * 1152)
    assert not samples[9 * 1152 : 10 * 1152].any()
    np.testing.assert_allclose(samples[11 * 1152 :], whole[11 * 1152 :], atol=1e-4)
    assert not warnings


@pytest.mark.parametrize("tag", [b"mhm1", b"apac", b"ac-3"])
def test_a_stream_that_cannot_be_decoded_is_left_out_aloud(recording, tag):
    """The last has a decoder, which finds no frame."""
    shell(f"{FFMPEG} -i b.wav -i a.wav -map 0 -map 1 -c:a:0 alac -c:a:1 pcm_s16le y.mov")
    data = Path("y.mov").read_bytes().replace(b"alac", tag, 1).replace(b"alac", b"free")
    samples, warnings = read(deliver(data, "file"))
    np.testing.assert_array_equal(samples, recording[:, :2])
    assert warnings == ["in: audio stream 1 is left out, as it cannot be decoded"]


@pytest.mark.parametrize(
    ("channels", "codec", "moved"),
    [(6, "libvorbis", True), (8, "libopus", True), (6, "libopus -mapping_family 255", False)],
)
def test_oggs_order_of_channels_is_known(channels, codec, moved):
    tones = np.sin(np.pi * np.arange(8000)[:, None] * np.arange(1, channels + 1) / 400)
    sf.write("tones.wav", tones / 4, 16000)
    shell(f"{FFMPEG} -i tones.wav -c:a {codec} x.ogg")
    with open_source("x.ogg", pytest.fail) as source:
        heard = tuple(abs(tones.T @ source.read(8000)).argmax(0) + 1)
        assert heard == (source.other_order if moved else tuple(range(1, channels + 1)))
        assert bool(source.other_order) == moved


@pytest.mark.parametrize(
    ("options", "flag"),
    [
        ({"array": "respeaker-usb-4"}, "--array"),
        ({"channels": "2-5"}, "--channels"),
        ({"reference": 2}, "--reference"),
        ({"loopback": "6"}, "--loopback"),
        ({"channels": "1-3", "reference": 1}, None),
        ({}, None),
    ],
)
def test_an_option_that_depends_on_oggs_order_is_told(recording, monkeypatch, options, flag):
    sf.write("x.ogg", np.tile(recording[:9000, :3], 2), 16000)
    monkeypatch.setattr("rankdef_cli.report.run.run", lambda *_: pytest.fail("it began"))
    expected = f"1,3,2,5,6,4; check {flag}, or" if flag else "it began"
    with pytest.raises((RankdefError, pytest.fail.Exception), match=expected):
        enhance_file("x.ogg", "out.wav", strict=True, **options)


def test_float_wavpack_stays_float(recording):
    sf.write("faint.wav", faint := (recording * 1e-6).astype("f4"), 16000, "FLOAT")
    shell(f"{FFMPEG} -i faint.wav x.wv")
    with open_source("x.wv", pytest.fail) as source:
        assert source.subtype == "FLOAT"
        np.testing.assert_array_equal(source.read(len(faint)), faint)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ("-metadata:s:a language=eng -metadata:s:a:2 language=fra", "in another language"),
        ("-disposition:a:2 comment", "marked as a commentary"),
    ],
)
def test_a_stream_of_something_else_is_left_out_aloud(recording, options, reason):
    shell(f"{FFMPEG} {TRACKS} {options} -c:a flac x.mkv")
    np.testing.assert_array_equal(read("x.mkv")[0], recording[:, :3])
    with pytest.warns(RankdefWarning, match=f"audio stream 3 is left out, as it is {reason}"):
        enhance_file("x.mkv", "out.wav")


def test_a_stream_of_any_span_or_rate_is_used(recording):
    late = "-i a.wav -itsoffset 3 -i b.wav -map 0 -map 1 -ar:a:1 48000"
    shell(f"{FFMPEG} {late} -c:a flac x.mkv")
    samples, warnings = read("x.mkv")
    assert (samples.shape, warnings) == ((72000, 3), [])
    np.testing.assert_array_equal(samples[:24000, :2], recording[:, :2])
    assert sdr(recording[:, 2], samples[48000:, 2]) > 15


@pytest.mark.parametrize("name", ["x.mkv", "x.mp3", "x.ogg", "x.caf"])
def test_a_cut_file_is_read_with_a_warning(name):
    shell(f"{FFMPEG} -stream_loop 3 -i a.wav {name}")
    os.truncate(name, os.path.getsize(name) * 2 // 3)
    samples, warnings = read(name)
    assert 2 < len(samples) / 16000 < 5
    assert "truncated" in warnings[0]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{FFMPEG} {VIDEO} -c:v mpeg4 x.mp4", "no audio stream"),
        (f"{FFMPEG} -i a.wav y.mp4; head -c 3000 y.mp4 > x.mp4", "moov atom not found"),
        (r"printf 'ffconcat version 1.0\nfile a.wav\n' > x.mp4", "a playlist"),
        (r"printf '#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\na.wav\n' > x.mp4", "not audio"),
        ("sox in.wav -t caf - | cat > y; head -c 99999 y > x.mp4", "never completed"),
    ],
)
def test_refusals_name_the_cause(line, message):
    shell(line)
    with pytest.raises(RankdefError, match=rf"^x\.mp4: .*{message}"):
        read("x.mp4")


def test_a_name_is_only_a_local_file(recording):
    shell(f"{FFMPEG} -i in.wav -c:a flac x.mkv")
    for name in ("concat:a.wav|b.wav", "-i", "pipe:0", "$(touch y) %d.mkv"):
        shutil.copy("x.mkv", name)
        np.testing.assert_array_equal(read(name)[0], recording)


def test_batch_passes_over_a_video_with_no_sound_but_not_a_broken_one():
    shell(f"mkdir day && cp in.wav day && {FFMPEG} {VIDEO} day/mute.mp4")
    assert "passed over 1 other file," in rankdef("batch", "day", "--out-dir", "out").stderr
    Path("day/cut.mp4").write_bytes(Path("day/mute.mp4").read_bytes()[:100])
    assert "failed: day/cut.mp4" in rankdef("batch", "day", "--out-dir", "out", status=1).stderr


def test_another_programme_of_a_broadcast_is_left_out_aloud():
    shell(f"{FFMPEG} -i a.wav -itsoffset 900 -i b.wav -map 0 -map 1 -c:a mp2 x.ts")
    with pytest.warns(RankdefWarning, match="stream 2 is left out, as it is on another clock"):
        assert enhance_file("x.ts", "out.wav")["input"]["seconds"] < 2


def test_a_damaged_stamp_adds_no_hours_of_silence(recording):
    shell(f"{FFMPEG} -i b.wav -c:a pcm_s16le -f matroska y")
    data = Path("y").read_bytes()
    shell(f"""{FFMPEG} -i b.wav -af "asetpts='PTS+gte(T,1)*9000/TB'" -c:a pcm_s16le x.mkv""")
    duration = re.compile(rb"\x44\x89\x88.{8}", re.DOTALL)  # as the sound file states it
    stated = duration.search(data)[0]
    Path("x.mkv").write_bytes(duration.sub(lambda _: stated, Path("x.mkv").read_bytes(), 1))
    samples, warnings = read("x.mkv")
    np.testing.assert_array_equal(samples[:, 0], recording[:, 2])
    assert "its clock jumps ahead by 9000 s" in warnings[0]


@pytest.mark.parametrize("second", ["", "-ar 48000", "-ac 2"])
@pytest.mark.parametrize("extension", ["ogg", "opus", "flac"])
def test_chained_files_are_read_whole_whatever_changes(recording, extension, second):
    shell(f"{FFMPEG} -i b.wav 1.{extension}; {FFMPEG} -i b.wav {second} 2.{extension}")
    shell(f"cat 1.{extension} 2.{extension} > x")
    samples, warnings = read("x")
    assert (samples.shape, warnings) == ((2 * len(recording), 1), [])
    for half in np.split(samples[:, 0], 2):
        assert np.corrcoef(half, recording[:, 2])[0, 1] > 0.9


@pytest.mark.parametrize("form", ["ogg", "opus", "webm", "adts"])
def test_a_cut_stream_that_states_no_length_is_told(form):
    shell(f"{FFMPEG} -stream_loop 5 -i b.wav -f {form} - > whole")
    data = Path("whole").read_bytes()
    assert not read("whole")[1]
    assert "is truncated" in read(deliver(data[: len(data) * 3 // 4], "file"))[1][0]


@pytest.mark.parametrize("name", ["x.ogg", "x.opus", "x.mka"])
def test_bad_sectors_are_told_once_and_the_rest_keeps_its_place(name):
    shell(f"{FFMPEG} -stream_loop 19 -i b.wav {name}")
    data, whole = bytearray(Path(name).read_bytes()), read(name)[0]
    for at in (len(data) // 3, len(data) * 2 // 3):
        data[at : at + 512] = bytes(512)
    samples, warnings = read(deliver(bytes(data), "file"))
    (warning,) = set(warnings)
    assert re.fullmatch(r"in is damaged at \S+ s, and in 1 more place; the rest is read", warning)
    assert len(samples) == pytest.approx(len(whole), abs=16)


def test_a_flac_whose_first_frame_is_lost_keeps_its_start(recording):
    sf.write("x.flac", recording, 16000)
    data = bytearray(Path("x.flac").read_bytes())
    data[1000:1512] = bytes(512)
    samples, warnings = read(deliver(bytes(data), "file"))
    np.testing.assert_array_equal(samples[8192:], recording[8192:])
    assert "in is damaged at 0.00 s" in warnings[0]


def test_damage_is_laid_only_to_the_file_that_has_it():
    shell(f"{FFMPEG} -stream_loop 19 -i b.wav good.ogg")
    data, warnings = bytearray(Path("good.ogg").read_bytes()), []
    data[len(data) // 2 : len(data) // 2 + 512] = bytes(512)
    Path("bad.ogg").write_bytes(data)
    with open_source(("good.ogg", "bad.ogg"), warnings.append) as source:
        assert sum(map(len, source.blocks(4000))) == source.length
    assert {message.partition(" at ")[0] for message in warnings} == {"bad.ogg is damaged"}


def test_a_stream_that_claims_to_end_before_its_start_is_read(recording):
    shell(f"{FFMPEG} -i b.wav -c:a flac -output_ts_offset 50 x.mkv")
    Path("x.mkv").write_bytes(Path("x.mkv").read_bytes().replace(b"00:00:51.5", b"-1:00:01.5"))
    np.testing.assert_array_equal(read("x.mkv")[0][:, 0], recording[:, 2])
