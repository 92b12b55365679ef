"""Terminals, and the ways of Windows and macOS as far as Linux can imitate them."""

import io
import locale
import os
import stat
import subprocess
from pathlib import Path

import pytest
import soundfile as sf
from click.testing import CliRunner
from conftest import COMMAND, copies, listing, rankdef

from rankdef_cli import RankdefError, enhance_file
from rankdef_cli.batch.entries import list_entries
from rankdef_cli.cli import batch, commands, windows
from rankdef_cli.io.clashes import Claim, check_clashes, ignores_case
from rankdef_cli.report.plot import drawable


def test_a_name_reaches_no_terminal_or_plot_raw(recording):
    name = "é録\x1b]0;t\a.wav"
    os.rename("in.wav", name)
    page = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = rankdef("inspect", name, "--config", "fast", "--plot", "p.png", env=page)
    escaped = r"é\u9332\x1b]0;t\x07.wav"
    assert done.stdout.decode("cp1252").startswith(f"{escaped}: 4 channels")
    assert not done.stderr
    assert drawable(name) == escaped


def test_help_in_a_code_page_that_lacks_a_letter():
    assert b"Cram\\xe9r" in rankdef("-h", env=os.environ | {"PYTHONIOENCODING": "cp1251"}).stdout


def test_a_list_in_the_systems_code_page(monkeypatch):
    monkeypatch.setattr(locale, "getencoding", lambda: "cp1251")
    for encoding in ("cp1251", "utf-8"):
        Path("list").write_bytes("дубль.wav".encode(encoding))
        assert [entry.source for entry in list_entries("list")] == ["дубль.wav"]


def test_a_list_from_windows_finds_its_files_here():
    Path("café.wav").touch()
    Path("wav.scp").write_bytes("clé café.wav".encode("cp1252"))
    assert [(e.source, e.name) for e in list_entries("wav.scp")] == [("café.wav", "clé.wav")]


@pytest.mark.parametrize(
    ("arguments", "status", "said"),
    [
        ("enhance in.wav out.wav <&- >&- 2>&-", 0, ""),
        ("enhance - out.wav <&-", 1, "standard input: it is closed"),
        ("enhance in.wav - >&-", 1, "standard output is closed"),
        ("inspect in.wav >&-", 1, "standard output is closed"),
    ],
)
def test_closed_streams(recording, arguments, status, said):
    line = ["sh", "-c", f'"$@" {arguments} --config fast', "sh", *COMMAND]
    done = subprocess.run(line, capture_output=True, text=True)
    assert (done.returncode, said in done.stderr) == (status, True)
    assert status or sf.info("out.wav").frames == len(recording)


def test_pipes_and_files_with_no_inode_number_are_told_apart(monkeypatch):
    def unnumbered(path, **_):
        return os.stat_result((stat.S_IFIFO if path in (0, 1) else stat.S_IFREG, *[0] * 9))

    with monkeypatch.context() as patch:
        patch.setattr(os, "stat", unnumbered)
        check_clashes([Claim("-"), Claim("out.wav")], ["-", "in.wav"])
        with pytest.raises(RankdefError, match="the same file"):
            check_clashes([Claim("./in.wav")], ["in.wav"])


@pytest.mark.parametrize("names", [["o/a.wav", "o/A.WAV"], ["\xe9.wav", "e\u0301.wav"]])
def test_names_that_differ_in_case_clash_only_on_a_disk_that_ignores_it(monkeypatch, names):
    if not ignores_case("."):
        check_clashes([*map(Claim, names)], [])
    exists = os.path.exists

    def any_case(path):
        folder, name = os.path.split(path)
        return exists(path) or exists(os.path.join(folder, name.lower()))

    monkeypatch.setattr(os.path, "exists", any_case)
    with pytest.raises(RankdefError, match="ignores case"):
        check_clashes([*map(Claim, names)], [])
    assert not listing()


def test_on_windows_a_pattern_is_a_take_or_many_recordings(recording, monkeypatch):
    monkeypatch.setattr(windows, "ACTIVE", True)
    monkeypatch.setenv("FOLDER", "out")
    copies("a1.wav", "a2.wav")
    os.mkfifo("a3.wav")
    for channel, samples in enumerate(recording.T):
        sf.write(f"u.CH{channel}.wav", samples, 16000)
    typed = ["u.CH*.wav", "a?.wav", "--array", "mic*.csv", "$FOLDER"]
    assert windows.arguments(typed) == ["u.CH*.wav", "a?.wav", "--array", "mics.csv", "out"]
    done = CliRunner().invoke(
        batch.command, ["u.CH*.wav", "a?.wav", "--out-dir", "out", "--config", "fast", "-j1"]
    )
    assert (done.exit_code, listing("out")) == (0, ["a1.wav", "a2.wav", "summary.tsv", "u.CH.wav"])


def test_on_windows_an_outputs_name_is_never_a_pattern(recording, monkeypatch):
    monkeypatch.setattr(windows, "ACTIVE", True)
    Path("take1.wav").write_text("kept")
    for flag in ("-o", "--output", "--report", "--turns", "--split", "--out-dir", "--data-dir"):
        typed = ["in.wav", flag, "take[1].wav"]
        assert windows.arguments(typed) == typed
    typed = windows.arguments(["i?.wav", "take[1].wav", "--config", "fast"])
    CliRunner().invoke(commands.enhance_command, typed, catch_exceptions=False)
    assert Path("take1.wav").read_text() == "kept"
    assert sf.info("take[1].wav").frames == len(recording)


def test_libsndfile_is_given_no_descriptor(recording, monkeypatch):
    sf.write("in.flac", recording, 16000)
    real, given = sf.SoundFile.__init__, []

    def spy(self, file, *arguments, **details):
        given.append(file)
        real(self, file, *arguments, **details)

    monkeypatch.setattr(sf.SoundFile, "__init__", spy)
    enhance_file("in.flac", "out.flac", config="fast")
    assert given
    assert all(hasattr(file, "seek") for file in given)
    assert sf.info(io.BytesIO(Path("out.flac").read_bytes())).frames == len(recording)


def test_a_list_finds_its_files_where_the_locale_is_ascii(recording):
    copies("café.wav")
    plain = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    rankdef("batch", "--list", "-", "--out-dir", "out", input="café.wav".encode(), env=plain)
    assert listing("out") == ["café.wav", "summary.tsv"]
