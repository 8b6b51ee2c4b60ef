"""One variable whose parts lie in several files, each with its own packing and time units.

`covers` tells whether the parts fill the joined grid. `mosaic` then makes them the tiles of one
unread variable: to read a region of it reads from just those files that the region meets.
"""

from dataclasses import dataclass, replace
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array, Indices
from gridspline_cli.engine.threads import in_threads
from gridspline_cli.errors import DataError
from gridspline_cli.fields.cf.packing import STORAGE, Packing
from gridspline_cli.fields.cf.roles import is_numeric
from gridspline_cli.files.formats.lazy_array import LazyArray
from gridspline_cli.files.inputs.join_axes import (
    JoinedAxis,
    Parts,
    Place,
    TimeConversion,
    storage_key,
    time_conversions,
)
from gridspline_cli.planning.blocks import (
    Region,
    chunk_shape,
    is_compressed,
    shape_of,
    stored_values,
)

#: Files are read on several threads if their chunks have a size between these. For smaller ones
#: most of the work holds the GIL; larger ones would hold too much memory at once.
_THREADED_CHUNK_BYTES = range(128 << 10, 32 << 20)


def covers(parts: Parts, axes: dict[str, JoinedAxis]) -> bool:
    """Whether every node of a variable is in some file.

    Along each axis, nodes that lie in just the same files form a class. A table with one entry for
    each combination of classes shows any hole, and is far smaller than the variable.
    """
    its_axes = [axes[str(dim)] for dim in next(iter(parts.values())).dims]
    classes = [_node_classes(axis.size, [axis.places[p] for p in parts]) for axis in its_axes]
    covered = np.zeros([count for count, _ in classes], bool)
    for of_one_file in zip(*(of_each_file for _, of_each_file in classes), strict=True):
        covered[np.ix_(*of_one_file)] = True
    return bool(covered.all())


def _node_classes(size: int, places: list[Place]) -> tuple[int, list[Indices]]:
    """The number of classes on an axis, and the classes that each place is made of."""
    keys = [place if isinstance(place, range) else place.tobytes() for place in places]
    distinct = {
        key: np.asarray(place, int) for key, place in dict(zip(keys, places, strict=True)).items()
    }
    classes, count = np.zeros(size, int), 1
    for place in distinct.values():  # each place splits the classes that it touches
        touched, renumbered = np.unique(classes[place], return_inverse=True)
        classes[place], count = count + renumbered, count + len(touched)
    used, classes = np.unique(classes, return_inverse=True)
    by_key = {key: np.unique(classes[place]) for key, place in distinct.items()}
    return len(used), [by_key[key] for key in keys]


def mosaic(name: str, parts: Parts, axes: dict[str, JoinedAxis], threads: int) -> xr.Variable:
    """The whole variable, unread, from parts that have the same dimensions and cover it.

    If all files store it alike it stays packed. Otherwise each is unpacked by its own attributes.
    """
    first = next(iter(parts.values()))
    its_axes = [axes[str(dim)] for dim in first.dims]
    conversions = time_conversions(name, parts)
    keys = {path: storage_key(part) for path, part in parts.items()}
    examples = {keys[path]: part for path, part in parts.items() if is_numeric(part)}
    packings = {key: Packing.of(part) for key, part in examples.items()}
    tiles = [
        _FileTile(
            path,
            part if part.dims == first.dims else part.transpose(*first.dims),
            [axis.places[path] for axis in its_axes],
            packings.get(keys[path]),
            conversions.get(path),
        )
        for path, part in parts.items()
    ]
    stale = {"actual_range"}
    if not conversions and all(tile.packing == tiles[0].packing for tile in tiles):
        tiles = [replace(tile, packing=None) for tile in tiles]
        dtypes = {part.dtype for part in parts.values()}
    else:
        stale |= set(STORAGE)
        dtypes = {
            tile.packing.dtype if tile.packing and not tile.conversion else np.dtype(float)
            for tile in tiles
        }
    chunk_bytes = prod(chunk_shape(first)) * first.dtype.itemsize
    if not is_compressed(first) or chunk_bytes not in _THREADED_CHUNK_BYTES:
        threads = 1
    array = _Mosaic(name, tiles, [axis.size for axis in its_axes], np.result_type(*dtypes), threads)
    attrs = {key: value for key, value in first.attrs.items() if key not in stale}
    return array.variable(first.dims, attrs, dict(first.encoding))


@dataclass(frozen=True, eq=False)
class _FileTile:
    """One file's part of a variable, with its place on each axis."""

    path: Path
    variable: xr.Variable
    places: list[Place]
    #: What is done to the stored numbers, if the files differ in these.
    packing: Packing | None
    conversion: TimeConversion | None

    def within(self, region: Region) -> "_TilePart":
        """Its nodes in a region of the whole variable."""
        in_file: list[Place] = []
        in_region: list[Place] = []
        for place, rows in zip(self.places, region, strict=True):
            if isinstance(place, range):
                start, stop = max(place.start, rows.start), min(place.stop, rows.stop)
                in_file.append(range(start - place.start, stop - place.start))
                in_region.append(range(start - rows.start, stop - rows.start))
            else:
                in_file.append(np.flatnonzero((place >= rows.start) & (place < rows.stop)))
                in_region.append(place[in_file[-1]] - rows.start)
        return _TilePart(self, in_file, in_region)


class _TilePart(NamedTuple):
    """The nodes that a tile and a region have in common, as indices along each axis."""

    tile: _FileTile
    #: These ascend.
    in_file: list[Place]
    in_region: list[Place]

    def read(self) -> Array:
        """Their values, in the packing and the units of the joined variable."""
        tile, indices, _ = self
        shape, wanted = tuple(map(len, indices)), tile.variable
        if shape != wanted.shape:
            wanted = wanted[tuple(slice(i[0], i[-1] + 1) for i in indices)]
        values = stored_values(wanted)
        if values.shape != shape:
            values = values[np.ix_(*(np.subtract(i, i[0]) for i in indices))]
        if tile.packing:
            values = tile.packing.unpacked(values)
        return tile.conversion.applied(values) if tile.conversion else values


class _Mosaic(LazyArray):
    """Reads a region from the tiles that it meets, and checks those that overlap there."""

    def __init__(
        self, name: str, tiles: list[_FileTile], shape: list[int], dtype: Any, threads: int
    ) -> None:
        self.name, self.shape, self.dtype, self.threads = name, tuple(shape), dtype, threads
        self.tiles = [tile for tile in tiles if tile.variable.size]
        #: As `[tile, axis, 2]`, the lowest and highest index of each tile.
        self.extents = np.array([list(map(_extent, tile.places)) for tile in self.tiles])

    def read(self, region: Region) -> Array:
        starts, stops = np.array([(rows.start, rows.stop) for rows in region]).T
        is_near = ((self.extents[..., 0] < stops) & (self.extents[..., 1] >= starts)).all(axis=1)
        near = (self.tiles[k].within(region) for k in np.flatnonzero(is_near))
        parts = [part for part in near if all(map(len, part.in_region))]
        if len(parts) == 1 and all(isinstance(place, range) for place in parts[0].in_region):
            return parts[0].read().astype(self.dtype, copy=False)
        values = np.empty(shape_of(region), self.dtype)

        def fill(part: _TilePart) -> None:
            values[_outer_index(part.in_region)] = part.read()

        # The tiles cover the region, so they overlap just if they hold more values than it does.
        has_overlap = sum(prod(map(len, part.in_region)) for part in parts) > values.size
        if has_overlap and values.dtype.kind in "biufc":
            self._fill_and_compare(values, parts)
        else:
            in_threads(fill, parts, 1 if has_overlap else self.threads)
        return values

    def _fill_and_compare(self, values: Array, parts: list[_TilePart]) -> None:
        # For each value, which of the parts gave it, counted from 1.
        sources = np.zeros(values.shape, np.min_scalar_type(len(parts)))
        for number, part in enumerate(parts, 1):
            index, new = _outer_index(part.in_region), part.read()
            earlier = sources[index]
            for other in np.unique(earlier[earlier > 0]).tolist():
                shared, first = earlier == other, parts[other - 1].tile
                self._require_same(values[index][shared], new[shared], first, part.tile)
            values[index], sources[index] = new, number

    def _require_same(self, a: Array, b: Array, first: _FileTile, second: _FileTile) -> None:
        """Values that were packed otherwise may differ by the steps of their packings."""
        slack = sum(abs(tile.packing.scale or 0) for tile in (first, second) if tile.packing)
        if a.dtype.kind in "fc":
            is_same = np.allclose(a, b, rtol=0, atol=slack, equal_nan=True)
        else:
            is_same = np.array_equal(a, b)
        if not is_same:
            raise DataError(
                f"{first.path} and {second.path} give different values of {self.name} at the same "
                "nodes; give only one of them, or give each its own time coordinate"
            )


def _extent(place: Place) -> tuple[int, int]:
    return (place[0], place[-1]) if isinstance(place, range) else (place.min(), place.max())


def _outer_index(places: list[Place]) -> tuple[Any, ...]:
    """An index of every combination of places: as slices if it can be, which are much faster."""
    slices = tuple(slice(p.start, p.stop) for p in places if isinstance(p, range))
    return slices if len(slices) == len(places) else np.ix_(*places)
