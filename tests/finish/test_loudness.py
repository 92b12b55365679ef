"""The meter, the limiter and `--loudness`."""

import re
import subprocess
import tracemalloc
from tempfile import TemporaryFile

import numpy as np
import pytest
import soundfile as sf
from conftest import needs_tools
from scenes import RATE, decibels, during, room, scene, speaking, voice
from scipy.signal import freqz, resample

from rankdef_cli import Enhancer, RankdefWarning, analyse, enhance, enhance_file
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.findings import Findings, Talker, Turn
from rankdef_cli.finish.control import GainControl
from rankdef_cli.finish.finisher import Delivery, Finisher
from rankdef_cli.finish.limiter import Limiter
from rankdef_cli.finish.loudness import Normaliser
from rankdef_cli.finish.meter import Meter, k_response
from rankdef_cli.io.spool import Spool
from rankdef_cli.settings import Settings


def loudness(samples, rate=RATE):
    return Meter.of([samples], rate).loudness()


def true_peak(samples):
    return 20 * np.log10(np.abs(resample(np.pad(samples, 999), 16 * (len(samples) + 1998))).max())


def by_ffmpeg(path):
    command = ["ffmpeg", "-nostdin", "-i", path, "-af", "ebur128=peak=true", "-f", "null", "-"]
    summary = subprocess.run(command, capture_output=True, text=True).stderr.split("Summary")[-1]
    return [float(re.search(rf"{name}: +(\S+)", summary)[1]) for name in (" I", "Peak")]


def normalised(samples, target, replay=None):
    """The blocks, the figures and the warnings."""
    blocks, warnings = [], []
    with TemporaryFile() as file:
        (sound := Spool(file)).append(samples)
        normaliser = Normaliser(sound, Meter.of([samples], RATE), -1.2, None, 1.0)
        normaliser.replay = replay and (lambda: replay(blocks))
        making = normaliser.at_loudness(target, warnings.append)
        try:
            while True:
                blocks.append(next(making))
        except StopIteration as end:
            return np.concatenate(blocks), end.value, warnings


@pytest.mark.parametrize("rate", [48000, 44100])
@pytest.mark.parametrize(
    ("parts", "expected"),
    [
        ([(-23, 20)], -23),
        ([(-33, 20)], -33),
        ([(-36, 10), (-23, 60), (-36, 10)], -23),
        ([(-72, 10), (-36, 10), (-23, 60), (-36, 10), (-72, 10)], -23),
        ([(-26, 20), (-20, 20.1), (-26, 20)], -23),
    ],
)
def test_the_loudness_signals_of_ebu_tech_3341(parts, expected, rate):
    """Its cases 1 to 5, as peak dBFS and seconds. One channel stands for two that are alike."""
    sizes = np.concatenate([np.full(round(s * rate), 10 ** (db / 20)) for db, s in parts])
    tone = np.sqrt(2) * sizes * np.sin(2 * np.pi * 1000 / rate * np.arange(len(sizes)))
    assert Meter.of(np.array_split(tone, 37), rate).loudness() == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize(
    ("period", "degrees", "size", "expected"),
    [(4, 0, 0.5, -6), (4, 45, 0.5, -6), (6, 60, 0.5, -6), (8, 67.5, 0.5, -6), (4, 45, 1.41, 3)],
)
def test_the_true_peak_tones_of_ebu_tech_3341(period, degrees, size, expected):
    """Its cases 15 to 19."""
    times = np.arange(9600)
    tone = size * np.sin(2 * np.pi * times / period + np.radians(degrees))
    tone *= np.minimum(np.minimum(times, times[::-1]) / 480, 1)
    assert -0.4 <= Meter.of([tone], 48000).peak_db - expected <= 0.2


@pytest.mark.parametrize("offset", range(4))
def test_the_true_peak_bursts_of_ebu_tech_3341(offset):
    """Its cases 20 to 23: one period at a quarter of the rate, in a tone at a sixth of it."""
    cycle = 0.5 * np.sin(2 * np.pi * np.arange(24 * 400) / 24)
    fast = np.r_[cycle, np.sin(2 * np.pi * np.arange(16) / 16), cycle]
    fast *= np.minimum(np.minimum(*np.ogrid[: len(fast)] * np.c_[[1, -1]] % len(fast)) / 1920, 1)
    burst = resample(np.roll(fast, offset), len(fast) // 4)
    assert -0.4 <= Meter.of([burst], 48000).peak_db <= 0.2


def test_the_weighting_is_the_standards_at_48_khz():
    hertz = np.geomspace(20, 23000, 50)
    shelf = [1.53512485958697, -2.69169618940638, 1.19839281085285]
    expected = freqz(shelf, [1, -1.69065929318241, 0.73248077421585], hertz, fs=48000)[1]
    expected *= freqz([1, -2, 1], [1, -1.99004745483398, 0.99007225036621], hertz, fs=48000)[1]
    np.testing.assert_allclose(k_response(hertz, 48000), expected, rtol=1e-5)


@pytest.mark.parametrize("gain", [-200, -60, 0, 4000])
def test_the_figures_follow_any_scale(gain):
    speech = 0.1 * voice(2)
    figures = Meter.of([speech * 10 ** (gain / 20)], RATE).figures
    assert np.subtract(figures, gain) == pytest.approx(Meter.of([speech], RATE).figures, abs=0.03)


@pytest.mark.parametrize("place", [0, 1, 4000, 7999])
@pytest.mark.parametrize("cuts", [1, 997])
def test_the_limiter_holds_a_peak_anywhere_and_touches_nothing_far_from_it(place, cuts):
    sound = 0.2 * np.sin(np.arange(8000) / 9)
    sound[place] = 3
    limited = np.concatenate([*Limiter(RATE, -1).over(np.array_split(sound, cuts))])
    assert -1.1 < true_peak(limited) < -0.9
    far = (np.arange(8000) < place - 100) | (np.arange(8000) > place + 2400)
    np.testing.assert_array_equal(limited[far], sound[far])
    assert np.abs(np.diff(limited[1:] / sound[1:])).max() < 0.03


def test_where_the_peaks_allow_it_is_one_gain():
    speech = 1e-5 * voice(3)  # under the standard's gate
    output, done, warnings = normalised(speech, -30)
    np.testing.assert_allclose(output, speech * 10 ** (done.gain_db / 20), rtol=1e-3)
    assert (loudness(output), done.limited_db, warnings) == (pytest.approx(-30, abs=0.02), 0, [])


@pytest.mark.parametrize("target", [-16, -12, -10])
def test_what_the_limiter_takes_is_made_up(target):
    speech = voice(4) * np.where(np.arange(4 * RATE) % RATE < 900, 3, 1)
    output, done, warnings = normalised(speech, target)
    assert (loudness(output), warnings) == (pytest.approx(target, abs=0.11), [])
    assert true_peak(output) <= -1
    assert done.limited_db > 1


def test_a_loudness_out_of_reach_is_told_and_the_peak_holds():
    output, _, warnings = normalised(np.tile(np.r_[1, np.zeros(1999)], 16), -5)
    assert re.match(r"--loudness -5 is out of reach, and gave -\d\d\.\d LUFS", warnings[0])
    assert true_peak(output) <= -1


def test_it_is_made_again_until_it_plays_right():
    def played(samples):
        """A codec that loses loudness, and adds to the peaks."""
        return 0.8 * samples * (1 + 0.6 * samples**4)

    def replay(blocks):
        heard = played(np.concatenate(blocks))
        again = Meter.of([heard], RATE)
        if again.peak_db > -1.1 or abs(again.loudness() + 12) > 0.3:
            blocks.clear()
        return [heard], RATE

    output, done, warnings = normalised(voice(3), -12, replay)
    assert (len(output), warnings) == (3 * RATE, [])
    assert done.loudness_lufs == pytest.approx(loudness(played(output)), abs=0.01)
    assert done.loudness_lufs == pytest.approx(-12, abs=0.3)
    assert true_peak(played(output)) <= -1


def test_memory_does_not_grow_with_the_length():
    def peak(seconds):
        speech, findings = voice(1), Findings(samples=seconds * RATE, members={"talker1": [0]})
        findings.talkers = [Talker("talker1", seconds, 0, None, None)]
        findings.turns = [Turn(0, seconds, "talker1")]
        settings = Settings(level=True, loudness=-12, rate=8000)
        finisher = Finisher(Stft(RATE, 704, 176), settings, pytest.fail, Delivery())
        tracemalloc.start()
        for second in range(seconds):
            finisher.process(speech)
            finisher.parts.add(0, second * RATE, speech)
        assert sum(map(len, finisher.flush(findings))) == seconds * 8000
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(120) < 1.2 * peak(12)


@needs_tools
@pytest.mark.parametrize(
    ("options", "target"),
    [
        ({"config": "podcast"}, -16),
        ({"config": "fast", "loudness": -12, "rate": 44100}, -12),
        ({"config": "fast", "loudness": -23, "rate": 8000, "subtype": "ULAW"}, -23),
    ],
)
def test_ffmpeg_agrees_of_the_output_and_of_each_track(options, target):
    talkers = (speaking(5, 0.5, 3), 100), (0.3 * speaking(5, 2.5, 5, 1), 40)
    sf.write("in.wav", room(*talkers, noise=0.02), RATE)
    done = enhance_file("in.wav", "out.wav", split="tracks", **options)["finished"]
    assert by_ffmpeg("out.wav") == pytest.approx(
        [done["loudness_lufs"], done["true_peak_dbtp"]], abs=0.2
    )
    for name in ("out.wav", "tracks/talker1.wav", "tracks/talker2.wav"):
        measured, peak = by_ffmpeg(name)
        assert (measured, sf.info(name).frames) == (pytest.approx(target, abs=0.3), done["samples"])
        assert peak <= -1


def test_a_quiet_take_is_rounded_after_its_gain():
    sf.write("in.wav", scene().samples / 30, RATE)
    enhance_file("in.wav", "out.wav", loudness=-20, config="fast")
    exact = enhance(sf.read("in.wav", dtype="float32")[0], RATE, loudness=-20, config="fast")
    np.testing.assert_allclose(sf.read("out.wav")[0], exact, atol=0.501 / 32768)


def test_integers_are_as_loud_on_their_own_scale():
    integers = (scene(seconds=1.5).samples * 32768).astype(np.int16)
    found = analyse(integers, RATE, config="fast", loudness=-20)
    enhancer = Enhancer(RATE, 4, config="fast", loudness=-20)
    assert not len(enhancer.process(integers))
    np.testing.assert_array_equal(enhancer.flush(), found.samples)
    for sound in (found.samples, found.tracks["talker1"]):
        assert loudness(sound / 32768) == pytest.approx(-20, abs=0.1)
    assert found.report["finished"]["loudness_lufs"] == pytest.approx(-20, abs=0.1)


def test_silence_stays_silent_and_noise_is_not_raised_without_a_word():
    with pytest.warns(RankdefWarning) as told:
        assert not enhance(np.zeros((RATE, 2)), RATE, config="podcast").any()
    assert "no loudness to set" in str(told[-1].message)
    noise = room((np.zeros(2 * RATE), 60))
    with pytest.warns(RankdefWarning, match="nobody seems to speak, so noise was brought"):
        enhance(noise, RATE, config="podcast")


def test_live_reaches_the_loudness_from_the_past_alone():
    samples = 0.01 * room((speaking(13, 1, 13), 60), noise=0.1)[:, :2]
    options = {"loudness": -16, "taps": 0}
    output = enhance(samples, RATE, config="live", **options)
    assert loudness(output[during(10, 13)]) == pytest.approx(-16, abs=2)
    assert true_peak(output) <= -1
    assert decibels(output[:RATE]) < decibels(samples[:RATE])  # noise sets no gain
    enhancer = Enhancer(RATE, 2, **options)
    early = enhancer.process(samples[: 2 * RATE])
    assert 2 * RATE - len(early) <= enhancer.latency < 0.056 * RATE
    np.testing.assert_array_equal(early, output[: len(early)])


@needs_tools
@pytest.mark.filterwarnings("ignore:MP3 cannot hold 20000 Hz")
@pytest.mark.parametrize(("name", "rate"), [("out.mp3", 22050), ("out.opus", 24000)])
def test_it_holds_after_lossy_encoding_at_a_rate_that_the_codec_has(name, rate):
    sf.write("in.wav", scene(rate=20000).samples, 20000)
    done = enhance_file("in.wav", name, config="fast", loudness=-12)["finished"]
    measured, peak = by_ffmpeg(name)
    assert [measured, done["loudness_lufs"]] == pytest.approx([-12, -12], abs=0.5)
    assert (peak <= -1, done["rate"]) == (True, rate)


@pytest.mark.parametrize("change", [-20, 20])
def test_live_follows_a_turned_knob_within_ten_seconds(change):
    control = GainControl(Stft(RATE, 640, 160), -23, level=False)
    speech = 0.01 * voice(21) * np.where(np.arange(21 * RATE) < 8 * RATE, 1, 10 ** (change / 20))
    output = np.concatenate([control(block) for block in speech.reshape(-1, 1600)])
    assert loudness(output[during(18, 21)]) == pytest.approx(-23, abs=2)
