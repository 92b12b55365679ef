"""Microphone positions from a preset, a table or Acoular's XML."""

import difflib
import math
import os
import re
import tomllib
from dataclasses import dataclass
from typing import Any
from xml.parsers import expat

import numpy as np

from rankdef_cli.dsp import Array
from rankdef_cli.errors import RankdefError, SettingsError
from rankdef_cli.io.audio.source import MAX_CHANNELS
from rankdef_cli.io.text import configs_folder, read_text
from rankdef_cli.io.text.table import Row, coordinate, table_rows
from rankdef_cli.io.text.units import stated_unit
from rankdef_cli.settings import NamedArray

MAX_WIDTH = 10.0  # metres
MIN_SPACING = 1e-4  # metres
_NAME_THE_UNIT = "say so in a header, such as x (mm),y (mm)"


@dataclass(frozen=True)
class Geometry:
    positions: Array  # (mics, 3), metres
    channels: tuple[int, ...] | None = None  # a device's microphones, counted from 1
    file_channels: int | None = None  # how many channels that device records
    playback: tuple[int, ...] = ()  # those that hold what it plays


def presets() -> dict[str, Any]:
    return tomllib.loads((configs_folder() / "arrays" / "presets.toml").read_text("utf-8"))


def load_geometry(name: str) -> Geometry:
    if isinstance(name, NamedArray):
        return Geometry(_given_positions(name.values))
    if not os.path.exists(name) or os.path.isdir(name):
        known = presets()
        if preset := known.get(name.lower()):
            positions = np.pad(np.array(preset["positions"], float), ((0, 0), (0, 1)))
            channels = tuple(preset.get("channels", ())) or None
            playback = tuple(preset.get("playback", ()))
            return Geometry(positions, channels, preset.get("file_channels"), playback)
        close = difflib.get_close_matches(name.lower(), known, 1)
        hint = f"did you mean {close[0]}?" if close else f"the presets are {', '.join(known)}"
        raise RankdefError(f"{name}: no such geometry file or preset; {hint}")
    text = read_text(name)
    try:
        return Geometry(_checked(_xml_rows(text) if text.lstrip()[:1] == "<" else table_rows(text)))
    except ValueError as error:
        raise RankdefError(f"{name}: {error}") from error


def _given_positions(values: Array) -> Array:
    if values.shape[1:] not in ((2,), (3,)) or values.dtype.kind not in "fiu":
        raise SettingsError(
            f"array holds {values.dtype} shaped {values.shape}; "
            "give positions in metres, shaped (microphones, 2 or 3)"
        )
    if not np.isfinite(values).all():
        raise SettingsError("array holds NaN or infinity; give positions in metres")
    try:
        return _checked(list(enumerate(values.astype(float).tolist(), 1)), "row", "give metres")
    except ValueError as error:
        raise SettingsError(f"array: {error}") from error


def _xml_rows(text: str) -> list[Row]:
    rows: list[Row] = []
    parser, unit = expat.ParserCreate("utf-8"), 1.0

    def element(tag: str, attributes: dict[str, str]) -> None:
        nonlocal unit
        line = parser.CurrentLineNumber
        values = {"z": "0"} | {key.lower(): value for key, value in attributes.items()}
        if tag.lower() != "pos":
            stated = values.get("units") or values.get("unit")
            unit = stated_unit(stated) if stated else unit
        else:
            if unknown := sorted(values.keys() - {"name", "x", "y", "z"}):
                raise ValueError(
                    f"line {line}: unknown attribute {unknown[0][:30]!r}; "
                    "<pos> takes Name, x, y and z"
                )
            try:
                rows.append((line, [coordinate(values.get(axis, "")) * unit for axis in "xyz"]))
            except ValueError as error:
                raise ValueError(f"line {line}: {error}") from error

    def entity(*_: object) -> None:
        raise ValueError(
            f"line {parser.CurrentLineNumber}: XML entities are not read; write the values out"
        )

    parser.StartElementHandler, parser.EntityDeclHandler = element, entity
    try:
        parser.Parse(re.sub(r"<\?xml[^<>\n]*\?>", "", text, count=1).encode(errors="replace"), True)
    except expat.ExpatError as error:
        raise ValueError(
            f"line {error.lineno}: broken XML ({expat.ErrorString(error.code)}); export it again"
        ) from error
    return rows


def _checked(rows: list[Row], kind: str = "line", remedy: str = _NAME_THE_UNIT) -> Array:
    if not 1 <= len(rows) <= MAX_CHANNELS:
        raise ValueError(
            f"{len(rows)} microphone positions found; "
            f"give 1 to {MAX_CHANNELS} rows of x, y and optionally z"
        )
    for line, row in rows:
        if len(row) not in (2, 3) or len(row) != len(rows[0][1]):
            raise ValueError(
                f"line {line}: {len(row)} numbers; give every microphone a row of x, y and "
                "optionally z (with decimal commas, separated by semicolons)"
            )
    for index, (line, row) in enumerate(rows):
        for other_line, other in rows[:index]:
            distance = math.dist(row, other)
            if distance > MAX_WIDTH:
                raise ValueError(
                    f"{kind} {line}: {distance:.4g} m from the microphone on {kind} {other_line}; "
                    f"if these are cm or mm, {remedy}"
                )
            if distance < MIN_SPACING:
                raise ValueError(
                    f"{kind} {line}: the same position as {kind} {other_line}; "
                    "was a row copied and not edited?"
                )
    return np.array([[*row, 0.0][:3] for _, row in rows])
