"""For ``resample --plot``: a plane or a line of a field, before and after, small enough to draw.

The panel "after" is a part of the result. The panel "before" is the same resampling by nearest
nodes, which shows the field's own cells on the picture's coordinates. So one method serves a
curvilinear grid with its date line, poles and land, and levels that differ by column.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Floats
from gridspline_cli.errors import DataError
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.cf.coordinates import nearest_turn
from gridspline_cli.fields.cf.packing import Packing
from gridspline_cli.fields.cf.time import TimeUnits
from gridspline_cli.fields.cf.units import conversion_factor, measure_of, units_of
from gridspline_cli.fields.geolocation.geolocation import Geolocation
from gridspline_cli.notes import withheld_notes
from gridspline_cli.options import Options
from gridspline_cli.planning.resampling import Resampling
from gridspline_cli.planning.target_grid import TargetGrid
from gridspline_cli.planning.targets import TargetOptions

# --- The dimensions of a result, and which of them a picture shows

#: A picture has fewer pixels than this across, so more nodes are thinned.
_MOST_NODES = 1500
#: Where the field's nodes do not lie in rows, it is sampled about once for each pixel of a panel.
_PIXELS = 600


@dataclass(frozen=True)
class PlotAxis:
    """One dimension of a result, with the places along it at which each panel is drawn."""

    dim: str
    #: None for one that has no numbers, such as an axis of labels.
    coordinate: Coordinate | None
    #: The part of the result that the panel "after" shows, and its coordinates.
    rows: slice
    after: Floats
    #: Where the panel "before" samples the field. None if the dimension is only carried along.
    before: Floats | None
    #: The number of nodes in the field, and in the result.
    sizes: tuple[int, int]
    is_horizontal: bool
    is_downward: bool = False


def plot_axes(resampling: Resampling, name: str) -> list[PlotAxis]:
    """The dimensions of the result of the variable `name`, in its order."""
    targets, query = resampling.targets, resampling.query
    old, new = resampling.dataset.variables[name], resampling.plan.outputs[name]
    axes = []
    for dim, old_dim in zip(map(str, new.dims), map(str, old.dims), strict=True):
        sizes = old.sizes[old_dim], new.sizes[dim]
        if targets.grid and dim in targets.grid.dims:
            axes.append(_map_axis(resampling, targets.grid, dim, old, sizes))
        elif query.vertical and old_dim in query.level_dims:
            c, levels = query.coordinates[query.vertical], targets.levels.astype(float)
            down = _is_downward(c, query.attributes(query.vertical))
            axes.append(PlotAxis(dim, c, slice(None), levels, _pixels(levels), sizes, False, down))
        else:
            axes.append(_own_axis(resampling, dim, sizes))
    return axes


def shown_axes(resampling: Resampling, axes: list[PlotAxis]) -> list[PlotAxis]:
    """The one or two axes to draw, the vertical one of the picture first.

    A new map comes before all else; then resampled axes, then horizontal ones, then the last.
    """
    grid = resampling.targets.grid
    if grid and (grid.is_curved or min(grid.shape) > 1):
        return [axis for dim in grid.dims for axis in axes if axis.dim == dim] or axes[-1:]
    drawable = [axis for axis in axes if axis.coordinate and min(axis.sizes) > 1]
    ranked = drawable[::-1] or [axis for axis in axes if axis.before is not None][-1:]
    ranked.sort(key=lambda axis: (axis.before is None, not axis.is_horizontal))
    shown = [axis for axis in axes if any(axis is best for best in ranked[:2])]
    first = shown[0].coordinate
    runs_across = first and (first.kind or first.dim) in ("lon", "rlon", "x", "time")
    return shown[::-1] if runs_across else shown


def target_dataset(grid: TargetGrid, values: xr.Variable) -> xr.Dataset:
    """A target grid as a field, whose one variable, "values", is thinned as `_map_axis` does."""
    rows = {dim: _thinned(slice(0, size)) for dim, size in zip(grid.dims, grid.shape, strict=True)}
    coords = {name: v.isel(rows, missing_dims="ignore") for name, v in grid.variables.items()}
    return xr.Dataset({"values": (grid.dims, values.data, grid.links)}, coords)


def _own_axis(resampling: Resampling, dim: str, sizes: tuple[int, int]) -> PlotAxis:
    """One of the field's own axes, resampled or carried."""
    grid, rows = resampling.grid, _thinned(slice(0, sizes[1]))
    is_horizontal = dim in grid.names.horizontal
    target = resampling.targets.axes.get(dim)
    try:
        c = target.coordinate if target else grid.coordinate(dim)
    except DataError:
        return PlotAxis(dim, None, rows, np.zeros(0), None, sizes, is_horizontal)
    stored = grid.dataset.variables.get(c.name)
    down = _is_downward(c, {} if stored is None else stored.attrs)
    if target is None:
        nodes = np.full(sizes[1], np.nan)  # a repeated node stays so, and is not drawn
        nodes[np.asarray(c.order)] = c.nodes()
        return PlotAxis(dim, c, rows, nodes[rows], None, sizes, is_horizontal, down)
    after, before = target.nodes.astype(float), c.nodes(_thinned(slice(0, c.axis.size)))
    if c.is_angle:
        before = np.unique(nearest_turn(before, (after.min() + after.max()) / 2))
    return PlotAxis(dim, c, rows, after[rows], before, sizes, is_horizontal, down)


def _map_axis(
    resampling: Resampling, grid: TargetGrid, dim: str, old: xr.Variable, sizes: tuple[int, int]
) -> PlotAxis:
    """A dimension of a new horizontal grid, drawn along the true coordinate that goes with it."""
    query, k = resampling.query, grid.dims.index(dim)
    keys = [key for key, name in resampling.targets.grid_names.items() if name == grid.names[k]]
    c = query.coordinates[next((key for key in keys if key in old.dims), keys[0])]
    policy = query.outside(c.dim)
    if grid.is_curved:  # its nodes are not in rows either, so both panels are sampled at pixels
        blank = np.broadcast_to(0, [len(range(n)[_thinned(slice(0, n))]) for n in grid.shape])
        theirs = Geolocation(Grid(target_dataset(grid, xr.Variable(grid.dims, blank)), Options()))
        extent = theirs.coordinate(theirs.names[k])
        ends = np.array(theirs.main_locator.extent[k])
        if not c.kind:
            ends *= conversion_factor(extent.units, c.units) or 1
        pixels = _pixels(ends)
        pixels = _pixels(pixels[_over_the_field(c, pixels, policy)])
        return PlotAxis(dim, c, _thinned(slice(0, sizes[1])), pixels, pixels, sizes, True)
    line = (slice(None), slice(1)) if k == 0 else (slice(1), slice(None))
    nodes = grid.points(line)[grid.names[k]]
    rows = _thinned(_over_the_field(c, nodes, policy))
    return PlotAxis(dim, c, rows, nodes[rows], _pixels(nodes[rows]), sizes, True)


def _over_the_field(c: Coordinate, nodes: Floats, policy: str) -> slice:
    """The span of nodes that the field covers, so that a region is not lost on a global map."""
    inside = np.flatnonzero(~c.is_outside(nodes))
    if policy != "missing" or not inside.size:
        return slice(0, len(nodes))
    return slice(max(int(inside[0]) - 1, 0), min(int(inside[-1]) + 2, len(nodes)))


def _thinned(rows: slice) -> slice:
    return slice(rows.start, rows.stop, -(-(rows.stop - rows.start) // _MOST_NODES))


def _pixels(nodes: Floats) -> Floats:
    return np.unique(np.linspace(nodes.min(), nodes.max(), _PIXELS))


def _is_downward(c: Coordinate, attrs: dict[str, Any]) -> bool:
    return str(attrs.get("positive")).lower() == "down" or measure_of(c.units) == "pressure"


# --- The two panels

#: The options that say what the field is, and what may be spent on it, but not how it is summed.
_FIELD_OPTIONS = ("spacing", "origin", "coord", "periodic", "fill", "crs", "threads", "memory")


class View(NamedTuple):
    """One panel: values on ascending nodes along one or two axes, the vertical one first."""

    title: str
    #: The variable with its units, and the size of its grid, both as text.
    quantity: str
    shape: str
    axis_titles: list[str]
    nodes: list[Floats]
    #: For each axis, what turns its numbers into dates, if it is a time.
    time_units: list[TimeUnits | None]
    values: Floats
    #: Whether the vertical axis is a depth or a pressure.
    is_downward: bool


def views(resampling: Resampling) -> tuple[View, View]:
    """The panels "before" and "after" of the first variable that has all the new dimensions.

    A horizontal dimension that is not shown is fixed at its middle node, any other at its first.
    """
    name = _drawn_variable(resampling)
    variable = resampling.dataset.variables[name]
    # The picture's own resamplings are not the user's, whose notes have been given already.
    with withheld_notes():
        axes = plot_axes(resampling, name)
        shown = shown_axes(resampling, axes)
        fixed = [_at_one_node(axis) for axis in axes if axis.dim not in [a.dim for a in shown]]
        by_dim = {axis.dim: axis for axis in (*shown, *fixed)}
        before = _before(resampling, name, [by_dim[axis.dim] for axis in axes])
        after = resampling.preview(name, {dim: axis.rows for dim, axis in by_dim.items()})
        dims = [axis.dim for axis in shown]
        planes = [_plane(xr.Variable(after.dims, _values(v)), dims) for v in (before, after)]
        if (grid := resampling.targets.grid) and grid.is_curved and tuple(dims) == grid.dims:
            planes[1] = _at_pixels(grid, planes[1], shown)

    title = ", ".join(
        [str(variable.attrs.get("long_name", name)), *_fixed_texts(resampling, fixed)]
    )
    coordinates = [axis.coordinate for axis in shown if axis.coordinate]

    def view(side: int, nodes: list[Floats]) -> View:
        orders = [np.argsort(x)[: np.isfinite(x).sum()] for x in nodes]
        return View(
            title,
            _with_units(name, units_of(variable)),
            " x ".join(str(axis.sizes[side]) for axis in shown) + " nodes",
            [_with_units(c.name, "" if c.time_units else c.units) for c in coordinates],
            [x[order] for x, order in zip(nodes, orders, strict=True)],
            [c.time_units for c in coordinates],
            planes[side][np.ix_(*orders)],
            shown[0].is_downward,
        )

    old_nodes = [axis.after if axis.before is None else axis.before for axis in shown]
    return view(0, old_nodes), view(1, [axis.after for axis in shown])


def _drawn_variable(resampling: Resampling) -> str:
    """The first of those that have the most of the dimensions that are new or resampled."""
    new = {*resampling.targets.new_sizes} or {*resampling.targets.axes}
    results = resampling.plan.outputs
    return max(resampling.data, key=lambda name: len(new & set(results[name].dims)))


def _at_one_node(axis: PlotAxis) -> PlotAxis:
    """An axis that is not shown, at one node."""
    at = len(axis.after) // 2 if axis.is_horizontal else 0
    index, after = range(axis.sizes[1])[axis.rows][at], axis.after[at : at + 1]
    before = None if axis.before is None else after
    return replace(axis, rows=slice(index, index + 1), after=after, before=before)


def _fixed_texts(resampling: Resampling, fixed: Sequence[PlotAxis]) -> Iterator[str]:
    """Where each axis that is not shown is fixed, and the field's nearest node if that differs."""
    for axis in fixed:
        c = axis.coordinate
        if axis.before is None and axis.sizes[1] == 1:
            continue
        if c is None or not np.isfinite(axis.after).all():
            yield f"{resampling.grid.names.name_of(axis.dim)} = the first"
            continue
        wanted = nearest = c.texts(axis.after)[0]
        if axis.dim in resampling.targets.axes:
            clamped = c.with_outside("clamp")
            cell, fraction = clamped.axis.locate(clamped.place(axis.after), nearest=True)
            nearest = c.texts(c.nodes()[cell + (fraction == 1)])[0]
        yield f"{c.name} = {wanted}" + ("" if nearest == wanted else f" (before: {nearest})")


def _before(resampling: Resampling, name: str, axes: Sequence[PlotAxis]) -> xr.Variable:
    """The field at the nodes that are nearest to the places `before` of these axes."""
    given = resampling.grid.options
    pairs = [pair for pair in resampling.vectors if name in pair]
    sampled = [(a.coordinate, a.before) for a in axes if a.coordinate and a.before is not None]
    own = [a.coordinate.name for a in axes if a.coordinate and a.dim in resampling.targets.axes]
    options = Options(
        var=pairs[0] if pairs else name,
        vector=pairs,
        outside=dict.fromkeys(own, "clamp"),
        method="nearest",
        **{key: getattr(given, key) for key in _FIELD_OPTIONS},
    )
    to = {_word(resampling, c): c.texts(x) if c.time_units else x for c, x in sampled}
    picks = {axis.dim: axis.rows for axis in axes if axis.before is None}
    return _nearest(Grid(resampling.dataset, options), name, to, picks)


def _word(resampling: Resampling, c: Coordinate) -> str:
    return resampling.grid.names.nominal.get(c.dim, c.name)


def _at_pixels(grid: TargetGrid, plane: Floats, axes: Sequence[PlotAxis]) -> Floats:
    """A plane of the result on a projected or curvilinear grid, at the pixels of a true map."""
    field = Grid(target_dataset(grid, xr.Variable(grid.dims, plane)), Options(method="nearest"))
    theirs, to = Geolocation(field), {}
    for name, axis in zip(theirs.names, axes, strict=True):
        assert axis.coordinate
        units = "" if axis.coordinate.kind else axis.coordinate.units
        factor = conversion_factor(units, theirs.attributes(name).get("units", ""))
        to[name] = axis.after * (factor or 1)
    return _values(_nearest(field, "values", to, {}))


def _nearest(grid: Grid, name: str, to: dict[str, Any], picks: Mapping[str, slice]) -> xr.Variable:
    return Resampling(grid, TargetOptions(to=to)).preview(name, picks)


def _values(variable: xr.Variable) -> Floats:
    return Packing.of(variable).unpacked(variable.values).real.astype(float)


def _plane(variable: xr.Variable, dims: list[str]) -> Floats:
    """The values along `dims`, of a variable that has one node along each of its others."""
    return variable.isel({d: 0 for d in variable.dims if d not in dims}).transpose(*dims).values


def _with_units(name: str, units: str) -> str:
    return f"{name} ({units})" if units else name
