"""The `paper` config from end to end, and the PSD dump."""

import numpy as np
import oracle
import pytest
import soundfile as sf
from scenes import RATE, buzz, gaussian, line, scene, sdr
from scipy.signal import welch

from rankdef_cli import RankdefWarning, enhance, enhance_file
from rankdef_cli.dsp.acoustics import diffuse_coherence, direct_steering
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.engine import offline, paper
from rankdef_cli.filters.beamformer import Beamformer
from rankdef_cli.settings import ESTIMATORS

PAPER = {"config": "paper", "array": "mics.csv", "doa": 60, "lead_in": 0.6}


def model_field(seconds=8, lead_in=2):
    """Speech, reverberation and two noises that obey the model; only noise in the lead-in."""
    rng, positions, length = np.random.default_rng(0), line(8), seconds * RATE
    frequencies = np.fft.rfftfreq(length, 1 / RATE)

    def source(azimuth):
        return direct_steering(positions, frequencies, azimuth=azimuth) * gaussian(
            rng, len(frequencies), 1
        )

    diffuse = sum(
        source(azimuth) for azimuth in np.degrees(np.arccos(np.linspace(-0.99, 0.99, 50)))
    )
    spectra = (source(60), diffuse / 10, source(120) + 0.7 * source(150))
    speech, reverb, noise = (10 * np.fft.irfft(x, axis=0) for x in spectra)
    speech[: lead_in * RATE] = reverb[: lead_in * RATE] = 0
    np.savetxt("mics.csv", positions)
    return speech, reverb, noise


@pytest.mark.parametrize("estimator", ["non-blocking-ml", "blocking-ml"])
def test_dumped_psds_are_within_1_db_of_the_truth(estimator):
    parts = model_field()
    sf.write("in.wav", sum(parts), RATE, "FLOAT")
    enhance_file(
        "in.wav",
        "out.wav",
        **PAPER | {"lead_in": 2},
        rank=2,
        estimator=estimator,
        dump_psd="psd.npz",
    )
    with np.load("psd.npz", allow_pickle=False) as dump:
        frames, band = (
            dump["times"] > 2.2,
            (dump["frequencies"] > 1000) & (dump["frequencies"] < 7000),
        )
        for name, part in zip(("speech_psd", "reverb_psd", "noise_psd"), parts, strict=True):
            truth = welch(part[2 * RATE :, 0], RATE, nperseg=512)[1][band]
            assert abs(np.mean(10 * np.log10(dump[name][frames].mean(0)[band] / truth))) < 1, name


def test_the_whole_pipeline_is_the_papers_equations(recording):
    enhance_file("in.wav", "out.wav", **PAPER, rank=1, dump_psd="psd.npz")
    stft, positions = Stft(RATE, 512, 128), line(4)
    spectra = stft.analyse(np.pad(recording.T, ((0, 0), (384, 512))))
    with np.load("psd.npz") as dump:
        for k in (20, 77, 200):
            frames, frequency, scale = (
                spectra[k, :150],
                stft.frequencies[k : k + 1],
                stft.density_scale[k],
            )
            noise = frames[3:75]
            basis = np.linalg.eigh(noise.T @ noise.conj())[1][:, -1:]
            g = direct_steering(positions, frequency, azimuth=60)[0]
            coherence = diffuse_coherence(positions, frequency)[0] + 1e-4 * np.eye(4)
            *_, last = oracle.recursive_covariances(frames, 0.7)
            reverb, speech, psi = oracle.non_blocking_ml(last, g, coherence, basis)
            residual = oracle.mvdr(g, oracle.interference(reverb, psi, g, coherence, basis))[1]
            gain = max(max(speech, 0) / (max(speech, 0) + residual), 10 ** (-15 / 20))
            found = [dump[name][149, k] for name in ("reverb_psd", "speech_psd", "gain")]
            np.testing.assert_allclose(
                found, [reverb * scale, max(speech, 0) * scale, gain], rtol=1e-3
            )
            np.testing.assert_allclose(dump["noise_psd_matrix"][149, k], psi * scale, rtol=1e-3)


@pytest.mark.parametrize("options", [{}, PAPER, {"estimator": "blocking-ls"}, {"channels": "1"}])
@pytest.mark.filterwarnings("ignore::rankdef_cli.RankdefWarning")
def test_dump_has_the_documented_arrays(recording, options):
    enhance_file("in.wav", "out.wav", dump_psd="psd.npz", **options)
    with np.load("psd.npz", allow_pickle=False) as dump:
        frames, bins = len(dump["times"]), len(dump["frequencies"])
        models, _, mics, rank = dump["noise_basis"].shape
        assert {name: dump[name].shape for name in dump} == {
            "format_version": (),
            "times": (frames,),
            "frequencies": (bins,),
            "channels": (mics,),
            **dict.fromkeys(("speech_psd", "reverb_psd", "noise_psd", "gain"), (frames, bins)),
            "noise_psd_matrix": (frames, bins, rank, rank),
            "model_starts": (models,),
            "steering": (models, bins, mics),
            "place_models": (len(dump["place_steering"]),),
            "place_steering": (len(dump["place_models"]), bins, mics),
            "noise_basis": (models, bins, mics, rank),
            "coherence": (models, bins, mics, mics),
        }
        assert dump["format_version"] == 1
        assert dump["model_starts"][0] == 0
        assert dump["times"][0] < 0 < 1.5 < dump["times"][-1]
        assert all(np.isfinite(dump[name]).all() for name in dump)


@pytest.mark.parametrize("postfilter", ["direct", "decision-directed"])
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_each_of_the_papers_methods_enhances(recording, estimator, postfilter):
    given = scene(seconds=1.5, source=buzz)
    clean, recording = given.clean, given.samples
    output = enhance(recording, RATE, **PAPER, estimator=estimator, postfilter=postfilter)
    assert sdr(clean, output) > sdr(clean, recording[:, 0]) + 4


@pytest.mark.parametrize(
    "options", [PAPER, PAPER | {"postfilter": "decision-directed"}, {"config": "fast"}]
)
def test_output_does_not_depend_on_how_many_frames_are_filtered_at_a_time(
    recording, monkeypatch, options
):
    sizes, call = [], Beamformer.__call__

    def counting(self, error, weights):
        sizes.append(error.shape[1])
        return call(self, error, weights)

    monkeypatch.setattr(Beamformer, "__call__", counting)
    expected = enhance(recording, RATE, **options)
    assert max(sizes) > 23
    sizes.clear()
    for schedule in (offline, paper):
        monkeypatch.setattr(schedule, "BLOCK_FRAMES", 23)
    np.testing.assert_allclose(enhance(recording, RATE, **options), expected, atol=2e-6)
    assert max(sizes) == 23


def test_paper_is_causal_after_the_lead_in(recording):
    changed = recording.copy()
    changed[RATE:] *= 0.3
    first, second = (enhance(x, RATE, **PAPER)[: RATE - 512] for x in (recording, changed))
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize("config", ["paper", "default"])
@pytest.mark.parametrize("azimuth", [30, 100])
def test_direction_is_found_beside_a_louder_noise(config, azimuth):
    noisy = scene(azimuth=azimuth, noise=1.5)
    sf.write("in.wav", noisy.samples, RATE, "FLOAT")
    np.savetxt("mics.csv", noisy.positions)
    report = enhance_file("in.wav", "out.wav", config=config, array="mics.csv", lead_in=0.6)
    assert report["detected"]["models"][0]["azimuth"] == pytest.approx(azimuth, abs=4)


@pytest.mark.parametrize("options", [PAPER, {"array": "mics.csv"}])
@pytest.mark.parametrize("fault", ["permuted", "circle"])
def test_a_wrong_geometry_is_noticed(options, fault):
    true = scene(mics=8)
    angles = np.arange(8) * np.pi / 4
    circle = 0.1 * np.c_[np.cos(angles), np.sin(angles)]
    np.savetxt(
        "mics.csv", circle if fault == "circle" else true.positions[[3, 0, 6, 2, 7, 1, 4, 5]]
    )
    with pytest.warns(RankdefWarning, match="contradicts the geometry"):
        enhance(true.samples, RATE, **options)
