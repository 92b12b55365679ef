"""An integer or lossy output never clips, and an input that does is named."""

import numpy as np
import pytest
import soundfile as sf
from scenes import RATE, during, sdr, voice
from wavs import read

from rankdef_cli import RankdefWarning, enhance_file
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.finish.finisher import Delivery, Finisher
from rankdef_cli.settings import Settings

pytestmark = pytest.mark.filterwarnings("error::rankdef_cli.RankdefWarning")
SPEECH = voice(2) / abs(voice(2)).max()


@pytest.mark.filterwarnings("ignore:nobody seems to speak")
@pytest.mark.parametrize(
    "options", [{}, {"level": True}, {"config": "live"}, {"rate": 48000}], ids=str
)
@pytest.mark.parametrize("name", ["out.flac", "out.mp3", "out.m4a", "out.opus", "out.ogg"])
def test_peaks_that_do_not_fit_are_limited(name, options):
    sf.write("in.wav", 1.5 * SPEECH, RATE, "FLOAT")
    report = enhance_file("in.wav", name, **options)
    assert 0.7 < abs(read(name)[0]).max() < 0.995
    assert report["finished"]["limited_db"] > 3


@pytest.mark.parametrize("options", [{}, {"level": True}], ids=str)
@pytest.mark.parametrize(("name", "rate"), [("out.m4a", 8000), ("out.mp3", 48000)])
def test_a_codec_that_adds_much_to_the_peaks_gets_more_room(name, rate, options):
    sf.write("in.wav", np.random.default_rng(0).standard_normal(3 * rate).clip(-1, 1), rate)
    with pytest.warns(RankdefWarning):
        report = enhance_file("in.wav", name, **options)
    assert 0.5 < abs(read(name)[0]).max() < 1
    assert report["finished"]["true_peak_dbtp"] <= 0


def test_so_are_a_tracks_and_the_rest_of_the_sound_is_untouched():
    sf.write("in.wav", sound := np.r_[0.9 * SPEECH, 1.5 * SPEECH], RATE, "FLOAT")
    enhance_file("in.wav", "out.wav", subtype="PCM_24", split="tracks")
    for name in ("out.wav", "tracks/talker1.wav"):
        output = sf.read(name)[0]
        np.testing.assert_allclose(output[during(0, 1.9)], sound[during(0, 1.9)], atol=2**-23)
        assert abs(output).max() < 0.995
        assert sdr(sound, output) > 15


def test_floats_keep_their_peaks_and_heavy_limiting_is_told():
    sf.write("in.wav", 10 * SPEECH, RATE, "FLOAT")
    enhance_file("in.wav", "out.wav")
    assert abs(sf.read("out.wav")[0]).max() == 10
    with pytest.warns(RankdefWarning, match="peaks were lowered by up to 2[01] dB"):
        enhance_file("in.wav", "out.flac")


def test_a_clipped_input_is_named_and_one_that_only_touches_full_scale_is_not():
    sf.write("in.wav", np.c_[SPEECH, np.clip(3 * SPEECH, -1, 1)], RATE)
    enhance_file("in.wav", "out.wav", channels="1")
    with pytest.warns(RankdefWarning, match="it clips on channel 2,"):
        enhance_file("in.wav", "out.wav")


@pytest.mark.parametrize("size", [1, 100, 5000])
def test_live_limits_each_sample_as_it_comes(size):
    stft, sound = Stft(RATE, 512, 128), np.r_[0.5 * SPEECH[:2000], 1.5 * SPEECH[:6000:-1]]
    finisher = Finisher(stft, Settings(live=True), pytest.fail, Delivery(bounded=True))
    blocks = np.split(sound, range(size, len(sound), size))
    parts = [finisher.process(block) for block in blocks]
    assert (finisher.latency, [*map(len, parts)]) == (0, [*map(len, blocks)])
    output = np.concatenate(parts)
    np.testing.assert_array_equal(output[:2000], sound[:2000])
    assert abs(output).max() == pytest.approx(10 ** (-0.1 / 20))
    assert sdr(sound, output) > 15
