"""A picture, a dub or subtitles on their way into an output, packet by packet."""

import math
from fractions import Fraction
from typing import IO, Any

from av.container import OutputContainer

from rankdef_cli.io.audio.description import lasting
from rankdef_cli.io.audio.fourcc import add_stand_in, fourcc_for, name_stand_in
from rankdef_cli.io.audio.media import codec_of

_USUAL_RATE = Fraction(25)  # frames a second
_TEXTS = ("subrip", "ass", "ssa", "webvtt", "mov_text", "text")


class StreamCopy:
    """One stream of the input in the output, whose clock starts at the input's time `zero`."""

    def __init__(self, stream: Any, output: OutputContainer, zero: float) -> None:
        self._given, self._output, self._last = stream, output, -math.inf
        self._shift = round(zero / stream.time_base) if stream.time_base else 0
        codec, matroska = codec_of(stream), output.format.name == "matroska"
        # MP4 and MOV have a form of subtitles of their own.
        self._converts = codec in _TEXTS and (codec == "mov_text") == matroska
        fourcc = fourcc_for(stream, output) if stream.type == "video" else None
        self._unnamed = matroska and fourcc and (fourcc, stream.bits_per_coded_sample)
        if self._converts:
            stream.codec_context.open()
            self.stream: Any = output.add_stream("srt" if matroska else "mov_text")
            self.stream.codec_context.subtitle_header = stream.codec_context.subtitle_header
            self.stream.codec_context.time_base = Fraction(1, 1000)
        elif fourcc:
            self.stream = add_stand_in(output, stream, fourcc, stream.guessed_rate or _USUAL_RATE)
        else:
            self.stream = output.add_stream_from_template(stream, opaque=True)
        self.stream.metadata.update(lasting(stream.metadata))
        self.stream.disposition = stream.disposition
        if stream.type == "video" and not fourcc:
            self.stream.codec_context.framerate = stream.guessed_rate or _USUAL_RATE
            if not matroska and codec == "hevc":  # Apple plays no other, but for Dolby Vision's
                self.stream.codec_tag = "dvh1" if stream.codec_tag in ("dvh1", "dvhe") else "hvc1"
            elif (codec == "rawvideo" and matroska) or (
                output.format.name == "mov" and "mov" in stream.container.format.name.split(",")
            ):
                self.stream.codec_tag = stream.codec_tag  # which tells the codec's kinds apart

    def complete(self, file: IO[bytes]) -> None:
        """Once the muxer has closed the output's `file`."""
        if self._unnamed:
            name_stand_in(file, *self._unnamed)

    def send(self, packet: Any) -> None:
        if self._converts:
            if not (subtitle := self._given.decode2(packet)):
                return
            text = self.stream.codec_context.encode_subtitle(subtitle)
            text.time_base, text.duration = packet.time_base, packet.duration
            text.pts = text.dts = packet.pts
            packet = text
        if packet.pts is None and packet.dts is None:
            return
        shown = (packet.dts if packet.pts is None else packet.pts) - self._shift
        if self._given.type != "video" and shown + (packet.duration or 0) < 0:
            return
        # Matroska keeps no times of decoding. The muxer works out those that are not known.
        if packet.dts is not None:
            packet.dts = self._last = max(packet.dts - self._shift, self._last + 1)
            shown = max(shown, packet.dts)
        packet.pts, packet.stream = shown, self.stream
        self._output.mux(packet)
