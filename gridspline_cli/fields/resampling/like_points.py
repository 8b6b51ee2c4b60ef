"""The grid of ``--like`` as a `TargetGrid`: its nodes' true places, and what describes them."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array, Floats
from gridspline_cli.engine.mesh.fills import filled_nodes
from gridspline_cli.engine.mesh.space import Space
from gridspline_cli.errors import DataError
from gridspline_cli.fields.axes.lookup import AxisLookup
from gridspline_cli.fields.cf.attributes import LINKS, LOOSE_LINKS, bounds_of
from gridspline_cli.fields.cf.packing import as_degrees, coordinate_values
from gridspline_cli.fields.cf.units import conversion_factor, units_of
from gridspline_cli.fields.geolocation.geolocation import CF_ATTRIBUTES, Geolocation
from gridspline_cli.fields.geolocation.grid_mapping import GridMapping
from gridspline_cli.fields.geolocation.locator import LAT_LON
from gridspline_cli.fields.geolocation.stored import StoredPair
from gridspline_cli.fields.geolocation.target_grid import Region, TargetGrid, nodes_of_axes
from gridspline_cli.fields.variables.result_metadata import fresh_attributes

if TYPE_CHECKING:
    from gridspline_cli.fields.geolocation.projection import Projection

#: CF's names for the (y, x) of each kind of projection, by which CDO and GDAL know the axes.
_STANDARD_NAMES = {
    "projected": ("projection_y_coordinate", "projection_x_coordinate"),
    "rotated": ("grid_latitude", "grid_longitude"),
    "geographic": ("latitude", "longitude"),
}


def rectilinear_target(ours: Geolocation, theirs: AxisLookup) -> TargetGrid | None:
    """The other grid, if it has an axis, or a lone value, for each of our true coordinates."""
    other, found = theirs.dataset, {}
    scalars = [str(name) for name, variable in other.variables.items() if not variable.ndim]
    for name in scalars:
        found[ours.name_of(name)] = name
    for dim, name in reversed(theirs.coordinate_names.items()):
        kind = theirs.kinds[dim]
        if kind not in ("rlat", "rlon") and dim not in {*theirs.nominal, *theirs.lists}:
            found[kind if kind in ours.names else ours.name_of(name)] = name
    if not set(ours.names) <= set(found):
        return None
    copies = _Copies(other, ours.grid.dataset)
    dims, axes = [], []
    for own in ours.names:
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
    y, x = ours.names
    places = partial(nodes_of_axes, axes)
    shape = len(axes[0]), len(axes[1])
    return TargetGrid((dims[0], dims[1]), shape, (y, x), places, copies.variables, {})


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
    links = {}
    if mapping and mapping.name:
        # Some files store a character here, which is no use and which not every format holds.
        copies.variables[mapping.name] = xr.Variable((), np.int32(0), dict(mapping.attrs))
        links["grid_mapping"] = mapping.name
    if isinstance(main, StoredPair):
        if arrays := _stored_places(main, copies, list(units.values())):
            places = partial(_nodes_of_arrays, arrays)
            links["coordinates"] = " ".join(main.variables[::-1])
        elif mapping:
            main = mapping
        else:
            raise DataError(f"{' and '.join(main.variables)} are missing or equal at every node")
    if isinstance(main, GridMapping):
        from gridspline_cli.fields.geolocation.projection_locator import ProjectionLocator

        projection = ProjectionLocator(theirs.grid, main).projection
        axes = [copies.variables[lookup.name_of(dim)] for dim in main.dims]
        for axis, standard_name in zip(axes, _STANDARD_NAMES[projection.kind], strict=True):
            axis.attrs.setdefault("standard_name", standard_name)
        if not main.name or "grid_mapping_name" not in main.attrs:  # CDO reads only CF's form
            name = links.setdefault("grid_mapping", "crs")
            copies.variables[name] = xr.Variable((), np.int32(0), projection.crs.to_cf())
        if named := [lookup.name_of(dim) for dim in main.dims if lookup.name_of(dim) != dim]:
            links["coordinates"] = " ".join(named)
        places = partial(_nodes_of_projection, projection, [axis.values for axis in axes])
    first, second = units
    shape = other.sizes[main.dims[0]], other.sizes[main.dims[1]]
    return TargetGrid(main.dims, shape, (first, second), places, copies.variables, links)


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
    placed = ~np.isnan(first)
    if placed.any():
        with np.errstate(all="ignore"):
            places = Space.of(first, second, placed, pair.on_sphere).places(first, second)
            placed &= ~filled_nodes(first, second, places, pair.on_sphere)
    if not placed.any():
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


def _nodes_of_arrays(arrays: Sequence[Array], region: Region) -> tuple[Floats, Floats]:
    first, second = (array[region].astype(np.float64).ravel() for array in arrays)
    return first, second


def _nodes_of_projection(
    projection: "Projection", axes: Sequence[Array], region: Region
) -> tuple[Floats, Floats]:
    return projection.inverse(*nodes_of_axes(axes, region))
