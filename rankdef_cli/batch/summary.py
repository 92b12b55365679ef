"""summary.tsv: a row for each recording, with what it was made from and what was made.

Rows are appended as recordings end, so the record outlasts a batch that is killed. Of two rows for
one output, the later counts.
"""

import csv
import io
import json
import os
import zlib
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass, fields

from rankdef_cli.errors import RankdefError, Warn, printable
from rankdef_cli.io.existing import ForeignFileError, Rule, kept_as, set_aside
from rankdef_cli.io.outputs import Outputs, writing_to
from rankdef_cli.io.text import MAX_LIST_BYTES, read_text

NAME = "summary.tsv"
_LONGEST_CELL = 32767  # characters, which a spreadsheet and `csv` both read
_TEXTS = ("input", "output", "warnings", "error")


@dataclass(frozen=True)
class Row:
    input: str = ""
    output: str = ""  # within the output folder
    status: str = "failed"
    seconds: str = ""
    speech_seconds: str = ""
    snr_db: str = ""
    removed_db: str = ""
    talkers: str = ""
    warnings: str = ""
    error: str = ""
    recipe: str = ""  # a checksum of the inputs and the settings
    files: str = ""  # JSON: each output's checksum, by its path from the folder of the sound

    @property
    def checksums(self) -> dict[str, str]:
        with suppress(ValueError, AttributeError, RecursionError):  # it may have been edited
            return {name: str(digits) for name, digits in json.loads(self.files).items()}
        return {}

    def cells(self) -> list[str]:
        """The last is a checksum of the others, by which an edit shows."""
        cells = [_as_text(x) if name in _TEXTS else x for name, x in asdict(self).items()]
        digits = zlib.crc32("\t".join(cells).encode(errors="replace"))
        return [*cells, f"x{digits:08x}"]  # a spreadsheet would take 12e34567 for a number


_FIELDS = [field.name for field in fields(Row)]
_COLUMNS = [*_FIELDS, "check"]


def _as_text(text: str) -> str:
    """On one line, and with a quote before what a spreadsheet would take for a formula."""
    text = printable(text)
    quoted = f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
    return quoted[:_LONGEST_CELL]


def _lines(rows: Iterable[list[str]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, "excel-tab", lineterminator="\n").writerows(rows)
    return text.getvalue().encode(errors="replace")


class Summary:
    def __init__(self, out_dir: str, warn: Warn, *, force: bool) -> None:
        self._path, self._warn, self._force = os.path.join(out_dir, NAME), warn, force
        self._added: list[Row] = []
        rows, self._state = self._read()
        if self._state == "foreign" and not force:
            raise ForeignFileError(self._path)
        self._earlier = {row.output: row for row in rows if row.output}

    def earlier(self, output: str) -> Row:
        return self._earlier.get(_as_text(output), Row())

    def add(self, row: Row) -> None:
        lines = [row.cells()]
        with writing_to(self._path):
            os.makedirs(os.path.dirname(self._path) or os.curdir, exist_ok=True)
            if self._state != "ours":
                self._make_way()
                lines[:0] = [earlier.cells() for earlier in self._earlier.values()]
            with open(self._path, "ab") as file:
                file.write(_lines(lines if file.tell() else [_COLUMNS, *lines]))
        self._added.append(row)

    def finish(self) -> None:
        """Leave one row for each output. Another batch may have added some meanwhile."""
        rows, state = self._read()
        if state != "ours":  # it was edited during the batch, and stays so until the next
            return
        latest = {row.output: row for row in rows if row.output}
        unnamed = [row for row in self._added if not row.output]
        with Outputs(Rule(force=True), self._warn) as outputs:
            ordered = [*(latest[output] for output in sorted(latest)), *unnamed]
            outputs.open(self._path).write(_lines([_COLUMNS, *(row.cells() for row in ordered)]))

    def _make_way(self) -> None:
        if self._force:
            os.truncate(self._path, 0)
        elif name := set_aside(self._path):
            self._warn(kept_as(self._path, name))
        self._state = "ours"

    def _read(self) -> tuple[list[Row], str]:
        """The rows, and whether the file is "ours", "edited" or "foreign"."""
        if not os.path.isfile(self._path) or not os.path.getsize(self._path):
            return [], "ours"
        try:
            text = read_text(self._path, MAX_LIST_BYTES)
            table = csv.DictReader(io.StringIO(text), restval="", dialect="excel-tab")
            records = list(table)
        except (RankdefError, csv.Error):
            return [], "foreign"
        rows = [Row(*(record.get(name, "") for name in _FIELDS)) for record in records]
        if text.encode(errors="replace") == _lines([_COLUMNS, *(row.cells() for row in rows)]):
            return rows, "ours"
        return (rows, "edited") if "speech_seconds" in text else ([], "foreign")
