"""What the commands need of a table of points, whatever its format."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import xarray as xr

from gridspline_cli.errors import DataError, GridsplineError
from gridspline_cli.fields.axes.from_variable import coordinate_numbers
from gridspline_cli.fields.cf.time_units import TimeUnits


class ColumnHints(NamedTuple):
    """What a reader is told about the coordinate columns, so that it can find them in a file."""

    #: Whether a word is the name of a coordinate.
    is_axis: Callable[[str], bool]
    #: The columns that ``--column`` gave by number, counted from 0.
    indices: frozenset[int]


class Table:
    """Columns that can be read in batches, more than once."""

    #: What messages call it.
    where: str
    #: The columns' names, or None if they have none.
    names: list[str] | None
    width: int
    #: About the bytes of one row in memory.
    row_bytes: int
    #: Of a text table: what separates its cells, which are all text.
    delimiter: str | None = None
    #: Whose fault a cell is that cannot be read.
    fault: type[GridsplineError] = DataError

    def batches(self, rows: int) -> Iterator[list[pa.Array]]:
        """The columns of up to `rows` rows at a time. With no rows, there is one empty batch."""
        raise NotImplementedError

    def cell(self, row: int, column: str) -> str:
        """Where a cell is, for a message. Rows are counted from 0."""
        return f"{self.where}, row {row + 1}, column {column}"

    def attributes(self, column: int) -> dict[str, object]:
        """What the file says about a column."""
        return {}


def rebatched(tables: Iterator[pa.Table], rows: int, schema: pa.Schema) -> Iterator[list[pa.Array]]:
    """Tables of any sizes as batches of `rows` rows, then one of the rest."""
    held, is_first = schema.empty_table(), True
    for table in tables:
        held = pa.concat_tables([held, table])
        while len(held) >= rows:
            batch, held, is_first = held.slice(0, rows), held.slice(rows), False
            yield [column.combine_chunks() for column in batch.columns]
    if len(held) or is_first:
        columns, held = [column.combine_chunks() for column in held.columns], None
        yield columns


def column_of(variable: xr.Variable, sizes: Mapping[Any, int] | None = None) -> pa.Array:
    """The variable's values, broadcast to `sizes` if those are given, in one column."""
    dims, time_units = (
        variable.dims,
        TimeUnits.of(variable) if variable.dtype.kind in "iuf" else None,
    )
    values = (
        coordinate_numbers(variable, time_units)[0]
        if variable.dtype.kind in "iuf"
        else variable.values
    )
    if values.dtype == "S1" and dims and (dims[-1] not in sizes if sizes else len(dims) > 1):
        values, dims = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0], dims[:-1]
    if values.dtype.kind == "S":
        values = np.char.strip(np.char.decode(values, "utf-8", "replace"))
    if time_units:
        values = np.array(time_units.texts(values.astype(float).ravel()), object).reshape(
            values.shape
        )
    if sizes is not None:
        values = xr.Variable(dims, values).set_dims(dict(sizes)).transpose(*sizes).values
    if values.dtype.kind in "OU":
        return pa.array(values.ravel().astype(object), pa.string())
    return pa.array(values.ravel().astype(values.dtype.newbyteorder("="), copy=False))
