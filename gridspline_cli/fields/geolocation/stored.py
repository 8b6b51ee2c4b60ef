"""Curvilinear grids, whose true coordinates a dataset stores as 2-D variables.

`sphere_pairs` and `plane_pairs` find the variables that could be such coordinates, each two as a
`StoredPair`, which reads them. `MeshLocator` then places points on the grid, using `Mesh`.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from difflib import SequenceMatcher
from functools import cached_property, partial
from itertools import product

import numpy as np
import xarray as xr

from gridspline_cli.choices import Outside
from gridspline_cli.engine.arrays import Array, Floats, Mask
from gridspline_cli.engine.mesh.cells import filled_nodes
from gridspline_cli.engine.mesh.mesh import Located, Mesh
from gridspline_cli.engine.mesh.outline import Extent
from gridspline_cli.engine.mesh.topology import MOST_LONGITUDE, Space
from gridspline_cli.engine.overlaps.corners import CurvedCells
from gridspline_cli.errors import DataError, counted, listing
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.axes.lookup import AxisLookup, as_y_x
from gridspline_cli.fields.cf.attributes import bounds_of, text_attribute
from gridspline_cli.fields.cf.coordinates import (
    HORIZONTAL,
    coordinate_kind,
    nearest_turn,
    sphere_kind,
)
from gridspline_cli.fields.cf.packing import as_degrees, coordinate_values, degrees_of
from gridspline_cli.fields.cf.roles import is_numeric
from gridspline_cli.fields.geolocation.locator import GridCells, Locator
from gridspline_cli.notes import note
from gridspline_cli.polynomials.scheme import Scheme

#: What models call the coordinates of a plane.
_PLANE_NAMES = {"y": r"y(c|2d|_\w{1,4})?|northing", "x": r"x(c|2d|_\w{1,4})?|easting"}
_CORNERS = r".*(bnds|bounds|vertices|corners?).*"
#: Copies of a coordinate agree to this fraction of its size: a few roundings of float32.
_SAME = 1e-6
#: The letter by which a latitude's name gives its point of the cell: gphiu, ULAT, geolat_c, lat_v.
_POINT_OF_LATITUDE = re.compile(r"(?:gphi|.*_)([uvfcq]|psi)|([uvne])lat")
#: The same in the names of NEMO's widths, masks and Coriolis parameters: e1u, vmask, ff_f.
_POINT_OF_NEMO = re.compile(r"(?:e[123]|e1e2|ff_)([tuvf])(?:_0)?|([tuvf])mask(?:util)?")
#: POP's `grid_loc` has the rank, and then 1 for the centre or 2 for the side, along x and y.
_POINT_OF_GRID_LOC = {"11": "t", "22": "u"}


def cell_point(name: str, variable: xr.Variable) -> str | None:
    """The letter of the point of its cell at which a variable says that it lies, if it does."""
    if found := _POINT_OF_NEMO.fullmatch(name):
        return found[1] or found[2]
    return _POINT_OF_GRID_LOC.get(text_attribute(variable, "grid_loc")[1:3])


@dataclass(frozen=True)
class StoredPair:
    """Two variables that together give the true place of each node of a 2-D grid."""

    #: The latitude and the longitude, or a plane's y and x.
    variables: tuple[str, str]
    #: The grid's (y, x). The variables may have more, such as time, or only one of them.
    dims: tuple[str, str]
    on_sphere: bool

    @property
    def point(self) -> str:
        """The letter of the point of the cell that the names give; "t" is the centre."""
        found = _POINT_OF_LATITUDE.fullmatch(self.variables[0].lower())
        return (found[1] or found[2]) if found else "t"

    def differs_from(self, other: "StoredPair", dataset: xr.Dataset) -> bool:
        """Whether another pair on the same dimensions is no copy, judged by the middle row."""

        def row(name: str) -> Array:
            variable = dataset.variables[name]
            picks = {d: n // 2 for d, n in variable.sizes.items() if d != self.dims[1]}
            line = variable.isel(picks)
            return degrees_of(line) if self.on_sphere else coordinate_values(line)

        for own, theirs in zip(self.variables, other.variables, strict=True):
            a, b = row(own), row(theirs)
            gaps = nearest_turn(a - b, 0) if self.on_sphere else a - b
            # One copy may have fill values over land, so only the usual gap counts.
            if np.mean(np.abs(gaps) > _SAME * np.maximum(np.abs(a), np.abs(b))) > 0.5:
                return True
        return False

    def read(self, dataset: xr.Dataset, fills: list[float]) -> tuple[Array, Array]:
        """Both coordinates as `[y, x]`, in degrees on the sphere; NaN where either is missing."""
        first, second = (self._values(dataset, name) for name in self.variables)
        missing = ~np.isfinite(first) | ~np.isfinite(second)
        for fill in fills:
            missing |= (first == fill) | (second == fill)
        if self.on_sphere:
            missing |= (np.abs(first) > 90 * (1 + _SAME)) | (np.abs(second) > MOST_LONGITUDE)
            first = np.clip(first, -90, 90)
        return np.where(missing, np.nan, first), np.where(missing, np.nan, second)

    def corners(self, dataset: xr.Dataset) -> tuple[Array, Array] | None:
        """Both coordinates of the cells' corners as `[y, x, 4]`, if the dataset has them."""
        found = []
        for name in self.variables:
            bounds = dataset.variables.get(bounds_of(dataset, name))
            others = (
                [dim for dim in bounds.dims if dim not in self.dims] if bounds is not None else []
            )
            if bounds is None or bounds.ndim != len(others) + 2 or not others:
                return None
            *repeated, around = sorted(others, key=lambda dim: dim not in dataset[name].dims)
            if bounds.sizes[around] != 4:
                return None
            bounds = bounds.isel(dict.fromkeys(repeated, 0)).transpose(*self.dims, around)
            values = coordinate_values(bounds)
            found.append(as_degrees(values, dataset.variables[name]) if self.on_sphere else values)
        return found[0], found[1]

    def layer(self, dataset: xr.Dataset, name: str) -> xr.Variable:
        """One of the two at the first time, unread. It is refused if it changes."""
        variable = dataset.variables[name]
        others = [str(dim) for dim in variable.dims if dim not in self.dims]
        if not variable.size:
            raise DataError(f"{name} is empty, so the grid has no true places")
        for dim in others:
            self._require_fixed(name, variable, dim, _is_time(dataset, dim))
        return variable.isel(dict.fromkeys(others, 0))

    def _values(self, dataset: xr.Dataset, name: str) -> Array:
        layer = self.layer(dataset, name)
        values = xr.Variable(layer.dims, coordinate_values(layer))
        array = values.set_dims({dim: dataset.sizes[dim] for dim in self.dims}).values
        return as_degrees(array, layer) if self.on_sphere else array

    def _require_fixed(self, name: str, variable: xr.Variable, dim: str, is_time: bool) -> None:
        """Refuse a coordinate that changes along `dim`.

        A grid that moves takes its middle row with it, so that row is compared at every step. The
        last step is compared whole.
        """
        if (size := variable.sizes[dim]) == 1:
            return
        row = next(d for d in self.dims if d in variable.dims)
        middle = variable.isel({row: variable.sizes[row] // 2})
        for part in (middle, variable.isel({dim: slice(None, None, size - 1)})):
            values = np.moveaxis(coordinate_values(part), part.get_axis_num(dim), 0)
            if not np.allclose(values, values[:1], rtol=_SAME, atol=0, equal_nan=True):
                tiles = "as between a cubed sphere's faces or a mosaic's tiles"
                like, part_name = ("as on a moving nest", "step") if is_time else (tiles, "tile")
                raise DataError(
                    f"{name} changes along {dim}, {like}, so a true place has no one position on "
                    f"the grid. Cut out one {part_name} of {dim} first, or give the points along "
                    f"the grid's own axes, {listing(self.dims)}"
                )


def _is_time(dataset: xr.Dataset, dim: str) -> bool:
    variable = dataset.variables.get(dim)
    return "time" in dim.lower() or (
        variable is not None and coordinate_kind(dim, variable) == "time"
    )


def sphere_pairs(lookup: AxisLookup) -> list[StoredPair]:
    """The pairs of latitude and longitude that span two dimensions, the likeliest first.

    Those that only repeat a grid's own axes of latitude and longitude are left out.
    """
    variables = _candidates(lookup)
    kinds = {name: sphere_kind(name, variable) for name, variable in variables.items()}
    lats, lons = ([name for name in kinds if kinds[name] == kind] for kind in ("lat", "lon"))
    return [
        pair
        for pair in _paired(lookup, lats, lons, True)
        if [lookup.kinds.get(dim) for dim in pair.dims] != ["lat", "lon"]
    ]


def plane_pairs(lookup: AxisLookup) -> list[StoredPair]:
    """The pairs of a plane's y and x that span two dimensions, the likeliest first.

    Variables of any names count if they are the only two coordinates on axes that have no meaning.
    """
    variables = {n: v for n, v in _candidates(lookup).items() if not sphere_kind(n, v)}
    ys, xs = (
        [
            name
            for name, variable in variables.items()
            if variable.ndim > 1
            and (coordinate_kind(name, variable) == letter or re.fullmatch(form, name.lower()))
        ]
        for letter, form in _PLANE_NAMES.items()
    )
    if not (ys and xs):
        marked = _marked_as_coordinates(lookup)
        others = [
            name
            for name, variable in variables.items()
            if name in marked
            and variable.ndim == 2
            and variable.dtype.kind == "f"
            and not coordinate_kind(name, variable)
            and not any(
                lookup.kinds.get(str(dim)) in (*HORIZONTAL, "time") for dim in variable.dims
            )
        ]
        ys, xs = (others[1:], others[:1]) if len(others) == 2 else ([], [])
    return list(_paired(lookup, ys, xs, False))


def _candidates(lookup: AxisLookup) -> dict[str, xr.Variable]:
    """The numeric variables that are not the corners of cells."""
    bounds = lookup.roles.named_by("bounds")
    return {
        str(name): variable
        for name, variable in lookup.dataset.variables.items()
        if variable.ndim and is_numeric(variable)
        if name not in bounds and not re.fullmatch(_CORNERS, str(name).lower())
    }


def _marked_as_coordinates(lookup: AxisLookup) -> set[str]:
    return lookup.roles.named_by("coordinates") | set(map(str, lookup.dataset.coords))


def _paired(
    lookup: AxisLookup, firsts: list[str], seconds: list[str], on_sphere: bool
) -> Iterator[StoredPair]:
    """Give each variable one partner: on the same dimensions if possible, and most alike in name.

    Pairs that the dataset marks as coordinates come first, then those with the usual names.
    """
    variables, marked = lookup.dataset.variables, _marked_as_coordinates(lookup)

    def merit(pair: tuple[str, str]) -> tuple[bool, int, bool, float]:
        a, b = (re.sub(r"latitude|longitude|lat|long?|phi|lam", "", n.lower()) for n in pair)
        return (
            set(variables[pair[0]].dims) == set(variables[pair[1]].dims),
            len(marked.intersection(pair)),
            all(map(sphere_kind, pair)),
            SequenceMatcher(None, a, b).ratio(),
        )

    taken: set[str] = set()
    for pair in sorted(product(firsts, seconds), key=merit, reverse=True):
        if taken.isdisjoint(pair) and (dims := _grid_dims(lookup, pair)):
            taken.update(pair)
            yield StoredPair(pair, as_y_x(lookup, dims), on_sphere)


def _grid_dims(lookup: AxisLookup, pair: tuple[str, str]) -> list[str]:
    """The two dimensions of the grid that these variables span, or none."""
    sizes = lookup.dataset.sizes
    smaller, larger = sorted((lookup.dataset.variables[name].dims for name in pair), key=len)
    if not set(smaller) <= set(larger):
        return []
    dims = list(map(str, larger))
    for dim in list(dims):
        if len(dims) > 2 and lookup.is_time(dim):
            dims.remove(dim)
    dims = [dim for dim in dims if sizes[dim] > 1][-2:]
    is_grid = len(dims) == 2 and not set(dims).isdisjoint(smaller)
    return dims if is_grid and lookup.lists.keys().isdisjoint(dims) else []


def placed_nodes(first: Array, second: Array, on_sphere: bool) -> Mask:
    """Which of a pair's nodes have a place: they are neither missing nor an undeclared fill."""
    placed = ~np.isnan(first)
    if placed.any():
        with np.errstate(all="ignore"):
            places = Space.of(first, second, placed, on_sphere).places(first, second)
            placed &= ~filled_nodes(first, second, places, on_sphere)
    return placed


def _corners_by_name(cells: CurvedCells, pair: StoredPair) -> dict[str, Floats]:
    return dict(zip(pair.variables, cells.coordinates(), strict=True))


# --- Placing points.

#: A step along an axis, in cells, that leaves a cell's side but changes no direction.
_HAIR = 1e-6


class MeshLocator(Locator):
    """Inverts the spline of stored 2-D coordinates. A place is a fractional stored index."""

    def __init__(
        self, grid: Grid, pair: StoredPair, nodes: tuple[Array, Array], names: tuple[str, str]
    ) -> None:
        self.dims, self.names = pair.dims, names
        self.kind = "curvilinear"
        self.mesh = Mesh(*nodes, pair.on_sphere, pair.variables, pair.dims)
        self.coordinates = {
            dim: Coordinate(dim, axis, kept)
            for dim, axis, kept in zip(self.dims, self.mesh.axes, self.mesh.kept, strict=True)
        }
        self._grid, self._pair = grid, pair

    @cached_property
    def signs(self) -> tuple[int, int]:
        """See `Locator`."""
        y, x = (self._grid.coordinate(dim).direction for dim in self.dims)
        # GRIB has no axes, and its v points up the map even if the rows are stored downward.
        variables = self._grid.dataset.variables.values()
        scans = {v.attrs.get("GRIB_jScansPositively") for v in variables if self.dims[0] in v.dims}
        return -1 if 0 in scans and self._grid.is_indexed(self.dims[0]) else y, x

    @property
    def extent(self) -> Extent:
        """See `Locator`."""
        return self.mesh.extent

    @cached_property
    def cells(self) -> GridCells:
        """See `Locator`."""
        pair, dataset = self._pair, self._grid.dataset
        nodes = pair.read(dataset, self._grid.options.fills)
        for array in nodes:
            array[~self.mesh.placed] = np.nan
        cells = CurvedCells(nodes, pair.corners(dataset), self.mesh.breaks, pair.on_sphere)
        if (count := cells.inferred) == cells.placed:
            note(f"{' and '.join(pair.variables)} have no usable corners, so they are inferred")
        elif count:
            note(f"the stored corners of {counted(count, 'cell')} are unusable, and are inferred")
        return GridCells(cells.polygons, partial(_corners_by_name, cells, pair))

    def locate(
        self,
        points: Mapping[str, Floats],
        schemes: Mapping[str, Scheme],
        outside: Outside,
        threads: int,
    ) -> Located:
        """See `Locator`."""
        first, second = (points[name] for name in self.names)
        return self.mesh.locate(first, second, self._both(schemes), outside, threads)

    def at_places(
        self, places: Mapping[str, Floats], schemes: Mapping[str, Scheme], threads: int
    ) -> Located:
        """See `Locator`."""
        j, i = (places[dim] for dim in self.dims)
        return self.mesh.at_positions(j, i, self._both(schemes), threads)

    def at_own_axes(
        self, numbers: Mapping[str, Floats], schemes: Mapping[str, Scheme], threads: int
    ) -> Located:
        """See `Locator`."""
        places = {dim: self._indices(dim, numbers[dim]) for dim in self.dims}
        return self.at_places(places, schemes, threads)

    def tangents(self, located: Located, schemes: Mapping[str, Scheme], threads: int) -> Floats:
        """See `Locator`."""
        return self.mesh.tangents(located, self._both(schemes), threads)

    def directions(self, located: Located, schemes: Mapping[str, Scheme], threads: int) -> Floats:
        """See `Locator`. On the side of an unusable cell, they are those of the cell before it."""
        found = super().directions(located, schemes, threads)
        for shifts in ((_HAIR, 0), (0, _HAIR), (_HAIR, _HAIR)):
            lacking = np.isnan(found[0, 0]) & ~np.isnan(located.places[self.dims[0]])
            if not np.count_nonzero(lacking):
                break
            pairs = zip(self.dims, shifts, strict=True)
            places = {dim: located.places[dim][lacking] - shift for dim, shift in pairs}
            beside = self.at_places(places, schemes, threads)
            found[..., lacking] = super().directions(beside, schemes, threads)
        return found

    def _indices(self, dim: str, numbers: Floats) -> Floats:
        """Numbers along one of the grid's own axes as fractional stored indices.

        Points beyond the axis take its nearer end, as the grid's bearing is not known past it.
        """
        own = self._grid.coordinate(dim).with_outside("clamp")
        cell, fraction = own.axis.locate(own.place(np.asarray(numbers)))
        indices = np.asarray(own.order)[cell] + own.direction * fraction
        axis = self.coordinates[dim].axis
        return indices if axis.period else np.clip(indices, *axis.domain)

    def _both(self, schemes: Mapping[str, Scheme]) -> tuple[Scheme, Scheme]:
        return schemes[self.dims[0]], schemes[self.dims[1]]
