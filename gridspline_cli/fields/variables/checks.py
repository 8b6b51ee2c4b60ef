"""A node that is used once must have had the same values wherever it stood."""

import re
from math import prod

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.errors import DataError
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.cf.packing import Packing
from gridspline_cli.fields.cf.units import units_of
from gridspline_cli.fields.execution.blocks import stored_values
from gridspline_cli.fields.execution.tiling import chunk_shape, in_order, is_compressed
from gridspline_cli.fields.notes import warn

_NODES = 1 << 21
#: Values that were computed a period apart agree only to rounding, on the scale of the field.
_ROUNDING = 1e-4


def check_repeats(name: str, variable: xr.Variable, c: Coordinate) -> None:
    """Refuse a variable whose values differ where the axis repeats itself."""
    for first, again in c.duplicate_nodes:
        if _difference(variable, c.dim, first, again)[0]:
            (value,) = c.texts(c.nodes()[np.asarray(c.order) == first])
            raise DataError(
                f"{c.name} has the node {value} twice, at indices {first} and {again}, "
                f"with different values of {name}; remove one of them"
            )
    if c.period_repeats:
        differences, sizes = zip(
            *(_difference(variable, c.dim, *p) for p in c.period_repeats), strict=True
        )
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


def warn_of(name: str, variable: xr.Variable, memory: int) -> None:
    """Give every warning that the variable's attributes and storage call for."""
    words = " ".join(str(variable.attrs.get(key, "")) for key in ("standard_name", "long_name"))
    in_degrees = re.fullmatch(r"(deg|degrees?|°)([_ ]?(t|true))?", units_of(variable).lower())
    if in_degrees and re.search(r"dir|azimuth|heading|bearing|phase", f"{name} {words}".lower()):
        warn(
            f"{name} is a direction in degrees, so results between 359 and 1 are wrong; "
            "interpolate its components, or use --method nearest"
        )
    if not variable.encoding and Packing.of(variable).has_range:
        warn(
            f"{name} is missing wherever it is outside its valid range; if it has been computed "
            "from another variable, delete the valid_* attributes that it inherited"
        )
    chunk_bytes = prod(chunk_shape(variable)) * variable.dtype.itemsize
    if is_compressed(variable) and chunk_bytes > max(memory / 3, 100e6):
        warn(
            f"{name} is compressed in chunks of {chunk_bytes / 1e6:,.0f} MB, which are read whole, "
            "so --memory may be exceeded; `nccopy -c` makes smaller ones"
        )
