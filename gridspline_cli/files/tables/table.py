"""What the commands need of a table of points, whatever its format.

`Table` is the interface. `rebatched` and `column_of` help its subclasses to make batches of pyarrow
columns, and `AtOptionTable` is the simplest of those.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import xarray as xr

from gridspline_cli.engine.arrays import Array, Mask
from gridspline_cli.engine.threads import ranges
from gridspline_cli.errors import CallError, DataError, GridsplineError, listing
from gridspline_cli.fields.axes.coordinate import coordinate_numbers
from gridspline_cli.fields.cf.packing import Packing, coordinate_values
from gridspline_cli.fields.cf.time import TimeUnits
from gridspline_cli.fields.text import name_and_units

#: About the bytes that a typed cell takes: 8 for a number, and more for a short text.
CELL_BYTES = 24
#: A reader takes about this many bytes of rows at a time, and `rebatched` joins such parts.
PART_BYTES = 4 << 20
#: A batch must fit pyarrow's 32-bit offsets.
_MOST_BATCH_BYTES = 1 << 29
#: A file may leave out this many cells, or this many for each that it gives.
_MOST_ABSENT, _ABSENT_FOR_EACH = 20_000_000, 10
#: NumPy's types of dates and durations that pyarrow has too.
_ARROW_TIMES = {"M8[D]", *(f"{k}8[{unit}]" for k in "Mm" for unit in ("s", "ms", "us", "ns"))}


class ColumnHints(NamedTuple):
    """What a reader is told about the coordinate columns, so that it can find them in a file."""

    #: Whether a word is the name of a coordinate.
    is_axis: Callable[[str], bool]
    #: The columns that ``--column`` gave by number, counted from 0.
    indices: frozenset[int]


class Table:
    """Rows that are read in batches, each batch as one pyarrow array for each column.

    A table can be read more than once, and one pass may begin while another is under way. A
    column's type and cells do not depend on the size of the batches.
    """

    #: What messages call the table, such as its path.
    where: str
    #: The columns' names, or None if they have none.
    names: list[str] | None
    #: The number of columns.
    width: int
    #: About the bytes of one row in memory. Where rows turn out longer, a batch has fewer.
    row_bytes: int
    #: What separates the cells of a text table, which are all text. None if columns have types.
    delimiter: str | None = None
    #: The error for a cell that cannot be read.
    fault: type[GridsplineError] = DataError

    def batches(self, rows: int) -> Iterator[list[pa.Array]]:
        """The columns of up to `rows` rows at a time. With no rows, there is one empty batch."""
        raise NotImplementedError

    def cell(self, row: int, column: str) -> str:
        """Where a cell is, for a message. Rows are counted from 0."""
        return f"{self.where}, row {row + 1}, column {column}"

    def attributes(self, column: int) -> dict[str, object]:
        """The NetCDF attributes, such as ``long_name``, that the file gives a column."""
        return {}

    def units(self, column: int) -> str:
        """A column's units, from its attributes or from brackets in its name; "" if it has none."""
        in_name = name_and_units(self.names[column])[1] if self.names else ""
        return str(self.attributes(column).get("units", "")).strip() or in_name

    def may_have_decimal_commas(self) -> bool:
        """False if a quick look shows that no cell is a number with a decimal comma."""
        return False


def rebatched(
    parts: Iterator[pa.Table], rows: int, row_bytes: int, schema: pa.Schema
) -> Iterator[list[pa.Array]]:
    """Small tables as batches of `rows` rows, or of fewer if those take over `row_bytes` each."""
    most_bytes = min(rows * row_bytes + PART_BYTES, _MOST_BATCH_BYTES)
    held, count, size, is_first = [schema.empty_table()], 0, 0, True
    for part in parts:
        held.append(part)
        count, size = count + len(part), size + part.nbytes
        while count >= rows or (count and size > most_bytes):
            extra = max(count - rows, 0)  # all in the last part
            last = held.pop()
            held.append(last.slice(0, len(last) - extra))
            columns, held = _joined(held), [last.slice(len(last) - extra)]
            count, size, is_first = extra, held[0].nbytes, False
            yield columns
    if count or is_first:
        columns, held = _joined(held), []
        yield columns


def _joined(parts: list[pa.Table]) -> list[pa.Array]:
    return [column.combine_chunks() for column in pa.concat_tables(parts).columns]


def check_absent_cells(where: str, absent: int, given: int, cause: str) -> None:
    """Refuse a small file that stands for a vast table of empty cells. `cause` has the remedy."""
    if absent > max(_MOST_ABSENT, _ABSENT_FOR_EACH * given):
        raise DataError(
            f"{where} leaves out more than {_MOST_ABSENT:,} cells, which is the limit: {cause}"
        )


def column_of(
    variable: xr.Variable,
    sizes: Mapping[Any, int] | None = None,
    other_times: Sequence[float] = (),
) -> pa.Array:
    """A variable's values, unpacked and broadcast to `sizes` if those are given, as one column.

    Characters are joined along a last dimension that is not in `sizes`. Times become ISO text, so
    that any calendar fits, with the decimals of a second that they and `other_times` need.
    """
    dims, gaps = variable.dims, None
    if variable.dtype.kind not in "iuf":
        values = variable.values
    elif time_units := TimeUnits.of(variable):
        numbers = coordinate_numbers(variable, time_units)[0].astype(float)
        texts = time_units.texts(np.append(numbers, other_times))
        values = np.array(texts[: numbers.size], object).reshape(numbers.shape)
    else:
        values, gaps = _unpacked(variable.compute())
    if values.dtype == "S1" and dims and (dims[-1] not in sizes if sizes else len(dims) > 1):
        values, dims = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0], dims[:-1]
    if values.dtype.kind == "S":
        texts = [x.decode(errors="replace").strip() for x in values.ravel().tolist()]
        values = np.array(texts, object).reshape(values.shape)
    column = _arrow_array(values.ravel(), None if gaps is None else gaps.ravel())
    if sizes is None or tuple(sizes) == dims:
        return column
    places = xr.Variable(dims, np.arange(values.size).reshape(values.shape))
    return column.take(places.set_dims(dict(sizes)).transpose(*sizes).values.ravel())


def _unpacked(variable: xr.Variable) -> tuple[Array, Mask | None]:
    """Numbers in a type that does not depend on their values; for integers, also their gaps."""
    values, packing = coordinate_values(variable), Packing.of(variable)
    if packing.stored.kind == "f" or packing.scale is not None or packing.offset is not None:
        return values.astype(packing.dtype, copy=False), None
    return variable.values.astype(packing.stored, copy=False), np.isnan(values)


def _arrow_array(values: Array, gaps: Mask | None) -> pa.Array:
    if values.dtype.kind in "OUT" or values.dtype in ("m8[M]", "m8[Y]"):  # of no one length
        texts = [x if x is None or isinstance(x, str) else str(x) for x in values.tolist()]
        return pa.array(texts, pa.string())
    dtype = values.dtype.newbyteorder("=")
    if dtype.kind in "Mm" and dtype.str[1:] not in _ARROW_TIMES:
        is_finer = np.datetime_data(dtype)[0] in ("ps", "fs", "as")
        dtype = np.dtype(f"{dtype.kind}8[{'ns' if is_finer else 's'}]")
    return pa.array(values.astype(dtype, copy=False), mask=gaps)


class AtOptionTable(Table):
    """The points typed after ``--at``, as text. Each of `points` maps words for axes to values.

    `axis_of` gives the axis that a word names, so the points may differ in spelling and order.
    The columns are named as in the first.
    """

    where, fault = "--at", CallError

    def __init__(self, points: Sequence[Mapping[str, str]], axis_of: Callable[[str], str]) -> None:
        self.names = list(points[0])
        axes = list(map(axis_of, self.names))
        self.width, self.row_bytes, self._rows = len(axes), CELL_BYTES * len(axes), []
        for point in points:
            by_axis = {axis_of(word): text for word, text in point.items()}
            if len(by_axis) < len(point) or set(by_axis) != set(axes):
                raise CallError(
                    f"each --at is one point, and must give the same axes, once each; "
                    f"one gives {listing(self.names)}, and one {listing(point)}"
                )
            self._rows.append([by_axis[axis] for axis in axes])

    def batches(self, rows: int) -> Iterator[list[pa.Array]]:
        for part in ranges(len(self._rows), rows):
            yield [pa.array(cells, pa.string()) for cells in zip(*self._rows[part], strict=True)]

    def cell(self, row: int, column: str) -> str:
        return f"--at, point {row + 1}" if len(self._rows) > 1 else "--at"


class WithAtOption(Table):
    """A table, and after its columns one for each word of an ``--at`` that holds for every row."""

    def __init__(self, table: Table, point: Mapping[str, str]) -> None:
        self._table, self._point = table, point
        self.where, self.delimiter = table.where, table.delimiter
        self.names = [*(table.names or [""] * table.width), *point]
        self.width, self.row_bytes = len(self.names), table.row_bytes + CELL_BYTES * len(point)

    def batches(self, rows: int) -> Iterator[list[pa.Array]]:
        for columns in self._table.batches(rows):
            yield [*columns, *(pa.repeat(text, len(columns[0])) for text in self._point.values())]

    def cell(self, row: int, column: str) -> str:
        return "--at" if column in self._point else self._table.cell(row, column)

    def attributes(self, column: int) -> dict[str, object]:
        return self._table.attributes(column) if column < self._table.width else {}

    def units(self, column: int) -> str:
        return self._table.units(column) if column < self._table.width else super().units(column)

    def may_have_decimal_commas(self) -> bool:
        return self._table.may_have_decimal_commas()
