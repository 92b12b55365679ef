"""A live pipe: its delay and CPU in real time, and its memory over many hours. For Linux.

    python benchmarks/live.py delay RECORDING [FLAG...]
    python benchmarks/live.py hours RECORDING HOURS

The recording must be at 16 kHz, and start with 0.4 s of noise alone.
"""

import os
import re
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import soundfile as sf
from common import RANKDEF, command, print_row

RATE = 16000
STEP = RATE // 100
START = 2 * RATE  # samples that are not timed: Python's start, and `paper`'s lead-in


def started(channels, flags, output):
    raw = f"--raw-rate {RATE} --raw-channels {channels} --raw-out"
    arguments = [*command(f"{RANKDEF} enhance - - -q {raw}"), *flags]
    return subprocess.Popen(arguments, stdin=subprocess.PIPE, stdout=output, bufsize=0)


def delay(path, flags=("--config", "live")):
    """Feed 10 ms at a time in real time, and see how long each sample waits for its output."""
    samples = sf.read(path, dtype="int16")[0]
    process, start = started(samples.shape[1], flags, subprocess.PIPE), time.perf_counter()

    def feed():
        with process.stdin:
            for at in range(0, len(samples), STEP):
                time.sleep(max(0, start + (at + STEP) / RATE - time.perf_counter()))
                process.stdin.write(samples[at : at + STEP].tobytes())

    threading.Thread(target=feed).start()
    sizes, times = [], []
    while block := process.stdout.read(1 << 16):
        sizes.append(len(block) // 2)
        times.append(time.perf_counter() - start)
    usage = os.wait4(process.pid, 0)[2]
    waits = 1000 * (np.repeat(times, sizes) - np.arange(len(samples)) / RATE)
    print_row(
        " ".join(flags[:2]),
        *(f"{x:.0f}" for x in np.percentile(waits[START:], [50, 99, 100])),
        f"{np.mean(waits < 100):.1%}",
        f"{(usage.ru_utime + usage.ru_stime) * RATE / len(samples):.0%}",
    )


def delay_header():
    print_row("config", "median ms", "99%", "most", "within 100 ms", "of one core", header=True)


def hours(path, count):
    """Each has 5 min of talk, in which a channel dies and returns, 10 of noise and 45 of zeros."""
    talk, rng = sf.read(path, dtype="int16")[0], np.random.default_rng(0)
    spectrum = np.fft.rfft(talk[: RATE * 2 // 5], axis=0)

    def noise():
        turned = spectrum * np.exp(2j * np.pi * rng.random((len(spectrum), 1)))
        return np.fft.irfft(turned, axis=0).round().astype("i2")

    process = started(talk.shape[1], ["--config", "live"], subprocess.DEVNULL)
    print_row("hour", "MB now", "peak MB", "seconds taken", header=True)
    with process.stdin:
        for hour in range(int(count)):
            start = time.perf_counter()
            for minute in range(60):
                if minute < 5:
                    samples = np.resize(
                        np.roll(talk, rng.integers(len(talk)), 0), (60 * RATE, talk.shape[1])
                    )
                    samples[:, hour % talk.shape[1]] *= minute != 2
                elif minute < 15:
                    samples = np.concatenate([noise() for _ in range(150)])
                else:
                    samples = np.zeros((60 * RATE, talk.shape[1]), "i2")
                process.stdin.write(samples.tobytes())
            status = Path(f"/proc/{process.pid}/status").read_text()
            sizes = (int(re.search(rf"{key}:\s*(\d+)", status)[1]) for key in ("VmRSS", "VmHWM"))
            print_row(
                hour + 1, *(round(x * 1.024e-3) for x in sizes), round(time.perf_counter() - start)
            )
    sys.exit(process.wait())


if __name__ == "__main__":
    if sys.argv[1:2] == ["delay"] and len(sys.argv) > 2:
        delay_header()
        delay(sys.argv[2], sys.argv[3:] or ("--config", "live"))
    elif sys.argv[1:2] == ["hours"] and len(sys.argv) == 4:
        hours(*sys.argv[2:])
    else:
        sys.exit(__doc__)
