"""The default config, told nothing about the array."""

from contextlib import nullcontext

import numpy as np
import pytest
import soundfile as sf
from scenes import (
    MICS,
    RATE,
    buzz,
    decibels,
    during,
    hiss,
    room,
    scene,
    sdr,
    speaking,
    spectral_sdr,
    voice,
)

from rankdef_cli import RankdefWarning, enhance, enhance_file


def detected(samples, **options):
    sf.write("in.wav", samples, RATE, "FLOAT")
    return enhance_file("in.wav", "out.wav", **options)["detected"], sf.read("out.wav")[0]


@pytest.mark.parametrize(
    ("shape", "options", "gain"),
    [
        ({}, {}, 7),
        ({}, {"config": "fast"}, 6),
        ({}, {"config": "asr"}, 6),
        ({}, {"noise": "0:0.6"}, 7),
        ({"mics": 2}, {}, 4),
        ({"lead_in": 0}, {}, 6),
        ({"seconds": 1.5}, {}, 6),
        ({"mics": 16, "seconds": 1.5}, {}, 8),
        ({"mics": 32, "seconds": 1.5}, {}, 8),
    ],
)
def test_speech_comes_out_cleaner_undelayed_and_at_its_level(shape, options, gain):
    given = scene(**shape)
    output = enhance(given.samples, RATE, strict=True, **options)
    assert sdr(given.clean, output) > sdr(given.clean, given.samples[:, 0]) + gain
    # Many microphones and a second of speech give a rough steering vector, and so a rough level.
    excess = 4.5 if given.samples.shape[1] >= 16 else 1
    assert -1 < decibels(output) - decibels(given.clean) < excess


def test_the_predictor_adds_to_the_filter():
    given = scene(seconds=6)
    assert (
        sdr(given.clean, enhance(given.samples, RATE))
        > sdr(given.clean, enhance(given.samples, RATE, taps=0)) + 1
    )


@pytest.mark.parametrize("lead_in", [0.2, 0.6, 2.0])
@pytest.mark.parametrize("zeros", [0, 0.5])
def test_the_lead_in_is_found(lead_in, zeros):
    samples = np.pad(scene(seconds=4, lead_in=lead_in).samples, ((round(zeros * RATE), 0), (0, 0)))
    found, _ = detected(samples)
    assert found["noise_source"] == "lead-in"
    assert found["lead_in"] == pytest.approx(zeros + lead_in, abs=0.08)


def test_without_a_lead_in_the_pauses_are_used():
    found, _ = detected(scene(lead_in=0).samples)
    assert (found["noise_source"], found["lead_in"]) == ("pauses", None)


def test_noise_from_late_in_the_file_or_from_another(short_windows):
    clean = speaking(12, 0, 10)
    samples = room((clean, 60))
    sf.write("noise.wav", samples[during(10.6, 12)], RATE, "FLOAT")
    for options in ({"noise": [(10.6, 12)]}, {"noise_file": "noise.wav"}):
        found, output = detected(samples, **options)
        assert found["noise_source"] == "given"
        assert sdr(clean, output) > 10


def test_a_lead_in_that_holds_the_talker_is_noticed_and_survived():
    given = scene(seconds=5)
    with pytest.warns(RankdefWarning, match="seems to hold the talker"):
        output = enhance(given.samples, RATE, lead_in=2)
    assert sdr(given.clean, output) > 10


def test_a_voice_in_the_lead_in_is_noise():
    clean = speaking(6, 2, 6)
    samples = room((clean, 60), (speaking(6, 0, 6, seed=5), 110), noise=0.03)
    assert sdr(clean, enhance(samples, RATE, lead_in=2, strict=True)) > 8


@pytest.mark.parametrize("windowed", [False, True])
def test_talkers_who_take_turns_are_each_followed(windowed, request):
    if windowed:
        request.getfixturevalue("short_windows")
    first, second = speaking(14, 1, 5) + speaking(14, 10, 14, 1), speaking(14, 5.3, 9.7, 2)
    output = enhance(room((first, 40), (second, 95)), RATE)
    for part in (during(1, 5), during(5.3, 9.7), during(10, 14)):
        clean = 0.03 * (first + second)[part]
        assert sdr(clean, output[part]) > 9
        assert decibels(output[part]) == pytest.approx(decibels(clean), abs=1.5)


def test_no_click_or_jump_where_windows_meet(short_windows):
    clean = 0.03 * speaking(16, 1, 16)
    output = enhance(room((clean / 0.03, 60)), RATE)
    seconds = [during(second, second + 1) for second in range(1, 16)]
    assert np.ptp([decibels(output[part]) - decibels(clean[part]) for part in seconds]) < 1.5
    assert min(sdr(clean[part], output[part]) for part in seconds) > 9
    assert np.abs(output - clean).max() < 0.5 * np.abs(clean).max()


@pytest.mark.parametrize("windowed", [False, True])
def test_a_noise_that_starts_later_is_removed(windowed, request):
    if windowed:
        request.getfixturevalue("short_windows")
    clean, late = speaking(16, 1, 16, 1), hiss(16 * RATE, MICS, 100, seed=7, echo=0.3)
    late[: 7 * RATE] = 0
    output = enhance(room((clean, 40), noise=0.1) + 0.015 * late, RATE, lead_in=1)
    assert sdr(clean[10 * RATE :], output[10 * RATE :]) > 9


@pytest.mark.parametrize("speech_first", [True, False])
@pytest.mark.filterwarnings("ignore:.*no talker")
def test_a_minute_without_speech(speech_first):
    clean = speech_first * speaking(70, 1, 5) + speaking(70, 66, 70, 1)
    samples = room((clean, 60))
    output = enhance(samples, RATE, lead_in=1)
    assert decibels(output[during(6, 65)]) < decibels(samples[during(6, 65), 0]) - 10
    assert sdr(clean[during(66, 67)], output[during(66, 67)]) > 9


@pytest.mark.parametrize("second_starts", [1, 4])
@pytest.mark.parametrize("wanted", [0, 1])
def test_doa_chooses_between_talkers(wanted, second_starts):
    # Two who overlap throughout are told apart in their gaps, which `voice` has evened out.
    source = buzz if second_starts == 1 else voice
    voices = [
        speaking(7, 1, 8 - second_starts, 0, source),
        speaking(7, second_starts, 7, 3, source),
    ]
    np.savetxt("mics.csv", MICS)
    output = enhance(
        room((voices[0], 45), (voices[1], 105), noise=0.05),
        RATE,
        array="mics.csv",
        doa=(45, 105)[wanted],
    )
    assert sdr(voices[wanted], output) > 5


@pytest.mark.parametrize("room", [{}, {"noise": 1, "echo": 1.5}])
def test_a_true_geometry_costs_nothing_and_a_wrong_doa_is_noticed(room):
    given = scene(**room)
    np.savetxt("mics.csv", given.positions)
    plain = enhance(given.samples, RATE)
    np.testing.assert_array_equal(enhance(given.samples, RATE, array="mics.csv", doa=60), plain)
    with pytest.warns(RankdefWarning, match="no talker found at --doa"):
        np.testing.assert_array_equal(
            enhance(given.samples, RATE, array="mics.csv", doa=100), plain
        )


def test_one_talker_whose_spectrum_changes_keeps_one_model():
    spectrum = np.fft.rfft(speaking(7, 1, 7))
    low = np.fft.irfft(spectrum * (np.arange(len(spectrum)) < 7 * 1000))
    clean = np.r_[low[: 4 * RATE], 3 * (np.fft.irfft(spectrum) - 0.9 * low)[4 * RATE :]]
    assert len(detected(room((clean, 60)))[0]["models"]) == 1


def test_noise_that_the_array_cannot_lower_gets_no_predictor():
    rng, clean = np.random.default_rng(0), speaking(3, 1, 2.5)
    both = (clean + 0.3 * rng.standard_normal(len(clean)))[:, None]
    found, output = detected(0.03 * (both + 0.05 * rng.standard_normal((len(clean), 2))))
    assert found["models"][0]["taps"] == 0
    assert sdr(clean, output) > sdr(clean, both[:, 0])


@pytest.mark.parametrize("mics", [2, 8])
def test_a_clean_close_recording_is_left_alone(mics):
    given = scene(mics=mics, noise=0, echo=0)
    output = enhance(given.samples, RATE)
    assert spectral_sdr(given.clean, output) > 35
    assert decibels(output) == pytest.approx(decibels(given.clean), abs=0.2)


def spoil(samples, fault):
    samples, rng = samples.copy(), np.random.default_rng(0)
    first, half = samples[:, 0], len(samples) // 2
    first[:] = {
        "dead": 0 * first + 0.01,
        "hiss": first.std() * rng.standard_normal(len(first)),
        "clipped": np.clip(20 * first, -0.3, 0.3),
        "dies": np.r_[first[:half], 0 * first[half:]],
        "turns to hiss": np.r_[first[:half], first.std() * rng.standard_normal(half)],
    }[fault]
    return samples


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("dead", "dead"),
        ("hiss", "unrelated"),
        ("clipped", "clipped"),
        ("dies", "failing"),
        ("turns to hiss", "failing"),
    ],
)
def test_a_bad_channel_is_named_and_left_out(fault, reason):
    samples = scene(mics=5, seconds=4).samples
    with pytest.warns(RankdefWarning, match=f"channel 1 is {reason}"):
        found, output = detected(spoil(samples, fault))
    assert (found["channels_used"], found["reference"]) == ([2, 3, 4, 5], 2)
    assert sdr(enhance(samples[:, 1:], RATE), output) > 40


def test_duplicates_and_mixes_are_left_out():
    samples = scene().samples
    with pytest.warns(RankdefWarning, match="is a (copy|mix) of"):
        found, _ = detected(np.c_[samples, -0.5 * samples[:, 1], samples.mean(1)])
    assert found["channels_used"] == [1, 2, 3, 4]


def test_a_reference_that_dies_in_a_later_window_leaves_the_level_steady(short_windows):
    clean = 0.03 * speaking(16, 1, 16)
    samples = room((clean / 0.03, 90)) * [1, 5, 5, 5]
    samples[9 * RATE :, 0] = 0
    with pytest.warns(RankdefWarning, match="channel 1"):
        output = enhance(samples, RATE)
    assert sdr(clean, output) > 9


def test_gains_polarity_and_offsets_cost_nothing():
    samples = scene().samples
    output = enhance(samples * [1, -1, 0.01, 8] + [0.1, 0, -0.02, 0.3], RATE, strict=True)
    assert sdr(enhance(samples, RATE), output) > 35


@pytest.mark.parametrize("copies", [1, 2])
def test_one_channel_gets_the_single_channel_filter(copies):
    given = scene(echo=0)
    with pytest.warns(RankdefWarning, match="a copy") if copies > 1 else nullcontext():
        output = enhance(given.samples[:, [0] * copies], RATE, strict=copies == 1)
    assert sdr(given.clean, output) > sdr(given.clean, given.samples[:, 0]) + 2


def test_threads_do_not_change_a_bit():
    samples = scene(mics=8).samples
    np.testing.assert_array_equal(
        enhance(samples, RATE, threads=1), enhance(samples, RATE, threads=3)
    )
