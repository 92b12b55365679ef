"""summary.tsv, and `--resume`, which goes by it."""

import csv
import os
import shutil
from pathlib import Path

import pytest
import soundfile as sf
from click.testing import CliRunner
from conftest import copies, listing

from rankdef_cli.batch.summary import Row, Summary
from rankdef_cli.cli.batch import command
from rankdef_cli.errors import SettingsError


def batch(*arguments, status=0):
    line = [*arguments, "--out-dir", "out", "-j1"]
    done = CliRunner().invoke(command, line, standalone_mode=False, catch_exceptions=False)
    assert done.return_value == status, done.output
    return rows()


def rows():
    with open("out/summary.tsv", encoding="utf-8", newline="") as file:
        return {row["output"]: row for row in csv.DictReader(file, delimiter="\t")}


def resumed(*arguments):
    return batch(*arguments, "--resume")["in.wav"]["status"]


@pytest.mark.engine
def test_a_row_tells_of_its_recording(recording):
    (row,) = batch("in.wav", "--turns", "--subtype", "FLOAT").values()
    assert [row[x] for x in ("input", "status", "seconds", "talkers", "warnings")] == [
        *("in.wav", "enhanced", "1.500", "1", "")
    ]
    turns = [line.split() for line in Path("out/in.rttm").read_text().splitlines()]
    assert float(row["speech_seconds"]) == pytest.approx(sum(float(x[4]) for x in turns), abs=2e-3)
    ratio = recording[:, 0].std() / sf.read("out/in.wav")[0].std()
    assert 10 ** (float(row["removed_db"]) / 20) == pytest.approx(ratio, rel=0.01)
    snr = recording[9600:, 0].var() / recording[:9600, 0].var() - 1
    assert 0.5 < 10 ** (float(row["snr_db"]) / 10) / snr < 2


def test_names_stay_text_and_are_found_again(recording):
    names = ["=1+1.wav", "@a.wav", '"b\tc\n.wav', "é\udcff.wav"]
    copies(*names)
    assert [row["input"] for row in batch(*names).values()] == [
        *('"b\\tc\\n.wav', "'=1+1.wav", "'@a.wav", "é\\udcff.wav")
    ]
    assert {row["status"] for row in batch(*names, "--resume").values()} == {"skipped"}


def test_only_the_same_input_and_settings_are_skipped(recording):
    assert [resumed("in.wav"), resumed("in.wav", "--threads", "2")] == ["enhanced", "skipped"]
    assert resumed("in.wav", "--rate", "8000") == resumed("in.wav") == "enhanced"
    before = os.stat("in.wav")
    sf.write("in.wav", recording[::-1], 16000)  # another card's, of the same name, size and date
    os.utime("in.wav", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert resumed("in.wav") == "enhanced"
    os.mkdir("moved")
    assert resumed(shutil.move("in.wav", "moved")) == "skipped"


@pytest.mark.parametrize("option", ["--array mics.csv", "--noise-file noise.wav"])
def test_a_file_that_an_option_names_counts_too(recording, option):
    copies("noise.wav")
    assert [resumed("in.wav", *option.split()) for _ in range(2)] == ["enhanced", "skipped"]
    Path("mics.csv").write_text("0,0\n0.1,0\n0.2,0\n0.3,0\n")
    sf.write("noise.wav", recording[:9000], 16000)
    assert resumed("in.wav", *option.split()) == "enhanced"


def test_an_output_that_is_missing_changed_or_not_ours_is_not_finished(recording):
    assert resumed("in.wav") == resumed("in.wav", "--turns") == "enhanced"
    Path("out/in.rttm").write_text(edited := Path("out/in.rttm").read_text() + ";; checked\n")
    assert resumed("in.wav", "--turns") == "enhanced"
    assert Path("out/in.rttm.bak").read_text() == edited
    shutil.copy("in.wav", "out")
    assert "did not write it" in batch("in.wav", "--resume", status=2)["in.wav"]["error"]
    assert Path("out/in.wav").read_bytes() == Path("in.wav").read_bytes()


def test_a_rerun_knows_its_files_with_no_header_even_after_a_failure(recording):
    asked = "in.wav", "--format", "raw", "--turns"
    batch(*asked)
    batch(*asked, "--channels", "9", status=1)
    sf.write("in.wav", recording[:12000], 16000)
    batch(*asked)
    assert listing("out") == ["in.raw", "in.rttm", "summary.tsv"]


def test_rows_outlast_a_batch_that_is_killed_and_one_of_other_recordings(recording):
    Summary("out", pytest.fail, force=False).add(Row("a", "a.wav", "enhanced"))
    assert list(batch("in.wav")) == ["a.wav", "in.wav"]


def test_an_edited_summary_is_set_aside_and_any_other_is_refused(recording):
    batch("in.wav")
    path = Path("out/summary.tsv")
    path.write_bytes(edited := path.read_text().replace("\n", "\tmy notes\r\n").encode("utf-16"))
    assert resumed("in.wav") == "skipped"
    assert Path("out/summary.tsv.bak").read_bytes() == edited
    path.write_text("input\toutput\nmine\ttoo\n")
    with pytest.raises(SettingsError, match="rankdef did not write it"):
        batch("in.wav")
    assert batch("in.wav", "--force")["in.wav"]["status"] == "enhanced"


def test_a_message_of_any_length_leaves_a_summary_that_can_be_read_again():
    Summary("out", pytest.fail, force=False).add(Row("a.wav", "a.wav", error="=" * 200000))
    assert Summary("out", pytest.fail, force=False).earlier("a.wav").error == "'" + "=" * 32766
