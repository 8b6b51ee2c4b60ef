"""Several files as one field, placed by their coordinates."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array, Indices
from gridspline_cli.errors import DataError, listing
from gridspline_cli.fields.axes.lookup import AxisLookup
from gridspline_cli.fields.cf import variable_roles
from gridspline_cli.fields.cf.attributes import bounds_of
from gridspline_cli.fields.cf.coordinate_kinds import coordinate_kind
from gridspline_cli.fields.cf.packing import STORAGE, coordinate_values
from gridspline_cli.fields.cf.units import units_of
from gridspline_cli.fields.execution.blocks import stored_values
from gridspline_cli.fields.execution.tiling import Region
from gridspline_cli.fields.notes import note, warn
from gridspline_cli.files.formats.lazy_array import LazyArray
from gridspline_cli.files.inputs.join_values import Places, conversion, converted, mosaic

#: Nodes of different files are the same if they differ by less than this share of a step.
_SAME_NODE = 1e-3


def joined(datasets: Mapping[Path, xr.Dataset]) -> xr.Dataset:
    """The one field of which these are parts: other variables, times or places, in any order."""
    datasets = _with_time_axis({path: _with_bounds_units(d) for path, d in datasets.items()})
    holders = [AxisLookup(dataset, []).coordinate_names for dataset in datasets.values()]
    places: Places = {}
    variables: dict[Any, xr.Variable] = {}
    for dim in dict.fromkeys(dim for dataset in datasets.values() for dim in dataset.dims):
        having = {path: dataset for path, dataset in datasets.items() if dim in dataset.dims}
        holder = next((found[dim] for found in holders if dim in found), str(dim))
        nodes, places[dim] = _joined_axis(str(dim), holder, having)
        variables |= {} if nodes is None else {holder: nodes}
    sizes = {dim: max(p.max(initial=-1) for p in by.values()) + 1 for dim, by in places.items()}
    data = {name for dataset in datasets.values() for name in variable_roles.data_names(dataset)}
    names = dict.fromkeys(name for dataset in datasets.values() for name in dataset.variables)
    for name in [name for name in names if name not in variables]:
        parts = {path: d.variables[name] for path, d in datasets.items() if name in d.variables}
        first = next(iter(parts.values()))
        is_in_place = all(
            np.array_equal(places[dim][path], np.arange(sizes[dim]))
            for path, part in parts.items()
            for dim in part.dims
        )
        if not is_in_place or (name in data and len(parts) > 1):
            variables[name] = mosaic(str(name), parts, places, [int(sizes[d]) for d in first.dims])
        elif first.ndim and coordinate_kind(name, first) in ("lat", "lon"):
            variables[name] = _same_places(str(name), parts)
        elif first.ndim or first.dtype.kind == "S" or all(map(first.equals, parts.values())):
            variables[name] = first
        else:
            note(f"dropped {name}, which differs between the files")
    leader = next(iter(datasets.values()))
    result = xr.Dataset({n: variables[n] for n in names if n in variables}, attrs=leader.attrs)
    result.encoding = dict(leader.encoding)
    return result.set_coords([n for d in datasets.values() for n in d.coords if n in variables])


def _joined_axis(
    dim: str, holder: str, datasets: dict[Path, xr.Dataset]
) -> tuple[xr.Variable | None, dict[Path, Indices]]:
    """An axis' nodes in all the files, and each file's place among them."""
    parts = {path: d.variables[holder] for path, d in datasets.items() if holder in d.variables}
    parts = {path: part for path, part in parts.items() if part.dims == (dim,)}
    sizes = {dataset.sizes[dim] for dataset in datasets.values()}
    nodes = [
        converted(coordinate_values(v), conversion(dim, path, parts)) for path, v in parts.items()
    ]
    if len(sizes) == 1 and all(np.array_equal(x, nodes[0]) for x in nodes):
        return next(iter(parts.values()), None), dict.fromkeys(datasets, np.arange(sizes.pop()))
    if lacking := [path for path in datasets if path not in parts]:
        raise DataError(
            f"the files differ along {dim}, and {listing(lacking, 3)} has no coordinates for it, "
            "so they cannot be combined"
        )
    union, places = _union(nodes)
    for path, own in zip(parts, places, strict=True):
        if len(np.unique(own)) < len(own):
            raise DataError(f"{path} has a node of {dim} twice, so it cannot be joined to others")
    if union.dtype.kind in "iuf" and len(union) > 2 and _has_gap(union, places):
        warn(f"the files leave a gap in {holder}, across which values are interpolated")
    attrs = next(iter(parts.values())).attrs
    attrs = {key: value for key, value in attrs.items() if key not in (*STORAGE, "actual_range")}
    return xr.Variable(dim, union, attrs), dict(zip(parts, places, strict=True))


def _same_places(name: str, parts: dict[Path, xr.Variable]) -> xr.Variable:
    """A curvilinear coordinate, which must be the same in all files. Its corners tell."""
    (first_path, first), *others = parts.items()
    for path, part in others:
        for corner in (0, -1):
            a, b = (coordinate_values(v[(corner,) * v.ndim]) for v in (first, part))
            if not np.allclose(a, b, atol=1e-4, equal_nan=True):
                raise DataError(f"{first_path} and {path} are on different grids: {name} differs")
    return first


def _has_gap(union: Array, places: list[Indices]) -> bool:
    """Whether some step from one file to the next is about twice any step within a file."""
    steps = np.abs(np.diff(union.astype(float)))
    is_between = np.isin(np.arange(len(steps)), [own.max() for own in places if len(own)])
    usual = steps.min() if is_between.all() else steps[~is_between].max()
    return bool((steps[is_between] > 1.9 * usual).any())


def _union(nodes: list[Array]) -> tuple[Array, list[Indices]]:
    """All the nodes, in the direction of the first file that has one, and where each file's are."""
    union, inverse = np.unique(np.concatenate(nodes), return_inverse=True)
    runs = [x for x in nodes if len(x) > 1]
    if union.dtype.kind == "f":  # other precisions or units round a node otherwise
        step = min((np.abs(np.diff(x.astype(float))).min() for x in runs), default=0)
        slack = np.maximum(_SAME_NODE * step, 1e-14 * np.abs(union[1:]))
        is_new = np.append(True, ~(np.diff(union) <= slack))
        union, inverse = union[is_new], (np.cumsum(is_new) - 1)[inverse]
    if runs and runs[0][-1] < runs[0][0]:
        union, inverse = union[::-1], len(union) - 1 - inverse
    return union, np.split(inverse, np.cumsum(list(map(len, nodes)))[:-1])


def _with_bounds_units(dataset: xr.Dataset) -> xr.Dataset:
    """Bounds share their coordinate's units, which may differ from file to file."""
    for name, variable in dataset.variables.items():
        if " since " in units_of(variable) and (bounds := bounds_of(dataset, str(name))):
            own = {
                key: variable.attrs[key] for key in ("units", "calendar") if key in variable.attrs
            }
            dataset.variables[bounds].encoding |= own
    return dataset


def _with_time_axis(datasets: dict[Path, xr.Dataset]) -> dict[Path, xr.Dataset]:
    """Files of one moment each, whose time is a scalar, get it as an axis."""
    first = next(iter(datasets.values()))
    times = [
        n for n, v in first.variables.items() if not v.ndim and coordinate_kind(n, v) == "time"
    ]
    if any(
        coordinate_kind(d, first.variables[d]) == "time" for d in first.dims if d in first.variables
    ):
        return datasets
    for name in sorted(
        times, key=lambda name: "time" not in (name, first[name].attrs.get("standard_name"))
    ):
        scalars = [dataset.variables.get(name) for dataset in datasets.values()]
        moments = [(units_of(v), v.values.item()) for v in scalars if v is not None and not v.ndim]
        if len(moments) == len(datasets) and len(set(moments)) > 1:
            return {path: _lifted(dataset, str(name)) for path, dataset in datasets.items()}
    return datasets


def _lifted(dataset: xr.Dataset, time: str) -> xr.Dataset:
    variables = dict(dataset.variables)
    for name in filter(None, [time, bounds_of(dataset, time), *variable_roles.data_names(dataset)]):
        old = variables[name]
        variables[name] = _Lifted(old).variable((time, *old.dims), old.attrs, old.encoding)
    return xr.Dataset(variables, attrs=dataset.attrs)


class _Lifted(LazyArray):
    """A variable with a leading axis of one node."""

    def __init__(self, variable: xr.Variable) -> None:
        self.inner, self.shape, self.dtype = variable, (1, *variable.shape), variable.dtype

    def read(self, region: Region) -> Array:
        return stored_values(self.inner[region[1:]])[None]
