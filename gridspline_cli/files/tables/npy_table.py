"""Points in an NPY file."""

from collections.abc import Iterator
from math import prod
from pathlib import Path

import pyarrow as pa
import xarray as xr

from gridspline_cli.engine.threads import ranges
from gridspline_cli.errors import DataError
from gridspline_cli.files.formats.npy_reader import NpyArray
from gridspline_cli.files.tables.table import Table, column_of


class NpyTable(Table):
    """An array with a row for each point, or one of records."""

    def __init__(self, path: Path) -> None:
        self.where, array = str(path), NpyArray(path)
        fields = array.dtype.names
        if len(array.shape) not in ((1,) if fields else (1, 2)):
            raise DataError(
                f"{path} has shape {array.shape}; points need a row each, and a column an axis"
            )
        self.names = list(fields) if fields else None
        self.width = len(fields) if fields else prod(array.shape[1:])
        self.row_bytes = array.dtype.itemsize * prod(array.shape[1:])
        self._variable = array.variable(("row", "column")[: len(array.shape)])

    def batches(self, rows: int) -> Iterator[list[pa.Array]]:
        for part in ranges(len(self._variable), rows) or [slice(0)]:
            values = self._variable[part].values
            columns = (
                [values[n] for n in self.names] if self.names else values.reshape(-1, self.width).T
            )
            yield [column_of(xr.Variable("row", column)) for column in columns]
