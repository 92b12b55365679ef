"""The live config: causal, the same from a file and a pipe, and losing no speech."""

import io
import json
import re
import signal
import subprocess
import threading
import warnings
from itertools import groupby
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from conftest import COMMAND, listing, rankdef
from scenes import (
    MICS,
    RATE,
    decibels,
    during,
    finish,
    gaussian,
    hiss,
    level,
    play,
    room,
    scene,
    speaking,
    spectral_sdr,
)

from rankdef_cli import Enhancer, RankdefError, RankdefWarning, enhance, enhance_file
from rankdef_cli.channels.coarse import Coarse
from rankdef_cli.channels.loopback import LoopbackFinder
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.engine import learner
from rankdef_cli.engine import live as schedule
from rankdef_cli.engine.buffer import SampleBuffer
from rankdef_cli.engine.guard import guarded
from rankdef_cli.engine.routing import Router
from rankdef_cli.engine.unmuting import Unmuting
from rankdef_cli.errors import Warnings
from rankdef_cli.filters.tracking import Tracker
from rankdef_cli.model import renewal
from rankdef_cli.model.model import idle_model
from rankdef_cli.parallel import Workers

RAW = ["--config", "live", "--raw-rate", "16000", "--raw-channels", "4"]


def live(samples, rate=RATE, **options):
    return enhance(samples, rate, config="live", **options)


def live_with_warnings(samples, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return live(samples, **options), " ".join(str(one.message) for one in caught)


@pytest.fixture
def used(monkeypatch):
    """The main group's Route, each time that the learner hands one over."""
    routes, take = [], Router.take

    def noting(self, routing):
        routes.append(routing.routes[0])
        take(self, routing)

    monkeypatch.setattr(Router, "take", noting)
    return routes


def with_playback(samples):
    rng = np.random.default_rng(5)
    played = rng.standard_normal(len(samples)) * rng.random(len(samples) // 800).repeat(800)
    echo = np.roll(play(played, MICS, 170, t60=0.15), 200, 0)
    return np.c_[samples + 0.1 * echo, 0.1 * played]


@pytest.mark.parametrize(
    ("rate", "options"), [(16000, {}), (16000, {"loopback": 5}), (44100, {"lead_in": 0.6})]
)
def test_no_sample_depends_on_input_more_than_50_ms_after_it(rate, options):
    samples = scene(seconds=2.5, rate=rate).samples
    samples = with_playback(samples) if "loopback" in options else samples
    whole = live(samples, rate, **options)
    for at in (rate // 5 + 1, round(1.52 * rate) - 1, round(2.3 * rate) + 77):
        changed = samples[: max(at + rate // 10, rate)].copy()
        changed[at:] = changed[at:, ::-1] * -30 + 0.1
        changed[at:, 0] = 0
        safe = at - rate // 20
        output = live_with_warnings(changed, rate=rate, **options)[0]
        np.testing.assert_array_equal(output[:safe], whole[:safe])
        assert (output[safe:at] != whole[safe:at]).any()


def test_a_file_and_a_pipe_give_the_same_bytes():
    sf.write("in.wav", scene().samples, RATE)
    enhance_file("in.wav", "file.wav", config="live", threads=2)
    rankdef("enhance", "-", "pipe.wav", "--config", "live", input=Path("in.wav").read_bytes())
    unsealed = re.sub(rb"(?<=checksum )\w{16}", b"-" * 16, Path("file.wav").read_bytes(), count=1)
    assert unsealed == Path("pipe.wav").read_bytes()


def test_sound_comes_at_once_and_gets_cleaner():
    clean = speaking(6, 0, 0.5) + speaking(6, 1.5, 6, 1)
    samples = room((clean, 60))
    output, late = live(samples), during(4, 6)
    assert spectral_sdr(samples[:4000, 0], output[:4000]) > 20
    assert spectral_sdr(clean[late], output[late]) > spectral_sdr(clean[late], samples[late, 0]) + 3


@pytest.mark.parametrize("length", [100, 4000])
def test_a_clip_too_short_to_learn_from_is_passed_on_with_a_warning(length):
    with pytest.warns(RankdefWarning, match="too short to learn from"):
        assert live(scene().samples[:length]).shape == (length,)


def test_a_new_talkers_first_words_are_kept():
    first, second = speaking(6, 0.5, 4.8), 0.6 * speaking(6, 5, 6, 1)
    output = live(room((first, 40), (second, 130), noise=0.1))
    assert level(second, output, during(5, 5.4)) > -4


def test_a_newcomer_at_their_own_microphone_is_kept_while_another_talks():
    first, second = speaking(5, 0.5, 5), speaking(5, 4, 5, 1)
    hissing = 0.003 * np.random.default_rng(0).standard_normal((len(first), 2))
    bleed = 0.1 * np.roll(np.c_[second, first], 40, 0)
    output = live(0.03 * (np.c_[first, second] + bleed + hissing))
    assert min(level(one, output, during(4, 5)) for one in (first, second)) > -4


def test_the_learner_rests_longer_once_its_window_is_full(monkeypatch):
    spans, learn = [], schedule.LiveSchedule._learn

    def noted(self, buffer, noise, span):
        spans.append(span)
        return learn(self, buffer, noise, span)

    monkeypatch.setattr(schedule, "WINDOW", 2.0)
    monkeypatch.setattr(schedule.LiveSchedule, "_learn", noted)
    live(np.tile(scene().samples[:, :2], (2, 1)))
    growing, full = (
        [(x.high - x.low) / (x.stop - x.first) for x in spans if bool(x.first) == moved]
        for moved in (False, True)
    )
    assert min(full) > 2 * max(growing) > 0


def test_a_wiped_tracker_passes_the_reference_microphone():
    rng, tracker = np.random.default_rng(0), Tracker.new(3, 4)
    identity, loud = np.eye(4, dtype=np.complex64), np.full((3, 1), 100, np.float32)
    for unexplained in (0, 0, 1):
        frame = gaussian(rng, 3, 1, 4).astype(np.complex64)
        aim = tracker.aim(identity)[0]
        tracker.update(frame, loud, loud / 100, aim, seconds=0.01, unexplained=unexplained)
    aim = tracker.aim(identity)[0]
    np.testing.assert_allclose(aim[:, 0] * np.vecdot(aim, frame[:, 0]), frame[:, 0, 0], atol=1e-2)


@pytest.mark.parametrize(
    "options", [{"rank": 1}, {"estimator": "blocking-ls"}, {"postfilter": "direct"}, {"taps": 0}]
)
def test_the_methods_options_work(options):
    made, late = scene(), during(1.5, 3)
    output = live(made.samples, **options)
    assert (output != live(made.samples)).any()
    before = spectral_sdr(made.clean[late], made.samples[late, 0])
    assert spectral_sdr(made.clean[late], output[late]) > before + 1


def test_a_noise_file_lowers_the_noise_from_the_first_frame():
    sf.write("noise.wav", finish(0.3 * hiss(2 * RATE, MICS, 150, seed=9)), RATE)
    samples = finish(0.3 * hiss(RATE // 2, MICS, 150))
    with pytest.warns(RankdefWarning, match="too short to learn from"):
        untold = live(samples)
    assert decibels(live(samples, noise_file="noise.wav")) < decibels(untold) - 10


def test_a_voice_in_the_lead_in_stays_noise():
    television, talker = speaking(6, 0, 6, 1), speaking(6, 3, 4.5, 2)
    samples, alone = room((television, 130), (talker, 40), noise=0.05), during(5, 6)
    told = live(samples, lead_in=3)
    assert decibels(told[alone]) < decibels(live(samples)[alone]) - 6
    assert level(talker, told, during(3, 4.5)) > -4


def test_doa_keeps_one_talker():
    wanted, other = speaking(7, 0.5, 4) + speaking(7, 6, 7, 2), speaking(7, 4.2, 5.8, 1)
    np.savetxt("mics.csv", MICS, delimiter=",")
    samples, theirs = room((wanted, 40), (other, 130), noise=0.1), during(4.2, 5.8)
    aimed = live(samples, array="mics.csv", doa=40)
    assert level(other, aimed, theirs) < level(other, live(samples), theirs) - 6
    assert level(wanted, aimed, during(6, 7)) > -4


@pytest.mark.parametrize("left", [0, 1e-6], ids=["zeros", "hiss"])
def test_speech_outlives_a_reference_that_dies_and_returns(left):
    clean = speaking(9, 0.5, 9)
    samples = room((clean, 60), noise=0.1)
    samples[during(3, 7), 0] = left * np.random.default_rng(0).standard_normal(4 * RATE)
    output, told = live_with_warnings(samples)
    assert min(level(clean, output, during(at, at + 1)) for at in range(1, 9)) > -4
    assert "channel 1 is" in told


def test_a_channel_that_has_returned_is_used_again(used, monkeypatch):
    monkeypatch.setattr(schedule, "WINDOW", 2.0)
    samples = scene(seconds=7).samples.copy()
    samples[during(1, 3), 1] = 0
    live_with_warnings(samples)
    maps = groupby(one.channels.rows for one in used)
    assert [rows for rows, _ in maps] == [(0, 1, 2, 3), (0, 2, 3), (0, 1, 2, 3)]


def test_digital_silence_stays_silent_and_speech_follows(monkeypatch):
    monkeypatch.setattr(schedule, "WINDOW", 2.0)
    monkeypatch.setattr(learner, "SETTLING", 1.0)
    clean = speaking(9, 1.5, 3) + speaking(9, 8, 9, 1)
    samples = room((clean, 60), noise=0.1) + 0.01
    samples[during(0, 1)] = samples[during(3, 8)] = 0
    output = live(samples, strict=True)
    assert not output[during(0, 0.9)].any()
    assert not output[during(3.1, 7.9)].any()
    assert level(clean, output, during(8, 9)) > -4


@pytest.mark.parametrize("floor", [0, 3e-4], ids=["gated", "hiss"])
def test_the_other_side_of_a_call_is_heard_from_its_first_word(floor):
    near, far = speaking(6, 0.5, 4.5), speaking(6, 5, 6, 1)
    hissing = floor * np.random.default_rng(0).standard_normal((len(near), 2))
    output = live_with_warnings(0.03 * np.c_[near, far] + hissing)[0]
    assert level(far, output, during(5, 5.4)) > -3


def test_an_unplugged_first_channel_does_not_set_the_level():
    clean = speaking(7, 0.5, 7)
    unplugged = 1e-5 * np.random.default_rng(0).standard_normal(len(clean))
    output, told = live_with_warnings(np.c_[unplugged, room((clean, 60), noise=0.1)])
    assert all(abs(level(clean, output, during(at, at + 1))) < 4 for at in range(1, 7))
    assert "channel 1 is unrelated" in told


def test_a_channel_out_of_step_is_left_out():
    made = scene(seconds=6)
    samples = np.c_[made.samples[:, :3], np.roll(made.samples[:, 3], 1600)]
    with pytest.warns(RankdefWarning, match="channel 4 is out of step"):
        assert level(made.clean, live(samples), during(4, 6)) > -4


def test_a_devices_late_processed_channel_gives_way_to_its_microphones():
    clean = speaking(8, 0.5, 8)
    mics = room((clean, 60), noise=0.05)
    mics = mics + 0.003 * np.random.default_rng(0).standard_normal(mics.shape)
    gain = 5 * 2 ** np.sin(np.arange(len(mics)) / RATE * 5)
    output, told = live_with_warnings(np.c_[gain * np.roll(mics.mean(1), 960), mics])
    assert "channel 1 is a processed mix of channels 2, 3, 4 and 5" in told
    assert "out of step" not in told
    assert abs(level(clean, output, during(5, 8))) < 4


@pytest.mark.parametrize("options", [{}, {"loopback": 5}], ids=["found", "given"])
def test_a_loopback_is_cancelled(options):
    clean = speaking(8, 0.5, 6.5, 1)
    samples = with_playback(room((clean, 60), noise=0.03))
    sf.write("in.wav", samples, RATE, "FLOAT")
    report = enhance_file("in.wav", "out.wav", config="live", **options)
    output = sf.read("out.wav")[0]
    assert report["detected"]["channels"][4]["loopback"]
    assert decibels(output[during(7, 8)]) < decibels(samples[during(7, 8), 0]) - 30
    assert level(clean, output, during(5, 6.5)) > -4


def test_a_loopback_that_speaks_now_and_then_is_found():
    played = speaking(10, 1, 4, 3)
    samples = room((speaking(10, 4.2, 10), 60), (2 * played, 150), noise=0.05)
    assert (
        "channel 5 is a voice that the others echo"
        in live_with_warnings(np.c_[samples, 0.05 * played])[1]
    )


@pytest.mark.parametrize("off", [during(0, 7.4), during(0.3, 8)], ids=["returns", "dies"])
def test_a_microphone_at_a_windows_edge_is_no_loopback(off):
    samples = room((speaking(8, 0, 8), 60), noise=0.1).T.astype(np.float32)
    samples[3, off] = 0
    finder = LoopbackFinder(RATE, Workers(), causal=Stft.design(RATE, 40, 0.75))
    related = np.ones((4, 4), bool)
    assert not finder.cancel([samples], Coarse.of(samples, RATE), [0, 1, 2, 3], related)


def test_what_is_held_does_not_grow(monkeypatch):
    monkeypatch.setattr(schedule, "WINDOW", 1.0)
    monkeypatch.setattr(schedule, "DESCRIBED", 3)
    held, so_far = [], SampleBuffer.so_far

    def counting(self):
        held.append(np.count_nonzero(self.cut(slice(1), 0, self.length)))
        return so_far(self)

    monkeypatch.setattr(SampleBuffer, "so_far", counting)
    sf.write("in.wav", scene(mics=2, seconds=8).samples, RATE)
    assert len(enhance_file("in.wav", "out.wav", config="live")["detected"]["models"]) == 3
    assert len(held) > 10
    assert max(held) < 2 * RATE


@pytest.fixture
def clock(monkeypatch):
    """Stands still, but for what a test adds to it."""
    now = [0.0]

    class Time:
        monotonic = staticmethod(lambda: now[0])

    monkeypatch.setattr(schedule, "time", Time)
    return now


def test_a_late_learner_does_not_stall_a_real_time_pipe_and_is_told_once(clock, monkeypatch):
    samples, written, ended = scene().samples, [], threading.Event()
    monkeypatch.setattr(learner.Learner, "__call__", lambda *_, last: ended.wait(60))
    enhancer = Enhancer(RATE, 4)
    with pytest.warns(RankdefWarning, match="cannot keep up") as told:
        for block in np.split(samples, len(samples) // 320):
            clock[0] += len(block) / RATE
            written.append(enhancer.process(block))
    ended.set()
    assert sum(map(len, written)) >= len(samples) - enhancer.latency
    assert len(told) == 1


def test_a_window_that_cannot_be_learned_from_does_not_end_the_stream(monkeypatch):
    def failing(*_):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(renewal, "fit_model", failing)
    samples = scene().samples
    with pytest.warns(RankdefWarning, match="learning failed") as told:
        assert spectral_sdr(samples[:, 0], live(samples)) > 20
    assert len(told) == 1


def test_digital_silence_alone_is_told():
    with pytest.warns(RankdefWarning, match="is digital silence"):
        assert not live(np.zeros((RATE, 2))).any()


@pytest.mark.parametrize(("piped", "cost"), [(True, 0.5), (True, 1.5), (False, 1.5)])
def test_only_a_pipe_that_falls_behind_is_told(clock, piped, cost):
    told = Warnings()
    watch = schedule.Pace(piped, told)
    for _ in range(500):
        with watch.working(0.02):
            clock[0] += 0.02 * cost
    assert len(told.messages) == (piped and cost > 1)
    assert watch.patience(clock[0]) is None  # a pipe that is always full waits for its Model


@pytest.mark.parametrize(
    ("number", "name"), [(signal.SIGINT, "out.wav"), (signal.SIGTERM, "out.flac")]
)
def test_a_signal_ends_a_live_pipe_and_keeps_the_file(recording, number, name):
    data = np.tile(sf.read("in.wav", dtype="int16")[0], (2, 1))
    arguments = [*COMMAND, "enhance", "-", name, *RAW, "--report", "out.json"]
    with subprocess.Popen(arguments, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdin.write(data.tobytes())  # more than a pipe holds, so most has been read
        process.stdin.flush()
        process.send_signal(number)
        assert process.wait(60) == -number
        assert b"Traceback" not in process.stderr.read()
    kept = sf.read(name)[0]
    assert len(kept) == json.loads(Path("out.json").read_text())["input"]["samples"] > 2 * RATE
    expected = live(data / np.float32(32768))
    np.testing.assert_allclose(kept[:-800], expected[: len(kept) - 800], atol=2**-15)


def test_sound_leaves_an_open_pipe_and_ctrl_c_ends_it_quietly(recording):
    data = sf.read("in.wav", dtype="int16")[0][:1600].tobytes()
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*COMMAND, "enhance", "-", "-", *RAW, "--raw-out"], **pipes) as process:
        process.stdin.write(data)
        process.stdin.flush()
        assert any(process.stdout.read(2 * 800))
        process.send_signal(signal.SIGINT)
        assert (process.wait(60), process.stderr.read()) == (-signal.SIGINT, b"")


def test_a_bad_sample_ends_a_live_pipe_and_keeps_what_came_before(recording):
    recording[RATE + 5, 2] = np.nan
    sf.write(data := io.BytesIO(), recording, RATE, "FLOAT", format="WAV")
    done = rankdef("enhance", "-", "out.wav", "--config", "live", input=data.getvalue(), status=1)
    assert "NaN at 1.000 s in channel 3" in done.stderr
    assert sf.info("out.wav").frames == RATE


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"split": "tracks"}, "--split cannot be causal, as a talker"),
        ({"turns": "out.rttm"}, "--turns cannot be causal, as a talker"),
        ({"dump_psd": "out.npz"}, "--dump-psd cannot be causal, as reverberation"),
        ({"plot": "out.png"}, "--plot cannot be causal, as reverberation"),
        ({"noise": "1:1.2"}, "--noise lies ahead"),
        ({"model": "geometry", "array": "mics.csv"}, "live learns its Model"),
    ],
)
def test_what_cannot_be_causal_is_refused(recording, options, reason):
    with pytest.raises(RankdefError, match=reason):
        enhance_file("in.wav", "out.wav", config="live", **options)
    assert listing() == ["in.wav", "mics.csv"]


@pytest.mark.parametrize(("mics", "row"), [(2, 1), (4, 0), (4, 2)])
@pytest.mark.parametrize("fault", ["knob", "crackle"])
def test_one_microphones_fault_never_raises_the_output(mics, row, fault):
    heard = room((speaking(5, 0.5, 5), 60), noise=0.1)[:, :mics]
    samples, late = heard.copy(), during(4, 5)
    if fault == "knob":
        samples[late, row] *= 6
    else:
        samples[late, row] += np.random.default_rng(0).standard_normal(RATE) ** 3 / 20
    assert decibels(live_with_warnings(samples)[0][late]) < decibels(heard[late, 0]) + 1


def unmuted_at(samples):
    stft = Stft.design(RATE, 40, 0.75)
    listen, padded = Unmuting(stft, 2, 16), np.pad(samples.T, ((0, 0), (stft.history, 0)))
    return [
        (start + 2 * stft.hop - since * stft.hop) / RATE
        for start in range(0, len(samples) - 2 * stft.hop, 2 * stft.hop)
        if (since := listen(padded[:, start : start + 2 * stft.hop + stft.history]))
    ]


def test_only_the_end_of_a_mute_restarts_the_learning():
    heard = room((speaking(3, 1, 3), 60))
    dither = np.random.default_rng(0).integers(-1, 2, (2 * RATE, 4)) / 32768
    assert unmuted_at(np.r_[dither, heard]) == [pytest.approx(2.03, abs=0.04)]
    assert unmuted_at(room((speaking(3, 1, 3), 60), noise=0)) == []
    assert unmuted_at(np.r_[heard, dither, heard]) == []


def test_a_stream_that_starts_muted_is_as_clean_as_one_that_does_not():
    clean = speaking(4, 1, 4)
    heard, dither = room((clean, 60)), np.random.default_rng(0).integers(-1, 2, (5 * RATE, 4))
    muted = live(np.r_[dither / 32768, heard])[len(dither) :]
    assert spectral_sdr(clean, muted) > spectral_sdr(clean, live(heard)) - 0.5


def test_a_microphone_with_more_gain_all_along_is_no_fault():
    spectra = gaussian(np.random.default_rng(0), 321, 2, 1) * np.array([4, 1, 1], np.complex64)
    model = idle_model(321, 3, 0)
    assert np.array_equal(guarded(spectra.copy(), np.array([1, 1 / 16, 1 / 16]), model, 0), spectra)
    assert (
        np.abs(guarded(spectra.copy(), np.ones(3), model, 0)[..., 0]).sum()
        <= np.abs(spectra[..., 1]).sum()
    )
