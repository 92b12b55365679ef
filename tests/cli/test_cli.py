"""The commands as a shell sees them: messages, exit codes and side outputs."""

import json
import os
import pty
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from conftest import COMMAND, listing, rankdef
from scenes import RATE

from rankdef_cli import RankdefError, enhance, enhance_file
from rankdef_cli.engine import plan
from rankdef_cli.io.audio.reading import array_source
from rankdef_cli.io.text.config import load_settings
from rankdef_cli.report import plot


@pytest.mark.engine
def test_the_bare_command_says_one_line_and_equals_the_api(recording):
    done = rankdef("enhance", "in.wav", "out.wav")
    assert not done.stdout
    assert done.stderr.count("\n") == 1
    assert "lead-in of 0." in done.stderr
    np.testing.assert_allclose(sf.read("out.wav")[0], enhance(recording, RATE), atol=3 / 32768)
    assert not rankdef("enhance", "in.wav", "again.wav", "-q").stderr
    assert Path("again.wav").read_bytes() == Path("out.wav").read_bytes()


@pytest.mark.engine
def test_side_outputs_are_the_same_bytes_every_time(recording):
    runs = []
    for threads in (1, 2):
        rankdef(
            "enhance",
            "in.wav",
            "out.wav",
            "--subtype",
            "float",
            "--report",
            "r.json",
            "--dump-psd",
            "d.npz",
            "--threads",
            threads,
        )
        runs.append([Path(name).read_bytes() for name in ("out.wav", "r.json", "d.npz")])
    assert runs[0] == runs[1]
    report = json.loads(runs[0][1])
    assert (report["format_version"], report["settings"]["subtype"], report["warnings"]) == (
        1,
        "FLOAT",
        [],
    )
    assert report["detected"]["lead_in"] == pytest.approx(0.6, abs=0.08)


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("missing.wav out.wav", 1, "missing.wav: cannot read it"),
        ("mics.csv out.wav", 1, "mics.csv: not audio"),
        (". out.wav", 1, "batch"),
        ("in.wav out.wav --lead-in 9", 1, "in.wav: the lead-in of 9 s"),
        ("in.wav out.wav --noise 1:9", 1, "past the end"),
        ("in.wav out.wav --rank 3", 1, "at most 2"),
        ("in.wav out.wav --array paper-ula8", 1, "4 channels, but paper-ula8 has 8"),
        ("in.wav out.wav --channels 2-5", 1, "no channel 5"),
        ("mics.csv out.wav --config live --raw-rate 8000 --raw-channels 31 --strict", 1, "strict"),
        ("in.wav nowhere/out.wav", 1, "create its folder"),
        ("in.wav out.wav --report nowhere/r.json", 1, "create its folder"),
        ("in.wav out.wma", 2, "cannot write .wma"),
        ("in.wav out.wav --config paper", 2, "give --array"),
        ("in.wav out.wav --doa 0", 2, "give --array"),
        ("in.wav out.wav --alpha nan", 2, "--alpha nan"),
        ("in.wav out.wav --report out.wav", 2, "the same file"),
        ("in.wav out.wav --array mics.csv --report mics.csv", 2, "the same file"),
        ("in.wav out.wav --bogus", 2, "--bogus"),
        ("in.wav", 2, "OUT"),
    ],
)
def test_a_failure_is_one_line_and_leaves_nothing(recording, arguments, status, message):
    done = rankdef("enhance", *arguments.split(), status=status)
    assert message in done.stderr
    assert done.stderr.count("\n") == 1
    assert listing() == ["in.wav", "mics.csv"]


def test_a_rank_that_cannot_fit_is_refused_before_any_work(monkeypatch):
    source = array_source(np.zeros((RATE, 32)), RATE)
    settings = load_settings("fast", rank=30, threads=1)
    monkeypatch.setattr(plan, "memory_limit", lambda: 24e9)
    assert len(plan.make_plan(source, settings, psds=True).channels) == 32
    monkeypatch.setattr(plan, "memory_limit", lambda: 0.4e9)
    with pytest.raises(RankdefError, match=r"--rank 30 needs .* 0\.4 GB; use a rank of at most"):
        plan.make_plan(source, settings)


@pytest.mark.parametrize(
    ("samples", "options", "message"),
    [
        (7999, {}, "0.499 s, and at least 0.5 s is needed"),
        (31990, {"lead_in": 1.9995}, "of 1.9995 s is no shorter than the recording (1.999 s)"),
        (RATE * 20000, {"noise": ["1:20000.04"]}, "1:20000.04 runs past the end (20000.000 s)"),
    ],
)
def test_no_length_is_rounded_into_one_that_would_do(samples, options, message):
    source = array_source(np.broadcast_to(0.0, (samples, 2)), RATE)
    with pytest.raises(RankdefError, match=re.escape(message)):
        plan.make_plan(source, load_settings(**options))


def test_names_are_only_text(recording):
    name = "$(touch x) `a`;\n%s {0} \udcff.wav"
    os.rename("in.wav", name)
    rankdef("enhance", name, f"out {name}", "--report", "r.json", "--plot", "p.png")
    assert set(listing()) == {name, f"out {name}", "mics.csv", "r.json", "p.png"}


def test_a_terminal_gets_a_progress_bar(recording):
    import termios

    near, far = pty.openpty()
    termios.tcsetwinsize(far, (24, 80))
    subprocess.run([*COMMAND, "enhance", "in.wav", "out.wav"], stderr=far, check=True)
    assert b"s/s" in os.read(near, 10000)
    os.close(near)
    os.close(far)


@pytest.mark.engine
def test_help_is_grouped_and_loads_no_numpy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], "enhance", "--help"],
        capture_output=True,
        text=True,
    )
    assert all(f"\n{group}:\n" in done.stdout for group in ("Noise", "Array", "Method", "Output"))
    assert "Examples:" in done.stdout
    assert "numpy" not in done.stderr


def test_a_wav_run_loads_no_pyav(recording):
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], "enhance", "in.wav", "out.wav"]
    loaded = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert re.search(r"\| +numpy$", loaded, re.MULTILINE)
    assert not re.search(r"\| +av$", loaded, re.MULTILINE)


def test_shell_completion():
    words = {
        "_RANKDEF_COMPLETE": "bash_complete",
        "COMP_WORDS": "rankdef enhance --postfilter de",
        "COMP_CWORD": "3",
    }
    assert rankdef(env=os.environ | words).stdout == b"plain,decision-directed\n"


@pytest.mark.engine
def test_inspect(recording):
    sf.write("in.wav", recording * [1, 1, 1, 0], RATE)
    snr = 10 * np.log10(recording[9600:, 0].var() / recording[:9600, 0].var() - 1)
    found = json.loads(rankdef("inspect", "in.wav", "--json", "--array", "mics.csv").stdout)
    assert found["lead_in"] == pytest.approx(0.6, abs=0.08)
    assert found["azimuth"] == pytest.approx(60, abs=5)
    assert found["snr_db"] == pytest.approx(snr, abs=3)
    assert [channel["verdict"] for channel in found["channels"]] == ["ok", "ok", "ok", "dead"]
    assert found["channels"][0]["rms_db"] == pytest.approx(
        20 * np.log10(recording[:, 0].std()), abs=0.1
    )
    text = rankdef("inspect", "in.wav", "--plot", "in.png").stdout.decode()
    assert "wiring of channel 4" in text
    assert listing() == ["in.png", "in.wav", "mics.csv"]


def test_a_long_plot_keeps_a_bounded_number_of_columns(recording, monkeypatch):
    monkeypatch.setattr(plot, "MAX_COLUMNS", 16)
    enhance_file("in.wav", "out.wav", plot="out.png")
    from matplotlib.image import imread

    assert imread("out.png").shape[:2] == (924, 1300)  # with a row for the one talker


@pytest.mark.parametrize(
    ("module", "arguments", "extra"),
    [
        ("pesq", "score in.wav in.wav", "score"),
        ("matplotlib", "enhance in.wav out.wav --plot p.png", "plot"),
        ("distributed", "batch in.wav --out-dir o --scheduler local", "cluster"),
    ],
)
def test_a_missing_extra_gives_the_install_command(recording, module, arguments, extra):
    Path(f"{module}.py").write_text("raise ImportError('not installed')")
    assert f'pip install ".[{extra}]"' in rankdef(*arguments.split(), status=1).stderr


@pytest.mark.engine
def test_a_run_that_resamples_ends_in_silence(recording):
    assert not rankdef("enhance", "in.wav", "out.wav", "-q", "--level", "--rate", 44100).stderr
