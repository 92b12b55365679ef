"""The files of separate recorders, lined up by their sound or their time codes."""

import struct
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from conftest import needs_tools, rankdef, shell
from scenes import RATE, buzz, decibels, during, finish, level, line, play, room, sdr, speaking
from scipy.signal import correlate, resample_poly
from wavs import chunk, fmt, riff

from rankdef_cli import RankdefError, enhance_file
from rankdef_cli.io.audio.notes import markers
from rankdef_cli.io.audio.order import warn_of_order
from rankdef_cli.settings import Settings
from rankdef_cli.take.joining import open_take

pytestmark = pytest.mark.filterwarnings("ignore::rankdef_cli.RankdefWarning")
TURNS = ((0.5, 5), (5.3, 8), (8.3, 11.7))


@cache
def two_tracks():
    """What was said, and a microphone each. The guest has the second turn."""
    host = 0.03 * (speaking(12, *TURNS[0]) + speaking(12, *TURNS[2], 2))
    guest = 0.03 * speaking(12, *TURNS[1], 1)
    # Each is broadside to the other's microphone, so the true delay between the tracks is 0.
    bleed = [0.15 * play(x, line(2), way)[:, 1] for x, way in ((guest, 90), (host, 270))]
    hiss = 3e-4 * np.random.default_rng(0).standard_normal((2, len(host)))
    return host + guest, *(np.array([host, guest]) + bleed + hiss)


def stamped(name, samples, seconds, *notes):
    bext = chunk(b"bext", bytes(338) + struct.pack("<Q", round(seconds * RATE)) + bytes(256))
    data = chunk(b"data", (samples * 32768).astype("<i2").tobytes())
    Path(name).write_bytes(riff(fmt(1, rate=RATE), bext, *notes, data))


def joined(*names, **options):
    warnings = []
    with open_take(names, Settings(**options), warnings.append) as source:
        return np.concatenate([*source.blocks(7001)]), source, " ".join(warnings)


@pytest.mark.parametrize(("start", "stop", "rate"), [(4, 12, 44100), (0, 8.2, RATE)])
def test_a_guest_who_comes_late_or_leaves_early_is_no_fault(start, stop, rate):
    said, host, guest = two_tracks()
    sf.write("t1.wav", host, RATE)
    sf.write("t2.wav", resample_poly(guest[during(start, stop)], rate, RATE), rate)
    report = enhance_file("t?.wav", "out.wav", config="fast")
    output, found = sf.read("out.wav")[0], report["detected"]
    assert (len(output), report["warnings"], found["channels_used"]) == (len(host), [], [1, 2])
    assert found["channels"][1]["offset"] == pytest.approx(-start, abs=2e-3)
    assert found["groups"] == []
    for turn in (during(*x) for x in TURNS):
        assert sdr(said[turn], output[turn]) > 12
        assert decibels(output[turn]) == pytest.approx(decibels(said[turn]), abs=2)


@pytest.mark.parametrize(("start", "stop", "ppm"), [(150, 200, 0), (0.25, 9, 0), (60, 200, -1500)])
def test_recorders_that_start_minutes_apart_are_found(start, stop, ppm):
    said, rate = buzz(200, rate=8000), 8000
    first, second = 0.03 * (said + 0.3 * np.random.default_rng(0).standard_normal((2, len(said))))
    second = second[round(start * rate) : stop * rate]
    sf.write("a.wav", first, rate)
    sf.write("b.wav", resample_poly(second, 2000 + ppm // 500, 2000), rate)
    within = 0.01 if ppm else 1e-3  # the engine takes out the rest, together with the drift
    assert joined("a.wav", "b.wav")[1].placed[1].late == pytest.approx(-start, abs=within)


@pytest.mark.parametrize(("names", "reference"), [("ba", None), ("ab", 2)])
def test_the_output_is_lengthened_to_hold_all_speech_and_its_notes_follow(names, reference):
    _, host, guest = two_tracks()
    stamped("a.wav", host, 1000)
    marker = chunk(b"cue ", struct.pack("<3I4s3I", 1, 1, RATE, b"data", 0, 0, RATE))
    ixml = f"<BWFXML><BWF_TIME_REFERENCE_LOW>{5000 * RATE}</BWF_TIME_REFERENCE_LOW></BWFXML>"
    stamped("b.wav", guest[during(3, 9)], 5000, marker, chunk(b"iXML", ixml.encode()))
    samples, source, warnings = joined(*(f"{x}.wav" for x in names), reference=reference)
    tracks = {"a": host, "b": np.pad(guest[during(3, 9)], 3 * RATE)}
    np.testing.assert_allclose(samples.T, [tracks[x] for x in names], atol=1e-4)
    assert (source.length, source.time_reference, warnings) == (len(host), 4997 * RATE, "")
    assert markers(source.metadata) == [(4 * RATE, "")]
    assert f">{4997 * RATE}<".encode() in source.metadata[b"iXML"]


def test_the_output_keeps_its_references_span_where_the_others_hold_no_speech():
    _, host, guest = two_tracks()
    hiss = 3e-4 * np.random.default_rng(1).standard_normal(3 * RATE)
    stamped("a.wav", host, 1000)
    stamped("b.wav", np.r_[hiss, guest, hiss[::-1]], 5000)
    samples, source, _ = joined("a.wav", "b.wav")
    np.testing.assert_allclose(samples, np.c_[host, guest], atol=1e-4)
    assert source.time_reference == 1000 * RATE


def overlapping(first, second):
    """Two recorders with these spans of 14 s of speech, and all that was said."""
    said = speaking(14, 0.1, 13.9)
    heard = room((said, 90), noise=0.02)
    sf.write("t1.wav", heard[during(*first), 0], RATE)
    sf.write("t2.wav", heard[during(*second), 1], RATE)
    return said


@pytest.mark.parametrize("options", [{}, {"reference": 1}, {"config": "live"}], ids=str)
@pytest.mark.parametrize("spans", [[(0, 9), (4, 14)], [(4, 14), (0, 9)], [(4, 10), (0, 14)]])
def test_speech_that_only_one_recorder_has_comes_out(spans, options):
    said = overlapping(*spans)
    report = enhance_file("t?.wav", "out.wav", **{"config": "fast"} | options)
    output = sf.read("out.wav")[0]
    assert len(output) == pytest.approx(len(said), abs=RATE // 1000)
    for second in range(13):
        assert abs(level(said, output[: len(said)], during(second, second + 1))) < 6, second
    if "config" not in options:
        assert (report["warnings"], report["detected"]["reference"]) == ([], 1)


@pytest.mark.parametrize("spans", [[(0, 13), (1, 14)], [(1, 14), (0, 13)]])
def test_recorders_that_start_a_moment_apart_lose_no_speech(spans):
    said = overlapping(*spans)
    assert enhance_file("t?.wav", "out.wav", config="fast")["warnings"] == []
    output = sf.read("out.wav")[0]
    assert len(output) == pytest.approx(len(said), abs=RATE // 1000)
    assert all(abs(level(said, output, during(x, x + 0.8))) < 4 for x in (0.1, 6, 13.1))


def test_paper_starts_with_its_reference_and_says_what_that_cuts_off():
    overlapping((4, 10), (0, 14))
    np.savetxt("mics.csv", line(2), delimiter=",")
    report = enhance_file("t?.wav", "out.wav", config="paper", array="mics.csv", doa=90)
    assert "speech in the 4.00 s before t1.wav starts is cut off" in report["warnings"][0]
    assert sf.info("out.wav").duration == pytest.approx(10, abs=1e-3)


def test_the_noises_times_are_the_references():
    said = speaking(12, 0.2, 3.8) + speaking(12, 5.2, 11.8, 1)
    heard = room((said, 90), noise=0.02)
    sf.write("t1.wav", heard[4 * RATE :, 0], RATE)
    sf.write("t2.wav", heard[:, 1], RATE)
    report = enhance_file("t?.wav", "out.wav", config="fast", lead_in=1)
    assert (report["warnings"], report["detected"]["noise_source"]) == ([], "given")
    assert abs(level(said, sf.read("out.wav")[0], during(0.2, 1))) < 4


@pytest.mark.parametrize(("names", "gap"), [("ab", 0), ("ba", 0), ("ab", 5)])
def test_files_whose_times_follow_each_other_come_out_one_after_the_other(names, gap):
    first, second = speaking(4, 0.2, 4), speaking(4, 0, 3.8, 1)
    stamped("a.wav", finish(first), 36000)
    stamped("b.wav", finish(second), 36004 + gap)
    rankdef(
        "enhance", *(f"{x}.wav" for x in names), "-o", "out.wav", "--config", "fast", "--strict"
    )
    assert sdr(np.r_[first, np.zeros(gap * RATE), second], sf.read("out.wav")[0]) > 15
    assert joined("out.wav")[1].time_reference == 36000 * RATE


def test_files_of_one_length_whose_times_lie_far_apart_are_refused():
    stamped("a.wav", 0.03 * speaking(4, 0.5, 3), 36000)
    stamped("b.wav", 0.03 * speaking(4, 1, 3.5, 1), 40000)
    with pytest.raises(RankdefError, match=r"b\.wav shares no sound .* over 10 min apart"):
        joined("a.wav", "b.wav")


@pytest.mark.parametrize("apart", [2.2, -40])
def test_a_files_channels_that_lie_far_apart_are_lined_up(apart):
    count, shift = 100 * RATE, round(abs(apart) * RATE)
    heard = room((buzz(145), 90), noise=0.02)[: count + shift]
    sooner, later = heard[:count], heard[shift:]
    ours, theirs = (later, sooner) if apart > 0 else (sooner, later)
    sf.write("in.wav", np.c_[ours[:, 0], theirs[:, 1:3], ours[:, 3]], RATE, "FLOAT")
    samples, source, _ = joined("in.wav")
    assert [one.late for one in source.placed] == pytest.approx([0, apart, apart, 0], abs=1e-3)
    middle = samples[during(50, 52)]
    for channel in range(1, 4):
        lag = correlate(middle[:, channel], middle[:, 0]).argmax() - len(middle) + 1
        assert abs(lag) < RATE // 1000


def test_a_files_sides_that_share_a_jingle_stay_where_they_are():
    sides = 0.03 * np.c_[buzz(40, 1), buzz(40, 2)]
    sides[during(1, 7), 0] = sides[during(13, 19), 1] = 0.03 * buzz(6, 3)
    sf.write("in.wav", sides, RATE, "FLOAT")
    np.testing.assert_allclose(joined("in.wav")[0], sides, atol=1e-6)


def test_a_time_code_is_not_borrowed_from_a_file_that_starts_elsewhere():
    _, host, guest = two_tracks()
    sf.write("a.wav", host, RATE)
    stamped("b.wav", guest[during(3, 9)], 5000)
    assert joined("a.wav", "b.wav")[1].bext is None


def test_one_recorders_files_keep_their_own_delays():
    _, host, guest = two_tracks()
    sf.write("a.wav", host, RATE, "FLOAT")
    for name, delay in (("b.wav", 0), ("c.wav", 37)):
        sf.write(name, np.roll(guest, delay)[4 * RATE :], RATE, "FLOAT")
    samples = joined("a.wav", "b.wav", "c.wav")[0][5 * RATE :]
    np.testing.assert_array_equal(samples[:-37, 1], samples[37:, 2])


@pytest.mark.parametrize(("first", "late"), [(3600, 3), (3600, 0.5), (86399, 3)])
def test_sides_that_share_no_sound_go_by_their_time_codes(first, late):
    near, far = 0.03 * speaking(8, 0.5, 3), 0.03 * speaking(8, 4, 7.5, 1)
    stamped("a.wav", near, first)
    stamped("b.wav", far[round(late * RATE) :], (first + late) % 86400)
    samples, _, warnings = joined("a.wav", "b.wav")
    np.testing.assert_allclose(samples, np.c_[near, far], atol=1e-4)
    assert warnings == ""


@pytest.mark.parametrize("times", [(0, 0), (0, 100)], ids=["unset", "one unset"])
def test_files_that_nothing_lines_up_are_refused(times):
    stamped("a.wav", 0.03 * speaking(8, 0.5, 3), times[0])
    stamped("b.wav", 0.03 * speaking(4, 1, 3.5, 1), times[1])
    with pytest.raises(RankdefError, match=r"b\.wav shares no sound with a\.wav, and no BWF time"):
        joined("a.wav", "b.wav")


@pytest.mark.parametrize("names", [("a.wav", "b.wav"), ("b.wav", "a.wav")])
def test_an_empty_file_is_named(names):
    sf.write("a.wav", two_tracks()[1], RATE)
    sf.write("b.wav", [], RATE)
    with pytest.raises(RankdefError, match=r"^b\.wav: it holds no samples"):
        joined(*names)


def test_an_ogg_file_in_a_take_keeps_its_order_of_channels():
    _, host, guest = two_tracks()
    sf.write("a.wav", host, RATE)
    sf.write("b.ogg", np.tile(guest[during(3, 9), None], 3), RATE)
    source, said = joined("a.wav", "b.ogg")[1], []
    warn_of_order(source, Settings(channels=(1, 2)), pytest.fail)
    warn_of_order(source, Settings(channels=(1, 3)), said.append)
    assert "of b.ogg: if ffmpeg wrote it, the take's channels are the originals' 1,2,4,3" in said[0]


@needs_tools
def test_the_command_takes_files_of_any_format_and_width():
    said, host, guest = two_tracks()
    sf.write("wide.flac", np.c_[host, 0 * host, 0 * host], RATE)
    sf.write("guest.wav", guest[3 * RATE : 10 * RATE], RATE)
    shell("ffmpeg -i guest.wav -ar 48000 guest.m4a")
    rankdef("enhance", "wide.flac", "guest.m4a", "-o", "out.wav", "--config", "fast")
    output, rate = sf.read("out.wav")
    assert (len(output), rate) == (len(host), RATE)
    assert sdr(said[during(*TURNS[1])], output[during(*TURNS[1])]) > 8
    assert "with -o" in rankdef("enhance", "wide.flac", "guest.wav", "x.wav", status=2).stderr


def test_a_microphone_each_is_lined_up_between_its_talkers():
    host, guest = 0.03 * speaking(10, 0.5, 6), 0.03 * speaking(10, 6.2, 9.8, 1)
    way, hiss = RATE // 200, 3e-4 * np.random.default_rng(0).standard_normal((2, len(host)))
    tracks = hiss + np.array([host, guest]) + 0.15 * np.roll([guest, host], way, 1)
    sf.write("a.wav", tracks[0], RATE)
    sf.write("b.wav", tracks[1, 3 * RATE :], RATE)
    assert joined("a.wav", "b.wav")[1].placed[1].late == pytest.approx(-3, abs=3e-4)


def test_a_corrupt_sample_hides_no_shared_sound_and_is_not_spread():
    _, host, guest = two_tracks()
    guest = resample_poly(guest[4 * RATE :], 3, 1)
    guest[50000] = 1e25
    sf.write("t1.wav", host, RATE)
    sf.write("t2.wav", guest, 3 * RATE, "FLOAT")
    samples, source, warnings = joined("t1.wav", "t2.wav")
    assert source.placed[1].late == pytest.approx(-4, abs=0.01)
    assert (warnings, np.abs(samples).max() < 1) == ("t2.wav has corrupt samples; mended", True)
