"""A track for each talker, and who speaks when."""

import json
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from conftest import ROOT, listing, rankdef
from scenes import (
    MICS,
    RATE,
    decibels,
    during,
    finish,
    level,
    microphone_each,
    room,
    speaking,
    spectral_sdr,
)

from rankdef_cli import enhance_file


def split(samples, **options):
    """The report's talkers, their tracks, and each one's turns as (start, stop)."""
    sf.write("in.wav", samples, RATE, "FLOAT")
    report = enhance_file("in.wav", "out.wav", split="tracks", turns="t.rttm", **options)
    talkers = report["detected"]["talkers"]
    names = [f"talker{number + 1}" for number in range(len(talkers))]
    assert [talker["name"] for talker in talkers] == names
    assert listing("tracks") == [f"{name}.wav" for name in names]
    rows = [row.split() for row in Path("t.rttm").read_text().splitlines()]
    turns = [
        [(float(row[3]), float(row[3]) + float(row[4])) for row in rows if row[7] == name]
        for name in names
    ]
    return talkers, [sf.read(f"tracks/{name}.wav")[0] for name in names], turns


@pytest.mark.parametrize("config", ["default", "fast", "asr"])
def test_each_talker_has_a_track_and_turns_in_order_of_first_speech(config):
    first, second = speaking(8, 0.5, 4.5), speaking(8, 2.5, 8, 1)
    _, tracks, turns = split(room((first, 100), (second, 40), noise=0.1), config=config)
    np.testing.assert_allclose(turns, [[(0.5, 4.5)], [(2.5, 8)]], atol=0.35)
    both, mix = during(2.5, 4.5), sf.read("out.wav")[0]
    for own, track in zip((first, second), tracks, strict=True):
        assert level(own, track) == pytest.approx(0, abs=1.5)
        assert spectral_sdr(own[both], track[both]) > spectral_sdr(own[both], mix[both]) + 5
    assert decibels(tracks[0][during(5.5, 8)]) < decibels(mix[during(5.5, 8)]) - 20
    assert decibels(tracks[1][during(0.5, 2)]) < decibels(mix[during(0.5, 2)]) - 20


def test_the_talkers_are_listed_with_their_time_level_and_direction():
    first, second = speaking(7, 0.5, 4.5), 0.5 * speaking(7, 5, 7, 1)
    np.savetxt("mics.csv", MICS)
    talkers, *_ = split(room((first, 100), (second, 40), noise=0.05), array="mics.csv")
    levels = [decibels(0.03 * x) for x in (first[during(0.5, 4.5)], second[during(5, 7)])]
    assert [x["seconds"] for x in talkers] == pytest.approx([4, 2], abs=0.4)
    assert [x["level_db"] for x in talkers] == pytest.approx(levels, abs=1.5)
    assert [x["azimuth"] for x in talkers] == pytest.approx([100, 40], abs=3)
    asked = ("inspect", "in.wav", "--array", "mics.csv")
    assert json.loads(rankdef(*asked, "--json").stdout)["talkers"] == talkers
    row = next(x for x in rankdef(*asked).stdout.decode().splitlines() if "talker2" in x).split()
    wanted = [talkers[1][key] for key in ("seconds", "level_db", "azimuth")]
    assert list(map(float, row[1:4])) == pytest.approx(wanted, abs=0.5)


def test_a_name_outlasts_windows_of_silence_and_a_shift_of_the_head(short_windows):
    spans = [(0.5, 3, 40), (3.5, 13, 100), (13.5, 17, 43), (17.5, 20, 98)]
    heard = [(speaking(20, start, stop, n), angle) for n, (start, stop, angle) in enumerate(spans)]
    *_, turns = split(room(*heard, noise=0.05))
    wanted = [[span[:2] for span in spans[number::2]] for number in (0, 1)]
    np.testing.assert_allclose(turns, wanted, atol=0.4)


def test_a_microphone_each_loses_its_bleed():
    _, samples = microphone_each()
    _, tracks, _ = split(samples)
    turns = during(0.5, 4), during(4.5, 8)
    for track, mic, own, other in zip(tracks, samples.T, turns, turns[::-1], strict=True):
        assert decibels(track[own]) == pytest.approx(decibels(mic[own]), abs=1)
        assert decibels(track[other]) < decibels(mic[other]) - 15


def test_the_sides_of_a_call_are_two_talkers():
    sides = np.c_[speaking(6, 3, 6), speaking(6, 0.5, 3.5, 1)]
    _, tracks, turns = split(finish(sides))
    np.testing.assert_allclose(turns, [[(0.5, 3.5)], [(3, 6)]], atol=0.35)
    for track, side in zip(tracks, sides.T[::-1], strict=True):
        assert spectral_sdr(side, track) > 15


@pytest.mark.parametrize(
    "options", [{}, {"config": "paper", "array": "mics.csv", "doa": 60}, {"channels": "1"}]
)
@pytest.mark.filterwarnings("ignore::rankdef_cli.RankdefWarning")
def test_a_lone_talkers_track_is_the_output(recording, options):
    _, tracks, _ = split(recording, **options)
    np.testing.assert_allclose(tracks, [sf.read("out.wav")[0]], atol=1e-6)


def test_nothing_that_is_asked_for_changes_the_sound_and_threads_change_nothing():
    samples = room((speaking(4, 0.5, 3), 40), (speaking(4, 2, 4, 1), 100), noise=0.1)
    _, tracks, turns = split(samples, dump_psd="d.npz", plot="p.png", threads=2)
    enhance_file("in.wav", "plain.wav")
    assert Path("plain.wav").read_bytes() == Path("out.wav").read_bytes()
    _, again, same_turns = split(samples, threads=1)
    np.testing.assert_array_equal(again, tracks)
    assert same_turns == turns


def test_the_sample_conversation_has_its_three_talkers():
    samples, _ = sf.read(ROOT / "sample_data/conversation.flac")
    spoken = [[(1, 4.8), (12.2, 16.6)], [(5, 8.4), (10.4, 12)], [(7.1, 10.1), (15.4, 17.9)]]
    np.testing.assert_allclose(split(samples)[2], spoken, atol=0.5)
