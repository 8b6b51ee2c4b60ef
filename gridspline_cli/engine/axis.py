"""An axis, and the paper's *grid coordinates*: from a point to its cell and fraction."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gridspline_cli.choices import Outside
from gridspline_cli.engine.arrays import Array, Floats, Indices, Mask
from gridspline_cli.errors import CallError, DataError

_EPS = float(np.finfo(np.float64).eps)
# Stored nodes are rounded, so an axis that was meant to be even strays a little from even, and a
# point that was meant to be on a node misses it. Both are forgiven as far as the stored type
# explains. But float32 can be as coarse as a cell, and so there are these limits, in steps.
#: The most that nodes may stray and count as even, and that the domain grows past its end nodes.
MOST_STRAY = 0.05
#: The most that a point moves to a node, unless the nodes stray by more.
MOST_SNAP = 1e-3
#: A node repeats another, one period on, if it does so to this fraction of the smallest step:
#: coordinates that were written with a few decimals repeat only to those decimals.
_REPEAT_SLACK = 0.01
#: How every refusal under the policy "error" ends.
OUTSIDE_REMEDY = "--outside missing, clamp or extrapolate would accept it"


def rounding_of(nodes: Array) -> Floats:
    """How far each node may lie from the number that was meant, given its stored type."""
    stored = nodes if nodes.dtype.kind == "f" and nodes.itemsize < 8 else nodes.astype(np.float64)
    return 2 * np.spacing(np.abs(stored)).astype(np.float64)


def outside_message(name: str, value: str, low: str, high: str) -> str:
    """What to say of a point that the policy "error" refuses."""
    return (
        f"{name} = {value} is outside the axis, which runs from {low} to {high}; " + OUTSIDE_REMEDY
    )


@dataclass(frozen=True, eq=False)
class Axis:
    """The ascending nodes of one axis, and the rule for points beyond them.

    Make one with `even` or `through`. Cell i lies between nodes i and i + 1; a periodic axis has
    one more, from its last node round to its first. An even axis keeps no array, so its length
    costs nothing. Callers reverse a descending axis and its field, so both give the same results.

    The *domain* is the range in which points have an answer whatever `outside` says. It runs from
    the first node to the last, or to `reach`: a global grid's poles, for one.
    """

    name: str
    size: int
    start: float
    #: The mean width of a cell.
    step: float
    #: Of an uneven axis, the ends of all cells: a periodic one ends with its first node again.
    knots: Floats | None
    #: A point this near a node, as a fraction of the cell, is on it. If uneven, one for each cell.
    near: Any
    #: How far past the first and the last node a point is still on them.
    allowance: tuple[float, float]
    period: float | None = None
    outside: Outside = "missing"
    #: Where the domain ends, if the line through the end nodes is to fill a gap beyond them.
    reach: tuple[float, float] = (np.inf, -np.inf)

    @classmethod
    def even(
        cls, name: str, start: float, step: float, size: int, period: float | None = None
    ) -> "Axis":
        """The axis with nodes start + i * step."""
        rounding = 2 * float(np.spacing(max(abs(start), abs(start + size * step))))
        near = min(rounding / step, MOST_SNAP) + 4 * _EPS * size
        return cls(name, size, start, step, None, near, (near * step, near * step), period)

    @classmethod
    def through(
        cls, name: str, nodes: Array, period: float | None = None, rounding: Floats | None = None
    ) -> "Axis":
        """The axis with these ascending nodes; those that repeat one period on are left out.

        It is even if the nodes are, to within their `rounding` (by default, that of their type).
        """
        rounding = rounding_of(nodes) if rounding is None else rounding
        knots = nodes.astype(np.float64)
        if period is not None:
            knots = _one_period(name, knots, period, rounding.max())
            rounding = np.full(len(knots), max(rounding.max(), 2 * np.spacing(np.abs(knots).max())))
        size, start, cells = len(knots) - (period is not None), float(knots[0]), len(knots) - 1
        if not cells:
            return cls(name, 1, start, 1.0, None, 0.0, (rounding[0], rounding[0]))
        step = float(knots[-1] - start) / cells
        stray = float(np.abs(knots - np.linspace(start, knots[-1], cells + 1)).max())
        slack = min(float(rounding.max()), MOST_STRAY * step)
        if stray <= slack:
            near = min(slack, max(2 * stray, MOST_SNAP * step)) / step + 4 * _EPS * size
            slack = max(slack, near * step)
            return cls(name, size, start, step, None, near, (slack, slack), period)
        widths = np.diff(knots)
        slacks = np.minimum(np.maximum(rounding[:-1], rounding[1:]), MOST_STRAY * widths)
        nears = np.minimum(slacks / widths, MOST_SNAP)
        return cls(name, size, start, step, knots, nears, (slacks[0], slacks[-1]), period)

    def bounded(self, outside: Outside, low: float = np.inf, high: float = -np.inf) -> "Axis":
        """This axis under an `outside` policy, its domain widened to hold `low` and `high`."""
        reach = (min(low, self.reach[0]), max(high, self.reach[1]))
        return replace(self, outside=outside, reach=reach)

    @cached_property
    def cells(self) -> int:
        """The number of cells; a lone node counts as one."""
        return self.size if self.period else max(self.size - 1, 1)

    @cached_property
    def stop(self) -> float:
        """The last node."""
        if self.knots is None:
            return self.start + (self.size - 1) * self.step
        return float(self.knots[self.size - 1])

    @cached_property
    def domain(self) -> tuple[float, float]:
        """The lowest and highest coordinate of the domain, if the axis is not periodic."""
        return min(self.start, self.reach[0]), max(self.stop, self.reach[1])

    def is_outside(self, x: Floats) -> Mask:
        """Which points the `outside` policy applies to. NaN is nowhere, so not outside."""
        if self.period:
            return np.isinf(x)
        return (x < self.domain[0] - self.allowance[0]) | (x > self.domain[1] + self.allowance[1])

    def is_beyond(self, x: Floats) -> Mask:
        """Which points lie past the end nodes, be they in the domain or not."""
        if self.period:
            return np.zeros(x.shape, bool)
        return (x < self.start - self.allowance[0]) | (x > self.stop + self.allowance[1])

    def is_lost(self, x: Floats) -> Mask:
        """Which points have no answer under the `outside` policy."""
        if self.outside == "clamp" and not self.period:
            return np.isnan(x)
        if self.outside == "extrapolate" and self.size > 1:
            return ~np.isfinite(x)
        return ~np.isfinite(x) | self.is_outside(x)

    def check(self, x: Floats) -> None:
        """Refuse a point outside the domain, if that is the policy."""
        if self.outside == "error" and (outside := self.is_outside(x)).any():
            texts = (f"{number:.10g}" for number in (x[outside][0], *self.domain))
            raise DataError(outside_message(self.name, *texts))

    def locate(self, x: Floats, nearest: bool = False) -> tuple[Indices, Floats]:
        """The cell of each point, and its fraction of the way across.

        The fraction is exactly 0 on a node (1 on the last), below 0 or above 1 past the end
        nodes, and NaN where there is no answer. `nearest` moves each point to the nearer node,
        and a point midway to the higher.
        """
        lost = self.is_lost(x)
        if self.outside == "clamp" and not self.period:
            x = np.clip(x, *self.domain)
        x = np.where(lost, self.start, x)
        cell, fraction, near = self._cell_of(x)
        if nearest:
            near = near + 0.5
        stays = np.False_ if nearest or self.size == 1 else self.is_beyond(x)
        up = (fraction >= 1 - near) & ~stays
        fraction[up | ((fraction <= near) & ~stays)] = 0
        cell += up
        end = cell == self.cells
        if self.period or self.size == 1:
            cell[end] = 0
        else:
            cell[end], fraction[end] = self.cells - 1, 1
        fraction[lost] = np.nan
        return cell, fraction

    def _cell_of(self, x: Floats) -> tuple[Indices, Floats, Any]:
        """The cell, the fraction before it is moved to a node, and the cell's `near`."""
        if self.knots is None:
            position = (x - self.start) * (1 / self.step)
            if self.period:
                position -= self.cells * np.floor(position * (1 / self.cells))
            whole = np.clip(np.floor(position), 0, self.cells - 1)
            return whole.astype(np.int64), position - whole, self.near
        if self.period:
            x = x - self.period * np.floor((x - self.start) * (1 / self.period))
        cell = np.clip(np.searchsorted(self.knots, x, "right") - 1, 0, self.cells - 1)
        left = self.knots[cell]
        return cell, (x - left) / (self.knots[cell + 1] - left), self.near[cell]


def _one_period(name: str, nodes: Floats, period: float, rounding: float) -> Floats:
    """The nodes of the first period, closed by the first node again."""
    if not (np.isfinite(period) and period > 0):
        raise CallError(f"the period of {name} is {period}; it must be a positive number")
    slack = max(rounding, _REPEAT_SLACK * np.diff(nodes).min()) if len(nodes) > 1 else 0
    size = max(int(np.searchsorted(nodes, nodes[0] + period - slack)), 1)
    if np.any(np.abs(nodes[size:] - period - nodes[: len(nodes) - size]) > slack):
        raise DataError(
            f"{name} runs from {nodes[0]:.10g} to {nodes[-1]:.10g}, which is more than its period "
            f"of {period:.10g}, and the nodes past it do not repeat the first ones; "
            "give the right period"
        )
    return np.append(nodes[:size], nodes[0] + period)
