"""Build talkers in simulated rooms, on one to eight microphones, as quality.py reads them.

python benchmarks/scenes.py OUT_FOLDER [SPEECH_FOLDER]
"""

import argparse
import json
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pyroomacoustics as pra
import rooms
import soundfile as sf
import voices
from rooms import RATE
from scipy.signal import lfilter

LEAD_IN = RATE  # samples of noise alone
RADIUS = 0.1  # of the circle that the microphones stand on
SWAY = 0.03  # metres by which a head is elsewhere in each turn
STEP, PACE = RATE // 8, 0.3  # samples between a walker's responses, and their metres a second
LONGEST_TURN = 6 * RATE


def towards(angle):
    return np.array([np.cos(angle), np.sin(angle), 0])


class Room:
    """A shoebox with the array on a table. It adds up what is said in it."""

    def __init__(self, seconds, rng, mics=8):
        self.rng, self.size = rng, rng.uniform([5.5, 5, 2.6], [7.5, 6.5, 3.2])
        self.t60, self.facing = rng.uniform(0.3, 0.6), rng.uniform(0, 2 * np.pi)
        self.centre = np.r_[self.size[:2] / 2 + rng.uniform(-0.3, 0.3, 2), 0.9]
        self.heard = np.zeros((seconds * RATE, mics))
        self.direct = np.zeros(seconds * RATE)  # at microphone 1

    def seat(self, turns, metres=None):
        """A mouth, this share of the way around the array."""
        metres = metres or self.rng.uniform(1, 1.7)
        return self.centre + metres * towards(self.facing + 2 * np.pi * turns) + [0, 0, 0.3]

    def response(self, position, reflections=True):
        absorption, order = pra.inverse_sabine(self.t60, self.size)
        order = min(order, 40) * reflections
        room = pra.ShoeBox(self.size, RATE, materials=pra.Material(absorption), max_order=order)
        mics = self.heard.shape[1]
        circle = [towards(2 * np.pi * mic / mics) for mic in range(mics)]
        room.add_microphone_array((self.centre + RADIUS * np.array(circle)).T)
        room.add_source(position)
        room.compute_rir()
        length = min(len(mic[0]) for mic in room.rir)
        return np.array([mic[0][:length] for mic in room.rir]).T

    def say(self, speech, start, position):
        padded = np.pad(speech, (0, RATE))[: len(self.direct) - start]
        span = slice(start, start + len(padded))
        self.heard[span] += rooms.play(padded, self.response(position))
        self.direct[span] += rooms.play(padded, self.response(position, False)[:, :1])[:, 0]

    def monologue(self, talker):
        parts = []
        while sum(map(len, parts)) < len(self.direct):
            parts += [next(talker), np.zeros(RATE // 4)]
        return np.concatenate(parts)[: len(self.direct) - LEAD_IN - RATE // 4]

    def recorded(self, snr_db, others=()):
        """With two dull, steady noises and `others` across the room, and the direct sound.

        Each of the `others` is a second longer than the scene.
        """
        fans = lfilter([1], [1, -0.9], self.rng.standard_normal((2, len(self.direct) + RATE)))
        around = (0.37, 0.88, *self.rng.random(len(others)))
        noises = [
            rooms.play(source, self.response(self.seat(turns, 2.1)))[RATE:]
            for source, turns in zip((*fans, *others), around, strict=True)
        ]
        mixture = rooms.mix(self.heard, noises, snr_db, self.rng)
        gain = 0.5 / np.abs(mixture).max()
        return gain * mixture, gain * self.direct


def still(speech, rng, seconds=10):
    room, (talker,) = Room(seconds, rng), voices.talkers(speech, 1, rng)
    room.say(room.monologue(talker), LEAD_IN, room.seat(0))
    return room.recorded(5)


def walking(speech, rng, seconds=8):
    room, (talker,) = Room(seconds, rng), voices.talkers(speech, 1, rng)
    said, fade = np.pad(room.monologue(talker), 2 * STEP), np.hanning(2 * STEP + 1)[:-1]
    for at in range(STEP, len(said) - 2 * STEP, STEP):
        place = room.seat(PACE * at / RATE / (2 * np.pi * 1.5), 1.5)
        room.say(said[at : at + 2 * STEP] * fade, LEAD_IN + at - 2 * STEP, place)
    return room.recorded(15)


def overlap(speech, rng, seconds=12):
    room = Room(seconds, rng)
    for number, talker in enumerate(voices.talkers(speech, 2, rng)):
        room.say(room.monologue(talker), LEAD_IN, room.seat(number / 4))
    return room.recorded(20)


def meeting(speech, rng, seconds=30):
    """Four take turns, and a third of the turns start before the last has ended."""
    room, talkers = Room(seconds, rng), voices.talkers(speech, 4, rng)
    seats, start, last = [room.seat(number / 4) for number in range(4)], LEAD_IN, 0
    while start < (seconds - 1) * RATE:
        last = (last + rng.integers(1, 4)) % 4
        said = next(talkers[last])[:LONGEST_TURN]
        room.say(said, start, seats[last] + rng.normal(0, SWAY, 3) * [1, 1, 0.3])
        gap = -rng.uniform(0.3, 1.2) if rng.random() < 1 / 3 else rng.uniform(0.1, 0.5)
        start += max(len(said) + round(gap * RATE), RATE // 2)
    return room.recorded(20)


def crowd(speech, rng, length):
    """Twelve who all talk."""
    return [
        np.concatenate([next(talker) for _ in range(2 + length // RATE)])[RATE : RATE + length]
        for talker in voices.talkers(speech, 12, rng)
    ]


def dishes(rng, length):
    """Four places, at each of which something is struck and rings about once a second."""
    sources, time = np.zeros((4, length)), np.arange(RATE // 2) / RATE
    for source in sources:
        for at in rng.integers(length - len(time), size=length // RATE):
            pitches, decays = rng.uniform([[400], [15]], [[6000], [80]], (2, 12))[..., None]
            ring = np.sin(2 * np.pi * pitches * time) * np.exp(-decays * time)
            source[at : at + len(time)] += rng.lognormal(0, 0.5) * ring.sum(0)
    return sources


def noisy(speech, rng, mics, seconds=22):
    """Somebody near a laptop or a phone, 5 dB over a canteen."""
    room, (talker,) = Room(seconds, rng, mics), voices.talkers(speech, 1, rng)
    room.say(room.monologue(talker), LEAD_IN, room.seat(0, 0.6))
    length = (seconds + 1) * RATE
    return room.recorded(5, [*crowd(speech, rng, length), *dishes(rng, length)])


SETS = {
    "still": still,
    "meeting": meeting,
    "overlap": overlap,
    "walking": walking,
    "two-mics": partial(noisy, mics=2),
    "one-mic": partial(noisy, mics=1),
}


def write(folder, speech, name, number, seed):
    rng = np.random.default_rng([seed, list(SETS).index(name), number])
    (mixture, direct), stem = SETS[name](speech, rng), folder / f"{name}_{number}"
    sf.write(f"{stem}.wav", mixture, RATE)
    sf.write(f"{stem}.reference.wav", direct, RATE, "FLOAT")
    edges = np.linspace(LEAD_IN, len(direct), 1 + max(len(direct) // (7 * RATE), 1), dtype=int)
    notes = {"lead_in": LEAD_IN / RATE, "spans": np.c_[edges[:-1], edges[1:]].tolist()}
    stem.with_suffix(".json").write_text(json.dumps(notes))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("speech", nargs="?", help="clean utterances; default: Piper's voices")
    parser.add_argument("--scenes", type=int, default=3, help="in each set")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    speech = voices.folder(args.speech)
    args.folder.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor() as pool:
        jobs = [(name, number) for name in SETS for number in range(args.scenes)]
        for future in [pool.submit(write, args.folder, speech, *job, args.seed) for job in jobs]:
            future.result()


if __name__ == "__main__":
    main()
