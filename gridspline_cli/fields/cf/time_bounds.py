"""Bounds of times that are not simply pairs of numbers on their coordinate's own axis."""

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Floats
from gridspline_cli.fields.cf.attributes import bounds_of
from gridspline_cli.fields.cf.packing import STORAGE, coordinate_values
from gridspline_cli.fields.cf.roles import is_numeric
from gridspline_cli.fields.cf.time import TimeUnits
from gridspline_cli.fields.cf.units import DAY, is_time_since, units_of


def with_matching_time_bounds(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset, with the bounds of each time in that time's units.

    CF asks for that, but xarray writes the two with units of their own. Other tools change a time's
    numbers and leave a stale attribute on its bounds. So units count only if by them the bounds
    hold their nodes.
    """
    for name, variable in dataset.variables.items():
        if not is_time_since(units_of(variable)) or not (own := bounds_of(dataset, str(name))):
            continue
        bounds = dataset.variables[own]
        if units_of(bounds) in ("", units_of(variable)) or bounds.shape != (*variable.shape, 2):
            continue
        described = xr.Variable((), 0.0, variable.attrs)
        target = TimeUnits.of(described)
        source = TimeUnits.of(xr.Variable((), 0.0, described.attrs | {"units": units_of(bounds)}))
        if not (target and source and is_numeric(variable) and is_numeric(bounds)):
            continue
        ends = target.converted(coordinate_values(bounds).astype(np.float64), source)
        nodes, slack = coordinate_values(variable), 1e-3 * np.ptp(ends, axis=-1)
        if ((ends.min(axis=-1) - slack <= nodes) & (nodes <= ends.max(axis=-1) + slack)).all():
            attrs = {key: value for key, value in bounds.attrs.items() if key not in STORAGE}
            attrs["units"] = units_of(variable)
            dataset = dataset.assign({own: xr.Variable(bounds.dims, ends, attrs)})
    return dataset


def periods_of_climatology(time_units: TimeUnits, nodes: Floats, bounds: Floats) -> Floats:
    """The days, months or seasons around these nodes, as `[node, 2]`.

    A climatology's `bounds` run from a period's start in the first year to its end in the last.
    """
    day, periods = DAY / time_units.tick, []
    for node, (start, end) in zip(nodes, bounds[..., None], strict=True):
        low = time_units.in_year_from(node - 350 * day, start)[0]
        periods.append((low, time_units.in_year_from(low + day, end)[0]))
    return np.array(periods)
