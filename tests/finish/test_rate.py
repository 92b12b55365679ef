"""`--rate`, and the recorder's notes that move with it."""

import struct
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from conftest import listing, rankdef
from scenes import RATE, decibels, scene
from wavs import chunk, deliver, fmt, riff

from rankdef_cli import Enhancer, analyse, enhance, enhance_file
from rankdef_cli.finish.rate import Resampler
from rankdef_cli.io.audio.reading import array_source, open_source
from rankdef_cli.io.audio.retiming import at_rate

PAIRS = [
    (16000, 48000),
    (48000, 16000),
    (44100, 48000),
    (16000, 8000),
    (191999, 8000),
    (8000, 8001),
]


def tone(hertz, count, rate):
    return np.sin(2 * np.pi * hertz / rate * np.arange(count))


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize(("rate", "new"), PAIRS)
def test_a_tone_keeps_its_phase_and_the_length_is_exact(rate, new, live):
    resampler, sound, parts = Resampler(rate, new, live=live), tone(3300, rate + 7, rate), []
    for start in range(0, len(sound), 101):
        parts.append(resampler(sound[start : start + 101]))
        assert start + 101 - sum(map(len, parts)) * rate / new <= resampler.latency
    output = np.concatenate([*parts, resampler(np.zeros(0), last=True)])
    assert len(output) == at_rate(array_source(sound, rate), new).length
    assert len(output) == pytest.approx(len(sound) * new / rate, abs=0.5)
    np.testing.assert_allclose(output[999:-999], tone(3300, len(output), new)[999:-999], atol=2e-3)


def test_nothing_is_aliased():
    output = Resampler(48000, 16000)(tone(8100, 48000, 48000), last=True)
    assert decibels(output[999:-999]) < -120


@pytest.mark.parametrize("config", ["fast", "live"])
def test_arrays_streams_and_files_get_the_same_samples(recording, config):
    samples = recording.astype("f4")
    whole = enhance(samples, RATE, config=config, output_rate=48000)
    enhancer = Enhancer(RATE, 4, config=config, output_rate=48000)
    pushed = [enhancer.process(block) for block in np.array_split(samples, 50)]
    np.testing.assert_array_equal(np.concatenate([*pushed, enhancer.flush()]), whole)
    enhance_file("in.wav", "out.wav", config=config, rate=48000, subtype="DOUBLE")
    np.testing.assert_array_equal(sf.read("out.wav")[0], whole)
    assert sf.info("out.wav").samplerate == 48000
    resampler = Resampler(RATE, 48000, live=config == "live")
    np.testing.assert_array_equal(
        resampler(enhance(samples, RATE, config=config), last=True), whole
    )


def test_tracks_get_the_rate_and_turns_keep_their_times():
    samples = scene(seconds=1.5).samples
    found = analyse(samples, RATE, config="fast", output_rate=8000)
    assert found.turns == analyse(samples, RATE, config="fast").turns
    np.testing.assert_allclose(found.tracks["talker1"], found.samples, atol=1e-6)
    assert (len(found.samples), found.report["finished"]["rate"]) == (12000, 8000)


def test_a_pipes_header_has_the_new_length(recording):
    Path("out.wav").write_bytes(
        rankdef("enhance", "in.wav", "-", "--config", "fast", "--rate", 22050).stdout
    )
    assert b"data" + struct.pack("<I", 2 * 33075) in Path("out.wav").read_bytes()[:200]
    assert (sf.info("out.wav").frames, sf.info("out.wav").samplerate) == (33075, 22050)


def notes(rate, encoding):
    """At 20:00:00, with a region from 0.5 s to 0.75 s, and sync points at 0.25 s and 1 s."""
    high, low = divmod(72000 * rate, 1 << 32)
    points = "".join(
        f"<SYNC_POINT><SYNC_POINT_LOW>{x}</SYNC_POINT_LOW><SYNC_POINT_HIGH>0</SYNC_POINT_HIGH>"
        "</SYNC_POINT>"
        for x in (rate // 4, rate)
    )
    text = (
        f"<BWFXML><NOTE>é 16000</NOTE><FILE_SAMPLE_RATE>{rate}</FILE_SAMPLE_RATE>"
        f"<TIMESTAMP_SAMPLES_SINCE_MIDNIGHT_HI>{high}</TIMESTAMP_SAMPLES_SINCE_MIDNIGHT_HI>"
        f"<TIMESTAMP_SAMPLES_SINCE_MIDNIGHT_LO>{low}</TIMESTAMP_SAMPLES_SINCE_MIDNIGHT_LO>"
        f"<TIMESTAMP_SAMPLE_RATE>{rate}</TIMESTAMP_SAMPLE_RATE>{points}</BWFXML>"
    )
    region = chunk(b"ltxt", struct.pack("<II4s4H", 1, rate // 4, b"rgn ", 0, 0, 0, 0))
    return {
        b"bext": (bytes(338) + struct.pack("<IIH", low, high, 1)).ljust(602, b"\0"),
        b"iXML": text.encode(encoding),
        b"cue ": struct.pack("<III4sIII", 1, 1, rate // 2, b"data", 0, 0, rate // 2),
        b"LIST": b"adtl" + chunk(b"labl", b"\1\0\0\0odd!\0") + region,
    }


@pytest.mark.parametrize(("kind", "encoding"), [("file", "utf-8"), ("fifo", "utf-16")])
def test_time_references_and_cues_move_with_the_rate(kind, encoding):
    samples = (scene(seconds=1.5).samples * 32768).astype("<i2").tobytes()
    late = [chunk(*note) for note in notes(RATE, encoding).items()]
    name = deliver(riff(fmt(4, rate=RATE), chunk(b"data", samples), *late), kind)
    enhance_file(name, "out.wav", config="fast", rate=96000, split="tracks")
    for path in ("out.wav", "tracks/talker1.wav"):
        with open_source(path, pytest.fail) as source:
            assert dict(source.metadata) == notes(96000, encoding)


@pytest.mark.parametrize(
    ("option", "allowed"),
    [
        ("--rate 48", "8000 to 192000"),
        ("--loudness 16", "-60 to -5"),
        ("--max-reduction -3", "0 to 120"),
        ("--talkers 0", "1 to 32"),
    ],
)
def test_a_value_out_of_range_names_the_range(recording, option, allowed):
    told = rankdef("enhance", "in.wav", "out.wav", *option.split(), status=2).stderr
    assert option in told and allowed in told
    assert listing() == ["in.wav", "mics.csv"]
