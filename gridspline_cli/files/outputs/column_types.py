"""A first pass over a table, for formats that must know its length and types before any row."""

import pyarrow as pa
import pyarrow.compute as pc

from gridspline_cli.files.tables.points import Batch, PointReader

#: Text becomes a number only if nothing is lost: not ``007``, nor more digits than float64 holds.
_WHOLE = r"^(0|-?[1-9][0-9]{0,17})$"
_REAL = r"^(|(?i:nan)|-?(0|[1-9][0-9]{0,14})([%s][0-9]+([eE][-+]?[0-9]{1,2})?)?)$"
#: float64 holds every integer below this.
_EXACT_INTEGERS = 2**53


class ColumnTypes:
    """The `count` of a table's rows and, if `typed`, the type that each column is written in.

    A column of text becomes integers or floats if every cell is such. Integers with gaps become
    floats, or text if floats would round them. The table is read `rows` at a time.
    """

    def __init__(self, points: PointReader, rows: int, typed: bool) -> None:
        self.points, self.count = points, 0
        table, coordinates = points.table, points.coordinates
        # Dates and labels stay as they are, and so do numbers in the units that their name gives.
        texts = {
            k
            for key, k in points.columns.items()
            if coordinates[key].time_units or coordinates[key].labels
        }
        self._keys = {
            k: key for key, k in points.columns.items() if k not in texts | points.converted
        }
        others = set(range(table.width)) - texts - set(self._keys) if typed else set()
        self._types = dict.fromkeys(others, pa.int64()) if table.delimiter else {}
        with_gaps, too_large = set(), set()
        for columns in table.batches(rows):
            self.count += len(columns[0])
            for index in others:
                column = columns[index]
                if index in self._types:
                    self._narrow(index, column)
                elif pa.types.is_integer(column.type):
                    if column.null_count:
                        with_gaps.add(index)
                    if any(
                        abs(x or 0) >= _EXACT_INTEGERS for x in pc.min_max(column).as_py().values()
                    ):
                        too_large.add(index)
        self._types |= {k: pa.string() if k in too_large else pa.float64() for k in with_gaps}

    def typed(self, batch: Batch) -> list[pa.Array]:
        """A batch's columns in their types. A coordinate of text becomes its numbers."""
        columns = []
        for index, column in enumerate(batch.columns):
            is_text = pa.types.is_string(column.type)
            if is_text and index in self._keys:
                column = pa.array(batch.numbers[self._keys[index]], pa.float64())
            elif index in self._types:
                if is_text:
                    with_points = pc.replace_substring(column, ",", ".")
                    column = pc.if_else(pc.equal(column, ""), None, with_points)
                column = pc.cast(column, self._types[index], safe=False)
            columns.append(column)
        return columns

    def _narrow(self, index: int, texts: pa.Array) -> None:
        """Give up integers for a column of text, and then floats, if these cells are not such."""
        if self._types[index] == pa.int64() and not _all(texts, _WHOLE):
            self._types[index] = pa.float64()
        marks = ".," if self.points.table.delimiter == ";" else "."
        if self._types[index] == pa.float64() and not _all(texts, _REAL % marks):
            del self._types[index]


def _all(column: pa.Array, pattern: str) -> bool:
    return pc.all(pc.match_substring_regex(column, pattern)).as_py() is not False
