"""Time whole processes side by side, and print ratios and peak memory as Markdown tables.

    python benchmarks/speed.py [SPEECH_FOLDER] [--parts peer,length]

The recordings are a talker and two changing noises in a simulated room, or scenes.py's meeting.
Once the folder's speech runs out it is used again at another speed, so that no sample repeats.
Only `length` and `hour` play one meeting over and over.
"""

import argparse
import compileall
import itertools
import sys
import tempfile
from pathlib import Path

import live
import numpy as np
import rooms
import scenes
import soundfile as sf
import stages
import voices
from common import PEER, RANKDEF, command, print_row, run
from rooms import RATE
from scipy.signal import resample_poly

import rankdef_cli

ENHANCE = RANKDEF + " enhance {in} {out} --lead-in 1"
PAPER = " --config paper --array paper-ula8 --doa 60 --distance 1 --rank 2"
PARTS = "peer,network,threads,length,live,stages"
# A small process that runs its arguments, as a child of this one would start with its peak memory.
METER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(time.perf_counter() - start, peak * (1 if sys.platform == "darwin" else 1024) / 1e6)
"""


class Bench:
    def __init__(self, args, folder):
        self.args, self.folder = args, Path(folder)
        self.rng = np.random.default_rng(0)
        self.voices = (
            resample_poly(speech, 100, 100 + turn % 19)
            for turn in itertools.count()
            for speech in rooms.utterances(args.speech, self.rng)
        )

    def speech(self, length):
        parts = []
        while sum(map(len, parts)) < length:
            parts += [next(self.voices), np.zeros(RATE // 4)]
        return np.concatenate(parts)[:length]

    def recording(self, seconds, mics=8, rate=RATE, name=""):
        """Written a minute at a time. Only the first has a lead-in."""
        path = self.folder / f"{seconds}s_{mics}ch_{rate}{name}.wav"
        if path.exists():
            return path
        talker, *others = (rooms.response(360, azimuth, mics) for azimuth in (60, 15, 135))
        with sf.SoundFile(path, "w", rate, mics, "PCM_16") as file:
            for start in range(0, seconds, 60):
                length = min(60, seconds - start) * RATE
                speech = np.pad(self.speech(length), (RATE * (start == 0), 0))[:length]
                sources = (
                    rooms.speech_shaped_noise(self.speech(length), length, self.rng) for _ in others
                )
                minute = rooms.mix(
                    rooms.play(speech, talker), map(rooms.play, sources, others), 5, self.rng
                )
                minute = resample_poly((0.03 * minute / minute.std()).astype("f4"), rate, RATE)
                for part in np.array_split(minute, 60):
                    file.write(part + 1e-4 * self.rng.standard_normal(part.shape))
        return path

    def meeting(self, seconds, times=1):
        path = self.folder / f"meeting_{seconds}s_{times}.wav"
        if not path.exists():
            samples = scenes.meeting(self.args.speech, np.random.default_rng(0), seconds)[0]
            with sf.SoundFile(path, "w", RATE, samples.shape[1], "PCM_16") as file:
                for _ in range(times):
                    file.write(samples)
        return path

    def measure(self, template, path=""):
        """The wall time of one run in seconds, and its peak resident memory in MB."""
        out = self.folder / "out.wav"
        out.unlink(missing_ok=True)  # or rankdef would first check whose it is
        arguments = command(template, **{"in": path, "out": out, "folder": self.folder})
        return list(map(float, run([sys.executable, "-S", "-c", METER, *arguments]).split()))

    def in_turns(self, templates, path="", repeats=None):
        """Each one's median seconds and MB. They take turns, so that slow spells fall on all."""
        turns = range(repeats or self.args.repeats)
        return np.median([[self.measure(x, path) for x in templates] for _ in turns], axis=0)

    def race(self, peer, cases):
        """`cases` are a recording's name, its path, and the flags of each config by name."""
        print_row(
            "case", "seconds", "MB", "peer's seconds", "peer's MB", "times faster", header=True
        )
        for what, path, configs in cases:
            theirs, *results = self.in_turns([peer, *(ENHANCE + x for x in configs.values())], path)
            for name, ours in zip(configs, results, strict=True):
                print_row(
                    f"`{name}`, {what}",
                    f"{ours[0]:.2f}",
                    f"{ours[1]:.0f}",
                    f"{theirs[0]:.1f}",
                    f"{theirs[1]:.0f}",
                    f"{theirs[0] / ours[0]:.1f}",
                )

    def peer(self):
        both = {"default": "", "fast": " --config fast"}
        split = {"--split": " --split {folder}/tracks"}
        cases = (
            ("10 s", self.recording(10), {"default": ""}),
            ("2 min, one talker", self.recording(120), both | {"paper": PAPER}),
            ("2 min, a meeting of four", self.meeting(120), both | split),
        )
        self.race(self.args.peer, cases)

    def network(self):
        if self.args.network:
            mono = "2 min, one microphone at 48 kHz", self.recording(120, 1, 48000), {"default": ""}
            self.race(self.args.network, [mono])

    def threads(self):
        print_row("2 min of", "1 thread", "2 threads", "times faster", "same bytes", header=True)
        for what, path in ("one talker", self.recording(120)), ("a meeting", self.meeting(120)):
            lines = [ENHANCE.replace("{out}", f"{{out}}.{n}.wav --threads {n}") for n in (1, 2)]
            one, two = self.in_turns(lines, path)[:, 0]
            same = len({(self.folder / f"out.wav.{n}.wav").read_bytes() for n in (1, 2)}) == 1
            print_row(what, f"{one:.2f}", f"{two:.2f}", f"{one / two:.2f}", "yes" if same else "no")

    def length(self):
        print_row("case", "MB, 1 min", "MB, 10 min", "memory ratio", "time ratio", header=True)
        piped = """sh -c 'file=$1; shift; cat "$file" | "$@"' sh {in} """ + ENHANCE.replace(
            "{in}", "-"
        )
        for name, template in {
            "file": ENHANCE,
            "`--dump-psd`": ENHANCE + " --dump-psd {folder}/psd.npz",
            "pipe": piped,
        }.items():
            short, long = (self.measure(template, self.meeting(60, times)) for times in (1, 10))
            print_row(
                name,
                f"{short[1]:.0f}",
                f"{long[1]:.0f}",
                f"{long[1] / short[1]:.2f}",
                f"{long[0] / short[0]:.1f}",
            )

    def hour(self):
        seconds, memory = self.measure(ENHANCE, self.meeting(120, 30))
        print(f"An hour's meeting: {seconds:.0f} s, {memory:.0f} MB")

    def finish(self):
        print_row("the 2 min meeting", "time ratio", "MB", header=True)
        podcast = ENHANCE + " --config podcast"
        cases = {
            "`default`": ENHANCE,
            "`podcast`": podcast,
            "`podcast`, as MP3 at 48 kHz": podcast.replace("{out}", "{out}.mp3 --rate 48000"),
        }
        results = self.in_turns(cases.values(), self.meeting(120))
        for name, (seconds, memory) in zip(cases, results, strict=True):
            print_row(name, f"{seconds / results[0, 0]:.2f}", f"{memory:.0f}")

    def shape(self):
        print_row("40 s of", "time ratio", "MB", header=True)
        shapes = [(mics, RATE) for mics in (2, 4, 8, 16, 32)] + [(8, 48000), (32, 192000)]
        results = {x: self.in_turns([ENHANCE], self.recording(40, *x))[0] for x in shapes}
        for (mics, rate), (seconds, memory) in results.items():
            print_row(
                f"{mics} channels, {rate // 1000} kHz",
                f"{seconds / results[8, RATE][0]:.2f}",
                f"{memory:.0f}",
            )

    def start(self):
        lines = f"{RANKDEF} --help", RANKDEF.replace("-m rankdef_cli", "-c 'import click'")
        ours, bare = self.in_turns(lines, repeats=21)[:, 0]
        print(
            f"--help: {1000 * ours:.0f} ms, {ours / bare:.2f} times importing click "
            f"({1000 * bare:.0f} ms)"
        )

    def batch(self):
        listed = self.folder / "list"
        listed.write_text(
            "\n".join(str(self.recording(4, name=f"_{number}")) for number in range(40))
        )
        template = RANKDEF + " batch --list {in} --out-dir {folder}/batch "
        one, two = (
            self.measure(template + flags, listed)[0] for flags in ("-j 1 --threads 1", "-j 2")
        )
        print(
            f"batch of 40 files of 4 s: -j 2 is {one / two:.2f} times as fast as -j 1 --threads "
            f"1 ({one:.1f} s)"
        )

    def live(self):
        live.delay_header()
        live.delay(self.meeting(60))
        live.delay(self.meeting(60), ["--loudness", "-16", "--level", "--config", "live"])
        live.delay(self.recording(20), [*PAPER.split(), "--lead-in", "1"])

    def stages(self):
        """Shares of one thread's time, from a profile."""
        print_row("stage", "one talker", "meeting", header=True)
        shares = [stages.shares(x, self.folder) for x in (self.recording(120), self.meeting(120))]
        for name in shares[0]:
            print_row(name, *(f"{one[name]:.0%}" for one in shares))


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("speech", nargs="?", help="clean utterances; default: Piper's voices")
    parser.add_argument("--peer", default=PEER, help="another command, with {in} and {out}")
    parser.add_argument("--network", help="a one-microphone peer's command, likewise")
    parser.add_argument("--parts", default=PARTS, help="also hour, finish, shape, start, batch")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    args.speech = voices.folder(args.speech)
    compileall.compile_dir(Path(rankdef_cli.__file__).parent, quiet=1)  # as pip does on installing
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(args, folder)
        for part in args.parts.split(","):
            getattr(bench, part)()
            print()
            sys.stdout.flush()


if __name__ == "__main__":
    main()
