"""What ``--like`` means: new nodes for each axis, or a grid of true places.

Resampling goes one axis at a time only between rectilinear grids in one projection, and
``like_axes.py`` then matches their axes. Any other target is a set of points, which
``like_points.py`` describes.
"""

from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.errors import CallError, DataError, listing
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.cf.units import measure_of
from gridspline_cli.fields.geolocation.geolocation import Geolocation
from gridspline_cli.fields.geolocation.grid_mapping import GridMapping
from gridspline_cli.fields.geolocation.locator import LAT_LON
from gridspline_cli.fields.geolocation.same_projection import is_same_projection
from gridspline_cli.fields.geolocation.stored import StoredPair
from gridspline_cli.fields.geolocation.target_grid import TargetGrid
from gridspline_cli.fields.options import Options
from gridspline_cli.fields.resampling.cdo_grids import EXAMPLES, named_grid
from gridspline_cli.fields.resampling.like_axes import matching_axes
from gridspline_cli.fields.resampling.like_points import georeferenced_target, rectilinear_target

#: The name of a variable that is added to a grid which has no data.
_BLANK = " "


def like_target(
    grid: Grid, geolocation: Geolocation, like: Any
) -> dict[str, xr.Variable] | TargetGrid:
    """The grid of `like`, which is a Dataset, a DataArray or one of CDO's names.

    It comes as the other grid's coordinate for each of the field's axes that is to follow one, if
    that is enough, and otherwise as a `TargetGrid`.
    """
    other = _as_dataset(like)
    every_axis = _on_every_axis(other)
    theirs = Geolocation(Grid(other, Options()), geolocation.names)
    if not theirs.names and not theirs.grid.names.horizontal:
        theirs = Geolocation(every_axis, geolocation.names)
    try:
        if theirs.names:
            if paired := _axes_in_one_projection(geolocation, theirs):
                return matching_axes(grid, every_axis.names, paired)
            if units := _answered_units(geolocation, theirs.names):
                return georeferenced_target(theirs, units, grid.dataset)
        elif geolocation.names and (target := rectilinear_target(geolocation, every_axis.names)):
            return target
    except DataError as error:
        raise DataError(f"--like: {error}") from None
    shared = matching_axes(grid, every_axis.names, {})
    if theirs.names and isinstance(theirs.georeferences()[0], StoredPair):
        _require_true_axes(grid, shared, theirs)
    return shared


def _as_dataset(like: Any) -> xr.Dataset:
    other = named_grid(like) if isinstance(like, str) else like
    if isinstance(other, xr.DataArray):
        return other.to_dataset(name=_BLANK)
    if not isinstance(other, xr.Dataset):
        raise CallError(
            f"--like is {like!r}, which is no file, and no grid name such as {EXAMPLES}"
        )
    return other


def _on_every_axis(other: xr.Dataset) -> Grid:
    """A grid need not have data. One variable on all its axes makes each of them count."""
    blank = np.broadcast_to(0, tuple(other.sizes.values()))
    return Grid(other.assign({_BLANK: (tuple(other.sizes), blank)}), Options(var=_BLANK))


def _answered_units(ours: Geolocation, names: list[str]) -> dict[str, str]:
    """If the field can be asked at these true coordinates: its own name and units for each."""
    lookup = ours.grid.names
    if tuple(names) == LAT_LON:
        has_axes = set(LAT_LON) <= set(lookup.kinds.values())
        return dict.fromkeys(LAT_LON, "") if has_axes or ours.names == names else {}
    own = [name for name in map(ours.name_of, names) if name]
    if len(set(own)) == 2:
        return {name: ours.attributes(name).get("units", "") for name in own}
    dims = [dim for dim in map(lookup.find, names) if dim]
    return {lookup.name_of(d): ours.grid.coordinate(d).units for d in dims} if dims[1:] else {}


def _require_true_axes(grid: Grid, shared: dict[str, xr.Variable], theirs: Geolocation) -> None:
    """Refuse to match a curvilinear grid to the field by the names of its indices alone."""
    if not all(measure_of(grid.coordinate(dim).units) for dim in shared):
        raise CallError(
            f"the grid of --like is given by {listing(theirs.stored_names[:2])}, which the field "
            f"lacks: its axes are {grid.names.listing}. --crs gives it a projection, and --to "
            "gives nodes along its own axes"
        )


def _axes_in_one_projection(ours: Geolocation, theirs: Geolocation) -> dict[str, xr.Variable]:
    """The other grid's y and x, by the field's dimensions, if both lie in the same projection."""
    own, other = _rectilinear_mapping(ours), _rectilinear_mapping(theirs)
    if not own or not other or not is_same_projection(ours, own, theirs, other):
        return {}
    lookup = theirs.grid.names
    axes = (lookup.dataset.variables[lookup.name_of(dim)] for dim in other.dims)
    return dict(zip(own.dims, axes, strict=True))


def _rectilinear_mapping(geolocation: Geolocation) -> GridMapping | None:
    """A grid's projection, if its axes are that projection's coordinates and not just indices."""
    if tuple(geolocation.names) != LAT_LON:
        return None
    main = geolocation.georeferences()[0]
    if isinstance(main, StoredPair):
        return geolocation.mapping_beside(main)
    return None if any(map(geolocation.grid.is_indexed, main.dims)) else main
