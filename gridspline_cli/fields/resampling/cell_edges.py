"""The cells around nodes, as CF's bounds describe them."""

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array, Floats
from gridspline_cli.errors import DataError
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.axes.from_variable import coordinate_numbers
from gridspline_cli.fields.cf.attributes import bounds_of
from gridspline_cli.fields.cf.longitudes import nearest_turn


def midway_edges(nodes: Array, kind: str | None, period: float | None = None) -> Floats:
    """The n + 1 edges around n >= 2 nodes, midway between them. Latitudes stop at the poles."""
    x = nodes.astype(np.float64)
    before, after = 2 * x[0] - x[1], 2 * x[-1] - x[-2]
    if period:
        before, after = x[-1] - period, x[0] + period
    x = np.concatenate([[before], x, [after]])
    edges = (x[:-1] + x[1:]) / 2
    return np.clip(edges, -90, 90) if kind in ("lat", "rlat") else edges


def cell_edges(dataset: xr.Dataset, c: Coordinate) -> Floats:
    """The ascending edges of an axis' cells: its bounds, if they join up, or else midway."""
    nodes = c.nodes()
    name = bounds_of(dataset, c.name) if c.name in dataset.variables else None
    if name and dataset.variables[name].shape[1:] == (2,):
        stored = coordinate_numbers(dataset.variables[name], c.time_units)[0]
        bounds = stored[np.asarray(c.order)].astype(float)
        low, high = np.sort(nearest_turn(bounds, nodes[:, None]) if c.is_angle else bounds).T
        # A thousandth of a step allows for bounds in float32, or typed with a few decimals.
        joined = np.allclose(high[:-1], low[1:], rtol=0, atol=1e-3 * c.axis.step)
        if joined and (low <= nodes).all() and (nodes <= high).all() and (low < high).all():
            return np.append(low, high[-1])
    if len(nodes) < 2:
        raise DataError(f"{c.name} has one node and no bounds, so it has no cell to split")
    return midway_edges(nodes, c.kind, c.axis.period)
