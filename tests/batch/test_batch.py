"""`rankdef batch`: what it takes, and its local processes."""

import io
import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from conftest import COMMAND, copies, listing, needs_tools, rankdef, shell, wait_for

from rankdef_cli import RankdefError, enhance_file
from rankdef_cli.batch import entries
from rankdef_cli.batch.entries import list_entries
from rankdef_cli.batch.jobs import SIDE_EXTENSIONS, plan_jobs
from rankdef_cli.cli import batch as command
from rankdef_cli.errors import SettingsError
from rankdef_cli.io import clashes
from rankdef_cli.settings import Settings

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="finds the worker through /proc")


def reader_of(fifo):
    """The other process that has `fifo` open."""
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if int(process.name) != os.getpid() and os.path.abspath(fifo) in map(
                os.readlink, (process / "fd").iterdir()
            ):
                return int(process.name)
    return None


@pytest.mark.engine
def test_a_tree_is_mirrored_and_a_bad_file_fails_alone(recording):
    copies("takes/a.wav", "takes/day 2/a.WAV", "takes/._a.wav")
    Path("takes/broken.wav").write_text("not audio")
    Path("takes/notes.txt").touch()
    done = rankdef(
        "batch", "takes", "--out-dir", "takes/out", "-j", 2, "--report", "--dump-psd", status=1
    )
    assert "failed: takes/broken.wav: not audio" in done.stderr
    assert "passed over 1 other file," in done.stderr
    assert listing("takes/out") == [
        "a.json",
        "a.npz",
        "a.wav",
        "day 2/a.WAV",
        "day 2/a.json",
        "day 2/a.npz",
        "summary.tsv",
    ]
    enhance_file("in.wav", "alone.wav")
    assert Path("takes/out/a.wav").read_bytes() == Path("alone.wav").read_bytes()

    os.remove("takes/broken.wav")
    os.remove("takes/out/a.json")
    assert (
        "1 enhanced, 1 skipped, 0 failed"
        in rankdef("batch", "takes", "--out-dir", "takes/out", "--report", "--resume").stderr
    )


def test_commands_and_escaping_keys_are_never_run_or_written(recording):
    os.makedirs("out/inside")
    os.symlink("../..", "out/inside/link")
    keys = ["good.1", "spk/utt", "../up", os.path.abspath("absolute"), "inside/link/through"]
    Path("wav.scp").write_text("".join(f"{key} in.wav\n" for key in keys) + "cmd touch ran |\n")
    done = rankdef("batch", "--list", "wav.scp", "--out-dir", "out", status=1)
    assert "2 enhanced, 0 skipped, 4 failed" in done.stderr
    assert "line 6: cmd is a command" in done.stderr
    assert listing() == [
        "in.wav",
        "mics.csv",
        "out/good.1.wav",
        "out/spk/utt.wav",
        "out/summary.tsv",
        "wav.scp",
    ]


def test_lists_of_paths_keys_and_patterns(recording):
    copies("my take.wav", "u.CH1.wav", "u.CH2.wav")
    Path("list").write_bytes(
        '# takes\r\n my take.wav \r\n\r\nkey\t"my take.wav"\r\nu.CH*.wav'.encode("utf-16")
    )
    assert [(entry.source, entry.name) for entry in list_entries("list")] == [
        ("my take.wav", "my take.wav"),
        ("my take.wav", "key.wav"),
        ("u.CH*.wav", "u.CH.wav"),
    ]


def test_a_line_may_list_a_path_for_each_microphone(recording):
    names = ["m 1.wav", "m2.wav", "m3.wav", "m4.wav"]
    for name, channel in zip(names, recording.T, strict=True):
        sf.write(name, channel, 16000)
    Path("wav.scp").write_text(
        'u "m 1.wav" m2.wav\tm3.wav m4.wav\nv m2.wav gone.wav\nm2.wav m3.wav m4.wav\n'
    )
    arguments = ["batch", "--list", "wav.scp", "--out-dir", "out", "--config", "fast", "--resume"]
    said = rankdef(*arguments, status=1).stderr
    assert "gone.wav: cannot read it" in said
    assert "line 3: m2.wav is a file, and not a key" in said
    enhance_file("in.wav", "alone.wav", config="fast")
    assert listing("out") == ["summary.tsv", "u.wav"]
    assert Path("out/u.wav").read_bytes() == Path("alone.wav").read_bytes()
    assert "0 enhanced, 1 skipped" in rankdef(*arguments, status=1).stderr
    sf.write("m4.wav", -recording[:, 3], 16000)
    assert "1 enhanced, 0 skipped" in rankdef(*arguments, status=1).stderr


def test_a_folder_gives_every_format(recording):
    copies("t/a.wav", "t/a.mp3", "t/b.aifc", "t/c.sph", "t/d.amb", "t/by_content.wv1")
    sf.write("t/by_library", recording, 16000, format="FLAC")
    Path("t/e.MOV").touch()
    Path("t/script.ts").write_text("Good morning" * 100)
    Path("t/photo.heic").write_bytes(b"\0\0\0\x18ftypheic")
    Path("t/noise.bin").write_bytes(np.random.default_rng(0).bytes(300000))
    found = entries.Found()
    found.search("t", "out")
    names = ["a.mp3.wav", "a.wav", "b.wav", "by_content.wav", "by_library.wav", "c.wav", "d.wav"]
    assert ([entry.name for entry in found.entries], found.others) == ([*names, "e.wav"], 3)


def test_linked_folders_are_taken_once_and_loops_end(recording):
    copies("t/a.wav", "t/real/b.wav", "card/c.wav", "out/d.wav")
    links = {"day": "../card", "twice": "../card", "loop": ".", "alias": "real", "up": ".."}
    for name, target in (links | {"done": "../out", "../card/back": "../t"}).items():
        os.symlink(target, f"t/{name}")
    found = entries.Found()
    found.search("t", "out")
    assert [entry.name for entry in found.entries] == ["a.wav", "day/c.wav", "real/b.wav"]


def test_pipes_and_devices_are_taken_only_by_name(recording):
    copies("t/a.wav", "t/b.wav")
    os.mkfifo("t/p.wav")
    os.mkdir("t/q.wav")
    os.symlink(os.devnull, "t/r.mp4")
    os.symlink("gone", "t/s.flac")
    found = entries.Found()
    found.search("t", "out")
    assert [entry.name for entry in found.entries] == ["a.wav", "b.wav", "s.flac"]
    assert found.others == 2

    Path("wav.scp").write_text("one t/a.wav t/[b-r].*\nnamed t/p.wav\nnone t/p.*\n")
    *good, bad = command._entries(("t/*.wav",), ("wav.scp",), "out", quiet=True)
    assert [entry.source for entry in good] == [("t/a.wav", "t/b.wav")] * 2 + ["t/p.wav"]
    assert bad.fault.startswith("t/p.*: it matches no regular file")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("in.wav a/x.wav b/x.wav --out-dir out", "would both be written"),
        ("a --out-dir a --force", "the same file as the input"),
    ],
)
def test_clashes_are_refused_before_any_work(recording, arguments, message):
    copies("a/x.wav", "b/x.wav")
    before = listing()
    assert message in rankdef("batch", *arguments.split(), status=2).stderr
    assert listing() == before
    assert sf.info("a/x.wav").channels == 4


@pytest.mark.parametrize(
    ("first", "second", "sides", "place"),
    [
        ("a.wav", "a.wav", [], "a.wav"),
        *(("a.wav", "a.flac", [side], f"a{end}") for side, end in SIDE_EXTENSIONS.items()),
        ("a.wav", "a.wav/b.wav", [], "a.wav"),
        ("a.wav", "a.talkers/talker2.wav", ["split"], "a.talkers/talker2.wav"),
        ("a.wav", "link/a.wav", [], "link/a.wav"),
        ("a.wav", "A.wav", [], "A.wav"),
    ],
)
def test_a_clash_of_any_two_outputs_names_both_inputs(monkeypatch, first, second, sides, place):
    monkeypatch.setattr(clashes, "ignores_case", lambda path: True)
    os.symlink(".", "link")
    listed = [entries.Entry("one", first), entries.Entry("two", second)]
    with pytest.raises(SettingsError) as refused:
        plan_jobs(listed, ".", sides, Settings())
    assert f"one and two would both be written to {os.path.abspath(place)};" in str(refused.value)


def test_a_folder_of_tracks_may_hold_other_outputs():
    listed = [entries.Entry("one", "a.wav"), entries.Entry("two", "a.talkers/b.wav")]
    assert len(plan_jobs(listed, "out", ["split"], Settings())[0]) == 2


@pytest.fixture
def stuck(recording):
    """Inputs, of which the first holds its worker until it is killed."""
    copies("a.wav", "b.wav", "c.wav")
    os.mkfifo("stuck.wav")
    descriptor = os.open("stuck.wav", os.O_RDWR)
    yield ["stuck.wav", "a.wav", "b.wav", "c.wav"]
    os.close(descriptor)


@linux_only
def test_a_dead_worker_fails_its_file_alone(stuck):
    with subprocess.Popen(
        [*COMMAND, "batch", *stuck, "--out-dir", "out", "-j", "2"],
        stderr=subprocess.PIPE,
        text=True,
    ) as batch:
        os.kill(wait_for(lambda: reader_of("stuck.wav")), signal.SIGKILL)
        assert "stuck.wav: its worker died" in batch.communicate(timeout=60)[1]
    assert batch.returncode == 1
    assert listing("out") == ["a.wav", "b.wav", "c.wav", "summary.tsv"]


@linux_only
def test_a_stopped_batch_stops_its_workers(stuck):
    with subprocess.Popen(
        [*COMMAND, "batch", *stuck, "--out-dir", "out", "-j", "1"], stderr=subprocess.PIPE
    ) as batch:
        wait_for(lambda: reader_of("stuck.wav"))
        batch.terminate()
        assert not batch.communicate(timeout=60)[1]
    assert not reader_of("stuck.wav")
    assert not listing("out")


@pytest.mark.parametrize(
    ("form", "names"),
    [
        (".mp3", ["a.mp3", "a.wav.mp3", "b.mp3", "c.mp3", "d.MP3", "u.CH.mp3", "key.1.mp3"]),
        ("same", ["a.mp3", "a.wav", "b.wav", "c.flac", "d.MP3", "u.CH.flac", "key.1.flac"]),
    ],
)
def test_the_names_that_a_format_gives(recording, form, names):
    copies("t/a.wav", "t/a.mp3", "t/b.sph", "t/c.flac", "t/d.MP3", "u.CH1.flac", "u.CH2.flac")
    Path("wav.scp").write_text("u.CH*.flac\nkey.1 t/c.flac\n")
    found = entries.Found()
    found.search("t", "out")
    listed = [*found.entries, *list_entries("wav.scp")]
    assert [entries.in_format(entry, form).name for entry in listed] == names


@needs_tools
def test_each_input_keeps_its_container(recording):
    copies("t/a.wav")
    picture = "-f lavfi -i color=s=16x16:d=1.5 -c:v mpeg4"
    shell(f"ffmpeg -v error -i in.wav {picture} t/a.mov; ffmpeg -v error -i in.wav t/b.mp4")
    arguments = ["batch", "t", "--out-dir", "out", "--config", "fast", "--resume", "--format"]
    assert "MP3 is lossy" in rankdef(*arguments, "MP3", "--subtype", "FLOAT", status=2).stderr
    rankdef(*arguments, "same", "--turns", "-j", 1)
    assert listing("out") == [
        "a.mov",
        "a.mov.rttm",
        "a.rttm",
        "a.wav",
        "b.rttm",
        "b.wav",
        "summary.tsv",
    ]
    assert "0 enhanced, 3 skipped" in rankdef(*arguments, "same", "--turns").stderr


def test_a_list_on_standard_input_has_the_limit_of_a_file(monkeypatch):
    monkeypatch.setattr(entries, "MAX_LIST_BYTES", 10**6)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(given := io.BytesIO(b"u a.wav\n" * 10**6)))
    with pytest.raises(RankdefError, match="standard input: over the limit of 1 MB"):
        list(list_entries("-"))
    assert given.tell() == 10**6 + 1
