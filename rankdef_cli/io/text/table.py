"""Microphone positions from a table, as people and spreadsheets write it."""

import csv
import math
import re
from dataclasses import dataclass, field

from rankdef_cli.io.audio.source import MAX_CHANNELS
from rankdef_cli.io.text.units import column_units, declared_unit, split_unit, title_unit

_NAME_WORDS = (
    "name|label|mic|microphone|sensor|ch|chan|channel|id|index|no|nr|n|number|#"
    "|notes?|remarks?|comments?|description"
)
_SUMMARIES = ("total", "sum", "mean", "average")
_NAME_COLUMN = rf"(?:(?:{_NAME_WORDS})[ _.]*)*"
_AXIS = re.compile(
    r"(?<![a-z])(?:pos|coord)?([xyz])(?=(?:pos|coord|[mcdu]?m|in|inch|inches|ft)?(?![a-z]))"
)
_MAX_LINES = 5000
Row = tuple[int, list[float]]  # line number, metres


def _number(cell: str) -> float | None:
    plain = cell.strip().replace("\u2212", "-").replace(",", ".")
    return (
        float(plain) if re.fullmatch(r"[+-]?(\d++\.?\d*+|\.\d++)([eE][+-]?\d++)?", plain) else None
    )


def coordinate(cell: str) -> float:
    value = _number(cell)
    if value is None or not math.isfinite(value):
        raise ValueError(
            f"{cell[:30]!r} is not a number; give each microphone x, y and optionally z"
        )
    return value


def _cells(line: str, delimiter: str) -> list[str]:
    """A line without the `delimiter` is parted at its blanks."""
    if delimiter == " " or delimiter not in line:
        # A unit in brackets stays with its column's name.
        delimiter, line = " ", re.sub(r" (?=[(\[])", "", " ".join(line.split()))
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _delimiter(lines: list[str]) -> str:
    """The one that parts most lines into numbers and words."""

    def fits(line: str, delimiter: str) -> bool:
        cells = list(filter(None, _cells(line, delimiter)))
        others = [cell for cell in cells if _number(cell) is None]
        aligned = delimiter == "\t" and "\t\t" in line.strip()  # as blanks are
        parted = delimiter == " " or (delimiter in line and not aligned)
        return parted and len(cells) - len(others) >= 2 and all(map(_is_words, others))

    def merit(delimiter: str) -> tuple[int, int]:
        fitting = sum(fits(line, delimiter) for line in lines)
        return fitting, sum(delimiter in line for line in lines) if not fitting else 0

    return max(";|,\t ", key=merit)


def _is_words(cell: str) -> bool:
    return any(map(str.isalpha, cell))


def _axis(cell: str) -> str | None:
    """The axis that a column's name stands for: X, pos_x, x (mm), x-coordinate."""
    axes = _AXIS.findall(cell.lower())
    return str(axes[0]) if len(axes) == 1 else None


def _names_axes(cells: list[str]) -> bool:
    return {"x", "y"} <= set(map(_axis, cells))


def _header(cells: list[str]) -> dict[int, float | None]:
    """The columns of x, y and perhaps z, with their units. Empty if this row is no header."""
    if not _names_axes(cells):
        return {}
    axes = [_axis(cell) for cell in cells]
    for cell, axis in zip(cells, axes, strict=True):
        if axes.count(axis) > 1 if axis else not re.fullmatch(_NAME_COLUMN, cell.lower()[:40]):
            raise ValueError(
                f"unknown or repeated column {cell[:30]!r}; the columns are x, y, z and a name"
            )
    columns = [axes.index(axis) for axis in "xyz" if axis in axes]
    units = column_units([_AXIS.sub(" ", cells[column].lower()) for column in columns])
    return dict(zip(columns, units, strict=True))


@dataclass
class _Table:
    """What has been read so far."""

    delimiter: str
    titled: int  # the line of the header, above which all are titles; 0 if there is none
    header: dict[int, float | None] = field(default_factory=dict)
    width: int = 0  # of the header
    stated: dict[float, int] = field(default_factory=dict)  # units in titles, and their lines
    rows: list[Row] = field(default_factory=list)

    def add(self, number: int, line: str) -> None:
        cells = _cells(re.split(r"\s#\s", line)[0], self.delimiter)
        begun = self.rows or self.header
        if line.lstrip().startswith("#") and not self._holds_error(cells):
            self._add_comment(number, line)
        elif begun or (number > self.titled and _is_position(cells)):
            self._add_position(number, cells)
        elif header := _header(cells):
            self.header, self.width = header, len(cells)
        else:
            self._note_unit(number, line)

    def _holds_error(self, cells: list[str]) -> bool:
        """Whether a row that starts with # has a spreadsheet's error there, and is no comment."""
        if self.header and 0 not in self.header:
            return False
        errors = [cell for cell in cells if _is_error(cell)]
        numbers = [cell for cell in cells if _number(cell) is not None]
        return cells[0] in errors and len(errors) + len(numbers) == len(cells) > 1

    def _add_comment(self, number: int, line: str) -> None:
        """One before the positions may be their header, and # may be its first column's name."""
        own_column = (
            line.lstrip().startswith("#" + self.delimiter.strip(" ")) and self.delimiter != " "
        )
        cells = _cells(line if own_column else line.lstrip("# "), self.delimiter)
        if not (self.rows or self.header) and all(map(_axis, cells[-2:])):
            self.header, self.width = _header(cells), len(cells)
            if self.header:
                return
        self._note_unit(number, line)

    def _note_unit(self, number: int, line: str) -> None:
        if unit := declared_unit(line) if self.rows else title_unit(line):
            self.stated.setdefault(unit, number)

    def _add_position(self, number: int, cells: list[str]) -> None:
        if not any(cells):
            return
        if cells[0].lower() in _SUMMARIES:
            raise ValueError(f"{cells[0]} is not a microphone; remove that row")
        if not self.header:
            self.rows.append((number, _bare_row(cells)))
        elif any(cells[self.width :]):
            raise ValueError(
                "more values than the header has columns; "
                "with decimal commas, separate them by semicolons"
            )
        else:
            self._add_columns(number, cells + [""] * (self.width - len(cells)))

    def _add_columns(self, number: int, cells: list[str]) -> None:
        """A unit after a number, or in a row of units, is that of its whole column."""
        values, units = zip(*(split_unit(cells[column]) for column in self.header), strict=True)
        for column, unit in zip(self.header, units, strict=True):
            if unit and self.header[column] not in (None, unit):
                raise ValueError(f"{cells[column][:30]!r} names a second unit for its column")
            self.header[column] = self.header[column] or unit
        if any(values) or not any(units):
            filled = values if values[-1] else values[:2]  # z is optional
            self.rows.append((number, [coordinate(value) for value in filled]))

    def in_metres(self) -> list[Row]:
        shared = next(filter(None, self.header.values()), None)
        if not shared and len(self.stated) > 1:
            raise ValueError(
                f"line {max(self.stated.values())}: a second unit is named; "
                "give the right one in a header, such as x (mm),y (mm)"
            )
        usual = shared or next(iter(self.stated), 1.0)
        units = dict(enumerate(self.header.values()))
        return [
            (number, [value * (units.get(axis) or usual) for axis, value in enumerate(row)])
            for number, row in (self.rows if self.header else _without_counts(self.rows))
        ]


def _is_error(cell: str) -> bool:
    """#DIV/0!, #N/A, #NV and #####, but no #M3 or #left, which are rows taken out by hand."""
    marked = cell.endswith(("!", "?")) or not re.search(r"\d", cell)
    return bool(re.fullmatch(r"#\S+", cell)) and marked and cell == cell.upper()


def table_rows(text: str) -> list[Row]:
    lines = {
        number: line
        for number, line in enumerate(text.replace("\xa0", " ").split("\n"), 1)
        if line.strip(' \t,;|"') and not line.startswith("```")
    }
    if len(lines) > _MAX_LINES:
        raise ValueError(
            f"{len(lines)} lines, for at most {MAX_CHANNELS} microphones; is it the right file?"
        )
    bare = {number: re.split(r"^\s*#|\s#\s", line[:1000])[0] for number, line in lines.items()}
    delimiter = _delimiter(list(bare.values()))
    headers = (number for number, line in bare.items() if _names_axes(_cells(line, delimiter)))
    table = _Table(delimiter, next(headers, 0))
    for number, line in lines.items():
        try:
            table.add(number, line)
        except (ValueError, csv.Error) as error:
            raise ValueError(f"line {number}: {error}") from error
    return table.in_metres()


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
    numeric = sum(_number(x) is not None or _is_error(x) or x.startswith("Err:") for x in filled)
    return numeric >= max(2, len(filled) - 2) or (
        numeric > 0 and all(re.search(r"\d", c) for c in filled[-2:]) and 1 < len(filled) <= 3
    )


def _bare_row(cells: list[str]) -> list[float]:
    filled = [index for index, cell in enumerate(cells) if cell]
    cells = cells[filled[0] : filled[-1] + 1]
    named = cells[0][0].isalpha() and not re.fullmatch(r"(?i)nan|inf|err:\d+", cells[0])
    return [coordinate(cell) for cell in cells[named:]]
