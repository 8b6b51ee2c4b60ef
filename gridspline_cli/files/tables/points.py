"""A table's rows as points: the numbers in its coordinate columns."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import pyarrow as pa

from gridspline_cli.engine.arrays import Array
from gridspline_cli.engine.threads import in_threads
from gridspline_cli.errors import CallError, DataError, GridsplineError, UnreadableValue
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.interpolation.planner import Interpolation
from gridspline_cli.files.formats.netcdf_writer import legal_name
from gridspline_cli.files.tables import cell_values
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


class Points:
    """A table, read as coordinates, and the `interpolation` that they ask for."""

    def __init__(
        self,
        table: Table,
        columns: dict[str, int],
        day_and_time: tuple[int, int] | None,
        grid: Grid,
    ) -> None:
        self.table, self.columns, self._day_and_time = table, columns, day_and_time
        axes = {index: grid.names.label(dim) for dim, index in columns.items()}
        names = [*(table.names or ()), *[""] * table.width][: table.width]
        self.names = [name or axes.get(k, f"column_{k + 1}") for k, name in enumerate(names)]
        labels = {dim: legal_name(self.names[index]) for dim, index in columns.items()}
        self.interpolation = Interpolation(grid, labels, self.names)
        self.coordinates = self.interpolation.coordinates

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
                c = self.coordinates[dim]
                with self._naming(start, index, self.table.fault):
                    numbers = batch.numbers[dim] = self._read(c, batch, plains.get(index))
                if c.axis.outside == "error":
                    with self._naming(start, index, DataError):
                        c.place(numbers)
            start += len(batch)
            yield batch

    def _read(self, c: Coordinate, batch: Batch, numbers: Array | None) -> Array:
        index = self.columns[c.dim]
        if c.clock and self._day_and_time and index in self._day_and_time:
            joined = cell_values.moments(*(batch.columns[i] for i in self._day_and_time))
            if joined is not None:
                return cell_values.read_column(c, joined)
            if index == self._day_and_time[0] or numbers is not None:
                both = " and ".join(self.names[i] for i in self._day_and_time)
                raise CallError(
                    f"{self.table.where}: the columns {both} are not a date and a time of day, "
                    f"such as 09:30; choose one with --column {c.name}=NAME"
                )
        return (
            cell_values.read_column(c, batch.columns[index]) if numbers is None else c.read(numbers)
        )

    def _use_decimal_points(self, batch: Batch, delimiter: str) -> None:
        """Turn decimal commas into points, unless one of the two may be grouping thousands."""
        own = {index: batch.columns[index] for index in self.columns.values()}
        if not (doubtful := cell_values.doubtful_marks(own, delimiter)):
            return
        for dim, index in self.columns.items():
            is_angle = self.coordinates[dim].meaning in ("lat", "lon")  # which has no thousands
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
