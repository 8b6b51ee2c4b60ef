"""Finding, with NumPy, the cell of its own column that holds each target."""

from typing import NamedTuple

import numpy as np

from gridspline_cli.engine.arrays import Array, Floats, Indices, Mask
from gridspline_cli.engine.columns.formula import Rounding, fraction_of, window_offsets
from gridspline_cli.engine.columns.recipe import ColumnRecipe
from gridspline_cli.polynomials.scheme import Scheme


class ColumnCells(NamedTuple):
    """For each result, a cell and the *run* that holds it.

    A run is a longest stretch of a column along which the coordinate is valid and strictly
    monotonic. It is the axis of the spline.
    """

    column: Indices
    #: The level of the cell's node of lower coordinate.
    low: Indices
    #: The change of level toward higher coordinates: 1 or -1, or 0 in a run of one node.
    step: Indices
    #: How many nodes the run has beyond the low and the high end of the cell.
    below: Indices
    above: Indices
    #: As `fraction_of` gives it; NaN where there is no answer.
    fraction: Floats
    is_outside: Mask
    #: Whether the column passes the target more than once.
    is_crossed: Mask

    def chosen(self, rows: Indices) -> "ColumnCells":
        """The cells of some of the results."""
        arrays: list[Array] = [array[rows] for array in self]
        return ColumnCells(*arrays)

    def window_levels(self, scheme: Scheme) -> Indices:
        """The levels of each cell's windows, as `[end, node, result]`."""
        below, above = np.minimum(self.below, scheme.q), np.minimum(self.above, scheme.q)
        offsets = np.moveaxis(window_offsets(scheme)[below, above], 0, -1)
        return np.ascontiguousarray(self.low + self.step * offsets)

    def gather(self, array: Array, levels: Indices) -> Floats:
        """The numbers of `array[level, column]` at these levels of each result's column."""
        return array[levels, self.column].astype(np.float64, copy=False)


def locate(recipe: ColumnRecipe, x: Floats, targets: Floats, rounding: Rounding) -> ColumnCells:
    """The cells of `targets[target, column]`, flattened, among the nodes `x[level, column]`.

    A target that its column never reaches gets the cell beside the nearest node, and is outside
    unless rounding explains the distance. One in a hole of the coordinate has no answer.
    """
    # With a missing node at each end, every level has two neighbours. Levels count from 1 here.
    x = np.pad(np.where(np.isfinite(x), x, np.nan), ((1, 1), (0, 0)), constant_values=np.nan)
    column = np.broadcast_to(np.arange(x.shape[1]), targets.shape).ravel()
    passes, level, in_cell = _passes(x, targets)
    target = targets.ravel()
    never = np.flatnonzero(passes == 0)
    least, greatest = np.fmin.reduce(x)[column], np.fmax.reduce(x)[column]
    reachable = np.clip(target[never], least[never], greatest[never])
    level[never] = np.nan_to_num(np.abs(x[:, column[never]] - reachable), nan=np.inf).argmin(axis=0)
    level = np.maximum(level, 1)

    # The sign of the change from each level to the next.
    signs = (x[1:] > x[:-1]).astype(np.int64) - (x[1:] < x[:-1])
    first = np.where(
        in_cell, level, _cell_beside(signs[level - 1, column], signs[level, column]) + level
    )
    step = signs[first, column]
    before, after = (extent[first, column] * np.abs(step) for extent in _run_extents(signs))
    low = np.where(step == 0, level, first + (step < 0))
    below, above = np.where(step > 0, before, after), np.where(step > 0, after, before)

    x_low, x_high = x[low, column], x[low + step, column]
    fraction, is_outside = fraction_of(
        target, x_low, x_high, rounding, recipe.scheme, recipe.outside
    )
    lone = np.flatnonzero(step == 0)
    is_outside[lone] = np.abs(target[lone] - x_low[lone]) > rounding.at(x_low[lone])
    answered = ~np.isnan(target[lone] - x_low[lone]) & (
        ~is_outside[lone] | (recipe.outside == "clamp")
    )
    fraction[lone] = np.where(answered, 0, np.nan)
    lost = (passes > 1) | (is_outside & (least < target) & (target < greatest))
    fraction[lost], is_outside[lost] = np.nan, False

    # A derivative that jumps at a node is that of the cell above it, as on an ordinary axis.
    up = (fraction == 1) & (above > 0)
    fraction[up] = 0
    low, below, above = low + up * step - 1, below + up, above - up
    return ColumnCells(column, low, step, below, above, fraction, is_outside, passes > 1)


def _passes(x: Floats, targets: Floats) -> tuple[Indices, Indices, Mask]:
    """How often each column passes its targets, at which level, and whether that is in a cell.

    A pass is a node that equals the target, or a cell that holds it strictly inside; the level of
    a cell is that of its first node. The last two results hold only for a single pass.
    """
    less, more = x[:, None] < targets, x[:, None] > targets
    in_cell = (less[:-1] & more[1:]) | (more[:-1] & less[1:])
    passes = in_cell | (x[:-1, None] == targets)
    counter = np.min_scalar_type(len(x))
    levels = np.arange(len(x) - 1, dtype=counter)[:, None, None]
    level = (passes * levels).max(axis=0).astype(np.int64)
    return passes.sum(axis=0, dtype=counter).ravel(), level.ravel(), in_cell.any(axis=0).ravel()


def _cell_beside(sign_before: Indices, sign_after: Indices) -> Indices:
    """Which cell serves a node: 0 for the one after it, -1 for the one before.

    A cell that leads to higher coordinates comes first, then any in which the coordinate changes.
    """
    return np.where((sign_after <= 0) & (sign_before < 0) | (sign_after == 0), -1, 0)


def _run_extents(signs: Indices) -> tuple[Indices, Indices]:
    """For each cell, how many cells of the same sign come just before it, and just after."""
    cell = np.arange(len(signs))[:, None]

    def before(signs: Indices) -> Indices:
        starts = np.where(signs != np.roll(signs, 1, axis=0), cell, 0)
        return cell - np.maximum.accumulate(starts, axis=0)

    return before(signs), before(signs[::-1])[::-1]
