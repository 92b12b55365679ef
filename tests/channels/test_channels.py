"""Multitrack files that are not one synchronous array."""

import json

import numpy as np
import pytest
import soundfile as sf
from conftest import rankdef
from scenes import (
    MICS,
    RATE,
    buzz,
    decibels,
    during,
    finish,
    hiss,
    play,
    room,
    scene,
    sdr,
    speaking,
    spectral_sdr,
    tune,
    voice,
)
from scipy.interpolate import CubicSpline
from scipy.signal import lfilter, resample_poly

from rankdef_cli import RankdefError, RankdefWarning, enhance, enhance_file
from rankdef_cli.channels.coarse import (
    Coarse,
    blocks_of,
    coarse_stft,
    is_speech,
    may_be_speech,
    voiced_frames,
)
from rankdef_cli.channels.copies import clipped_copies, find_copies
from rankdef_cli.channels.loopback import LoopbackFinder
from rankdef_cli.filters.postfilter import Postfilter
from rankdef_cli.parallel import Workers
from rankdef_cli.report.inspection import inspect
from rankdef_cli.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::rankdef_cli.RankdefWarning")


def run(samples, **options):
    """What was detected, the warnings as one text, and the output."""
    sf.write("in.wav", samples, RATE, "FLOAT")
    report = enhance_file("in.wav", "out.wav", **{"config": "fast", "force": True} | options)
    return report["detected"], " ".join(report["warnings"]), sf.read("out.wav")[0]


def each(found, key):
    return [channel[key] for channel in found["channels"]]


def white(length, *channels, seed=5):
    return np.random.default_rng(seed).standard_normal((length, *channels))


def late(tracks, seconds, ppm=0):
    fine = resample_poly(tracks, 4, 1, axis=0)
    times = 4 * (np.arange(len(tracks)) * (1 - ppm * 1e-6) - seconds * RATE)
    return np.nan_to_num(CubicSpline(np.arange(len(fine)), fine, extrapolate=False)(times))


def close_and_far(clean):
    """A microphone at the mouth, and a pair across the room."""
    pair = 0.2 * play(clean, MICS[:2], 60, echo=1.5)
    return finish(np.c_[clean, pair] + 0.03 * white(len(clean), 3))


def call(seconds=5):
    return 0.03 * np.c_[speaking(seconds, 0.5, 2), speaking(seconds, 2.5, seconds - 0.5, seed=4)]


def level_kept(clean, output, span):
    return abs(decibels(output[span]) - decibels(clean[span])) < 2


def test_a_voice_is_told_from_music_noise_and_bangs():
    noise = 0.03 * white(4 * RATE)
    bangs = white(4 * RATE, seed=6) * np.exp(-30 * (np.arange(4 * RATE) / RATE % 0.7))
    assert is_speech(voiced_frames(speaking(4, 2, 2.4) + noise, RATE))
    for other in (0, tune(4), bangs):
        assert not may_be_speech(other + noise, RATE)


@pytest.mark.parametrize("noise", [0, 1e-3], ids=["gated", "hiss"])
def test_both_sides_of_a_call_are_kept(noise):
    sides = call()
    found, warnings, output = run(sides + noise * white(*sides.shape))
    assert (found["groups"], each(found, "offset"), warnings) == ([[1], [2]], [0, 0], "")
    assert sdr(sides.sum(1), output) > 15
    assert all(level_kept(sides.sum(1), output, during(*x)) for x in ((0.5, 2), (2.5, 4.5)))


@pytest.mark.parametrize("noise", [0, 1e-3], ids=["gated", "hiss"])
def test_a_far_side_that_first_speaks_in_a_later_window_is_no_fault(short_windows, noise):
    sides = 0.03 * np.c_[speaking(16, 1, 5), speaking(16, 12, 12.6, seed=4)]
    found, warnings, output = run(sides + noise * white(*sides.shape))
    assert (found["channels_used"], found["channels_left_out"], warnings) == ([1, 2], [], "")
    assert all(level_kept(sides.sum(1), output, during(*x)) for x in ((1, 5), (12, 12.6)))


@pytest.mark.parametrize("echo", [0.02, 0.2])
def test_a_line_echo_moves_neither_side_of_a_call(echo):
    sides = call(8)
    tracks = sides + np.outer(late(sides[:, 1], 0.19), [echo, 0]) + 3e-4 * white(*sides.shape)
    assert sdr(sides.sum(1), run(tracks)[2]) > 12


def test_an_array_and_a_remote_voice_are_both_kept_and_the_dump_says_whose_it_is():
    near, far = speaking(5, 0.5, 2), 0.03 * speaking(5, 2.5, 4.5, seed=4)
    samples = np.c_[far + 3e-4 * white(len(far)), room((near, 60))]
    found, warnings, output = run(samples, dump_psd="psd.npz")
    assert found["groups"] == [[2, 3, 4, 5], [1]]
    assert sdr(0.03 * near + far, output) > 10
    assert "dump describes only channels 2, 3, 4 and 5" in warnings


def test_dialogue_on_the_centre_channel_is_kept_and_the_bed_is_not():
    clean = 0.03 * speaking(4, 0.5, 3.5)
    bed = finish(0.3 * hiss(len(clean), MICS, 140) + 0.3 * play(tune(4), MICS, 30))
    found, _, output = run(
        np.c_[bed[:, :2], clean + 1e-3 * white(len(clean)), 0 * clean, bed[:, 2:]]
    )
    assert found["channels_used"] == [3]
    assert sdr(clean, output) > 20


@pytest.mark.parametrize("gain", [1, 0.3])
def test_a_close_microphone_sets_the_level_whatever_its_place_and_gain(gain):
    clean = speaking(5, 0.5, 4.5)
    found, warnings, output = run(close_and_far(clean)[:, ::-1] * [1, 1, gain])
    assert (found["channels_used"], each(found, "loopback"), warnings) == (
        [1, 2, 3],
        [False] * 3,
        "",
    )
    assert level_kept(0.03 * gain * clean, output, during(0.5, 4.5))
    assert sdr(clean, output) > 15


def test_a_clipped_close_microphone_is_still_the_best():
    samples = close_and_far(speaking(5, 0.5, 4.5))
    samples[:, 0] = samples[:, 0].clip(-0.08, 0.08)
    assert run(samples)[0]["channels_used"] == [1, 2, 3]


def test_an_ambisonic_channel_with_its_null_on_the_talker_is_used():
    clean, rng = speaking(5, 0.5, 4.5), np.random.default_rng(0)
    tails = rng.standard_normal((4, 4000)) * np.exp(-np.arange(4000) / 700) * 0.02
    echoes = np.array([lfilter(tail, 1, clean) for tail in tails]).T
    found, warnings, output = run(finish(np.outer(clean, [1, 1.2, 0, 1.2]) + echoes))
    assert (found["channels_used"], warnings) == ([1, 2, 3, 4], "")
    assert level_kept(0.03 * clean, output, during(0.5, 4.5))


@pytest.mark.parametrize("fault", ["faint", "poor"])
def test_a_bad_first_channel_is_not_the_reference(fault):
    samples = scene(noise=0.05).samples.copy()
    first = samples[:, 0]
    first[:] = 0.003 * first if fault == "faint" else first + 0.03 * white(len(first))
    found, _, output = run(samples)
    assert found["reference"] == 2
    assert level_kept(scene().clean, output, during(0.6, 3))
    assert run(samples, reference=1)[0]["reference"] == 1


@pytest.mark.parametrize("main", [0, 1])
def test_the_safety_track_stands_in_for_a_clipped_one(main):
    track = scene(echo=0, noise=0.03).samples[:, 0] * 16
    samples = np.roll(np.c_[track.clip(-1, 1), 0.25 * track], main, 1)
    found, warnings, output = run(samples)
    assert (found["channels_used"], each(found, "copy_of")[main]) == ([2 - main], [2 - main])
    assert f"channel {main + 1} is a clipped copy of channel {2 - main}" in warnings
    assert sdr(track, output) > 20


def test_a_safety_track_is_known_through_a_converter_of_its_own():
    track = scene(echo=0, noise=0.03, source=buzz).samples[:, 0] * 16
    main = resample_poly(resample_poly(track, 4, 1).clip(-1, 1), 1, 4)
    safety = lfilter([1, -1], [1, -0.99], late(0.25 * track, 2e-5)) + 1e-4 * white(len(track))
    _, warnings, output = run(np.c_[main, safety])
    assert "channel 1 is a clipped copy of channel 2" in warnings
    assert sdr(safety, output) > 20


def test_a_safety_track_takes_over_at_the_same_level(short_windows):
    clean = 0.03 * speaking(16, 1, 16) * np.r_[np.ones(12 * RATE), np.full(4 * RATE, 3)]
    track = clean + 3e-4 * white(len(clean))
    found, _, output = run(np.c_[track.clip(-0.2, 0.2), 0.25 * track])
    assert found["channels_used"] == [1, 2]
    assert sdr(clean, output) > 20


@pytest.mark.parametrize("order", [[0, 1, 2, 3, 4], [3, 4, 0, 1, 2], [2, 3, 1, 4, 0]])
def test_the_original_tracks_are_preferred_to_their_mixes(order):
    tracks = np.array([voice(2, seed) for seed in range(3)])
    mixes = np.array([[0.8, 0.5, 0.2], [0.2, 0.5, 0.8]])
    copies = find_copies(np.r_[tracks, mixes @ tracks][order], list(range(5)))
    named = {
        order[row]: {order[x]: gain for x, gain in parts.items()} for row, parts in copies.items()
    }
    assert named == {3 + i: pytest.approx(dict(enumerate(mix))) for i, mix in enumerate(mixes)}


def test_a_devices_own_late_and_levelled_beam_is_left_out_and_sets_no_timing():
    given = scene(seconds=5, noise=0.05)
    mics = given.samples + 0.003 * white(*given.samples.shape)
    gain = 5 * 2 ** np.sin(np.arange(len(mics)) / RATE * 5)
    found, warnings, output = run(np.c_[gain * late(mics.mean(1), 0.06), mics])
    assert "channel 1 is a processed mix of channels 2, 3, 4 and 5" in warnings
    assert (found["reference"], each(found, "offset")) == (2, [0] * 5)
    assert sdr(run(mics)[2], output) > 40


def test_offsets_are_removed_and_the_first_channel_keeps_its_timing():
    clean = speaking(9, 2.2, 6.8)
    samples, offsets = room((clean, 60)), [0, 1.9, -0.03, -1.2]
    found, warnings, output = run(np.c_[*(late(*x) for x in zip(samples.T, offsets, strict=True))])
    assert each(found, "offset") == pytest.approx(offsets, abs=1e-3)
    assert (found["channels_used"], warnings) == ([1, 2, 3, 4], "")
    assert sdr(clean, output) > sdr(clean, run(samples)[2]) - 1.5


@pytest.mark.parametrize(("offset", "ppm"), [(0, 60), (-0.4, -200), (0, 350), (0.2, 1500)])
def test_drift_is_followed_from_window_to_window(short_windows, offset, ppm):
    clean = speaking(16, 1, 15, source=buzz)
    samples = room((clean, 60))
    found, warnings, output = run(np.c_[samples[:, :2], late(samples[:, 2:], offset, ppm)])
    assert each(found, "drift_ppm") == pytest.approx([0, 0, ppm, ppm], abs=3)
    assert warnings == ""
    end = during(11, 15)
    assert (
        spectral_sdr(clean[end], output[end]) > spectral_sdr(clean[end], run(samples)[2][end]) - 1.5
    )


def dropped(tracks, *drops):
    """Without so many seconds from each time on, and padded at the end."""
    for time, seconds in drops:
        kept = np.delete(tracks, during(time, time + seconds), 0)
        tracks = np.r_[kept, 0 * tracks[len(kept) :]]
    return tracks


@pytest.mark.parametrize("drops", [[(2, 0.1)], [(3.9, 0.04), (8, 0.5)]])
def test_a_recorder_that_drops_samples_is_followed(short_windows, drops):
    clean = speaking(11, 0.5, 10.5, source=buzz)
    samples = room((clean, 60))
    found, warnings, output = run(np.c_[samples[:, :2], dropped(samples[:, 2:], *drops[::-1])])
    for jumps in each(found, "jumps")[2:]:
        assert [time for time, _ in jumps] == pytest.approx([time for time, _ in drops], abs=0.1)
        assert [size for _, size in jumps] == pytest.approx([-x for _, x in drops], abs=1e-4)
    assert (found["channels_used"], warnings) == ([1, 2, 3, 4], "")
    assert sdr(clean, output) > sdr(clean, run(samples)[2]) - 1.5


def test_the_others_follow_a_reference_that_drops_samples():
    clean = speaking(6, 0.5, 5.5, source=buzz)
    samples = room((clean, 60))
    found, _, output = run(np.c_[dropped(samples[:, :2], (3, 0.2)), samples[:, 2:]])
    assert each(found, "jumps")[3] == [pytest.approx((3, 0.2), abs=0.05)]
    assert sdr(dropped(clean, (3, 0.2)), output) > sdr(clean, run(samples)[2]) - 1.5


def test_the_delays_of_a_wide_array_are_left_alone():
    clean, wide = speaking(4, 0.5, 3.5), MICS * 12
    found, _, _ = run(finish(play(clean, wide, 10) + 0.1 * hiss(len(clean), wide, 140)))
    assert each(found, "offset") == each(found, "drift_ppm") == [0] * 4


def test_given_noise_is_brought_into_step_too():
    clean, television = speaking(6, 2.5, 5.5), voice(6, seed=7)
    samples = room((clean, 60), (television, 120), noise=0.05)
    samples[:, 2:] = late(samples[:, 2:], 0.2)
    _, warnings, output = run(samples, lead_in=2.4)
    assert warnings == ""
    assert sdr(clean, output) > 7


@pytest.mark.parametrize("apart", [2.2, -5])
def test_channels_of_an_array_in_memory_that_lie_seconds_apart_are_not_added(apart):
    clean = speaking(18, 5.5, 15.5)
    samples = room((clean, 60))
    moved = np.c_[samples[:, :2], late(samples[:, 2:], apart)]
    apart_output, output = (enhance(x, RATE, config="fast") for x in (moved, samples))
    assert sdr(clean, apart_output) > sdr(clean, output) - 3


def test_speech_before_the_first_channel_starts_is_named():
    samples = room((speaking(7, 0, 7), 60), noise=0.1)
    _, warnings, _ = run(np.c_[samples[RATE:, :2], samples[:-RATE, 2:]])
    assert "channel 3 has speech in the 1.00 s before the output starts" in warnings


def test_phones_on_a_table_as_files_of_different_lengths():
    talkers = np.c_[speaking(12, 1, 4), speaking(12, 4.5, 7.5, 1), speaking(12, 8, 10.5, 2)]
    bleed = [0.15 * np.roll(play(x, MICS[:3], 40 * i + 20), 55, 0) for i, x in enumerate(talkers.T)]
    tracks = finish(talkers + sum(x * (np.arange(3) != i) for i, x in enumerate(bleed)))
    for i, (offset, ppm, length) in enumerate([(0, 0, 12), (0.7, 120, 11.8), (-0.5, -70, 10.5)]):
        sf.write(f"phone{i}.wav", late(tracks[:, i], offset, ppm)[: int(length * RATE)], RATE)
    report = enhance_file("phone*.wav", "out.wav", config="fast")
    found, output = report["detected"], sf.read("out.wav")[0]
    assert each(found, "offset") == pytest.approx([0, 0.7, -0.5], abs=5e-3)
    assert (len(output), report["warnings"]) == (12 * RATE, [])
    for span in ((1, 4), (4.5, 7.5), (8, 10.5)):
        assert level_kept(0.03 * talkers.sum(1), output, during(*span))


def test_files_of_other_takes_are_doubted_or_refused():
    sides = call(6) + 1e-3 * white(6 * RATE, 2)
    sf.write("a1.wav", sides[: 5 * RATE, 0], RATE)
    sf.write("a2.wav", sides[:, 1], RATE)
    assert "check that they are one take" in enhance_file("a?.wav", "out.wav")["warnings"][0]
    sf.write("a1.wav", sides[: 3 * RATE, 0], RATE)
    with pytest.raises(RankdefError, match=r"a2.wav shares no sound with a1.wav.*lengths differ"):
        enhance_file("a?.wav", "out.wav", force=True)


def speaker(playback, latency=0.0):
    """A talker, and four microphones beside a loudspeaker that plays `playback` 10 dB louder."""
    clean = speaking(8, 4.2, 7.5, 2)
    return clean, room((clean, 60), (3 * late(playback, latency), 150), noise=0.1)


@pytest.mark.parametrize(("place", "latency"), [(4, 0), (0, 0.15)])
def test_a_loopback_is_cancelled_and_left_out(place, latency):
    clean, mics = speaker(tune(8), latency)
    found, warnings, output = run(np.insert(mics, place, 0.1 * tune(8), 1))
    assert found["channels_left_out"] == [{"channel": place + 1, "reason": "a loopback"}]
    assert warnings == ""
    assert sdr(clean, output) > 9
    assert decibels(output[during(1, 4)]) < decibels(mics[during(1, 4), 0]) - 40


def test_a_loopback_adds_nothing_once_the_loudspeaker_is_muted():
    playback = tune(8)
    clean, mics = speaker(playback * (np.arange(len(playback)) < 6.5 * RATE))
    assert sdr(clean, run(np.c_[mics, 0.1 * playback], loopback=5)[2]) > 8


def test_a_played_voice_is_kept_until_the_flag_says_otherwise():
    played = speaking(8, 0.5, 3.5, seed=7)
    clean, mics = speaker(played, 0.1)
    samples = np.c_[mics, 0.03 * played]
    _, warnings, output = run(samples)
    assert "--loopback 5" in warnings
    assert sdr(clean + played, output) > 9
    _, warnings, output = run(samples, loopback=5)
    assert warnings == ""
    assert sdr(clean, output) > 9
    assert not any(each(run(samples, loopback="none")[0], "loopback"))


def test_a_loopback_is_no_microphone_of_the_geometry():
    clean, mics = speaker(tune(8))
    np.savetxt("mics.csv", MICS, delimiter=",")
    found, _, output = run(np.c_[0.1 * tune(8), mics], array="mics.csv", loopback=1)
    assert found["models"][0]["azimuth"] == pytest.approx(60, abs=5)
    assert sdr(clean, output) > 9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loopback": 5}, "no channel 5; correct --loopback"),
        ({"loopback": "1-4"}, "leaves no microphone"),
        ({"loopback": 1, "config": "paper", "array": "respeaker-hat-4"}, "as they are"),
    ],
)
def test_a_loopback_that_cannot_be_is_refused(options, message):
    with pytest.raises(RankdefError, match=message):
        enhance(scene().samples, RATE, **options)


@pytest.mark.parametrize("doubt", ["is a copy of channel 1", "is out of step", "does not hear"])
def test_paper_takes_the_channels_as_they_are_and_warns(doubt):
    samples = scene(seconds=4).samples.copy()
    samples[:, 3] = {
        "is a copy of channel 1": samples[:, 0],
        "is out of step": late(samples[:, 3], 0.1),
        "does not hear": 0.03 * white(len(samples)),
    }[doubt]
    np.savetxt("mics.csv", MICS, delimiter=",")
    found, warnings, _ = run(samples, config="paper", array="mics.csv", doa=60, lead_in=0.5)
    assert f"channel 4 {doubt}" in warnings
    assert (found["channels_used"], each(found, "offset")) == ([1, 2, 3, 4], [0] * 4)


def test_the_last_check_names_the_time_and_channel_of_lost_speech(monkeypatch):
    sides = call() + 3e-4 * white(5 * RATE, 2)
    whole = Postfilter.__call__

    def without_the_second_side(self, block, *rest):
        return whole(self, block, *rest) * (0.03 if block.channels.rows == (1,) else 1)

    monkeypatch.setattr(Postfilter, "__call__", without_the_second_side)
    with pytest.warns(
        RankdefWarning, match=r"missing from the output: 2\.\d-4\.\d s on channel 2;"
    ):
        enhance(sides, RATE)


def test_the_last_check_is_quiet_about_what_was_removed_on_purpose():
    first, second = speaking(7, 0.1, 4), speaking(7, 4.2, 6.8, seed=4)
    samples = room((first, 130), (second, 50), noise=0.02)
    np.savetxt("mics.csv", MICS, delimiter=",")
    for options in ({"lead_in": 2}, {"array": "mics.csv", "doa": 50}):
        found, _, output = run(samples, **options)
        assert decibels(output[during(2, 4)]) < decibels(samples[during(2, 4), 0]) - 15
        assert found["missing_speech"] == []


def test_inspect_and_the_summary_say_what_was_done():
    samples = scene(seconds=5, source=buzz).samples
    sf.write(
        "in.wav", np.c_[samples[:, :3], late(samples[:, 3], 0.25), samples[:, 0] / 2], RATE, "FLOAT"
    )
    rows = json.loads(json.dumps(inspect("in.wav", Settings(), None)))["channels"]
    assert [(row["verdict"], row["note"]) for row in rows[3:]] == [
        ("ok", "moved 250 ms earlier"),
        ("a copy of channel 1", ""),
    ]
    said = rankdef("enhance", "in.wav", "out.wav").stderr
    assert "channel 4: moved 250 ms earlier; channel 5: a copy of channel 1" in said


def test_a_steady_offset_is_no_clipped_copy():
    samples = np.full((2, RATE), 0.25, np.float32)
    samples[:, -200:] = np.random.default_rng(0).random((2, 200))
    peaks = blocks_of(samples, coarse_stft(RATE).hop).max(2)
    assert clipped_copies(Coarse.of(samples, RATE), [0, 1], peaks.__getitem__) == {}


@pytest.mark.parametrize("off", [during(0, 18.4), during(1.6, 20)], ids=["returns", "dies"])
def test_a_microphone_that_works_for_a_moment_is_no_loopback(off):
    samples = room((speaking(20, 0.5, 20), 60), noise=0.1).T.astype(np.float32)
    samples[3, off] = 1e-6 * np.random.default_rng(0).standard_normal(off.stop - off.start)
    finder, related = LoopbackFinder(RATE, Workers()), np.ones((4, 4), bool)
    assert not finder.cancel([samples], Coarse.of(samples, RATE), [0, 1, 2, 3], related)
