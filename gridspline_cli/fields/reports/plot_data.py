"""One plane or line of a field, before and after resampling, small enough to draw."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array, Floats, Indices
from gridspline_cli.errors import DataError
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.axes.grid import Grid
from gridspline_cli.fields.cf.longitudes import nearest_turn
from gridspline_cli.fields.cf.packing import Packing
from gridspline_cli.fields.cf.time_units import TimeUnits
from gridspline_cli.fields.cf.units import units_of
from gridspline_cli.fields.execution.tiling import in_order
from gridspline_cli.fields.resampling.planner import Resampling
from gridspline_cli.fields.resampling.targets import Target
from gridspline_cli.fields.variables.source import Source

_MOST_NODES = 1500
_PRESSURES = ("pa", "hpa", "mbar", "millibar", "millibars")


class View(NamedTuple):
    """Values on ascending nodes along one or two axes, the vertical one first."""

    title: str
    quantity: str
    shape: str
    labels: list[str]
    nodes: list[Floats]
    clocks: list[TimeUnits | None]
    values: Floats
    #: Whether the vertical axis is a depth or a pressure.
    is_downward: bool


class _Side(NamedTuple):
    """An axis of a view: the nodes that are drawn, their indices, and how many it has in all."""

    nodes: Floats
    indices: Indices
    size: int


def views(resampling: Resampling) -> tuple[View, View]:
    """The first variable, at the first new node of each axis that is not shown."""
    name, source = next(iter(resampling.data.items()))
    grid, variable, targets = resampling.grid, source.variable, resampling.targets
    dims = list(map(str, variable.dims))
    shown = _shown(resampling, dims)
    coordinates = [resampling.coordinates.get(dim) or grid.coordinate(dim) for dim in shown]
    old, new = zip(*(_sides(c, targets.get(c.dim)) for c in coordinates), strict=True)

    # What to read of the field, where to evaluate it, and the same in words.
    stored = {dim: np.zeros(1, int) for dim in dims}
    stored |= {dim: side.indices for dim, side in zip(shown, old, strict=True)}
    places = {
        d: resampling.places[d][s.indices] for d, s in zip(shown, new, strict=True) if d in targets
    }
    title = [str(variable.attrs.get("long_name", name))]
    for dim in [dim for dim in dims if dim not in shown]:
        if dim in targets:
            c, nodes, _ = targets[dim]
            places[dim] = resampling.places[dim][:1]
            cell, fraction = c.axis.bounded("clamp").locate(places[dim], nearest=True)
            stored[dim] = np.asarray(c.order)[cell + (fraction == 1)]
            wanted, nearest = c.texts(np.append(nodes[0], c.nodes()[cell + (fraction == 1)]))
            title.append(f"{c.name} = {wanted}" + f" (before: {nearest})" * (nearest != wanted))
        elif variable.sizes[dim] > 1:
            title.append(f"{grid.names.name_of(dim)} = {_first_node(grid, dim)}")

    def view(values: Array, sides: Sequence[_Side]) -> View:
        plane = np.moveaxis(values.real, list(map(dims.index, shown)), range(len(shown)))
        return View(
            ", ".join(title),
            _labelled(name, units_of(variable)),
            " x ".join(str(side.size) for side in sides) + " nodes",
            [_labelled(c.name, "" if c.time_units else c.units) for c in coordinates],
            [side.nodes for side in sides],
            [c.time_units for c in coordinates],
            plane.reshape(plane.shape[: len(shown)]).astype(float),
            _is_downward(grid.dataset.variables.get(coordinates[0].name)),
        )

    before = Packing.of(variable).unpacked(_picked(variable, list(stored.values())))
    return view(before, old), view(_resampled(resampling, source, places, stored), new)


def _shown(resampling: Resampling, dims: list[str]) -> list[str]:
    """Two axes if two have some length: resampled ones first, then horizontal, then the last."""
    names, sizes = resampling.grid.names, resampling.plan.dataset.sizes
    long = [
        d for d in dims if min(sizes[d], names.dataset.sizes[d]) > 1 and not names.is_labelled(d)
    ]
    ranked = long[::-1] or [dim for dim in dims if dim in resampling.targets][-1:]
    ranked.sort(key=lambda dim: (dim not in resampling.targets, dim not in names.horizontal))
    shown = sorted(ranked[:2], key=dims.index)
    runs_across = (names.kinds[shown[0]] or shown[0]) in ("lon", "rlon", "x", "time")
    return shown[::-1] if runs_across else shown


def _sides(c: Coordinate, target: Target | None) -> tuple[_Side, _Side]:
    """An axis before and after, thinned, and with its longitudes in the new convention."""

    def side(nodes: Floats, indices: Indices) -> _Side:
        picks = np.argsort(nodes)[:: -(-len(nodes) // _MOST_NODES)]
        return _Side(nodes[picks], indices[picks], len(nodes))

    nodes, order = c.nodes(), np.asarray(c.order)
    if target is None:
        return side(nodes, order), side(nodes, order)
    x = target.nodes.astype(float)
    nodes = nearest_turn(nodes, (x.min() + x.max()) / 2) if c.is_angle else nodes
    return side(nodes, order), side(x, np.arange(len(x)))


def _is_downward(axis: xr.Variable | None) -> bool:
    if axis is None:
        return False
    return axis.attrs.get("positive") == "down" or units_of(axis).lower() in _PRESSURES


def _first_node(grid: Grid, dim: str) -> str:
    try:
        c = grid.coordinate(dim)
    except DataError:
        return "the first"
    return c.texts(c.nodes()[np.asarray(c.order) == 0])[0]


def _picked(variable: xr.Variable, indices: list[Array]) -> Array:
    """Scattered nodes, read in strips so that a huge plane takes little memory."""
    low = [int(i.min()) for i in indices]
    shape = [int(i.max()) + 1 - start for i, start in zip(indices, low, strict=True)]
    values = np.empty(list(map(len, indices)), variable.dtype)
    for region in in_order(shape, 1 << 21):
        window = [
            slice(start + cut.start, start + cut.stop)
            for start, cut in zip(low, region, strict=True)
        ]
        inside = [
            np.flatnonzero((i >= w.start) & (i < w.stop))
            for i, w in zip(indices, window, strict=True)
        ]
        local = [i[k] - w.start for i, k, w in zip(indices, inside, window, strict=True)]
        values[np.ix_(*inside)] = variable[tuple(window)].values[np.ix_(*local)]
    return values


def _resampled(
    resampling: Resampling, source: Source, places: dict[str, Floats], stored: dict[str, Array]
) -> Array:
    """The new values at these places, and at these stored indices of the carried axes."""
    carried = {dim: rows for dim, rows in stored.items() if dim not in places}
    within = {dim: slice(int(rows.min()), int(rows.max()) + 1) for dim, rows in carried.items()}
    source = source.within(within).with_room_for_holes()
    variable = resampling.at_once(source, places)
    variable = variable.isel({dim: rows - rows.min() for dim, rows in carried.items()})
    return Packing.of(variable).unpacked(variable.values)


def _labelled(name: str, units: str) -> str:
    return f"{name} ({units})" if units else name
