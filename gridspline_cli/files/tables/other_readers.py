"""Tables of points that are not text files: NPY, NetCDF, Parquet, and those typed in a command."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from math import prod
from pathlib import Path

import pyarrow as pa
import xarray as xr

from gridspline_cli.engine.threads import ranges
from gridspline_cli.errors import CallError, DataError, listing
from gridspline_cli.fields.cf.attributes import bounds_of
from gridspline_cli.fields.execution.tiling import in_order
from gridspline_cli.fields.notes import note
from gridspline_cli.fields.variables.result_metadata import fresh_attributes
from gridspline_cli.files.formats.netcdf_reader import open_netcdf
from gridspline_cli.files.formats.npy_reader import NpyArray, npz_arrays
from gridspline_cli.files.tables.table import Table, column_of, rebatched


class Typed(Table):
    """The points of ``--at``, each a mapping from axis to text."""

    where, fault = "--at", CallError

    def __init__(self, points: Sequence[Mapping[str, str]], axis_of: Callable[[str], str]) -> None:
        self.names = list(points[0])
        dims = list(map(axis_of, self.names))
        self.width, self.row_bytes, self._rows = len(dims), 32 * len(dims), []
        for point in points:
            by_dim = {axis_of(word): text for word, text in point.items()}
            if len(by_dim) < len(point) or set(by_dim) != set(dims):
                raise CallError(
                    f"each --at is one point, and must give the same axes, once each; "
                    f"one gives {listing(self.names)}, and one {listing(point)}"
                )
            self._rows.append([by_dim[dim] for dim in dims])

    def batches(self, rows: int) -> Iterator[list[pa.Array]]:
        for part in ranges(len(self._rows), rows):
            yield [pa.array(cells, pa.string()) for cells in zip(*self._rows[part], strict=True)]

    def cell(self, row: int, column: str) -> str:
        return f"--at, point {row + 1}" if len(self._rows) > 1 else "--at"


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


class Variables(Table):
    """The variables of a NetCDF or NPZ file that lie along the same axes as the coordinates."""

    def __init__(self, path: Path, is_netcdf: bool, is_axis: Callable[[str], bool]) -> None:
        self.where = str(path)
        if is_netcdf:
            dataset = open_netcdf(path, None)
        else:
            arrays = npz_arrays(path).items()
            dataset = xr.Dataset(
                {n: a.variable([f"{k}:{s}" for k, s in enumerate(a.shape)]) for n, a in arrays}
            )
        bounds = {bounds_of(dataset, str(name)) for name in dataset.variables}
        variables = {str(n): v for n, v in dataset.variables.items() if n not in bounds}
        dims = {n: v.dims[:-1] if v.dtype == "S1" else v.dims for n, v in variables.items()}
        places = {name: own for name, own in dims.items() if is_axis(name)}
        # An observation's own time axis is not a place, if lat and lon list the stations.
        listed = [own for name, own in places.items() if own != (name,)]
        own = max(listed if any(listed) else places.values() or dims.values(), key=len, default=())
        if not any(listed) and len({d for d in places.values() if d}) > 1:
            raise CallError(
                f"{path} holds a grid ({listing(places)}), not a list of points; "
                f"use `gridspline resample --like {path}`"
            )
        self._sizes = {dim: dataset.sizes[dim] for dim in own}
        self._variables = {
            name: variable
            for name, variable in variables.items()
            if set(dims[name]) <= set(own)
            and (dims[name] or name in places)
            and variable.dtype.kind not in "cV"
        }
        self.names, self.width = list(self._variables), len(self._variables)
        self.row_bytes = 24 * self.width
        if others := [name for name in variables if dims[name] and name not in self._variables]:
            note(f"{path}: left out {listing(others)}, which the points do not have one of each")

    def batches(self, rows: int) -> Iterator[list[pa.Array]]:
        shape = list(self._sizes.values())
        for region in list(in_order(shape, rows)) or [(slice(0, 0),) * len(shape)]:
            within = dict(zip(self._sizes, region, strict=True))
            sizes = {dim: part.stop - part.start for dim, part in within.items()}
            yield [
                column_of(v.isel(within, missing_dims="ignore"), sizes)
                for v in self._variables.values()
            ]

    def attributes(self, column: int) -> dict[str, object]:
        attrs = fresh_attributes(list(self._variables.values())[column])
        is_time = " since " in str(attrs.get("units"))  # its column holds dates, as text
        return {
            k: v
            for k, v in attrs.items()
            if k not in ("bounds", "coordinates", *["units", "calendar"] * is_time)
        }


class Parquet(Table):
    """A Parquet file, with its columns' own types."""

    def __init__(self, path: Path) -> None:
        from pyarrow import parquet

        self.where = str(path)
        try:
            self._file = parquet.ParquetFile(path, pre_buffer=False)
        except pa.ArrowException as error:
            raise DataError(f"{path} is damaged or cut off ({error})") from error
        self.names = self._file.schema_arrow.names
        self.width = len(self._file.schema_arrow)
        self.row_bytes = 24 * self.width

    def batches(self, rows: int) -> Iterator[list[pa.Array]]:
        tables = (pa.Table.from_batches([batch]) for batch in self._file.iter_batches())
        for columns in rebatched(tables, rows, self._file.schema_arrow):
            yield [c.dictionary_decode() if pa.types.is_dictionary(c.type) else c for c in columns]
