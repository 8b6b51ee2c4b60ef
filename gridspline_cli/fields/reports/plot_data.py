"""For ``resample --plot``: a plane or a line of a field, before and after, small enough to draw.

The panel "after" is a part of the result. The panel "before" is the same resampling by nearest
nodes, which shows the field's own cells on the picture's coordinates. So one method serves a
curvilinear grid with its date line, poles and land, and levels that differ by column.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Floats
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.cf.packing import Packing
from gridspline_cli.fields.cf.time_units import TimeUnits
from gridspline_cli.fields.cf.units import conversion_factor, units_of
from gridspline_cli.fields.geolocation.geolocation import Geolocation
from gridspline_cli.fields.geolocation.target_grid import TargetGrid
from gridspline_cli.fields.notes import withheld_notes
from gridspline_cli.fields.options import Options
from gridspline_cli.fields.reports.plot_axes import (
    PlotAxis,
    plot_axes,
    result_of,
    shown_axes,
    target_dataset,
)
from gridspline_cli.fields.resampling.planner import Resampling
from gridspline_cli.fields.resampling.targets import TargetOptions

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

    A horizontal dimension that is not shown is cut in the middle, and any other at its first node.
    """
    name = _drawn_variable(resampling)
    variable = resampling.dataset.variables[name]
    # The picture's own resamplings are not the user's, whose notes have been given already.
    with withheld_notes():
        axes = plot_axes(resampling, name)
        shown = shown_axes(resampling, axes)
        cuts = [_cut(axis) for axis in axes if axis.dim not in [a.dim for a in shown]]
        by_dim = {axis.dim: axis for axis in (*shown, *cuts)}
        before = _before(resampling, name, [by_dim[axis.dim] for axis in axes])
        after = resampling.preview(name, {dim: axis.rows for dim, axis in by_dim.items()})
        dims = [axis.dim for axis in shown]
        planes = [_plane(xr.Variable(after.dims, _values(v)), dims) for v in (before, after)]
        if (grid := resampling.targets.grid) and grid.links and tuple(dims) == grid.dims:
            planes[1] = _at_pixels(grid, planes[1], shown)

    title = ", ".join([str(variable.attrs.get("long_name", name)), *_cut_texts(resampling, cuts)])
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
    return max(resampling.data, key=lambda n: len(new & set(result_of(resampling, n).dims)))


def _cut(axis: PlotAxis) -> PlotAxis:
    """An axis that is not shown, at one node."""
    at = len(axis.after) // 2 if axis.is_horizontal else 0
    index, after = range(axis.sizes[1])[axis.rows][at], axis.after[at : at + 1]
    before = None if axis.before is None else after
    return replace(axis, rows=slice(index, index + 1), after=after, before=before)


def _cut_texts(resampling: Resampling, cuts: Sequence[PlotAxis]) -> Iterator[str]:
    """Where the picture cuts each other axis, and the field's nearest node if that is elsewhere."""
    for axis in cuts:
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
