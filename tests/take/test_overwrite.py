"""A recording that is named as the output is never lost, and an earlier output is replaced."""

from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from conftest import listing
from scenes import RATE, microphone_each, scene, speaking
from scipy.signal import resample_poly
from wavs import SAMPLES, chunk, fmt, riff

from rankdef_cli import RankdefError, enhance, enhance_file
from rankdef_cli.take.overwrite import check_replaceable

pytestmark = pytest.mark.filterwarnings("ignore::rankdef_cli.RankdefWarning")


def track(name, channels=1, frames=3000, before=b"", bext=False):
    Path(name).parent.mkdir(exist_ok=True)
    extra = chunk(b"bext", bytes(338) + b"\1" + bytes(263)) * bext
    data = chunk(b"data", bytes(2 * channels * frames))
    Path(name).write_bytes(riff(before, fmt(channels), extra, data))


@pytest.mark.parametrize(
    ("first", "channels", "second", "bext"),
    [
        ("take_Tr1.WAV", 1, "take_Tr2.WAV", False),
        ("ZOOM0001_LR.WAV", 2, "ZOOM0001_Tr1.WAV", False),
        ("utt.CH9.wav", 1, "utt.CH10.wav", False),
        ("pair.L.wav", 1, "pair.R.wav", False),
        ("takeLeft.wav", 1, "takeRight.wav", False),
        ("mic1/take.wav", 1, "mic2/take.wav", False),
        ("T01_boom.wav", 1, "T01_lav.wav", True),
    ],
)
def test_another_track_of_the_take_is_not_replaced(first, channels, second, bext):
    track(first, channels, bext=bext)
    track(second, bext=bext)
    kept = Path(second).read_bytes()
    with pytest.raises(ValueError, match="another track of the same take"):
        enhance_file(first, second)
    assert Path(second).read_bytes() == kept
    with pytest.raises(RankdefError, match="too short"):  # so it got past the check
        enhance_file(first, second, force=True)


@pytest.mark.parametrize(
    ("name", "details", "refused"),
    [
        ("take2.wav", {}, True),
        ("take2.wav", {"frames": 30000}, False),
        ("out.wav", {}, False),
        ("take1.clean.wav", {}, False),
        ("clean/take1.wav", {}, False),
        ("out.wav", {"bext": True, "before": chunk(b"JUNK", bytes(28))}, False),  # from 0.1.0
    ],
)
def test_only_evident_tracks_are_refused(name, details, refused):
    track("take1.wav", bext=True)
    track(name, **details)
    assert is_refused(name, "take1.wav") == refused


@pytest.mark.parametrize("extension", ["wav", "rf64", "w64", "flac", "aiff"])
def test_a_rerun_knows_its_own_output(extension):
    first, second = f"take1.{extension}", f"take2.{extension}"
    for name in (first, second):
        sf.write(name, np.tile(SAMPLES[:, 0], 2), 8000)
    assert is_refused(second, first)
    enhance_file(first, second, config="fast", force=True)
    assert not is_refused(second, first)


def is_refused(output, source):
    try:
        check_replaceable(output, source)
    except RankdefError:
        return True
    return False


def as_the_first_release(name, samples):
    data = chunk(b"data", (samples * 32768).astype("<i2").tobytes())
    Path(name).write_bytes(riff(chunk(b"JUNK", bytes(28)), fmt(1, rate=RATE), data))


@pytest.mark.parametrize(("start", "rate"), [(0, RATE), (0, 44100), (3, 48000)])
def test_a_track_is_known_by_its_sound(start, rate):
    host, guest = microphone_each()[1].T
    sf.write("host.wav", host, RATE)
    sf.write("guest.wav", resample_poly(guest[start * RATE :], rate, RATE), rate)
    assert is_refused("guest.wav", "host.wav")
    assert is_refused("host.wav", "guest.wav")


@pytest.mark.parametrize("mics", [microphone_each()[1], scene().samples], ids=["own", "array"])
def test_a_header_like_the_first_releases_does_not_make_a_track_an_output(mics):
    sf.write("host.wav", mics[:, 0], RATE)
    as_the_first_release("guest.wav", mics[:, -1])
    assert is_refused("guest.wav", "host.wav")


def test_the_other_side_of_a_call_is_known_by_its_length():
    sf.write("here.wav", 0.03 * speaking(4, 0.2, 2), RATE)
    sf.write("there.wav", 0.03 * speaking(4, 2, 4, 1), RATE)
    assert is_refused("there.wav", "here.wav")


@pytest.mark.parametrize("channels", [1, 4])
def test_an_unsigned_earlier_output_is_replaced_whatever_its_name(channels):
    samples = scene().samples[:, :channels]
    sf.write("take1.wav", samples, RATE)
    as_the_first_release("take2.wav", earlier := enhance(samples, RATE, config="fast"))
    for name in ("out.w64", "out.flac"):
        sf.write(name, earlier, RATE)
    names = ("take2.wav", "out.w64", "out.flac")
    assert [check_replaceable(name, "take1.wav") for name in names] == [False, True, True]


@pytest.mark.parametrize(("channels", "kept"), [(2, True), (4, False)])
def test_an_unsigned_output_that_is_no_cleaner_is_not_refused(channels, kept):
    """With no postfilter it may sound like a neighbouring microphone."""
    samples = scene().samples
    sf.write("in.wav", samples[:, :channels], RATE)
    as_the_first_release("out.wav", beam := samples[:, :4].mean(1))
    assert check_replaceable("out.wav", "in.wav") == kept
    for name in ("out.flac", "out.aiff", "out.w64"):
        sf.write(name, beam, RATE)
        assert check_replaceable(name, "in.wav")
    sf.write("out.wav", beam, RATE)  # a header that rankdef never wrote
    assert is_refused("out.wav", "in.wav")


def test_a_track_by_its_name_is_refused_however_clean_or_like_ours():
    samples = scene().samples[:, :1]
    sf.write("take_Tr1.wav", samples, RATE)
    sf.write("take_Tr2.wav", enhance(samples, RATE, config="fast"), RATE)
    as_the_first_release("take_Tr3.wav", 0.03 * speaking(len(samples) // RATE, 0.2, 1.2, 1))
    assert is_refused("take_Tr2.wav", "take_Tr1.wav")
    assert is_refused("take_Tr3.wav", "take_Tr1.wav")


@pytest.mark.parametrize(("last", "rate"), [(np.nan, RATE), (0, 4000)])
def test_sound_that_cannot_be_judged_is_spared(recording, last, rate):
    sf.write("out.wav", np.r_[recording[:, 0], last], rate, "FLOAT")
    assert check_replaceable("out.wav", "in.wav")


def test_a_file_is_set_aside_past_a_link_and_within_the_longest_name(recording):
    Path("card").mkdir()
    sf.write(real := Path("card", "é" * 125 + ".wav"), 0.03 * speaking(5, 1, 4, 1), RATE)
    before = real.read_bytes()
    Path("out.wav").symlink_to(real)
    (warning,) = enhance_file("in.wav", "out.wav", config="fast")["warnings"]
    (kept,) = Path("card").glob("*.bak")
    assert f"{kept};" in warning
    assert (kept.read_bytes(), sf.info(real).frames) == (before, len(recording))


def test_other_speech_is_kept_under_another_name(recording):
    for number, kept in enumerate(("out.wav.bak", "out.wav.bak1")):
        sf.write("out.wav", 0.03 * speaking(5, 1, 4, 1 + 2 * number), RATE)
        before = Path("out.wav").read_bytes()
        with pytest.raises(RankdefError, match="no channel 9"):
            enhance_file("in.wav", "out.wav", channels="9")
        assert kept not in listing()
        assert f"kept as {kept};" in enhance_file("in.wav", "out.wav", config="fast")["warnings"][0]
        assert Path(kept).read_bytes() == before != Path("out.wav").read_bytes()
    assert not enhance_file("in.wav", "out.wav", config="fast")["warnings"]
