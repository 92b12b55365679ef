"""Outputs that ffmpeg writes: lossy sound, and new sound beside a copied picture."""

import errno
import os
import re
import signal
import subprocess
import sys
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from threading import Thread
from typing import Any

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.errors import RankdefError, Warn
from rankdef_cli.io.audio.containers import LOSSY, VIDEOS, container_of
from rankdef_cli.io.audio.ffmpeg import INPUT, complaint_in, help_text, program
from rankdef_cli.io.audio.source import Source
from rankdef_cli.io.audio.video import Video
from rankdef_cli.io.audio.wav import quantise
from rankdef_cli.io.live import LiveOutputs
from rankdef_cli.io.outputs import Outputs, Shared, writing_to
from rankdef_cli.io.signals import STOPPING

Replay = Callable[[], tuple[Iterator[Array], int]]
_MUXERS = {
    "MP3": "mp3",
    "Opus": "opus",
    "Ogg": "ogg",
    "M4A": "ipod -movflags +faststart",
    "MP4": "mp4 -movflags +faststart",
    "MOV": "mov -movflags +faststart",
    "MKV": "matroska -write_crc32 0",  # a CRC would cover the signature's checksum
}
_FRAGMENTS = "ipod -movflags +delay_moov -frag_duration 500000"  # µs
_PCM = {"PCM_16": "pcm_s16le", "PCM_24": "pcm_s24le", "PCM_32": "pcm_s32le", "FLOAT": "pcm_f32le"}
_FLAC = {
    "PCM_16": "flac -sample_fmt s16",
    "PCM_24": "flac -sample_fmt s32 -bits_per_raw_sample:a 24",
}
_FLAC_IN_TENS = 65535  # Hz, from which its frames count the rate in tens
_BITS_A_SAMPLE, _TOP_BIT_RATE = 4, 192_000  # of AAC, which can hold 6 bits a sample
_BLOCK = 1 << 16  # samples
# Some versions of ffmpeg say these, and still end with status 0.
_UNFINISHED = re.compile(rb"Error (writing trailer|closing file|muxing)|write_frame\(\)")


class FfmpegError(RankdefError):
    def __init__(self, path: str, cause: str) -> None:
        super().__init__(f"{path}: ffmpeg could not write it ({cause}); try another format")
        self.cause = cause


@contextmanager
def ffmpeg_writer(
    outputs: Outputs, path: str, source: Source, subtype: str | None, mark: str, warn: Warn
) -> Iterator["Encoder"]:
    container, rate = container_of(path), source.rate
    video = Video(source, container) if container in VIDEOS.values() else None
    if container == "MOV" and not LOSSY[container].takes(rate):
        subtype = subtype or "PCM_16"
    options = ["-c:a", *_codec(container, subtype, rate).split()]
    if container == "M4A" and "movie_timescale" in help_text("-h", "muxer=ipod"):
        options += ["-movie_timescale", str(rate)]  # or the length is cut to whole milliseconds
    # A video's comment is its owner's, so there the sound is signed.
    flag, tag = ("-metadata:s:a", "handler_name") if video else ("-metadata", "comment")
    options += [flag, f"{tag}={mark}"]
    live, muxer = outputs if isinstance(outputs, LiveOutputs) else None, _MUXERS[container]
    if live:
        muxer = _FRAGMENTS if container == "M4A" else muxer  # or it would not play unfinished
        options, target = [*options, "-flush_packets", "1"], live.grow_shared()
    else:
        target = outputs.share(path)
    options += ["-f", *muxer.split()]
    with ExitStack() as stack:
        if video:
            options = [*video.options, *options]
            try:
                trial = Encoder(target, [*options, "-frames:v", "1"], rate, subtype, 0, stack)
                trial.write(np.zeros(256))  # few enough for any pipe, as ffmpeg may stop early
                trial.finish()
            except FfmpegError as error:
                raise video.refusal(path, error.cause) from error
            video.check_trial(target)
        lead = round(video.silence * rate) if video else 0
        encoder = Encoder(target, options, rate, subtype, lead, stack, live)
        yield encoder
        encoder.finish()
    if video:
        video.warn_of_losses(target, warn)


def _codec(container: str, subtype: str | None, rate: int) -> str:
    if subtype:
        flac = container == "MKV" and (rate < _FLAC_IN_TENS or rate % 10 == 0)
        return (_FLAC if flac else _PCM)[subtype]
    codec, bit_rate = LOSSY[container], min(_BITS_A_SAMPLE * rate, _TOP_BIT_RATE)
    return f"{codec.encoder} {codec.options.format(bit_rate=bit_rate)}"


class Encoder:
    """Pipes samples to ffmpeg, after `lead` silent ones. The `stack` ends its processes."""

    def __init__(
        self,
        target: Shared,
        options: list[str],
        rate: int,
        subtype: str | None,
        lead: int,
        stack: ExitStack,
        live: LiveOutputs | None = None,
    ) -> None:
        self.subtype, self.clipped, self._live = subtype, 0, live
        self._target, self._rate, self._lead, self._stack = target, rate, lead, stack
        self._played = 48000 if "libopus" in options else rate
        self._arguments = ["-y", "-f", "f64le", "-ar", str(rate), "-ac", "1", "-i", "pipe:0"]
        if live:  # or ffmpeg studies seconds of its input before it writes
            self._arguments[:0] = ["-probesize", "32"]
        self._arguments += [*options, "-fflags", "+bitexact", target.url]
        self._running: _Ffmpeg | None = None
        self._start()

    def write(self, samples: Array) -> None:
        running = self._running or self._start()
        if self.subtype:
            held, count = quantise(samples, self.subtype)
            held = held / 2.0**31 if held.dtype.kind == "i" else held
        else:
            held = np.clip(samples, -1, 1)
            count = int(np.count_nonzero(held != samples))
        self.clipped += count
        running.send(held)
        if self._live and len(samples):
            self._live.settle()

    def finish(self) -> None:
        running, self._running = self._running, None
        if running:
            running.finish()

    def replay(self) -> tuple[Iterator[Array], int]:
        """Finish the file, and give its decoded blocks and their rate.

        They start at the first sample written. A later `write` starts the file anew.
        """
        self.finish()
        return self._decoded(), self._played

    def _start(self) -> "_Ffmpeg":
        self._running = _Ffmpeg(self._arguments, self._target, self._stack, keeps=bool(self._live))
        self.clipped = 0
        for start in range(0, self._lead, _BLOCK):
            self._running.send(np.zeros(min(_BLOCK, self._lead - start)))
        return self._running

    def _decoded(self) -> Iterator[Array]:
        arguments = [*INPUT, self._target.url, "-map", "0:a:0"]
        arguments += ["-af", f"atrim=start_sample={self._lead}", "-f", "f64le", "pipe:1"]
        decoder = _Ffmpeg(arguments, self._target, self._stack)
        while len(block := decoder.receive(_BLOCK)):
            yield block
        decoder.finish()


class _Ffmpeg:
    """One process at work on an unfinished output, with doubles on its standard streams."""

    def __init__(
        self, arguments: list[str], target: Shared, stack: ExitStack, *, keeps: bool = False
    ) -> None:
        """One that `keeps` its output finishes it whatever becomes of rankdef."""
        self._target, self._keeps = target, keeps
        self._process = subprocess.Popen(
            [program("ffmpeg"), "-nostdin", "-v", "error", *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            pass_fds=target.descriptors,
            **_tied(dies=not keeps),
        )
        stack.callback(self._end)
        # In memory, as a full disk would swallow the message that tells of it.
        self._log: deque[bytes] = deque(maxlen=50)
        self._listener = Thread(target=self._log.extend, args=[self._process.stderr], daemon=True)
        self._listener.start()

    def send(self, samples: Array) -> None:
        assert self._process.stdin
        try:
            self._process.stdin.write(samples.astype("<f8").tobytes())
            self._process.stdin.flush()
        except OSError as error:
            self.finish()
            raise FfmpegError(self._target.path, "it stopped reading") from error

    def receive(self, count: int) -> Array:
        assert self._process.stdout
        data = self._process.stdout.read(8 * count)
        return np.frombuffer(data, "<f8", len(data) // 8)

    def finish(self) -> None:
        assert self._process.stdin
        with suppress(OSError):
            self._process.stdin.close()
        status = self._process.wait()
        self._listener.join()
        log = b"".join(self._log)
        if not status and not _UNFINISHED.search(log):
            return
        with writing_to(self._target.path):
            for number in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                if os.strerror(number).encode() in log:
                    raise OSError(number, os.strerror(number))
        cause = complaint_in(log, self._target.url) or f"it ended with status {status}"
        raise FfmpegError(self._target.path, cause)

    def _end(self) -> None:
        if self._keeps:
            with suppress(RankdefError):
                self.finish()
        with suppress(OSError), self._process:
            self._process.kill()


def _tied(*, dies: bool) -> dict[str, Any]:
    """Popen's options for a process that leaves the stopping signals to rankdef.

    A terminal sends Ctrl-C to both, and a live run has yet to finish its file then. Unless
    it `dies` with rankdef, ffmpeg ends once it has read to the end of its inputs.
    """
    if sys.platform == "win32":
        return {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    import ctypes

    prctl, set_death_signal = getattr(ctypes.CDLL(None), "prctl", None), 1

    def prepare() -> None:
        signal.pthread_sigmask(signal.SIG_BLOCK, STOPPING)
        if prctl and dies:
            prctl(set_death_signal, signal.SIGKILL)

    # With SIGXFSZ still ignored, a file size limit is an error that ffmpeg names.
    return {"preexec_fn": prepare, "restore_signals": False}
