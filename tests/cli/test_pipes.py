"""Pipes, signals, full disks and links: the old output survives, and nothing is left behind."""

import io
import os
import resource
import select
import shlex
import shutil
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from conftest import COMMAND, listing, rankdef

from rankdef_cli import RankdefError, enhance_file

OLD = "enhanced by rankdef, long ago"
LIVE = ["--config", "paper", "--array", "mics.csv", "--doa", "60", "--lead-in", "0.6"]


@pytest.fixture
def expected(recording):
    enhance_file("in.wav", "expected.wav")
    return sf.read("expected.wav")[0]


@pytest.mark.parametrize(
    "line",
    [
        "rankdef enhance - - < in.wav > out.wav",
        "cat in.wav | rankdef enhance - - | cat > out.wav",
        "rankdef enhance <(cat in.wav) /dev/stdout | cat > out.wav",
        "mkfifo p; cat p > out.wav & rankdef enhance in.wav p; wait; test -p p",
        "mkfifo p.flac; cat p.flac > out.wav & rankdef enhance in.wav p.flac; wait",
        "sox in.wav -t raw - | sox -t raw -r 16000 -c 4 -b 16 -e signed - -t wav - "
        "| rankdef enhance - - | sox -t wav - out.wav",
        "ffmpeg -i in.wav -f wav - | rankdef enhance - - | ffmpeg -i - out.wav",
        "ffmpeg -i in.wav -rf64 always -f wav - | rankdef enhance - out.wav",
        "ffmpeg -i in.wav -f w64 - | rankdef enhance - out.wav",
        "ffmpeg -i in.wav -f flac - | rankdef enhance - out.wav",
    ],
)
def test_pipes_give_the_files_result(expected, line):
    if any(tool in line and not shutil.which(tool) for tool in ("sox", "ffmpeg")):
        pytest.skip("needs sox and ffmpeg")
    done = subprocess.run(
        ["bash", "-eo", "pipefail", "-c", line.replace("rankdef", shlex.join(COMMAND))],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        timeout=100,
    )
    assert done.returncode == 0, done.stderr
    assert b"rankdef: warning" not in done.stderr
    np.testing.assert_array_equal(sf.read("out.wav")[0], expected)


@pytest.mark.engine
def test_a_non_blocking_pipe_is_waited_for(recording):
    """Each pipe is first found empty, or full. A wait for it is what lets the other end move."""
    script = """if True:
        import os, selectors, sys
        from contextlib import suppress
        from rankdef_cli.cli.main import main

        data, far, got = open("in.wav", "rb").read(), {}, {1: b"", 2: b""}
        for number in (0, 1, 2):
            ends = os.pipe()
            os.dup2(ends[number > 0], number)
            os.close(ends[number > 0])
            far[number] = ends[number == 0]
            os.set_blocking(number, False)
            with suppress(BlockingIOError):
                while number:
                    os.write(number, b"~" * 4096)

        class Selector(selectors.DefaultSelector):
            def select(self):
                global data
                (key,) = self.get_map().values()
                if key.fd:
                    number = 2 if key.fd == 2 else 1
                    got[number] += os.read(far[number], 1 << 20)
                elif data:
                    data = data[os.write(far[0], data[:3001]):]
                else:
                    os.close(far[0])
                return super().select()

        selectors.DefaultSelector = Selector
        try:
            main()
        finally:
            for number in (1, 2):
                with open(str(number), "wb") as file:
                    file.write((got[number] + os.read(far[number], 1 << 20)).lstrip(b"~"))
    """
    done = subprocess.run([COMMAND[0], "-c", script, "enhance", "-", "-", *LIVE], timeout=100)
    assert done.returncode == 0
    blocking = rankdef("enhance", "-", "-", *LIVE, input=Path("in.wav").read_bytes())
    assert (Path("1").read_bytes(), Path("2").read_text()) == (blocking.stdout, blocking.stderr)


def test_output_flows_while_the_input_is_still_open(recording):
    data = Path("in.wav").read_bytes()
    with subprocess.Popen(
        [*COMMAND, "enhance", "-", "-", "-q", *LIVE], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as process:
        process.stdin.write(data[:-20000])
        process.stdin.flush()
        assert select.select([process.stdout], [], [], 60)[0]
        streamed = process.communicate(data[-20000:])[0]
    rankdef("enhance", "in.wav", "out.wav", *LIVE)
    np.testing.assert_array_equal(sf.read(io.BytesIO(streamed))[0], sf.read("out.wav")[0])


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_leaves_the_old_output(recording, number):
    Path("out.wav").write_text(OLD)
    arguments = ["enhance", "-", "out.wav", "--dump-psd", "d.npz", "--report", "r.json", *LIVE]
    with subprocess.Popen(
        [*COMMAND, *arguments], stdin=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        process.stdin.write(
            Path("in.wav").read_bytes()[:-1000]
        )  # more than a pipe holds, so it is at work
        process.stdin.flush()
        process.send_signal(number)
        assert process.wait(60) == -number
        assert not process.stderr.read()
    assert Path("out.wav").read_text() == OLD
    assert number == signal.SIGKILL or listing() == ["in.wav", "mics.csv", "out.wav"]


@pytest.mark.parametrize(
    ("name", "limit", "extra"),
    [
        ("out.wav", 9000, []),
        ("out.flac", 9000, []),
        ("out.w64", 9000, []),
        ("out.wav", 99000, ["--dump-psd", "d.npz"]),
    ],
)
def test_a_full_disk_leaves_the_old_output(recording, name, limit, extra, monkeypatch):
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")  # the limit would cut a .pyc file short
    Path(name).write_text(OLD)
    done = rankdef(
        "enhance",
        "in.wav",
        name,
        *extra,
        status=1,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
    )
    assert f"{extra[-1] if extra else name}: cannot write it" in done.stderr
    assert Path(name).read_text() == OLD
    assert listing() == ["in.wav", "mics.csv", name]


def test_a_closed_pipe_is_one_line(recording):
    near, far = os.pipe()
    os.close(near)
    done = subprocess.run(
        [*COMMAND, "enhance", "in.wav", "-", "--report", "r.json"],
        stdout=far,
        stderr=subprocess.PIPE,
        text=True,
    )
    os.close(far)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "stopped early" in done.stderr
    assert listing() == ["in.wav", "mics.csv"]


def test_dev_null_is_not_replaced(recording):
    rankdef("enhance", "in.wav", os.devnull, "--dump-psd", os.devnull)
    assert Path(os.devnull).is_char_device()


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_an_input_is_never_an_output(recording, link):
    link("in.wav", "alias.wav")
    with pytest.raises(RankdefError, match="the same file as the input"):
        enhance_file("in.wav", "alias.wav", force=True)
    with open("in.wav", "rb") as redirected:
        assert (
            "the same file"
            in rankdef("enhance", "-", "alias.wav", "--force", stdin=redirected, status=2).stderr
        )


def test_swapped_arguments_are_refused_unless_forced(expected):
    with pytest.raises(RankdefError, match="comes after the input"):
        enhance_file("expected.wav", "in.wav")
    assert sf.info("in.wav").channels == 4
    enhance_file("expected.wav", "in.wav", force=True)
    assert sf.info("in.wav").channels == 1


@pytest.mark.parametrize("nameless", [True, False])
def test_replacing_follows_links_keeps_modes_and_cleans_up(recording, monkeypatch, nameless):
    if not nameless:
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    Path("real.wav").touch(0o640)
    os.symlink("real.wav", "out.wav")
    with pytest.raises(RankdefError):
        enhance_file("in.wav", "out.wav", report="nowhere/r.json")
    enhance_file("in.wav", "out.wav")
    assert Path("out.wav").is_symlink()
    assert (sf.info("real.wav").frames, Path("real.wav").stat().st_mode & 0o777) == (
        len(recording),
        0o640,
    )
    assert listing() == ["in.wav", "mics.csv", "out.wav", "real.wav"]
