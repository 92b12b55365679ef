"""Which talkers are one person, how many there are, and whose microphone is whose."""

import numpy as np
import pytest
import soundfile as sf
from conftest import rankdef
from scenes import MICS, RATE, VOICES, during, level, line, microphone_each, play, room, speaking
from scenes import finish as with_sensor_noise
from scipy.signal import resample_poly

from rankdef_cli import RankdefError, RankdefWarning, analyse, enhance, enhance_file
from rankdef_cli.dsp.linalg import power
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.filters.people import Person, join_people, own_channels
from rankdef_cli.network.voiceprint import Voiceprint, step_vectors
from training.example import STORED_PRINT, example_shapes


def voiceprint(degrees, seconds=3):
    """Those of one voice are about 45 degrees apart, and those of two about 80."""
    return Voiceprint(seconds * np.cos(np.radians([degrees, degrees - 90])), seconds)


def groups(people, *, near=0.0, together=0.0, count=None):
    pairs = [(n, n + 1) for n in range(len(people))]
    people = [Person({n: turns}, voice) for n, (turns, voice) in enumerate(people)]
    joined = join_people(people, dict.fromkeys(pairs, near), dict.fromkeys(pairs, together), count)
    return [sorted(person.turns) for person in joined]


HANDED, PAUSED = ([(0, 4.1)], [(3.9, 8)]), ([(0, 4)], [(4.5, 8)])
IN_TURNS, AT_ONCE = ([(0, 2), (4, 6)], [(2, 4), (6, 8)]), ([(0, 6)], [(2, 8)])


@pytest.mark.parametrize(
    ("turns", "degrees", "near", "together", "people"),
    [
        (HANDED, 65, 0.4, 0.15, 1),
        (HANDED, 90, 0.4, 0.15, 2),  # the voice differs
        (PAUSED, 45, 0.4, 0, 1),
        (PAUSED, 70, 0.4, 0, 2),  # neighbours on a sofa
        (HANDED, 45, 0, 0.15, 2),  # nobody crosses the room in no time
        (([(0, 4)], [(9, 13)]), 30, 0, 0, 1),  # a change of seats
        (IN_TURNS, 30, 0, 0, 2),
        (AT_ONCE, 30, 0.4, 1.5, 2),
    ],
)
def test_the_evidence_adds_up(turns, degrees, near, together, people):
    pair = [(turns[0], voiceprint(0)), (turns[1], voiceprint(degrees))]
    assert len(groups(pair, near=near, together=together)) == people


def test_a_thump_at_the_end_of_a_walk_is_no_other_voice():
    walk = [([(0, 4.1)], voiceprint(0)), ([(3.9, 4.5)], voiceprint(95, seconds=0.4))]
    assert groups(walk, near=0.4, together=0.1) == [[0, 1]]


def test_a_walk_may_go_on_in_a_pause_by_a_stride_that_would_part_two_who_sit():
    turns = [(0, 2.1)], [(1.9, 4)], [(4.4, 6.1)], [(5.9, 8)]
    people = [Person({n: x}, voiceprint(63 * (n > 1), 2)) for n, x in enumerate(turns)]
    near, together = {(0, 1): 0.3, (1, 2): 0.09, (2, 3): 0.3}, {(0, 1): 0.15, (2, 3): 0.15}
    assert len(join_people(people, near, together, None)) == 1
    seated = [Person({n: x}, voiceprint(63 * n, 4)) for n, x in enumerate(PAUSED)]
    assert len(join_people(seated, {(0, 1): 0.09}, {}, None)) == 2


def test_a_count_joins_the_likeliest_and_stops_there():
    three = [([(10 * n, 10 * n + 4)], voiceprint(x)) for n, x in enumerate((0, 120, 70))]
    assert groups(three) == [[0], [1], [2]]
    assert groups(three, count=2) == [[0], [1, 2]]
    walk = [(turns, voiceprint(0)) for turns in HANDED]
    assert groups(walk, near=0.4, together=0.1, count=2) == [[0], [1]]


def test_numpy_gives_the_print_that_torch_gave():
    vector = step_vectors(example_shapes()).mean(0)
    np.testing.assert_allclose(vector, np.load(STORED_PRINT), atol=1e-4)


@pytest.mark.parametrize(("rate", "gain"), [(8000, 1), (16000, 1e-4), (48000, 100)])
def test_a_voice_is_known_again_at_any_rate_and_level(rate, gain):
    def heard(sound, rate):
        stft, sound = Stft.design(rate, 44, 0.75), resample_poly(sound, rate, RATE)
        powers = power(stft.analyse(sound[None].astype("f4"))[..., 0])
        return Voiceprint.of(powers, np.ones(powers.shape[1]), stft)

    one, other = (sf.read(path)[0] for path in VOICES)
    known = heard(one[during(0, 4)], RATE)
    assert known.odds(heard(gain * one[during(4, 8)], rate)) > 1
    assert known.odds(heard(gain * resample_poly(other[during(0, 4)], 5, 4), rate)) < -1


def test_one_who_walks_is_one_talker_with_one_whole_track(monkeypatch):
    clean, mics = speaking(8, 0.5, 8), line(6, 0.12)
    steps = np.interp(np.arange(len(clean)) / RATE, [1, 7.5], [0, 10])
    fades = [(1 - np.abs(steps - step)).clip(0) for step in range(11)]
    heard = sum(play(clean * x, mics, 30 + 12 * n, echo=0.4) for n, x in enumerate(fades))
    found = analyse(with_sensor_noise(heard), RATE)
    assert [turn[0] for turn in found.turns] == ["talker1"]
    for second in range(1, 8):
        part = during(second, second + 1)
        own, mixed = (level(clean, x, part) for x in (found.tracks["talker1"], found.samples))
        assert own == pytest.approx(mixed, abs=1.5)
    monkeypatch.setattr("rankdef_cli.filters.turns.join_people", lambda people, *_: people)
    assert len(analyse(with_sensor_noise(heard), RATE).tracks) > 1


def test_talkers_settles_the_count_and_leaves_the_output_alone():
    samples = room((speaking(6, 0.5, 3), 100), (speaking(6, 3.3, 6, 1), 40), noise=0.05)
    one = analyse(samples, RATE, talkers=1, config="fast")
    assert {turn[0] for turn in one.turns} == set(one.tracks) == {"talker1"}
    np.testing.assert_array_equal(one.samples, enhance(samples, RATE, config="fast"))
    with pytest.warns(RankdefWarning, match="--talkers is 9, but only . can be told apart"):
        enhance(samples, RATE, talkers=9, config="fast")
    with pytest.raises(RankdefError, match=r"--talkers .* cannot be causal"):
        enhance(samples, RATE, talkers=2, config="live", array=MICS)


@pytest.mark.parametrize(
    ("snrs", "channels"),
    [
        ([{1: 30, 2: 12}, {1: 12, 2: 30}], [1, 2]),
        ([{1: 30, 2: -8}, {1: 12, 2: 10}], [1, 2]),  # the second microphone is noisy
        ([{1: 20, 2: 20, 3: 35}, {1: 20, 2: 19, 3: 18}], [3, None]),  # a pair, and one lavalier
        ([{1: 20, 2: 19}, {1: 19, 2: 20}], [None, None]),
        ([{2: 20}, {1: 5}], [2, 1]),  # a call
        ([{1: 10, 2: 30}], [2]),
        ([{}], [None]),
    ],
)
def test_whose_microphone_is_whose(snrs, channels):
    assert own_channels(snrs) == channels


def test_the_report_names_each_talkers_channel_and_file(recording):
    samples = microphone_each()[1]
    sf.write("mic_b.wav", samples[:, 0], RATE)
    sf.write("mic_a.wav", 0.2 * samples[:, 1], RATE)
    talkers = enhance_file("mic_*.wav", "out.wav", config="fast")["detected"]["talkers"]
    assert [(x["channel"], x["file"]) for x in talkers] == [(2, "mic_b.wav"), (1, "mic_a.wav")]
    text = rankdef("inspect", "mic_*.wav", "--config", "fast").stdout.decode()
    assert "on channel 2, in mic_b.wav" in text
    assert "--level makes them equally loud" in text
    (alone,) = enhance_file("in.wav", "out.wav", config="fast")["detected"]["talkers"]
    assert (alone["channel"], alone["file"]) == (None, None)
