"""A new horizontal grid that is a set of true places: a `TargetGrid`, and making one.

`regular_target` makes it from nodes. `rectilinear_target` and `georeferenced_target` make it from
another dataset, whose coordinates they copy for the result.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array, Floats
from gridspline_cli.engine.lattice import Mapped, at_nodes
from gridspline_cli.engine.overlaps.corners import ToTrue, cells_of_axes, moved, vertices
from gridspline_cli.errors import DataError
from gridspline_cli.fields.axes.cells import bounds_in_stored_order
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.axes.lookup import AxisLookup
from gridspline_cli.fields.cf.attributes import LINKS, LOOSE_LINKS, bounds_of
from gridspline_cli.fields.cf.packing import as_degrees, coordinate_values
from gridspline_cli.fields.cf.units import (
    conversion_factor,
    units_of,
)
from gridspline_cli.fields.geolocation.geolocation import (
    Geolocation,
    Georeference,
)
from gridspline_cli.fields.geolocation.grid_mapping import GridMapping
from gridspline_cli.fields.geolocation.locator import (
    CF_ATTRIBUTES,
    LAT_LON,
    STANDARD_NAMES,
    GridCells,
)
from gridspline_cli.fields.geolocation.stored import StoredPair, placed_nodes
from gridspline_cli.options import Options
from gridspline_cli.planning.blocks import Region
from gridspline_cli.planning.metadata import fresh_attributes, vertex_dim
from gridspline_cli.polynomials.scheme import QUINTIC

#: The name of a variable that is added to a grid which has no data.
BLANK = " "


@dataclass(frozen=True)
class TargetGrid:
    """A set of true places that has a shape, and the variables that describe it in a result."""

    #: The grid's (y, x).
    dims: tuple[str, str]
    shape: tuple[int, int]
    #: The true coordinates: ("lat", "lon"), or a plane's (y, x).
    names: tuple[str, str]
    #: The nodes' (y, x): along two axes, or of a curvilinear grid two arrays of its whole shape.
    nodes: Sequence[Array]
    #: Loaded, and ready for the result: axes, 2-D coordinates, their bounds and the grid mapping.
    variables: dict[str, xr.Variable]
    #: The `coordinates` and `grid_mapping` attributes of each variable on the grid.
    links: dict[str, str]
    #: Gives its cells, in the true coordinates.
    cells: Callable[[], GridCells]
    #: If it `is_curved`, gives the `Locator.directions` of its axes at the nodes in a region.
    directions: Callable[[Region], Floats] | None = None
    #: Takes `nodes` to the true coordinates, unless they are those.
    to_true: ToTrue | None = None

    @property
    def is_curved(self) -> bool:
        """Whether its axes are other than the true coordinates, as a projected grid's are."""
        return self.directions is not None

    @cached_property
    def spacing(self) -> float:
        """The usual distance between neighbours, as a few show it; degrees of arc on the sphere."""
        steps = []
        for j, i in product(
            *(np.linspace(0, size - 2, 7)[1:-1].astype(int) for size in self.shape)
        ):
            nodes = self.places((slice(j, j + 2), slice(i, i + 2)))
            points = vertices(*nodes, self.names == LAT_LON)
            steps += np.linalg.norm(points[1:3] - points[0], axis=1).tolist()
        known = [step for step in steps if step > 0] or [0]
        return float(np.degrees(np.median(known)) if self.names == LAT_LON else np.median(known))

    def with_bounds(self, bounds: Mapping[str, Floats], field: xr.Dataset) -> "TargetGrid":
        """This grid, whose coordinates have these bounds. Their names avoid those of a `field`."""
        variables = {name: variable.copy(deep=False) for name, variable in self.variables.items()}
        for name, values in bounds.items():
            owner = variables[name]
            own = owner.attrs.setdefault("bounds", f"{name}_bnds")
            dims = (*owner.dims, vertex_dim(field, values.shape[-1]))
            variables[own] = xr.Variable(dims, values, {}, {"_FillValue": None})
        return replace(self, variables=variables)

    def places(self, region: Region) -> tuple[Floats, Floats]:
        """The true coordinates of the nodes in a region, as `points` describes them."""
        if self.has_axes:
            y, x = nodes_of_axes(self.nodes, region)
        else:
            y, x = (array[region].astype(np.float64).ravel() for array in self.nodes)
        return self.to_true(y, x) if self.to_true else (y, x)

    @property
    def has_axes(self) -> bool:
        """Whether its nodes lie along two axes, over which their true places are smooth."""
        return self.nodes[0].ndim == 1

    def mapped(
        self, region: Region, threads: int, then: Mapped | None, tolerances: Sequence[float]
    ) -> Floats:
        """The `places` of a grid that `has_axes`, or a smooth function of them, by a lattice."""
        steps = [step for step in (self.to_true, then) if step]

        def composed(y: Floats, x: Floats) -> tuple[Floats, Floats]:
            for step in steps:
                y, x = step(y, x)
            return y, x

        axes = [np.asarray(a[span], np.float64) for a, span in zip(self.nodes, region, strict=True)]
        return at_nodes(composed, axes, tolerances, threads)

    def points(self, region: Region = (slice(None), slice(None))) -> dict[str, Floats]:
        """The nodes in a part of `shape`, by `names`: flat, in C order, and NaN if placeless.

        They are made on need, so that a large regular or projected grid is never held whole.
        """
        return dict(zip(self.names, self.places(region), strict=True))


def regular_target(
    nodes: Mapping[str, Floats], bounds: Mapping[str, Floats], geolocation: Geolocation
) -> TargetGrid:
    """The rectilinear grid with these nodes, and any bounds, along the field's true coordinates."""
    y, x = geolocation.names
    variables = {
        name: xr.Variable(
            name, nodes[name], geolocation.attributes(name) | {"axis": letter}, {"_FillValue": None}
        )
        for name, letter in ((y, "Y"), (x, "X"))
    }
    axes = nodes[y], nodes[x]
    cells = partial(_rectilinear_cells, {y: bounds.get(y), x: bounds.get(x)}, (y, x) == LAT_LON)
    return TargetGrid((y, x), (len(nodes[y]), len(nodes[x])), (y, x), axes, variables, {}, cells)


def _rectilinear_cells(bounds: dict[str, Any], on_sphere: bool) -> GridCells:
    y, x = bounds.values()
    return GridCells(cells_of_axes((y, x), on_sphere, None, on_sphere), bounds.copy)


def _cells_of_copies(
    variables: dict[str, xr.Variable], dims: list[str], on_sphere: bool
) -> GridCells:
    grid = on_every_axis(xr.Dataset(variables))
    bounds = {dim: bounds_in_stored_order(grid.dataset, grid.coordinate(dim)) for dim in dims}
    return _rectilinear_cells(bounds, on_sphere)


def _cells_of_locator(theirs: Geolocation, main: Georeference, units: list[str]) -> GridCells:
    """The cells of the other grid; those of a plane, in the field's `units`."""
    locator = theirs.locator_of(main)
    polygons, bounds = locator.cells
    if isinstance(main, StoredPair) and not main.on_sphere:
        variables = theirs.grid.dataset.variables
        factors = [_factor(n, variables[n], u) for n, u in zip(main.variables, units, strict=True)]
        polygons = moved(polygons, partial(_scaled, factors))
    return GridCells(polygons, bounds)


def _scaled(factors: list[float], y: Floats, x: Floats) -> tuple[Floats, Floats]:
    return y * factors[0], x * factors[1]


def nodes_of_axes(axes: Sequence[Array], region: Region) -> tuple[Floats, Floats]:
    """The (y, x) of each node in a region of a rectilinear grid, flat and in C order."""
    y, x = (np.asarray(axis[part], np.float64) for axis, part in zip(axes, region, strict=True))
    return np.repeat(y, len(x)), np.tile(x, len(y))


def on_every_axis(other: xr.Dataset) -> Grid:
    """A grid need not have data. One variable on all its axes makes each of them count."""
    blank = np.broadcast_to(0, tuple(other.sizes.values()))
    return Grid(other.assign({BLANK: (tuple(other.sizes), blank)}), Options(var=BLANK))


# --- The grid of ``--like`` as a `TargetGrid`: its nodes' true places, and what describes them.


def rectilinear_target(ours: Geolocation, theirs: AxisLookup) -> TargetGrid | None:
    """The other grid, if it has an axis, or a lone value, for each of our true coordinates."""
    other, found = theirs.dataset, {}
    names = ours.names or list(LAT_LON)
    scalars = [str(name) for name, variable in other.variables.items() if not variable.ndim]
    for name in scalars:
        found[ours.name_of(name)] = name
    for dim, name in reversed(theirs.coordinate_names.items()):
        kind = theirs.kinds[dim]
        if kind not in ("rlat", "rlon") and dim not in {*theirs.nominal, *theirs.lists}:
            found[kind if kind in names else ours.name_of(name)] = name
    if not set(names) <= set(found):
        return None
    copies = _Copies(other, ours.grid.dataset)
    dims, axes = [], []
    for own in names:
        name, attrs = found[own], ours.attributes(own)
        variable = other.variables[name]
        nodes = np.atleast_1d(coordinate_values(variable))
        if own in LAT_LON:
            nodes = as_degrees(nodes, variable)
        else:
            nodes = nodes * _factor(name, variable, attrs.get("units", ""))
        copies.add(name, xr.Variable(name, nodes), attrs)
        dims.append(name)
        axes.append(nodes)
    y, x = names
    shape = len(axes[0]), len(axes[1])
    cells = partial(_cells_of_copies, copies.variables, dims, (y, x) == LAT_LON)
    return TargetGrid((dims[0], dims[1]), shape, (y, x), axes, copies.variables, {}, cells)


def georeferenced_target(
    theirs: Geolocation, units: Mapping[str, str], source: xr.Dataset
) -> TargetGrid:
    """A rotated, projected or curvilinear grid; of a staggered one, the cells' centres.

    `units` holds the source's own name and units for each of the two true coordinates.
    """
    other, lookup = theirs.grid.dataset, theirs.grid.names
    main = theirs.georeferences()[0]
    copies = _Copies(other, source)
    for name in (lookup.name_of(dim) for dim in main.dims if dim in lookup.coordinate_names):
        copies.add(name, copies.unpacked(name), {})
    mapping = main if isinstance(main, GridMapping) else theirs.mapping_beside(main)
    links, to_true = {}, None
    if mapping and mapping.name:
        copies.variables[mapping.name] = mapping.variable()
        links["grid_mapping"] = mapping.name
    if isinstance(main, StoredPair):
        on_pair = (other.variables[name] for name in lookup.data)
        if first_data := [v for v in on_pair if theirs.georeference(v.dims, v) == main][:1]:
            theirs.warn_of_rival_pairs(first_data[0])
        if nodes := _stored_places(main, copies, list(units.values())):
            links["coordinates"] = " ".join(main.variables[::-1])
        elif mapping:
            main = mapping
        else:
            raise DataError(
                f"{' and '.join(main.variables)} are missing or equal at every node; "
                "give a file that has their values, such as the model's grid file"
            )
    if isinstance(main, GridMapping):
        from gridspline_cli.fields.geolocation.crs import mapping_of
        from gridspline_cli.fields.geolocation.projection import ProjectionLocator

        locator = theirs.locator_of(main)
        assert isinstance(locator, ProjectionLocator)
        projection = locator.projection
        axes = [copies.variables[lookup.name_of(dim)] for dim in main.dims]
        for axis, standard_name in zip(axes, STANDARD_NAMES[projection.kind], strict=True):
            axis.attrs.setdefault("standard_name", standard_name)
        if not main.name or "grid_mapping_name" not in main.attrs:  # CDO reads only CF's form
            name = links.setdefault("grid_mapping", "crs")
            copies.variables[name] = mapping_of(projection.crs)
        if named := [lookup.name_of(dim) for dim in main.dims if lookup.name_of(dim) != dim]:
            links["coordinates"] = " ".join(named)
        nodes, to_true = [axis.values for axis in axes], projection.inverse
    first, second = units
    shape = other.sizes[main.dims[0]], other.sizes[main.dims[1]]
    cells = partial(_cells_of_locator, theirs, main, list(units.values()))
    return TargetGrid(
        main.dims,
        shape,
        (first, second),
        nodes,
        copies.variables,
        links,
        cells,
        partial(_directions, theirs, main),
        to_true,
    )


def _directions(theirs: Geolocation, main: Georeference, region: Region) -> Floats:
    locator, grid = theirs.locator_of(main), theirs.grid
    axes = list(map(grid.node_positions, main.dims))
    numbers = dict(zip(main.dims, nodes_of_axes(axes, region), strict=True))
    schemes, threads = dict.fromkeys(main.dims, QUINTIC), grid.options.thread_count
    return locator.directions(locator.at_own_axes(numbers, schemes, threads), schemes, threads)


class _Copies:
    """Collects another dataset's coordinates, with their bounds, as a result is to hold them."""

    def __init__(self, other: xr.Dataset, source: xr.Dataset) -> None:
        self.other, self._source = other, source
        self.variables: dict[str, xr.Variable] = {}

    def unpacked(self, name: str) -> xr.Variable:
        """The values of one of the other dataset's variables, NaN where they are missing."""
        variable = self.other.variables[name]
        return xr.Variable(variable.dims, coordinate_values(variable))

    def add(self, name: str, values: xr.Variable, attrs: Mapping[str, str]) -> None:
        """Keep a coordinate with these values, and with `attrs` over its own attributes."""
        old = self.other.variables[name]
        kept = {k: v for k, v in fresh_attributes(old).items() if k not in LINKS + LOOSE_LINKS}
        has_holes = values.dtype.kind == "f" and np.isnan(values.values).any()
        encoding = {} if has_holes else {"_FillValue": None}
        new = xr.Variable(values.dims, values.values, {**kept, **attrs}, encoding)
        self.variables[name] = new
        factor = conversion_factor(units_of(old), units_of(new))
        if (bounds := bounds_of(self.other, name)) and factor in (1, None):
            self._add_bounds(new, bounds, [dim for dim in old.dims if dim not in new.dims])

    def _add_bounds(self, owner: xr.Variable, name: str, dropped: Sequence[object]) -> None:
        variable = self.other.variables[name]
        variable = variable.isel(dict.fromkeys(dropped, 0), missing_dims="ignore")
        vertices = [str(dim) for dim in variable.dims if dim not in owner.dims]
        if len(vertices) != 1 or variable.ndim != owner.ndim + 1:
            return
        dim, count = vertices[0], variable.sizes[vertices[0]]
        values = coordinate_values(variable.transpose(*owner.dims, dim))
        if self._source.sizes.get(dim, count) != count:
            dim = f"{dim}_{count}"
        self.variables[name] = xr.Variable((*owner.dims, dim), values, {}, {"_FillValue": None})
        owner.attrs["bounds"] = name


def _stored_places(pair: StoredPair, copies: _Copies, units: list[str]) -> list[Array]:
    """Add stored 2-D coordinates to `copies`, and give them in `units`, NaN for placeless nodes.

    If no node has a place, nothing is added or given.
    """
    first, second = pair.read(copies.other, [])
    if not (placed := placed_nodes(first, second, pair.on_sphere)).any():
        return []
    arrays = []
    for name, values, true, own in zip(
        pair.variables, (first, second), LAT_LON, units, strict=True
    ):
        old = copies.other.variables[name]
        attrs = CF_ATTRIBUTES[true] if pair.on_sphere else {}
        copies.add(name, xr.Variable(pair.dims, values), attrs)
        factor = 1 if pair.on_sphere else _factor(name, old, own)
        arrays.append(np.where(placed, values, np.nan) * factor)
    return arrays


def _factor(name: str, variable: xr.Variable, units: str) -> float:
    if (factor := conversion_factor(units_of(variable), units)) is None:
        raise DataError(f"{name} is in {units_of(variable)}, but the field's is in {units}")
    return factor
