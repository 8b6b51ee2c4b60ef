"""Checks of a variable's values and attributes, for what would make its results misleading."""

import re
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array
from gridspline_cli.errors import DataError
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.cf import valid_range
from gridspline_cli.fields.cf.coordinate_kinds import sphere_kind
from gridspline_cli.fields.cf.packing import Packing
from gridspline_cli.fields.cf.units import heading_of, same_units, units_of
from gridspline_cli.fields.execution.blocks import stored_values
from gridspline_cli.fields.execution.tiling import chunk_shape, in_order, is_compressed
from gridspline_cli.fields.notes import warn

#: Slices are compared this many nodes at a time, which takes some tens of MB.
_NODES = 1 << 21
#: Values that were computed a period apart agree only to rounding, on the scale of the field.
_ROUNDING = 1e-4
#: A smaller compressed chunk does no harm, whatever the limit on memory.
_LARGE_CHUNK_BYTES = 100e6
#: What programs commonly write for "missing", with either sign.
_SENTINELS = np.array(
    [
        *(99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999),
        *(8888, 32767, 32768, 65535, 2147483647, 2147483648, 9.99e8, 1e10, 1e15),
        *(1e20, 9.999e20, 1e30, 1e32, 9e33, 1e33, 1e34, 1e35, 1e36, 1e37, 1e38),
        *(9.96921e36, 9.97e36, 3.4e38, 3.402823e38),
    ]
)


def check_repeats(name: str, variable: xr.Variable, c: Coordinate) -> None:
    """Refuse a variable whose values differ where the axis repeats itself.

    Copies that differ at a seam only get a warning: files often fill the second carelessly.
    """
    for first, again in c.seam_copies:
        _check_seam(name, variable, c, first, again)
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


def sentinel_in(block: Array, low: Any, high: Any) -> float | None:
    """A common mark for "missing" that is a block's `low` or `high` extreme, far from the rest.

    Far is by more than half its own size, and by more than the rest spans or across a zero that
    the rest does not cross.
    """
    marks = [x for x in (low, high) if (np.abs(abs(float(x)) / _SENTINELS - 1) < 1e-6).any()]
    if not marks or not (rest := block[np.isfinite(block) & ~np.isin(block, marks)]).size:
        return None
    least, most = float(rest.min()), float(rest.max())
    for mark in marks:
        if 0 < mark < 100:  # a percentage
            continue
        gap = max(least - float(mark), float(mark) - most)
        if gap > abs(float(mark)) / 2 and (gap > most - least or mark < 0 <= least):
            return float(str(mark))  # -99.9, not the -99.90000153 that float32 makes of it
    return None


def _check_seam(name: str, variable: xr.Variable, c: Coordinate, first: int, again: int) -> None:
    """Compare one line of the seam, so that a single point of a large file stays quick."""
    if variable.chunks or not variable.size or sphere_kind(name, variable):
        return
    others = [dim for dim in variable.dims if dim != c.dim]
    line = variable.isel(dict.fromkeys(others[:-1], slice(1)))
    difference, size = _difference(line, c.dim, first, again)
    # A field may be zero all along the seam, so its scale is also taken from further on.
    if difference and np.isfinite(difference):
        size = max(size, _difference(line, c.dim, *(int(c.order[c.axis.size // 3]),) * 2)[1])
    if difference > _ROUNDING * size:
        by = f"by up to {difference:.3g}" if np.isfinite(difference) else "in what is missing"
        warn(
            f"the two copies of the seam of {c.name} differ in {name}, {by}; "
            f"the one at index {first} is used, and the one at {again} is not"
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


def warn_of_variable(name: str, variable: xr.Variable, memory: int) -> None:
    """Give every warning that the variable's attributes and storage call for."""
    words = " ".join(str(variable.attrs.get(key, "")) for key in ("standard_name", "long_name"))
    units, packing = units_of(variable), Packing.of(variable)
    in_degrees = units and same_units(units, "degrees") and not heading_of(units)
    if in_degrees and re.search(r"dir|azimuth|heading|bearing|phase", f"{name} {words}".lower()):
        warn(
            f"{name} is a direction in degrees, so results between 359 and 1 are wrong; "
            "interpolate its components, or use --method nearest"
        )
    if packing.impossible_range:
        low, high = packing.impossible_range
        warn(
            f"the valid range of {name}, {low:g} to {high:g}, could hold no data, so it is ignored"
        )
    if valid_range.has_lost_encoding(variable) and packing.has_range:
        warn(
            f"{name} is missing wherever it is outside its valid range; if it has been computed "
            "from another variable, delete the valid_* attributes that it inherited"
        )
    chunk_bytes = prod(chunk_shape(variable)) * variable.dtype.itemsize
    if is_compressed(variable) and chunk_bytes > max(memory / 3, _LARGE_CHUNK_BYTES):
        warn(
            f"{name} is compressed in chunks of {chunk_bytes / 1e6:,.0f} MB, which are read whole, "
            "so --memory may be exceeded; `nccopy -c` makes smaller ones"
        )
