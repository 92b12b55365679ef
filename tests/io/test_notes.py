"""A recorder's notes reach the output."""

import os
import struct
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from wavs import SAMPLES, chunk, deliver, fmt, riff

from rankdef_cli import enhance_file
from rankdef_cli.io.audio.reading import open_source
from rankdef_cli.io.audio.writing import audio_writer
from rankdef_cli.io.existing import Rule
from rankdef_cli.io.outputs import Outputs

IXML = b"<BWFXML><SCENE>12A & B</SCENE><TAKE>3</TAKE>%s</BWFXML>"
TRACK_LIST = b"<TRACK_LIST><TRACK_COUNT>3</TRACK_COUNT></TRACK_LIST>"


def notes(order="<", tracks=b"", room=b""):
    return {
        b"bext": b"scene".ljust(338, b"\0")
        + struct.pack(order + "II", 123, 1)
        + b"\1"
        + bytes(255),
        b"iXML": IXML % tracks,
        b"cue ": struct.pack(order + "III4sIII", 1, 7, 900, b"data", 0, 0, 900) + room,
        b"LIST": b"adtl" + chunk(b"labl", struct.pack(order + "I", 7) + b"clap\0", order),
    }


def recorded(late, order="<"):
    given = notes(order, TRACK_LIST, bytes(240))
    extra = b"".join(chunk(name, body, order) for name, body in given.items())
    data = chunk(b"data", (SAMPLES * 32768).astype(order + "i2").tobytes(), order)
    return riff(fmt(3, order=order), *([data, extra] if late else [extra, data]), order=order)


def copy_first_channel(name, path):
    warnings = []
    with (
        open_source(name, warnings.append) as source,
        Outputs(Rule(), pytest.fail) as outputs,
        audio_writer(outputs, path, source, "PCM_16", warnings.append) as writer,
    ):
        for block in source.blocks(700):
            writer.write(block[:, 0])
    return warnings


@pytest.mark.parametrize("kind", ["file", "fifo"])
@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("order", "<>")
def test_notes_are_kept_wherever_they_lie(order, late, kind):
    assert not copy_first_channel(deliver(recorded(late, order), kind), "out.wav")
    written = Path("out.wav").read_bytes()
    for name, body in notes().items():
        assert written.count(chunk(name, body + b" " * (len(body) % 2))) == 1
    assert struct.unpack_from("<I", written, 4)[0] == len(written) - 8
    np.testing.assert_array_equal(sf.read("out.wav")[0], SAMPLES[:, 0])


@pytest.mark.parametrize(
    ("kind", "path"), [("file", "out.w64"), ("fifo", "out.flac"), ("fifo", os.devnull)]
)
def test_notes_that_cannot_be_kept_are_named(kind, path):
    (warning,) = copy_first_channel(deliver(recorded(late=True), kind), path)
    assert all(word in warning for word in ("time reference", "scene and take", "markers"))


def test_a_take_keeps_the_notes_of_its_files(recording):
    for channel, samples in enumerate((recording.T * 32768).astype("<i2")):
        parts = [chunk(b"data", samples.tobytes()), chunk(b"bext", notes()[b"bext"])]
        Path(f"t{channel}.wav").write_bytes(riff(fmt(1, rate=16000), *parts))
    for _ in range(2):
        enhance_file("t?.wav", "out.wav", config="fast")
    assert chunk(b"bext", notes()[b"bext"]) in Path("out.wav").read_bytes()


def test_no_chunk_before_the_samples_needs_padding():
    """Kaldi skips none."""
    xml, label = b"<BWFXML><TAKE>12</TAKE></BWFXML>\n", b"adtllabl\5\0\0\0\7\0\0\0\0"
    assert len(xml) % 2 == len(label) % 2 == 1
    data = riff(fmt(1), chunk(b"iXML", xml), chunk(b"LIST", label), chunk(b"data", bytes(200)))
    copy_first_channel(deliver(data, "file"), "out.wav")
    expected = chunk(b"iXML", xml + b" ") + chunk(b"LIST", label + b"\0") + b"data"
    assert expected in Path("out.wav").read_bytes()
