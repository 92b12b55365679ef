"""What release 0.1.0 offered. Names may be added; none of these may go or change."""

import inspect
import json
import os
import tomllib
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from conftest import rankdef

import rankdef_cli
from rankdef_cli.cli.main import rankdef as group

# = marks an option with a value, and * one that may be repeated.
SHARED = (
    "--config= --lead-in= --noise=* --noise-file= --array= --doa= --elevation= --distance= "
    "--channels= --reference= --rank= --estimator= --postfilter= --taps= --alpha= --beta= "
    "--gain-floor= --frame-ms= --overlap= --strict --threads= "
)
WRITING = SHARED + "--subtype= --force -q --quiet -v --verbose "
COMMANDS = {
    "enhance": ([1, 1], WRITING + "--dump-psd= --report= --plot="),
    "batch": (
        [-1],
        WRITING
        + "--out-dir= --list=* -j= --jobs= --resume --scheduler= --dump-psd --report --plot",
    ),
    "inspect": ([1], SHARED + "--json --plot="),
    "score": ([1, -1], "--json"),
    "crb": ([], "--sweep= --array= --doa= --rank= --frequency= --trials= --seed= --plot="),
}
CHOICES = {
    "estimator": "non-blocking-ml blocking-ml non-blocking-ls blocking-ls",
    "postfilter": "direct decision-directed none",
    "subtype": "PCM_U8 PCM_16 PCM_24 PCM_32 FLOAT DOUBLE ALAW ULAW",
    "config": "default fast asr paper",
    "array": "paper-ula8 respeaker-usb-4 respeaker-hat-4 respeaker-6 minidsp-uma8 "
    "matrix-creator matrix-voice ps3-eye kinect-v1",
}
# The shipped configs as users copied them, and one with the keys that those leave out.
CONFIGS = [
    'model = "learned"\nrank = "auto"\ntaps = "auto"\nestimator = "non-blocking-ml"\n'
    'postfilter = "decision-directed"\nalpha = 0.7\nbeta = 0.9\ngain_floor = -15\nframe_ms = 36\n'
    "overlap = 0.75\nloading = 1e-6\npasses = 4\nfit_seconds = 24",
    'overlap = 0.5\ntaps = 7\npasses = 2\nfit_seconds = 16\nrank = 0\npostfilter = "direct"\n'
    "alpha = 0.5",
    'postfilter = "none"',
    'model = "geometry"\ntaps = 0\nestimator = "non-blocking-ml"\npostfilter = "direct"\n'
    "alpha = 0.7\nbeta = 0.9\ngain_floor = -15\nframe_ms = 32\noverlap = 0.75\nloading = 1e-4",
    'lead_in = 0.5\nnoise = [[0.1, 0.4]]\nnoise_file = "noise.wav"\narray = "mics.csv"\ndoa = 60\n'
    'elevation = 0\ndistance = 20\nchannels = [1, 2, 3]\nreference = 2\nsubtype = "FLOAT"\n'
    "force = true\nstrict = false",
]
DUMP = {
    "format_version": ("int64", ""),
    "times": ("float64", "frames"),
    "frequencies": ("float64", "bins"),
    "channels": ("int64", "N"),
    "speech_psd": ("float32", "frames bins"),
    "reverb_psd": ("float32", "frames bins"),
    "noise_psd": ("float32", "frames bins"),
    "gain": ("float32", "frames bins"),
    "noise_psd_matrix": ("complex64", "frames bins T T"),
    "model_starts": ("int64", "models"),
    "steering": ("complex128", "models bins N"),
    "noise_basis": ("complex128", "models bins N T"),
    "coherence": ("complex128", "models bins N N"),
}
NUMBER = float | int
INPUT = {
    "name": str,
    "rate": int,
    "channels": int,
    "subtype": str,
    "samples": int,
    "seconds": float,
}
TALKER = {"snr_db": NUMBER, "rank_by_band": dict, "azimuth": NUMBER, "elevation": NUMBER}
REPORT = {
    "format_version": int,
    "rankdef_version": str,
    "input": INPUT,
    "output": str,
    "settings": dict,
    "detected": {
        "channels_used": [int],
        "channels_left_out": [{"channel": int, "reason": str}],
        "reference": int,
        "noise_source": str,
        "lead_in": NUMBER,
        "models": [{"start": NUMBER, "taps": int, **TALKER}],
    },
    "warnings": [str],
}
INSPECTION = {
    "format_version": int,
    "input": INPUT,
    "channels": [{"channel": int, "rms_db": float | None, "peak_db": float | None, "verdict": str}],
    "reference": int,
    "lead_in": NUMBER,
    "noise_source": str,
    "warnings": [str],
    "advice": [str],
    **TALKER,
}
pytestmark = pytest.mark.filterwarnings("ignore::rankdef_cli.RankdefWarning")


def assert_holds(value, form, where=""):
    if isinstance(form, dict):
        for key, inner in form.items():
            assert_holds(value[key], inner, f"{where}.{key}")
    elif isinstance(form, list):
        assert isinstance(value, list) and value, where
        for item in value:
            assert_holds(item, form[0], where)
    else:
        assert isinstance(value, form), where


@pytest.mark.parametrize("name", COMMANDS)
def test_commands_and_flags(name):
    arguments, flags = COMMANDS[name]
    kinds = {"argument": [], "option": []}
    for parameter in group.commands[name].params:
        kinds[parameter.param_type_name].append(parameter)
    assert [argument.nargs for argument in kinds["argument"]] == arguments
    assert set(flags.split()) <= {
        flag + "=" * (not option.is_flag) + "*" * option.multiple
        for option in kinds["option"]
        for flag in option.opts
    }
    assert {option.name for option in kinds["option"] if option.required} <= {"out_dir"}


@pytest.mark.parametrize(
    ("option", "value"), [(key, value) for key in CHOICES for value in CHOICES[key].split()]
)
def test_named_values_are_known(option, value):
    """One sample of one channel is refused, but only once the options are accepted."""
    with pytest.raises(rankdef_cli.RankdefError, match=r"^samples: "):
        rankdef_cli.enhance(np.zeros(1), 16000, **{"array": "paper-ula8", option: value})


@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        ("--version", 0),
        ("", 2),
        ("enhance in.wav", 2),
        ("enhance in.wav in.wav", 2),
        ("enhance missing.wav out.wav", 1),
        ("batch missing.wav --out-dir out", 1),
    ],
)
def test_exit_codes(recording, arguments, status):
    assert rankdef(*arguments.split(), status=status).returncode == status


def test_python_names():
    assert {"RankdefError", "RankdefWarning", "enhance", "enhance_file"} <= {*rankdef_cli.__all__}
    assert issubclass(rankdef_cli.RankdefError, Exception)
    assert issubclass(rankdef_cli.RankdefWarning, UserWarning)
    for function, positional, keywords in [
        (rankdef_cli.enhance, ["samples", "rate"], []),
        (rankdef_cli.enhance_file, ["source", "target"], ["dump_psd", "report", "plot"]),
    ]:
        parameters = inspect.signature(function).parameters
        assert list(parameters)[:2] == positional
        assert parameters["config"].default == "default"
        assert all(parameters[name].default is None for name in keywords)
        inspect.signature(function).bind(1, 2, lead_in=1)


@pytest.mark.parametrize("text", CONFIGS, ids=["default", "fast", "asr", "paper", "the rest"])
def test_stored_configs_keep_their_values(recording, text):
    sf.write("noise.wav", recording[:8000], 16000)
    Path("stored.toml").write_text(f"{text}\nthreads = 1")
    report = rankdef_cli.enhance_file("in.wav", "out.wav", config="stored.toml", array="mics.csv")
    for key, value in tomllib.loads(text).items():
        assert report["settings"][key] == (None if value == "auto" else value)


@pytest.mark.parametrize("config", ["default", "paper"])
def test_the_dump(recording, config):
    options = {"config": config, "array": "mics.csv", "rank": 1, "dump_psd": "d.npz"}
    rankdef_cli.enhance_file("in.wav", "out.wav", **options)
    sizes = {"N": 4, "T": 1}
    with np.load("d.npz", allow_pickle=False) as dump:
        assert dump["format_version"] == 1
        for key, (dtype, axes) in DUMP.items():
            assert dump[key].dtype == dtype, key
            for axis, size in zip(axes.split(), dump[key].shape, strict=True):
                assert sizes.setdefault(axis, size) == size, key
        assert dump["channels"].tolist() == [1, 2, 3, 4]
        assert dump["frequencies"][-1] == pytest.approx(8000)
        assert dump["times"][-1] == pytest.approx(1.5, abs=0.05)


def test_the_reports(recording):
    sf.write("in.wav", recording * [1, 1, 1, 0], 16000)  # so that no list is empty
    returned = rankdef_cli.enhance_file("in.wav", os.devnull, array="mics.csv", report="r.json")
    assert json.loads(Path("r.json").read_text()) == returned
    assert_holds(returned, REPORT)
    found = json.loads(rankdef("inspect", "in.wav", "--array", "mics.csv", "--json").stdout)
    assert_holds(found, INSPECTION)
    assert returned["format_version"] == found["format_version"] == 1


def test_the_columns_of_crb():
    header = rankdef("crb", "--trials", 1).stdout.decode().splitlines()[0]
    assert header.startswith("sweep,value,quantity,estimator,nmse,crb")
