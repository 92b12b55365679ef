"""The manual's commands run, and its names and defaults are the code's."""

import importlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from conftest import ROOT, shell

from rankdef_cli import enhance
from rankdef_cli.io.text.geometry import presets
from rankdef_cli.settings import OPTIONS

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]

# It plays in.wav into a callback through one buffer, as PortAudio does, and keeps what comes back.
SOUND_CARD = """
import contextlib, numpy, soundfile

def sleep(milliseconds): pass

@contextlib.contextmanager
def Stream(*, samplerate, blocksize, channels, callback):
    heard, played = numpy.empty((blocksize, channels[0]), "float32"), []
    for block in soundfile.blocks("in.wav", blocksize, fill_value=0):
        heard[:] = block[:, : channels[0]]
        played.append(numpy.full((blocksize, channels[1]), numpy.nan, "float32"))
        callback(heard, played[-1], blocksize, None, None)
    soundfile.write("played.wav", numpy.concatenate(played), samplerate, "FLOAT")
    yield
"""


def blocks(page):
    return re.findall(
        r"^```(sh|python|make)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE
    )


def script(name, body):
    Path("bin", name).write_text(f"#!/bin/sh\n{body}\n")
    Path("bin", name).chmod(0o755)


@pytest.fixture
def users_folder(monkeypatch):
    """The files that the pages mention, cut from the sample, and a stand-in for the microphones."""
    for folder in ("bin", "takes"):
        os.mkdir(folder)
    samples, rate = sf.read(ROOT / "sample_data/sample.wav", start=8000, stop=44000)
    for name in ("in.wav", "takes/a.wav", "takes/b.wav"):
        sf.write(name, samples, rate)
    for channel in range(3):
        sf.write(f"utt.CH{channel + 1}.wav", samples[:, channel], rate)
    sf.write("reference.wav", *sf.read(ROOT / "sample_data/reference.wav", start=8000, stop=44000))
    shutil.copy(ROOT / "sample_data/mics.csv", "mics.csv")
    script("arecord", 'case "$*" in *raw*) sox in.wav -t raw -;; *) cat in.wav;; esac')
    Path("sounddevice.py").write_text(SOUND_CARD)
    script("rankdef", f'exec "{sys.executable}" -m rankdef_cli "$@"')
    monkeypatch.setenv("PATH", f"{os.path.abspath('bin')}{os.pathsep}{os.environ['PATH']}")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_the_commands_run(page, users_folder):
    if not all(map(shutil.which, ("sox", "ffmpeg", "make"))):
        pytest.skip("needs sox, ffmpeg and make")
    pytest.importorskip("pesq")
    if "interview.mov" in page.read_text():
        sound = "-i in.wav -af 'pan=stereo|c0=c0|c1=c3'"
        shell(f"ffmpeg -v error -f lavfi -i color=s=32x32:d=2 {sound} -c:v mpeg4 interview.mov")
    for language, code in blocks(page):
        if language == "make":
            Path("Makefile").write_text(code)
            continue
        runner = [sys.executable] if language == "python" else ["bash", "-eo", "pipefail"]
        done = subprocess.run([*runner, "-c", code], stdin=subprocess.DEVNULL, capture_output=True)
        assert done.returncode == 0, (code, done.stderr)
    if page.name == "python.md":
        played, rate = sf.read("played.wav")
        expected = enhance(sf.read("in.wav", dtype="float32")[0][:, :4], rate, config="live")
        np.testing.assert_allclose(played[799:32799], expected[:32000], atol=1e-7)
    if page.name == "usage.md":
        made = ("made/b.wav", "asr/utt2.wav", "takes/b.clean.flac", "piped.flac")
        for name in (*made, "live.wav", "heard.wav"):
            assert (sf.info(name).channels, sf.info(name).frames) == (1, 36000)


def test_every_option_is_listed_with_its_default():
    text = (ROOT / "docs/options.md").read_text()
    for name, option in OPTIONS.items():
        label = f"--{name.replace('_', '-')}" if option.metadata["group"] else name
        default = re.search(rf"^\| `{label}[ `].*\|(.*)\|$", text, re.MULTILINE)[1].strip()
        if option.default:
            assert type(option.default)(default) == option.default


def test_every_preset_is_listed():
    text = (ROOT / "docs/recording.md").read_text()
    assert re.findall(r"^\| `(.*?)`", text, re.MULTILINE) == list(presets())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_functions_exist(page):
    text = page.read_text()
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for module, name in re.findall(
        r"`((?:channels|dsp|engine|filters|finish|io|model|network|report|sync|take)\.\w+)\.(\w+)`",
        text,
    ):
        assert hasattr(importlib.import_module(f"rankdef_cli.{module}"), name)
