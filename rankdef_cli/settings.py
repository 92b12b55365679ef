"""The one frozen Settings: each option's default, meaning and parser.

Flags, config files and the Python API all pass through the parsers here. This module imports no
numpy, so that `--help` starts quickly.
"""

import math
import os
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields
from typing import Any

from rankdef_cli.errors import SettingsError

ESTIMATORS = ("non-blocking-ml", "blocking-ml", "non-blocking-ls", "blocking-ls")
POSTFILTERS = ("network", "direct", "decision-directed", "none")
SUBTYPES = ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ALAW", "ULAW")
# Headerless input, by PulseAudio's name: its encoding, byte order, and other names in PulseAudio,
# PipeWire, ALSA and ffmpeg. A name with no order, or the native one, is little-endian.
RAW_FORMATS = {
    "s16le": ("PCM_16", "<", "s16_le", "s16", "s16ne", "16"),
    "s16be": ("PCM_16", ">", "s16_be", "s16re"),
    "s24le": ("PCM_24", "<", "s24_3le", "s24", "s24ne", "24"),
    "s24be": ("PCM_24", ">", "s24_3be", "s24re"),
    "s24-32le": ("PCM_24_IN_32", "<", "s24_le", "s24-32", "s24-32ne", "s24_32", "s24_32le"),
    "s24-32be": ("PCM_24_IN_32", ">", "s24_be", "s24-32re", "s24_32be"),
    "s32le": ("PCM_32", "<", "s32_le", "s32", "s32ne", "32"),
    "s32be": ("PCM_32", ">", "s32_be"),  # not s32re, by which PulseAudio records 24 bits
    "float32le": ("FLOAT", "<", "float_le", "f32le", "f32", "float32", "float32ne", "float"),
    "float32be": ("FLOAT", ">", "float_be", "f32be", "float32re"),
    "float64le": ("DOUBLE", "<", "float64_le", "f64le", "f64"),
    "float64be": ("DOUBLE", ">", "float64_be", "f64be"),
    "u8": ("PCM_U8", "<", "8"),
    "s8": ("PCM_S8", "<"),
    "alaw": ("ALAW", "<", "a_law"),
    "ulaw": ("ULAW", "<", "mu_law", "mulaw"),
}
MOST_TALKERS = 32
Parser = Callable[[Any], Any]


class NamedArray(str):
    """An array that Python gives in place of a file. Its text is what reports and messages say."""

    values: Any


def number(low: float, high: float, kind: type = float) -> Parser:
    def parse(value: Any) -> Any:
        try:
            result = float(str(value).replace(",", ".").replace("\u2212", "-"))
        except ValueError:
            result = math.nan
        if not low <= result <= high or kind(result) != result:
            raise ValueError(f"give a {'whole ' * (kind is int)}number from {low:g} to {high:g}")
        return kind(result)

    return parse


def _choice(options: tuple[str, ...]) -> Parser:
    def parse(value: Any) -> str:
        for option in options:
            if str(value).lower().replace("_", "-") == option.lower().replace("_", "-"):
                return option
        raise ValueError(f"give one of {', '.join(options)}")

    return parse


def _or_auto(parse: Parser) -> Parser:
    return lambda value: None if str(value).lower() == "auto" else parse(value)


def _or_none(parse: Parser) -> Parser:
    return lambda value: None if str(value).lower() in ("none", "auto") else parse(value)


def _seconds(value: Any) -> float:
    if isinstance(value, float) and 0 <= value < 1e9:  # whose text may have an exponent
        return float(value)
    text = str(value).strip().lower().replace(",", ".")
    match = re.fullmatch(r"(?:(\d{1,4}):)??(?:(\d{1,4}):)?(\d{1,9}(?:\.\d*)?|\.\d+) *(ms|s)?", text)
    if not match:
        raise ValueError("give a time such as 1.5, 800ms or 0:02")
    hours, minutes, seconds = (float(part or 0) for part in match.groups()[:3])
    return 3600 * hours + 60 * minutes + seconds / (1000 if match[4] == "ms" else 1)


def _spans(value: Any) -> tuple[tuple[float, float], ...]:
    spans = []
    for span in [value] if isinstance(value, str) or not isinstance(value, Iterable) else value:
        ends = span.split("-" if "-" in span[1:] else ":") if isinstance(span, str) else span
        if (
            not isinstance(ends, list | tuple)
            or len(ends) != 2
            or _seconds(ends[0]) >= _seconds(ends[1])
        ):
            raise ValueError("give START:END in seconds, with START first, such as 12:14.5")
        spans.append((_seconds(ends[0]), _seconds(ends[1])))
    return tuple(spans)


def _channels(value: Any) -> tuple[int, ...]:
    channels: list[int] = []
    listed = isinstance(value, Iterable) and not isinstance(value, str)
    for part in value if listed else str(value).split(","):
        match = re.fullmatch(r"\s*([1-9]\d{0,2})(?:-([1-9]\d{0,2}))?\s*", str(part))
        if not match or int(match[1]) > int(match[2] or match[1]):
            raise ValueError("give channels counted from 1, such as 2-5 or 1,3,4")
        channels += range(int(match[1]), int(match[2] or match[1]) + 1)
        if len(set(channels)) < len(channels):
            raise ValueError("name each channel once")
    if not channels:
        raise ValueError("name at least one channel")
    return tuple(channels)


def _channels_or_none(value: Any) -> tuple[int, ...]:
    empty = isinstance(value, list | tuple) and not value
    return () if empty or str(value).lower() == "none" else _channels(value)


def _path(value: Any) -> str:
    if isinstance(value, NamedArray):
        return value
    if not isinstance(value, str | os.PathLike) or not str(value) or "\0" in str(value):
        raise ValueError("give a name, as text")
    return str(value)


def _raw_format(value: Any) -> str:
    for name, (_, _, *others) in RAW_FORMATS.items():
        if str(value).lower() in (name, *others):
            return name
    raise ValueError(f"give one of {', '.join(RAW_FORMATS)}, or the recorder's name for it")


def _flag(value: Any) -> bool:
    return bool(_choice(("true", "false"))(value) == "true")


def _option(default: Any, parse: Parser, group: str | None, metavar: str, text: str) -> Any:
    """`group` is the heading in --help, or None for a key of config files only."""
    return field(
        default=default, metadata={"parse": parse, "group": group, "metavar": metavar, "help": text}
    )


@dataclass(frozen=True)
class Settings:
    """The defaults are the `default` config. None means: find it in the recording."""

    lead_in: float | None = _option(
        None,
        _or_auto(_seconds),
        "Noise",
        "SECONDS",
        "The recording starts with this much noise alone (1.5, 800ms, 0:02). Default: detected.",
    )
    noise: tuple[tuple[float, float], ...] = _option(
        (), _spans, "Noise", "START:END", "Noise alone between these times, in seconds. Repeatable."
    )
    noise_file: str | None = _option(
        None, _path, "Noise", "FILE", "A separate take of the noise alone."
    )
    array: str | None = _option(
        None, _path, "Array", "NAME|FILE", "Microphone positions: a preset, a table or Acoular XML."
    )
    doa: float | None = _option(
        None,
        _or_auto(number(-360, 360)),
        "Array",
        "DEGREES",
        "The talker's azimuth, counter-clockwise from +x. Default: estimated.",
    )
    elevation: float | None = _option(
        None,
        _or_auto(number(-90, 90)),
        "Array",
        "DEGREES",
        "The talker's angle above the x-y plane.",
    )
    distance: float | None = _option(
        None,
        number(0.01, 1000),
        "Array",
        "METRES",
        "From the array's centre to the talker. Default: far.",
    )
    channels: tuple[int, ...] | None = _option(
        None,
        _channels,
        "Array",
        "LIST",
        "The channels to use, from 1 (2-5 or 1,3). Default: all usable.",
    )
    reference: int | None = _option(
        None,
        _or_auto(number(1, 64, int)),
        "Array",
        "N",
        "The channel whose level and timing the output has. Default: the first usable.",
    )
    loopback: tuple[int, ...] | None = _option(
        None,
        _or_auto(_channels_or_none),
        "Array",
        "LIST|none",
        "The channels that hold a device's own playback, to cancel it. "
        "Default: a preset's, or else detected.",
    )
    rank: int | None = _option(
        None,
        _or_auto(number(0, 1000, int)),
        "Method",
        "T|auto",
        "Directional noises, at most microphones - 2. Default: auto, in each bin.",
    )
    estimator: str = _option(
        "non-blocking-ml", _choice(ESTIMATORS), "Method", "NAME", f"One of {', '.join(ESTIMATORS)}."
    )
    postfilter: str = _option(
        "network",
        _choice(POSTFILTERS),
        "Method",
        "NAME",
        f"One of {', '.join(POSTFILTERS)}.",
    )
    taps: int | None = _option(
        None,
        _or_auto(number(0, 64, int)),
        "Method",
        "N",
        "The reverberation predictor's greatest length in frames; 0 turns it off. "
        "Default: from the data.",
    )
    alpha: float = _option(0.7, number(0, 0.999), "Method", "A", "Recursive smoothing of the PSDs.")
    beta: float = _option(0.93, number(0, 0.999), "Method", "B", "The decision-directed weight.")
    gain_floor: float = _option(
        -25.0, number(-120, 0), "Method", "DB", "The postfilter's lowest gain."
    )
    frame_ms: float = _option(44.0, number(4, 256), "Method", "MS", "STFT frame length.")
    overlap: float = _option(0.75, number(0.5, 0.9375), "Method", "FRACTION", "STFT frame overlap.")
    model: str = _option(
        "learned",
        _choice(("learned", "geometry")),
        None,
        "",
        "Where steering and coherence come from.",
    )
    live: bool = _option(False, _flag, None, "", "Filter each block as it arrives.")
    loading: float = _option(1e-6, number(1e-9, 1), None, "", "Added to the coherence's diagonal.")
    passes: int = _option(4, number(1, 10, int), None, "", "Rounds of learning for a new Model.")
    fit_seconds: float = _option(
        24.0, number(1, 60), None, "", "How much audio a predictor is fitted to."
    )
    raw_rate: int | None = _option(
        None, number(8000, 192000, int), "Headerless PCM", "HZ", "The input's sample rate."
    )
    raw_channels: int | None = _option(
        None, number(1, 64, int), "Headerless PCM", "N", "The input's number of channels."
    )
    raw_format: str | None = _option(
        None,
        _raw_format,
        "Headerless PCM",
        "NAME",
        "The input's sample format, by arecord's, parec's, pw-record's or ffmpeg's name. "
        "Default: s16le.",
    )
    raw_out: bool = _option(False, _flag, "Headerless PCM", "", "Write a pipe with no header.")
    max_reduction: float | None = _option(
        None,
        _or_none(number(0, 120)),
        "Finishing",
        "DB",
        "Lower nothing by more than this: that much of the reference microphone is mixed back.",
    )
    level: bool = _option(
        False, _flag, "Finishing", "", "Make the talkers, and their moments, equally loud."
    )
    loudness: float | None = _option(
        None,
        _or_none(number(-60, -5)),
        "Finishing",
        "LUFS",
        "The integrated loudness, such as -16 or -23, with true peaks held to -1 dBTP.",
    )
    rate: int | None = _option(
        None,
        _or_auto(number(8000, 192000, int)),
        "Finishing",
        "HZ",
        "The output's sample rate. Default: the input's.",
    )
    talkers: int | None = _option(
        None,
        _or_auto(number(1, MOST_TALKERS, int)),
        "Output",
        "N",
        "There are this many, for --split and --turns. Default: counted.",
    )
    subtype: str | None = _option(
        None,
        _choice(SUBTYPES),
        "Output",
        "NAME",
        f"Sample format: {', '.join(SUBTYPES)}. Default: the input's.",
    )
    force: bool = _option(False, _flag, "Output", "", "Replace any file that has an output's name.")
    strict: bool = _option(False, _flag, "Running", "", "Turn each warning into a failure.")
    threads: int | None = _option(
        None,
        _or_auto(number(1, 1024, int)),
        "Running",
        "N",
        "Threads for one recording. Default: the cores, up to 8.",
    )

    def __post_init__(self) -> None:
        if self.array is None and self.model == "geometry":
            raise SettingsError(
                "this config steers by geometry; give --array, or use --config default"
            )
        for name in ("doa", "elevation", "distance"):
            if self.array is None and getattr(self, name) is not None:
                raise SettingsError(f"--{name} needs the microphone positions; give --array too")
        if self.channels and self.reference and self.reference not in self.channels:
            raise SettingsError(
                f"--reference {self.reference} is not in --channels; choose one that is"
            )
        if self.live and self.model == "geometry":
            raise SettingsError(
                'live learns its Model, so it cannot have model = "geometry"; '
                "--config paper is causal when given --doa and --lead-in"
            )
        if self.live and self.noise:
            raise SettingsError(
                "--noise lies ahead in the stream, which a live run cannot read; "
                "give --lead-in or --noise-file"
            )
        if self.live and self.talkers:
            raise SettingsError(
                "--talkers is for --split and --turns, which cannot be causal; leave it out"
            )
        layout = (self.raw_rate, self.raw_channels)
        if (any(layout) or self.raw_format) and not all(layout):
            raise SettingsError("headerless input needs both --raw-rate and --raw-channels")
        if self.postfilter == "network" and self.model == "geometry":
            raise SettingsError(
                "this config steers by geometry, and never runs the network; "
                "choose another --postfilter, or use --config default"
            )
        if self.loopback and self.model == "geometry":
            raise SettingsError(
                "this config takes the channels as they are; "
                "leave the loopback out with --channels, or use --config default"
            )

    @property
    def mixed_back(self) -> float:
        """The reference microphone's share of the output."""
        return 0.0 if self.max_reduction is None else 10 ** (-self.max_reduction / 20)

    @property
    def noise_spans(self) -> tuple[tuple[float, float], ...]:
        return ((0.0, self.lead_in), *self.noise) if self.lead_in else self.noise


OPTIONS = {option.name: option for option in fields(Settings)}


def parse_option(name: str, value: Any) -> Any:
    """The value of one option. A ValueError says what would be right."""
    return OPTIONS[name].metadata["parse"](value)


def checked_option(name: str, value: Any) -> Any:
    """The same for a flag or a keyword, whose SettingsError names it."""
    try:
        return parse_option(name, value)
    except ValueError as error:
        raise SettingsError(f"--{name.replace('_', '-')} {value}: {error}") from error
