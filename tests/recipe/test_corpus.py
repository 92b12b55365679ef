"""The parts of training that need no torch: the corpus, its rooms and its scenes."""

import re
from dataclasses import replace

import numpy as np
import pytest
import soundfile as sf
import soxr
from scenes import RATE as VOICE_RATE
from scenes import decibels, during, speaking

from training.cells import CELLS, CLUES, FINE, pooling, spreading
from training.corpus import NARROW, RATE, Corpus, Sounds, files_of, store
from training.prepare import prepare, without_hiss
from training.rooms import Room, early, response
from training.scenes import make_scene
from training.sources import Source, recordings, sources
from training.synthesis import synthesise


def white(length, seed=0):
    return np.random.default_rng(seed).standard_normal(length).astype(np.float32)


def source(kind, name):
    return next(one for one in sources() if (one.kind, one.name) == (kind, name))


@pytest.fixture
def corpus(tmp_path):
    store(tmp_path / "held/speech/emodb/a_0.flac", speaking(8, 0, 8), NARROW)
    store(tmp_path / "held/noise/esc/a_0.flac", white(9 * NARROW), NARROW)
    store(tmp_path / "held/music/xmoto/a_0.flac", white(RATE, 1), RATE)
    return Corpus.read(tmp_path / "held")


@pytest.mark.parametrize(
    ("kind", "name", "taken", "left"),
    [
        ("speech", "gcompris", "de/words/a.ogg", ["gd/words/a.ogg", "hu/intro/a.ogg"]),
        ("noise", "blanket", "sounds/city.ogg", ["sounds/coffee-shop.ogg"]),
        ("noise", "things", "sounds/things/clock.mp3", ["sounds/things/keyboard.mp3"]),
        ("noise", "esc", "Binary/1-7-A-24.wav", ["Binary/1-7-A-264.wav", "Binary/dishes0.wav"]),
    ],
)
def test_voices_and_test_sounds_are_not_taken_for_noise(kind, name, taken, left):
    pattern = source(kind, name).files + "$"
    assert [path for path in (taken, *left) if re.search(pattern, path)] == [taken]


def test_only_the_free_clips_of_esc_are_taken(tmp_path):
    esc = source("noise", "esc")
    folder = tmp_path / esc.origin.replace("/", "+") / "Binary"
    folder.mkdir(parents=True)
    clips = {11: "CC0", 12: "CC-BY", 13: "CC-BY-NC", 42139: "CC0"}
    for number in clips:
        (folder / f"1-{number}-A-00.wav").touch()
    (tmp_path / "maheshxr+ECS-50").mkdir()
    lines = (f"- [1-{number}-A.ogg]: a clip [{terms}]\n" for number, terms in clips.items())
    (tmp_path / "maheshxr+ECS-50/LICENSE").write_text("".join(lines))
    assert set(recordings(esc, esc.origin, tmp_path)) == {"1-11", "1-12"}


def test_a_voice_loses_its_hiss_and_keeps_its_level():
    clean = speaking(4, 1, 3).astype(np.float32)
    noisy = clean + 0.01 * white(len(clean))
    cleaned, dynamic_range = without_hiss(noisy, VOICE_RATE)
    assert decibels(cleaned[during(0, 0.8)]) < decibels(noisy[during(0, 0.8)]) - 12
    assert decibels(cleaned - clean) < decibels(clean) - 25
    assert 35 < dynamic_range < 50


@pytest.mark.parametrize(("rate", "stored"), [(16000, NARROW), (44100, RATE)])
def test_only_a_sound_with_treble_is_stored_at_the_high_rate(rate, stored, tmp_path):
    sf.write("a.wav", 0.1 * soxr.resample(white(2 * rate), rate, 44100), 44100)
    prepare(Source("noise", "esc", 1), "a", [tmp_path / "a.wav"], 1, tmp_path)
    assert [sf.info(x).samplerate for x in files_of(tmp_path / "train", "noise")] == [stored]


def test_a_source_is_drawn_by_its_share_and_not_by_its_length(tmp_path):
    store(tmp_path / "music/xmoto/a_0.flac", white(9000), RATE)
    store(tmp_path / "music/0ad/a_0.flac", white(1000), NARROW)
    odds = Sounds.read(files_of(tmp_path, "music"), "music").odds
    assert odds[0] / odds[1] == pytest.approx(source("music", "0ad").share)


@pytest.mark.parametrize("made", [x for x in sources() if not x.origin], ids=lambda x: x.name)
def test_each_synthetic_source_gives_sound(made, corpus, tmp_path):
    synthesise(replace(made, share=0.25), tmp_path / "held", corpus.speech)
    sound, _ = sf.read(tmp_path / "held" / made.kind / made.name / "0.flac", dtype="int16")
    assert sound.std() == pytest.approx(1000, rel=0.1)


@pytest.mark.parametrize(("bins", "width"), [(177, 1), (4225, 1), (161, 2.2), (769, 0.46)])
def test_an_even_spectrum_stays_even_in_the_cells_and_back(bins, width):
    cells = np.ones(bins) @ pooling(bins, width)
    np.testing.assert_allclose(cells[: FINE - 1], 1, rtol=1e-5)
    np.testing.assert_allclose(np.ones(CELLS) @ spreading(bins, width), 1, rtol=1e-5)


def test_a_response_has_the_reverberation_that_was_asked_for():
    heard = response(np.random.default_rng(0), 0.6, 0.0, RATE)
    first, second = (decibels(heard[RATE * k // 10 :][: RATE // 10]) for k in (3, 4))
    assert 9 < first - second < 14
    assert np.abs(heard * early(RATE))[RATE // 10 :].max() < 1e-6


def test_a_direct_sound_arrives_by_its_distance():
    room = Room(np.array([8.0, 6, 3]), 0.3, np.array([[3.0, 3, 1.5], [3.343, 3, 1.5]]), NARROW)
    heard, direct = room.heard(np.random.default_rng(0), np.ones(1), np.array([[1, 3, 1.5]]), 0)
    assert np.diff(heard.argmax(1)) == NARROW // 1000
    assert direct.sum() == pytest.approx(1 / 2, rel=0.01)


@pytest.mark.quality
def test_a_scene_holds_a_beam_that_is_nearer_to_the_voice_than_the_microphone(corpus, tmp_path):
    make_scene(corpus, tmp_path, 2)
    stored = np.load(tmp_path / "default-2.npy").astype(float)
    beam, wanted, microphone, *_ = np.hsplit(stored[:, 4 * FINE :], 2 + CLUES)
    assert 0 < np.square(beam - wanted).sum() < 0.7 * np.square(microphone - wanted).sum()
    assert wanted.shape[1] == CELLS
