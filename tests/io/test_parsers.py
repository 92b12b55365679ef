"""Properties of the parsers: round trips, and a result or a RankdefError for any bytes."""

import os
import struct
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from wavs import SAMPLES, chunk, deliver, encoded, fmt, read, riff

from rankdef_cli import RankdefError
from rankdef_cli.batch.entries import list_entries
from rankdef_cli.io.audio.reading import array_source
from rankdef_cli.io.audio.writing import audio_writer
from rankdef_cli.io.existing import Rule
from rankdef_cli.io.outputs import Outputs
from rankdef_cli.io.text.config import load_settings
from rankdef_cli.io.text.geometry import load_geometry

KINDS = st.sampled_from(["file", "fifo"])
ENCODINGS = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"])
NEWLINES = st.sampled_from(["\n", "\r\n", "\r"])
WAVS = [encoded(SAMPLES[:9], format=name) for name in ("WAV", "WAVEX", "RF64", "W64")]
WAVS.append(riff(fmt(1, 4, 24), chunk(b"cue ", b"\1" + bytes(27)), chunk(b"data", bytes(40))))


@st.composite
def damaged(draw, originals):
    """Any bytes, or more often a good file with some of its bytes replaced."""
    data = bytearray(draw(st.sampled_from([*originals, b""])))
    for _ in range(draw(st.integers(1, 4))):
        at = draw(st.integers(0, len(data)))
        new = draw(st.binary(max_size=8) | st.text('09.,;#"\n\t -=[x:', max_size=4).map(str.encode))
        data[at : at + draw(st.sampled_from([0, len(new), len(new), 1, 999]))] = new
    return bytes(data)


def saved(lines, encoding, newline, name="file"):
    Path(name).write_bytes(newline.join(lines).encode(encoding))
    return name


@given(
    st.lists(st.integers(-128, 127), min_size=1),
    st.sampled_from(["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE"]),
    st.sampled_from(["out.wav", "out.rf64", "out.w64"]),
    st.integers(8000, 192000),
    KINDS,
)
def test_written_audio_reads_back(values, subtype, path, rate, kind):
    samples = np.array(values) / 128
    with (
        Outputs(Rule(), pytest.fail) as outputs,
        audio_writer(outputs, path, array_source(samples, rate), subtype, pytest.fail) as writer,
    ):
        writer.write(samples)
    found, warnings = read(deliver(Path(path).read_bytes(), kind))
    np.testing.assert_array_equal(found[:, 0], samples)
    assert not warnings


@given(
    st.data(),
    st.integers(1, 3),
    st.binary(min_size=9, max_size=90),
    st.lists(
        st.builds(
            chunk,
            st.sampled_from([b"LIST", b"bext", b"iXML", b"cue ", b"JUNK", b"odd!", b"minf"]),
            st.binary(max_size=40),
        ),
        max_size=4,
    ),
    KINDS,
    st.integers(1, 20),
)
def test_any_chunk_order_gives_the_same_samples(data, channels, pcm, others, kind, size):
    pcm = pcm[: len(pcm) - len(pcm) % (3 * channels)]
    essential = [fmt(channels, 3, 24), chunk(b"data", pcm)]
    mixed = riff(*data.draw(st.permutations(essential + others)))
    samples, warnings = read(deliver(mixed, kind), size)
    values = [int.from_bytes(pcm[i : i + 3], "little", signed=True) for i in range(0, len(pcm), 3)]
    np.testing.assert_array_equal(samples * 2**23, np.reshape(values, (-1, channels)))
    assert not warnings


@given(st.integers(1, 3), st.integers(1, 9), KINDS)
def test_chunks_after_unsized_samples_are_found_at_any_block_size(channels, size, kind):
    pcm = (SAMPLES[:20, :channels] * 32768).astype("<i2").tobytes()
    data = riff(
        fmt(channels), b"data" + struct.pack("<I", 0xFFFFFFFF), pcm, chunk(b"LIST", b"INFO")
    )
    np.testing.assert_array_equal(read(deliver(data, kind), size)[0], SAMPLES[:20, :channels])


@given(damaged(WAVS))
def test_any_wav_is_read_or_refused_alike_from_a_file_and_a_pipe(data):
    results = []
    for kind in ("file", "fifo"):
        try:
            results.append(read(deliver(data, kind))[0].tolist())
        except RankdefError as error:
            assert str(error).startswith("in: ")
            results.append(None)
    assert results[0] == results[1]


@given(
    st.lists(st.tuples(*[st.integers(-2000, 2000)] * 3), min_size=1, max_size=8, unique=True),
    st.sampled_from([("m", 1), ("cm", 0.01), ("mm", 0.001), ("in", 0.0254), ("ft", 0.3048)]),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), (" ", "."), ("|", ".")]),
    st.permutations([0, 1, 2]),
    st.sampled_from([[], ["My array"], ["# measured twice", ""]]),
    ENCODINGS,
    NEWLINES,
)
def test_a_written_geometry_reads_back(points, unit, marks, order, title, encoding, newline):
    metres, (delimiter, point) = np.array(points) / 1000, marks
    header = delimiter.join(f"{'xyz'[axis]} ({unit[0]})" for axis in order)
    rows = [
        delimiter.join(str(value).replace(".", point) for value in row)
        for row in metres[:, order] / unit[1]
    ]
    name = saved([*title, header, *rows], encoding, newline)
    np.testing.assert_allclose(load_geometry(name).positions, metres)


@given(damaged([b"name,x (cm),y\na,0,0\nb,5,1", b"0 0 0\n.1 0 0", b'<a><pos x="0" y="1"/></a>']))
def test_any_geometry_is_read_or_refused(data):
    try:
        positions = load_geometry(deliver(data, "file")).positions
    except RankdefError as error:
        assert str(error).startswith("in: ")
    else:
        assert positions.shape[1] == 3
        assert np.isfinite(positions).all()


@given(damaged([b'alpha = 0.5\nestimator = "blocking-ml"\nnoise = ["1:2"]\nchannels = [1, 2]']))
def test_any_config_is_read_or_refused(data):
    try:
        assert 0 <= load_settings(deliver(data, "file")).alpha < 1
    except RankdefError as error:
        assert str(error).startswith("in: ")


WORDS = st.text("abé録$;&(-_%", min_size=1, max_size=6)
PATHS = st.lists(WORDS, min_size=1, max_size=2).map(lambda words: " ".join(words) + ".wav")


@given(st.dictionaries(WORDS, st.lists(PATHS, min_size=1, max_size=3)), ENCODINGS, NEWLINES)
def test_a_written_list_reads_back(takes, encoding, newline):
    lines = []
    for key, paths in takes.items():
        lines.append(" ".join([key, *(f'"{path}"' if " " in path else path for path in paths)]))
        for path in paths:
            Path(path).touch()
    entries = list_entries(saved(lines, encoding, newline, "wav.scp"))
    assert [(entry.name, entry.source, entry.fault) for entry in entries] == [
        (f"{key}.wav", tuple(paths) if paths[1:] else paths[0], None)
        for key, paths in takes.items()
    ]


@given(damaged([b'a/b in\n../c "in" in\n/d in\nin\ne cat in |']), st.sampled_from(["in", "in.scp"]))
def test_any_list_is_refused_or_stays_in_the_output_folder(data, name):
    for path in ("in", name):
        Path(path).write_bytes(data)
    try:
        entries = list(list_entries(name))
    except RankdefError as error:
        assert str(error).startswith(f"{name}: ")
    else:
        for entry in entries:
            assert entry.fault or os.path.normpath(os.path.join("/out", entry.name))[:5] == "/out/"


@given(st.integers(0, 10**8), st.integers(1, 10**6))
def test_written_times_read_back(start, length):
    def spellings(ms):
        clock = f"{ms // 3600000}:{ms // 60000 % 60:02}:{ms % 60000 / 1000:06.3f}"
        return [ms / 1000, f"{ms}ms", f"{ms / 1000} s", f"{ms / 1000}".replace(".", ","), clock]

    for first, last in zip(spellings(start), spellings(start + length), strict=True):
        settings = load_settings(lead_in=first, noise=f"{first}-{last}")
        assert settings.lead_in == pytest.approx(start / 1000)
        assert settings.noise[0] == pytest.approx((start / 1000, (start + length) / 1000))


@given(st.text("0123456789:.,-ms e") | st.text() | st.floats() | st.lists(st.floats() | st.text()))
def test_any_time_is_read_or_refused(value):
    for option in ("lead_in", "noise"):
        try:
            spans = load_settings(**{option: value}).noise_spans
        except RankdefError as error:
            assert str(error).startswith(f"--{option.replace('_', '-')} ")
        else:
            assert all(0 <= start < stop < np.inf for start, stop in spans)
