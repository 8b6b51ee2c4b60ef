"""A table in delimited text. pyarrow reads clean rows; Python's reader takes any others.

Start with `CsvTable`. It learns its layout from `csv_dialect`, and from quick searches of the
`TableBytes` how carefully it must be read.
"""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from functools import partial, reduce
from itertools import islice
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc

from gridspline_cli.errors import DataError, listing
from gridspline_cli.fields.text import is_blank
from gridspline_cli.files.formats.text_encoding import byte_blocks
from gridspline_cli.files.tables.csv_dialect import (
    COMMENT,
    LONGEST_ROW,
    MOST_COLUMNS,
    Dialect,
    dialect_of,
    filled,
    is_comment,
    split_rows,
    units_in,
)
from gridspline_cli.files.tables.table import (
    PART_BYTES,
    ColumnHints,
    Table,
    check_absent_cells,
    rebatched,
)
from gridspline_cli.notes import note

#: Blocks are searched with this much of the one before, which is more than any number takes.
_OVERLAP_BYTES = 1024
#: DOS ended text files with this byte.
END_OF_TEXT = "\x1a"


class TableBytes:
    """The UTF-8 of a seekable `file` from the offset `start` on, for any number of readers."""

    def __init__(self, file: IO[bytes], start: int) -> None:
        self.file, self.start = file, start
        self.has_quotes = True

    def open(self) -> IO[bytes]:
        """A reader with a position of its own."""
        return io.BufferedReader(_Cursor(self.file, self.start))

    def lines(self) -> Iterator[str]:
        """Each line, with its line end. One that is longer than a row may be comes in parts."""
        with io.TextIOWrapper(self.open(), "utf-8", newline="") as text:
            for line in iter(partial(text.readline, LONGEST_ROW + 1), ""):
                yield line.rstrip(END_OF_TEXT)

    def are_clean(self, dialect: Dialect, header: str) -> bool:
        """Whether the rows are free of all that pyarrow would misread without complaint.

        That is comments, a repeated `header`, padding where spaces delimit or before a quote, and
        a quote that is never closed. If they are, `has_quotes` is left telling if there are any.
        """
        odd = [text.encode() for text in (END_OF_TEXT, header) if text]
        if dialect.delimiter == " " or dialect.width == 1:
            odd += [b"  ", b"\t", b"\n ", b"\r ", b" \n", b" \r", b"\xc2\xa0"]
        last, quotes = b"\n", 0
        for block in byte_blocks(self.open()):
            block, quotes = last + block, quotes + block.count(b'"')
            if any(pattern in block for pattern in odd) or (quotes and b' "' in block):
                return False
            has_sign = dialect.has_comments and any(sign in block for sign in b"#%/>")
            if has_sign and re.search(rf"[\r\n]{COMMENT}".encode(), block):
                return False
            last = block[-1:].replace(b'"', b"")
        self.has_quotes = bool(quotes)
        return quotes % 2 == 0

    def have_comma_before_digit(self, delimiter: str) -> bool:
        """Whether some cell may have a digit after its only comma."""
        if delimiter == "," and not self.has_quotes:
            return False
        pattern = r'"[^",\r\n]*,[0-9][^",\r\n]*"' if delimiter == "," else ",[0-9]"
        last = b""
        for block in byte_blocks(self.open()):
            if b"," in (block := last + block):
                # pyarrow's regular expressions are many times faster than Python's.
                found = pc.match_substring_regex(pa.array([block], pa.binary()), pattern)
                if found[0].as_py():
                    return True
            last = block[-_OVERLAP_BYTES:]
        return False


class _Cursor(io.RawIOBase):
    """Reads a shared file onward from `position`, wherever other readers have left it."""

    def __init__(self, file: IO[bytes], position: int) -> None:
        self._file: Any = file
        self._position = position

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._file.seek(self._position)
        count: int = self._file.readinto(buffer)
        self._position += count
        return count


def quotes_span_lines(text: bytes) -> bool:
    """Whether some line ends within quotes."""
    marks = text.translate(None, bytes(set(range(256)) - set(b'"\n')))
    return b'"' in marks.replace(b'""', b"")


def _arrow_copy(text: bytes) -> pa.BufferReader:
    """A reader of a copy that Arrow owns.

    Arrow's threads may drop their source after `read_csv` has returned. To drop Python's bytes they
    need the GIL, and a thread that waits for it while Python exits aborts the process.
    """
    copy = pa.allocate_buffer(len(text))
    pa.FixedSizeBufferWriter(copy).write(text)
    return pa.BufferReader(copy)


# --- The table

#: The layout is judged from this many lines with numbers, below a preamble of at most that many.
_SAMPLE_LINES, _MOST_PREAMBLE = 50, 2000
#: Or from fewer, if they have this many characters. A megabyte of short words takes a second.
_SAMPLE_CHARACTERS = 1 << 19
#: What Python takes for a cell, beside its characters.
_PYTHON_CELL_BYTES = 56
#: The most characters in a column's name.
_LONGEST_NAME = 2000
#: pyarrow parses blocks of this size, one a thread, and is given eight of them at a time.
_ARROW_BYTES = 1 << 20

_EMPTY_ROWS = "rows of nothing but empty cells are skipped"
_SHORT_ROWS = "its rows are far shorter than its header; remove the columns that are not used"
_CAUSES = {
    ",": "a decimal comma, or a comma in a name, needs quotes, and an empty cell its comma",
    " ": "between spaces, a name with a space needs quotes, and an empty cell NaN",
    "": "a cell that holds the delimiter needs quotes, and an empty cell its delimiter",
}


class CsvTable(Table):
    """The table in a `file` of UTF-8, from its present position. `where` names it in messages.

    Every cell is kept as text, so that ``007`` stays ``007``. The layout, and the `delimiter`
    unless that is given, are found from the first lines (see `csv_dialect`). pyarrow reads the rows
    until it meets one that is untidy; Python's slower reader takes over from that row on.
    """

    def __init__(
        self, where: str, file: IO[bytes], hints: ColumnHints, delimiter: str | None = None
    ) -> None:
        self.where, start = where, file.tell()
        lines = self._first_lines(TableBytes(file, start).lines())
        try:
            self._dialect = dialect = dialect_of(lines, hints, delimiter)
        except csv.Error as error:
            raise DataError(f"{self.where} is not a table ({error})") from error
        if not dialect.width:
            raise DataError(f"{self.where} is empty: it has no header and no rows")
        if dialect.width > MOST_COLUMNS:
            raise DataError(
                f"{self.where} has more than {MOST_COLUMNS:,} columns, which is the limit; "
                "give each point a line of its own"
            )
        if len(name := max(dialect.names or [""], key=len)) > _LONGEST_NAME:
            raise DataError(
                f"{self.where}: the name of the column {name[:20]!r}... has {len(name):,} "
                f"characters, and the limit is {_LONGEST_NAME:,}; shorten it"
            )
        self.delimiter, self.names, self.width = dialect.delimiter, dialect.names, dialect.width
        self.row_bytes = 4 * self.width + sum(map(len, lines)) // len(lines)
        self._bytes = TableBytes(file, start + len("".join(lines[: dialect.skip]).encode()))
        self._schema = pa.schema([(str(k), pa.string()) for k in range(self.width)])
        axes = hints.indices | {k for k, n in enumerate(self.names or ()) if hints.is_axis(n)}
        # A short row may lack cells only after its last coordinate, and never between spaces.
        self._least_width = max(axes) + 1 if axes and self.delimiter != " " else self.width
        # Where a row is nothing but coordinates, bare delimiters are a point that is missing.
        self._keeps_empty = len(axes) in (0, self.width)
        self._noted: set[str] = set()
        self._is_clean = self._bytes.are_clean(dialect, dialect.header_line)
        if dialect.titles:
            note(f"{self.where}: skipped as a title: {listing(map(repr, dialect.titles), 2)}")

    def batches(self, rows: int) -> Iterator[list[pa.Array]]:
        return rebatched(self._tables(), rows, self.row_bytes, self._schema)

    def cell(self, row: int, column: str) -> str:
        line, _ = next(islice(self._rows(), row, None))
        return f"{self.where}, row {row + 1} (line {line}), column {column}"

    def units(self, column: int) -> str:
        cell = units_in("".join(self._dialect.units[column : column + 1]))
        return super().units(column) if is_blank(cell) else cell

    def may_have_decimal_commas(self) -> bool:
        return self._bytes.have_comma_before_digit(self._dialect.delimiter)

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
        part, size = [], 0
        # A wide table has larger parts, as each column of each part costs a call.
        most = max(PART_BYTES, 100 * _PYTHON_CELL_BYTES * min(self.width, 10_000))
        for _, cells in islice(self._rows(), done, None):
            part.append(cells)
            size += _PYTHON_CELL_BYTES * len(cells) + len("".join(cells))
            if size > most:
                yield self._table_of(part)
                part, size = [], 0
        if part:
            yield self._table_of(part)

    def _table_of(self, rows: list[list[str]]) -> pa.Table:
        return pa.table(list(map(list, zip(*rows, strict=True))), schema=self._schema)

    def _with_pyarrow(self) -> Iterator[pa.Table]:
        from pyarrow import csv as arrow_csv

        read = arrow_csv.ReadOptions(column_names=self._schema.names, block_size=_ARROW_BYTES)
        parse = arrow_csv.ParseOptions(delimiter=self.delimiter)
        convert = arrow_csv.ConvertOptions(column_types=self._schema, check_utf8=False)
        # Fed whole lines by us: its own streaming reader would read far ahead, on another thread.
        file = self._bytes.open()
        while text := file.read(8 * _ARROW_BYTES) + file.readline(_ARROW_BYTES):
            is_cut = not text.endswith(b"\n") and file.read(1)
            if is_cut or (self._bytes.has_quotes and quotes_span_lines(text)):
                raise pa.ArrowInvalid("rows do not end where lines do")
            columns = arrow_csv.read_csv(_arrow_copy(text), read, parse, convert).columns
            blanks = {b" ", b"\t"} - {self._dialect.delimiter.encode()}
            if not text.isascii() or any(blank in text for blank in blanks):
                columns = [pc.utf8_trim_whitespace(column) for column in columns]
            table = pa.table(columns, schema=self._schema)
            if not self._keeps_empty and pc.min(pc.binary_length(columns[0])).as_py() == 0:
                table = table.filter(reduce(pc.or_, (pc.not_equal(c, "") for c in columns)))
                if len(table) < len(columns[0]):
                    self._note_once("empty", _EMPTY_ROWS)
            yield table

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each row's line number and cells."""
        number = begin = self._dialect.skip
        is_within_row, length, given, absent = False, 0, 0, 0
        # Files that were joined repeat their header, and their row of units.
        repeats = [row for row in (self.names, self._dialect.units) if row]

        def lines() -> Iterator[str]:
            nonlocal number, begin, is_within_row, length
            for line in self._bytes.lines():
                number += 1
                length = len(line) + (length if is_within_row else 0)
                if length > LONGEST_ROW:
                    raise self._too_long(begin if is_within_row else number, is_within_row)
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
                    self._note_once("empty", _EMPTY_ROWS)
                elif filled(cells) not in repeats:
                    given += len(cells)
                    if len(cells) < self.width:
                        absent += self.width - len(cells)
                        check_absent_cells(self.where, absent, given, _SHORT_ROWS)
                    yield begin, self._fitted(cells, begin)
        except csv.Error as error:
            raise DataError(
                f"{self.where}, line {begin}: {error}; is a quote left open?"
            ) from error

    def _first_lines(self, lines: Iterable[str]) -> list[str]:
        """Any preamble, and then enough rows to judge by."""
        first, rows, size = [], 0, 0
        for number, line in enumerate(islice(lines, _MOST_PREAMBLE), 1):
            if len(line) > LONGEST_ROW:
                raise self._too_long(number, is_in_quotes=False)
            first.append(line)
            rows, size = rows + bool(re.match(r"[^#%>]*[0-9]", line)), size + len(line)
            has_enough = rows > _SAMPLE_LINES or (rows > 2 and size > _SAMPLE_CHARACTERS)
            if has_enough or size > 2 * LONGEST_ROW:
                break
        return first

    def _too_long(self, line: int, is_in_quotes: bool) -> DataError:
        remedy = "is a quote left open?" if is_in_quotes else "leave its long cells out"
        return DataError(
            f"{self.where}, line {line}: the row has more than {LONGEST_ROW:,} characters, which "
            f"is the limit; {remedy}"
        )

    def _is_no_row(self, line: str, number: int) -> bool:
        """Whether a line is blank, or a comment."""
        delimiter = self._dialect.delimiter
        if not (self._dialect.has_comments and is_comment(line)):
            return not line.strip() and (delimiter != "\t" or "\t" not in line)
        if line.count(delimiter) == self.width - 1 and re.search("[0-9]", line):
            self._note_once("comment", f"rows such as line {number} are commented out")
        return True

    def _fitted(self, cells: list[str], line: int) -> list[str]:
        """A row with as many cells as the table has columns, unless that would be a guess."""
        if len(cells) == self.width:
            return cells
        if len(cells) == 1 < self._least_width:
            raise DataError(
                f"{self.where}, line {line} has only {cells[0][:40]!r}, but the table has "
                f"{self.width} columns; if it is no row, delete it or begin it with #"
            )
        if len(filled(cells)) > self.width or len(cells) < self._least_width:
            raise DataError(
                f"{self.where}, line {line} has {len(cells)} cells, but the table has "
                f"{self.width} columns; {_CAUSES.get(self._dialect.delimiter, _CAUSES[''])}"
            )
        if len(cells) < self.width:
            self._note_once(
                "short", f"rows such as line {line} are short: their last cells are empty"
            )
        return [*cells, *[""] * self.width][: self.width]

    def _note_once(self, kind: str, message: str) -> None:
        """Give a note once for each `kind`, however many rows and passes call for it."""
        if kind not in self._noted:
            self._noted.add(kind)
            note(f"{self.where}: {message}")
