"""Microphone positions from a preset, a table or Acoular's XML."""

import csv
import difflib
import math
import os
import re
import tomllib
from dataclasses import dataclass
from typing import Any
from xml.parsers import expat

import numpy as np

from rankdef_cli.dsp.types import Array
from rankdef_cli.errors import RankdefError
from rankdef_cli.io.audio_in import MAX_CHANNELS
from rankdef_cli.io.text import configs_folder, read_text

MAX_WIDTH = 10.0  # metres
MIN_SPACING = 1e-4  # metres
_UNITS = {
    "mm|millimet(?:er|re)s?": 1e-3,
    "cm|centimet(?:er|re)s?": 1e-2,
    "inch|inches": 0.0254,
    "ft|feet": 0.3048,
    "m|met(?:er|re)s?": 1.0,
}
_NAME_WORDS = (
    "name|label|mic|microphone|sensor|ch|chan|channel|id|index|no|nr|n|number|#"
    "|notes?|remarks?|comments?|description"
)
_SUMMARIES = ("total", "sum", "mean", "average")
_NAME_COLUMN = rf"(?:(?:{_NAME_WORDS})[ _.]*)*"
_Row = tuple[int, list[float]]  # line number, metres


@dataclass(frozen=True)
class Geometry:
    positions: Array  # (mics, 3), metres
    channels: tuple[int, ...] | None = None  # a device's microphones, counted from 1
    file_channels: int | None = None  # how many channels that device records


def presets() -> dict[str, Any]:
    return tomllib.loads(read_text(configs_folder() / "arrays" / "presets.toml"))


def load_geometry(name: str) -> Geometry:
    if not os.path.exists(name) or os.path.isdir(name):
        known = presets()
        if preset := known.get(name.lower()):
            positions = np.pad(np.array(preset["positions"], float), ((0, 0), (0, 1)))
            channels = tuple(preset.get("channels", ())) or None
            return Geometry(positions, channels, preset.get("file_channels"))
        close = difflib.get_close_matches(name.lower(), known, 1)
        hint = f"did you mean {close[0]}?" if close else f"the presets are {', '.join(known)}"
        raise RankdefError(f"{name}: no such geometry file or preset; {hint}")
    text = read_text(name)
    try:
        return Geometry(
            _checked(_xml_rows(text) if text.lstrip()[:1] == "<" else _table_rows(text))
        )
    except (ValueError, csv.Error, expat.ExpatError) as error:
        raise RankdefError(f"{name}: {error}") from error


def _number(cell: str) -> float | None:
    plain = cell.strip().replace("\u2212", "-").replace(",", ".")
    return float(plain) if re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", plain) else None


def _coordinate(cell: str, line: int) -> float:
    value = _number(cell)
    if value is None or not math.isfinite(value):
        raise ValueError(
            f"line {line}: {cell[:30]!r} is not a number; "
            "give each microphone x, y and optionally z"
        )
    return value


def _unit(text: str) -> float | None:
    for pattern, metres in _UNITS.items():
        if re.search(rf"(?<![a-z])({pattern})(?![a-z])", text.lower()):
            return metres
    return None


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter and delimiter in line:
        return [
            cell.strip()
            for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        ]
    # A unit in brackets stays with its column's name.
    return [
        cell.strip('"')
        for cell in re.findall(r'"[^"]*"|[^\s"]+(?:\s+[(\[][^)\]]{0,20}[)\]])?', line)
    ]


def _delimiter(lines: list[str]) -> str | None:
    """Judged by the rows of numbers, since a title may hold any punctuation."""
    rows = [line for line in lines if len(re.findall(r"(?<![\w.])\d", line[:200])) >= 2] or list(
        filter(str.strip, lines)
    )
    rows = rows[len(rows) // 2 :]
    for delimiter in ";|\t,":
        if rows and all(delimiter in row.strip() for row in rows):
            words = [row.split()[-2:] for row in rows]
            blanks = all(len(pair) == 2 and None not in map(_number, pair) for pair in words)
            aligned = any("\t\t" in row.strip() or ",\t" in row for row in rows)
            if not (delimiter == "," and blanks) and not (delimiter == "\t" and aligned):
                return delimiter
    return None


def _axis(cell: str) -> str | None:
    """The axis that a column's name stands for: X, pos_x, x (mm), x-coordinate."""
    axes = re.findall(
        r"(?<![a-z])(?:pos|coord)?([xyz])(?:pos|coord|[mc]?m)?(?![a-z])", cell.lower()
    )
    return str(axes[0]) if len(axes) == 1 else None


def _header(cells: list[str], line: int, title: str) -> list[tuple[int, float]] | None:
    """The column and the unit of x, y and perhaps z, if this row is a header."""
    axes = [_axis(cell) for cell in cells]
    if "x" not in axes or "y" not in axes:
        return None
    for cell, axis in zip(cells, axes, strict=True):
        if axes.count(axis) > 1 if axis else not re.fullmatch(_NAME_COLUMN, cell.lower()[:40]):
            raise ValueError(
                f"line {line}: unknown or repeated column {cell[:30]!r}; "
                "the columns are x, y, z and a name"
            )
    columns = [axes.index(axis) for axis in "xyz" if axis in axes]
    units = [_unit(re.sub("(?i)[xyz]", " ", cells[column])) for column in columns]
    shared = next(filter(None, units), None) or _title_unit(title)
    return [(column, unit or shared) for column, unit in zip(columns, units, strict=True)]


def _title_unit(title: str) -> float:
    """From "positions in mm", "units: cm" or "(mm)", but not from "8 cm apart"."""
    return (
        _unit(" ".join(re.findall(r"(?:\bin\s+|\bunits?\W+|[(\[])([a-z]+)", title.lower()))) or 1.0
    )


def _table_rows(text: str) -> list[_Row]:
    lines = text.replace("\xa0", " ").split("\n")
    delimiter = _delimiter([line for line in lines if not line.lstrip().startswith("#")])
    header, title, width = None, "", 0
    rows: list[_Row] = []
    for number, line in enumerate(lines, 1):
        comment = line.lstrip().startswith("#")
        cells = _cells(line.lstrip("# ") if comment else re.split(r"\s#\s", line)[0], delimiter)
        numeric = 0 if comment else sum(_number(cell) is not None for cell in cells)
        if not any(cells) or (comment and (rows or header)):
            continue
        if not rows and not header and not _is_position(cells, numeric):
            if not comment or all(map(_axis, cells[-2:])):
                header = _header(cells, number, title)
            if header and line.strip().startswith("#" + (delimiter or "#")):
                header = _header(_cells(line, delimiter), number, title)
            width = len(cells) if header else 0
            title += f" {line}"
        elif cells[0].lower() in _SUMMARIES:
            raise ValueError(f"line {number}: {cells[0]} is not a microphone; remove that row")
        elif header:
            if any(cells[width:]):
                raise ValueError(
                    f"line {number}: more values than the header has columns; "
                    "with decimal commas, separate them by semicolons"
                )
            cells += [""] * (width - len(cells))
            rows.append((number, [_coordinate(cells[i], number) * unit for i, unit in header]))
        else:
            rows.append((number, [x * _title_unit(title) for x in _bare_row(cells, number)]))
    if (
        not header
        and len(rows) > 1
        and all(row for _, row in rows)
        and [row[0] - rows[0][1][0] for _, row in rows] == list(range(len(rows)))
    ):
        if len(rows[0][1]) == 4:
            return [(number, row[1:]) for number, row in rows]
        if len(rows[0][1]) == 3 and rows[0][1][0] in (0, 1):
            raise ValueError(
                f"line {rows[0][0]}: the first column may be x or a count; "
                "add a header, such as mic,x,y"
            )
    return rows


def _is_position(cells: list[str], numeric: int) -> bool:
    """Whether a row is data, perhaps mistyped, and not a title."""
    filled = [cell for cell in cells if cell]
    return numeric >= max(2, len(filled) - 2) or (
        numeric > 0 and all(re.search(r"\d", c) for c in filled[-2:]) and 1 < len(filled) <= 3
    )


def _bare_row(cells: list[str], line: int) -> list[float]:
    while not cells[-1]:
        cells.pop()
    while not cells[0]:
        cells.pop(0)
    named = cells[0][0].isalpha() and cells[0].lower() not in ("nan", "inf")
    return [_coordinate(cell, line) for cell in cells[named:]]


def _xml_rows(text: str) -> list[_Row]:
    rows: list[_Row] = []
    parser = expat.ParserCreate("utf-8")

    def element(tag: str, attributes: dict[str, str]) -> None:
        if tag.lower() == "pos":
            line, values = parser.CurrentLineNumber, {"z": "0"}
            values |= {key.lower(): value for key, value in attributes.items()}
            if unknown := sorted(values.keys() - {"name", "x", "y", "z"}):
                raise ValueError(
                    f"line {line}: unknown attribute {unknown[0]!r}; <pos> takes Name, x, y and z"
                )
            rows.append((line, [_coordinate(values.get(axis, ""), line) for axis in "xyz"]))

    def entity(*_: object) -> None:
        raise ValueError(
            f"line {parser.CurrentLineNumber}: XML entities are not read; write the values out"
        )

    parser.StartElementHandler, parser.EntityDeclHandler = element, entity
    try:
        parser.Parse(re.sub(r"<\?xml[^>\n]*\?>", "", text, count=1).encode(errors="replace"), True)
    except expat.ExpatError as error:
        raise ValueError(
            f"line {error.lineno}: broken XML ({expat.ErrorString(error.code)}); export it again"
        ) from error
    return rows


def _checked(rows: list[_Row]) -> Array:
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
                    f"line {line}: {distance:.4g} m from the microphone on line {other_line}; if "
                    "these are cm or mm, say so in a header, such as x (mm),y (mm)"
                )
            if distance < MIN_SPACING:
                raise ValueError(
                    f"line {line}: the same position as line {other_line}; "
                    "was a row copied and not edited?"
                )
    return np.array([[*row, 0.0][:3] for _, row in rows])
