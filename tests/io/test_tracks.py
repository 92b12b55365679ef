"""The files of --split and --turns: together or not at all, and no harm to any other."""

import io
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from conftest import copies, listing, rankdef
from scenes import RATE

from rankdef_cli import RankdefError, RankdefWarning, enhance_file
from rankdef_cli.findings import Turn
from rankdef_cli.report.summary import recording_id, write_rttm


def split(folder="tracks", source="in.wav", target="out.wav", **options):
    return enhance_file(source, target, split=folder, config="fast", **options)


def contents():
    return {name: Path(name).read_bytes() for name in listing()}


@pytest.mark.parametrize(("target", "subtype"), [("out.wav", "FLOAT"), ("out.flac", "PCM_24")])
def test_a_track_has_the_outputs_length_and_format(recording, target, subtype):
    split("new/folder", target=target, subtype=subtype)
    info = sf.info("new/folder/talker1.wav")
    assert (info.channels, info.samplerate, info.frames) == (1, RATE, len(recording))
    assert info.subtype == subtype


def test_a_rerun_deletes_its_stale_tracks_and_nothing_else(recording):
    split()
    for name in ("talker2.wav", "talker10.wav", "talker2.edit.wav", "talker02.wav"):
        shutil.copy("tracks/talker1.wav", f"tracks/{name}")
    sf.write("tracks/talker3.wav", recording[:, 0], RATE)
    os.symlink("talker2.edit.wav", "tracks/talker4.wav")
    with pytest.warns(RankdefWarning, match="talker[34].wav is no track of this run"):
        split()
    kept = ["talker02.wav", "talker1.wav", "talker2.edit.wav", "talker3.wav", "talker4.wav"]
    assert listing("tracks") == kept


def test_a_recording_with_a_tracks_name_is_replaced_only_by_force(recording):
    os.mkdir("tracks")
    sf.write("tracks/talker1.wav", recording[:900, 0], RATE)
    before = contents()
    with pytest.raises(RankdefError, match="rankdef did not write it"):
        split()
    assert contents() == before
    split(force=True)
    assert sf.info("tracks/talker1.wav").frames == len(recording)


def test_a_track_is_never_written_through_a_link(recording):
    os.mkdir("tracks")
    os.symlink("../elsewhere.wav", "tracks/talker1.wav")
    with pytest.raises(RankdefError, match="not a plain file"):
        split(force=True)
    assert not Path("elsewhere.wav").exists()


@pytest.mark.parametrize(
    "options",
    [
        {"folder": "in.wav"},
        {"folder": "out.wav"},
        {"folder": "-"},
        {"folder": ""},
        {"folder": ".", "target": "talker2.wav"},
        {"folder": ".", "source": "talker1.wav", "force": True},
        {"turns": "in.wav"},
        {"turns": "tracks"},
        {"turns": ""},
    ],
    ids=str,
)
def test_names_that_clash_are_refused(recording, options):
    copies("talker1.wav")
    before = contents()
    with pytest.raises(RankdefError):
        split(**options)
    assert contents() == before


@pytest.mark.parametrize("rerun", [False, True])
def test_a_late_failure_leaves_all_as_it_was(recording, monkeypatch, rerun):
    if rerun:
        split("a/b", turns="t.rttm", gain_floor=-6)
        shutil.copy("a/b/talker1.wav", "a/b/talker2.wav")
    before = contents()
    monkeypatch.setattr("rankdef_cli.job.write_report", lambda *_: os.write(-1, b"x"))
    with pytest.raises((OSError, RankdefError)):
        split("a/b", turns="t.rttm", report="r.json")
    assert contents() == before
    assert Path("a").exists() == rerun


def test_silence_has_no_tracks_and_no_turns(recording):
    split()
    sf.write("in.wav", np.zeros((RATE, 2)), RATE)
    with pytest.warns(RankdefWarning) as caught:
        split(turns="t.rttm")
    assert any("no tracks" in str(warning.message) for warning in caught)
    assert listing("tracks") == []
    assert Path("t.rttm").read_bytes() == b""


def test_batch_writes_them_beside_each_output_and_resumes(recording):
    copies("takes/a.wav", "takes/sub/b.wav")
    asked = ("batch", "takes", "--out-dir", "clean", "--config", "fast", "--split", "--turns")
    rankdef(*asked)
    ends = (".rttm", ".talkers/talker1.wav", ".wav")
    assert listing("clean") == [*(x + end for x in ("a", "sub/b") for end in ends), "summary.tsv"]
    shutil.rmtree("clean/a.talkers")
    untouched = os.stat("clean/sub/b.wav").st_ino
    rankdef(*asked, "--resume")
    assert Path("clean/a.talkers/talker1.wav").exists()
    assert os.stat("clean/sub/b.wav").st_ino == untouched


def test_batch_follows_no_link_out_of_its_folder(recording):
    os.mkdir("clean"), os.mkdir("outside")
    os.symlink("../outside", "clean/in.talkers")
    done = rankdef("batch", "in.wav", "--out-dir", "clean", "--split", status=1)
    assert "leads outside" in done.stderr
    assert listing("outside") == []


@pytest.mark.parametrize(
    ("source", "word"),
    [
        ("takes/day 1\tam.wav", "day_1_am"),
        ('"quoted.wav', "_quoted"),
        ("two\nlines\u2003.flac", "two_lines_"),
        ("bad\udcffbyte.wav", "bad_byte"),
        ("録音.wav", "録音"),
        ("NA.wav", "NA_"),
        ("-", "recording"),
        (("utt_1.wav", "utt_2.wav"), "utt"),
    ],
    ids=ascii,
)
def test_an_rttm_line_has_ten_fields_whatever_the_name(source, word):
    file = io.BytesIO()
    write_rttm(file, recording_id(source), [Turn(0.5, 2.25, "talker1")])
    line = f"SPEAKER {word} 1 0.500 1.750 <NA> <NA> talker1 <NA> <NA>\n"
    assert file.getvalue().decode() == line


def test_an_edited_track_is_set_aside_whether_it_is_replaced_or_stale(recording):
    split()
    edited = Path("tracks/talker1.wav").read_bytes()[:-2] + b"ed"
    for name in ("talker1.wav", "talker2.wav"):
        Path("tracks", name).write_bytes(edited)
    with pytest.warns(RankdefWarning, match="kept as"):
        split()
    assert listing("tracks") == ["talker1.wav", "talker1.wav.bak", "talker2.wav.bak"]
    assert {path.read_bytes() for path in Path("tracks").glob("*.bak")} == {edited}
