"""A screen recorder's streams, and a device's playback."""

import numpy as np
import pytest
import soundfile as sf
from conftest import needs_tools, shell
from scenes import RATE, decibels, during, finish, line, play, scene, sdr, speaking, tune, voice
from test_channels import each, run, speaker, white

from rankdef_cli.channels.coarse import Coarse
from rankdef_cli.channels.lossy import lossy_copies
from rankdef_cli.findings import Findings, ModelFindings

pytestmark = pytest.mark.filterwarnings("ignore::rankdef_cli.RankdefWarning")

CLEAN = 0.03 * speaking(6, 0.5, 4)
MICROPHONE = CLEAN + 1e-3 * white(len(CLEAN))
MUSIC = 0.03 * tune(6)


def coded(*tracks):
    """Each through AAC on its own."""
    for number, track in enumerate(tracks):
        sf.write(f"{number}.wav", track, RATE, "FLOAT")
    each_one = "ffmpeg -v error -y -i $n.wav -b:a 64k $n.m4a; ffmpeg -v error -y -i $n.m4a $n.wav"
    shell(f"for n in $(seq 0 {len(tracks) - 1}); do {each_one}; done")
    return np.transpose([sf.read(f"{n}.wav")[0][: len(CLEAN)] for n in range(len(tracks))])


def copies_in(samples):
    return lossy_copies(Coarse.of(samples.T, RATE), list(range(samples.shape[1])))


@needs_tools
def test_of_a_mix_a_microphone_and_music_only_the_microphone_is_heard():
    found, warnings, output = run(coded(MICROPHONE + MUSIC, MICROPHONE, MUSIC))
    assert each(found, "copy_of") == [[2, 3], [], []]
    assert "echo" not in warnings
    assert sdr(CLEAN, output) > 15


@needs_tools
def test_a_copy_is_known_through_lossy_coding():
    assert copies_in(coded(MICROPHONE, MICROPHONE / 2)) == {1: {0: pytest.approx(0.5, abs=0.02)}}


def test_a_mix_with_a_word_of_its_own_is_no_copy():
    word = 0.03 * speaking(6, 5, 5.3, seed=4)
    assert copies_in(np.c_[MICROPHONE, MUSIC, MICROPHONE + MUSIC]).keys() == {2}
    assert copies_in(np.c_[MICROPHONE, MUSIC, MICROPHONE + MUSIC + word]) == {}
    assert copies_in(np.c_[MICROPHONE, MICROPHONE + word]) == {}


def test_microphones_a_centimetre_apart_are_no_copies():
    assert copies_in(finish(play(voice(4), line(4, 0.01), 60))) == {}


def test_a_music_stream_is_added_only_where_it_has_words():
    word = 0.1 * speaking(6, 4.8, 5.4, seed=4)
    _, _, output = run(np.c_[MICROPHONE, MUSIC + word], postfilter="none")
    assert sdr(CLEAN[during(0, 4)], output[during(0, 4)]) > 20
    assert abs(decibels(output[during(4.8, 5.4)]) - decibels(word[during(4.8, 5.4)])) < 3


def test_a_gated_track_does_not_hear_the_others_best():
    far = 0.03 * speaking(6, 4.3, 5.8, seed=4)
    mix = MICROPHONE + far
    output = run(np.c_[far, mix], loopback="none")[2]
    assert abs(decibels(output[during(0.5, 4)]) - decibels(CLEAN[during(0.5, 4)])) < 3


@pytest.mark.parametrize("gain", [1, 0.5])
def test_dual_mono_is_a_plain_copy(gain):
    track = (scene().samples[:, 0] / np.abs(scene().samples[:, 0]).max() * 2**14).round()
    _, warnings, _ = run(np.c_[track, (gain * track).round()] / 2**15)
    assert "channel 2 is a copy of channel 1; left out" in warnings


def test_two_sounds_panned_apart_are_no_clipped_copy():
    first, second = 0.03 * speaking(6, 0.5, 4), 0.06 * speaking(6, 4.2, 5.5, seed=4)
    found = run(np.c_[first + second / 2, first / 2 + second] + 1e-5 * white(len(first), 2))[0]
    assert each(found, "copy_of") == [[], []]


def test_a_summary_with_no_channel_in_use_names_no_reference():
    findings = Findings(models=[ModelFindings(0, None, 0, {"0-250": 0}, None, None, 1)])
    assert findings.summary() == "no talker found"


def test_no_lead_in_is_detected_where_there_is_said_to_be_none():
    assert run(scene().samples)[0]["noise_source"] == "lead-in"
    assert run(scene().samples, lead_in=0)[0]["noise_source"] == "pauses"


def test_a_preset_cancels_its_devices_playback():
    played = speaking(8, 0.5, 3.5, seed=7)
    clean, mics = speaker(played)
    samples, preset = np.c_[mics.mean(1), mics, 0.03 * played], {"array": "respeaker-usb-4"}
    found, _, output = run(samples, **preset)
    assert each(found, "loopback") == [False] * 5 + [True]
    assert sdr(clean, output) > 9
    assert not any(each(run(samples, **preset, loopback="none")[0], "loopback"))
    assert not any(each(run(samples * ([1] * 5 + [0]), **preset)[0], "loopback"))


def test_a_microphone_in_the_place_of_a_presets_playback_is_not_cancelled():
    rotated = np.c_[np.zeros((len(CLEAN), 2)), finish(play(CLEAN / 0.03, line(6, 0.04), 60))]
    _, warnings, output = run(rotated, array="respeaker-6")
    assert "channel 7 is a microphone where --array has playback" in warnings
    assert abs(decibels(output) - decibels(CLEAN)) < 3


def test_a_copy_that_stands_in_is_not_left_out_too(short_windows):
    clean = 0.03 * speaking(16, 1, 16) * np.r_[np.ones(12 * RATE), np.full(4 * RATE, 3)]
    track = clean + 3e-4 * white(len(clean))
    found, warnings, _ = run(np.c_[track.clip(-0.2, 0.2), 0.25 * track])
    assert each(found, "copy_of") == [[], [1]]
    assert "channel 2 is used after all from 9 s" in warnings  # the window that reaches 12 s


def test_one_microphone_keeps_a_dry_voice_from_its_predictor():
    with_taps, without = (
        sdr(CLEAN, run(MICROPHONE, config="default", **x)[2]) for x in ({}, {"taps": 0})
    )
    assert with_taps > without - 1
