"""What was enhanced of a live pipe survives any end of the run, in a file that plays."""

import io
import os
import resource
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from conftest import COMMAND, listing, needs_tools, rankdef, wait_for
from scenes import RATE, scene, sdr, speaking

from rankdef_cli import RankdefError, enhance_file
from rankdef_cli.io.audio.containers import ENCODED

pytestmark = needs_tools
LIVE = ["--config", "live", "--raw-rate", "16000", "--raw-channels", "2"]
NAMES = [
    f"out.{x}" for x in ("wav", "rf64", "w64", "flac", "aiff", "raw", "mp3", "m4a", "opus", "ogg")
]
SAMPLES = (0.5 * np.random.default_rng(0).uniform(-1, 1, (4 * RATE, 2)) * 32768).astype("<i2")
DATA = SAMPLES.tobytes()


def played(name):
    layout = ["-f", "s16le", "-ar", str(RATE)] * name.endswith(".raw")
    command = ["ffmpeg", *layout, "-i", name, "-ar", str(RATE), "-f", "f32le", "-"]
    return np.frombuffer(subprocess.run(command, capture_output=True).stdout, "<f4")


def check_plays(name, seconds):
    """The first half second of `live` is the reference as it is."""
    sound, first = played(name), SAMPLES[: RATE // 4, 0] / 32768
    assert len(sound) >= seconds * RATE
    # An M4A or an MP3 that was not finished may start with its encoder's delay.
    delay = 2000 * name.endswith((".m4a", ".mp3"))
    late = np.correlate(sound[: delay + len(first)], first).argmax()
    assert sdr(first, sound[late:][: len(first)]) > 6
    if Path(name).suffix not in (*ENCODED, ".raw"):
        assert len(sf.read(name)[0]) >= seconds * RATE


def through_a_pipe(monkeypatch, name, write, **options):
    """The engine's part is played by `write`."""
    near, far = os.pipe()
    os.write(far, DATA[:400])
    os.close(far)
    monkeypatch.setattr(
        "rankdef_cli.report.run.run", lambda _, __, out, warn, *___: write(out, warn)
    )
    try:
        enhance_file(
            f"/dev/fd/{near}", name, config="live", raw_rate=RATE, raw_channels=2, **options
        )
    finally:
        os.close(near)


def a_second_and_a_warning(write, warn):
    for block in np.split(SAMPLES[:RATE, 0] / 32768, 10):
        write(block)
    warn("channel 2 is dead")


@pytest.mark.parametrize("name", NAMES)
def test_strict_keeps_the_sound_and_the_earlier_file(monkeypatch, name):
    Path(name).write_text("old")
    remains = f"holds what came before, and the earlier file is now {name}.bak$"
    with pytest.raises(RankdefError, match=remains):
        through_a_pipe(monkeypatch, name, a_second_and_a_warning, strict=True, report="r.json")
    check_plays(name, 1)
    assert (listing(), Path(f"{name}.bak").read_text()) == ([name, f"{name}.bak"], "old")


@pytest.mark.parametrize("name", NAMES)
def test_a_failure_before_any_sound_changes_nothing(monkeypatch, name):
    for before in ([], [name]):
        with pytest.raises(RankdefError, match=r"--strict\)$"):
            through_a_pipe(monkeypatch, name, lambda _, warn: warn("it is wrong"), strict=True)
        assert [(x, Path(x).read_text()) for x in listing()] == [(x, "old") for x in before]
        Path(name).write_text("old")


@pytest.mark.parametrize("options", [[], ["--channels", "9"], ["--report", "no/r.json"]])
def test_an_empty_pipe_or_a_bad_option_changes_nothing(options):
    Path("out.wav").write_text("old")
    sf.write(data := io.BytesIO(), SAMPLES[: RATE * bool(options)], RATE, format="WAV")
    rankdef("enhance", "-", "out.wav", *LIVE, *options, input=data.getvalue(), status=1)
    assert (listing(), Path("out.wav").read_text()) == (["out.wav"], "old")


@pytest.mark.parametrize("name", NAMES)
def test_a_full_disk_keeps_what_fitted(name, monkeypatch):
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")  # the limit would cut a .pyc file short

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20001, 20001))

    done = rankdef("enhance", "-", name, *LIVE, input=DATA * 2, status=1, preexec_fn=limit)
    assert f"{name}: cannot write it (File too large)" in done.stderr
    assert listing() == [name]
    check_plays(name, 0.5)


@pytest.mark.parametrize(
    ("name", "number"), [*((x, signal.SIGKILL) for x in NAMES), ("out.mp3", signal.SIGINT)]
)
def test_a_signal_to_rankdef_leaves_a_file_that_plays(name, number):
    Path(name).write_text("old")
    with subprocess.Popen(
        [*COMMAND, "enhance", "-", name, *LIVE], stdin=subprocess.PIPE, process_group=0
    ) as process:
        try:
            process.stdin.write(DATA)
            process.stdin.flush()
            wait_for(lambda: len(played(name)) > 1.5 * RATE)
        finally:
            os.killpg(process.pid, number)
        assert process.wait(60) == -number
    check_plays(name, 1.25)
    assert listing() == [name, f"{name}.bak"]


@pytest.mark.parametrize("name", NAMES)
def test_a_run_that_ends_well_gives_the_sound_of_a_file(name):
    Path("in.raw").write_bytes(DATA[: 4 * RATE])
    enhance_file("in.raw", name, config="live", raw_rate=RATE, raw_channels=2)
    expected = played(name)
    Path(name).chmod(0o640)
    rankdef("enhance", "-", name, *LIVE, input=DATA[: 4 * RATE])
    assert Path(name).stat().st_mode & 0o777 == 0o640
    sound = played(name)
    np.testing.assert_allclose(sound, expected, atol=1e-6)
    assert listing() == ["in.raw", name]


@pytest.mark.parametrize(("last", "status"), [(0, 0), (np.nan, 1)])
def test_a_doubtful_file_is_kept_once_however_the_run_ends(last, status):
    sf.write("out.wav", 0.03 * speaking(5, 1, 4, 1), RATE)
    Path("out.wav.bak").write_text("taken")
    before, samples = Path("out.wav").read_bytes(), scene(seconds=1.5).samples[:, :2].copy()
    samples[-1] = last
    sf.write(data := io.BytesIO(), samples, RATE, "FLOAT", format="WAV")
    done = rankdef("enhance", "-", "out.wav", *LIVE, input=data.getvalue(), status=status)
    assert "out.wav.bak1" in done.stderr
    assert listing() == ["out.wav", "out.wav.bak", "out.wav.bak1"]
    assert Path("out.wav.bak1").read_bytes() == before != Path("out.wav").read_bytes()


def test_a_take_with_a_pipe_among_its_files_is_live_too():
    sf.write("a.wav", SAMPLES[:RATE], RATE)
    piped = SAMPLES[-RATE:] / 32768
    piped[-1] = np.nan
    sf.write(data := io.BytesIO(), piped, RATE, "FLOAT", format="WAV")
    done = rankdef("enhance", "a.wav", "-", "-o", "out.wav", *LIVE, input=data.getvalue(), status=1)
    assert "holds what came before" in done.stderr
    check_plays("out.wav", 0.9)
