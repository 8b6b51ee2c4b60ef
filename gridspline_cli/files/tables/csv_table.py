"""A table in delimited text. pyarrow reads clean rows; Python's reader takes any others."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import ExitStack
from functools import reduce
from itertools import islice
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from gridspline_cli.errors import DataError, listing
from gridspline_cli.fields.notes import note
from gridspline_cli.files.formats.text_encoding import STDIN, chunks, open_text
from gridspline_cli.files.tables.csv_dialect import (
    COMMENT,
    dialect_of,
    filled,
    is_comment,
    split_rows,
)
from gridspline_cli.files.tables.table import ColumnHints, Table, rebatched

_SAMPLE_LINES = 50
_MOST_PREAMBLE = 2000
_PYTHON_ROWS = 1 << 14
_ARROW_BYTES = 1 << 20
#: Rows that are in memory at once must fit pyarrow's 32-bit offsets, once more when written.
_MOST_BYTES = 1 << 29

_EMPTY_ROWS = "rows of nothing but empty cells are skipped"
_CAUSES = {
    ",": "a decimal comma, or a comma in a name, needs quotes, and an empty cell its comma",
    " ": "between spaces, a name with a space needs quotes, and an empty cell NaN",
    "": "a cell that holds the delimiter needs quotes, and an empty cell its delimiter",
}


class CsvTable(Table):
    """Every cell is kept as text, so that ``007`` stays ``007``."""

    def __init__(
        self, path: Path, stack: ExitStack, encoding: str | None, hints: ColumnHints
    ) -> None:
        self.where = "standard input" if path == STDIN else str(path)
        self._file = open_text(path, stack, encoding)
        self._start = self._file.tell()
        lines = self._first_lines()
        try:
            self._dialect = dialect = dialect_of(lines, hints)
        except csv.Error as error:
            raise DataError(f"{self.where} is not a table ({error})") from error
        if not dialect.width:
            raise DataError(f"{self.where} is empty: it has no header and no rows")
        self.delimiter, self.names, self.width = dialect.delimiter, dialect.names, dialect.width
        self.row_bytes = 4 * self.width + sum(map(len, lines)) // len(lines)
        self._start += sum(len(line.encode()) for line in lines[: dialect.skip])
        self._schema = pa.schema([(str(k), pa.string()) for k in range(self.width)])
        axes = hints.indices | {k for k, n in enumerate(self.names or ()) if hints.is_axis(n)}
        # A short row may lack cells only after its last coordinate, and never between spaces.
        self._least_width = max(axes) + 1 if axes and self.delimiter != " " else self.width
        # Where a row is nothing but coordinates, bare delimiters are a point that is missing.
        self._keeps_empty = len(axes) in (0, self.width)
        self._told: set[str] = set()
        self._has_quotes = False
        self._is_clean = self._scan(lines[dialect.skip - 1].strip() if self.names else "")
        if dialect.titles:
            note(f"{self.where}: skipped as a title: {listing(map(repr, dialect.titles), 2)}")

    def batches(self, rows: int) -> Iterator[list[pa.Array]]:
        return rebatched(self._tables(), min(rows, _MOST_BYTES // self.row_bytes), self._schema)

    def cell(self, row: int, column: str) -> str:
        line, _ = next(islice(self._rows(), row, None))
        return f"{self.where}, row {row + 1} (line {line}), column {column}"

    def _first_lines(self) -> list[str]:
        """Any preamble, and then enough rows to judge by."""
        lines, rows = [], 0
        for line in islice(self._lines(), _MOST_PREAMBLE):
            lines.append(line)
            rows += bool(re.match(r"[^#%>]*[0-9]", line))
            if rows > _SAMPLE_LINES:
                break
        return lines

    def _lines(self) -> Iterator[str]:
        self._file.seek(self._start)
        text = io.TextIOWrapper(self._file, "utf-8", newline="")
        try:
            yield from (line.rstrip("\x1a") for line in text)
        finally:
            if not self._file.closed:
                text.detach()

    def _scan(self, header: str) -> bool:
        """Whether the rows are free of all that pyarrow would misread without complaint."""
        odd = [b"\x1a", *[header.encode()] * bool(header)]
        if self.delimiter == " " or self.width == 1:
            odd += [b"  ", b"\t", b"\n ", b"\r ", b" \n", b" \r", b"\xc2\xa0"]
        self._file.seek(self._start)
        last, quotes = b"\n", 0
        for chunk in chunks(self._file):
            chunk, quotes = last + chunk, quotes + chunk.count(b'"')
            if any(pattern in chunk for pattern in odd) or (quotes and b' "' in chunk):
                return False
            has_sign = self._dialect.has_comments and any(sign in chunk for sign in b"#%/>")
            if has_sign and re.search(rf"[\r\n]{COMMENT}".encode(), chunk):
                return False
            last = chunk[-1:].replace(b'"', b"")
        self._has_quotes = bool(quotes)
        return quotes % 2 == 0

    def _tables(self) -> Iterator[pa.Table]:
        done = 0
        if self._is_clean:
            try:
                for table in self._with_pyarrow():
                    done += len(table)
                    yield table
                return
            except pa.ArrowInvalid:
                self._is_clean = False
        rows = islice(self._rows(), done, None)
        while batch := [cells for _, cells in islice(rows, _PYTHON_ROWS)]:
            yield pa.table(list(map(list, zip(*batch, strict=True))), schema=self._schema)

    def _with_pyarrow(self) -> Iterator[pa.Table]:
        from pyarrow import csv as arrow_csv

        options = {
            "read_options": arrow_csv.ReadOptions(
                column_names=self._schema.names, block_size=_ARROW_BYTES
            ),
            "parse_options": arrow_csv.ParseOptions(delimiter=self.delimiter),
            "convert_options": arrow_csv.ConvertOptions(
                column_types=self._schema, check_utf8=False
            ),
        }
        # Fed whole lines by us: its own streaming reader would read far ahead, on another thread.
        offset = self._start
        while True:
            self._file.seek(offset)
            if not (text := self._file.read(8 * _ARROW_BYTES) + self._file.readline(_ARROW_BYTES)):
                return
            offset += len(text)
            is_cut = not text.endswith(b"\n") and self._file.read(1)
            if is_cut or (self._has_quotes and _quotes_span_lines(text)):
                raise pa.ArrowInvalid("rows do not end where lines do")
            columns = arrow_csv.read_csv(pa.BufferReader(text), **options).columns
            blanks = {b" ", b"\t"} - {self._dialect.delimiter.encode()}
            if not text.isascii() or any(blank in text for blank in blanks):
                columns = [pc.utf8_trim_whitespace(column) for column in columns]
            table = pa.table(columns, schema=self._schema)
            if not self._keeps_empty and pc.min(pc.binary_length(columns[0])).as_py() == 0:
                table = table.filter(reduce(pc.or_, (pc.not_equal(c, "") for c in columns)))
                if len(table) < len(columns[0]):
                    self._tell("empty", _EMPTY_ROWS)
            yield table

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each row's line number and cells."""
        number = begin = self._dialect.skip
        is_within_row = False

        def lines() -> Iterator[str]:
            nonlocal number, begin, is_within_row
            for line in self._lines():
                number += 1
                if not is_within_row and self._is_no_row(line, number):
                    continue
                begin, is_within_row = begin if is_within_row else number, True
                yield line
            if is_within_row:
                raise DataError(f"{self.where}, line {begin}: a quote is opened and never closed")

        try:
            for cells in split_rows(lines(), self._dialect.delimiter):
                is_within_row = False
                if not any(cells) and not (self._keeps_empty and len(cells) == self.width):
                    self._tell("empty", _EMPTY_ROWS)
                elif cells != self.names:  # joined files repeat their header
                    yield begin, self._fitted(cells, begin)
        except csv.Error as error:
            raise DataError(
                f"{self.where}, line {begin}: {error}; is a quote left open?"
            ) from error

    def _is_no_row(self, line: str, number: int) -> bool:
        """Whether a line is blank, or a comment."""
        delimiter = self._dialect.delimiter
        if not (self._dialect.has_comments and is_comment(line)):
            return not line.strip() and (delimiter != "\t" or "\t" not in line)
        if line.count(delimiter) == self.width - 1 and re.search("[0-9]", line):
            self._tell("comment", f"rows such as line {number} are commented out")
        return True

    def _fitted(self, cells: list[str], line: int) -> list[str]:
        if len(cells) == self.width:
            return cells
        if len(filled(cells)) > self.width or len(cells) < self._least_width:
            raise DataError(
                f"{self.where}, line {line} has {len(cells)} cells, but the table has "
                f"{self.width} columns; {_CAUSES.get(self._dialect.delimiter, _CAUSES[''])}"
            )
        if len(cells) < self.width:
            self._tell("short", f"rows such as line {line} are short: their last cells are empty")
        return [*cells, *[""] * self.width][: self.width]

    def _tell(self, kind: str, message: str) -> None:
        if kind not in self._told:
            self._told.add(kind)
            note(f"{self.where}: {message}")


def _quotes_span_lines(text: bytes) -> bool:
    """Whether some line ends within quotes."""
    marks = text.translate(None, bytes(set(range(256)) - set(b'"\n')))
    return b'"' in marks.replace(b'""', b"")
