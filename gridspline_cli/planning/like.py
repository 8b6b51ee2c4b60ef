"""What ``--like`` means: new nodes for each axis, or a grid of true places.

`like_target` is the way in. Resampling goes one axis at a time only between rectilinear grids in
one projection, and `matching_axes` then pairs their axes. Any other target is a set of points, a
`TargetGrid`.
"""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array, Floats
from gridspline_cli.engine.overlaps.corners import ToTrue, moved
from gridspline_cli.errors import CallError, DataError, GridsplineError, listing
from gridspline_cli.fields.axes.cells import holding_bounds, stored_bounds
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.axes.lookup import AxisLookup, as_y_x
from gridspline_cli.fields.axes.typed_values import CoordinateReader
from gridspline_cli.fields.cf.attributes import bounds_of, text_attribute
from gridspline_cli.fields.cf.coordinates import HORIZONTAL, holds_dates
from gridspline_cli.fields.cf.packing import coordinate_values
from gridspline_cli.fields.cf.time import TimeUnits, decoded_dates
from gridspline_cli.fields.cf.units import (
    convert,
    measure_of,
    same_units,
    units_of,
)
from gridspline_cli.fields.geolocation.geolocation import (
    Geolocation,
    is_same_projection,
)
from gridspline_cli.fields.geolocation.grid_mapping import GridMapping
from gridspline_cli.fields.geolocation.locator import (
    LAT_LON,
    GridCells,
)
from gridspline_cli.fields.geolocation.own_datum import OwnDatum, Shift
from gridspline_cli.fields.geolocation.stored import StoredPair
from gridspline_cli.options import Options
from gridspline_cli.planning.cdo_grids import EXAMPLES, named_grid
from gridspline_cli.planning.target_grid import (
    BLANK,
    TargetGrid,
    georeferenced_target,
    on_every_axis,
    rectilinear_target,
)

# --- ``--like`` between rectilinear grids: the nodes that the other gives to each of our axes.


class LikeAxis(NamedTuple):
    """One of the other grid's coordinate variables."""

    name: str
    variable: xr.Variable


def matching_axes(grid: Grid, theirs: AxisLookup, paired: dict[str, str]) -> dict[str, LikeAxis]:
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
            shared[own] = name
        if kind in HORIZONTAL:  # staggered axes follow too, unless they have their own match
            shared = dict.fromkeys(alike, name) | shared
    for dim in set(ours.horizontal) - set(shared):  # a lone place may be stored as scalars
        if (name := ours.name_of(dim)) in other.variables and not other.variables[name].ndim:
            shared[dim] = name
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
    return {dim: LikeAxis(shared[dim], other.variables[shared[dim]]) for dim in wanted}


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


def bounds_like(c: Coordinate, like: Any, other: xr.Variable, nodes: Array) -> Floats | None:
    """The bounds of the coordinate `other` of `like`, in the units of this axis, if it has any."""
    if (stored := stored_bounds(_as_dataset(like), other)) is None:
        return None
    flat = xr.Variable("side", stored.values.ravel(), other.attrs | stored.attrs, other.encoding)
    return holding_bounds(c, nodes, nodes_like(c, flat).reshape(-1, 2), f"{c.name} in --like")


# --- What ``--like`` means: new nodes for each axis, or a grid of true places.


class Template(NamedTuple):
    """What another grid gives to the results."""

    #: Its coordinate for each of the field's axes that is to follow one, if that is enough.
    nodes: dict[str, LikeAxis] | TargetGrid
    #: What declares its system, if the results would otherwise not say the same.
    mapping: xr.Variable | None = None


def like_target(
    grid: Grid, geolocation: Geolocation, like: Any, var: str | None = None, is_given: bool = False
) -> Template:
    """The grid of `like`, which is a Dataset, a DataArray or one of CDO's names.

    Of several grids, `var` names one's variable. The system `is_given` if ``--to-crs`` names it.
    """
    preparation = grid.preparation
    other = preparation.kept("like", partial(_as_dataset, like))
    other = other if var is None else _on_axes_of(var, other)
    find = partial(_target_on, grid, geolocation, other, var, is_given)
    if not grid.names.horizontal:
        return find()
    # The names of the target's variables avoid the field's dimensions of another length.
    sizes = grid.dataset.sizes
    rivals = frozenset((dim, sizes[dim]) for dim in _vertex_dims(other) if dim in sizes)
    return preparation.kept(("like", rivals, tuple(geolocation.names)), find)


def _vertex_dims(other: xr.Dataset) -> set[Hashable]:
    pairs = ((name, bounds_of(other, str(name))) for name in other.variables)
    variables = other.variables
    return {d for n, b in pairs if b for d in variables[b].dims if d not in variables[n].dims}


def _target_on(
    grid: Grid, geolocation: Geolocation, other: xr.Dataset, var: str | None, is_given: bool
) -> Template:
    every_axis = on_every_axis(other)
    options = Options(var=var, threads=grid.options.threads)
    theirs = Geolocation(Grid(other, options), geolocation.names)
    if not theirs.names and not theirs.grid.names.horizontal:
        theirs = Geolocation(every_axis, geolocation.names)
    own_datum, their_datum = OwnDatum(geolocation), OwnDatum(theirs)
    is_on_sphere = tuple(theirs.names) == LAT_LON or theirs.grid.names.has_true_axes
    shift = None
    if is_on_sphere:
        geolocation.refuse_tie_points()
        if not _has_same_axes(grid.names, theirs.grid.names):
            geolocation.warn_of_nominal_axes()
            theirs.warn_of_nominal_axes()
        if is_given:
            shift = own_datum.shift_from_system(their_datum.datum, "the new pixels")
        elif _answered_units(geolocation, list(LAT_LON)):
            shift = own_datum.shift_from_grid(their_datum)
    declared = their_datum.mapping
    mapping = declared.variable() if declared and declared.name else None
    # Where the field's own axes get the new nodes, its mapping stays if it has the same datum.
    instead = mapping if is_given or their_datum.datum not in (None, own_datum.datum) else None
    # Axes that get new nodes keep their order, but GDAL takes the last of any file for x.
    is_upright = not is_given or all(
        as_y_x(grid.names, dims) == tuple(dims)
        for v in grid.dataset.data_vars.values()
        if len(dims := [str(d) for d in v.dims if d in grid.names.horizontal]) == 2
    )
    try:
        target = None
        if theirs.names:
            if (
                is_upright
                and not shift
                and (paired := _axes_in_one_projection(geolocation, theirs))
            ):
                axes = matching_axes(grid, every_axis.names, paired)
                units = [(grid.coordinate(d).units, units_of(a.variable)) for d, a in axes.items()]
                return Template(axes, instead if all(starmap(same_units, units)) else None)
            if answered := _answered_units(geolocation, theirs.names):
                target = georeferenced_target(theirs, answered, grid.dataset)
        elif geolocation.names or shift or not is_upright:
            target = rectilinear_target(geolocation, every_axis.names)
        if target:
            target = _shifted(target, shift, their_datum.mapping) if shift else target
            return Template(target, mapping if their_datum.datum and not target.links else None)
    except DataError as error:
        raise DataError(f"--like: {error}") from None
    shared = matching_axes(grid, every_axis.names, {})
    if theirs.names and isinstance(theirs.georeferences()[0], StoredPair):
        _require_true_axes(grid, shared, theirs)
    return Template(shared, instead if grid.names.has_true_axes and not theirs.names else None)


def _shifted(target: TargetGrid, shift: Shift, mapping: GridMapping | None) -> TargetGrid:
    """A target whose places are on the field's datum. Its coordinates stay, and say their own."""
    to_true = partial(_shifted_nodes, target.to_true, shift) if target.to_true else shift
    target = replace(target, to_true=to_true, cells=partial(_shifted_cells, target.cells, shift))
    if "grid_mapping" in target.links or not mapping or not mapping.name:
        return target
    variables = target.variables | {mapping.name: mapping.variable()}
    return replace(target, variables=variables, links=target.links | {"grid_mapping": mapping.name})


def _shifted_nodes(to_true: ToTrue, shift: Shift, y: Floats, x: Floats) -> tuple[Floats, Floats]:
    return shift(*to_true(y, x))


def _shifted_cells(cells: Callable[[], GridCells], shift: Shift) -> GridCells:
    polygons, bounds = cells()
    return GridCells(moved(polygons, shift), bounds)


def _has_same_axes(ours: AxisLookup, theirs: AxisLookup) -> bool:
    """Whether both grids call their horizontal axes the same, as two files of one model do."""
    described = (
        {
            (name, text_attribute(lookup.dataset.variables[name], "long_name"))
            for dim, name in lookup.coordinate_names.items()
            if dim in lookup.horizontal
        }
        for lookup in (ours, theirs)
    )
    return next(described) == next(described)


def _as_dataset(like: Any) -> xr.Dataset:
    other = named_grid(like) if isinstance(like, str) else like
    if isinstance(other, xr.DataArray):
        return other.to_dataset(name=BLANK)
    if not isinstance(other, xr.Dataset):
        raise CallError(
            f"--like is {like!r}, which is no file, and no grid name such as {EXAMPLES}"
        )
    return other


def _on_axes_of(word: str, other: xr.Dataset) -> xr.Dataset:
    """A dataset without the horizontal axes that one of its variables lacks."""
    try:
        (name,) = AxisLookup(other, [word]).asked
    except GridsplineError as error:
        raise type(error)(f"--like-var: {error}".replace("the field has", "--like has")) from None
    dims, horizontal = other.variables[name].dims, on_every_axis(other).names.horizontal
    if horizontal and len(set(horizontal).intersection(dims)) < min(len(horizontal), 2):
        raise CallError(f"--like-var: {name} is not on a horizontal grid; it has {listing(dims)}")
    return other.drop_dims([dim for dim in horizontal if dim not in dims])


def _answered_units(ours: Geolocation, names: list[str]) -> dict[str, str]:
    """If the field can be asked at these true coordinates: its own name and units for each."""
    lookup = ours.grid.names
    if tuple(names) == LAT_LON:
        return dict.fromkeys(LAT_LON, "") if lookup.has_true_axes or ours.names == names else {}
    own = [name for name in map(ours.name_of, names) if name]
    if len(set(own)) == 2:
        return {name: ours.attributes(name).get("units", "") for name in own}
    dims = [dim for dim in map(lookup.find, names) if dim]
    return {lookup.name_of(d): ours.grid.coordinate(d).units for d in dims} if dims[1:] else {}


def _require_true_axes(grid: Grid, shared: dict[str, LikeAxis], theirs: Geolocation) -> None:
    """Refuse to match a curvilinear grid to the field by the names of its indices alone."""
    if not all(measure_of(grid.coordinate(dim).units) for dim in shared):
        raise CallError(
            f"the grid of --like is given by {listing(theirs.stored_names[:2])}, which the field "
            f"lacks: its axes are {grid.names.listing}. --crs gives it a projection, and --to "
            "gives nodes along its own axes"
        )


def _axes_in_one_projection(ours: Geolocation, theirs: Geolocation) -> dict[str, str]:
    """The other's y and x, by the field's dimensions, if both lie in the same projection."""
    own, other = _rectilinear_mapping(ours), _rectilinear_mapping(theirs)
    if not own or not other or not is_same_projection(ours, own, theirs, other):
        return {}
    return dict(zip(own.dims, map(theirs.grid.names.name_of, other.dims), strict=True))


def _rectilinear_mapping(geolocation: Geolocation) -> GridMapping | None:
    """A grid's projection, if its axes are that projection's coordinates and not just indices."""
    if tuple(geolocation.names) != LAT_LON:
        return None
    main = geolocation.georeferences()[0]
    if isinstance(main, StoredPair):
        return geolocation.mapping_beside(main)
    return None if any(map(geolocation.grid.is_indexed, main.dims)) else main
