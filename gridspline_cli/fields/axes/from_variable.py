"""From a coordinate variable, in whatever order and rounding, to an ascending axis."""

from dataclasses import replace

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array, Floats, Indices
from gridspline_cli.engine.axis import Axis, rounding_of
from gridspline_cli.engine.threads import ranges
from gridspline_cli.errors import DataError
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.cf import coded_dates, longitudes
from gridspline_cli.fields.cf.coordinate_kinds import CoordinateKind, holds_dates
from gridspline_cli.fields.cf.packing import coordinate_values
from gridspline_cli.fields.cf.time_units import TimeUnits
from gridspline_cli.fields.cf.units import TICKS, in_degrees, units_of
from gridspline_cli.fields.cf.variable_roles import texts_of

#: A longer axis is checked in slices and, if it is even, its nodes are not kept.
_HELD_NODES = 1 << 20


def stored_coordinate(
    dim: str, name: str, variable: xr.Variable, kind: CoordinateKind | None
) -> Coordinate:
    """The axis whose nodes a variable holds, as yet with no period."""
    if coded := coded_dates.decoded_dates(name, variable):
        return replace(stored_coordinate(dim, name, coded[0], "time"), date_code=coded[1])
    time_units = TimeUnits.of(variable)
    if variable.size > _HELD_NODES and kind not in ("lon", "rlon"):
        ends, units = coordinate_numbers(variable[:: variable.size - 1], time_units)
        first, last = map(float, ends)
        step = (last - first) / (variable.size - 1)
        if step and _is_even(variable, time_units, first, step):
            axis = Axis.even(name, min(first, last), abs(step), variable.size)
            dtype = ends.dtype if variable.dtype.kind in "iuf" else variable.dtype
            return Coordinate(
                dim,
                axis,
                range(variable.size)[:: 1 if step > 0 else -1],
                None,
                dtype,
                kind,
                units,
                time_units,
            )
    numbers, units = coordinate_numbers(variable, time_units)
    if not (known := np.isfinite(numbers)).all():
        raise DataError(
            f"{name} has no value at index {int(known.argmin())}; every node needs one. "
            "--coord can replace its nodes"
        )
    nodes, rounding = numbers.astype(np.float64), stored_rounding(numbers)
    # Longitudes that wind more than twice are a distance travelled, not a place.
    is_angle = kind in ("lon", "rlon") and in_degrees(variable) and float(np.ptp(nodes)) < 720
    if is_angle and not longitudes.is_full_circle(nodes):
        moved = longitudes.unbroken_longitudes(nodes)
        nodes, rounding = moved, np.where(moved == nodes, rounding, rounding.max())
    order, repeats = _ascending(nodes)
    index = np.asarray(order)
    axis = Axis.through(name, nodes[index], rounding=rounding[index])
    dtype = numbers.dtype if variable.dtype.kind in "iuf" else variable.dtype
    return Coordinate(
        dim,
        axis,
        order,
        nodes[index],
        dtype,
        kind,
        units,
        time_units,
        is_angle,
        duplicate_nodes=tuple((a, b) for a, b in repeats if numbers[a] == numbers[b]),
        seam_copies=tuple((a, b) for a, b in repeats if numbers[a] != numbers[b]),
    )


def labelled_coordinate(dim: str, name: str, variable: xr.Variable) -> Coordinate:
    """The axis of indices that stands for a variable of labels."""
    labels = tuple(texts_of(variable))
    return Coordinate(dim, Axis.even(name, 0, 1, len(labels)), range(len(labels)), labels=labels)


def coordinate_numbers(variable: xr.Variable, time_units: TimeUnits | None) -> tuple[Array, str]:
    """A coordinate's values as numbers, and their units."""
    units = units_of(variable)
    if time_units and holds_dates(variable):
        return time_units.numbers(variable.values.ravel()).reshape(variable.shape), time_units.unit
    if variable.dtype.kind == "m":
        units = units if units in TICKS else "seconds"
        return variable.values / np.timedelta64(TICKS[units], "ns"), units
    if time_units and time_units.zero:
        return variable.values - time_units.zero, units
    return coordinate_values(variable), units


def stored_rounding(nodes: Array) -> Floats:
    """As `rounding_of`, but seeing through float32 nodes that were later stored as float64."""
    with np.errstate(over="ignore"):
        single = nodes.astype(np.float32)
    # Short binary fractions are what was meant; a rounded number fills all its bits.
    is_rounded = (single.view(np.uint32) & 0xF).any() and (nodes % 1).any()
    return rounding_of(single if is_rounded and np.array_equal(single, nodes) else nodes)


def _is_even(
    variable: xr.Variable, time_units: TimeUnits | None, first: float, step: float
) -> bool:
    """Whether every node is `first + i * step`, to rounding; read a slice at a time."""
    slack = 2 * np.spacing(max(abs(first), abs(first + step * variable.size)))
    for rows in ranges(variable.size, _HELD_NODES):
        line = first + step * np.arange(rows.start, rows.stop)
        if not (np.abs(coordinate_numbers(variable[rows], time_units)[0] - line) <= slack).all():
            return False
    return True


def _ascending(nodes: Floats) -> tuple[range | Indices, tuple[tuple[int, int], ...]]:
    """The indices that sort the nodes and drop repeats, and the pairs that repeat."""
    steps = np.diff(nodes)
    if (steps > 0).all() or (steps < 0).all():
        return range(len(nodes))[:: 1 if (steps > 0).all() else -1], ()
    _, order, inverse = np.unique(nodes, return_index=True, return_inverse=True)
    firsts = order[inverse]
    repeats = np.flatnonzero(firsts != np.arange(len(nodes)))
    return order, tuple((int(firsts[i]), int(i)) for i in repeats)
