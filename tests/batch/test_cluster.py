"""`rankdef batch --scheduler`, on Dask clusters on loopback."""

import json
import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import pytest
from conftest import COMMAND, copies, listing, rankdef, wait_for

from rankdef_cli import enhance_file
from rankdef_cli.batch.cluster import _Dispatcher

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
# Kills a worker, as the kernel would, whenever it opens fatal.wav and when it first opens once.wav.
KILLER = """
import os, sys
def hook(event, details):
    name = str(details[0]) if event == "open" and "/out/" not in str(details[0]) else ""
    if name.endswith("once.wav") and not os.path.exists(name + ".died"):
        os.mkdir(name + ".died")
        os.kill(os.getpid(), 9)
    if name.endswith("fatal.wav"):
        os.kill(os.getpid(), 9)
sys.addaudithook(hook)
"""
# Refuses to unpickle anything of a package. Bytecode is rebuilt by cloudpickle's functions.
WITHOUT = """
import sys
def refuse(event, details):
    if event == "pickle.find_class" and details[0].startswith({!r}):
        raise ImportError(details[0])
sys.addaudithook(refuse)
"""


def with_hook(code):
    folder = os.path.abspath(tempfile.mkdtemp(dir="."))
    Path(folder, "sitecustomize.py").write_text(code)
    return os.environ | {"PYTHONPATH": os.pathsep.join([folder, os.environ["PYTHONPATH"]])}


class Cluster:
    """A scheduler without rankdef, whose processes work in another folder than the batch."""

    def __init__(self, stack):
        self.stack, self.file = stack, Path("cluster.json").absolute()
        os.mkdir("elsewhere")
        bare = with_hook(WITHOUT.format(("rankdef_cli", "cloudpickle")))
        self.scheduler = self.dask("scheduler", "--port", "0", env=bare)
        text = wait_for(lambda: self.file.exists() and self.file.read_text())
        self.address = json.loads(text)["address"]

    def start(self, *command, **details):
        process = self.stack.enter_context(subprocess.Popen(command, **details))
        self.stack.callback(process.kill)
        return process

    def dask(self, program, *arguments, **details):
        command = [sys.executable, "-m", f"distributed.cli.dask_{program}", *LOOPBACK, *arguments]
        details |= {"stderr": subprocess.DEVNULL, "cwd": "elsewhere"}
        return self.start(*command, "--scheduler-file", self.file, **details)

    def worker(self, **details):
        return self.dask("worker", "--nthreads", "1", "--no-nanny", **details)

    def batch(self, *arguments):
        shared = ["--out-dir", "out", "--config", "fast", "--scheduler", self.address]
        return self.start(*COMMAND, "batch", *arguments, *shared, stderr=subprocess.PIPE, text=True)


@pytest.fixture
def cluster(recording):
    with ExitStack() as stack:
        yield Cluster(stack)


def test_a_local_cluster(recording):
    options = ["--out-dir", "out", "--data-dir", "data", "--scheduler", "local"]
    done = rankdef("batch", "in.wav", "missing.wav", *options, status=1)
    assert done.stderr.count("\n") == 2
    assert listing("out") == ["in.rttm", "in.wav", "summary.tsv"]
    assert Path("data/spk2utt").read_text().startswith("in-talker1 in-talker1-0")


@pytest.mark.engine
def test_a_file_that_kills_its_worker_fails_alone_and_bad_luck_is_retried(cluster):
    """Four workers are enough: once.wav costs one, and fatal.wav two. None takes bytecode."""
    names = ["a.wav", "b.wav", "once.wav", "fatal.wav"]
    copies(*names)
    hooked = with_hook(KILLER + WITHOUT.format("cloudpickle"))
    for _ in range(4):
        cluster.worker(env=hooked)
    batch = cluster.batch(*names, "--array", "mics.csv")
    said = batch.communicate(timeout=100)[1]
    assert "failed: fatal.wav: its worker died" in said
    assert "3 enhanced, 0 skipped, 1 failed" in said
    assert listing("out") == [*names[:3], "summary.tsv"]
    enhance_file("in.wav", "alone.wav", config="fast", array="mics.csv")
    assert Path("out/once.wav").read_bytes() == Path("alone.wav").read_bytes()


def test_no_workers_and_then_no_scheduler_are_one_line_each(cluster):
    batch = cluster.batch("in.wav")
    assert "has no workers" in batch.stderr.readline()
    cluster.scheduler.kill()
    assert batch.wait(100) == 1
    (line,) = batch.stderr.readlines()
    assert "scheduler was lost" in line
    assert "--resume" in line


@pytest.mark.parametrize(
    ("hook", "said"),
    [
        ("import rankdef_cli; rankdef_cli.__version__ = '0.0.7'", "has rankdef 0.0.7"),
        ("import sys; sys.modules['rankdef_cli'] = None", "has no rankdef"),
    ],
)
def test_a_worker_of_another_version_is_one_line(cluster, hook, said):
    cluster.worker(env=with_hook(hook))
    batch = cluster.batch("in.wav", "mics.csv")
    (line,) = batch.communicate(timeout=100)[1].splitlines()
    assert said in line
    assert (batch.returncode, listing("out")) == (1, [])


def test_other_versions_of_dask_are_named():
    def compared(*workers):
        own, *others = ({"packages": {"distributed": x}} for x in ("2025.1", *workers))
        found = {"client": own, "scheduler": own, "workers": dict(enumerate(others))}
        client, said = SimpleNamespace(status="running", get_versions=lambda: found), []
        _Dispatcher(client, "head", print, said.append).compare_dask()
        return said

    assert not compared("2025.1")
    assert "runs Dask 2024.8, and this is 2025.1" in compared("2025.1", "2024.8")[0]
