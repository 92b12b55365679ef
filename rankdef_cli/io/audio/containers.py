"""What an output's name asks for, and the rates and sample formats that it can hold."""

import os
from collections.abc import Sequence

from rankdef_cli.errors import SettingsError, Warn
from rankdef_cli.io.audio.pcm import ENCODINGS, PCM
from rankdef_cli.io.audio.source import MAX_RATE, MIN_RATE
from rankdef_cli.io.outputs import is_stream

# The lossless containers with a header.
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
ENCODED = {".mp3": "MP3", ".m4a": "M4A", ".opus": "Opus", ".ogg": "Ogg", **VIDEOS}
HEADERLESS = (".raw", ".pcm")
WRITABLE = (*filter(None, FORMATS), *HEADERLESS, *ENCODED)
_LIMITED = {
    "FLAC": ("PCM_U8", "PCM_16", "PCM_24"),
    "AIFF": ("PCM_U8", "PCM_16", "PCM_24", "PCM_32"),
    "MOV": ("PCM_16", "PCM_24", "PCM_32", "FLOAT"),
    "MKV": ("PCM_16", "PCM_24"),
}


_MPEG_RATES = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000)
_AAC_RATES = (*_MPEG_RATES, 64000, 88200, 96000)
# The rates in Hz that each one's codec has.
LOSSY: dict[str, Sequence[int]] = {
    "MP3": _MPEG_RATES,
    "Opus": (8000, 12000, 16000, 24000, 48000),
    "Ogg": range(MIN_RATE, MAX_RATE + 1),
    **dict.fromkeys(("M4A", "MP4", "MOV"), _AAC_RATES),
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
            + ", ".join(ENCODED)
        )
    return (FORMATS | ENCODED).get(extension, "WAV")


def check_output(path: str, subtype: str | None, rate: int | None, *, raw: bool = False) -> None:
    """Refuse what would fail whatever the input."""
    container_of(path, raw=raw)
    output_subtype(path, subtype, "PCM_16")
    if rate:
        output_rate(path, rate, rate, lambda _: None)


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
    if container not in LOSSY or container in _LIMITED or rate in LOSSY[container]:
        return rate
    rates = LOSSY[container]
    if asked:
        raise SettingsError(
            f"{path}: {container} cannot hold {asked} Hz; "
            f"give --rate one of {', '.join(map(str, rates))}"
        )
    nearest = next((each for each in rates if each > rate), rates[-1])
    if container != "Opus":  # which plays at 48 kHz whatever it is given
        warn(f"{container} cannot hold {rate} Hz, so it gets {nearest} Hz; --rate chooses another")
    return nearest
