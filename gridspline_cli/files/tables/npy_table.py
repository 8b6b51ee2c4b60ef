"""Points in an NPY file."""

from collections.abc import Iterator
from math import prod
from pathlib import Path

import numpy as np
import pyarrow as pa
import xarray as xr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.engine.threads import ranges
from gridspline_cli.errors import DataError
from gridspline_cli.files.formats.npy_reader import NpyArray
from gridspline_cli.files.tables.table import Table, column_of


class NpyTable(Table):
    """An array of shape (points,) or (points, columns), or an array of records, one a point.

    A record's fields name the columns. A field that holds several values gives a column for each,
    such as ``velocity_0``, ``tag_a`` or ``z_real``.
    """

    def __init__(self, path: Path) -> None:
        self.where, array = str(path), NpyArray(path)
        has_records = bool(array.dtype.names)
        if len(array.shape) not in ((1,) if has_records else (1, 2)):
            raise DataError(
                f"{path} has shape {array.shape}; points need a row each, and a column an axis"
            )
        if not has_records and array.dtype.kind in "cV":
            raise DataError(f"{path} holds {array.dtype}; points need real numbers, dates or text")
        self.names = None
        if has_records:
            self.names = [name for name, _ in _flat_columns("", np.empty(0, array.dtype))]
        self.width = len(self.names) if self.names else prod(array.shape[1:])
        if not self.width:
            raise DataError(f"{path} has shape {array.shape}, so its points have no coordinates")
        self.row_bytes = array.dtype.itemsize * prod(array.shape[1:])
        self._variable = array.variable(("row", "column")[: len(array.shape)])

    def batches(self, rows: int) -> Iterator[list[pa.Array]]:
        for part in ranges(len(self._variable), rows) or [slice(0)]:
            columns = _flat_columns("", self._variable[part].values)
            yield [column_of(xr.Variable("row", column)) for _, column in columns]


def _flat_columns(name: str, values: Array) -> Iterator[tuple[str, Array]]:
    """The name and the values of each plain column in an array whose first axis is the rows."""
    if values.ndim > 1:
        parts = {str(k): values[:, k] for k in range(values.shape[1])}
    elif values.dtype.names:
        parts = {field: values[field] for field in values.dtype.names}
    elif values.dtype.kind == "c":
        parts = {"real": values.real, "imag": values.imag}
    elif values.dtype.kind == "V":
        yield name, np.array([x.hex() for x in values.tolist()], object)
        return
    else:
        yield name, values
        return
    for suffix, part in parts.items():
        yield from _flat_columns(f"{name}_{suffix}" if name else suffix, part)
