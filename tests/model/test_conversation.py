"""People as they really talk: the level of what must stay, and of what must go."""

import numpy as np
import pytest
import soundfile as sf
from conftest import ROOT
from scenes import (
    MICS,
    RATE,
    decibels,
    during,
    finish,
    hiss,
    level,
    microphone_each,
    play,
    room,
    sdr,
    speaking,
    voice,
)
from scipy.signal import istft, stft

from rankdef_cli import analyse, enhance, enhance_file

CONFIGS = pytest.mark.parametrize("config", ["default", "fast", "asr"])


@CONFIGS
@pytest.mark.parametrize("seconds", [0.3, 0.6])
def test_a_short_reply_is_kept(config, seconds):
    main, reply = speaking(9, 0.5, 4) + speaking(9, 5, 9, 1), speaking(9, 4.2, 4.2 + seconds, 2)
    output = enhance(room((main, 40), (0.7 * reply, 100), noise=0.1), RATE, config=config)
    assert level(main, output) == pytest.approx(0, abs=1.5)
    assert level(0.7 * reply, output) == pytest.approx(0, abs=2.5)


@CONFIGS
def test_both_talkers_of_an_overlap_are_kept(config):
    first, second = speaking(8, 0.5, 6), speaking(8, 2.5, 8, 1)
    output = enhance(room((first, 40), (second, 100), noise=0.1), RATE, config=config)
    for talker in (first, second):
        assert level(talker, output, during(2.5, 6)) == pytest.approx(0, abs=2.5)


@pytest.mark.parametrize("estimator", ["blocking-ls", "non-blocking-ls", "blocking-ml"])
def test_every_estimator_keeps_speech_in_a_noise_that_comes_and_goes(estimator):
    samples, clean = (sf.read(ROOT / f"sample_data/{x}.wav")[0] for x in ("sample", "reference"))
    output = enhance(samples, RATE, estimator=estimator)
    assert level(clean / 0.03, output) == pytest.approx(0, abs=2.5)


def test_a_quiet_talker_beside_a_loud_one_is_kept():
    loud, quiet = speaking(8, 0.5, 5), 0.1 * speaking(8, 5.4, 8, 1)
    output = enhance(room((loud, 40), (quiet, 100), noise=0.02), RATE)
    assert level(quiet, output) == pytest.approx(0, abs=2)


def test_two_talkers_in_one_direction_are_kept():
    near, far = speaking(8, 0.5, 4), 0.5 * speaking(8, 4.3, 8, 1)
    heard = play(near, MICS, 60, echo=0.4) + play(far, MICS, 61, echo=1.2)
    output = enhance(finish(heard + 0.1 * hiss(len(heard), MICS, 140)), RATE)
    for talker in (near, far):
        assert level(talker, output) == pytest.approx(0, abs=2)


def test_a_talker_who_first_speaks_in_a_later_window_is_kept(short_windows):
    early, late = speaking(16, 0.5, 13) + speaking(16, 14.2, 16, 1), speaking(16, 13.2, 14, 2)
    output = enhance(room((early, 40), (late, 100), noise=0.1), RATE)
    assert level(late, output) == pytest.approx(0, abs=2)


@pytest.mark.parametrize(
    ("azimuth", "seed", "noise"), [(100, 2, 0.5), (120, 3, 0.3), (170, 6, 0.5)]
)
def test_a_faint_word_in_a_later_window_is_kept(short_windows, azimuth, seed, noise):
    early, late = speaking(10, 0.5, 7.4) + speaking(10, 8.6, 10, 1), speaking(10, 7.6, 8.2, seed)
    assert level(late, enhance(room((early, 40), (late, azimuth), noise=noise), RATE)) > -5


def test_a_word_that_only_a_beam_lifts_out_of_the_noise_is_kept():
    early, late = speaking(8, 0.5, 5) + speaking(8, 6.4, 8, 1), speaking(8, 5.3, 6.1, 7)
    assert level(late, enhance(room((early, 40), (late, 90), noise=1.2), RATE)) > -6


def test_a_whisper_is_kept():
    said, rng = speaking(8, 4.3, 8, 1), np.random.default_rng(0)
    shapes = np.abs(stft(said, nperseg=64)[2])  # frames too short to hold the pitch
    colours = rng.lognormal(0, 1, (len(shapes), 40)).repeat(101, axis=1)[:, : shapes.shape[1]]
    breath = istft(shapes * colours * stft(rng.standard_normal(len(said)), nperseg=64)[2])[1]
    whisper = 0.3 * breath / breath.std()
    output = enhance(room((speaking(8, 0.5, 4), 40), (whisper, 100), noise=0.05), RATE)
    assert level(whisper, output) == pytest.approx(0, abs=2)


def test_a_talker_who_walks_is_kept_all_the_way():
    clean, steps = speaking(9, 1, 9, 2), [during(1 + n / 2, 1.5 + n / 2) for n in range(16)]
    places = [np.pad(clean[step], (step.start, len(clean) - step.stop)) for step in steps]
    output = enhance(room(*zip(places, range(20, 116, 6), strict=True), noise=0.1), RATE)
    levels = [level(clean, output, step) for step in steps]
    assert min(levels) > -3
    assert max(levels) < 1.5


def test_bangs_from_elsewhere_are_removed():
    clean, bangs = speaking(10, 0.5, 4) + speaking(10, 5.5, 10, 1), np.zeros(10 * RATE)
    knock = np.random.default_rng(0).standard_normal(RATE // 4) * np.exp(-np.arange(4000) / 800)
    for start in (2, 4.6, 7.5):
        bangs[during(start, start + 0.25)] = 6 * knock
    samples = room((clean, 40), (bangs, 100), noise=0.05)
    output, alone = enhance(samples, RATE), during(4.6, 5.1)
    assert decibels(output[alone]) < decibels(samples[alone, 0]) - 12
    assert level(bangs, output) < -15
    assert level(clean, output) == pytest.approx(0, abs=1)


def test_a_crowd_is_lowered_behind_a_talker():
    clean = speaking(8, 2, 8)
    crowd = [(0.12 * voice(8, seed), azimuth) for seed, azimuth in enumerate(range(5, 180, 15), 1)]
    samples = room((clean, 60), *crowd, noise=0)
    output, alone = enhance(samples, RATE), during(0.4, 1.9)
    assert decibels(output[alone]) < decibels(samples[alone, 0]) - 8
    assert level(clean, output) == pytest.approx(0, abs=1.5)


def test_with_a_microphone_each_everybody_has_their_own_level():
    talkers, samples = microphone_each()
    output = enhance(samples, RATE)
    assert level(talkers[0], output) == pytest.approx(0, abs=1)
    assert decibels(output[during(4.3, 8)]) == pytest.approx(
        decibels(samples[during(4.3, 8), 1]), abs=1
    )


def test_a_reference_that_is_given_sets_every_level():
    _, samples = microphone_each()
    output = enhance(samples, RATE, reference=1)
    assert decibels(output[during(4.3, 8)]) == pytest.approx(
        decibels(samples[during(4.3, 8), 0]), abs=1.5
    )


@pytest.mark.parametrize(("azimuth", "lowest"), [(130, -1.5), (138, -6)])
def test_a_talker_in_front_of_the_noise_is_kept(azimuth, lowest):
    """The noise is at 140 degrees."""
    first, second = speaking(8, 1, 4), speaking(8, 4.3, 8, 1)
    output = enhance(room((first, 40), (second, azimuth), noise=0.1), RATE, lead_in=1)
    assert lowest < level(second, output) < 1


def test_talkers_are_told_apart_with_no_predictor():
    first, second = speaking(8, 1, 4), speaking(8, 4.3, 8, 1)
    output = enhance(room((first, 40), (second, 120), noise=0.1), RATE, lead_in=1, taps=0)
    for talker in (first, second):
        assert level(talker, output) == pytest.approx(0, abs=1.5)


def test_doa_removes_a_talker_who_takes_turns_from_elsewhere():
    wanted, other = speaking(8, 0.5, 4), speaking(8, 4.3, 8, 1)
    np.savetxt("mics.csv", MICS)
    output = enhance(room((wanted, 40), (other, 100), noise=0.05), RATE, array="mics.csv", doa=40)
    assert level(wanted, output) == pytest.approx(0, abs=1.5)
    assert level(other, output) < -15


def test_the_report_and_the_dump_hold_every_place():
    first, second = speaking(6, 0.5, 3), speaking(6, 3.3, 6, 1)
    sf.write("in.wav", room((first, 40), (second, 100), noise=0.1), RATE, "FLOAT")
    report = enhance_file("in.wav", "out.wav", dump_psd="psd.npz")
    assert [model["places"] for model in report["detected"]["models"]] == [2]
    with np.load("psd.npz") as dump:
        places = dump["place_steering"][dump["place_models"] == 0]
        np.testing.assert_array_equal(places[0], dump["steering"][0])
    crossed, size = places[..., 3] * places[..., 0].conj(), 2 * places.shape[1] - 2
    lags = np.fft.irfft(crossed / np.abs(crossed), 16 * size).argmax(1) / 16
    cosines = -((lags + size / 2) % size - size / 2) / RATE * 343 / 0.24
    assert sorted(np.degrees(np.arccos(cosines))) == pytest.approx([40, 100], abs=3)
    assert sdr(first + second, sf.read("out.wav")[0]) > 9


def test_the_dump_has_the_noise_matrix_in_every_talkers_turn_and_changes_no_sample():
    samples = room((speaking(6, 0.5, 3.5), 40), (speaking(6, 3.8, 6, 1), 100))
    found = analyse(samples, RATE)
    np.testing.assert_array_equal(found.samples, enhance(samples, RATE))
    times, noise = found.psds["times"], np.abs(found.psds["noise_psd_matrix"][..., 0, 0])
    first, second = (noise[np.abs(times - middle) < 0.8].mean() for middle in (2, 5))
    assert second == pytest.approx(first, rel=0.5)


def test_a_model_is_learned_again_once_its_talker_has_shifted(short_windows):
    before, after = speaking(16, 1, 8), speaking(16, 8, 16, seed=1)
    output = enhance(room((before, 60), (after, 64)), RATE)
    assert sdr(after[during(12, 16)], output[during(12, 16)]) > 10
