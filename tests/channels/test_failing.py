"""The channel that fails is the one that is left out."""

import numpy as np
import pytest
from scenes import RATE, decibels, during, level, microphone_each, room, scene, speaking
from scipy.signal import butter, lfilter
from test_channels import run, white

from rankdef_cli.channels.coarse import Coarse
from rankdef_cli.channels.corrupt import mend_corrupt
from rankdef_cli.channels.knobs import turned

pytestmark = pytest.mark.filterwarnings("ignore::rankdef_cli.RankdefWarning")

CLEAN = speaking(8, 0.5, 3) + speaking(8, 4.5, 7.5, 1)
HEARD = room((CLEAN, 60), noise=0.1)


def knob(samples, rows, gain):
    samples = samples.copy()
    samples[during(3.5, 8), rows] *= gain
    return samples


def gusts(length):
    swell = np.sin(2.5 * np.arange(length) / RATE).clip(0) ** 2
    return 3 * lfilter(*butter(2, 300, fs=RATE), white(length)) * swell


@pytest.mark.parametrize("gain", [4, 0.25])
@pytest.mark.parametrize(("mics", "rows"), [(2, [0]), (2, [1]), (3, [0]), (4, [2]), (4, [2, 3])])
def test_a_turned_knob_is_put_down_to_its_own_channel(mics, rows, gain):
    found = turned(Coarse.of(knob(HEARD[:, :mics], rows, gain).T, RATE), list(range(mics)))
    assert found == dict.fromkeys(rows, pytest.approx(12, abs=1.5))


def test_talkers_and_noises_nearby_are_no_knob():
    fan = HEARD.copy()
    fan[during(3.5, 8), 1] += 0.02 * white(round(4.5 * RATE))
    for samples in (microphone_each()[1], fan, knob(HEARD, slice(None), 4)):
        assert turned(Coarse.of(samples.T, RATE), list(range(samples.shape[1]))) == {}


@pytest.mark.parametrize("row", [0, 1])
def test_the_output_does_not_follow_one_knob(row):
    found, warnings, output = run(knob(HEARD, row, 4))
    assert found["channels_used"] == [2 - row, 3, 4]
    assert warnings == f"channel {row + 1} is turned up or down by 12 dB part-way; left out"
    assert abs(level(CLEAN, output, during(4.5, 7.5))) < 2


@pytest.mark.parametrize("row", [0, 1])
@pytest.mark.parametrize("fault", ["wind", "crackle"])
def test_of_two_channels_the_sound_one_is_kept(row, fault):
    samples, wind = HEARD[:, [0, 3]], gusts(len(HEARD))
    samples[:, row] += wind if fault == "wind" else 5 * wind * (white(len(wind), seed=1) > 1.5)
    found, _, output = run(samples)
    assert found["channels_used"] == [2 - row]
    assert decibels(output) < decibels(HEARD[:, 0])


@pytest.mark.parametrize("config", ["fast", "live"])
@pytest.mark.parametrize("mics", [1, 4])
def test_a_corrupt_sample_is_mended(config, mics):
    samples = scene(seconds=2).samples[:, :mics].copy()
    expected = run(samples, config=config)[2]
    samples[20000, -1] = -1e30
    _, warnings, output = run(samples, config=config)
    assert f"channel {mics} has a corrupt sample at 1.250 s; mended" in warnings
    assert decibels(output - expected) < decibels(expected) - 20


def test_only_lone_samples_over_full_scale_are_corrupt():
    samples = 1e-3 * white(3, 100)
    samples[0, 10], samples[1, [0, 99]] = 0.9, [1e20, -3]
    assert mend_corrupt(samples) == [(1, 0), (1, 99)]
    assert (samples[0, 10], np.abs(samples[1]).max() < 0.01) == (0.9, True)
    samples[2] += 1e4 * np.sinc(0.9 * (np.arange(100) - 50))  # a click, through a converter
    assert mend_corrupt(samples) == []


def test_a_run_of_garbage_is_mended():
    samples = 1e-3 * white(2, 1000)
    samples[1, 500:520] = np.geomspace(1e3, 1e38, 20)
    assert mend_corrupt(samples) == [(1, index) for index in range(500, 520)]
    assert np.abs(samples).max() < 0.01


@pytest.mark.parametrize("count", [2, 50])
def test_a_loud_sound_that_starts_after_digital_silence_is_not_corrupt(count):
    assert mend_corrupt(np.pad(1e9 * white(1, count), ((0, 0), (320 - count, 0)))) == []
