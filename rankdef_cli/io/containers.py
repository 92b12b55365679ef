"""Which files hold sound, by their extension or their first bytes."""

import os
import re


def _extensions(names: str) -> frozenset[str]:
    return frozenset(f".{name}" for name in names.split())


_DIRECT = _extensions(
    "wav wave bwf rf64 w64 amb flac aif aiff aifc caf au snd sph nist ogg oga opus mp3 mp2 "
    "voc paf fap pvf avr 8svx svx wve ircam"
)
_THROUGH_FFMPEG = _extensions(
    "m4a m4b mp4 m4v mov 3gp 3g2 mkv mka webm weba avi wma wmv asf mts m2ts mpg mpeg vob mxf flv "
    "ogv aac ac3 eac3 amr wv ape tta"
)
_DIRECT_START = re.compile(
    rb"(RIFF|RIFX|RF64|BW64)....WAVE|riff\x2e\x91|fLaC|OggS|FORM....(AIF[FC]|8SVX|16SV)|caff\0\x01"
    rb"|\.snd\0|NIST_1A|ID3[\2-\4]\0|\x64\xa3[\1-\4]\0",
    re.DOTALL,
)
_FFMPEG_START = re.compile(
    rb"....ftyp(?!hei|hev|mif1|msf1|avi[fs]|crx)"  # MP4 and MOV, but not photographs
    rb"|\0...(moov|mdat|wide)|\x1a\x45\xdf\xa3|RIFF....AVI |\x30\x26\xb2\x75|\0\0\x01\xba|FLV\x01"
    rb"|\x06\x0e\x2b\x34|#!AMR|wvpk|MAC .\x0f|TTA1"
    rb"|(....)?G[\0\x40\x41\x47\x1f].{186}((....)?G.{187}){2}",  # MPEG transport stream
    re.DOTALL,
)
_FRAME_START = re.compile(rb"\xff[\xf0\xf1\xf8\xf9]|\x0b\x77")  # AAC and AC-3, or mere chance
HEAD_BYTES = 600


def is_direct(path: str, head: bytes) -> bool:
    """Whether it looks like a format that needs no other program."""
    return os.path.splitext(path)[1].lower() in _DIRECT or bool(_DIRECT_START.match(head))


def needs_ffmpeg(path: str, head: bytes) -> bool:
    return os.path.splitext(path)[1].lower() in _THROUGH_FFMPEG or bool(_FFMPEG_START.match(head))


def worth_ffmpeg(path: str, head: bytes) -> bool:
    """Whether to try it on a named input that libsndfile has refused."""
    if path.lower().endswith(".mp3"):  # one that was cut from a stream starts within a frame
        return True
    return is_direct("", head) or needs_ffmpeg(path, head) or bool(_FRAME_START.match(head))
