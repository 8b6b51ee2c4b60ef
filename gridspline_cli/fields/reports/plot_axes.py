"""For ``resample --plot``: the dimensions of a result, and which of them a picture shows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Floats
from gridspline_cli.errors import DataError
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.cf.longitudes import nearest_turn
from gridspline_cli.fields.cf.units import conversion_factor, measure_of
from gridspline_cli.fields.geolocation.geolocation import Geolocation
from gridspline_cli.fields.geolocation.target_grid import TargetGrid
from gridspline_cli.fields.options import Options
from gridspline_cli.fields.resampling.planner import Resampling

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


def result_of(resampling: Resampling, name: str) -> xr.Variable:
    """The placeholder of a data variable's result, which has its dimensions and sizes."""
    return resampling.plan.dataset.variables[name]


def plot_axes(resampling: Resampling, name: str) -> list[PlotAxis]:
    """The dimensions of the result of the variable `name`, in its order."""
    targets, query = resampling.targets, resampling.query
    old, new = resampling.dataset.variables[name], result_of(resampling, name)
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
    if grid and (grid.links or min(grid.shape) > 1):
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
    if grid.links:  # its nodes are not in rows either, so both panels are sampled at pixels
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
    """The run of nodes that the field covers, so that a region is not lost on a global map."""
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
