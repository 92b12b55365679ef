"""What saves time or memory on long and wide recordings, against the run that does without it."""

import gc
import json
import tempfile
import threading
import time
from contextlib import closing
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import soundfile as sf
from conftest import wait_for
from scenes import RATE, decibels, during, level, room, scene, speaking, spectral_sdr
from scipy.signal import butter, sosfiltfilt

from rankdef_cli import Enhancer, enhance, enhance_file
from rankdef_cli.dsp.linalg import energy
from rankdef_cli.dsp.stft import Stft
from rankdef_cli.engine import buffer, windows
from rankdef_cli.errors import Warnings
from rankdef_cli.finish import finisher
from rankdef_cli.io.text.config import load_settings
from rankdef_cli.job import Job, run_job
from rankdef_cli.model import fit, passes, renewal, window
from rankdef_cli.model.predictor import learn_predictor, staleness
from rankdef_cli.parallel import Workers


@pytest.mark.parametrize("threads", [1, 2, 4])
def test_workers_keep_the_order_and_can_be_used_from_a_helper(threads):
    def slow(item):
        time.sleep(0.001 * (item % 3))
        return item

    with closing(Workers.start(threads)) as workers:
        nested = workers.map(lambda first: workers.map(slow, range(first, 8)), range(8))
        assert nested == [list(range(first, 8)) for first in range(8)]
        with pytest.raises(ZeroDivisionError):
            workers.map(lambda item: 1 / (item - 5), range(8))


@pytest.mark.parametrize("threads", [1, 2, 4])
def test_a_chain_runs_each_half_in_order_and_passes_on_a_failure(threads):
    firsts, seconds = [], []

    def noting(seen):
        return lambda item: seen.append(item) or 1 / (item - 9)

    with closing(Workers.start(threads)) as workers:
        results = list(workers.chain(noting(firsts), noting(seconds), range(5)))
        assert (firsts, seconds) == ([*range(5)], [1 / (x - 9) for x in range(5)])
        assert results == [1 / (x - 9) for x in seconds]
        with pytest.raises(ZeroDivisionError):
            list(workers.chain(noting([]), float, range(12)))


def test_a_thread_that_waits_for_a_helper_takes_a_share_of_its_work():
    both = threading.Barrier(2, timeout=20)

    def helper():
        wait_for(lambda: workers._idle)
        return workers.map(lambda _: (both.wait(), threading.get_ident())[1], range(2))

    with closing(Workers.start(2)) as workers:
        assert workers.result(workers.submit(helper))[1] == threading.get_ident()


def conversation():
    """Turns of 3 s, and a third talker who calls for a new Model in the second window."""
    first, second = (
        sum(speaking(19, start, start + 2.8, seed) for seed, start in enumerate(starts, offset))
        for offset, starts in ((0, (0.5, 6.5, 12.5)), (3, (3.5, 9.5, 16.1)))
    )
    third = speaking(19, 15.35, 16.05, 7)
    return (first, second, third), room((first, 30), (second, 75), (third, 110), noise=0.1)


def test_a_second_thread_changes_no_byte_of_any_output(short_windows):
    sf.write("in.wav", conversation()[1], RATE)

    def run(name, threads):
        sides = {"turns": f"{name}.rttm", "split": name}
        report = enhance_file("in.wav", f"{name}.wav", threads=threads, config="fast", **sides)
        paths = (f"{name}.wav", f"{name}.rttm", f"{name}/talker2.wav")
        files = [np.fromfile(path, np.uint8).tobytes() for path in paths]
        return files, report | {"output": None}

    assert run("in_turn", 1) == run("together", 2)


def test_a_long_window_learns_as_well_from_every_other_frame(monkeypatch):
    talkers, samples = conversation()
    whole = enhance(samples, RATE)
    monkeypatch.setattr(window, "_PLENTY", 0)
    halved = enhance(samples, RATE, threads=2)
    assert not np.array_equal(whole, halved)
    np.testing.assert_array_equal(halved, enhance(samples, RATE, threads=1))
    assert spectral_sdr(sum(talkers), halved) > spectral_sdr(sum(talkers), whole) - 1
    for talker in talkers:
        assert level(talker, halved) == pytest.approx(0, abs=2)


def test_a_predictor_is_stale_for_another_seat_and_not_for_its_own():
    stft, frames = Stft.design(RATE, 44, 0.75), np.arange(40, 500)
    first, same, other = (
        stft.analyse(room((speaking(6, 0, 6, seed), angle), noise=0.03).T.astype("f4"))
        for seed, angle in ((0, 40), (1, 40), (1, 110))
    )
    taps = np.full(len(first), 10)
    known = learn_predictor(first, energy(first), frames, taps, 0.0, stft)
    own, foreign = (staleness(known, x, frames, taps, 0.0, stft) for x in (same, other))
    assert own < passes._STALE < foreign


def test_the_output_is_metered_only_for_a_report(monkeypatch):
    sf.write("in.wav", conversation()[1][: 3 * RATE], RATE)
    monkeypatch.setattr(finisher, "measured", measured := Mock(wraps=finisher.measured))
    settings = load_settings("fast")
    run_job(Job("in.wav", "bare.wav"), settings, Warnings(False))
    assert not measured.called
    run_job(Job("in.wav", "out.wav", report="out.json"), settings, Warnings(False))
    written = json.loads(Path("out.json").read_text())["finished"]
    assert written["loudness_lufs"] < 0
    assert enhance_file("in.wav", "other.wav", config="fast")["finished"] == written
    assert Path("bare.wav").read_bytes() == Path("out.wav").read_bytes()


def test_inherited_predictors_do_as_well_as_new_ones_for_fewer_fits(monkeypatch):
    monkeypatch.setattr(windows, "LONGEST", 12.0)
    (talkers, samples), fitted = conversation(), []

    def counted(spectra, *rest):
        fitted[-1] += len(spectra)
        return learn_predictor(spectra, *rest)

    def run():
        fitted.append(0)
        return enhance(samples, RATE, threads=1)

    monkeypatch.setattr(fit, "learn_predictor", counted)
    heirs = run()
    monkeypatch.setattr(renewal, "inheritance", lambda *_: {})
    anew, late = run(), during(10, 19)
    assert fitted[0] < 0.85 * fitted[1]
    ours, theirs = (spectral_sdr(sum(talkers)[late], output[late]) for output in (heirs, anew))
    assert ours > theirs - 1
    for talker in talkers:
        assert level(talker, heirs, late) == pytest.approx(0, abs=2)


@pytest.mark.parametrize("config", ["default", "live"])
def test_no_window_is_left_to_the_garbage_collector(config, short_windows):
    enhancer, samples = Enhancer(RATE, 4, config=config), np.tile(scene().samples, (3, 1))
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        enhancer.process(samples[: RATE * (2 if config == "live" else 9)])
        enhancer.flush()
        gc.collect()
        assert sum(x.nbytes for x in gc.get_referents(*gc.garbage) if type(x) is np.ndarray) < 1e4
    finally:
        gc.set_debug(0)
        gc.garbage.clear()


def test_samples_that_wait_on_disk_give_the_same_bytes(monkeypatch):
    samples = scene().samples.copy()
    samples[:, 2] = np.roll(samples[:, 2], 2000)  # so that single channels are read too
    expected = enhance(samples, RATE, config="fast")
    monkeypatch.setattr(buffer, "LARGE", 0)
    monkeypatch.setattr(tempfile, "TemporaryFile", opened := Mock(wraps=tempfile.TemporaryFile))
    np.testing.assert_array_equal(enhance(samples, RATE, config="fast"), expected)
    assert opened.called


@pytest.mark.parametrize("rate", [44100, 96000])
def test_the_treble_is_kept_in_speech_and_turned_down_in_pauses(rate):
    wide = scene(rate=rate, seconds=2.0, noise=0.03, echo=0.2)
    sf.write("in.wav", wide.samples, rate, "FLOAT")
    enhance_file("in.wav", "out.wav", dump_psd="psd.npz", split="tracks", plot="out.png")
    band = butter(12, (17500, 20000), "bandpass", fs=rate, output="sos")
    heard, clean, output, track = (
        sosfiltfilt(band, x)
        for x in (
            wide.samples[:, 0],
            wide.clean,
            *(sf.read(name)[0] for name in ("out.wav", "tracks/talker1.wav")),
        )
    )
    for sound in (output, track):
        assert decibels(sound) == pytest.approx(decibels(clean), abs=2)
        assert decibels(sound[: rate // 2]) < decibels(heard[: rate // 2]) - 15

    dump = np.load("psd.npz")
    frequencies, inside = dump["frequencies"], np.abs(dump["frequencies"] - 18750) < 1250
    assert frequencies[-1] == pytest.approx(rate / 2)
    for key in (
        "gain",
        "noise_psd_matrix",
        "steering",
        "place_steering",
        "noise_basis",
        "coherence",
    ):
        assert dump[key].shape[1] == len(frequencies)
    np.testing.assert_allclose(dump["steering"][0, -1], [1, 0, 0, 0])
    total = sum(dump[f"{part}_psd"][:, inside].mean() for part in ("speech", "reverb", "noise"))
    assert 10 * np.log10(total * 2500) == pytest.approx(decibels(heard), abs=1.5)


def test_a_recording_that_ends_at_the_top_of_the_speech_band_keeps_every_bin():
    sf.write("in.wav", scene(rate=32000, seconds=1.5).samples, 32000)
    enhance_file("in.wav", "out.wav", dump_psd="psd.npz", plot="out.png")
    dump = np.load("psd.npz")
    for key in ("gain", "speech_psd", "noise_psd_matrix", "steering", "coherence"):
        assert dump[key].shape[1] == len(dump["frequencies"]) == 705
