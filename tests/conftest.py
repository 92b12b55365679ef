import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from hypothesis import HealthCheck, settings
from passthrough import PassThrough
from scenes import RATE, scene

ROOT = Path(__file__).resolve().parent.parent
COMMAND = [sys.executable, "-m", "rankdef_cli"]
PLUMBING = ("io", "cli", "batch")  # the folders of tests that need no enhancing
SCENES = ("channels", "engine", "filters", "model")  # and of those that judge it
needs_tools = pytest.mark.skipif(
    not all(map(shutil.which, ("sox", "ffmpeg", "ffprobe"))), reason="needs sox and ffmpeg"
)

# The same examples on every run, and no clock.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=150,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_itemcollected(item):
    if item.path.parent.name in SCENES:
        item.add_marker("quality")


@pytest.fixture(autouse=True, scope="session")
def interruptible():
    """A shell starts a background job with SIGINT ignored."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def pass_through(request, monkeypatch):
    """In place of the Engine, here and in COMMAND, unless the test is marked `engine`."""
    stands_in = request.path.parent.name in PLUMBING
    stands_in &= not request.node.get_closest_marker("engine")
    COMMAND[-1] = "passthrough" if stands_in else "rankdef_cli"
    if stands_in:
        monkeypatch.setattr("rankdef_cli.engine.engine.Engine", PassThrough)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", f"{ROOT}{os.pathsep}{ROOT / 'tests'}")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


@pytest.fixture
def recording():
    """in.wav, a short 4-channel scene in 16 bits, and mics.csv, its geometry."""
    short = scene(seconds=1.5)
    sf.write("in.wav", short.samples, RATE)
    np.savetxt("mics.csv", short.positions, delimiter=",")
    return sf.read("in.wav")[0]


def rankdef(*arguments, status=0, **details):
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, timeout=100, **details
    )
    done.stderr = done.stderr.decode()
    assert done.returncode in np.atleast_1d(status), done.stderr
    assert "Traceback" not in done.stderr
    assert "internal error" not in done.stderr
    return done


def shell(line):
    """For sox and ffmpeg, which make the files that users have."""
    done = subprocess.run(
        ["bash", "-eo", "pipefail", "-c", line], stdin=subprocess.DEVNULL, capture_output=True
    )
    assert done.returncode == 0, done.stderr


def copies(*names):
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy("in.wav", name)


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return result


def listing(folder="."):
    return sorted(
        path.relative_to(folder).as_posix() for path in Path(folder).rglob("*") if not path.is_dir()
    )


@pytest.fixture
def short_windows(monkeypatch):
    monkeypatch.setattr("rankdef_cli.engine.windows.LONGEST", 6.0)
