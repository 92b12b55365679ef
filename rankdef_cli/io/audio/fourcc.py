"""Pictures that MOV and Matroska know only by a FourCC, such as WMV, DV, DNxHD and FFV1.

FFmpeg copies them, but PyAV adds no stream of a codec that the format does not list. So the stream
is declared as one that it lists, with the picture's own FourCC and header.
"""

import struct
from fractions import Fraction
from typing import IO, Any

from av.container import OutputContainer

_STAND_INS = {"mov": ("qtrle", "rgb24"), "matroska": ("rawvideo", "yuv420p")}
# The input may have none for these, or one that only its own format knows.
_USUAL = {"ffv1": "FFV1", "dnxhd": "AVdn", "dvvideo": "dvsd"}
_USUAL |= {"flv": "FLV1", "h263": "H263", "theora": "theo"}
_KEPT = (
    *("extradata", "sample_aspect_ratio", "field_order"),
    *("color_range", "color_primaries", "color_trc", "colorspace"),
)
_HEADER = 1 << 16  # bytes, within which Matroska describes its first tracks


def fourcc_for(picture: Any, output: OutputContainer) -> str | None:
    """None if the `output` lists the picture's codec, or has no other place for it."""
    context = picture.codec_context
    if output.format.name not in _STAND_INS or context.name in output.supported_codecs:
        return None
    return _USUAL.get(context.name) or (context.codec_tag if context.codec_tag.isalnum() else None)


def add_stand_in(output: OutputContainer, picture: Any, fourcc: str, rate: Fraction) -> Any:
    """A Matroska `output` needs the option `allow_raw_vfw`, and `name_stand_in` once closed."""
    codec, pixels = _STAND_INS[output.format.name]
    size = {"width": picture.width, "height": picture.height}
    stream: Any = output.add_stream(
        codec, rate, pix_fmt=pixels, time_base=picture.time_base, **size
    )
    stream.codec_context.open()
    for name in _KEPT:
        if value := getattr(picture.codec_context, name):
            setattr(stream.codec_context, name, value)
    stream.codec_tag = fourcc if codec == "qtrle" else "\0" * 4
    return stream


def name_stand_in(file: IO[bytes], fourcc: str, depth: int) -> None:
    """Matroska's muxer writes a BITMAPINFOHEADER only for a raw picture with no FourCC."""
    file.seek(0)
    head, at = file.read(_HEADER), 0
    while at := head.find(b"V_MS/VFW/FOURCC", at) + 1:
        at = head.index(b"\x63\xa2", head.index(b"\xe0", at + 14)) + 2  # its CodecPrivate
        at += 9 - head[at].bit_length() + 8  # past that element's size, to the height
        height, named = struct.unpack_from("<i4xI", head, at)
        if not named:
            file.seek(at)
            file.write(struct.pack("<iHH4s", abs(height), 1, depth or 24, fourcc.encode()))
            return
