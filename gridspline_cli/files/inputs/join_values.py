"""One variable whose parts lie in several files, each with its own packing and time units."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array, Indices
from gridspline_cli.errors import DataError, listing
from gridspline_cli.fields.cf import variable_roles
from gridspline_cli.fields.cf.packing import STORAGE, Packing
from gridspline_cli.fields.cf.time_units import TimeUnits
from gridspline_cli.fields.cf.units import same_units, units_of
from gridspline_cli.fields.execution.blocks import stored_values
from gridspline_cli.fields.execution.tiling import Region, shape_of
from gridspline_cli.files.formats.lazy_array import LazyArray

_CALENDARS = {"proleptic_gregorian": "standard", "365_day": "noleap", "366_day": "all_leap"}

#: For each axis, where each file's nodes are among those of all the files.
Places = dict[Any, dict[Path, Indices]]


def conversion(
    name: str, path: Path, parts: Mapping[Path, xr.Variable]
) -> tuple[TimeUnits, TimeUnits] | None:
    """The clocks between which one file's times must be converted. Other units must agree."""
    (first_path, first), part = next(iter(parts.items())), parts[path]
    ours, theirs = (TimeUnits.of(v) if " since " in units_of(v) else None for v in (first, part))
    if ours and theirs:
        if (
            len(
                {
                    _CALENDARS.get(time_units.calendar, time_units.calendar)
                    for time_units in (ours, theirs)
                }
            )
            > 1
        ):
            raise DataError(
                f"{name} has the {ours.calendar} calendar in {first_path}, "
                f"but {theirs.calendar} in {path}"
            )
        return None if units_of(first) == units_of(part) else (ours, theirs)
    if not same_units(units_of(first), units_of(part)):
        raise DataError(
            f"{name} is in {units_of(first)!r} in {first_path}, but in {units_of(part)!r} in {path}"
        )
    return None


def converted(values: Array, clocks: tuple[TimeUnits, TimeUnits] | None) -> Array:
    """Times under a `conversion`, if there is one."""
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
    clocks: tuple[TimeUnits, TimeUnits] | None


def mosaic(
    name: str, parts: dict[Path, xr.Variable], places: Places, shape: list[int]
) -> xr.Variable:
    """The whole variable, which reads from the files only on need."""
    (first_path, first), tiles = next(iter(parts.items())), []
    for path, part in parts.items():
        if set(part.dims) != set(first.dims):
            raise DataError(
                f"{name} has the axes {listing(first.dims)} in {first_path}, "
                f"but {listing(part.dims)} in {path}"
            )
        part = part if part.dims == first.dims else part.transpose(*first.dims)
        packing = Packing.of(part) if variable_roles.is_numeric(part) else None
        own = [places[dim][path] for dim in first.dims]
        tiles.append(_Tile(path, part, own, packing, conversion(name, path, parts)))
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
    return _Mosaic(name, tiles, tuple(shape), dtype).variable(first.dims, attrs, encoding)


def _check_cover(name: str, tiles: list[_Tile], shape: list[int]) -> None:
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
        values = np.empty(shape_of(region), self.dtype)
        done: list[tuple[_Tile, list[Indices], list[tuple[int, int]]]] = []
        for tile in self.tiles:
            pairs = list(zip(tile.places, region, strict=True))
            own = [np.flatnonzero((p >= rows.start) & (p < rows.stop)) for p, rows in pairs]
            if not all(map(len, own)):
                continue
            part = stored_values(tile.variable[tuple(slice(i[0], i[-1] + 1) for i in own)])
            part = part[_index([i - i[0] for i in own])]
            part = converted(tile.packing.unpacked(part), tile.clocks) if tile.packing else part
            to = [p[i] - rows.start for i, (p, rows) in zip(own, pairs, strict=True)]
            spans = [(int(i.min()), int(i.max())) for i in to]
            for other, filled, reach in done:
                if any(a > d or c > b for (a, b), (c, d) in zip(spans, reach, strict=True)):
                    continue
                shared = [np.flatnonzero(np.isin(a, b)) for a, b in zip(to, filled, strict=True)]
                if all(map(len, shared)):
                    there = values[_index([a[i] for a, i in zip(to, shared, strict=True)])]
                    self._check_same(there, part[_index(shared)], other, tile)
            values[_index(to)] = part
            done.append((tile, to, spans))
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
