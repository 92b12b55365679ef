"""What an output's name asks for, and the rates and sample formats that it can hold."""

import os
from dataclasses import dataclass

from rankdef_cli.errors import RankdefError, SettingsError, Warn
from rankdef_cli.io.audio.ffmpeg import encoders
from rankdef_cli.io.audio.header import ENCODINGS, PCM
from rankdef_cli.io.outputs import is_stream

# The lossless containers with a header, which need no other program.
FORMATS = {
    "": "WAV",
    ".wav": "WAV",
    ".wave": "WAV",
    ".bwf": "WAV",
    ".rf64": "RF64",
    ".w64": "W64",
    ".flac": "FLAC",
    ".aif": "AIFF",
    ".aiff": "AIFF",
}
VIDEOS = {".mp4": "MP4", ".mov": "MOV", ".mkv": "MKV"}
THROUGH_FFMPEG = {".mp3": "MP3", ".m4a": "M4A", ".opus": "Opus", ".ogg": "Ogg", **VIDEOS}
HEADERLESS = (".raw", ".pcm")
WRITABLE = (*filter(None, FORMATS), *HEADERLESS, *THROUGH_FFMPEG)
_LIMITED = {
    "FLAC": ("PCM_U8", "PCM_16", "PCM_24"),
    "AIFF": ("PCM_U8", "PCM_16", "PCM_24", "PCM_32"),
    "MOV": ("PCM_16", "PCM_24", "PCM_32", "FLOAT"),
    "MKV": ("PCM_16", "PCM_24"),
}


@dataclass(frozen=True)
class Codec:
    encoder: str  # ffmpeg's name for it
    options: str
    rates: tuple[int, ...] = ()  # Hz; none stands for any

    def takes(self, rate: int) -> bool:
        return not self.rates or rate in self.rates


_MPEG_RATES = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000)
# Noise substitution makes up its own waveform, with its own peaks.
_AAC = Codec("aac", "-aac_pns 0 -b:a {bit_rate}", (*_MPEG_RATES, 64000, 88200, 96000))
LOSSY = {
    # At a constant bit rate, LAME lowers the level by up to 0.45 dB.
    "MP3": Codec("libmp3lame", "-sample_fmt fltp -q:a 0", _MPEG_RATES),
    "Opus": Codec("libopus", "-sample_fmt flt -b:a 96k", (8000, 12000, 16000, 24000, 48000)),
    "Ogg": Codec("libvorbis", "-q:a 8"),
    "M4A": _AAC,
    "MP4": _AAC,
    "MOV": _AAC,
}


def extension_of(path: str) -> str:
    return os.path.splitext(path)[1].lower()


def container_of(path: str, *, raw: bool = False) -> str:
    """`raw` asks for no header, which a file's extension must agree with."""
    extension = extension_of(path)
    if raw if is_stream(path) or not extension else extension in HEADERLESS:
        return "RAW"
    if raw:
        raise SettingsError(f"{path}: --raw-out writes no header; name it .raw or .pcm")
    if extension not in ("", *WRITABLE) and not is_stream(path):
        raise SettingsError(
            f"{path}: cannot write {extension}; use .wav, .flac, .w64, .rf64, .aiff, .raw, "
            + ", ".join(THROUGH_FFMPEG)
        )
    return (FORMATS | THROUGH_FFMPEG).get(extension, "WAV")


def check_output(path: str, subtype: str | None, rate: int | None, *, raw: bool = False) -> None:
    """Refuse what would fail whatever the input."""
    container = container_of(path, raw=raw)
    output_subtype(path, subtype, "PCM_16")
    if rate:
        output_rate(path, rate, rate, lambda _: None)
    if container not in THROUGH_FFMPEG.values():
        return
    if (known := encoders()) is None:
        raise RankdefError(
            f"{path}: writing {container} needs ffmpeg and ffprobe on PATH; "
            "install ffmpeg, or write .wav or .flac"
        )
    if container in LOSSY and LOSSY[container].encoder not in known:
        raise RankdefError(
            f"{path}: this ffmpeg has no {LOSSY[container].encoder} encoder; "
            "install a full build, or write another format"
        )


def output_subtype(path: str, asked: str | None, original: str) -> str | None:
    """The sample format asked for, else the input's, else the nearest that the container has.

    It is None for lossy sound.
    """
    container = container_of(path)
    if container in LOSSY and container not in _LIMITED:
        if asked:
            raise SettingsError(
                f"{path}: {container} is lossy and has no sample format; "
                "leave out --subtype, or write .wav, .flac, .mov or .mkv"
            )
        return None
    if container in LOSSY and not asked and original not in ENCODINGS:
        return None
    allowed = _LIMITED.get(container) or [name for name in ENCODINGS if name != "PCM_64"]
    if asked and asked not in allowed:
        raise SettingsError(f"{path}: {container} cannot hold {asked}; use {', '.join(allowed)}")
    if asked or original in allowed:
        return asked or original
    wide = ENCODINGS.get(original, (PCM, 2))[1] > 2
    return [name for name in allowed if name.startswith("PCM")][-1] if wide else "PCM_16"


def wav_subtype(subtype: str | None, original: str) -> str:
    """The sample format for WAV files that go with an output, such as its tracks."""
    return output_subtype("", subtype, original) or "PCM_16"


def output_rate(path: str, asked: int | None, original: int, warn: Warn) -> int:
    """The rate asked for, else the input's, else the next that the format has."""
    container, rate = container_of(path), asked or original
    # MOV holds PCM at the rates that AAC lacks.
    if container not in LOSSY or container in _LIMITED or LOSSY[container].takes(rate):
        return rate
    rates = LOSSY[container].rates
    if asked:
        raise SettingsError(
            f"{path}: {container} cannot hold {asked} Hz; "
            f"give --rate one of {', '.join(map(str, rates))}"
        )
    nearest = next((each for each in rates if each > rate), rates[-1])
    if container != "Opus":  # which plays at 48 kHz whatever it is given
        warn(f"{container} cannot hold {rate} Hz, so it gets {nearest} Hz; --rate chooses another")
    return nearest
