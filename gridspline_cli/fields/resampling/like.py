"""The nodes that another grid gives to a field's axes."""

from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.errors import CallError, DataError, listing
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.axes.lookup import AxisLookup
from gridspline_cli.fields.axes.reader import CoordinateReader
from gridspline_cli.fields.cf.coordinate_kinds import HORIZONTAL, holds_dates
from gridspline_cli.fields.cf.packing import coordinate_values
from gridspline_cli.fields.cf.time_units import TimeUnits
from gridspline_cli.fields.cf.units import same_units, units_of
from gridspline_cli.fields.resampling.cdo_grids import EXAMPLES, named_grid


def shared_axes(grid: Grid, like: Any) -> dict[str, xr.Variable]:
    """For each axis that is to follow `like`, the other grid's coordinate."""
    other = named_grid(like) if isinstance(like, str) else like
    if not isinstance(other, xr.Dataset | xr.DataArray):
        raise CallError(
            f"--like is {like!r}, which is no file, and no grid name such as {EXAMPLES}"
        )
    other = other.coords.to_dataset() if isinstance(other, xr.DataArray) else other
    # A grid need not have data. One variable on all its axes makes each of them count.
    blank = np.broadcast_to(0, tuple(other.sizes.values()))
    theirs = AxisLookup(other.assign({" ": (tuple(other.sizes), blank)}), [" "])
    ours, shared = grid.names, {}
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
    ours.refuse_unplaced([m for m in theirs.kinds.values() if m], shared)
    if theirs.auxiliary_latlon and ours.horizontal and set(shared).isdisjoint(ours.horizontal):
        raise CallError(
            f"the grid of --like is curvilinear or unstructured "
            f"({listing(theirs.auxiliary_latlon)}); "
            "use `gridspline interpolate --points` with that file, or CDO"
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
    if any(ours.kinds[dim] in HORIZONTAL[2:] for dim in wanted):
        _check_projections(grid.dataset, other)
    return {dim: shared[dim] for dim in wanted}


def nodes_like(c: Coordinate, other: xr.Variable) -> Array:
    """Another grid's coordinate, in the units of this axis."""
    time_units = TimeUnits.of(other)
    if holds_dates(other) or other.dtype.kind == "m":
        return CoordinateReader(c).read(other.values)
    nodes = np.atleast_1d(coordinate_values(other))
    if time_units and c.time_units:
        return CoordinateReader(c).read(time_units.texts(nodes - time_units.zero))
    if not same_units(c.units, units_of(other)):
        raise DataError(
            f"{c.name} is in {c.units}, but in {units_of(other)} on the grid of --like; "
            "convert one of them"
        )
    return nodes


def _check_projections(dataset: xr.Dataset, other: xr.Dataset) -> None:
    ours, theirs = (
        next((v.attrs for v in d.variables.values() if "grid_mapping_name" in v.attrs), {})
        for d in (dataset, other)
    )
    for key in ours.keys() & theirs.keys():
        a, b = np.ravel(ours[key]), np.ravel(theirs[key])
        numeric = a.dtype.kind in "iuf" and b.dtype.kind in "iuf"
        if numeric and a.shape == b.shape and np.allclose(a, b, rtol=1e-6):
            continue
        if (numeric or key == "grid_mapping_name") and not np.array_equal(a, b):
            raise DataError(
                f"the grid of --like has another projection ({key} is {theirs[key]}, not "
                f"{ours[key]}); reproject with CDO or GDAL"
            )
