"""The Cramér-Rao bounds, and `rankdef crb`."""

import csv
from pathlib import Path

import numpy as np
import pytest
from conftest import rankdef
from oracle import h
from scenes import gaussian

from rankdef_cli.report.study import PAPER_ARRAY, SWEEPS, cramer_rao_bounds, run_sweep


@pytest.mark.parametrize(("mics", "rank"), [(2, 0), (4, 1), (4, 2), (8, 3)])
def test_bounds_invert_a_numerical_fisher_matrix(mics, rank):
    rng = np.random.default_rng(mics + rank)
    sources, root, mixing = (
        gaussian(rng, mics, rank + 1),
        gaussian(rng, mics, 20),
        gaussian(rng, rank, 5),
    )
    coherence, psds = root @ h(root) / 20, np.zeros((rank + 1, rank + 1), complex)
    psds[0, 0], psds[1:, 1:] = 0.7, mixing @ h(mixing)

    def model(parameters):
        """φ_R, then the Hermitian matrix of the sources' PSDs, packed as real plus imaginary
        part.
        """
        packed = parameters[1:].reshape(psds.shape)
        matrix = (packed + packed.T + 1j * (packed - packed.T)) / 2
        return sources @ matrix @ h(sources) + parameters[0] * coherence

    point = np.r_[0.4, (psds.real + psds.imag).ravel()]
    slopes = [
        np.linalg.solve(model(point), model(point + step) - model(point - step)) / 2e-4
        for step in 1e-4 * np.eye(len(point))
    ]
    variances = np.linalg.inv(50 * np.einsum("aij,bji->ab", slopes, slopes).real).diagonal()
    bounds = cramer_rao_bounds(
        sources[:, 0],
        coherence,
        sources[:, 1:],
        speech_psd=0.7,
        reverb_psd=0.4,
        noise_psds=psds.diagonal()[1:].real,
        snapshots=50,
    )
    np.testing.assert_allclose(
        [bounds.reverb, bounds.speech, *bounds.noise],
        [variances[0], *variances[1 :: rank + 2]],
        rtol=1e-6,
    )


@pytest.mark.parametrize("sweep", SWEEPS)
def test_errors_meet_the_bounds_at_every_point(sweep):
    rows = run_sweep(sweep, PAPER_ARRAY, azimuth=90, rank=2, frequency=2000, trials=1000, seed=0)
    assert len(rows) == 5 * len(SWEEPS[sweep][1])
    # The mean of 1000 squared errors has a relative deviation of about sqrt(2 / 1000).
    assert max(abs(row.nmse / row.crb - 1) for row in rows) < 4 * np.sqrt(2 / 1000)


def test_crb_prints_csv_and_draws():
    done = rankdef("crb", "--trials", 20, "--plot", "crb.png")
    rows = list(csv.DictReader(done.stdout.decode().splitlines()))
    assert list(rows[0]) == ["sweep", "value", "quantity", "estimator", "nmse", "crb"]
    assert {row["crb"] for row in rows if (row["value"], row["quantity"]) == ("100", "reverb")} == {
        "0.002"
    }
    assert Path("crb.png").read_bytes().startswith(b"\x89PNG")


def test_crb_takes_an_array():
    done = rankdef(
        "crb",
        "--sweep",
        "snr",
        "--trials",
        5,
        "--array",
        "kinect-v1",
        "--rank",
        0,
        "--doa",
        30,
        "--frequency",
        500,
    )
    assert done.stdout.decode().splitlines()[1].endswith(",0.00333333")
    assert (
        "--rank 3 needs 5" in rankdef("crb", "--array", "kinect-v1", "--rank", 3, status=2).stderr
    )
