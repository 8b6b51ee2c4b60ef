"""One plane or line of a field, before and after resampling, small enough to draw."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Floats
from gridspline_cli.errors import DataError
from gridspline_cli.fields.blocks import Budget, grown, regions
from gridspline_cli.fields.grid import Grid
from gridspline_cli.fields.grid_pieces import grid_job
from gridspline_cli.fields.longitudes import nearest_turn
from gridspline_cli.fields.meaning import units_of
from gridspline_cli.fields.packing import Packing
from gridspline_cli.fields.plan import Plan
from gridspline_cli.fields.resampling import Resampling
from gridspline_cli.fields.source import Source

_MOST_NODES = 1500


class View(NamedTuple):
    """Values on ascending nodes along one or two axes, the vertical one first."""

    title: str
    quantity: str
    shape: str
    labels: list[str]
    nodes: list[Floats]
    values: Floats
    #: Whether the vertical axis is a depth or a pressure.
    is_downward: bool


def views(resampling: Resampling) -> tuple[View, View]:
    """The first variable, at the first new node of each axis that is not shown."""
    name, source = next(iter(resampling.data.items()))
    grid, variable = resampling.grid, source.variable
    dims, places = list(map(str, variable.dims)), resampling.places
    shown = _shown(resampling, dims)
    coordinates = {
        d: resampling.coordinates.get(d) or grid.coordinate(d)
        for d in dims
        if d in shown or d in places
    }
    old, new, at = {}, {}, []
    for dim in dims:
        if dim in shown:
            c = coordinates[dim]
            old[dim] = np.arange(c.axis.size)[:: -(-c.axis.size // _MOST_NODES)]
            if dim in places:
                x = resampling.targets[dim].nodes.astype(float)
                new[dim] = np.argsort(x)[:: -(-len(x) // _MOST_NODES)]
        elif dim in places:
            c, new[dim] = coordinates[dim], np.zeros(1, int)
            cell, fraction = c.axis.bounded("clamp").locate(places[dim][:1], nearest=True)
            old[dim] = cell + (fraction == 1)
            at.append(f"{c.name} = {c.texts(resampling.targets[dim].nodes[:1].astype(float))[0]}")
        elif variable.sizes[dim] > 1:
            at.append(f"{grid.names.label(dim)} = {_first_node(grid, dim)}")
    stored = {
        d: np.asarray(coordinates[d].order)[old[d]] if d in old else np.zeros(1, int) for d in dims
    }
    before = Packing.of(variable).unpacked(_picked(variable, list(stored.values())))
    after = _resampled(resampling, source, {d: places[d][i] for d, i in new.items()}, stored)

    def view(values: Floats, is_new: bool) -> View:
        values = (
            xr.Variable(dims, np.real(values).astype(float))
            .squeeze([d for d in dims if d not in shown])
            .transpose(*shown)
            .values
        )
        nodes, sizes = [], []
        for axis, dim in enumerate(shown):
            c, x = coordinates[dim], coordinates[dim].nodes()[old[dim]]
            target = resampling.targets[dim].nodes.astype(float) if dim in places else c.nodes()
            if is_new and dim in places:
                x = target[new[dim]]
            elif c.is_angle:  # in the new grid's convention
                x = nearest_turn(x, (target.min() + target.max()) / 2)
            nodes.append(np.sort(x))
            sizes.append(len(target) if is_new else c.axis.size)
            values = values.take(np.argsort(x), axis)
        top = grid.dataset.variables.get(coordinates[shown[0]].name, xr.Variable((), 0))
        return View(
            ", ".join([str(variable.attrs.get("long_name", name)), *at]),
            _labelled(name, units_of(variable)),
            " x ".join(map(str, sizes)) + " nodes",
            [_labelled(coordinates[dim].name, coordinates[dim].units) for dim in shown],
            nodes,
            values,
            top.attrs.get("positive") == "down"
            or units_of(top).lower() in ("hpa", "pa", "millibars"),
        )

    return view(before, False), view(after, True)


def _shown(resampling: Resampling, dims: list[str]) -> list[str]:
    """Two axes if there are two with some length: resampled ones first, then the last ones."""
    sizes, names = resampling.grid.dataset.sizes, resampling.grid.names
    long = [
        d
        for d in dims
        if sizes[d] > 1 and len(resampling.places.get(d, "..")) > 1 and not names.is_labelled(d)
    ]
    ranked = sorted(
        long[::-1] or dims[-1:],
        key=lambda d: (d not in resampling.places, d not in names.horizontal),
    )
    shown = sorted(ranked[:2], key=dims.index)
    return (
        shown[::-1]
        if names.meanings[shown[0]] in ("lon", "rlon", "x", "time") or shown[0] == "x"
        else shown
    )


def _first_node(grid: Grid, dim: str) -> str:
    try:
        c = grid.coordinate(dim)
    except DataError:
        return "the first"
    return c.texts(c.nodes()[np.asarray(c.order) == 0])[0]


def _picked(variable: xr.Variable, indices: list[np.ndarray]) -> np.ndarray:
    """Scattered nodes, read in strips so that a huge plane takes little memory."""
    low = [int(i.min()) for i in indices]
    shape = [int(i.max()) + 1 - start for i, start in zip(indices, low, strict=True)]
    values = np.empty(list(map(len, indices)), variable.dtype)
    for region in regions(shape, grown(shape, [1] * len(shape), 1 << 21)):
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
    resampling: Resampling, source: Source, places: dict[str, Floats], stored: dict[str, np.ndarray]
) -> Floats:
    carried = {dim: rows for dim, rows in stored.items() if dim not in places}
    within = {dim: slice(int(rows.min()), int(rows.max()) + 1) for dim, rows in carried.items()}
    source = replace(
        source, variables=tuple(v.isel(within) for v in source.variables)
    ).with_room_for_holes()
    sizes = {d: len(places[d]) if d in places else n for d, n in source.variable.sizes.items()}
    job = grid_job(source, places, Budget.within(resampling.grid.options.budget), 1)
    result = Plan(
        xr.Dataset(source.placeholders(list(sizes), list(sizes.values()))), [job]
    ).gathered()
    variable = result.variables[job.names[0]].isel(
        {d: rows - rows.min() for d, rows in carried.items()}
    )
    return Packing.of(variable).unpacked(variable.values)


def _labelled(name: str, units: str) -> str:
    return f"{name} ({units})" if units else name
