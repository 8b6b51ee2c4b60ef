"""A table's rows as points: the numbers in its coordinate columns."""

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import pyarrow as pa

from gridspline_cli.engine.arrays import Array
from gridspline_cli.engine.threads import in_threads
from gridspline_cli.errors import (
    CallError,
    DataError,
    GridsplineError,
    OutsidePoint,
    UnreadableValue,
)
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.axes.reader import CoordinateReader
from gridspline_cli.fields.cf.coordinate_kinds import bare_name
from gridspline_cli.files.tables import cell_values
from gridspline_cli.files.tables.column_units import check_unit
from gridspline_cli.files.tables.table import Table


@dataclass
class Batch:
    """Some rows of a table, and their coordinates by axis."""

    start: int
    columns: list[pa.Array]
    numbers: dict[str, Array]
    #: The columns of text that are known to hold plain numbers.
    plain: set[int]

    def __len__(self) -> int:
        return len(self.columns[0])


class PointReader:
    """A table whose coordinate columns are read as numbers.

    `columns` has the index of the column for each of the `coordinates`, under the same key. The
    keys in `guessed` were matched by the column's name; the others were given by --column.
    """

    def __init__(
        self,
        table: Table,
        columns: dict[str, int],
        coordinates: Mapping[str, Coordinate],
        guessed: Collection[str],
    ) -> None:
        self.table, self.columns, self.coordinates = table, columns, coordinates
        for key in guessed:
            check_unit(table, columns[key], coordinates[key])
        self._day_and_time = _day_and_time(table, [columns[key] for key in guessed])
        self._readers = {key: CoordinateReader(c) for key, c in coordinates.items()}
        axes = {index: coordinates[key].name for key, index in columns.items()}
        names = [*(table.names or ()), *[""] * table.width][: table.width]
        #: A name for every column.
        self.names = [name or axes.get(k, f"column_{k + 1}") for k, name in enumerate(names)]

    @contextmanager
    def naming_rows(self, start: int) -> Iterator[None]:
        """Give a point that is refused its row, among points that begin at the row `start`."""
        try:
            yield
        except OutsidePoint as error:
            column = self.names[self.columns[error.key]]
            raise DataError(f"{self.table.cell(start + error.index, column)}: {error}") from None

    def batches(self, rows: int, threads: int) -> Iterator[Batch]:
        """Up to `rows` points at a time. A fault names its row and column."""
        start, indices = 0, list(self.columns.values())
        for columns in self.table.batches(rows):
            found = in_threads(cell_values.plain_numbers, [columns[i] for i in indices], threads)
            plains = {i: x for i, x in zip(indices, found, strict=True) if x is not None}
            batch = Batch(start, columns, {}, set(plains))
            if self.table.delimiter and len(plains) < len(indices):
                self._use_decimal_points(batch, self.table.delimiter)
            for dim, index in self.columns.items():
                with self._naming(start, index, self.table.fault):
                    batch.numbers[dim] = self._read(dim, batch, plains.get(index))
            start += len(batch)
            yield batch

    def _read(self, key: str, batch: Batch, numbers: Array | None) -> Array:
        index, c, reader = self.columns[key], self.coordinates[key], self._readers[key]
        if c.time_units and self._day_and_time and index in self._day_and_time:
            joined = cell_values.moments(*(batch.columns[i] for i in self._day_and_time))
            if joined is not None:
                return cell_values.read_column(reader, joined)
            if index == self._day_and_time[0] or numbers is not None:
                both = " and ".join(self.names[i] for i in self._day_and_time)
                raise CallError(
                    f"{self.table.where}: the columns {both} are not a date and a time of day, "
                    f"such as 09:30; choose one with --column {c.name}=NAME"
                )
        return (
            cell_values.read_column(reader, batch.columns[index])
            if numbers is None
            else reader.read(numbers)
        )

    def _use_decimal_points(self, batch: Batch, delimiter: str) -> None:
        """Turn decimal commas into points, unless one of the two may be grouping thousands."""
        own = {index: batch.columns[index] for index in self.columns.values()}
        if not (doubtful := cell_values.doubtful_marks(own, delimiter)):
            return
        for dim, index in self.columns.items():
            is_angle = self.coordinates[dim].kind in ("lat", "lon")  # which has no thousands
            if doubtful[index].any() and not is_angle:
                row = int(doubtful[index].argmax())
                raise DataError(
                    f"{self.table.cell(batch.start + row, self.names[index])}: "
                    f"{own[index][row].as_py()!r} is ambiguous: its mark may be decimal, or group "
                    "thousands. Use decimal points, and no grouping"
                )
        batch.columns = [
            cell_values.with_decimal_points(c, k in own) for k, c in enumerate(batch.columns)
        ]

    @contextmanager
    def _naming(self, start: int, column: int, kind: type[GridsplineError]) -> Iterator[None]:
        """Give a value that cannot be read its row and column."""
        try:
            yield
        except UnreadableValue as error:
            raise kind(
                f"{self.table.cell(start + error.index, self.names[column])}: {error}"
            ) from None


_TIME_OF_DAY = r"(time|hour|hr)([ _]?(utc|gmt|z))?|utc|hhmm"


def _day_and_time(table: Table, used: Collection[int]) -> tuple[int, int] | None:
    """The columns of a date and of a time of day, if one of them was taken for an axis."""
    words = list(map(bare_name, table.names or ()))
    times = [k for k, word in enumerate(words) if re.fullmatch(_TIME_OF_DAY, word)]
    if "date" in words and times and {words.index("date"), times[0]} & set(used):
        return words.index("date"), times[0]
    return None
