"""The network in numpy: it is the one that was trained, and it knows a voice from a noise."""

import numpy as np
import pytest
import soundfile as sf
from conftest import rankdef
from scenes import (
    MICS,
    RATE,
    decibels,
    during,
    finish,
    level,
    play,
    room,
    scene,
    sdr,
    speaking,
    tune,
    typing,
)
from scipy.signal import lfilter, welch

from rankdef_cli import RankdefError, enhance, enhance_file
from rankdef_cli.dsp.linalg import power
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.model.pauses import muted_frames
from rankdef_cli.model.window import Voices
from rankdef_cli.network.layers import WEIGHTS, Network
from training.example import KEPT, STFT, STORED, example_powers

pytestmark = pytest.mark.filterwarnings("ignore:only one usable channel")


@pytest.mark.parametrize("causal", [True, False])
def test_numpy_gives_what_torch_gave(causal):
    sound, *clues = example_powers()
    mask, voice = Network(STFT, causal=causal)(sound, clues)
    with np.load(STORED) as stored:
        masks, voices = (stored[key][int(not causal)] for key in ("masks", "voices"))
    assert np.ptp(masks) > 0.8
    np.testing.assert_allclose(mask[KEPT], masks, atol=1e-4)
    np.testing.assert_allclose(voice[::2], voices, atol=1e-4)


def test_the_weights_are_small():
    assert WEIGHTS.stat().st_size < 4e6


def test_the_causal_form_gives_the_same_block_by_block():
    powers, network = example_powers(), Network(STFT, causal=True)
    blocks = [network(x[0], x[1:])[0] for x in np.split(powers, [2, 4, 50, 52, 200], axis=2)]
    whole, _ = Network(STFT, causal=True)(powers[0], powers[1:])
    np.testing.assert_allclose(np.hstack(blocks), whole, atol=1e-4)


def test_the_voice_alone_is_the_one_that_comes_with_the_mask():
    sound = example_powers()[0, :, :151]
    np.testing.assert_array_equal(Network(STFT).voice(sound), Network(STFT)(sound)[1])


@pytest.mark.parametrize("gain", [1e-12, 1e12])
def test_the_level_does_not_matter(gain):
    plain, scaled = (
        Network(STFT)(x[0], x[1:])[0] for x in np.multiply.outer([1, gain], example_powers())
    )
    np.testing.assert_allclose(scaled, plain, atol=1e-3)


@pytest.mark.parametrize(
    ("rate", "frame_ms", "overlap"),
    [(8000, 44, 0.75), (16000, 20, 0.5), (16000, 96, 0.875), (44100, 44, 0.75), (48000, 32, 0.5)],
)
def test_a_voice_is_heard_at_any_rate_and_frame_length(rate, frame_ms, overlap):
    stft = Stft.design(rate, frame_ms, overlap)
    heard = scene(mics=1, lead_in=1.0, rate=rate, noise=0.1).samples
    sound = power(stft.analyse(heard.T)[..., 0])
    mask, voice = Network(stft)(sound)
    times = stft.centres(np.arange(len(voice)))
    noise, speech = (times > 0.2) & (times < 0.8), times > 1.1
    assert voice[noise].mean() < 0.2
    assert voice[speech].mean() > 0.7
    assert mask[:, noise].mean() < 0.1
    assert np.average(mask[:, speech], weights=sound[:, speech]) > 0.5


@pytest.mark.parametrize("config", ["default", "live"])
def test_the_gain_floor_bounds_it(config):
    samples = scene().samples
    linear = enhance(samples, RATE, config=config, postfilter="none")
    np.testing.assert_allclose(
        enhance(samples, RATE, config=config, gain_floor=0), linear, atol=1e-7
    )
    gentle, pause = enhance(samples, RATE, config=config, gain_floor=-6), during(0.1, 0.5)
    assert decibels(gentle[pause]) > decibels(linear[pause]) - 6.1


@pytest.mark.parametrize("options", [{}, {"doa": 60, "lead_in": 0.5}])
def test_paper_never_runs_it(options, recording, monkeypatch):
    monkeypatch.setattr(Network, "__init__", lambda *_: pytest.fail("the network ran"))
    assert enhance(recording, RATE, config="paper", array="mics.csv", **options).any()


def test_paper_refuses_it_and_a_config_of_geometry_does_not_inherit_it(recording):
    with pytest.raises(RankdefError, match="never runs the network"):
        enhance(recording, RATE, config="paper", array="mics.csv", postfilter="network")
    with open("mine.toml", "w") as file:
        file.write('model = "geometry"\n')
    settings = enhance_file("in.wav", "out.wav", config="mine.toml", array="mics.csv")["settings"]
    assert settings["postfilter"] == "decision-directed"


@pytest.mark.parametrize("noise", [typing, tune])
def test_one_microphone_loses_a_noise_that_comes_and_goes(noise):
    clean, other = speaking(6, 0.5, 3.5), noise(6)
    other[: 2 * RATE] = 0
    heard = finish((clean + 0.3 * other / other.std())[:, None])
    output = enhance(heard, RATE)
    assert decibels(output[during(4, 6)]) < decibels(heard[during(4, 6)]) - 12
    assert level(clean, output) == pytest.approx(0, abs=1)
    assert sdr(clean, output) > sdr(clean, heard[:, 0]) + 6


@pytest.mark.parametrize("noise", [typing, tune])
def test_a_noise_that_starts_later_is_nobodys_turn(noise):
    clean, other = speaking(8, 0.5, 4), noise(8)
    other[: 3 * RATE] = 0
    sf.write("in.wav", room((clean, 60), (0.5 * other / other.std(), 110), noise=0.05), RATE)
    rankdef("enhance", "in.wav", "out.wav", "--turns", "out.rttm")
    with open("out.rttm") as file:
        [(start, length)] = [map(float, line.split()[3:5]) for line in file]
    assert (start, start + length) == pytest.approx((0.5, 4), abs=0.4)


def test_a_held_note_is_neither_a_noise_nor_its_own_echo():
    times = np.arange(3 * RATE) / RATE
    cycles = np.cumsum(190 * (1 + 0.01 * np.sin(2 * np.pi * 5.5 * times))) / RATE
    note = sum(np.cos(2 * np.pi * n * cycles) / n for n in range(1, 40))
    for hertz in (550, 1000, 2500):
        pole = 0.975 * np.exp(2j * np.pi * hertz / RATE)
        note = lfilter([1], np.poly([pole, pole.conj()]).real, note)
    clean = speaking(10, 1, 5)
    clean[during(5.5, 8.5)] = 0.5 * note / note.std()
    output = enhance(room((clean, 60), noise=0.03), RATE)
    assert level(clean, output, during(6, 8)) > -4


def test_a_muted_start_is_not_the_noise():
    samples = scene(seconds=4.0).samples
    mute = np.random.default_rng(0).integers(-1, 2, (3 * RATE, 4)) / 32768
    plain, muted = (enhance(x, RATE)[-len(samples) :] for x in (samples, np.r_[mute, samples]))
    assert sdr(scene(seconds=4.0).clean, muted) > sdr(scene(seconds=4.0).clean, plain) - 1.5


@pytest.mark.parametrize(("under", "muted"), [(60, True), (20, False)])
def test_only_pauses_far_under_the_others_are_a_mute(under, muted):
    powers, voiceless = np.ones(900), np.arange(900) % 450 < 300
    powers[:300] = 10 ** (-under / 10)
    found = muted_frames(powers, voiceless, Stft(RATE, 704, 176))
    assert (found == (np.arange(900) < 300 * muted)).all()


def test_noise_falls_evenly_through_the_top_of_its_band_and_of_the_models():
    rate = 48000
    clean = scene(mics=1, rate=rate, lead_in=1.5).clean / 0.03
    noise = 0.05 * np.random.default_rng(0).standard_normal((len(clean), len(MICS)))
    heard = finish(play(clean, MICS, 60, rate) + noise)
    (hertz, before), (_, after) = (
        welch(x[:rate], rate) for x in (heard[:, 0], enhance(heard, rate))
    )
    gains = 10 * np.log10(after / before)[(hertz > 5000) & (hertz < 21000)]
    assert gains.max() < -20
    assert np.abs(gains[4:] - gains[:-4]).max() < 4


@pytest.mark.parametrize(
    ("probabilities", "doubtful"),
    [([0.0] * 10, False), ([0.95] * 6 + [0.5] * 4, False), ([0.9, 0.5, 0.4, 0.3, 0.1], True)],
)
def test_it_is_in_doubt_when_often_unsure_and_seldom_sure(probabilities, doubtful):
    assert Voices(np.zeros(0), np.array(probabilities)).doubtful == doubtful


def test_a_window_in_doubt_is_learned_without_it(monkeypatch):
    def unsure(self, sound, clues=()):
        return np.zeros(sound.shape, np.float32), np.full(sound.shape[1], 0.3)

    monkeypatch.setattr(Network, "__call__", unsure)
    given = scene()
    output = enhance(given.samples, RATE, config="asr")
    assert sdr(given.clean, output) > sdr(given.clean, given.samples[:, 0]) + 6
    assert level(given.clean / 0.03, output) == pytest.approx(0, abs=1.5)
