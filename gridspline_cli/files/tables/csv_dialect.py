"""How a text table is laid out: its delimiter, its header, and where its rows begin.

The first lines are split under each possible delimiter. The header is the line that names most
coordinates and has fitting rows below it. If no line names one, the delimiter is the one that
leaves most numbers, and the rows begin where the numbers do.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from gridspline_cli.fields.axes.typed_values import is_other_zone
from gridspline_cli.fields.cf.units import is_known, is_time_since
from gridspline_cli.fields.text import (
    EAST_WEST,
    LONGEST_VALUE,
    NORTH_SOUTH,
    is_blank,
    name_and_units,
    parse_angle,
    parse_number,
)
from gridspline_cli.files.tables.table import ColumnHints

#: In the order in which they are preferred. A space stands for any run of blanks.
DELIMITERS = (",", "\t", ";", "|", " ")
#: GMT begins each segment of a track with ">". A spreadsheet's #N/A is a cell, not a comment.
COMMENT = r"[ \t]*(?:#(?!N/A|[A-Z/0]+[!?])|%|//|>)"
#: A comment with one of these words is a sentence about the columns, and not their header.
_PROSE = {"and", "in", "of", "are", "is", "the"}
#: Each column takes some kilobytes and some calls in every batch. A spreadsheet has 16,384.
MOST_COLUMNS = 100_000
#: The most characters in a row, which is held several times over while it is split.
LONGEST_ROW = 4_000_000
csv.field_size_limit(max(csv.field_size_limit(), LONGEST_ROW))


class Dialect(NamedTuple):
    """The layout of a text table."""

    delimiter: str
    #: The cells of the header, or None if there is none.
    names: list[str] | None
    width: int
    #: The number of lines above the first row.
    skip: int
    #: The lines above the table that are neither blank nor comments.
    titles: list[str]
    #: The header as it stands in the file, or "".
    header_line: str = ""
    #: False if every row begins with the sign of a comment, and so is no comment.
    has_comments: bool = True
    #: The cells of a row of units below the header.
    units: Sequence[str] = ()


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


def dialect_of(lines: list[str], hints: ColumnHints, delimiter: str | None = None) -> Dialect:
    """The layout of a table that begins with these lines. A `delimiter` that is given is used."""
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):  # as Excel reads it
        lines, delimiter = ["", *lines[1:]], declared[1]
    splits = [_SplitLines(lines, d, hints) for d in ([delimiter] if delimiter else DELIMITERS)]
    if headers := [found for split in splits for found in split.headers()]:
        return max(headers, key=lambda found: found[0])[1]
    return max(splits, key=lambda split: split.numeric_fraction).unnamed()


class _SplitLines:
    """The first lines of a table, split at one delimiter. `at` is always the index of a line.

    For each line, `marked` tells whether it begins as a comment does, `cells` has its cells, and
    `rows` has them without the empty ones at the end. `body` lists the lines that are neither
    blank nor marked.
    """

    def __init__(self, lines: list[str], delimiter: str, hints: ColumnHints) -> None:
        self.lines, self.delimiter, self.hints = lines, delimiter, hints
        self.marked = list(map(is_comment, lines))
        self.cells = list(map(self._split, lines))
        self.rows = list(map(filled, self.cells))
        self.body = [i for i, row in enumerate(self.rows) if row and not self.marked[i]]

    def headers(self) -> Iterator[tuple[tuple[int, ...], Dialect]]:
        """Each line that names an axis, with a score for how well it serves as the header."""
        for at, marked in enumerate(self.marked):
            names = self._names(at)
            columns = [k for k, name in enumerate(names) if self._names_axis(name)]
            if not columns or self._has_coordinates(at):
                continue
            below, has_comments, skip = [i for i in self.body if i > at], True, at + 1
            tagged = [i for i in range(skip, len(self.rows)) if self.marked[i]]
            if not below and not marked and any(self._fits(i, names, columns) for i in tagged):
                below, has_comments = tagged, False  # every row begins with a sign, as in "#7"
            units = []
            if self._begins_with_units(below, columns):
                units, skip = self.rows[below[0]], below.pop(0) + 1
            fits = self._fits(below[0], names, columns) if below else not marked
            is_first = not any(self._is_data(i) for i in self.body if i < at)
            if not marked or (fits and is_first and _PROSE.isdisjoint(names)):
                score = (fits and is_first, len(columns), not marked, is_first)
                dialect = self._dialect(names, at, skip)
                yield score, dialect._replace(has_comments=has_comments, units=units)

    @property
    def numeric_fraction(self) -> float:
        """How much of the last rows this delimiter leaves as numbers."""
        cells = [cell for i in self.body[-20:] for cell in self.rows[i]]
        if all(len(self.rows[i]) == 1 for i in self.body[-20:]):
            cells = [cell for cell in cells if " " not in cell]  # 10 20 30 is then no angle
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
            return self._dialect(self.cells[header - 1][:width], header - 1, header)
        return Dialect(self.delimiter, None, width, first, self._titles(first))

    def _dialect(self, names: list[str], at: int, skip: int) -> Dialect:
        line = self.lines[at].strip()
        return Dialect(self.delimiter, names, len(names), skip, self._titles(at), line)

    def _begins_with_units(self, below: list[int], columns: list[int]) -> bool:
        """Whether the first of the lines `below` a header gives units for the coordinates."""
        first, second = ([self._picked(at, columns) for at in below[:2]] + [[], []])[:2]
        if any(re.search("[0-9]", cell) and not _is_unit(cell) for cell in first):
            return False
        # A label such as "m" is told from a unit by the label below it.
        return any(
            _is_unit(cell) and (not second or _may_be_number(second[k]))
            for k, cell in enumerate(first)
        )

    def _split(self, line: str) -> list[str]:
        return next(split_rows([line], self.delimiter), [])[: MOST_COLUMNS + 1]

    def _names(self, at: int) -> list[str]:
        """A line as a header. In a comment, the sign is dropped unless it is a column's name."""
        if not self.marked[at]:
            return self.rows[at]
        bare = filled(self._split(self.lines[at].lstrip("#%/> \t")))
        return self.rows[at] if len(bare) < len(self.rows[at]) and self.delimiter != " " else bare

    def _names_axis(self, cell: str) -> bool:
        return cell[:1].isalpha() and len(cell) <= LONGEST_VALUE and self.hints.is_axis(cell)

    def _titles(self, before: int) -> list[str]:
        return [self.lines[i].strip()[:LONGEST_VALUE] for i in self.body if i < before]

    def _picked(self, at: int, columns: Iterable[int]) -> list[str]:
        return ["".join(self.rows[at][k : k + 1]) for k in columns]

    def _fits(self, at: int, names: list[str], columns: list[int]) -> bool:
        """Whether a row could stand under this header."""
        count = len(self.rows[at])
        is_full = count == len(names) or (
            len(self.cells[at]) > 1 and count < len(names) and self.delimiter != " "
        )
        cells = self._picked(at, columns)  # some of which may be labels
        return is_full and (all(map(_may_be_number, cells)) or any(map(_is_value, cells)))

    def _has_coordinates(self, at: int) -> bool:
        """Whether the columns that were given by number hold numbers or gaps."""
        if len(self.cells[at]) <= max(self.hints.indices, default=len(self.cells[at])):
            return False
        cells = self._picked(at, self.hints.indices)
        return any(map(_is_value, cells)) or all(map(is_blank, cells))

    def _is_data(self, at: int) -> bool:
        """Whether most of a line's cells are numbers, angles or dates."""
        return 2 * sum(map(_is_value, self.rows[at])) > len(self.rows[at])


def _is_value(cell: str) -> bool:
    """Whether a cell is a number, an angle or a date."""
    if len(cell) > LONGEST_VALUE:
        return False
    if re.fullmatch(r"[0-9]{1,4}[-/.][0-9]{1,2}[-/.][0-9]{1,4}[-0-9T:. Z+]*|(?i:nan)", cell):
        return True
    cell = cell.replace(",", ".")
    is_angle = any(parse_angle(cell, sides) is not None for sides in (NORTH_SOUTH, EAST_WEST))
    return is_angle or (parse_number(cell) is not None and not is_blank(cell))


def _may_be_number(cell: str) -> bool:
    return is_blank(cell) or bool(re.search("[0-9]", cell))


def _is_unit(cell: str) -> bool:
    if len(cell) > LONGEST_VALUE:
        return False
    units = units_in(cell)
    if is_blank(units) or not re.match(r"[^\W\d]|[°%]", units):
        return False
    is_zone = units.upper() in ("UTC", "GMT") or is_other_zone(units)
    # N48 is a latitude, though it would pass for a power.
    return is_zone or is_time_since(units) or (is_known(units) and not _is_value(units))


def units_in(cell: str) -> str:
    """A cell of a row of units, without any brackets around it."""
    name, units = name_and_units(cell)
    return cell if name else units
