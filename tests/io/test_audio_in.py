"""Every kind of input gives the samples of the clean file."""

import io
import os
import signal
import struct

import numpy as np
import pytest
import soundfile as sf
from wavs import SAMPLES, chunk, deliver, encoded, fmt, read, riff

from rankdef_cli import RankdefError
from rankdef_cli.io.audio.callbacks import View
from rankdef_cli.io.audio.reading import open_source

PCM = (SAMPLES * 32768).astype("<i2").tobytes()


@pytest.fixture(params=["file", "fifo"])
def through(request):
    """Reads bytes from a regular file, or from a pipe."""
    return lambda data: read(deliver(data, request.param))


def with_size(data, size):
    at = data.index(b"data") + 4
    return data[:at] + struct.pack("<I", size) + data[at + 4 :]


@pytest.mark.parametrize(
    ("container", "subtype", "endian"),
    [
        ("WAV", subtype, endian)
        for subtype in ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ALAW", "ULAW")
        for endian in ("LITTLE", "BIG")
    ]
    + [(container, "PCM_24", "FILE") for container in ("WAVEX", "RF64", "W64", "FLAC", "AIFF")]
    + [("WAVEX", "FLOAT", "FILE"), ("W64", "FLOAT", "FILE")]
    + [
        ("AU", subtype, endian)
        for subtype in ("PCM_S8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ALAW", "ULAW")
        for endian in ("LITTLE", "BIG")
    ],
)
def test_formats(through, container, subtype, endian):
    data = encoded(format=container, subtype=subtype, endian=endian)
    samples, warnings = through(data)
    np.testing.assert_array_equal(samples, sf.read(io.BytesIO(data))[0])
    assert not warnings


@pytest.mark.parametrize(
    "size",
    [
        0,
        0x7FFF0000,
        0x7FFFF000,
        0x7FFFEFFC,
        0x7FFFFFD3,
        0x7FFFFFFF,
        0x80000000,
        0xFFFFFFDB,
        0xFFFFFFFF,
    ],
)
@pytest.mark.parametrize("trailer", [b"", chunk(b"LIST", b"INFO" + bytes(41))], ids=["", "LIST"])
def test_placeholder_sizes_are_read_to_the_end(through, size, trailer):
    samples, warnings = through(with_size(encoded(), size) + trailer)
    np.testing.assert_array_equal(samples, SAMPLES)
    assert not warnings


@pytest.mark.parametrize("size", [6000, 6001, 17994])
@pytest.mark.parametrize(
    "next_bytes",
    [b"", b"loud", b"abcd\x10\0\0\0", b"TAG", b"ID3", bytes(5000)],
    ids=lambda value: repr(value[:4]),
)
def test_a_stale_size_is_read_past_whatever_the_samples_spell(through, size, next_bytes):
    pcm = (PCM[:size] + next_bytes + PCM[size + len(next_bytes) :])[: len(PCM) - 1] + b"\1"
    samples, warnings = through(with_size(riff(fmt(3), chunk(b"data", pcm)), size))
    np.testing.assert_array_equal(samples.ravel() * 32768, np.frombuffer(pcm, "<i2"))
    assert "more audio than its header says" in warnings[0]


@pytest.mark.parametrize(
    "trailer",
    [bytes(9000), b"\n", b"TAG" + b"x" * 125, b"ID3\3\0" + b"x" * 9001, b"LIST\xff\xff\0\0cut "],
    ids=lambda value: repr(value[:4]),
)
def test_padding_and_tags_are_not_audio(through, trailer):
    samples, warnings = through(encoded() + trailer)
    np.testing.assert_array_equal(samples, SAMPLES)
    assert not warnings


@pytest.mark.parametrize(
    ("bits", "layout"),
    [(24, "zero on top"), (24, "sign on top"), (24, "at the top"), (32, "zero on top")],
)
def test_24_bits_in_32_bit_words(through, bits, layout):
    expected = np.r_[np.zeros((1000, 3)), SAMPLES / 16 + 2.0**-23]
    values = (expected * 2**23).astype("<i4")
    words = {"zero on top": values & 0xFFFFFF, "sign on top": values, "at the top": values << 8}
    samples, warnings = through(riff(fmt(3, 4, bits), chunk(b"data", words[layout].tobytes())))
    np.testing.assert_array_equal(samples, expected)
    assert not warnings


def test_words_that_start_quietly_are_judged_whole_or_refused():
    expected = np.r_[SAMPLES / 2**12, SAMPLES]
    data = riff(fmt(3, 4, 24), chunk(b"data", (expected * 2**31).astype("<i4").tobytes()))
    np.testing.assert_array_equal(read(deliver(data, "file"))[0], expected)
    with pytest.raises(RankdefError, match="cannot tell where its 24-bit samples lie"):
        read(deliver(data, "fifo"))


@pytest.mark.parametrize("container", ["WAV", "AIFF", "FLAC"])
def test_a_tag_in_front(through, container):
    samples, warnings = through(b"ID3\3\0\0\0\0\1\0" + bytes(128) + encoded(format=container))
    np.testing.assert_array_equal(samples, SAMPLES)
    assert not warnings


def test_true_32_bit_samples_may_start_like_24():
    expected = np.r_[np.full((1000, 3), 7 / 1024), SAMPLES]
    np.testing.assert_array_equal(
        read(deliver(encoded(expected, subtype="PCM_32"), "file"))[0], expected
    )


@pytest.mark.parametrize("subtype", ["IMA_ADPCM", "MS_ADPCM"])
def test_compressed_wav(through, subtype):
    data = encoded(SAMPLES[:, :2], subtype=subtype)
    np.testing.assert_array_equal(through(data)[0], sf.read(io.BytesIO(data))[0])


@pytest.mark.parametrize(
    ("trouble", "raised"),
    [
        (lambda: os.read(-1, 1), OSError),
        (lambda: signal.raise_signal(signal.SIGINT), KeyboardInterrupt),
    ],
)
def test_trouble_inside_a_library_is_not_taken_for_the_end(monkeypatch, trouble, raised):
    sf.write("in.flac", np.tile(SAMPLES, (200, 1)), 8000)
    real = View.read
    with open_source("in.flac", pytest.fail) as source:
        monkeypatch.setattr(View, "read", lambda *given: trouble() or real(*given))
        with pytest.raises(raised):
            list(source.blocks(700))


@pytest.mark.parametrize(
    "guid", ["BC945F925A52D21186DC00C04F8EDB8A", "5662F7AB2D39D21186C700C04F8EDB8A"]
)
def test_a_w64_summary_list_or_marker_is_not_audio(through, guid):
    extra = bytes.fromhex(guid) + struct.pack("<Q", 48) + b"\1" * 24
    samples, warnings = through(encoded(format="W64") + extra)
    np.testing.assert_array_equal(samples, SAMPLES)
    assert not warnings


def test_chunks_around_the_data_are_not_audio(through):
    data, odd = encoded(), b"note" + struct.pack("<I", 5001) + b"\x7f" * 5001 + b"\0"
    samples, warnings = through(data[:12] + odd + data[12:] + odd)
    np.testing.assert_array_equal(samples, SAMPLES)
    assert not warnings


@pytest.mark.parametrize("container", ["WAV", "RF64", "W64", "FLAC", "AIFF", "AU", "NIST"])
def test_a_truncated_file_is_read_with_a_warning(through, container):
    whole = np.tile(SAMPLES, (5, 1))
    data = encoded(whole, format=container)
    samples, warnings = through(data[: len(data) * 2 // 3 + 1])
    assert len(samples) > len(whole) / 2
    np.testing.assert_array_equal(samples, whole[: len(samples)])
    assert "truncated" in warnings[0]


def test_a_pattern_of_mono_files_is_joined_in_natural_order_and_padded():
    os.mkdir("take [1]")
    for channel, number in enumerate((2, 9, 10)):
        sf.write(f"take [1]/utt.CH{number}.wav", SAMPLES[: 3000 - 2 * channel, channel], 8000)
    expected = SAMPLES.copy()
    expected[-2:, 1] = expected[-4:, 2] = 0
    np.testing.assert_array_equal(read("take [1]/utt.CH*.wav")[0], expected)


def test_stereo_and_mono_files_are_one_take():
    sf.write("t_LR.WAV", SAMPLES[:, :2], 8000)
    sf.write("t_Tr3.WAV", SAMPLES[:, 2], 8000)
    np.testing.assert_array_equal(read("t_*.WAV")[0], SAMPLES)
    np.testing.assert_array_equal(read(("t_Tr3.WAV", "t_LR.WAV"))[0], SAMPLES[:, [2, 0, 1]])


def test_a_real_name_with_brackets_is_that_file():
    sf.write("a[1].wav", SAMPLES, 8000)
    sf.write("a1.wav", SAMPLES[:, 0], 8000)
    assert read("a[1].wav")[0].shape == SAMPLES.shape


@pytest.mark.parametrize(
    ("second", "rate", "message"),
    [
        (
            np.zeros(len(SAMPLES) + 16200),
            8000,
            f"a.wav ends at {len(SAMPLES) / 8000:.3f} s but b.wav goes on",
        ),
        (SAMPLES[:, 0], 16000, "a.wav is at 8000 Hz but b.wav"),
        (SAMPLES, 8000, "b.wav: 3 channels"),
    ],
)
def test_mismatched_files_are_named(second, rate, message):
    sf.write("a.wav", SAMPLES[:, 0], 8000)
    sf.write("b.wav", second, rate)
    with pytest.raises(RankdefError, match=message):
        read("?.wav")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "empty"),
        (b"some text, not sound", "not audio"),
        (encoded() * 2, "joined end to end"),
        (with_size(encoded(), 0) * 2, "joined end to end"),
        (riff(fmt(3, 4, 24), chunk(b"data", b"noise!" * 100)), "cannot tell where"),
        (encoded()[:30], "damaged WAV header"),
        (encoded(np.zeros((4, 65))), "65 channels"),
        (encoded(SAMPLES[:4], 4000), "4000 Hz"),
        (encoded(SAMPLES[:4], 384000), "384000 Hz"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_file_and_the_cause(through, data, message):
    with pytest.raises(RankdefError, match=f"^in: .*{message}"):
        through(data)


@pytest.mark.parametrize("endian", ["LITTLE", "BIG"])
def test_au_is_read_while_its_pipe_is_open(endian):
    near, far = os.pipe()
    with sf.SoundFile(far, "w", 8000, 3, "PCM_16", endian, "AU") as recorder:
        recorder.write(SAMPLES)
        with open_source(f"/dev/fd/{near}", pytest.fail) as source:
            np.testing.assert_array_equal(source.read(2000), SAMPLES[:2000])
    os.close(near)


def test_au_that_is_compressed_or_joined(through):
    data = encoded(SAMPLES[:, 0], format="AU", subtype="G721_32")
    np.testing.assert_array_equal(through(data)[0][:, 0], sf.read(io.BytesIO(data))[0])
    with pytest.raises(RankdefError, match="joined end to end"):
        through(encoded(format="AU") * 2)


@pytest.mark.parametrize(
    ("container", "subtype", "depth"),
    [
        ("CAF", "ALAC_16", "PCM_16"),
        ("CAF", "ALAC_20", "PCM_24"),
        ("CAF", "ALAC_24", "PCM_24"),
        ("CAF", "ALAC_32", "PCM_32"),
        ("AIFF", "DWVW_24", "PCM_24"),
        ("AU", "PCM_S8", "PCM_U8"),
    ],
)
def test_a_lossless_encoding_keeps_its_depth(container, subtype, depth):
    data = encoded(SAMPLES[:, 0], format=container, subtype=subtype)
    with open_source(deliver(data, "file"), pytest.fail) as source:
        assert source.subtype == depth
