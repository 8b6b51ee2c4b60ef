"""A table's rows as points: the numbers in its coordinate columns.

Start with `PointReader`, at the end. For each batch of rows it turns decimal commas into points
(`DecimalCommas`), joins a date to its time of day (`DateAndTime`), and parses the cells
(`cell_values`).
"""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gridspline_cli.engine.arrays import Array, Indices, Mask
from gridspline_cli.engine.threads import in_threads
from gridspline_cli.errors import CallError, DataError, OutsidePoint, UnreadableValue
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.axes.typed_values import CoordinateReader, GivenUnits, is_other_zone
from gridspline_cli.fields.cf.coordinates import bare_name
from gridspline_cli.fields.cf.units import TICKS, is_time_since, tick_of
from gridspline_cli.fields.text import (
    GROUPED_BY_COMMA,
    GROUPED_BY_POINT,
    ambiguous_mark,
    name_and_units,
)
from gridspline_cli.files.formats.csv_writer import text_of
from gridspline_cli.files.tables.table import Table
from gridspline_cli.notes import note

#: A cast that fails still visits every cell, and slowly, so this many are tried first.
_TRIAL_CELLS = 64


@dataclass(frozen=True)
class CellValues:
    """The values of some cells: numbers, datetime64s, timedelta64s, or else the distinct texts."""

    values: Array
    #: Each cell's index into `values`, or -1 for a gap. None if the cells are `values` itself.
    indices: Indices | None = None

    @property
    def are_texts(self) -> bool:
        """Whether the cells are left for the reader to parse."""
        return self.values.dtype.kind == "O"

    def read(self, reader: CoordinateReader) -> Array:
        """A number for each cell. An `UnreadableValue` has the index of a cell."""
        try:
            numbers = reader.read(self.values)
        except UnreadableValue as error:
            if self.indices is None:
                raise
            raise UnreadableValue(str(error), int((self.indices == error.index).argmax())) from None
        if self.indices is not None:
            return np.append(numbers, np.nan)[self.indices]
        # Integers become floats in every batch, since any later one may have a gap.
        return numbers if numbers.dtype.kind == "f" else numbers.astype(np.float64)


def cell_values(column: pa.Array, c: Coordinate) -> CellValues:
    """The values in a column of any type, which holds the coordinate `c`.

    pyarrow parses plain numbers and ISO dates a hundred times faster than Python does, so it is
    tried first. It accepts only spellings that a `CoordinateReader` would, and gives them the same
    values, so a cell's value does not depend on which of the two parses its column.
    """
    kind = column.type
    if not c.labels:
        if pa.types.is_integer(kind) and column.null_count:  # floats would lose digits
            is_valid = column.is_valid().to_numpy(zero_copy_only=False)
            indices = np.where(is_valid, is_valid.cumsum() - 1, -1)
            return CellValues(column.drop_null().to_numpy(), indices)
        is_number = pa.types.is_floating(kind) or pa.types.is_integer(kind)
        if is_number or (pa.types.is_temporal(kind) and not pa.types.is_time(kind)):
            return CellValues(column.to_numpy(zero_copy_only=False))
    texts = text_of(column)
    if not c.labels and (parsed := _parsed(texts, bool(c.time_units))) is not None:
        return CellValues(parsed)
    coded = texts.dictionary_encode()
    return CellValues(np.array(coded.dictionary.to_pylist(), object), coded.indices.to_numpy())


def matches(texts: pa.Array, pattern: str) -> Mask:
    """Which of some texts contain a regular expression."""
    return pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False)


def _parsed(texts: pa.Array, may_be_dates: bool) -> Array | None:
    """The values, if all texts but the empty ones are plain numbers, or all are ISO dates."""
    if pc.min(pc.binary_length(texts)).as_py() == 0:
        texts = pc.if_else(pc.equal(texts, ""), None, texts)
    numbers = _cast(texts, pa.float64())
    if numbers is None and may_be_dates:
        return _cast(pc.utf8_rtrim(texts, "Z"), pa.timestamp("us"))
    return numbers


def _cast(texts: pa.Array, kind: pa.DataType) -> Array | None:
    try:
        pc.cast(texts[:_TRIAL_CELLS], kind)
        return pc.cast(texts, kind).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None


# --- A time that a table gives in two columns: a date, and a time of day.

_TIME_NAME = r"(time|hour|hr)([ _]?(utc|gmt|z))?|utc|hhmm"
_GAP = r"(?i:|nan|na|#?n/a|null)"
_TIME_OF_DAY = rf"^([0-9]{{1,2}}:[0-9]{{2}}.*|[0-9]{{1,4}}|{_GAP})$"
#: Three parts that may be a day, a month and a year, or a date as 20011231T1830.
_DATE = r"\w[-/ .]\w+[-/ .,]+[0-9]|[0-9]{8}T"
#: How a date ends that was stored as an instant, at midnight in UTC.
_MIDNIGHT = r"[ T]00:00(:00(\.0*)?)?(Z|\+00:?00)?$"


class DateAndTime:
    """The columns `date` and `time` of a table. `survey` every batch before joining any.

    A time of day is written as 09:30, as the hour 9, or as HHMM. A spreadsheet drops the leading
    zeros of HHMM, so 15 is 00:15 if the column has a 130 anywhere, and 15:00 if it has none.
    """

    def __init__(self, table: Table, date: int, time: int) -> None:
        self._table, self.date, self.time = table, date, time
        self._names = [(table.names or [])[index] for index in (date, time)]
        self._units = table.units(time)
        self._is_hhmm = "hhmm" in (bare_name(self._names[1]), self._units.lower())
        #: What keeps the two columns from being joined, for a message; "" if nothing does.
        self._obstacle = ""
        if is_time_since(self._units) or tick_of(self._units) not in (None, TICKS["h"]):
            self._obstacle = f"{self._names[1]} is in {self._units}"
        self._time_has_dates = False

    @property
    def can_join(self) -> bool:
        """Whether every row has a date alone, and a time of day."""
        return not self._obstacle

    @classmethod
    def beside(cls, table: Table, index: int) -> "DateAndTime | None":
        """The pair of columns that the column `index` is one of, by their names."""
        words = list(map(bare_name, table.names or ()))
        times = [k for k, word in enumerate(words) if re.fullmatch(_TIME_NAME, word)]
        if "date" in words and times and index in (words.index("date"), times[0]):
            return cls(table, words.index("date"), times[0])
        return None

    def survey(self, columns: Sequence[pa.Array]) -> None:
        """Learn from a batch of rows."""
        dates, times = self._texts(columns)
        if self.can_join and (odd := ~matches(times, _TIME_OF_DAY) | matches(dates, ":")).any():
            row = int(odd.argmax())
            self._obstacle = f"one row has {dates[row].as_py()!r} and {times[row].as_py()!r}"
        self._is_hhmm |= bool(matches(times, r"^[0-9]{3,4}$").any())
        self._time_has_dates |= bool(matches(times, _DATE).any())

    def check(self, index: int, name: str) -> None:
        """After the survey, refuse the pair unless it joins or its column `index` can stand alone.

        `name` is that of the coordinate.
        """
        where = self._table.where
        if not self.can_join and not (index == self.time and self._time_has_dates):
            raise CallError(
                f"{where}: the columns {' and '.join(self._names)} are not a date and a time of "
                f"day, such as 09:30: {self._obstacle}. Choose one with --column {name}=NAME"
            )
        for column in (self.date, self.time) if self.can_join else (self.time,):
            if is_other_zone(units := self._table.units(column)):
                raise DataError(
                    f"{where}: the column {(self._table.names or [])[column]} is not converted "
                    f"from {units}, and {name} needs UTC, or a zone in each cell"
                )

    def joined(self, columns: Sequence[pa.Array]) -> pa.Array:
        """A batch's dates and times as one column of text, which is empty where either is."""
        dates, times = self._texts(columns)
        is_gap = matches(dates, f"^{_GAP}$") | matches(times, f"^{_GAP}$")
        if self._is_hhmm:
            times = pc.utf8_lpad(times, 4, "0")
        return pc.if_else(is_gap, "", pc.binary_join_element_wise(dates, times, " "))

    def _texts(self, columns: Sequence[pa.Array]) -> tuple[pa.Array, pa.Array]:
        dates = pc.replace_substring_regex(text_of(columns[self.date]), _MIDNIGHT, "")
        return dates, text_of(columns[self.time])


# --- Decimal commas in a text table, told apart from marks that group thousands.

#: A number with a decimal comma, as the parts before and after it. It may have a hemisphere.
_COMMA = r"^([NSEWnsew ]*[-+\x{2212}]?[0-9]*),([0-9]+(?:[eE][-+]?[0-9]+)?[ °]*[NSEWnsew]?)$"
_COMMA_OR_WHOLE = rf"{_COMMA}|^[-+]?[0-9]*$"
_POINT = r"^[-+]?[0-9]*\.[0-9]"


class DecimalCommas:
    """What the whole of a table shows about its commas. `survey` every batch before using it.

    A table has decimal commas if a coordinate has one. They then become points in the coordinates,
    and in the other columns that hold nothing but numbers. `coordinates` is keyed by column.
    """

    def __init__(self, coordinates: Mapping[int, Coordinate], width: int, delimiter: str) -> None:
        self._coordinates = {index: c for index, c in coordinates.items() if not c.labels}
        self._delimiter = delimiter
        #: The other columns in which every cell so far is whole, empty or has a decimal comma.
        self._numeric = set(range(width)) - set(coordinates)
        #: The coordinate columns that have a comma.
        self._with_commas: set[int] = set()
        #: Whether a coordinate has a comma that cannot group thousands, or has a decimal point.
        self._has_sure_comma = self._has_point = False

    def survey(self, columns: Sequence[pa.Array]) -> None:
        """Learn from a batch of rows."""
        for index in self._coordinates:
            column = columns[index]
            if (commas := matches(column, _COMMA)).any():
                self._with_commas.add(index)
                self._has_sure_comma |= bool((commas & ~matches(column, GROUPED_BY_COMMA)).any())
            self._has_point = self._has_point or bool(matches(column, _POINT).any())
        self._numeric = {k for k in self._numeric if matches(columns[k], _COMMA_OR_WHOLE).all()}

    def check(self, index: int, column: pa.Array) -> None:
        """Refuse the first cell of a coordinate column whose mark may group thousands."""
        c = self._coordinates.get(index)
        if not self._with_commas or c is None or c.kind in ("lat", "lon"):  # angles have none
            return
        doubtful = matches(column, GROUPED_BY_POINT)
        # Semicolons are the delimiter of the countries that write decimal commas.
        has_other_sign = (
            self._has_sure_comma or len(self._with_commas) > 1 or self._delimiter == ";"
        )
        if self._has_point or not has_other_sign:
            doubtful = doubtful | matches(column, GROUPED_BY_COMMA)
        if doubtful.any():
            row = int(doubtful.argmax())
            raise UnreadableValue(ambiguous_mark(column[row].as_py()), row)

    def as_points(self, columns: Sequence[pa.Array]) -> list[pa.Array]:
        """A batch of rows with decimal points."""
        rewritten = {*self._coordinates, *self._numeric} if self._with_commas else set()
        return [
            pc.replace_substring_regex(column, _COMMA, r"\1.\2") if index in rewritten else column
            for index, column in enumerate(columns)
        ]


# --- Batches of points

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
    def naming_rows(self, rows: slice) -> Iterator[None]:
        """Add its row and column to an `OutsidePoint` among these rows, which --to may repeat."""
        try:
            yield
        except OutsidePoint as error:
            where = "--to"
            if error.key in self.columns:
                row = rows.start + error.index % (rows.stop - rows.start)
                where = self.table.cell(row, self.names[self.columns[error.key]])
            raise DataError(f"{where}: {error}") from None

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
