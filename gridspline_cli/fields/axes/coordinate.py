"""One axis of a field: its stored nodes, tied to the ascending axis that the engine needs.

`stored_coordinate` makes a `Coordinate` from a coordinate variable, in whatever order and rounding
that has. `Grid` then gives it its period.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from gridspline_cli.choices import Outside
from gridspline_cli.engine.arrays import Array, Floats, Indices, Mask
from gridspline_cli.engine.axis import Axis, outside_message, rounding_of
from gridspline_cli.engine.threads import ranges
from gridspline_cli.errors import CallError, DataError, OutsidePoint
from gridspline_cli.fields.cf.coordinates import (
    CoordinateKind,
    holds_dates,
    is_full_circle,
    nearest_turn,
    unbroken_longitudes,
)
from gridspline_cli.fields.cf.packing import coordinate_values
from gridspline_cli.fields.cf.roles import texts_of
from gridspline_cli.fields.cf.time import DateCode, TimeUnits, decoded_dates
from gridspline_cli.fields.cf.units import TICKS, in_degrees, same_units, units_of

POLE = 90.0
#: A row this near a pole, in steps, is the pole's own. Some models store it at 89.9 or 89.999.
_AT_POLE = 0.11


@dataclass(frozen=True, eq=False)
class Coordinate:
    """The engine's ascending `axis`, tied to the dimension of a field that it stands for.

    The field may store its nodes descending, shuffled, repeated or as dates. Here they are plain
    ascending numbers in `units`, and `order` leads from each back to the stored index. `place`
    takes such numbers to the engine, and `texts` and `as_stored` take them back to the user.
    """

    dim: str
    axis: Axis
    #: For each node of `axis`, its index in the field.
    order: range | Indices
    #: The nodes as they are stored, but ascending; an axis that was given by its step has none.
    stored_nodes: Floats | None = None
    dtype: np.dtype[Any] = field(default=np.dtype(np.float64))
    kind: CoordinateKind | None = None
    units: str = ""
    time_units: TimeUnits | None = None
    #: Whether it is a longitude in degrees, and whether it repeats with the calendar's year.
    is_angle: bool = False
    is_yearly: bool = False
    #: Pairs of indices in the field that have the same coordinate.
    duplicate_nodes: tuple[tuple[int, int], ...] = ()
    #: Pairs of indices that are a given period apart, if there are more than a seam has.
    period_repeats: tuple[tuple[int, int], ...] = ()
    #: Pairs of indices that are a period apart at the seam. Only the first of each is used.
    seam_copies: tuple[tuple[int, int], ...] = ()
    #: The entries of an axis of text, such as seasons. Its nodes are then their indices.
    labels: tuple[str, ...] | None = None
    #: How the field codes its dates, as 20240131.5. The nodes are decoded, to `time_units`.
    date_code: DateCode | None = None
    #: If the dimension is only a list, the refusal for a place that is not one of its nodes.
    between_nodes: str | None = None

    @property
    def name(self) -> str:
        """What the axis is called in messages and results."""
        return self.axis.name

    @cached_property
    def descends(self) -> bool:
        """Whether the field stores the nodes from high to low."""
        if isinstance(self.order, range):
            return self.order.step < 0
        return bool(np.median(np.diff(self.order)) < 0) if len(self.order) > 1 else False

    def nodes(self, rows: slice = slice(None)) -> Floats:
        """Some of the ascending nodes."""
        if self.stored_nodes is None:
            return self.axis.start + self.axis.step * np.arange(*rows.indices(self.axis.size))
        return self.stored_nodes[rows]

    @property
    def direction(self) -> int:
        """The step that takes the ascending nodes in the field's own direction."""
        return -1 if self.descends else 1

    @property
    def ends(self) -> Floats:
        """The first and the last node, in the field's own direction."""
        ends = np.concatenate([self.nodes(slice(1)), self.nodes(slice(-1, None))])
        return ends[:: self.direction]

    @cached_property
    def with_poles(self) -> "Coordinate":
        """A latitude with a node at each pole that its domain reaches, and that has none.

        The index of such a node in `order` is one beyond those that the field stores.
        """
        axis, order = self.axis, self.order
        if self.kind not in ("lat", "rlat") or not isinstance(order, range) or axis.size < 2:
            return self
        knots = axis.start + axis.step * np.arange(axis.size) if axis.knots is None else axis.knots
        widths, (low, high) = np.diff(knots), axis.domain
        south = int(low <= -POLE < knots[0] - _AT_POLE * widths[0])
        north = int(high >= POLE > knots[-1] + _AT_POLE * widths[-1])
        if axis.period or not (south or north):
            return self
        knots = np.concatenate([[-POLE] * south, knots, [POLE] * north])
        slacks = np.pad(axis.near * widths, (south, north), "edge")
        axis = replace(axis, size=len(knots), start=knots[0], knots=knots)
        axis = replace(axis, step=np.ptp(knots) / axis.cells, near=slacks / np.diff(knots))
        order = range(order.start - south * order.step, order.stop + north * order.step, order.step)
        return replace(self, axis=axis, order=order, stored_nodes=knots)

    def with_outside(self, policy: Outside) -> "Coordinate":
        """This coordinate, under a policy for points beyond its nodes."""
        return replace(self, axis=self.axis.bounded(policy))

    def place(self, numbers: Array) -> Floats:
        """Where the engine is to evaluate: angles and seasons moved by whole periods."""
        axis, x = self.axis, numbers.astype(np.float64, copy=False)
        if self.is_angle and not axis.period:
            x = np.where(axis.is_outside(x), nearest_turn(x, (axis.start + axis.stop) / 2), x)
        if self.is_yearly and self.time_units and axis.period:
            away = np.isfinite(x) & ((x < axis.start) | (x > axis.start + axis.period))
            x = x.copy()
            x[away] = self.time_units.in_year_from(axis.start, x[away])
        if numbers.dtype.kind == "f" and numbers.itemsize < 8 and not axis.period:
            # A float32 that was meant for the last node may have been rounded past it.
            inside = np.clip(x, *axis.domain)
            x = np.where(np.abs(x - inside) <= rounding_of(numbers), inside, x)
        self._check_meaningful(x)
        if axis.outside == "error" and (outside := axis.is_outside(x)).any():
            index = int(outside.argmax())
            value, low, high = self.texts(np.array([numbers[index], *axis.domain], float))
            raise OutsidePoint(outside_message(self.name, value, low, high), self.dim, index)
        return x

    def is_outside(self, numbers: Array) -> Mask:
        """Which numbers lie outside the axis. Unlike `place`, this does not refuse them."""
        return self.axis.is_outside(self.with_outside("missing").place(numbers))

    def _check_meaningful(self, x: Floats) -> None:
        """Refuse places between the entries of a list, and degrees on an axis in radians."""
        if self.between_nodes:
            fractions = self.axis.locate(x)[1]
            if (np.isfinite(fractions) & (fractions != 0) & (fractions != 1)).any():
                raise CallError(self.between_nodes)
        if self.kind in ("lat", "lon") and self.units and same_units(self.units, "rad"):
            most = np.pi / 2 if self.kind == "lat" else 2 * np.pi
            if (far := (np.abs(x) > 1.01 * most) & self.axis.is_outside(x)).any():
                raise DataError(
                    f"{self.name} is in radians, so it cannot be {x[far][0]:.12g}; "
                    f"give radians, or write degrees as {x[far][0]:.12g}deg"
                )

    def texts(self, numbers: Floats) -> list[str]:
        """Numbers as a message shows them: dates on a time axis, labels on an axis of labels."""
        if (labels := self.labels) is not None:
            return [labels[round(x)] if -0.5 < x < len(labels) - 0.5 else "" for x in numbers]
        if self.time_units:
            try:
                return self.time_units.texts(numbers)
            except (ValueError, OverflowError):
                pass  # too far from any calendar's years
        return [f"{x:.{7 if self.dtype == np.float32 else 12}g}" for x in numbers]

    def as_stored(self, numbers: Array) -> Array:
        """Numbers in the form of the field's own coordinate: dates, if those are decoded."""
        if self.labels is not None:
            return np.array(self.texts(numbers), object)
        if self.dtype.kind in "MO" and self.time_units:
            return self.time_units.dates(numbers, self.dtype)
        if self.dtype.kind == "m":
            return (numbers * TICKS[self.units]).round().astype("m8[ns]")
        if self.time_units and self.time_units.zero:
            if np.isfinite(numbers).all():
                return numbers.round().astype(np.int64) + self.time_units.zero
            return numbers + float(self.time_units.zero)
        return numbers


# --- Making a `Coordinate` from a variable

#: A longer axis is checked a span at a time and, if it is even, its nodes are not kept.
_HELD_NODES = 1 << 20


def stored_coordinate(
    dim: str, name: str, variable: xr.Variable, kind: CoordinateKind | None
) -> Coordinate:
    """The axis whose nodes a variable holds, as yet with no period."""
    if coded := decoded_dates(name, variable):
        return replace(stored_coordinate(dim, name, coded[0], "time"), date_code=coded[1])
    time_units = TimeUnits.of(variable)
    if variable.size > _HELD_NODES and kind not in ("lon", "rlon"):
        ends, units = coordinate_numbers(variable[:: variable.size - 1], time_units)
        first, last = map(float, ends)
        step = (last - first) / (variable.size - 1)
        if step and _is_even(variable, time_units, first, step):
            axis = Axis.even(name, min(first, last), abs(step), variable.size)
            dtype = ends.dtype if variable.dtype.kind in "iuf" else variable.dtype
            indices = range(variable.size)[:: 1 if step > 0 else -1]
            return Coordinate(dim, axis, indices, None, dtype, kind, units, time_units)
    numbers, units = coordinate_numbers(variable, time_units)
    if not (known := np.isfinite(numbers)).all():
        raise DataError(
            f"{name} has no value at index {int(known.argmin())}; every node needs one. "
            "--coord can replace its nodes"
        )
    nodes, rounding = numbers.astype(np.float64), stored_rounding(numbers)
    # Longitudes that wind more than twice are a distance travelled, not a place.
    is_angle = kind in ("lon", "rlon") and in_degrees(variable) and float(np.ptp(nodes)) < 720
    if is_angle and not is_full_circle(nodes):
        moved = unbroken_longitudes(nodes)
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
    """Whether every node is `first + i * step`, to rounding; read a span at a time."""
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
