"""A table's rows as points: the numbers in its coordinate columns."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import pyarrow as pa

from gridspline_cli.engine.arrays import Array
from gridspline_cli.engine.threads import in_threads
from gridspline_cli.errors import DataError, OutsidePoint, UnreadableValue
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.axes.given_units import GivenUnits
from gridspline_cli.fields.axes.reader import CoordinateReader
from gridspline_cli.fields.notes import note
from gridspline_cli.fields.text.quantities import name_and_units
from gridspline_cli.files.tables.cell_values import CellValues, cell_values
from gridspline_cli.files.tables.date_and_time import DateAndTime
from gridspline_cli.files.tables.decimal_commas import DecimalCommas
from gridspline_cli.files.tables.table import Table

#: With fewer rows than this in a batch, memory is so tight that speed is given up already. The
#: table is then read through once beforehand, so that a bad cell leaves no half output, just as if
#: all rows were one batch. A survey, which is made beside a batch, also takes no more at a time.
_MANY_ROWS = 1 << 16


@dataclass
class Batch:
    """Consecutive rows of a table, the first of which is the row `start`, counted from 0."""

    start: int
    #: Every column of the table, as it is to be written.
    columns: list[pa.Array]
    #: For each coordinate, a float for each row: in its units, or the index of a label.
    numbers: dict[str, Array]
    #: The columns that are known to hold only plain numbers or dates, which CSV need not quote.
    plain: set[int]

    def __len__(self) -> int:
        return len(self.columns[0])


class PointReader:
    """A table whose coordinate columns are read as numbers.

    `columns` has the index of the column for each of the `coordinates`, under the same key. The
    keys in `guessed` were matched by the column's name, and the others were given by --column.
    A column's units are converted or refused, unless its key is in `by_number`.

    Some cells can be read only in the light of their whole column: 01/02/2001, 20011231, 1,500, or
    the time of day 15. So that nothing depends on where batches are cut, the first batch that may
    hold such a cell sets off a *survey*, a pass over the whole table that keeps only what it
    decides. A table of plain numbers and ISO dates needs none.
    """

    def __init__(
        self,
        table: Table,
        columns: dict[str, int],
        coordinates: Mapping[str, Coordinate],
        guessed: Collection[str],
        by_number: Collection[str] = (),
    ) -> None:
        self.table, self.columns, self.coordinates = table, columns, coordinates
        by_column = {index: coordinates[key] for key, index in columns.items()}
        #: A name for every column.
        self.names = [
            name or (by_column[k].name if k in by_column else f"column_{k + 1}")
            for k, name in enumerate(table.names or [""] * table.width)
        ]
        self._pairs = {
            key: pair
            for key in guessed
            if coordinates[key].time_units and (pair := DateAndTime.beside(table, columns[key]))
        }
        as_they_are = {*by_number, *self._pairs}  # a pair judges its own units
        self._readers = {
            key: CoordinateReader(c, None if key in as_they_are else self._units(key))
            for key, c in coordinates.items()
        }
        #: The columns whose numbers are in other units than their coordinate's.
        self.converted = {columns[key] for key, r in self._readers.items() if r.units.differ}
        for index in self.converted:  # an output's cells stay as typed, so it must say in what
            if name_and_units(name := self.names[index])[1] != table.units(index):
                self.names[index] = f"{name_and_units(name)[0]} [{table.units(index)}]"
        self._commas = None
        if table.delimiter and table.may_have_decimal_commas():
            self._commas = DecimalCommas(by_column, table.width, table.delimiter)
        self._is_surveyed = False

    def coordinate_name(self, key: str) -> str:
        """A name for a coordinate's numbers: its column's, less any units that they are not in."""
        index = self.columns[key]
        name = self.names[index]
        return name_and_units(name)[0] if index in self.converted else name

    @contextmanager
    def naming_rows(self, start: int) -> Iterator[None]:
        """Add its row and column to an `OutsidePoint` among points from the row `start` on."""
        try:
            yield
        except OutsidePoint as error:
            column = self.names[self.columns[error.key]]
            raise DataError(f"{self.table.cell(start + error.index, column)}: {error}") from None

    def batches(self, rows: int, threads: int) -> Iterator[Batch]:
        """Up to `rows` points at a time. An error names the table's first cell that is refused."""
        if rows < _MANY_ROWS:
            for _ in self._batches(rows, threads):
                pass
        yield from self._batches(rows, threads)

    def _batches(self, rows: int, threads: int) -> Iterator[Batch]:
        if self._commas or self._pairs:
            self._survey(rows)
        start = 0
        for columns in self.table.batches(rows):
            batch = self._batch(start, columns, rows, threads)
            start += len(batch)
            yield batch

    def _batch(self, start: int, typed: list[pa.Array], rows: int, threads: int) -> Batch:
        columns = self._commas.as_points(typed) if self._commas else typed
        found = in_threads(lambda key: self._cell_values(key, columns), list(self.columns), threads)
        cells = dict(zip(self.columns, found, strict=True))
        if not self._is_surveyed and any(self._needs_survey(*item) for item in cells.items()):
            self._survey(rows)
        numbers = {}
        for key, index in self.columns.items():
            try:
                if self._commas:
                    self._commas.check(index, typed[index])
                numbers[key] = cells[key].read(self._readers[key])
            except UnreadableValue as error:
                # A larger batch would have met any row of the wrong length first, and a smaller
                # one any earlier bad cell. Each of these raises its own error.
                self._survey(rows)
                if error.index:
                    self._batch(start, [column[: error.index] for column in typed], rows, threads)
                cell = self.table.cell(start + error.index, self.names[index])
                raise self.table.fault(f"{cell}: {error}") from None
        plain = [key for key in cells if not cells[key].are_texts and key not in self._pairs]
        return Batch(start, columns, numbers, {self.columns[key] for key in plain})

    def _cell_values(self, key: str, columns: Sequence[pa.Array]) -> CellValues:
        pair = self._pairs.get(key)
        column = pair.joined(columns) if pair else columns[self.columns[key]]
        return cell_values(column, self.coordinates[key])

    def _needs_survey(self, key: str, cells: CellValues) -> bool:
        if cells.are_texts:
            return bool(self.coordinates[key].time_units)
        return self._readers[key].needs_survey(cells.values)

    def _survey(self, rows: int) -> None:
        """Decide how each column is read, unless that is done."""
        if self._is_surveyed:
            return
        rows = min(rows, _MANY_ROWS)
        times = [key for key in self.columns if self.coordinates[key].time_units]
        # Commas and pairs come first, since they decide what the cells of a time are.
        layouts: list[DateAndTime | DecimalCommas] = list(self._pairs.values())
        if self._commas:
            layouts.append(self._commas)
        if layouts or not times:
            for columns in self.table.batches(rows):
                for layout in layouts:
                    layout.survey(columns)
        for key, pair in self._pairs.items():
            pair.check(self.columns[key], self.coordinates[key].name)
        self._pairs = {key: pair for key, pair in self._pairs.items() if pair.can_join}
        if times:
            for typed in self.table.batches(rows):
                columns = self._commas.as_points(typed) if self._commas else typed
                for key in times:
                    self._readers[key].survey(self._cell_values(key, columns).values)
        self._is_surveyed = True

    def _units(self, key: str) -> GivenUnits:
        table, index, c = self.table, self.columns[key], self.coordinates[key]
        subject = f"{table.where}: the column {self.names[index]}"
        units = GivenUnits(
            c,
            {**table.attributes(index), "units": table.units(index)},
            subject,
            f"Convert it or, if it is right as it is, give --column {c.name}={index + 1}",
        )
        if units.differ and (units.have_origin or not c.time_units):  # else a warning says more
            note(f"{subject} is converted from {units.units} to {c.units or 'degrees'}")
        return units
