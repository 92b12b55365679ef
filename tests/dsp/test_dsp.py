"""The STFT, smoothing, the predictor and the acoustics, each against a slow or closed form."""

import numpy as np
import oracle
import pytest
from scenes import gaussian, line
from scipy.signal import lfilter

from rankdef_cli.dsp.acoustics import diffuse_coherence, direct_steering
from rankdef_cli.dsp.linalg import covariance, leading_eigenpair, raised
from rankdef_cli.dsp.prediction import fit_predictor, prediction_error
from rankdef_cli.dsp.smoothing import filled_in, moving_mean, smooth
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.dsp.wiener import diagonal_mvdr
from rankdef_cli.engine.buffer import SampleBuffer


@pytest.mark.parametrize("length", [1, 127, 512, 513, 4001])
@pytest.mark.parametrize(("rate", "overlap"), [(16000, 0.75), (44100, 0.5), (11025, 0.8)])
def test_stft_reconstructs_any_length_in_any_blocks(length, rate, overlap):
    stft = Stft.design(rate, 32, overlap)
    samples = np.random.default_rng(0).standard_normal((1, length))
    results = []
    for block, frames in ((100, 1), (4096, 7)):
        buffer = SampleBuffer(stft)
        done, tail, parts = 0, np.zeros(stft.history), []
        for piece in [*np.array_split(samples, -(-length // block), axis=1), None]:
            if not (ended := piece is None):
                buffer.push(piece)
            buffer.ended = ended
            while (stop := min(done + frames, buffer.frames)) > done:
                part, tail = stft.synthesise(stft.analyse(buffer.samples(done, stop))[..., 0], tail)
                parts.append(part)
                done = stop
                buffer.release(done)
        results.append(np.concatenate(parts)[stft.history :][:length])
    np.testing.assert_allclose(results, [samples[0]] * 2, atol=1e-12)


@pytest.mark.parametrize(
    ("rate", "size"), [(8000, 256), (16000, 512), (44100, 1408), (48000, 1536)]
)
def test_frames_are_set_in_milliseconds(rate, size):
    assert Stft.design(rate, 32, 0.75) == Stft(rate, size, size // 4)


@pytest.mark.parametrize("count", [1, 32, 33, 1100])
@pytest.mark.parametrize("alpha", [0, 0.7, 0.999])
def test_smoothing_is_the_recursion(count, alpha):
    values, last = np.random.default_rng(0).standard_normal((2, 3, count)), np.ones((2, 3))
    expected = lfilter([1 - alpha], [1, -alpha], values, zi=alpha * last[..., None])[0]
    np.testing.assert_allclose(smooth(values, alpha, last), expected, atol=1e-12)


@pytest.mark.parametrize("width", [1, 2, 3, 11, 16, 23, 90])
@pytest.mark.parametrize("axis", [0, -1])
def test_the_moving_mean_is_each_centred_mean(width, axis):
    values, half = np.random.default_rng(0).standard_normal((30, 2, 30)), width // 2
    near = (range(max(i - half, 0), min(i + half + 1, 30)) for i in range(30))
    expected = np.stack([values.take(some, axis).mean(axis) for some in near], axis)
    np.testing.assert_allclose(moving_mean(values, width, axis), expected, atol=1e-12)


@pytest.mark.parametrize("exponent", range(1, 9))
def test_squaring_gives_the_power_and_leaves_its_input(exponent):
    values = np.arange(5.0)
    np.testing.assert_array_equal(raised(values, exponent), np.arange(5.0) ** exponent)
    np.testing.assert_array_equal(values, range(5))


def test_a_transform_with_a_top_has_the_whole_one_s_lower_bins():
    stft, samples = Stft(48000, 96, 24, top=16000), np.random.default_rng(0).random((2, 999))
    assert stft.frequencies[-1] == 16000
    np.testing.assert_array_equal(stft.analyse(samples), stft.whole.analyse(samples)[:33])
    np.testing.assert_array_equal(stft.density_scale, stft.whole.density_scale[:33])


def test_weighted_covariance():
    rng = np.random.default_rng(0)
    spectra, weights = gaussian(rng, 2, 9, 3), rng.random((2, 9))
    expected = np.einsum(
        "bf,bfi,bfj->bij", weights / weights.sum(1)[:, None], spectra, spectra.conj()
    )
    np.testing.assert_allclose(covariance(spectra, weights), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("mics", "taps", "delay", "start"), [(1, 1, 1, 0), (3, 4, 2, 2), (2, 7, 3, 50)]
)
def test_predictor_is_weighted_least_squares(mics, taps, delay, start):
    rng = np.random.default_rng(taps)
    frames = lfilter(
        [1], np.r_[1, np.zeros(delay - 1), -0.9], gaussian(rng, 300, mics), axis=0
    ).copy()
    at = np.arange(taps + delay, 300, 2)
    weights, past = rng.random(len(at)), oracle.stacked_past(frames, taps, delay)
    weighted = past[at].conj().T * weights
    moments = weighted @ past[at]
    expected = np.linalg.solve(moments + 1e-3 * np.diag(moments.diagonal()), weighted @ frames[at])
    (predictor,), gain = fit_predictor(
        frames[None], at, weights[None], taps=taps, delay=delay, loading=1e-3
    )
    total = frames[at].conj().T * weights @ frames[at]
    total += 1e-3 * np.diag(total.diagonal())
    left = total - (weighted @ frames[at]).conj().T @ expected
    assert gain[0] == pytest.approx(np.log(np.linalg.det(total) / np.linalg.det(left)).real / mics)
    np.testing.assert_allclose(predictor, expected, atol=1e-9)
    for step in (1, 2, 3):
        error = prediction_error(frames[None], predictor[None], delay=delay, start=start, step=step)
        np.testing.assert_allclose(error[0], (frames - past @ expected)[start::step], atol=1e-8)


@pytest.mark.parametrize(("step", "count"), [(1, 5), (2, 7), (2, 8), (3, 8)])
def test_skipped_frames_are_filled_in_by_straight_lines(step, count):
    known = np.arange(0, count, step)
    values = np.random.default_rng(0).random((2, len(known)))
    expected = [np.interp(np.arange(count), known, row) for row in values]
    np.testing.assert_allclose(filled_in(values, step, count), expected)


def test_acoustics_in_closed_form():
    pair, quarter_wave = line(2, 0.1), np.array([343 / 0.4])
    np.testing.assert_allclose(
        diffuse_coherence(pair, quarter_wave), [[[1, 2 / np.pi], [2 / np.pi, 1]]]
    )
    for place, expected in [
        ({"azimuth": 90}, 1),
        ({"azimuth": 0}, 1j),
        ({"azimuth": 180}, -1j),
        ({"azimuth": 0, "elevation": 90}, 1),
        ({"azimuth": 0, "distance": 0.15}, 2j),
    ]:
        np.testing.assert_allclose(
            direct_steering(pair, quarter_wave, **place), [[1, expected]], atol=1e-12
        )


@pytest.mark.parametrize("mics", [1, 2, 8, 64])
@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_the_leading_eigenpair_is_that_of_a_decomposition(mics, scale):
    rng = np.random.default_rng(mics)
    frames = gaussian(rng, 5, 200, mics) + 2 * gaussian(rng, 5, 200, 1) * gaussian(rng, 5, 1, mics)
    matrices = scale * covariance(frames)
    values, vectors = np.linalg.eigh(matrices)
    value, vector = leading_eigenpair(matrices)
    np.testing.assert_allclose(value, values[:, -1])
    np.testing.assert_allclose(np.abs(np.vecdot(vector, vectors[..., -1])), 1)


def test_the_diagonal_mvdr_is_the_matrix_one():
    rng = np.random.default_rng(0)
    steering, variances = gaussian(rng, 3, 4), rng.uniform(0.1, 5, (3, 1, 4))
    spectra = gaussian(rng, 3, 4000, 4) * np.sqrt(variances)
    spectra += 3 * gaussian(rng, 3, 4000, 1) * steering[:, None]
    precisions = np.broadcast_to(7 / variances, spectra.shape)
    beams, residuals = diagonal_mvdr(spectra, np.abs(spectra) ** 2, precisions, steering)
    for k in range(3):
        row, residual = oracle.mvdr(steering[k], np.diag(variances[k, 0]))
        np.testing.assert_allclose(beams[k], spectra[k] @ row)
        assert residuals[k].mean() == pytest.approx(residual, rel=0.05)
