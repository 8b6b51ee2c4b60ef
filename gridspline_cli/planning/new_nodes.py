"""The new nodes or cells of one axis, from --factor, --cells, --step, --size, --to or --like.

`NodeMaker` works them out from an option's value, and a `Target` holds them.
"""

import re
from dataclasses import replace
from math import ceil, floor
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Array, Floats
from gridspline_cli.engine.axis import rounding_of
from gridspline_cli.engine.overlaps.along_axis import AxisCells
from gridspline_cli.errors import CallError, DataError, UnreadableValue, listing
from gridspline_cli.fields.axes.cells import between_edges, midway_edges
from gridspline_cli.fields.axes.coordinate import Coordinate, coordinate_numbers
from gridspline_cli.fields.axes.typed_values import (
    DEGREES_OF_KIND,
    CoordinateReader,
    in_own_units,
    own_units,
)
from gridspline_cli.fields.cf.attributes import bounds_of
from gridspline_cli.fields.cf.coordinates import TURN, nearest_turn
from gridspline_cli.fields.text import number_and_unit, parse_number, whole_number
from gridspline_cli.notes import warn
from gridspline_cli.planning.like import (
    nodes_like,
)

#: A target's nodes are held whole. Each takes about this many bytes while its blocks are found.
_NODE_BYTES = 64
#: So many nodes fit in the 400 MB that are allowed beside --memory.
_ALWAYS_FITS = 1 << 21
_MONTHS = re.compile(r"([0-9]{0,6}) *(?:(mon|months?)|yrs?|years?)", re.I)


class Target(NamedTuple):
    """An axis' new nodes, in the order of the output."""

    coordinate: Coordinate
    nodes: Array
    #: The new cells as `[cell, 2]`, if the option gives cells and not just nodes.
    bounds: Floats | None = None
    #: The old cells, if means or totals are to be taken between the two.
    old_cells: AxisCells | None = None

    @classmethod
    def between(cls, c: Coordinate, edges: Floats) -> "Target":
        """The cells between these edges, with their centres as nodes."""
        return cls(c, (edges[:-1] + edges[1:]) / 2, between_edges(edges))


class NodeMaker:
    """The nodes that each option asks for, in the direction in which the axis is stored.

    There is a method for each option, which takes the option's value. `what` names the option and
    the axis in messages.
    """

    def __init__(self, coordinate: Coordinate, what: str, memory: int) -> None:
        self.c, self.axis, self.what = coordinate, coordinate.axis, what
        self.direction = coordinate.direction
        self.most = max(memory // _NODE_BYTES, _ALWAYS_FITS)

    def factor(self, value: Any) -> Floats:
        factor = whole_number(self.what, value, ". For other ratios, use --step or --size")
        nodes = self.c.nodes()[:: self.direction]
        if self.axis.period:
            return self._split(np.append(nodes, nodes[0] + self._extent), factor)[:-1]
        return self._split(nodes, factor)

    def cells(self, edges: Floats, value: Any) -> Target:
        split = self._split(edges[:: self.direction], whole_number(self.what, value))
        if self.axis.knots is None and np.ptp(np.diff(edges)) > 0.1 * self.axis.step:
            warn(
                f"the cells of {self.c.name} differ in width, as those on a pole do, so the new "
                "nodes are uneven, which GMT cannot read; --factor alone keeps them even"
            )
        axis = self.axis.bounded(self.axis.outside, edges[0], edges[-1])
        return Target.between(replace(self.c, axis=axis), split)

    def edges(self, option: str, value: Any, old: Floats, slack: float) -> Floats:
        """The new edges of a factor, size or step, from the first of the `old` ones to the last.

        A step that does not fit leaves a narrower last cell. `slack` is the rounding of `old`.
        """
        if option == "factor":
            return self._split(old[:: self.direction], whole_number(self.what, value))
        first, last = (as_meant(end, slack) for end in old[[0, -1]][:: self.direction])
        if option == "size":
            return np.linspace(first, last, self._fitting(whole_number(self.what, value)) + 1)
        if self.c.time_units and (months := _MONTHS.fullmatch(str(value).strip())):
            count = max(int(months[1] or 1), 1) * (1 if months[2] else 12)
            starts = self.c.time_units.month_starts(old[0] + slack, old[-1] - slack, count)
            return np.array([first, *starts[:: self.direction], last])
        step = abs(self._positive_step(value))
        steps = max(abs(last - first) - max(2 * slack, 1e-9 * step), 0) / step
        return np.append(self._progression(first, step * self.direction, steps), last)

    def round_edges(self, value: Any, low: float, high: float) -> Floats:
        """Multiples of a step, from the last at or below `low` to the first at or above `high`."""
        step = abs(self._step(value))
        first = round(floor(low / step + 1e-6) * step, 9)
        edges = self._progression(first, step, ceil((high - first) / step - 1e-6))
        if self.c.is_angle:
            return np.unique(edges.clip(max=first + TURN))
        return np.unique(edges.clip(-90, 90)) if self.c.kind == "lat" else edges

    def size(self, value: Any) -> Floats:
        size = self._fitting(whole_number(self.what, value))
        if size > 1 and not self._extent:
            raise CallError(f"{self.c.name} has one node, so it cannot be given {size}")
        last = self._first + self._extent if self.axis.period else self._ends[1]
        return np.linspace(self._first, last, size, endpoint=not self.axis.period)

    def step(self, value: Any) -> Floats:
        step = self._positive_step(value)
        # The last node fits if it is on the axis' own last, within that one's rounding.
        slack = max(*self.axis.allowance, 1e-9 * abs(step)) * (-1 if self.axis.period else 1)
        steps = (abs(self._extent) + slack) / abs(step)
        return self._progression(self._first, abs(step) * self.direction, steps)

    def round_step(self, value: Any) -> Floats:
        """The multiples of a step that lie within the axis, whose ends are no round numbers."""
        step = abs(self._step(value))
        first = ceil(self.axis.start / step - 1e-6) * step
        if self.axis.period:
            return self._progression(round(first, 9), step, self.axis.period / step - 1e-6)
        if first > self.axis.stop + 1e-6 * step:
            raise CallError(f"{self.what} is {value}, which is more than the grid's whole extent")
        return self._progression(round(first, 9), step, (self.axis.stop - first) / step + 1e-6)

    def to(self, value: Any) -> Floats:
        if not isinstance(value, slice):
            nodes = self._read(value)
            self._warn_of_mixed_units(value)
            steps = np.diff(nodes.astype(np.float64))
            if not ((steps > 0).all() or (steps < 0).all()):
                raise CallError(
                    f"{self.what} must ascend or descend, but is {listing(np.ravel(value))}"
                )
            return nodes
        first, last = (float(self._read([end])[0]) for end in (value.start, value.stop))
        step = self._step(value.step)
        # Bare ends with a step of 6h or 2km are usual, unless that step passes the whole range.
        is_usual = parse_number(str(value.step)) is None and abs(step) <= abs(last - first)
        parts = [value.start, value.stop, *([] if is_usual else [value.step])]
        self._warn_of_mixed_units(list(map(str, parts)))
        if self.c.is_angle and last < first and step > 0:  # eastward across the seam
            first, last = (first - TURN, last) if first > TURN / 2 else (first, last + TURN)
        if step < 0 and last > first:
            raise CallError(f"{self.what} has a negative step, but runs up from {value.start}")
        step = abs(step) if last >= first else -abs(step)
        slack = 1e-9 + 4 * np.spacing(max(abs(first), abs(last))) / abs(step)
        return self._progression(first, step, (last - first) / step + slack)

    def like(self, other: Any) -> Array:
        self._fitting(len(nodes := nodes_like(self.c, other)))
        return self._complete(nodes)

    @property
    def _ends(self) -> Floats:
        if self.c.dtype == np.float32:  # 0.1 was meant, not 0.10000000149
            return np.array([float(str(np.float32(end))) for end in self.c.ends])
        return self.c.ends

    @property
    def _first(self) -> float:
        return float(self._ends[0])

    @property
    def _extent(self) -> float:
        return (
            self.direction * self.axis.period if self.axis.period else float(np.diff(self._ends)[0])
        )

    def _step(self, value: Any) -> float:
        if not (step := CoordinateReader(self.c).length(self.what, value)):
            raise CallError(f"{self.what} has a step of 0; it must be more")
        return step

    def _positive_step(self, value: Any) -> float:
        if (step := self._step(value)) < 0 < self.direction:
            raise CallError(f"{self.what} is {value}; it must be positive")
        return step

    def _read(self, values: Any) -> Array:
        try:
            return self._complete(CoordinateReader(self.c).read(values))
        except UnreadableValue as error:
            raise CallError(f"{self.what}: {error}") from None

    def _warn_of_mixed_units(self, values: Any) -> None:
        """In ``500,700,850hPa`` the unit was meant for all, but holds only for the last."""
        values = np.ravel(values)
        if values.dtype.kind != "U" or self.c.kind in DEGREES_OF_KIND:  # 10W,5 is as meant
            return
        texts = values.tolist()
        typed = (number_and_unit(t) for t in texts if parse_number(t) is None)
        units = [u for _, u in filter(None, typed) if in_own_units(self.c, 1, u) not in (None, 1)]
        if units and (bare := next(filter(parse_number, texts), None)):
            warn(
                f"{self.what}: {bare} has no unit, so it is in {own_units(self.c)}; if "
                f"{units[0]} was meant, write {bare}{units[0]}"
            )

    def _complete(self, nodes: Array) -> Array:
        if not nodes.size or not np.isfinite(nodes).all():
            raise CallError(f"{self.what} has no nodes, or one without a value")
        return nodes

    def _progression(self, first: float, step: float, steps: float) -> Floats:
        """`first`, and as many whole `steps` on."""
        nodes = first + step * np.arange(self._fitting(steps + 1))
        # Three steps of 0.1 were meant to be 0.3.
        decimals = next(
            (k for k in range(10) if (round(first, k), round(step, k)) == (first, step)), None
        )
        exact = decimals is not None and np.abs(nodes).max() * 10.0**decimals < 2**48
        return nodes.round(decimals or 0) if exact else nodes

    def _split(self, nodes: Floats, factor: int) -> Floats:
        """The nodes, with each gap cut into `factor` equal parts."""
        self._fitting(max(len(nodes) - 1, 1) * factor)
        inner = nodes[:-1, None] + np.diff(nodes)[:, None] * np.arange(factor) / factor
        return np.append(inner, nodes[-1])

    def _fitting(self, size: float) -> int:
        if not size <= self.most:
            raise CallError(
                f"{self.what} asks for {size:,.0f} nodes on one axis; the limit is {self.most:,} "
                "under this --memory. Ask for fewer, or raise it"
            )
        return floor(size)


def as_meant(number: float, slack: float) -> float:
    """The number with the fewest decimals within `slack` of this one."""
    rounded = (round(float(number), decimals) for decimals in range(10))
    return next((x for x in rounded if abs(x - number) <= slack), number)


def in_old_type(c: Coordinate, nodes: Array, keeps_nodes: bool) -> Array:
    """The nodes in the old coordinate's type, where that loses nothing that matters.

    A grid that `keeps_nodes` may be rounded by a small share of a step, as the old one was.
    """
    if (
        c.dtype.kind not in "iuf"
        or nodes.dtype.itemsize < 8
        or (c.time_units and c.time_units.zero)
    ):
        return nodes
    with np.errstate(all="ignore"):
        typed = nodes.astype(c.dtype)
    if np.array_equal(typed, nodes):
        return typed
    if keeps_nodes and c.dtype.kind == "f":
        fine = len(nodes) < 2 or rounding_of(typed).max() < 0.002 * np.abs(np.diff(nodes)).min()
        return typed if fine else nodes
    return nodes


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
