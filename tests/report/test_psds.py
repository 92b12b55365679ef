"""The dumped PSDs are the recording's own speech, reverberation and noise."""

import functools

import numpy as np
import pytest
import soundfile as sf
from scenes import MICS, RATE, during, finish, hiss, microphone_each, play, speaking
from scipy.signal import welch

from rankdef_cli import enhance_file

KEYS = ("speech_psd", "reverb_psd", "noise_psd")
OCTAVES = [(500, 1000), (1000, 2000), (2000, 4000)]


@functools.cache
def parts(snr_db, seconds=6):
    clean = speaking(seconds, 1, seconds)
    speech, heard = (play(clean, MICS, 60, t60=0.5, echo=echo) for echo in (0, 0.8))
    noise = hiss(len(clean), MICS, 140, echo=0.5)
    return speech, heard - speech, noise * heard.std() / noise.std() * 10 ** (-snr_db / 20)


def dumped(samples, **options):
    sf.write("in.wav", samples, RATE, "FLOAT")
    np.savetxt("mics.csv", MICS)
    enhance_file("in.wav", "out.wav", dump_psd="d.npz", **options)
    with np.load("d.npz") as dump:
        return dict(dump)


def errors(dump, key, truth, start=0, stop=None):
    """In dB, by octave, of the mean PSD from `start` to `stop` against `truth` at microphone 1."""
    stop, frequencies = stop or len(truth) / RATE, dump["frequencies"]
    found = dump[key][(dump["times"] > start) & (dump["times"] < stop)].mean(0)
    wanted = welch(0.03 * truth[during(start, stop), 0], RATE, nperseg=2 * len(frequencies) - 2)[1]
    bands = np.array([(frequencies >= low) & (frequencies < high) for low, high in OCTAVES])
    return 10 * np.log10(bands @ found / (bands @ wanted))


@pytest.mark.parametrize(
    ("snr_db", "options"),
    [
        (5, {}),
        (20, {}),
        (5, {"config": "fast"}),
        (5, {"config": "asr"}),
        (5, {"estimator": "blocking-ls"}),
        (5, {"estimator": "non-blocking-ls"}),
        (5, {"estimator": "blocking-ml"}),
        (5, {"channels": "1,3"}),
        (5, {"config": "paper", "array": "mics.csv", "doa": 60, "lead_in": 1, "taps": 10}),
    ],
    ids=str,
)
def test_long_term_psds_are_true(snr_db, options):
    dump = dumped(finish(sum(parts(snr_db))), **options)
    for key, truth, limit in zip(KEYS, parts(snr_db), (2, 3, 2), strict=True):
        assert np.abs(errors(dump, key, truth)).max() < limit, key


@pytest.mark.filterwarnings("ignore::rankdef_cli.RankdefWarning")
def test_one_microphone_has_a_steady_noise_within_3_db():
    dump = dumped(finish(sum(parts(5)))[:, 0])
    assert np.abs(errors(dump, "noise_psd", parts(5)[2])).max() < 3


def test_the_noise_psd_follows_a_noise_through_blocks_and_windows(short_windows, monkeypatch):
    monkeypatch.setattr("rankdef_cli.report.psds.SHARED_OUT", 3.0)
    speech, reverb, noise = parts(15, 14)
    noise = noise * np.interp(np.arange(len(noise)) / RATE, [7, 7.1], [1, 3])[:, None]
    dump = dumped(finish(speech + reverb + noise))
    assert {len(dump[key]) for key in KEYS} == {len(dump["times"])}
    for span in [(0, 1), (1, 6.5), (7.5, 14)]:
        assert np.abs(errors(dump, "noise_psd", noise, *span)).max() < 2
    for start in range(1, 13, 2):
        assert np.abs(errors(dump, "speech_psd", speech, start, start + 2)).max() < 2
    assert errors(dump, "reverb_psd", noise, 0, 0.9).max() < -15


def test_a_talker_at_another_microphone_has_the_level_that_the_reference_hears():
    talkers, samples = microphone_each()
    found = errors(dumped(samples), "speech_psd", 0.16 * talkers[1][:, None], 4.5, 8)
    assert np.abs(found).max() < 2


def test_digital_silence_has_no_power_and_lowers_no_noise():
    samples = finish(sum(parts(5)))
    dump = dumped(np.r_[samples, 0 * samples])
    assert np.abs(errors(dump, "noise_psd", parts(5)[2])).max() < 2
    for key in KEYS:
        assert dump[key][dump["times"] > 7].max() < 1e-9 * dump[key].max()
