"""`--level` and `--max-reduction`."""

import functools
import io

import numpy as np
import pytest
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
    scene,
    speaking,
    tune,
    voice,
)

from rankdef_cli import analyse, enhance
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.findings import Findings, Turn
from rankdef_cli.finish.control import GainControl
from rankdef_cli.finish.levelling import level_gains
from rankdef_cli.finish.meter import Meter
from rankdef_cli.io.spool import Stems

pytestmark = pytest.mark.filterwarnings("ignore::rankdef_cli.RankdefWarning")


def loudness(samples, start, stop):
    return Meter.of([samples[during(start, stop)]], RATE).loudness()


@functools.cache
def uneven():
    """The second talker is 14 dB down. Both pause from 3.5 to 5 s, and speak at once from 9 s."""
    first = speaking(11, 0.5, 3.5) + speaking(11, 9, 11, 4)
    second = 0.2 * speaking(11, 5, 11, 1)
    samples = room((first, 100), (second, 40), noise=0.02)
    return (first, second), enhance(samples, RATE), analyse(samples, RATE, level=True)


def test_talkers_come_out_equally_loud_in_the_output_the_tracks_and_the_report():
    _, plain, found = uneven()
    assert loudness(plain, 0.5, 3.5) - loudness(plain, 5, 9) > 12
    for one, other in ([found.samples] * 2, found.tracks.values()):
        assert loudness(one, 0.5, 3.5) == pytest.approx(loudness(other, 5, 9), abs=1.5)
    reported = [talker["level_db"] for talker in found.report["detected"]["talkers"]]
    measured = [decibels(found.samples[during(*span)]) for span in ((0.5, 3.5), (5, 9))]
    assert reported == pytest.approx(measured, abs=1.5)


def test_two_who_speak_at_once_are_both_levelled():
    (first, second), plain, found = uneven()
    both = during(9.2, 11)
    raised = [level(x, found.samples, both) - level(x, plain, both) for x in (first, second)]
    assert raised[0] < 0
    assert raised[1] > 6


def test_a_pause_is_not_raised_and_the_gain_never_jumps():
    _, plain, found = uneven()
    assert decibels(found.samples[during(4, 4.7)]) <= decibels(plain[during(4, 4.7)])
    levelled, plain = (x[during(0, 8.5)].reshape(-1, 80) for x in (found.samples, plain))
    gains = 10 * np.log10(np.vecdot(levelled, levelled) / np.vecdot(plain, plain))
    assert np.abs(np.diff(gains)).max() < 2


@pytest.mark.parametrize("options", [{}, {"channels": "1"}, {"config": "paper", "array": MICS}])
def test_a_talker_who_leans_away_is_followed(options):
    leaning = 10 ** (np.interp(np.arange(9 * RATE) / RATE, [4, 5], [0, -12]) / 20)
    samples = room((speaking(9, 0.5, 9) * leaning, 60), noise=0.02)
    output = enhance(samples, RATE, level=True, **options)
    assert loudness(output, 6, 9) == pytest.approx(loudness(output, 0.5, 3.5), abs=1.5)


def test_what_is_no_sure_voice_is_not_followed_upward():
    sound = 0.03 * voice(8) * np.where(np.arange(8 * RATE) < 4 * RATE, 1, 0.2)
    (stems := Stems(io.BytesIO)).add(0, 0, sound)
    findings = Findings(samples=len(sound), members={"talker1": [0]}, turns=[Turn(0, 8, "talker1")])
    late = []
    for stop in (8, 4):
        findings.voiced = [(0, stop)]
        late.append(level_gains(stems, findings, RATE).during(6 * RATE, 7 * RATE, "talker1"))
    assert late[0].min() > 3
    assert late[1].max() == pytest.approx(1)


def test_lavaliers_of_other_gains_are_levelled_without_clipping():
    samples = microphone_each()[1] * [1, 0.2]
    output = enhance(samples * 0.95 / np.abs(samples).max(), RATE, level=True)
    assert loudness(output, 0.5, 4) == pytest.approx(loudness(output, 4.3, 8), abs=1.5)
    assert np.abs(output).max() < 0.9


def test_live_levels_within_two_seconds_and_lets_go_in_a_pause():
    plain = 0.03 * (speaking(9, 0.5, 3.5) + 0.2 * speaking(9, 3.5, 7, 1))
    plain += 1e-5 * np.random.default_rng(0).standard_normal(len(plain))
    control = GainControl(Stft(RATE, 640, 160), None, level=True)
    levelled = np.concatenate([control(block) for block in plain.reshape(-1, 320)])
    assert loudness(levelled, 5.5, 7) == pytest.approx(loudness(levelled, 1.5, 3.5), abs=3)
    assert decibels(levelled[during(8.5, 9)]) <= decibels(plain[during(8.5, 9)]) + 1


@pytest.mark.parametrize(
    "options",
    [
        {"reference": 3},
        {"config": "live"},
        {"config": "paper", "array": MICS},
        {"config": "paper", "array": MICS, "doa": 60, "lead_in": 0.5},
    ],
)
def test_no_reduction_gives_the_reference_with_its_offset(options):
    samples = scene(seconds=1.5).samples + 0.01
    output = enhance(samples, RATE, max_reduction=0, **options)
    np.testing.assert_allclose(output, samples[:, options.get("reference", 1) - 1], atol=1e-12)


def test_so_it_does_over_several_windows_and_with_its_loopback(short_windows):
    playback = tune(9)
    heard = play(speaking(9, 0.5, 9), MICS, 60) + play(playback, MICS, 130)
    samples = np.c_[finish(heard + 0.05 * hiss(len(heard), MICS, 140)), 0.1 * playback]
    output = enhance(samples, RATE, max_reduction=0, loopback=5, config="fast")
    np.testing.assert_allclose(output, samples[:, 0], atol=1e-12)


def test_no_reduction_keeps_both_sides_of_a_call():
    sides = finish(np.c_[speaking(4, 2, 4), speaking(4, 0.5, 2.5, 1)])
    np.testing.assert_allclose(enhance(sides, RATE, max_reduction=0), sides.sum(1), atol=1e-12)


def test_the_noise_falls_by_the_reduction_and_the_speech_stays():
    made = scene()
    plain, found = enhance(made.samples, RATE), analyse(made.samples, RATE, max_reduction=12)
    share, noise = 10 ** (-12 / 20), during(0.1, 0.5)
    np.testing.assert_allclose(found.samples, (1 - share) * plain + share * made.samples[:, 0])
    assert decibels(found.samples[noise]) - decibels(made.samples[noise, 0]) == pytest.approx(
        -12, abs=0.7
    )
    np.testing.assert_allclose(found.tracks["talker1"], found.samples, atol=1e-6)
