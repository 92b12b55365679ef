"""Microphone positions from a table, as people and spreadsheets write it."""

import csv
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager

from rankdef_cli.io.audio.source import MAX_CHANNELS

_NAME_WORDS = (
    "name|label|mic|microphone|sensor|ch|chan|channel|id|index|no|nr|n|number|#"
    "|notes?|remarks?|comments?|description"
)
_SUMMARIES = ("total", "sum", "mean", "average")
_NAME_COLUMN = rf"(?:(?:{_NAME_WORDS})[ _.]*)*"
_AXIS = re.compile(
    r"(?<![a-z])(?:pos|coord)?([xyz])(?=(?:pos|coord|[mcdu]?m|in|inch|inches|ft)?(?![a-z]))"
)
# A spreadsheet's errors, in any language: #DIV/0!, #NAME?, #N/A, #NV, and LibreOffice's Err:502.
_ERROR_CELL = re.compile(r"#[^\sa-z!?]{2,16}[!?]|#N[/.]?[ABDV]\.?|#\u041d/\u0414|Err:\d+")
_MAX_LINES = 5000
Row = tuple[int, list[float]]  # line number, metres
_METRES = {
    "mm|millimet(?:er|re)s?": 1e-3,
    "cm|centimet(?:er|re)s?": 1e-2,
    "dm|decimet(?:er|re)s?": 1e-1,
    "[uµμ]m|microns?|micromet(?:er|re)s?": 1e-6,
    "km|kilomet(?:er|re)s?": 1e3,
    "inch|inches": 0.0254,
    "mils?|thou": 2.54e-5,
    "ft|feet": 0.3048,
    "yds?|yards": 0.9144,
    "m|met(?:er|re)s?": 1.0,
}
# These have other meanings too, so they count only where nothing but a unit could stand.
_SIGNS = {
    "in": 0.0254,
    '"': 0.0254,
    "\u2033": 0.0254,
    "\u201d": 0.0254,
    "'": 0.3048,
    "\u2032": 0.3048,
}
_NO_LENGTH = r"px|pixels?|pt|deg|degrees?|°|rad|radians?|samples?|wavelengths?|lambda|λ|ms"
_NO_UNIT = r"(?:(?:rel|abs|pos|coord|off|loc|mic|cart|axis|room|array|world|glob|meas)\w*+\W*+)*+"
_WORD = r"[^\W\d_]++"


def _number(cell: str) -> float | None:
    plain = cell.strip().replace("\u2212", "-").replace(",", ".")
    return (
        float(plain) if re.fullmatch(r"[+-]?(\d++\.?\d*+|\.\d++)([eE][+-]?\d++)?", plain) else None
    )


def coordinate(cell: str, line: int) -> float:
    value = _number(cell)
    if value is None or not math.isfinite(value):
        raise ValueError(
            f"line {line}: {cell[:30]!r} is not a number; "
            "give each microphone x, y and optionally z"
        )
    return value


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
    axes = _AXIS.findall(cell.lower())
    return str(axes[0]) if len(axes) == 1 else None


def _header(cells: list[str], line: int) -> list[tuple[int, float | None]] | None:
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
    with _on_line(line):
        units = column_units([_AXIS.sub(" ", cells[column].lower()) for column in columns])
    shared = next(filter(None, units), None)
    return [(column, unit or shared) for column, unit in zip(columns, units, strict=True)]


@contextmanager
def _on_line(line: int) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"line {line}: {error}") from error


def _holds_error(line: str, delimiter: str | None) -> bool:
    """Whether a row has a spreadsheet's error among its numbers, and is no comment or title."""
    cells = [cell for cell in _cells(line, delimiter) if cell]
    hidden = bool(delimiter and delimiter in line)  # a column too narrow for its number is ####
    errors = sum(
        bool(_ERROR_CELL.fullmatch(cell) or (hidden and re.fullmatch("##+", cell)))
        for cell in cells
    )
    numbers = sum(_number(cell) is not None for cell in cells)
    return errors > 0 and errors + numbers >= max(2, len(cells) - 2)


def table_rows(text: str) -> list[Row]:
    lines = {
        number: line
        for number, line in enumerate(text.replace("\xa0", " ").split("\n"), 1)
        if line.strip(' \t,;|"')
    }
    if len(lines) > _MAX_LINES:
        raise ValueError(
            f"{len(lines)} lines, for at most {MAX_CHANNELS} microphones; is it the right file?"
        )
    delimiter = _delimiter([line for line in lines.values() if not line.lstrip().startswith("#")])
    header, width = None, 0
    stated: dict[float, int] = {}  # units that titles and comments give, and their lines
    rows: list[Row] = []
    for number, line in lines.items():
        uncommented = re.split(r"\s#\s", line)[0]
        faulty = _holds_error(uncommented, delimiter)
        comment = line.lstrip().startswith("#") and not faulty
        cells = _cells(line.lstrip("# ") if comment else uncommented, delimiter)
        if not any(cells):
            continue
        if comment or not (rows or header or faulty or _is_position(cells)):
            if not (rows or header) and (not comment or all(map(_axis, cells[-2:]))):
                header = _header(cells, number)
                if header and line.strip().startswith("#" + (delimiter or "#")):
                    header = _header(_cells(line, delimiter), number)
                if header:
                    width = len(cells)
                    continue
            with _on_line(number):
                if unit := declared_unit(line) if rows else title_unit(line):
                    stated.setdefault(unit, number)
        elif cells[0].lower() in _SUMMARIES:
            raise ValueError(f"line {number}: {cells[0]} is not a microphone; remove that row")
        elif header:
            if any(cells[width:]):
                raise ValueError(
                    f"line {number}: more values than the header has columns; "
                    "with decimal commas, separate them by semicolons"
                )
            cells += [""] * (width - len(cells))
            rows.append((number, [coordinate(cells[i], number) * (u or 1) for i, u in header]))
        else:
            rows.append((number, _bare_row(cells, number)))
    if header and header[0][1]:
        return rows
    if len(stated) > 1:
        raise ValueError(
            f"line {max(stated.values())}: a second unit is named; "
            "give the right one in a header, such as x (mm),y (mm)"
        )
    unit = next(iter(stated), 1.0)
    rows = rows if header else _without_counts(rows)
    return [(number, [value * unit for value in row]) for number, row in rows]


def _without_counts(rows: list[Row]) -> list[Row]:
    """With no header, the first column may number the microphones."""
    firsts = [row[0] for _, row in rows if row]
    if len(rows) > 1 and [first - firsts[0] for first in firsts] == list(range(len(rows))):
        if len(rows[0][1]) == 4:
            return [(number, row[1:]) for number, row in rows]
        if len(rows[0][1]) == 3 and firsts[0] in (0, 1):
            raise ValueError(
                f"line {rows[0][0]}: the first column may be x or a count; "
                "add a header, such as mic,x,y"
            )
    return rows


def _is_position(cells: list[str]) -> bool:
    """Whether a row is data, perhaps mistyped, and not a title."""
    filled = [cell for cell in cells if cell]
    numeric = sum(_number(cell) is not None for cell in filled)
    return numeric >= max(2, len(filled) - 2) or (
        numeric > 0 and all(re.search(r"\d", c) for c in filled[-2:]) and 1 < len(filled) <= 3
    )


def _bare_row(cells: list[str], line: int) -> list[float]:
    filled = [index for index, cell in enumerate(cells) if cell]
    cells = cells[filled[0] : filled[-1] + 1]
    named = cells[0][0].isalpha() and not re.fullmatch(r"(?i)nan|inf|err:\d+", cells[0])
    return [coordinate(cell, line) for cell in cells[named:]]


def _named(words: list[str]) -> float | None:
    for pattern, metres in _METRES.items():
        if any(re.fullmatch(pattern, word) for word in words):
            return metres
    return None


def _unknown(text: str) -> ValueError:
    return ValueError(f"{text[:30]!r} is no known unit of length; use m, cm, mm, in or ft")


def stated_unit(text: str) -> float:
    """Metres in a unit, from text that can be nothing else."""
    text = text.strip().lower()
    if metres := _named(re.findall(_WORD, text)) or _SIGNS.get(text.rstrip(".")):
        return metres
    raise _unknown(text)


def column_units(names: list[str]) -> list[float | None]:
    """For the columns' names, less their axes: " (mm)", "_in", "pos  / cm"."""
    units, remarks = [], []
    for name in (name.lower()[:100] for name in names):
        words = re.findall(_WORD, name)
        bracketed = re.search(r"[(\[{/]([^)\]}]*)", name)
        remark = bracketed[1].strip() if bracketed else ""
        last = words[-1] if words else name.strip()
        unit = _named(words) or _SIGNS.get(remark.rstrip(".")) or _SIGNS.get(last)
        if not unit and re.fullmatch(_NO_LENGTH, remark or last):
            raise _unknown(remark or last)
        units.append(unit)
        remarks.append("" if unit else remark or "".join(re.findall(r"\bin (\w+)$", name)))
    # A direction differs from column to column, as in x (east), y (north). A unit does not.
    if remarks[0] == remarks[1] and not re.fullmatch(_NO_UNIT, remarks[0]):
        raise _unknown(remarks[0])
    return units


def declared_unit(line: str) -> float | None:
    """From "units: cm" or "unit = in"."""
    found = re.search(rf"\bunits?\s*+[:=][\s\"']*+({_WORD}|[\u2032\u2033])", line.lower())
    # "Unit: ReSpeaker" names a device, so only the plural must be a length.
    if found and not found[0].startswith("units"):
        return _named([found[1]]) or _SIGNS.get(found[1])
    return None if not found else 1.0 if found[1] == "si" else stated_unit(found[1])


def title_unit(line: str) -> float | None:
    """From "positions in mm", "(in)" or "positions, cm", but not from "8 cm apart"."""
    line = line[:1000].lower()
    found = re.findall(rf"(?=(?:\bin\s++|\bunits?\W++|[(\[])({_WORD})(\s*+[^)\],;.])?)", line)
    # With more after them, these are likelier the name of a device, as in (KM 184).
    words = [word for word, more in found if not (more and word in ("km", "dm", "um", "mil"))]
    words += re.findall(r"(?:^|[,;:/#])\s*+([^\W\d_]{2,}+)[\s,;.]*+$", line)
    inches = re.search(r"[(\[]in\.?[)\]]|\bin in\b(?! \w)|\bunits?\W++in\W*+$", line)
    return declared_unit(line) or _named(words) or (_SIGNS["in"] if inches else None)
