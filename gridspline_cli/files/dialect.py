"""How a text table is laid out: its delimiter, its header, and where its rows begin."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from gridspline_cli.fields.quantities import is_blank

#: In the order in which they are preferred. A space stands for any run of blanks.
DELIMITERS = (",", "\t", ";", "|", " ")
#: GMT begins each segment of a track with ">".
COMMENTS: tuple[str, ...] = ("#", "%", "//", ">")
_NUMBER = re.compile(r"[-+\u2212]?[0-9]*[.,]?[0-9]+\.?(?:[ed][-+]?[0-9]+)?\s*°?\s*[nsew]?", re.I)
_PROSE = {"and", "in", "of", "are", "is", "the"}
_UNIT = re.compile(r"[(\[]?(deg\w*|°[ne]?|utc|m|km|hpa)[)\]]?", re.I)


class Dialect(NamedTuple):
    """`names` is None if there is no header; `skip` counts the lines above the first row."""

    delimiter: str
    names: list[str] | None
    width: int
    skip: int
    comments: tuple[str, ...] = COMMENTS


def split_rows(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """The trimmed cells of each row."""
    if delimiter == " ":
        lines = (line.strip().replace("\t", " ").replace("\xa0", " ") + "\n" for line in lines)
    for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True):
        yield [cell.strip() for cell in row]


def filled(cells: list[str]) -> list[str]:
    """A row without the empty cells at its end."""
    return cells[: max((k for k, cell in enumerate(cells, 1) if cell), default=0)]


def dialect_of(lines: list[str], is_axis: Callable[[str], bool]) -> Dialect:
    """The layout of a table that begins with these lines. `is_axis` knows a header's words."""
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0]) if lines else None
    if declared:
        lines = ["", *lines[1:]]
    tables = [_Split(lines, d) for d in ([declared[1]] if declared else DELIMITERS)]
    headers = [found for table in tables for found in table.headers(is_axis)]
    if headers:
        return max(headers, key=lambda found: found[0])[1]
    return max(tables, key=lambda table: table.numeric_share).unnamed()


class _Split:
    """The first lines, under one delimiter."""

    def __init__(self, lines: list[str], delimiter: str) -> None:
        self.delimiter = delimiter
        self.marked = [line.lstrip().startswith(COMMENTS) for line in lines]
        self.rows = [filled(next(split_rows([line], delimiter), [])) for line in lines]
        self.bare = [
            filled(next(split_rows([line.lstrip().lstrip("#%/> \t")], delimiter), []))
            for line in lines
        ]
        self.body = [i for i, row in enumerate(self.rows) if row and not self.marked[i]]

    def headers(self, is_axis: Callable[[str], bool]) -> Iterator[tuple[tuple[int, ...], Dialect]]:
        """Each line that names an axis, with how well it serves as the header."""
        for at, marked in enumerate(self.marked):
            names = self.bare[at] if marked else self.rows[at]
            if marked and len(self.bare[at]) < len(self.rows[at]) and self.delimiter != " ":
                names = self.rows[at]  # its first column is called "#"
            columns = [k for k, name in enumerate(names) if name[:1].isalpha() and is_axis(name)]
            if not columns:
                continue
            below, comments, skip = [i for i in self.body if i > at], COMMENTS, at + 1
            tagged = [i for i in range(skip, len(self.rows)) if self.marked[i]]
            if not below and not marked and any(self._fits(i, names, columns) for i in tagged):
                below, comments = tagged, ()  # every row begins with such a sign, as in "#7"
            if below and all(
                _UNIT.fullmatch("".join(self.rows[below[0]][k : k + 1])) for k in columns
            ):
                skip = below.pop(0) + 1
            fits = self._fits(below[0], names, columns) if below else not marked
            is_first = not any(map(self._is_numeric, (i for i in self.body if i < at)))
            if not marked or (fits and is_first and _PROSE.isdisjoint(names)):
                width = max([len(names), *(len(self.rows[i]) for i in below[:1] if fits)])
                score = (fits and is_first, len(columns), not marked, is_first)
                yield score, Dialect(self.delimiter, names, width, skip, comments)

    @property
    def numeric_share(self) -> float:
        """How much of the last rows this delimiter leaves as numbers."""
        cells = [cell for i in self.body[-20:] for cell in self.rows[i]]
        return sum(map(_is_value, cells)) / max(len(cells), 1)

    def unnamed(self) -> Dialect:
        """The layout if no line names an axis: rows begin where numbers do."""
        widths = Counter(len(self.rows[i]) for i in reversed(self.body))
        width = widths.most_common(1)[0][0] if widths else 0
        first = next((i for i in self.body if self._is_numeric(i)), None)
        if first is None:
            first = next(
                (i for i in self.body if any(map(_is_value, self.rows[i]))), len(self.rows)
            )
        above = [i for i in self.body if i < first and len(self.rows[i]) == width]
        if above and not any(map(_is_value, self.rows[above[-1]])):
            return Dialect(self.delimiter, self.rows[above[-1]], width, above[-1] + 1)
        # A full row that holds some number is data, however faulty: it must not pass for a title.
        return Dialect(
            self.delimiter,
            None,
            width,
            min([first, *(i for i in above if any(map(_is_value, self.rows[i])))]),
        )

    def _fits(self, at: int, names: list[str], columns: list[int]) -> bool:
        row = self.rows[at]
        cells = ["".join(row[k : k + 1]) for k in columns]
        is_full = len(row) == len(names) or (
            len(row) < len(names) and self.delimiter != " " and len(row) > 1
        )
        return is_full and all(is_blank(cell) or re.search("[0-9]", cell) for cell in cells)

    def _is_numeric(self, at: int) -> bool:
        row = self.rows[at]
        return 2 * sum(map(_is_value, row)) > len(row)


def _is_value(cell: str) -> bool:
    return bool(
        _NUMBER.fullmatch(cell) or re.fullmatch(r"[0-9]{4}-[0-9]{2}[-0-9T:. Z+]*|nan|NaN", cell)
    )
