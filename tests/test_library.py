"""Enhancer, analyse, estimate_psds, and arrays in place of files."""

import functools
import json
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import oracle
import pytest
import soundfile as sf
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scenes import MICS, RATE, finish, gaussian, hiss, room, scene, speaking
from threadpoolctl import threadpool_info, threadpool_limits

from rankdef_cli import (
    Enhancer,
    RankdefError,
    RankdefWarning,
    analyse,
    enhance,
    enhance_file,
    estimate_psds,
)
from rankdef_cli.dsp.acoustics import diffuse_coherence, direct_steering
from rankdef_cli.engine import windows
from rankdef_cli.io.text.config import shipped_configs
from rankdef_cli.settings import ESTIMATORS

CASES = {
    **{name: {"config": name, "array": MICS} for name in shipped_configs()},
    "paper, told": {"config": "paper", "array": MICS, "doa": 60, "lead_in": 0.5},
    "noise ahead": {"config": "fast", "noise": "0.1:0.55"},
}


@functools.cache
def whole(case):
    return enhance(scene(seconds=1.5).samples, RATE, **CASES[case])


def pushed(enhancer, samples, cuts):
    """Through one buffer that is spoilt after each call. Also checks the latency."""
    buffer, parts, taken = np.empty_like(samples), [], 0
    for block in np.split(samples, cuts):
        buffer[: len(block)], taken = block, taken + len(block)
        parts.append(enhancer.process(buffer[: len(block)]))
        buffer[: len(block)] = np.nan
        assert 0 <= taken - sum(map(len, parts)) <= enhancer.latency
    return np.concatenate([*parts, enhancer.flush()])


@pytest.mark.parametrize("case", CASES)
@settings(max_examples=3)
@given(cuts=st.lists(st.integers(0, 24000), min_size=1, max_size=12).map(sorted))
@example(cuts=range(0, 24000, 161))
def test_any_cutting_into_blocks_gives_the_same_samples(case, cuts):
    output = pushed(Enhancer(RATE, 4, **CASES[case]), scene(seconds=1.5).samples, cuts)
    np.testing.assert_array_equal(output, whole(case))


@pytest.mark.parametrize(
    "options",
    [
        {"config": "fast"},
        {"config": "fast", "noise": "8:9"},
        {"config": "paper", "array": MICS, "taps": 3},
    ],
)
def test_so_it_does_over_several_windows(options, monkeypatch):
    monkeypatch.setattr(windows, "LONGEST", 4.0)
    samples = room((speaking(11, 0.5, 7.5) + speaking(11, 9.2, 11, 1), 60), noise=0.1).astype("f4")
    if options["config"] == "fast":
        samples[:, 2] = np.roll(samples[:, 2], 3000)  # which is read from beyond each window
    enhancer = Enhancer(RATE, 4, **options)
    assert enhancer.latency < len(samples) - RATE
    output = pushed(enhancer, samples, range(777, len(samples), 777))
    np.testing.assert_array_equal(output, enhance(samples, RATE, **options))


@pytest.mark.parametrize("rate", [8000, 16000, 44100, 48000])
def test_live_holds_back_under_50_ms(rate):
    assert Enhancer(rate, 2, config="live").latency < rate / 20


@pytest.mark.parametrize(
    ("block", "cause"),
    [
        (np.zeros((4, 160)), r"shaped \(4, 160\); give \(samples, 4\)"),
        (np.zeros(160), r"shaped \(160,\)"),
        (np.zeros((2, 160, 4)), "shaped"),
        (np.zeros((160, 4), complex), "not complex128"),
        ([[0, 0, 0, 0], [0]], "a block"),
        (np.zeros((160, 4), np.int16), "holds int16, and the first held float64"),
        (np.zeros((160, 4), np.float32), "holds float32"),
        (np.where(np.arange(4) == 2, np.nan, np.zeros((160, 4))), "NaN at 0.500 s in channel 3"),
    ],
)
def test_a_bad_block_is_refused_and_the_stream_goes_on(block, cause):
    enhancer, samples = Enhancer(RATE, 4, **CASES["paper, told"]), scene(seconds=1.5).samples
    first = enhancer.process(samples[:8000])
    with pytest.raises(RankdefError, match=cause):
        enhancer.process(block)
    output = np.r_[first, enhancer.process(samples[8000:]), enhancer.flush()]
    np.testing.assert_array_equal(output, whole("paper, told"))


def test_it_is_closed_after_flush_and_after_a_failure():
    enhancer = Enhancer(RATE, 4)
    enhancer.process(scene().samples[:100])
    with pytest.warns(RankdefWarning, match="too short to learn from") as told:
        assert len(enhancer.flush()) == 100
    assert told[0].filename == __file__
    for call in (enhancer.flush, lambda: enhancer.process(np.zeros((1, 4)))):
        with pytest.raises(RankdefError, match=r"closed, as flush\(\) has ended"):
            call()
    enhancer = Enhancer(RATE, 4, config="default")
    for cause in ("too short", "an earlier call failed"):
        with pytest.raises(RankdefError, match=cause):
            enhancer.flush()


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        ((RATE, 0), {}, "0 channels"),
        ((RATE, 2.5), {}, "channel_count"),
        ((100, 2), {}, "100 Hz"),
        (("fast", 2), {}, "whole number of Hz"),
        ((RATE, 2), {"array": MICS}, "<array> has 4 microphones"),
        ((RATE, 4), {"array": MICS.T}, r"shaped \(3, 4\)"),
        ((RATE, 4), {"array": 1000 * MICS}, "give metres"),
        ((RATE, 4), {"array": MICS * np.nan}, "NaN"),
        ((RATE, 4), {"noise_file": np.ones((RATE, 2))}, "<noise_file>: 2 channels"),
        ((RATE, 4), {"noise_file": np.full((RATE, 4), np.inf)}, "<noise_file>: infinity"),
    ],
)
def test_wrong_arguments_are_refused_with_the_cause(arguments, options, cause):
    with pytest.raises(RankdefError, match=cause):
        Enhancer(*arguments, **options)


def test_arrays_do_what_their_files_do(recording):
    noise = finish(0.3 * hiss(RATE, MICS, 140, seed=9))
    sf.write("noise.wav", noise, RATE, "DOUBLE")
    files = enhance(recording, RATE, config="paper", array="mics.csv", noise_file="noise.wav")
    given = {"config": "paper", "array": MICS[:, :2].tolist(), "noise_file": noise}
    np.testing.assert_array_equal(enhance(recording, RATE, **given), files)
    report = enhance_file("in.wav", "out.wav", report="out.json", **given)
    with open("out.json") as file:
        assert json.load(file) == report
    assert report["settings"]["array"] == "<array>"


@contextmanager
def blas_on_two_threads():
    """Set from a thread that then ends, as the environment would set it."""
    with ThreadPoolExecutor(1) as pool:
        limits = pool.submit(threadpool_limits, 2, "blas").result()
    try:
        yield
    finally:
        with limits:
            pass


def test_calls_on_two_threads_disturb_neither_each_other_nor_blas():
    def blas_threads():
        return [one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"]

    cases, samples = ["live", "fast", "paper", "default"], scene(seconds=1.5).samples
    expected = [whole(case) for case in cases]
    with blas_on_two_threads(), ThreadPoolExecutor(2) as pool:
        before = blas_threads()
        outputs = list(pool.map(lambda case: enhance(samples, RATE, **CASES[case]), cases))
        assert blas_threads() == before
        Enhancer(RATE, 4, **CASES["paper, told"]).process(samples)
        assert blas_threads() == before
    np.testing.assert_array_equal(outputs, expected)
    with threadpool_limits(2, "blas"):  # which only this thread may then change
        np.testing.assert_array_equal(
            pushed(Enhancer(RATE, 4, **CASES["live"]), samples, [9000]), whole("live")
        )
        assert blas_threads() == before


def test_analyse_returns_what_the_files_hold():
    samples = room((speaking(5, 0.5, 2.8), 40), (speaking(5, 2.4, 5, 1), 110), noise=0.1)
    sf.write("in.wav", samples, RATE, "DOUBLE")
    sides = {"dump_psd": "psd.npz", "turns": "out.rttm", "split": "tracks"}
    report, found = enhance_file("in.wav", "out.wav", **sides), analyse(samples, RATE)
    np.testing.assert_array_equal(found.samples, sf.read("out.wav")[0])
    assert json.loads(json.dumps(found.report))["detected"] == report["detected"]
    assert list(found.tracks) == ["talker1", "talker2"]
    for name, track in found.tracks.items():
        np.testing.assert_array_equal(track, sf.read(f"tracks/{name}.wav")[0])
    with open("out.rttm") as file, np.load("psd.npz") as dump:
        lines = [line.split() for line in file]
        np.testing.assert_equal(found.psds, dict(dump))
    assert found.turns == [
        (x[7], float(x[3]), pytest.approx(float(x[3]) + float(x[4]))) for x in lines
    ]


def test_analyse_of_silence_has_no_talker_and_live_is_refused():
    with warnings.catch_warnings(action="ignore"):
        found = analyse(np.zeros((RATE, 2)), RATE)
    assert (found.tracks, found.turns, found.samples.any()) == ({}, [], False)
    with pytest.raises(RankdefError, match="cannot be causal"):
        analyse(scene().samples, RATE, config="live")


def model(rank=2, bins=3, mics=5):
    rng = np.random.default_rng(0)
    root = gaussian(rng, bins, mics, 2 * mics)
    spectra, steering, basis = (
        gaussian(rng, bins, *x) for x in ((20, mics), (mics,), (mics, rank))
    )
    return {
        "spectra": spectra,
        "steering": steering,
        "coherence": root @ root.conj().mT,
        "noise_basis": basis,
    }


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
@pytest.mark.parametrize("rank", [0, 1, 3])
@pytest.mark.parametrize("name", ["non_blocking_ml", "blocking_ml"])
def test_estimate_psds_gives_the_papers_equations_at_any_level(name, rank, scale):
    spectra, *parts = model(rank).values()
    psds = estimate_psds(scale * spectra, *parts, estimator=name, alpha=0.6)
    assert psds.noise.shape == (3, 20, rank, rank)
    for k, m in ((0, 19), (2, 7)):
        covariance = list(oracle.recursive_covariances(spectra[k], 0.6))[m]
        expected = getattr(oracle, name)(covariance, *(part[k] for part in parts))
        for found, literal in zip((psds.reverb, psds.speech, psds.noise), expected, strict=True):
            np.testing.assert_allclose(found[k, m] / scale**2, literal, atol=1e-8)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_estimate_psds_is_unbiased_and_takes_the_singular_bin_at_0_hz(estimator):
    rng, hertz, frames = np.random.default_rng(1), np.array([0, 2000.0]), 30000
    steering, noise = (direct_steering(MICS, hertz, azimuth=x) for x in (60, 140))
    coherence = diffuse_coherence(MICS, hertz)
    root = np.linalg.cholesky(coherence + 1e-12 * np.eye(4))
    spectra = gaussian(rng, 2, frames, 4) @ root.mT
    spectra += sum(
        size * gaussian(rng, 2, frames, 1) * x[:, None] for size, x in ((2, steering), (3, noise))
    )
    psds = estimate_psds(spectra, steering, coherence, noise[..., None], estimator, 0.95)
    assert all(np.isfinite(x).all() for x in vars(psds).values())
    means = [x[1].mean().real for x in (psds.speech, psds.reverb, psds.noise)]
    assert means == pytest.approx([4, 1, 9], rel=0.06)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (
            {"spectra": np.ones((20, 5))},
            r"spectra is shaped \(20, 5\); give \(bins, frames, mics\)",
        ),
        ({"steering": np.ones((3, 4))}, r"give \(3 bins, 5 mics\)"),
        ({"steering": np.zeros((3, 5))}, "zero in bin 0"),
        ({"coherence": -model()["coherence"]}, "not Hermitian and positive"),
        ({"noise_basis": np.ones((3, 5, 4))}, "a rank of 4 needs"),
        ({"spectra": np.full((3, 20, 5), np.nan)}, "spectra holds NaN"),
        ({"estimator": "best"}, "give one of"),
        ({"alpha": 1}, "alpha"),
    ],
)
def test_estimate_psds_refuses_with_the_cause(change, cause):
    with pytest.raises(RankdefError, match=cause):
        estimate_psds(**model() | change)
