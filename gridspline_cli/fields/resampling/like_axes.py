"""``--like`` between rectilinear grids: the nodes that the other gives to each of our axes."""

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.errors import CallError, DataError, listing
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.axes.lookup import AxisLookup
from gridspline_cli.fields.axes.reader import CoordinateReader
from gridspline_cli.fields.cf.coded_dates import decoded_dates
from gridspline_cli.fields.cf.coordinate_kinds import HORIZONTAL, holds_dates
from gridspline_cli.fields.cf.packing import coordinate_values
from gridspline_cli.fields.cf.time_units import TimeUnits
from gridspline_cli.fields.cf.units import convert, same_units, units_of


def matching_axes(
    grid: Grid, theirs: AxisLookup, paired: dict[str, xr.Variable]
) -> dict[str, xr.Variable]:
    """For each of the field's axes that is to follow the other grid, that grid's coordinate.

    Axes are matched by name or else by meaning, unless they are already `paired`. Of a geographic
    or projected field only the horizontal ones follow, so that its times and levels are kept.
    """
    ours, other, shared = grid.names, theirs.dataset, {}
    for dim, name in theirs.coordinate_names.items():
        kind = theirs.kinds[dim]
        alike = [d for d in ours.dims if kind and ours.kinds[d] == kind]
        found = ours.matches(name)[1] or alike
        own = found[0] if len(found) == 1 else None
        if own and not theirs.is_labelled(dim):
            shared[own] = other.variables[name]
        if kind in HORIZONTAL:  # staggered axes follow too, unless they have their own match
            shared = dict.fromkeys(alike, other.variables[name]) | shared
    for dim in set(ours.horizontal) - set(shared):  # a lone place may be stored as scalars
        if (name := ours.name_of(dim)) in other.variables and not other.variables[name].ndim:
            shared[dim] = other.variables[name]
    shared |= paired
    is_list = theirs.lists or any(
        other.variables[name].ndim == 1 for name in theirs.auxiliary_latlon
    )
    if is_list and ours.horizontal and set(shared).isdisjoint(ours.horizontal):
        marks = listing(theirs.auxiliary_latlon or theirs.lists)
        raise CallError(
            f"the grid of --like is unstructured ({marks}); use `gridspline interpolate --points` "
            "with that file, or `cdo remapbil`"
        )
    wanted = [dim for dim in ours.default_dims if dim in shared] or (
        [] if ours.horizontal else list(shared)
    )
    if not wanted:
        raise CallError(
            f"--like has coordinates for {listing(theirs.coordinate_names.values())}, but the "
            f"axes to resample are {listing(map(ours.name_of, ours.default_dims))}; "
            "--to gives nodes outright"
        )
    return {dim: shared[dim] for dim in wanted}


def nodes_like(c: Coordinate, other: xr.Variable) -> Array:
    """Another grid's coordinate, in the units of this axis."""
    if c.time_units and (coded := decoded_dates(c.name, other)):
        other = coded[0]
    time_units = TimeUnits.of(other)
    if holds_dates(other) or other.dtype.kind == "m":
        return CoordinateReader(c).read(other.values)
    nodes = np.atleast_1d(coordinate_values(other))
    if time_units and c.time_units:
        return CoordinateReader(c).read(time_units.texts(nodes - time_units.zero))
    if same_units(c.units, units_of(other)):
        return nodes
    if (converted := convert(nodes, units_of(other), c.units)) is None:
        raise DataError(
            f"{c.name} is in {c.units}, but in {units_of(other)} on the grid of --like; "
            "convert one of them"
        )
    return converted
