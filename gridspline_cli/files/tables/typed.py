"""Tables of points whose columns are NumPy's arrays: NPY, and the variables of NetCDF or NPZ.

Each has a `Table` of its own. `VariableTable` also follows CF's ragged arrays, by `RaggedLink`.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from math import prod
from pathlib import Path

import numpy as np
import pyarrow as pa
import xarray as xr

from gridspline_cli.engine.arrays import Array, Floats, Indices
from gridspline_cli.engine.threads import ranges
from gridspline_cli.errors import CallError, DataError, listing
from gridspline_cli.fields.axes.coordinate import coordinate_numbers
from gridspline_cli.fields.cf.attributes import bounds_of, text_attribute
from gridspline_cli.fields.cf.packing import coordinate_values
from gridspline_cli.fields.cf.time import TimeUnits
from gridspline_cli.files.formats.netcdf.reader import open_netcdf
from gridspline_cli.files.formats.npy import NpyArray, npz_arrays
from gridspline_cli.files.tables.table import CELL_BYTES, Table, column_of
from gridspline_cli.notes import note
from gridspline_cli.planning.blocks import in_order
from gridspline_cli.planning.metadata import fresh_attributes

#: A text is held as it was stored, as Python's, and as Arrow's.
_TEXT_COPIES = 3

# --- Points in an NPY file.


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
        columns = _flat_columns("", np.empty((0, *array.shape[1:]), array.dtype))
        has_text = any(column.dtype.kind in "SUO" for _, column in columns)
        self.row_bytes = array.dtype.itemsize * prod(array.shape[1:])
        self.row_bytes *= _TEXT_COPIES if has_text else 1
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


# --- CF's ragged arrays, in which the observations of all stations lie along one dimension.


@dataclass(frozen=True)
class RaggedLink:
    """Ties each element of `sample_dim` to its station, trajectory or profile on `instance_dim`.

    In the contiguous form (CF 9.3.3) the variable `name` counts the samples of each instance, and
    `ends` has the running total. In the indexed form (9.3.4) it gives each sample's instance.
    """

    where: str
    name: str
    variable: xr.Variable
    sample_dim: str
    instance_dim: str
    instance_count: int
    ends: Indices | None

    def instances(self, samples: Indices) -> Indices:
        """The instance of each sample. On both sides, -1 stands for none."""
        found, is_given = np.full(len(samples), -1), samples >= 0
        if not (given := samples[is_given]).size:
            return found
        if self.ends is not None:
            indices = np.searchsorted(self.ends, given, side="right")
            found[is_given] = np.where(indices < len(self.ends), indices, -1)  # room not yet used
            return found
        stored = coordinate_values(self.variable[given.min() : given.max() + 1])
        stored = stored[given - given.min()]
        if (wrong := (stored < 0) | (stored >= self.instance_count) | (stored % 1 > 0)).any():
            raise DataError(
                f"{self.where}: {self.name} holds {stored[wrong][0]:g}, but as an index of "
                f"{self.instance_dim} it must be from 0 to {self.instance_count - 1}"
            )
        found[is_given] = np.nan_to_num(stored, nan=-1)
        return found


def ragged_links(where: str, dataset: xr.Dataset) -> list[RaggedLink]:
    """The links of a dataset. Profiles at stations have two, one after the other."""
    links = []
    for name, variable in dataset.variables.items():
        samples = text_attribute(variable, "sample_dimension")
        if not (other := samples or text_attribute(variable, "instance_dimension")):
            continue
        is_index_like = variable.ndim == 1 and variable.dtype.kind in "iuf"
        if not is_index_like or other not in set(dataset.dims) - set(variable.dims):
            raise DataError(
                f"{where}: {name} marks a ragged array along {other}, but is not a list of numbers "
                "that ties that dimension to another"
            )
        own, ends = str(variable.dims[0]), None
        if samples:
            counts = np.nan_to_num(coordinate_values(variable)).astype(np.int64)
            if (counts < 0).any() or counts.sum() > dataset.sizes[samples]:
                raise DataError(
                    f"{where}: the counts in {name} must not be negative, nor add up to more than "
                    f"the {dataset.sizes[samples]} elements of {samples}"
                )
            ends = counts.cumsum()
        sample_dim, instance_dim = (other, own) if samples else (own, other)
        count = dataset.sizes[instance_dim]
        links.append(RaggedLink(where, str(name), variable, sample_dim, instance_dim, count, ends))
    return links


def links_from(dim: str, links: list[RaggedLink]) -> dict[str, list[RaggedLink]]:
    """Each dimension that the samples along `dim` belong to, and the links that lead there."""
    paths: dict[str, list[RaggedLink]] = {dim: []}
    for _ in links:
        for link in links:
            if link.sample_dim in paths:
                paths.setdefault(link.instance_dim, [*paths[link.sample_dim], link])
    return {other: path for other, path in paths.items() if path}


# --- Points in the variables of a NetCDF or NPZ file.

Dims = tuple[str, ...]
#: Times are looked through this many at once, which as text take a few megabytes.
_TIMES_AT_ONCE = 1 << 16
#: And texts of unknown length, this many.
_TEXTS_AT_ONCE = 1 << 8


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
        self.row_bytes = sum(
            max(CELL_BYTES, _TEXT_COPIES * _text_bytes(variable, set(dims[name]) != set(row_dims)))
            for name, variable in self._variables.items()
        )
        #: For each variable, the times that decide how many decimals all of its times get.
        self._deciding_times: dict[str, list[float]] = {}
        if others := [name for name in variables if dims[name] and name not in self._variables]:
            note(f"{path}: left out {listing(others)}, which the points do not have one of each")

    def batches(self, rows: int) -> Iterator[list[pa.Array]]:
        shape = list(self._sizes.values())
        if (prod(shape) > rows or self._links) and not self._deciding_times:
            self._deciding_times = {n: _deciding_times(v) for n, v in self._variables.items()}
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
        variable, times = self._variables[name], self._deciding_times.get(name, ())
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
    variables = {
        name: array.variable([f"{axis}:{size}" for axis, size in enumerate(array.shape)])
        for name, array in npz_arrays(path).items()
    }
    return xr.Dataset(variables)


def _dims_of(variable: xr.Variable) -> Dims:
    """A variable's dimensions, without the one along which characters make a text."""
    return tuple(map(str, variable.dims[:-1] if variable.dtype == "S1" else variable.dims))


def _text_bytes(variable: xr.Variable, is_repeated: bool) -> int:
    """The bytes of a variable's texts where they are longest, or 0 if it holds none.

    One long text among short ones counts for little, unless it `is_repeated` over many rows.
    """
    if variable.dtype == "S1":
        return prod(variable.shape[-1:])
    if variable.dtype.kind not in "OT":
        return variable.dtype.itemsize if variable.dtype.kind in "SU" else 0
    most = 0
    for region in in_order(variable.shape, _TEXTS_AT_ONCE):
        lengths = [len(str(x).encode(errors="replace")) for x in variable[region].values.flat]
        most = max(most, max(lengths) if is_repeated else sum(lengths) // len(lengths))
    return most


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


def _deciding_times(variable: xr.Variable) -> list[float]:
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
