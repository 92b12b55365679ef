"""The objective measures, and `rankdef score`."""

import json

import numpy as np
import pytest
import soundfile as sf
from conftest import ROOT, rankdef
from scipy.linalg import solve_toeplitz, toeplitz
from scipy.signal import lfilter, resample_poly

from rankdef_cli.report import scores as measures

RATE = measures.RATE


@pytest.fixture
def speech():
    for module in ("pesq", "pystoi"):
        pytest.importorskip(module)
    clean = sf.read(ROOT / "sample_data/reference.wav")[0][24000:88000]
    return clean, clean + 0.005 * np.random.default_rng(0).standard_normal(len(clean))


def test_frame_measures_ignore_gain_and_match_a_literal_llr():
    noise = np.random.default_rng(0).standard_normal(2000)
    clean, other = (
        measures.windowed_frames(lfilter([1], [1, -0.7], noise)),
        measures.windowed_frames(noise),
    )
    np.testing.assert_allclose(measures.weighted_snrs(clean, 3 * clean), 35)
    assert measures.weighted_snrs(clean, other).max() < 15
    lags = [np.correlate(frame, frame, "full")[479:496] for frame in (clean[0], other[0])]
    own, its = (np.r_[1, -solve_toeplitz(r[:-1], r[1:])] for r in lags)
    expected = np.log(its @ toeplitz(lags[0]) @ its / (own @ toeplitz(lags[0]) @ own))
    assert measures.likelihood_ratios(clean, other)[0] == pytest.approx(expected, rel=1e-6)


def test_score_takes_any_rate_and_channel_1(speech):
    clean, noisy = speech
    sf.write("clean.wav", clean, RATE, "FLOAT")
    sf.write("noisy.wav", noisy, RATE, "FLOAT")
    sf.write("wide.wav", resample_poly(np.c_[noisy, clean], 3, 1), 3 * RATE, "FLOAT")
    same, worse, wide = json.loads(
        rankdef("score", "clean.wav", "clean.wav", "noisy.wav", "wide.wav", "--json").stdout
    )
    assert same == pytest.approx(
        {
            "file": "clean.wav",
            "pesq_raw": 4.5,
            "pesq_wb": 4.64,
            "fwsnrseg": 35,
            "llr": 0,
            "estoi": 1,
        },
        abs=0.01,
    )
    assert worse["pesq_raw"] < 3
    assert wide == pytest.approx(worse | {"file": "wide.wav"}, abs=0.1)


@pytest.mark.parametrize(("gain", "subtype"), [(2.0**-100, "FLOAT"), (2.0**400, "DOUBLE")])
def test_the_level_changes_no_score(speech, gain, subtype):
    from rankdef_cli.report.scores import read_for_scoring, score

    clean, noisy = (signal[:32000] for signal in speech)
    sf.write("scaled.wav", gain * noisy, RATE, subtype)
    scaled = score(clean, read_for_scoring("scaled.wav", pytest.fail), pytest.fail)
    assert scaled == pytest.approx(score(clean, noisy, pytest.fail), abs=1e-3)


@pytest.mark.parametrize("residue", [0, 1e-12])
def test_digital_silence_in_the_reference_does_not_count(speech, residue):
    clean, noisy = (np.pad(signal[:24000], measures.FRAME) for signal in speech)
    noise = np.random.default_rng(0).standard_normal(100 * measures.HOP)
    longer = measures.score(np.r_[residue * noise, clean], np.r_[0.01 * noise, noisy], pytest.fail)
    plain = measures.score(clean, noisy, pytest.fail)
    for measure in ("fwsnrseg", "llr"):
        assert longer[measure] == pytest.approx(plain[measure], abs=1e-6)


def test_digital_silence_in_both_files_makes_no_score_depend_on_the_level(speech):
    clean, noisy = (np.pad(signal[:24000], (8000, 0)) for signal in speech)
    noisy[16000:24000] = 0
    noisy[:4000] = 1e-16 * np.random.default_rng(0).standard_normal(4000)
    scores = [measures.score(clean, gain * noisy, pytest.fail) for gain in (1, 0.7)]
    assert scores[0] == pytest.approx(scores[1], abs=1e-4)


def test_a_long_file_scores_like_its_parts(speech):
    from rankdef_cli.report.scores import score

    short = score(*speech, pytest.fail)
    assert score(*(np.tile(x, 11) for x in speech), pytest.fail) == pytest.approx(short, abs=0.25)


def test_score_prints_a_table_and_refuses_silence(speech):
    sf.write("clean.wav", speech[0], RATE)
    sf.write("silent.wav", 0 * speech[0], RATE)
    assert rankdef("score", "clean.wav", "clean.wav").stdout.split()[:2] == [
        b"pesq_raw",
        b"pesq_wb",
    ]
    assert (
        "silent.wav: it is digital silence"
        in rankdef("score", "clean.wav", "silent.wav", status=1).stderr
    )
