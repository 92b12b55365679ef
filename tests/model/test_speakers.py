"""Which places are one talker's, from steering vectors and activities made to order."""

from dataclasses import replace

import numpy as np
import pytest
from scenes import gaussian, line

from rankdef_cli.channels.levels import ChannelMap
from rankdef_cli.dsp.acoustics import diffuse_coherence, direct_steering
from rankdef_cli.dsp.linalg import loaded
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.model.model import idle_model
from rankdef_cli.model.speakers import MOST_TALKERS, Speakers

STFT = Stft.design(16000, 44, 0.75)


def towards(mics, *azimuths):
    return np.array([direct_steering(mics, STFT.frequencies, azimuth=x) for x in azimuths])


def assign(roster, steering, coherence=None, activity=None):
    """By default the field is white, and the places speak one after the other."""
    places, bins, mics = steering.shape
    model = replace(idle_model(bins, mics, 0), steering=steering)
    model = model if coherence is None else replace(model, coherence=coherence)
    activity = np.eye(places).repeat(200, 1) if activity is None else activity
    return roster.assign(model, ChannelMap(tuple(range(mics)), (1.0,) * mics, 0, 1.0), activity)


def test_a_talker_keeps_their_number_in_any_order_and_after_an_absence():
    roster, mics = Speakers(STFT), line(4)
    assert assign(roster, towards(mics, 40, 100, 43)) == (0, 1, 0)
    assert assign(roster, towards(mics, 140)) == (2,)
    assert assign(roster, towards(mics, 102, 138, 38)) == (1, 2, 0)


def test_a_directional_noise_does_not_make_places_alike():
    mics = line(4)
    noises = towards(mics, 10, 170)
    coherence = loaded(np.einsum("kbi,kbj->bij", noises, noises.conj()), 1e-3)
    assert assign(Speakers(STFT), towards(mics, 60, 90, 120), coherence) == (0, 1, 2)


@pytest.mark.parametrize(("sign", "talkers"), [(1, 1), (-1, 2)])
def test_like_places_are_two_talkers_if_they_take_cells_from_each_other(sign, talkers):
    mics, syllables = line(4, 0.02), 0.3 * np.sin(np.arange(600) / 4)
    coherence = loaded(diffuse_coherence(mics, STFT.frequencies), 1e-2)
    activity = 0.4 + np.array([syllables, sign * syllables])
    assert len(set(assign(Speakers(STFT), towards(mics, 80, 95), coherence, activity))) == talkers


def test_a_faint_place_joins_a_talker():
    activity = np.eye(2).repeat(200, 1) * [[1], [0.1]]
    assert assign(Speakers(STFT), towards(line(4), 40, 100), activity=activity) == (0, 0)


def test_the_talkers_are_bounded():
    roster, rng = Speakers(STFT), np.random.default_rng(0)
    found = {x for _ in range(9) for x in assign(roster, gaussian(rng, 5, 353, 4))}
    assert found == set(range(MOST_TALKERS))


def test_like_places_are_parted_to_reach_the_count_that_was_given():
    steering = towards(line(4), 80, 82, 91)
    assert assign(Speakers(STFT), steering) == (0, 0, 0)
    assert assign(Speakers(STFT, wanted=2), steering) == (0, 0, 1)
    assert assign(Speakers(STFT, wanted=3), steering) == (0, 0, 1)


def test_neighbours_are_nearer_than_those_across_the_room():
    roster = Speakers(STFT)
    assert assign(roster, towards(line(4), 75, 97, 170)) == (0, 1, 2)
    assert roster.nearness[0, 1] > 0.2 > 0.03 > roster.nearness[0, 2]
