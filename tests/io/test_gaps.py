"""Time stamps: what was lost becomes silence, and jitter changes nothing."""

import numpy as np
import pytest

from rankdef_cli.io.audio.gaps import in_step

RATE, FRAME, COUNT = 8000, 160, 400
SOUND = np.arange(1.0, FRAME * COUNT + 1)
FRAMES = np.arange(COUNT)


def placed(lags, warn=pytest.fail):
    """SOUND, with each frame stamped that many seconds late."""
    stamps = 999 + FRAMES * FRAME + np.rint(lags * RATE).astype(int)
    frames = zip(stamps.tolist(), SOUND.reshape(COUNT, FRAME, 1), strict=True)
    return np.concatenate(list(in_step(frames, RATE, 60, warn)))[:, 0]


@pytest.mark.parametrize(
    "gaps", [{100: 0.01}, {1: 0.02}, {399: 0.09}, {100: 0.02, 102: 0.04, 103: 0.02}, {9: 30}]
)
def test_a_gap_is_silence_in_its_place(gaps):
    lags = sum(seconds * (frame <= FRAMES) for frame, seconds in gaps.items())
    places = np.repeat([frame * FRAME for frame in gaps], [round(x * RATE) for x in gaps.values()])
    np.testing.assert_array_equal(placed(lags), np.insert(SOUND, places, 0))


@pytest.mark.parametrize(
    "lags",
    [
        np.random.default_rng(0).uniform(-0.04, 0.04, COUNT),
        0.03 * np.sin(FRAMES / 30),
        FRAMES % 20 * -0.004,
        900.0 * (FRAMES == 77),
        FRAMES * 0.0002,
        -5.0 * (FRAMES > 200),
    ],
    ids=["jitter", "wander", "bursts", "one wrong stamp", "drift", "a new clock"],
)
def test_what_is_no_gap(lags):
    np.testing.assert_array_equal(placed(lags), SOUND)


def test_a_gap_is_found_through_jitter():
    sound = placed(0.04 * (FRAMES >= 200) + np.random.default_rng(0).uniform(0, 0.01, COUNT))
    (silent,) = np.nonzero(sound == 0)
    assert (silent[0], np.ptp(silent) + 1) == (200 * FRAME, len(silent))
    assert len(silent) == pytest.approx(0.04 * RATE, abs=0.001 * RATE)


@pytest.mark.parametrize("sign", [1, -1])
def test_drift_is_made_up_for_at_a_tenth_of_a_second(sign):
    added = len(placed(sign * FRAMES / COUNT * 0.18)) - len(SOUND)
    assert added == pytest.approx(sign * 0.1 * RATE, abs=0.001 * RATE)


def test_a_jump_that_is_too_long_is_told():
    warnings = []
    np.testing.assert_array_equal(placed(61.0 * (FRAMES > 200), warnings.append), SOUND)
    assert warnings == ["its clock jumps ahead by 61 s, which is not filled with silence"]


def test_gaps_at_every_frame_add_only_so_much():
    warnings = []
    sound = placed(50.0 * FRAMES, warnings.append)
    np.testing.assert_array_equal(sound[sound > 0], SOUND)
    assert len(sound) <= 60 * RATE + 21 * len(SOUND)
    assert "its clock jumps ahead by 50 s, which is not filled with silence" in warnings


def test_a_long_gap_is_filled_and_told():
    frames, warnings = iter([(0, np.ones((RATE, 1))), (100 * RATE, np.ones((RATE, 1)))]), []
    assert sum(map(len, in_step(frames, RATE, 600, warnings.append))) == 101 * RATE
    assert warnings == ["its sound has a gap of 99 s, which is filled with silence"]
