"""Outputs that PyAV writes: lossy sound, new sound beside a copied picture, and tags."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from fractions import Fraction
from typing import IO, Any, Self

import av
import numpy as np
from av.container import OutputContainer

from rankdef_cli.dsp import Array
from rankdef_cli.errors import RankdefError, RecordingError, Warn
from rankdef_cli.io.audio.callbacks import Guard, View
from rankdef_cli.io.audio.containers import LOSSY, VIDEOS
from rankdef_cli.io.audio.decoding import media_source
from rankdef_cli.io.audio.description import (
    attach,
    describe,
    description_of,
    time_code_chunk,
    wav_chunks,
)
from rankdef_cli.io.audio.media import Media, packets, reason, with_reasons
from rankdef_cli.io.audio.notes import ID3
from rankdef_cli.io.audio.sndfile import sndfile_writer
from rankdef_cli.io.audio.source import Description, Source
from rankdef_cli.io.audio.video import OPTIONS, Video
from rankdef_cli.io.audio.wav_writing import Write
from rankdef_cli.io.signature import signature
from rankdef_cli.io.spool import spans

_MUXERS = {"MP3": "mp3", "Opus": "opus", "Ogg": "ogg", "FLAC": "flac", "M4A": "mp4"}
_PCM = {"PCM_16": "pcm_s16le", "PCM_24": "pcm_s24le", "PCM_32": "pcm_s32le", "FLOAT": "pcm_f32le"}
_FLAC_IN_TENS = 65535  # Hz, from which its frames count the rate in tens
_BITS_A_SAMPLE, _TOP_BIT_RATE = 4, 192_000  # of AAC, which can hold 6 bits a sample
_BLOCK = 1 << 16  # samples


class Encoded:
    """An output of lossy sound, of a video, or with tags. `lost` is filled in when it ends."""

    def __init__(
        self,
        file: IO[bytes],
        scratch: Callable[[], IO[bytes]],
        path: str,
        container: str,
        source: Source,
        subtype: str | None,
        warn: Warn,
        *,
        growing: bool,
    ) -> None:
        self._file, self._scratch, self._path, self._container = file, scratch, path, container
        self._rate, self._warn, self._growing = source.rate, warn, growing
        self._video = Video(source, path, container) if container in VIDEOS.values() else None
        self._description = description_of(source)
        if self._video:
            self._description = self._video.described(self._description)
        lacks_rate = container == "MOV" and source.rate not in LOSSY[container]
        self.subtype = subtype or ("PCM_16" if lacks_rate else None)
        self._stack, self.lost = ExitStack(), list[str]()
        self._write: Write | None = None

    def __enter__(self) -> Self:
        self._write = self._stack.enter_context(self._writer())  # which may refuse, before the work
        return self

    def __exit__(self, *failure: Any) -> None:
        self._stack.__exit__(*failure)
        if not failure[0]:
            with suppress(RecordingError):
                self._read_back()

    def write(self, quantised: Array) -> None:
        if not self._write:
            self._stack.close()
            self._file.truncate(self._file.seek(0))
            self._write = self._stack.enter_context(self._writer())
        self._write(quantised)

    def replay(self) -> tuple[Iterator[Array], int]:
        self._stack.close()
        self._write, media = None, Media(View.of(self._file))
        source = media_source(self._path, media, self._stack, lambda _: None, counted=False)
        lead = round(self._video.silence * source.rate) if self._video else 0
        for start, stop in spans(lead):
            source.read(stop - start)
        return (block[:, 0].astype(float) for block in source.blocks(_BLOCK)), source.rate

    @contextmanager
    def _writer(self) -> Iterator[Write]:
        file, path, container, rate = self._file, self._path, self._container, self._rate
        if container not in ("Ogg", "FLAC", "AIFF"):
            parts = self.subtype, self._description, self._video
            with _encoder(file, path, container, rate, *parts, growing=self._growing) as write:
                yield write
            return
        bare = file if self._growing or container == "AIFF" else self._scratch()
        with sndfile_writer(bare, path, rate, self.subtype, container, self._growing) as write:
            yield write
        if container == "AIFF":
            _append_to_aiff(file, b"ID3 ", wav_chunks(self._description)[ID3])
        elif not self._growing:
            _copy_with_tags(bare, file, path, container, self._description)
            bare.truncate(0)

    def _read_back(self) -> None:
        """What a format holds is found by looking, and not from a table."""
        media, wanted, video = Media(View.of(self._file)), self._description, self._video
        with media.guard(), media.open() as output:
            self.lost += video.losses(output) if video else []
            timed = time_code_chunk(output, 0, self._rate) or (video and video.time_code)
            held = describe(output, 0)
        if "time_reference" in wanted.tags and not timed:
            self.lost.append("BWF time reference")
        if wanted.chapters and not held.chapters:
            self.lost.append("chapters or markers")
        if len(held.covers) < len(wanted.covers):
            self.lost.append("cover art")
        if video and (extra := video.extra_frames(media)) > 0:
            self._warn(
                f"the {self._container} file shows {extra} frame{'s' * (extra > 1)} that the "
                "input's edit list hides; trim it in an editor"
            )


@contextmanager
def _muxer(
    guard: Guard, file: IO[bytes], muxer: str, options: dict[str, str]
) -> Iterator[OutputContainer]:
    """It finishes its file even after a failure, as a live pipe's must still play."""
    # A CRC of Matroska's would cover the signature's checksum.
    always = {"fflags": "+bitexact", "write_crc32": "0"}
    output = av.open(
        guard.file(file),
        "w",
        muxer,
        container_options=always | options,
        io_open=lambda *_: guard.file(View.of(file)),  # to move an MP4's index to its start
    )
    try:
        yield output
    except BaseException:
        with suppress(RankdefError, av.FFmpegError), guard():
            output.close()
        raise
    with guard():
        output.close()


@contextmanager
def _naming(path: str, container: str) -> Iterator[None]:
    try:
        yield
    except av.FFmpegError as error:
        cause = f"it cannot be written as {container} ({reason(error)})"
        raise RankdefError(f"{path}: {cause}; try another format") from error


def _sign(output: OutputContainer, sound: Any) -> None:
    """Before any other tag, so that it lies in Ogg's first page of them."""
    if output.format.name in ("mp3", "flac"):
        output.metadata["encoded_by"] = signature()
    else:
        ogg = output.format.name in ("ogg", "opus")
        sound.metadata["encoded_by" if ogg else "handler_name"] = signature()


def _without_signer(description: Description) -> Description:
    tags = {key: value for key, value in description.tags.items() if key.lower() != "encoded_by"}
    return replace(description, tags=tags)


@contextmanager
def _encoder(
    file: IO[bytes],
    path: str,
    container: str,
    rate: int,
    subtype: str | None,
    description: Description,
    video: Video | None,
    *,
    growing: bool,
) -> Iterator[Write]:
    """It takes what `quantise` gives for the `subtype`, or floats if that is None."""
    flags = "+faststart"
    options = {"movie_timescale": str(rate), **OPTIONS}
    if container == "M4A":
        options["brand"] = "M4A "
    if growing:  # only an M4A in fragments plays unfinished, and it becomes a plain one at the end
        flags = "+delay_moov+hybrid_fragmented"
        options |= {"flush_packets": "1", "frag_duration": "500000"}
    if video and any("." in key for key in description.tags):  # such as com.apple.quicktime.make
        flags += "+use_metadata_tags"
    guard, position = video.media.guard if video else Guard(), 0
    with ExitStack() as stack:
        stack.enter_context(_naming(path, container))
        muxer = video.muxer if video else _MUXERS[container]
        output = stack.enter_context(_muxer(guard, file, muxer, options | {"movflags": flags}))
        copying = stack.enter_context(video.copied_to(output)) if video else None
        sound = _add_sound(output, container, rate, subtype)
        if copying:
            copying.add_others(sound)
        _sign(output, sound)
        covers = attach(output, _without_signer(description))
        with guard(), with_reasons():
            output.start_encoding()
            output.mux(covers)

        def write(samples: Array) -> None:
            nonlocal position
            for start in range(0, len(samples), _BLOCK):
                frame = _frame(samples[start : start + _BLOCK], rate, position)
                position += frame.samples
                with guard():
                    if copying:
                        copying.until(position / rate)
                    output.mux(sound.encode(frame))

        lead = round(video.silence * rate) if video else 0
        for start, stop in spans(lead):
            write(np.zeros(stop - start, "f4" if subtype in (None, "FLOAT") else "i4"))
        try:
            yield write
        except BaseException:
            with suppress(RankdefError, av.FFmpegError), guard():
                output.mux(sound.encode(None) if growing else [])
            raise
        with guard():
            output.mux(sound.encode(None))
            if copying:
                copying.until(np.inf)
    if copying:
        copying.complete(file)


def _add_sound(output: OutputContainer, container: str, rate: int, subtype: str | None) -> Any:
    options: dict[str, str] = {}
    if subtype:
        flac = container == "MKV" and (rate < _FLAC_IN_TENS or rate % 10 == 0)
        codec = "flac" if flac else _PCM[subtype]
        form = {"PCM_16": "s16", "FLOAT": "flt"}.get(subtype, "s32")
    elif container == "MP3":
        # This is LAME's best variable bit rate. At a constant one it lowers the level by 0.45 dB.
        codec, form, options = "libmp3lame", "fltp", {"flags": "+qscale", "global_quality": "0"}
    elif container == "Opus":
        codec, form, options = "libopus", "flt", {"b": "96000"}
    else:
        # Noise substitution makes up its own waveform, with its own peaks.
        bit_rate = min(_BITS_A_SAMPLE * rate, _TOP_BIT_RATE)
        codec, form, options = "aac", "fltp", {"aac_pns": "0", "b": str(bit_rate)}
    return output.add_stream(
        codec, rate, options, layout="mono", format=form, time_base=Fraction(1, rate)
    )


def _frame(samples: Array, rate: int, position: int) -> av.AudioFrame:
    form = "s32" if samples.dtype.kind == "i" else "flt"
    frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(samples)[None], form, "mono")
    frame.sample_rate, frame.time_base, frame.pts = rate, Fraction(1, rate), position
    return frame


def _copy_with_tags(
    bare: IO[bytes], file: IO[bytes], path: str, container: str, description: Description
) -> None:
    """Of what libsndfile has written, as it knows few tags, and numbers Ogg streams at random."""
    media = Media(View.of(bare))
    with (
        _naming(path, container),
        media.open() as given,
        _muxer(media.guard, file, _MUXERS[container], {}) as output,
    ):
        sound = output.add_stream_from_template(given.streams.audio[0])
        _sign(output, sound)
        covers = attach(output, _without_signer(description))
        with media.guard():
            output.start_encoding()
            output.mux(covers)
            for packet in packets(given, given.streams.audio):
                packet.stream = sound
                output.mux(packet)


def _append_to_aiff(file: IO[bytes], name: bytes, body: bytes) -> None:
    file.write(bytes(file.seek(0, os.SEEK_END) % 2))
    file.write(name + len(body).to_bytes(4) + body + bytes(len(body) % 2))
    size = file.tell() - 8
    file.seek(4)
    file.write(min(size, 0xFFFFFFFF).to_bytes(4))
