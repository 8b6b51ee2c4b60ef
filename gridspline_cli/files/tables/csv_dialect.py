"""How a text table is laid out: its delimiter, its header, and where its rows begin."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from gridspline_cli.fields.text.quantities import is_blank, number
from gridspline_cli.files.tables.table import ColumnHints

#: In the order in which they are preferred. A space stands for any run of blanks.
DELIMITERS = (",", "\t", ";", "|", " ")
#: GMT begins each segment of a track with ">". A spreadsheet's #N/A is a cell, not a comment.
COMMENT = r"[ \t]*(?:#(?!N/A|[A-Z/0]+[!?])|%|//|>)"
_PROSE = {"and", "in", "of", "are", "is", "the"}
_UNIT = re.compile(r"[(\[]?((deg(rees?)?|°)[_ ]?(n|e|north|east)?|utc|m)[)\]]?", re.I)


class Dialect(NamedTuple):
    """`names` is None if there is no header; `skip` counts the lines above the first row."""

    delimiter: str
    names: list[str] | None
    width: int
    skip: int
    #: The lines above the table that are neither blank nor comments.
    titles: list[str]
    has_comments: bool = True


def is_comment(line: str) -> bool:
    """Whether a line begins with a sign that makes it a comment."""
    return bool(re.match(COMMENT, line))


def split_rows(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """The trimmed cells of each row; a blank line has none."""
    if delimiter == " ":
        lines = (line.strip().replace("\t", " ").replace("\xa0", " ") + "\n" for line in lines)
    for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True):
        yield [cell.strip() for cell in row]


def filled(cells: list[str]) -> list[str]:
    """A row without the empty cells at its end."""
    return cells[: max((k for k, cell in enumerate(cells, 1) if cell), default=0)]


def dialect_of(lines: list[str], hints: ColumnHints) -> Dialect:
    """The layout of a table that begins with these lines."""
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0]) if lines else None
    if declared:
        lines = ["", *lines[1:]]
    tables = [_Split(lines, d, hints) for d in ([declared[1]] if declared else DELIMITERS)]
    if headers := [found for table in tables for found in table.headers()]:
        return max(headers, key=lambda found: found[0])[1]
    return max(tables, key=lambda table: table.numeric_share).unnamed()


class _Split:
    """The first lines, under one delimiter."""

    def __init__(self, lines: list[str], delimiter: str, hints: ColumnHints) -> None:
        self.lines, self.delimiter, self.hints = lines, delimiter, hints
        self.marked = list(map(is_comment, lines))
        self.cells = list(map(self._split, lines))
        self.rows = list(map(filled, self.cells))
        self.body = [i for i, row in enumerate(self.rows) if row and not self.marked[i]]

    def headers(self) -> Iterator[tuple[tuple[int, ...], Dialect]]:
        """Each line that names an axis, with how well it serves as the header."""
        for at, marked in enumerate(self.marked):
            names = self._names(at)
            columns = [k for k, n in enumerate(names) if n[:1].isalpha() and self.hints.is_axis(n)]
            if not columns or self._has_coordinates(at):
                continue
            below, has_comments, skip = [i for i in self.body if i > at], True, at + 1
            tagged = [i for i in range(skip, len(self.rows)) if self.marked[i]]
            if not below and not marked and any(self._fits(i, names, columns) for i in tagged):
                below, has_comments = tagged, False  # every row begins with a sign, as in "#7"
            if below and all(map(_UNIT.fullmatch, self._picked(below[0], columns))):
                skip = below.pop(0) + 1
            fits = self._fits(below[0], names, columns) if below else not marked
            is_first = not any(self._is_data(i) for i in self.body if i < at)
            if not marked or (fits and is_first and _PROSE.isdisjoint(names)):
                score = (fits and is_first, len(columns), not marked, is_first)
                titles = self._titles(at)
                yield score, Dialect(self.delimiter, names, len(names), skip, titles, has_comments)

    @property
    def numeric_share(self) -> float:
        """How much of the last rows this delimiter leaves as numbers."""
        cells = [cell for i in self.body[-20:] for cell in self.rows[i]]
        return sum(map(_is_value, cells)) / max(len(cells), 1)

    def unnamed(self) -> Dialect:
        """The layout if no line names an axis: rows begin where numbers do."""
        widths = Counter(len(self.rows[i]) for i in reversed(self.body))
        width = widths.most_common(1)[0][0] if widths else 0
        full = [i for i in self.body if len(self.cells[i]) >= width >= len(self.rows[i])]
        # A full row that holds a number or a gap is data, however faulty the rest of it.
        rows = [i for i in full if any(_is_value(c) or is_blank(c) for c in self.rows[i])]
        if self.hints.indices:
            rows = [i for i in self.body if self._has_coordinates(i)]
        first = min([*rows, *filter(self._is_data, self.body), len(self.rows)])
        if header := next((i + 1 for i in reversed(full) if i < first), 0):
            names = self.cells[header - 1][:width]
            return Dialect(self.delimiter, names, width, header, self._titles(header - 1))
        return Dialect(self.delimiter, None, width, first, self._titles(first))

    def _split(self, line: str) -> list[str]:
        return next(split_rows([line], self.delimiter), [])

    def _names(self, at: int) -> list[str]:
        """A line as a header. In a comment, the sign is dropped unless it is a column's name."""
        if not self.marked[at]:
            return self.rows[at]
        bare = filled(self._split(self.lines[at].lstrip("#%/> \t")))
        return self.rows[at] if len(bare) < len(self.rows[at]) and self.delimiter != " " else bare

    def _titles(self, before: int) -> list[str]:
        return [self.lines[i].strip() for i in self.body if i < before]

    def _picked(self, at: int, columns: Iterable[int]) -> list[str]:
        return ["".join(self.rows[at][k : k + 1]) for k in columns]

    def _fits(self, at: int, names: list[str], columns: list[int]) -> bool:
        """Whether a row could stand under this header."""
        count = len(self.rows[at])
        is_full = count == len(names) or (
            len(self.cells[at]) > 1 and count < len(names) and self.delimiter != " "
        )
        return is_full and all(
            is_blank(c) or re.search("[0-9]", c) for c in self._picked(at, columns)
        )

    def _has_coordinates(self, at: int) -> bool:
        """Whether the columns that were given by number hold numbers or gaps."""
        if len(self.cells[at]) <= max(self.hints.indices, default=len(self.cells[at])):
            return False
        cells = self._picked(at, self.hints.indices)
        return any(map(_is_value, cells)) or all(map(is_blank, cells))

    def _is_data(self, at: int) -> bool:
        return 2 * sum(map(_is_value, self.rows[at])) > len(self.rows[at])


def _is_value(cell: str) -> bool:
    """Whether a cell is a number, an angle or a date."""
    if re.fullmatch(r"[0-9]{1,4}[-/.][0-9]{1,2}[-/.][0-9]{1,4}[-0-9T:. Z+]*|(?i:nan)", cell):
        return True
    cell = cell.replace(",", ".")
    return not is_blank(cell) and any(number(cell, sides) is not None for sides in ("ns", "ew"))
