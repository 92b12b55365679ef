"""The offset, drift and jumps between two channels."""

import numpy as np
import pytest
import soxr
from scenes import RATE, buzz, during, room, speaking

from rankdef_cli.sync.clock import cut_pieces
from rankdef_cli.sync.fine import Pair, gcc_phat
from rankdef_cli.sync.jumps import find_jumps
from rankdef_cli.sync.line import ONE_ARRAY, ONE_FILE, find_line


def microphones(seconds=12):
    return room((speaking(seconds, 0.3, seconds, source=buzz), 90), noise=0.05).T[:2]


def recorded(sound, seconds, ppm):
    """By a recorder that started so much sooner, and whose clock is so much fast."""
    fast = soxr.resample(sound, RATE, RATE * (1 + ppm * 1e-6))
    return cut_pieces([(round(seconds * RATE), fast[None])], slice(1), 0, len(sound))[0]


def test_gcc_phat_finds_a_delay_whatever_the_levels():
    frequencies, delays = np.arange(4, 125) * 31.25, np.array([-0.012, 0, 0.003])
    levels = np.random.default_rng(0).lognormal(0, 3, (len(frequencies), 1))
    found, fits = gcc_phat(
        levels * np.exp(-2j * np.pi * np.outer(frequencies, delays)), frequencies
    )
    assert found == pytest.approx(delays, abs=2e-5)
    assert fits == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("seconds", "ppm"), [(0.3, 0), (-4.5, 0), (0, 90), (0, 300), (2.2, 1000), (-1, -1500)]
)
def test_a_line_has_the_offset_and_the_drift(seconds, ppm):
    first, second = microphones()
    clock = find_line(
        Pair(recorded(second, seconds, ppm), first, RATE), 6, ONE_FILE, ONE_ARRAY
    ).clock
    assert clock.offset / RATE == pytest.approx(seconds, abs=1e-3)
    assert clock.drift * 1e6 == pytest.approx(ppm, abs=3)


def test_a_jump_is_found_on_a_drifting_line():
    first, second = microphones()
    pair = Pair(np.delete(recorded(second, 0.5, 1000), during(8.5, 8.8)), first, RATE)
    ((at, size),) = find_jumps(pair, find_line(pair, 6, ONE_FILE, ONE_ARRAY)).jumps
    assert at / RATE == pytest.approx(8, abs=0.1)
    assert size / RATE == pytest.approx(-0.3, abs=1e-4)


@pytest.mark.parametrize("shared", ["nothing", "a click", "a jingle"])
def test_the_sides_of_a_call_have_no_line(shared):
    sides = np.array([buzz(24, seed) for seed in (1, 2)])
    if shared == "a click":
        sides[0, 3 * RATE] = sides[1, 4 * RATE] = 200
    if shared == "a jingle":
        sides[0, during(2, 5)] = sides[1, during(9, 12)] = buzz(3, 3)
    assert find_line(Pair(*sides, RATE), 12, ONE_FILE, ONE_ARRAY) is None
