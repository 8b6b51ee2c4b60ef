"""A first pass over a table, for formats that must know its length and types before any row."""

import pyarrow as pa
import pyarrow.compute as pc

from gridspline_cli.files.tables.points import Batch, PointReader

#: Text becomes a number only if nothing is lost: not ``007``, nor more digits than float64 holds.
_WHOLE = r"^(0|-?[1-9][0-9]{0,17})$"
_REAL = r"^(|(?i:nan)|-?(0|[1-9][0-9]{0,14})([%s][0-9]+([eE][-+]?[0-9]{1,2})?)?)$"


class ColumnTypes:
    """The number of rows and, if `typed`, the type that each column can take."""

    def __init__(self, points: PointReader, rows: int, typed: bool) -> None:
        self.points, self.count = points, 0
        table = points.table
        is_text = table.delimiter is not None
        self._kinds = [pa.int64() if is_text and typed else None] * table.width
        for columns in table.batches(rows):
            self.count += len(columns[0])
            for index, column in enumerate(columns):
                if pa.types.is_integer(column.type) and column.null_count:
                    is_exact = abs(pc.max(pc.abs(column)).as_py() or 0) < 2**53
                    was_exact = self._kinds[index] != pa.string()
                    self._kinds[index] = pa.float64() if is_exact and was_exact else pa.string()
                elif is_text and index not in points.columns.values():
                    if self._kinds[index] == pa.int64() and not _all(column, _WHOLE):
                        self._kinds[index] = pa.float64()
                    real = _REAL % (".," if table.delimiter == ";" else ".")
                    if self._kinds[index] == pa.float64() and not _all(column, real):
                        self._kinds[index] = None

    def typed(self, batch: Batch) -> list[pa.Array]:
        """A batch's columns in their types. Coordinates are numbers, unless they are dates."""
        columns, dims = [], {index: dim for dim, index in self.points.columns.items()}
        for index, (column, kind) in enumerate(zip(batch.columns, self._kinds, strict=True)):
            is_text = pa.types.is_string(column.type)
            if index in dims:
                if is_text and not self.points.coordinates[dims[index]].time_units:
                    column = pa.array(batch.numbers[dims[index]], pa.float64())
            elif kind is not None:
                if is_text:
                    column = pc.if_else(
                        pc.equal(column, ""), None, pc.replace_substring(column, ",", ".")
                    )
                column = pc.cast(column, kind, safe=False)
            columns.append(column)
        return columns


def _all(column: pa.Array, pattern: str) -> bool:
    return pc.all(pc.match_substring_regex(column, pattern)).as_py() is not False
