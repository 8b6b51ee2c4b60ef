"""The new nodes of one axis, from --factor, --cells, --step, --size, --to or --like."""

from dataclasses import replace
from math import ceil, floor
from typing import Any, NamedTuple

import numpy as np

from gridspline_cli.engine.arrays import Array, Floats
from gridspline_cli.engine.axis import rounding_of
from gridspline_cli.errors import CallError, UnreadableValue, listing
from gridspline_cli.fields.axes.coordinate import Coordinate
from gridspline_cli.fields.axes.given_units import DEGREES_OF_KIND, in_own_units, own_units
from gridspline_cli.fields.axes.reader import CoordinateReader
from gridspline_cli.fields.cf.longitudes import TURN
from gridspline_cli.fields.notes import warn
from gridspline_cli.fields.resampling.like_axes import nodes_like
from gridspline_cli.fields.text import quantities

#: A target's nodes are held whole. Each takes about this many bytes while its blocks are found.
_NODE_BYTES = 64
#: So many nodes fit in the 400 MB that are allowed beside --memory.
_ALWAYS_FITS = 1 << 21


class Target(NamedTuple):
    """An axis' new nodes, in the order of the output."""

    coordinate: Coordinate
    nodes: Array
    #: The ends of the new cells, if they were split from the old ones.
    edges: Floats | None = None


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
        factor = quantities.whole_number(
            self.what, value, ". For other ratios, use --step or --size"
        )
        nodes = self.c.nodes()[:: self.direction]
        if self.axis.period:
            return self._split(np.append(nodes, nodes[0] + self._extent), factor)[:-1]
        return self._split(nodes, factor)

    def cells(self, edges: Floats, value: Any) -> Target:
        split = self._split(edges[:: self.direction], quantities.whole_number(self.what, value))
        if self.axis.knots is None and np.ptp(np.diff(edges)) > 0.1 * self.axis.step:
            warn(
                f"the cells of {self.c.name} differ in width, as those on a pole do, so the new "
                "nodes are uneven, which GMT cannot read; --factor alone keeps them even"
            )
        axis = self.axis.bounded(self.axis.outside, edges[0], edges[-1])
        return Target(replace(self.c, axis=axis), (split[:-1] + split[1:]) / 2, split)

    def size(self, value: Any) -> Floats:
        size = self._fitting(quantities.whole_number(self.what, value))
        if size > 1 and not self._extent:
            raise CallError(f"{self.c.name} has one node, so it cannot be given {size}")
        last = self._first + self._extent if self.axis.period else self._ends[1]
        return np.linspace(self._first, last, size, endpoint=not self.axis.period)

    def step(self, value: Any) -> Floats:
        step = self._step(value)
        if step < 0 < self.direction:
            raise CallError(f"{self.what} is {value}; it must be positive")
        # The last node fits if it is on the axis' own last, within that one's rounding.
        slack = max(*self.axis.allowance, 1e-9 * abs(step)) * (-1 if self.axis.period else 1)
        steps = (abs(self._extent) + slack) / abs(step)
        return self._run(self._first, abs(step) * self.direction, steps)

    def round_step(self, value: Any) -> Floats:
        """The multiples of a step that lie within the axis, whose ends are no round numbers."""
        step = abs(self._step(value))
        first = ceil(self.axis.start / step - 1e-6) * step
        if self.axis.period:
            return self._run(round(first, 9), step, self.axis.period / step - 1e-6)
        if first > self.axis.stop + 1e-6 * step:
            raise CallError(f"{self.what} is {value}, which is more than the grid's whole extent")
        return self._run(round(first, 9), step, (self.axis.stop - first) / step + 1e-6)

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
        is_usual = quantities.parse_number(str(value.step)) is None and abs(step) <= abs(
            last - first
        )
        parts = [value.start, value.stop, *([] if is_usual else [value.step])]
        self._warn_of_mixed_units(list(map(str, parts)))
        if self.c.is_angle and last < first and step > 0:  # eastward across the seam
            first, last = (first - TURN, last) if first > TURN / 2 else (first, last + TURN)
        if step < 0 and last > first:
            raise CallError(f"{self.what} has a negative step, but runs up from {value.start}")
        step = abs(step) if last >= first else -abs(step)
        slack = 1e-9 + 4 * np.spacing(max(abs(first), abs(last))) / abs(step)
        return self._run(first, step, (last - first) / step + slack)

    def like(self, other: Any) -> Array:
        return self._complete(nodes_like(self.c, other))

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
        typed = (quantities.number_and_unit(t) for t in texts if quantities.parse_number(t) is None)
        units = [u for _, u in filter(None, typed) if in_own_units(self.c, 1, u) not in (None, 1)]
        if units and (bare := next(filter(quantities.parse_number, texts), None)):
            warn(
                f"{self.what}: {bare} has no unit, so it is in {own_units(self.c)}; if "
                f"{units[0]} was meant, write {bare}{units[0]}"
            )

    def _complete(self, nodes: Array) -> Array:
        if not nodes.size or not np.isfinite(nodes).all():
            raise CallError(f"{self.what} has no nodes, or one without a value")
        return nodes

    def _run(self, first: float, step: float, steps: float) -> Floats:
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


def warn_of_aliasing(c: Coordinate, nodes: Array) -> None:
    """Warn if the new nodes are more than twice as far apart as the old ones."""
    if len(nodes) > 1 and c.axis.size > 1:
        ratio = float(np.median(np.abs(np.diff(nodes.astype(np.float64))))) / c.axis.step
        if ratio > 2.001:
            warn(
                f"{c.name} is coarsened {ratio:.3g} times by sampling, which aliases small scales; "
                "to average instead, use `cdo remapcon`"
            )
