"""A node that is used once must have had the same values wherever it stood."""

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.errors import DataError
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.cf.packing import Packing
from gridspline_cli.fields.execution.blocks import in_order, stored_values

_NODES = 1 << 21
#: Values that were computed a period apart agree only to rounding, on the scale of the field.
_ROUNDING = 1e-4


def check_repeats(name: str, variable: xr.Variable, c: Coordinate) -> None:
    """Refuse a variable whose values differ where the axis repeats itself."""
    for first, again in c.twins:
        if _difference(variable, c.dim, first, again)[0]:
            (value,) = c.texts(c.nodes()[np.asarray(c.order) == first])
            raise DataError(
                f"{c.name} has the node {value} twice, at indices {first} and {again}, "
                f"with different values of {name}; remove one of them"
            )
    if c.echoes:
        differences, sizes = zip(*(_difference(variable, c.dim, *p) for p in c.echoes), strict=True)
        if max(differences) > _ROUNDING * max(sizes):
            raise DataError(
                f"{c.name} is longer than its period of {c.axis.period:.10g}, but {name} does not "
                "repeat along it; give the right period or, for an array, its --spacing"
            )


def _difference(variable: xr.Variable, dim: str, first: int, again: int) -> tuple[float, float]:
    """The largest difference between two slices, and their largest value."""
    packing, slices = Packing.of(variable), [variable.isel({dim: [k]}) for k in (first, again)]
    shape, difference, size = slices[0].shape, 0.0, 0.0
    for region in in_order(shape, _NODES):
        a, b = (packing.unpacked(stored_values(part[region])) for part in slices)
        valid = np.isfinite(a)
        if not np.array_equal(valid, np.isfinite(b)):
            return np.inf, 0
        difference = max(difference, _largest(a[valid] - b[valid]))
        size = max(size, _largest(a[valid]))
    return difference, size


def _largest(values: Array) -> float:
    return float(np.abs(values).max(initial=0))
