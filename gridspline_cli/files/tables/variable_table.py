"""Points in the variables of a NetCDF or NPZ file."""

from collections.abc import Callable, Iterator, Mapping
from math import prod
from pathlib import Path

import numpy as np
import pyarrow as pa
import xarray as xr

from gridspline_cli.engine.arrays import Floats
from gridspline_cli.errors import CallError, DataError, listing
from gridspline_cli.fields.axes.from_variable import coordinate_numbers
from gridspline_cli.fields.cf.attributes import bounds_of
from gridspline_cli.fields.cf.time_units import TimeUnits
from gridspline_cli.fields.execution.tiling import in_order
from gridspline_cli.fields.notes import note
from gridspline_cli.fields.variables.result_metadata import fresh_attributes
from gridspline_cli.files.formats.netcdf_reader import open_netcdf
from gridspline_cli.files.formats.npy_reader import npz_arrays
from gridspline_cli.files.tables.ragged import RaggedLink, links_from, ragged_links
from gridspline_cli.files.tables.table import CELL_BYTES, Table, column_of

Dims = tuple[str, ...]
#: Times are looked through this many at once, which as text take a few megabytes.
_TIMES_AT_ONCE = 1 << 16


class VariableTable(Table):
    """A row for each element of the dimensions on which the coordinates lie.

    Each variable on those dimensions, or on some of them, is a column. In a ragged array the rows
    are the observations, and a station's variables are repeated for each of its own.
    """

    def __init__(self, path: Path, is_netcdf: bool, is_axis: Callable[[str], bool]) -> None:
        self.where = str(path)
        dataset = open_netcdf(path, None) if is_netcdf else _npz_dataset(path)
        links = ragged_links(self.where, dataset)
        support = {bounds_of(dataset, str(name)) for name in dataset.variables}
        support |= {link.name for link in links}
        variables = {str(n): v for n, v in dataset.variables.items() if n not in support}
        dims = {name: _dims_of(variable) for name, variable in variables.items()}
        coordinates = {name: own for name, own in dims.items() if is_axis(name)}
        row_dims = _sample_dims(coordinates, links) or _row_dims(path, coordinates, dims)
        self._sizes = {dim: dataset.sizes[dim] for dim in row_dims}
        paths = links_from(row_dims[0], links) if len(row_dims) == 1 else {}
        #: For each variable of a ragged array's instances, the links from the rows to it.
        self._links = {
            n: paths[own[0]] for n, own in dims.items() if len(own) == 1 and own[0] in paths
        }
        self._variables = {
            name: variable
            for name, variable in variables.items()
            if (set(dims[name]) <= set(row_dims) or name in self._links)
            and (dims[name] or name in coordinates)
            and variable.dtype.kind not in "cV"
        }
        if not self._variables:
            raise DataError(f"{path} has no variables that list points")
        self.names, self.width = list(self._variables), len(self._variables)
        self.row_bytes = CELL_BYTES * self.width
        self._telling_times: dict[str, list[float]] = {}
        if others := [name for name in variables if dims[name] and name not in self._variables]:
            note(f"{path}: left out {listing(others)}, which the points do not have one of each")

    def batches(self, rows: int) -> Iterator[list[pa.Array]]:
        shape = list(self._sizes.values())
        if (prod(shape) > rows or self._links) and not self._telling_times:
            self._telling_times = {n: _telling_times(v) for n, v in self._variables.items()}
        for region in list(in_order(shape, rows)) or [(slice(0, 0),) * len(shape)]:
            within = dict(zip(self._sizes, region, strict=True))
            yield [self._column(name, within) for name in self._variables]

    def attributes(self, column: int) -> dict[str, object]:
        variable = list(self._variables.values())[column]
        stale = ["bounds", "coordinates"]
        if TimeUnits.of(variable):  # its column holds dates, as text
            stale += ["units", "calendar"]
        return {k: v for k, v in fresh_attributes(variable).items() if k not in stale}

    def _column(self, name: str, within: Mapping[str, slice]) -> pa.Array:
        variable, times = self._variables[name], self._telling_times.get(name, ())
        if name not in self._links:
            sizes = {dim: part.stop - part.start for dim, part in within.items()}
            return column_of(variable.isel(within, missing_dims="ignore"), sizes, times)
        (rows,) = within.values()
        indices = np.arange(rows.start, rows.stop)
        for link in self._links[name]:
            indices = link.instances(indices)
        found = indices[indices >= 0]
        first, stop = (int(found.min()), int(found.max()) + 1) if found.size else (0, 0)
        instances = column_of(variable[first:stop], None, times)
        return instances.take(pa.array(indices - first, mask=indices < 0))


def _npz_dataset(path: Path) -> xr.Dataset:
    """An NPZ file's arrays, which share a dimension where they have the same length there."""
    return xr.Dataset(
        {
            name: array.variable([f"{axis}:{size}" for axis, size in enumerate(array.shape)])
            for name, array in npz_arrays(path).items()
        }
    )


def _dims_of(variable: xr.Variable) -> Dims:
    """A variable's dimensions, without the one along which characters make a text."""
    return tuple(map(str, variable.dims[:-1] if variable.dtype == "S1" else variable.dims))


def _sample_dims(coordinates: Mapping[str, Dims], links: list[RaggedLink]) -> Dims:
    """In a ragged array, the innermost dimension that has a coordinate; otherwise none."""
    linked = {own[0]: links_from(own[0], links) for own in coordinates.values() if len(own) == 1}
    innermost = max(linked, key=lambda dim: len(linked[dim]), default="")
    return (innermost,) if linked.get(innermost) else ()


def _row_dims(path: Path, coordinates: Mapping[str, Dims], dims: Mapping[str, Dims]) -> Dims:
    """The dimensions of the coordinate that has most, or of any variable if none is known."""
    # Where lat and lon list stations, a coordinate variable time(time) belongs to their data.
    auxiliary = [own for name, own in coordinates.items() if own and own != (name,)]
    if not auxiliary and len({own for own in coordinates.values() if own}) > 1:
        raise CallError(
            f"{path} holds a grid ({listing(coordinates)}), not a list of points; "
            f"use `gridspline resample --like {path}`"
        )
    return max(auxiliary or coordinates.values() or dims.values(), key=len, default=())


def _telling_times(variable: xr.Variable) -> list[float]:
    """Of a variable of times, the two that decide how all are written, in whichever batch.

    The largest sets the rounding, and the one with most decimals of a second sets their number.
    """
    if variable.dtype.kind not in "iuf" or not (time_units := TimeUnits.of(variable)):
        return []

    def parts() -> Iterator[Floats]:
        for region in in_order(variable.shape, _TIMES_AT_ONCE):
            numbers = coordinate_numbers(variable[region], time_units)[0].astype(float)
            yield np.unique(numbers[np.isfinite(numbers)])

    peaks = [part[np.abs(part).argmax()] for part in parts() if part.size]
    largest = finest = max(peaks, key=abs, default=0.0)
    for part in parts():
        numbers = np.append(part, [largest, finest])
        decimals = [text.partition(".")[2].rstrip("0") for text in time_units.texts(numbers)]
        finest = numbers[np.argmax(list(map(len, decimals)))]
    return [largest, finest]
