"""Points in the first sheet of an Excel workbook."""

import copy
import csv
import datetime
import gc
import io
import json
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

from gridspline_cli.errors import DataError, GridsplineError, byte_amount
from gridspline_cli.files.formats.archives import check_unpacked_size, open_archive
from gridspline_cli.files.formats.text_encoding import byte_blocks
from gridspline_cli.files.tables.csv import CsvTable
from gridspline_cli.files.tables.csv_dialect import filled
from gridspline_cli.files.tables.table import ColumnHints
from gridspline_cli.notes import note, warn

#: Enough for Excel's million rows in a few columns, which take about a minute to read.
_MOST_BYTES = 300_000_000
_MOST_CELLS = 20_000_000
_MOST_ROWS = 1 << 20
_REMEDY = "save the table as CSV"
#: A range of merged cells in a sheet's XML, as its first column, first row and last row.
_MERGED = re.compile(rb"""mergeCell\s+ref\s*=\s*["']([A-Z]+)([0-9]+):[A-Z]+([0-9]+)["']""")


def open_workbook(path: Path, stack: ExitStack, hints: ColumnHints) -> CsvTable:
    """The first visible sheet, written out as CSV so that it is read exactly as that would be."""
    check_unpacked_size(path, _MOST_BYTES, _REMEDY)
    file = stack.enter_context(TemporaryFile())  # noqa: SIM115
    with TemporaryFile("w+", encoding="ascii") as unpadded:
        width = _copy_sheet(path, unpadded)
        gc.collect()  # openpyxl's objects refer to each other, and hold all the workbook's texts
        unpadded.seek(0)
        text = io.TextIOWrapper(file, "utf-8", "replace", newline="")
        rows = map(json.loads, unpadded)
        csv.writer(text).writerows(row + [""] * (width - len(row)) if row else [] for row in rows)
        text.detach()
    file.seek(0)
    return CsvTable(str(path), file, hints, ",")


def _copy_sheet(path: Path, file: IO[str]) -> int:
    """Write a line of JSON for each row of the sheet, and return the most cells that one has."""
    width, characters, is_heading = 0, 0, True
    try:
        # openpyxl warns of each style and extension that it would lose if it saved the file.
        with warnings.catch_warnings(action="ignore"):
            for number, cells in enumerate(_sheet_texts(path), 1):
                cells = filled(cells)
                width = max(width, len(cells))
                _check_size(path, number, width)
                # A workbook stores each distinct text once, however many cells show it.
                if (characters := characters + sum(map(len, cells))) > _MOST_BYTES:
                    raise DataError(
                        f"{path}: the cells of its first sheet hold more than "
                        f"{byte_amount(_MOST_BYTES)} of text, which is the limit; "
                        f"delete the columns of long texts, or {_REMEDY}"
                    )
                is_heading = is_heading and not any(re.match(r"-?[0-9]", x) for x in cells)
                if is_heading:  # a header is looked for line by line, so it must be on one
                    cells = [" ".join(x.split()) for x in cells]
                print(json.dumps(cells), file=file)
    except (GridsplineError, PermissionError):
        raise
    except Exception as error:  # openpyxl passes on whatever zipfile, XML or a lookup raises
        raise DataError(f"{path} cannot be read as a workbook ({error}); {_REMEDY}") from error
    return width


def _sheet_texts(path: Path) -> Iterator[list[str]]:
    """The text of each cell. A formula gives the result that was saved with it."""
    with ExitStack() as stack:
        workbook, sheet = _open_sheet(path, stack)
        if len(workbook.worksheets) > 1:
            note(f"{path}: reading only its first sheet, {sheet.title!r}; to use another, move it")
        formulas, merged = _UncalculatedFormulas(path, sheet), _MergedCells(sheet)
        for number, row in enumerate(sheet.iter_rows(), 1):
            yield merged.shown(number, [formulas.text_at(cell) or _text(cell) for cell in row])


class _MergedCells:
    """Repeats a cell that is merged over several rows in each of them; only the first stores it.

    One that is merged over several columns, such as a title, stays in the first of those.
    """

    def __init__(self, sheet: Any) -> None:
        from openpyxl.utils import column_index_from_string

        #: By first row and then by column, from 0, the last row of each range.
        self._ranges: dict[int, dict[int, int]] = defaultdict(dict)
        #: By column, the last row and the text of a range that has begun.
        self._begun: dict[int, tuple[int, str]] = {}
        # The ranges come after the cells, and openpyxl does not give them when it streams.
        with sheet._get_source() as source:
            before = b""
            for block in byte_blocks(source):
                for letters, first, last in _MERGED.findall(before + block):
                    if first != last:
                        column = column_index_from_string(letters.decode()) - 1
                        self._ranges[int(first)][column] = int(last)
                before = block[-100:]

    def shown(self, number: int, cells: list[str]) -> list[str]:
        """The texts that a row shows, unless it is blank. Ask in the order of the rows."""
        if self._begun and any(cells):
            self._begun = {k: begun for k, begun in self._begun.items() if begun[0] >= number}
            for column, (_, text) in self._begun.items():
                cells += [""] * (column + 1 - len(cells))
                cells[column] = text
        for column, last in self._ranges.pop(number, {}).items():
            self._begun[column] = (last, "".join(cells[column : column + 1]))
        return cells


class _UncalculatedFormulas:
    """Finds the formulas that have no true result, so that they do not pass for gaps or zeros.

    A program that writes formulas but cannot work them out saves no result, or saves 0 and asks
    for a recalculation. openpyxl shows either results or formulas, so the sheet is read again, but
    only as far as the last cell that looks so.
    """

    def __init__(self, path: Path, sheet: Any) -> None:
        self._path, self._has_warned = path, False
        # A copy shares the workbook's texts, which a second opening would hold again.
        with_formulas = copy.copy(sheet)
        with_formulas.parent = copy.copy(sheet.parent)
        with_formulas.parent._data_only = False
        self._rows = with_formulas.iter_rows(values_only=True)
        self._row: tuple[Any, ...] = ()
        self._row_number = 0
        with open_archive(path) as archive:
            names = [name for name in archive.namelist() if name.lower() == "xl/workbook.xml"]
            settings = b"".join(map(archive.read, names))
        self._doubts_zeros = bool(re.search(rb'fullCalcOnLoad="(1|true)"', settings))

    def text_at(self, cell: Any) -> str:
        """A cell's formula if it is such a one, and otherwise "". Ask in the order of the rows."""
        is_empty = cell.value is None and cell.data_type == "n" and hasattr(cell, "row")
        if not is_empty and not (self._doubts_zeros and cell.value == 0):
            return ""
        while self._row_number < cell.row:
            self._row, self._row_number = next(self._rows), self._row_number + 1
        if (formula := self._row[cell.column - 1]) == cell.value:
            return ""
        if not self._has_warned:
            self._has_warned = True
            warn(
                f"{self._path}: formulas such as that in {cell.coordinate} have no saved result; "
                "open the workbook in a spreadsheet program and save it"
            )
        return str(getattr(formula, "text", formula))  # an array formula is an object


def _open_sheet(path: Path, stack: ExitStack) -> tuple[Any, Any]:
    import openpyxl

    file = stack.enter_context(path.open("rb"))  # given a name, openpyxl would judge by its suffix
    workbook = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    stack.enter_context(closing(workbook))
    if not (sheets := [s for s in workbook.worksheets if s.sheet_state == "visible"]):
        raise DataError(f"{path} has no visible sheet of cells")
    _check_size(path, sheets[0].max_row or 0, sheets[0].max_column or 0)
    sheets[0].reset_dimensions()  # some programs declare too few, and the rest would be cut off
    return workbook, sheets[0]


def _check_size(path: Path, rows: int, columns: int) -> None:
    if rows * columns > _MOST_CELLS or rows > _MOST_ROWS:
        raise DataError(
            f"{path}: its first sheet spans {rows:,} rows and {columns:,} columns, and the limit "
            f"is {_MOST_CELLS:,} cells in {_MOST_ROWS:,} rows; delete the unused ones, or {_REMEDY}"
        )


def _text(cell: Any) -> str:
    """A cell as text. A number keeps all its digits, and any zeros that its format puts first."""
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int) and re.fullmatch("0+", cell.number_format):
        return str(value).zfill(len(cell.number_format))
    if isinstance(value, datetime.datetime):
        is_day = value.time() == datetime.time() and "h" not in cell.number_format.lower()
        return value.date().isoformat() if is_day else value.isoformat()
    if isinstance(value, datetime.timedelta) and value >= datetime.timedelta():
        hours, rest = divmod(value, datetime.timedelta(hours=1))
        return f"{hours:02}{str(rest)[1:]}"
    return str(value)
