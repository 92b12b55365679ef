"""`rankdef batch --data-dir`, held to what Kaldi's validate_data_dir.sh checks."""

import os
from pathlib import Path

import pytest
import soundfile as sf
from click.testing import CliRunner
from conftest import copies, listing, rankdef

from rankdef_cli.batch import jobs
from rankdef_cli.batch.entries import Entry
from rankdef_cli.batch.kaldi import DataFolder, Recording, folder_rule, recording_ids
from rankdef_cli.cli import batch
from rankdef_cli.errors import SettingsError
from rankdef_cli.findings import Turn
from rankdef_cli.io.existing import Rule
from rankdef_cli.io.outputs import Outputs


def validated(folder):
    """Each file's rows by their keys, once the folder has passed."""
    tables = {}
    for name in ("wav.scp", "segments", "utt2spk", "spk2utt", "reco2dur"):
        lines = Path(folder, name).read_bytes().splitlines()
        keys = [line.split()[0] for line in lines]
        assert keys == sorted(set(keys)), name
        tables[name] = dict(line.decode().split(" ", 1) for line in lines)
    pairs = list(tables["utt2spk"].items())
    assert pairs == sorted(pairs, key=lambda pair: (pair[1].encode(), pair[0].encode()))
    assert pairs == [(x, key) for key, own in tables["spk2utt"].items() for x in own.split()]
    assert all(utterance.startswith(speaker) for utterance, speaker in pairs)
    assert list(tables["segments"]) == list(tables["utt2spk"])
    spans = [row.split() for row in tables["segments"].values()]
    assert {name for name, *_ in spans} == set(tables["wav.scp"]) == set(tables["reco2dur"])
    for name, start, stop in spans:
        assert 0 <= float(start) < float(stop) <= float(tables["reco2dur"][name])
    for row in map(str.split, Path(folder, "rttm").read_text(encoding="utf-8").splitlines()):
        assert row[1] in tables["wav.scp"]
        assert row[7] in tables["spk2utt"]
    return tables


def test_a_text_of_bare_ids_is_written_and_transcripts_stay():
    def write(name):
        with Outputs(folder_rule("data", force=False), pytest.fail) as outputs:
            folder = DataFolder(outputs, "data", {"/a": name})
            folder.write([Recording("/a", 2.0, [Turn(0, 1, "talker1")], 8000)], warnings.append)
        return Path("data/text").read_text()

    warnings = []
    for name in ("a", "b"):
        assert (write(name), warnings) == (f"{name}-talker1-000000000-000001000 \n", [])
    Path("data/text").write_text(said := "b-talker1-000000000-000001000 hello\n")
    assert write("b") == said
    assert "text stays as it is" in warnings[0]


def test_ids_that_start_one_another_sort_alike():
    names = ["a", "a+", "a-", "a-talker1", "a-talker1-000000500", "a--talker1!", "B", "é", "mute"]
    turns = [Turn(time, time + 0.5, f"talker{n}") for n in (1, 2, 10) for time in (0.1, 9, 10)]
    recordings = [Recording(f"/{name}", 11.0, turns * (name != "mute"), 8000) for name in names]
    warnings = []
    with Outputs(Rule(), pytest.fail) as outputs:
        folder = DataFolder(outputs, "data", {f"/{name}": name for name in names})
        folder.write(recordings, warnings.append)
    segments = list(validated("data")["segments"].values())
    assert len(segments) == 8 * 9 + 1
    assert "mute 0.000 11.000" in segments
    assert warnings == ["/mute: no turn was found, so its one segment is all of it"]


def test_ids_stay_unique():
    expected = {
        "a b.wav": "a_b_3",
        "a_b.wav": "a_b",
        "a_b_2.wav": "a_b_2",
        "day/x:12.wav": "day-x_12",
        "NA.wav": "NA_",
        "s/u#1.wav": "s/u#1",
    }
    entries = [Entry("in", name, key="s/u#1" * ("#" in name)) for name in expected]
    ids = recording_ids(entries, "out")
    assert ids == {os.path.abspath(f"out/{name}"): word for name, word in expected.items()}


def test_the_folder_holds_what_was_enhanced_or_skipped_and_not_what_failed(recording):
    copies("t/b|.wav", "t/c\n.wav", "t/gone.wav")
    os.mkdir("t/day 1")
    sf.write("t/day 1/a.flac", recording, 16000, "PCM_24")
    Path("wav.scp").write_text("key in.wav\n")
    arguments = ["batch", "t", "--out-dir", "out", "--data-dir", "data", "--config", "fast", "-j1"]
    said = rankdef(*arguments, status=1).stderr
    assert said.count("wav.scp cannot hold a path") == 2
    first = validated("data")
    assert first["wav.scp"]["day_1-a"] == os.path.abspath("out/day 1/a.wav")
    assert Path("out/day 1/a.rttm").read_text().startswith("SPEAKER day_1-a 1 ")
    assert sf.info("out/day 1/a.wav").subtype == "PCM_16"
    assert float(first["reco2dur"]["gone"]) == len(recording) / 16000

    Path("out/gone.rttm").write_text("edited\n")
    said = rankdef(*arguments, "--list", "wav.scp", "--resume", status=2).stderr
    assert "gone.rttm: it exists, and rankdef did not write it" in said
    assert "1 enhanced, 1 skipped, 3 failed" in said
    second = validated("data")
    assert list(second["wav.scp"]) == ["day_1-a", "key"]
    kept = {key: row for key, row in first["segments"].items() if key.startswith("day_1-a-talker")}
    assert kept
    assert kept.items() < second["segments"].items()


def test_an_rttm_has_the_lists_key_or_else_the_inputs_name(recording):
    copies("t/day/a.wav")
    Path("wav.scp").write_text("room/meet.1 in.wav\n")
    CliRunner().invoke(batch.command, "t --list wav.scp --out-dir out --turns --config fast")
    assert Path("out/room/meet.1.rttm").read_text().startswith("SPEAKER room/meet.1 1 ")
    assert Path("out/day/a.rttm").read_text().startswith("SPEAKER a 1 ")


def test_without_a_data_folder_no_output_is_read_back(recording, monkeypatch):
    monkeypatch.setattr(jobs, "read_recording", lambda job: 1 / 0)
    arguments = "in.wav --out-dir out --turns --subtype PCM_16 --config fast"
    done = CliRunner().invoke(batch.command, arguments, standalone_mode=False)
    assert (done.return_value, listing("out")) == (0, ["in.rttm", "in.wav", "summary.tsv"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--data-dir data --config live", "--data-dir cannot be causal"),
        ("--data-dir data --format flac", "only 16-bit WAV"),
        ("--data-dir data --subtype FLOAT", "only 16-bit WAV"),
        ("--data-dir .", "the same file as the input wav.scp"),
        ("--data-dir in.wav", "needs a folder"),
        ("--data-dir out/key.wav", "the same file as the output"),
    ],
)
def test_what_is_refused_before_any_work(recording, options, message):
    Path("wav.scp").write_text("key in.wav\n")
    arguments = ["--list", "wav.scp", "--out-dir", "out", *options.split()]
    with pytest.raises(SettingsError, match=message):
        CliRunner().invoke(batch.command, arguments, catch_exceptions=False)
    assert listing() == ["in.wav", "mics.csv", "wav.scp"]


def test_a_users_own_folder_is_refused_and_our_edited_file_is_set_aside(recording):
    def contents():
        return {name: Path("data", name).read_text() for name in listing("data")}

    os.mkdir("data")
    Path("data/segments").write_text("u1 in 0.3 1.1\n")
    arguments = ["batch", "in.wav", "--out-dir", "out", "--data-dir", "data"]
    assert "data/segments: it exists" in rankdef(*arguments, status=2).stderr
    assert (contents(), listing("out")) == ({"segments": "u1 in 0.3 1.1\n"}, [])
    rankdef(*arguments, "--force")
    Path("data/utt2spk").write_text(edited := contents()["utt2spk"].replace(" in-talker1", " ann"))
    copies("more.wav")
    rankdef(*arguments, "more.wav")
    assert {name: text for name, text in contents().items() if "bak" in name} == {
        "utt2spk.bak": edited
    }
    assert len(validated("data")["wav.scp"]) == 2


def test_a_folder_of_two_rates_is_told(recording):
    sf.write("fast.wav", recording, 22050)
    arguments = ["batch", "in.wav", "fast.wav", "--out-dir", "out", "--data-dir", "data", "-q"]
    assert "mixes rates of 16000 and 22050 Hz" in rankdef(*arguments).stderr
    assert not rankdef(*arguments, "--rate", 16000).stderr
