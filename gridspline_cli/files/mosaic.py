"""Several files as one field, placed by their coordinates and read only on need."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array, Indices
from gridspline_cli.errors import DataError, listing
from gridspline_cli.fields import roles
from gridspline_cli.fields.blocks import Region, stored_values
from gridspline_cli.fields.clock import Clock
from gridspline_cli.fields.meaning import meaning_of, units_of
from gridspline_cli.fields.notes import caution, note
from gridspline_cli.fields.packing import STORAGE, Packing, values_of
from gridspline_cli.files.lazy_array import LazyArray

_CALENDARS = {"proleptic_gregorian": "standard", "365_day": "noleap", "366_day": "all_leap"}


def combined(datasets: Mapping[Path, xr.Dataset]) -> xr.Dataset:
    """The one field of which these are parts: other variables, times or places, in any order."""
    datasets = _with_time_axis({path: _with_bounds_units(d) for path, d in datasets.items()})
    places: dict[Any, dict[Path, Indices]] = {}
    variables: dict[Any, xr.Variable] = {}
    for dim in dict.fromkeys(dim for dataset in datasets.values() for dim in dataset.dims):
        holders = {path: dataset for path, dataset in datasets.items() if dim in dataset.dims}
        nodes, places[dim] = _joined_axis(str(dim), holders)
        variables |= {} if nodes is None else {dim: nodes}
    sizes = {
        dim: 1 + max(int(p.max(initial=-1)) for p in by.values()) for dim, by in places.items()
    }
    data = {name for dataset in datasets.values() for name in roles.data_names(dataset)}
    names = dict.fromkeys(name for dataset in datasets.values() for name in dataset.variables)
    for name in [name for name in names if name not in variables]:
        parts = {path: d.variables[name] for path, d in datasets.items() if name in d.variables}
        first = next(iter(parts.values()))
        is_split = any(
            len(places[dim][path]) < sizes[dim] for path in parts for dim in parts[path].dims
        )
        if is_split or (name in data and len(parts) > 1):
            variables[name] = _mosaic(str(name), parts, places, sizes)
        elif first.ndim or first.dtype.kind == "S" or all(map(first.equals, parts.values())):
            variables[name] = first
        else:
            note(f"dropped {name}, which differs between the files")
    first_dataset = next(iter(datasets.values()))
    result = xr.Dataset(
        {n: variables[n] for n in names if n in variables}, attrs=first_dataset.attrs
    )
    result.encoding = dict(first_dataset.encoding)
    return result.set_coords([n for d in datasets.values() for n in d.coords if n in variables])


def _with_bounds_units(dataset: xr.Dataset) -> xr.Dataset:
    """Bounds share their coordinate's units, which may differ from file to file."""
    for name, variable in dataset.variables.items():
        if " since " in units_of(variable) and (bounds := roles.bounds_of(dataset, str(name))):
            own = {
                key: variable.attrs[key] for key in ("units", "calendar") if key in variable.attrs
            }
            dataset.variables[bounds].encoding |= own
    return dataset


def _with_time_axis(datasets: dict[Path, xr.Dataset]) -> dict[Path, xr.Dataset]:
    """Files of one moment each, whose time is a scalar, get it as an axis."""
    first = next(iter(datasets.values()))
    times = [n for n, v in first.variables.items() if not v.ndim and meaning_of(n, v) == "time"]
    if any(meaning_of(d, first.variables[d]) == "time" for d in first.dims if d in first.variables):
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
    for name in filter(None, [time, roles.bounds_of(dataset, time), *roles.data_names(dataset)]):
        old = variables[name]
        variables[name] = _Lifted(old).variable((time, *old.dims), old.attrs, old.encoding)
    return xr.Dataset(variables, attrs=dataset.attrs)


class _Lifted(LazyArray):
    """A variable with a leading axis of one node."""

    def __init__(self, variable: xr.Variable) -> None:
        self.inner, self.shape, self.dtype = variable, (1, *variable.shape), variable.dtype

    def read(self, region: Region) -> Array:
        return stored_values(self.inner[region[1:]])[None]


def _joined_axis(
    dim: str, datasets: dict[Path, xr.Dataset]
) -> tuple[xr.Variable | None, dict[Path, Indices]]:
    """An axis' nodes in all the files, and each file's place among them."""
    parts = {
        p: d.variables[dim] for p, d in datasets.items() if dim in d.variables and d[dim].ndim == 1
    }
    sizes = {dataset.sizes[dim] for dataset in datasets.values()}
    nodes = {path: _values(dim, path, parts, values_of(part)) for path, part in parts.items()}
    if len(sizes) == 1 and all(
        np.array_equal(x, next(iter(nodes.values()))) for x in nodes.values()
    ):
        return next(iter(parts.values()), None), dict.fromkeys(datasets, np.arange(sizes.pop()))
    if lacking := [path for path in datasets if path not in parts]:
        raise DataError(
            f"the files differ along {dim}, and {listing(lacking, 3)} has no coordinates for it, "
            "so they cannot be combined"
        )
    if any(x.dtype == np.float32 for x in nodes.values()) and len(sizes) == 1:
        first = next(iter(nodes.values())).astype(np.float32)  # one grid in two precisions
        if all(np.array_equal(x.astype(np.float32), first) for x in nodes.values()):
            return next(iter(parts.values())), dict.fromkeys(datasets, np.arange(len(first)))
    union, inverse = np.unique(np.concatenate(list(nodes.values())), return_inverse=True)
    if any(len(x) > 1 and x[-1] < x[0] for x in nodes.values()):
        union, inverse = union[::-1], len(union) - 1 - inverse
    places = dict(
        zip(nodes, np.split(inverse, np.cumsum(list(map(len, nodes.values())))), strict=False)
    )
    if union.dtype.kind in "iuf" and len(union) > 2:
        gaps = np.abs(np.diff(union.astype(float)))
        ends = [int(end) for p in places.values() if len(p) and (end := p.max()) < len(gaps)]
        if ends and gaps[ends].max() > 1.9 * np.delete(gaps, ends[gaps[ends].argmax()]).max():
            caution(f"the files leave a gap in {dim}, across which values are interpolated")
    attrs = {
        k: v
        for k, v in next(iter(parts.values())).attrs.items()
        if k not in (*STORAGE, "actual_range")
    }
    return xr.Variable(dim, union, attrs), places


def _conversion(
    name: str, path: Path, parts: Mapping[Path, xr.Variable]
) -> tuple[Clock, Clock] | None:
    """The clocks between which one file's times must be converted. Other units must agree."""
    (first_path, first), part = next(iter(parts.items())), parts[path]
    ours, theirs = (Clock.of(v) if " since " in units_of(v) else None for v in (first, part))
    if ours and theirs:
        if len({_CALENDARS.get(clock.calendar, clock.calendar) for clock in (ours, theirs)}) > 1:
            raise DataError(
                f"{name} has the {ours.calendar} calendar in {first_path}, "
                f"but {theirs.calendar} in {path}"
            )
        return None if units_of(first) == units_of(part) else (ours, theirs)
    if units_of(first) != units_of(part):
        raise DataError(
            f"{name} is in {units_of(first)!r} in {first_path}, but in {units_of(part)!r} in {path}"
        )
    return None


def _values(name: str, path: Path, parts: Mapping[Path, xr.Variable], values: Array) -> Array:
    clocks = _conversion(name, path, parts)
    return _converted(values, clocks)


def _converted(values: Array, clocks: tuple[Clock, Clock] | None) -> Array:
    if clocks is None:
        return values
    ours, theirs = clocks
    return ours.converted((values - theirs.zero).astype(float), theirs) + ours.zero


@dataclass(frozen=True, eq=False)
class _Tile:
    """One file's part of a variable."""

    path: Path
    variable: xr.Variable
    places: list[Indices]
    packing: Packing | None
    clocks: tuple[Clock, Clock] | None


def _mosaic(
    name: str,
    parts: dict[Path, xr.Variable],
    places: dict[Any, dict[Path, Indices]],
    sizes: dict[Any, int],
) -> xr.Variable:
    (first_path, first), tiles = next(iter(parts.items())), []
    for path, part in parts.items():
        if set(part.dims) != set(first.dims):
            raise DataError(
                f"{name} has the axes {listing(first.dims)} in {first_path}, "
                f"but {listing(part.dims)} in {path}"
            )
        part = part if part.dims == first.dims else part.transpose(*first.dims)
        packing = Packing.of(part) if roles.is_numeric(part) else None
        own = [places[dim][path] for dim in first.dims]
        tiles.append(_Tile(path, part, own, packing, _conversion(name, path, parts)))
    shape = tuple(sizes[dim] for dim in first.dims)
    _check_cover(name, tiles, shape)
    attrs, encoding = dict(first.attrs), dict(first.encoding)
    if all(tile.packing == tiles[0].packing and not tile.clocks for tile in tiles):
        tiles = [replace(tile, packing=None) for tile in tiles]
        dtype = np.result_type(*{part.dtype for part in parts.values()})
    else:  # each file is unpacked by its own attributes
        attrs = {key: value for key, value in attrs.items() if key not in STORAGE}
        dtype = np.result_type(
            *{np.float64 if t.clocks or not t.packing else t.packing.dtype for t in tiles}
        )
    attrs.pop("actual_range", None)
    return _Mosaic(name, tiles, shape, dtype).variable(first.dims, attrs, encoding)


def _check_cover(name: str, tiles: list[_Tile], shape: tuple[int, ...]) -> None:
    """Nodes that lie in the same files form one class, so a small table shows any hole."""
    classes = []
    for axis, size in enumerate(shape):
        labels = np.zeros(size, np.uint64)
        for tile, mark in zip(
            tiles, np.random.default_rng(0).integers(2**63, size=len(tiles)), strict=True
        ):
            labels[tile.places[axis]] += np.uint64(mark)
        classes.append(np.unique(labels, return_inverse=True)[1])
    covered = np.zeros([int(c.max(initial=-1)) + 1 for c in classes], bool)
    for tile in tiles:
        covered[np.ix_(*(np.unique(c[p]) for c, p in zip(classes, tile.places, strict=True)))] = (
            True
        )
    if not covered.all():
        raise DataError(
            f"the files that hold {name} ({listing((tile.path for tile in tiles), 3)}) do not fill "
            "the grid that all the files span; give only files that share or tile one grid"
        )


class _Mosaic(LazyArray):
    def __init__(self, name: str, tiles: list[_Tile], shape: tuple[int, ...], dtype: Any) -> None:
        self.name, self.tiles, self.shape, self.dtype = name, tiles, shape, dtype

    def read(self, region: Region) -> Array:
        values = np.empty([rows.stop - rows.start for rows in region], self.dtype)
        done: list[tuple[_Tile, list[Indices]]] = []
        for tile in self.tiles:
            pairs = list(zip(tile.places, region, strict=True))
            own = [np.flatnonzero((p >= rows.start) & (p < rows.stop)) for p, rows in pairs]
            if not all(map(len, own)):
                continue
            part = stored_values(tile.variable[tuple(slice(i[0], i[-1] + 1) for i in own)])
            part = part[_index([i - i[0] for i in own])]
            part = _converted(tile.packing.unpacked(part), tile.clocks) if tile.packing else part
            to = [p[i] - rows.start for i, (p, rows) in zip(own, pairs, strict=True)]
            for other, filled in done:
                shared = [np.flatnonzero(np.isin(a, b)) for a, b in zip(to, filled, strict=True)]
                if all(map(len, shared)):
                    there = values[_index([a[i] for a, i in zip(to, shared, strict=True)])]
                    self._check_same(there, part[_index(shared)], other, tile)
            values[_index(to)] = part
            done.append((tile, to))
        return values

    def _check_same(self, a: Array, b: Array, first: _Tile, second: _Tile) -> None:
        quanta = [abs(t.packing.scale or 0) for t in (first, second) if t.packing]
        if a.dtype.kind in "fc":
            same = np.allclose(a, b, rtol=0, atol=sum(quanta), equal_nan=True)
        else:
            same = np.array_equal(a, b)
        if not same:
            raise DataError(
                f"{first.path} and {second.path} give different values of {self.name} at the same "
                "nodes; give only one of them"
            )


def _index(indices: list[Indices]) -> tuple[Any, ...]:
    """An outer index, as slices if it can be, for those are much faster."""
    if all((np.diff(i) == 1).all() for i in indices):
        return tuple(slice(i[0], i[-1] + 1) for i in indices)
    return np.ix_(*indices)
