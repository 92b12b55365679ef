import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from scenes import RATE, scene

ROOT = Path(__file__).resolve().parent.parent
COMMAND = [sys.executable, "-m", "rankdef_cli"]


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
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
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    assert "internal error" not in done.stderr
    return done


def listing(folder="."):
    return sorted(
        path.relative_to(folder).as_posix() for path in Path(folder).rglob("*") if not path.is_dir()
    )
