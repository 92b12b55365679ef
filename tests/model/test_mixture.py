"""The mixture's fit, and the likelihood that picks its places, on samples drawn from the model."""

import numpy as np
import pytest
from scenes import RATE, decibels, gaussian, room, speaking

from rankdef_cli import enhance
from rankdef_cli.dsp.linalg import energy, power
from rankdef_cli.dsp.mixture import diffuse_log_likelihood, joined
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.model.places import WORTH, Cells, fit_places, worthwhile

STFT, BINS, FRAMES = Stft(RATE, 704, 176), 48, 720


def unit(vectors):
    return (vectors / np.sqrt(energy(vectors))[..., None]).astype(np.complex64)


def drawn(turns, mics=4, seed=0):
    """Cells from places that each hold 80% of their (start, stop) turns, and the truth.

    A place's shape is I + ρ / (1 - ρ) a aᴴ, with ρ = 0.8. Its cells are louder than the rest.
    """
    rng = np.random.default_rng(seed)
    aims, activity = unit(gaussian(rng, len(turns), BINS, mics)), np.zeros((len(turns), FRAMES))
    for own, (start, stop) in zip(activity, turns, strict=True):
        own[start:stop] = 1
    activity *= 0.8 / activity.sum(0).clip(1)
    owners = (rng.random((BINS, FRAMES)) > activity.cumsum(0)[:, None]).sum(0)
    vectors = gaussian(rng, BINS, FRAMES, mics)
    for place, aim in enumerate(aims):
        own = (vectors + 2 * gaussian(rng, BINS, FRAMES, 1) * aim[:, None]) * rng.lognormal(
            1, 1, (BINS, FRAMES, 1)
        )
        vectors = np.where((owners == place)[..., None], own, vectors)
    vectors = vectors.astype(np.complex64)
    return Cells(vectors, energy(vectors), np.ones(FRAMES, bool), STFT), aims, activity


def likeness(aims, others):
    return power(np.vecdot(aims[:, None], others)).mean(2)


def log_likelihood(ratios, activity):
    return np.log(np.einsum("kbf,kf->bf", ratios, activity) + 1 - activity.sum(0)).mean()


@pytest.mark.parametrize("mics", [2, 4, 8])
def test_a_places_likelihood_ratio_averages_to_one_over_diffuse_sound(mics):
    cells, aims, _ = drawn([(0, 0)], mics)
    assert cells.ratios(aims).mean() == pytest.approx(1, rel=0.03 * mics)


@pytest.mark.parametrize("mics", [2, 4, 8])
@pytest.mark.parametrize(
    "turns", [[(50, 650)], [(0, 420), (300, 720)], [(0, 250), (250, 500), (500, 720)]]
)
def test_the_fit_finds_the_places_and_when_they_are_active(turns, mics):
    cells, aims, activity = drawn(turns, mics)
    found, active, worths = fit_places(cells, aims[:0], cells.usable)
    assert len(found) == len(turns)
    assert likeness(aims, found).max(1).min() > 0.93
    assert ((active[likeness(aims, found).argmax(1)] > 0.2) == (activity > 0)).mean() > 0.95
    assert worths.min() > WORTH


def test_one_word_beside_a_long_turn_gets_its_place():
    cells, aims, _ = drawn([(0, 600), (640, 675)])
    assert likeness(aims, fit_places(cells, aims[:0], cells.usable)[0]).max(1).min() > 0.8


def test_each_step_raises_the_likelihood():
    cells, truth, _ = drawn([(0, 420), (300, 720)])
    aims, activity, scores = (
        unit(truth + 0.7 * gaussian(np.random.default_rng(1), *truth.shape)),
        None,
        [],
    )
    for _ in range(4):
        ratios, activity = cells.expect(aims, activity)
        scores.append(log_likelihood(ratios, activity))
        aims = cells.maximise(aims, cells.shares(ratios, activity), [cells.usable] * 2)
    assert (np.diff(scores) > 0).all()


def test_diffuse_sound_is_worth_no_place():
    cells, aims, _ = drawn([(0, 0)])
    [worth] = fit_places(cells, aims[:0], cells.usable)[2]
    assert worth < WORTH


def test_a_copy_a_patchwork_and_a_guess_are_left_out():
    cells, aims, _ = drawn([(0, 420), (300, 720)])
    rng = np.random.default_rng(2)
    copy, guess = unit(aims[0] + 0.1 * gaussian(rng, BINS, 4)), unit(gaussian(rng, BINS, 4))
    patchwork = np.where(np.arange(BINS)[:, None] % 2, *aims)
    ratios = cells.ratios(np.array([copy, patchwork, guess, *aims]))
    assert set(worthwhile(ratios.mT.reshape(5, -1, 9 * BINS), 0, 4)) == {3, 4}


def test_known_places_stay_and_only_a_newcomer_joins_them():
    cells, aims, _ = drawn([(0, 420), (450, 720), (0, 0)])
    for known, count in ((aims, 3), (aims[::2], 3)):
        found = fit_places(cells, known, cells.usable)[0]
        np.testing.assert_array_equal(found[: len(known)], known)
        assert len(found) == count
    assert likeness(aims[1:2], found[2:]) > 0.8


def test_a_place_joins_with_the_weight_that_is_likeliest():
    ratios = np.random.default_rng(0).lognormal([[-3], [-0.5], [0], [2]], 1.5, (4, 500))
    best = np.log1p(np.linspace(0, 0.99, 200)[:, None, None] * (ratios - 1)).mean(2).max(0)
    np.testing.assert_allclose(np.log(joined(ratios)).mean(1), best, atol=0.01)


def test_the_true_coherence_is_the_likeliest_at_any_scale():
    rng = np.random.default_rng(0)
    roots = gaussian(rng, 2, 1, 4, 6)
    spectra, (true, other) = gaussian(rng, 1, 2000, 6) @ roots[0].mT, roots @ roots.conj().mT
    scores = [diffuse_log_likelihood(spectra, x).mean() for x in (true, 50 * true, other)]
    assert scores[0] == pytest.approx(scores[1])
    assert scores[0] > scores[2] + 0.5


def test_one_bit_of_dither_changes_the_output_little():
    samples = room((speaking(5, 0.3, 3.2), 40), (speaking(5, 2, 5, 1), 110))[:, :3]
    dither = np.random.default_rng(0).integers(-1, 2, samples.shape) / 32768
    plain, dithered = enhance(samples, RATE), enhance(samples + dither, RATE)
    assert decibels(dithered - plain) < decibels(plain) - 20
