"""Extreme levels, digital silence and random shapes: finite audio of the right length, or a
refusal.
"""

import numpy as np
import pytest
from scenes import RATE, decibels, line, scene, sdr

from rankdef_cli import RankdefError, RankdefWarning, enhance
from rankdef_cli.settings import ESTIMATORS, POSTFILTERS, Settings

CONFIGS = pytest.mark.parametrize(
    "options",
    [
        {},
        {"config": "paper", "array": "mics.csv", "doa": 60, "lead_in": 0.6},
        {"config": "paper", "array": "mics.csv"},
    ],
    ids=["default", "causal paper", "blind paper"],
)


@CONFIGS
@pytest.mark.parametrize("scale", [1e-5, 32768, 1e-60, 1e60])
def test_the_result_scales_with_the_input(recording, options, scale):
    expected = enhance(recording, RATE, **options)
    assert (
        decibels(enhance(recording * scale, RATE, **options) / scale - expected)
        < decibels(expected) - 40
    )


@CONFIGS
@pytest.mark.parametrize("at", [0, 0.3, 1.0])
@pytest.mark.filterwarnings("ignore:.*digital silence")
def test_zeros_stay_zeros_with_no_burst_after_them(recording, options, at):
    given, cut = scene(), round(at * RATE)
    output = enhance(np.insert(given.samples, [cut] * RATE, 0, axis=0), RATE, **options)
    frame = round(Settings().frame_ms * RATE / 1000)
    assert not output[cut + frame : cut + RATE - frame].any()
    rest = np.delete(output, slice(cut, cut + RATE))
    assert sdr(given.clean, rest) > sdr(given.clean, given.samples[:, 0]) + 3
    after = slice(cut, cut + RATE // 5)
    assert (
        decibels((rest - given.clean)[after])
        < decibels((given.samples[:, 0] - given.clean)[after]) - 2
    )


@CONFIGS
def test_silence_gives_silence_and_a_warning(recording, options):
    with pytest.warns(RankdefWarning, match="digital silence"):
        output = enhance(0 * recording, RATE, **options)
    np.testing.assert_array_equal(output, np.zeros(len(recording)))


@pytest.mark.parametrize(("value", "name"), [(np.nan, "NaN"), (-np.inf, "infinity")])
def test_a_bad_sample_is_placed(recording, value, name):
    recording[20000, 2] = value
    with pytest.raises(RankdefError, match=f"{name} at 1.250 s in channel 3"):
        enhance(recording, RATE)


def test_arrays_of_other_kinds(recording):
    integers = (recording * 32768).astype(np.int16)
    np.testing.assert_allclose(enhance(integers, RATE) / 32768, enhance(recording, RATE), atol=1e-4)
    for samples, message in [
        (recording.T, "transpose"),
        (recording[:100], "at least 0.5 s"),
        (recording + 0j, "must be floats"),
        (recording[:0], "at least 0.5 s"),
    ]:
        with pytest.raises(RankdefError, match=message):
            enhance(samples, RATE)


@pytest.mark.parametrize(("rate", "mics"), [(8000, 4), (44100, 4), (192000, 3), (8000, 64)])
def test_any_rate_and_channel_count_is_enhanced(rate, mics):
    given = scene(mics=mics, seconds=1.5, rate=rate)
    assert (
        sdr(given.clean, enhance(given.samples, rate)) > sdr(given.clean, given.samples[:, 0]) + 4
    )


def random_case(seed):
    rng = np.random.default_rng(seed)
    rate, mics = int(rng.choice([8000, 11025, 16000, 22050])), int(rng.choice([1, 2, 3, 4, 7, 12]))
    time = np.arange(int(rate * rng.choice([0.01, 0.5, 0.7, 1.3, 2.5])))[:, None] / rate
    noise = rng.standard_normal((len(time), mics))
    samples = [
        noise,
        np.sin(2 * np.pi * 440 * time + np.arange(mics)),
        noise * (rng.random(noise.shape) < 1e-3),
        noise * (np.sin(rng.uniform(2, 60) * time) > 0),
        1 + 0 * noise,
        np.sign(noise),
        noise * 10 ** (-8 * np.abs(np.sin(time * 3))),
        np.resize(scene(mics=mics).samples, noise.shape),
    ][rng.integers(8)] * 10.0 ** rng.integers(-30, 30)
    options = {"estimator": rng.choice(ESTIMATORS), "postfilter": rng.choice(POSTFILTERS)}
    for name, values in {
        "lead_in": [0.01, 0.2, 0.6],
        "noise": ["0.3:0.5"],
        "rank": [0, 1, 3],
        "taps": [0, 1, 30],
        "frame_ms": [4, 20, 128],
        "overlap": [0.5, 0.9],
        "config": ["paper", "fast"],
        "doa": [0, 70],
    }.items():
        if rng.random() < 0.3:
            options[name] = rng.choice(values)
    if options.get("config") == "paper":
        options["postfilter"] = options["postfilter"].replace("network", "direct")
    np.savetxt("mics.csv", line(mics, 0.05))
    return samples.astype(rng.choice(["f4", "f8"])), rate, options | {"array": "mics.csv"}


@pytest.mark.parametrize("seed", range(120))
@pytest.mark.filterwarnings("ignore::rankdef_cli.RankdefWarning")
def test_any_input_gives_finite_audio_or_a_clear_refusal(seed):
    samples, rate, options = random_case(seed)
    try:
        output = enhance(samples, rate, **options)
    except RankdefError as error:
        assert any(cause in str(error) for cause in ("too short", "--lead-in", "--rank", "--noise"))
    else:
        assert output.shape == (len(samples),)
        assert np.isfinite(output).all()
