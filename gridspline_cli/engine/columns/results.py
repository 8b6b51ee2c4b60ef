"""Finished results for a batch of columns, with NumPy: the complete path."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from gridspline_cli.engine.arrays import Array, Floats, Indices, Mask
from gridspline_cli.engine.columns.cells import ColumnCells, locate
from gridspline_cli.engine.columns.formula import CellSpline, Rounding, corner_range
from gridspline_cli.engine.columns.recipe import ColumnRecipe
from gridspline_cli.engine.recipe import Tally
from gridspline_cli.engine.wide_cells import MOST_MAGNIFICATION, stepped_down
from gridspline_cli.polynomials.scheme import Scheme


def column_results(
    recipe: ColumnRecipe,
    x: Array,
    fields: Sequence[Array],
    targets: Floats,
    rounding: Rounding,
    dtype: np.dtype[Any],
) -> list[tuple[Array, Tally]]:
    """Each field's results, as `[order, target, column]`, and its tally.

    `x` and the fields are `[level, column]`, and `targets` is `[target, column]`. The recipe's
    first order must be 0, and any logarithms must have been taken.
    """
    with np.errstate(all="ignore"):  # missing and infinite numbers are expected, and mended
        cells = locate(recipe, x.astype(np.float64, copy=False), targets, rounding)
        schemes = [bases[0].scheme for bases in recipe.rules.tiers]
        # Weights are shared by the fields; those of a narrower scheme are made on first use.
        tiers = [_Tier(recipe, schemes[0], x, cells)]

        def tier(field: Array, number: int) -> Floats:
            if number == len(tiers):
                tiers.append(_Tier(recipe, schemes[number], x, cells))
            return tiers[number].sums(field)

        shared = Counter(
            outside=int(np.count_nonzero(cells.is_outside)),
            crossed=int(np.count_nonzero(cells.is_crossed)),
            wide=int(np.count_nonzero(tiers[0].is_wide)),
        )
        finished = []
        for field in fields:
            results, tally = _finished(recipe, cells, field, partial(tier, field), dtype)
            finished.append((results.reshape(len(results), *targets.shape), tally + shared))
    return finished


def _finished(
    recipe: ColumnRecipe,
    cells: ColumnCells,
    field: Array,
    tier: Callable[[int], Floats],
    dtype: np.dtype[Any],
) -> tuple[Array, Tally]:
    """One field's results as `[order, result]`, mended where a node is missing, then clipped."""

    def corners() -> tuple[Floats, Floats]:
        low, high = cells.gather(field, np.stack([cells.low, cells.low + cells.step]))
        return corner_range(cells.fraction, low, high)

    def valid_corner() -> tuple[Floats, Floats]:
        value = corners()[0]  # where linear interpolation fails, at most one corner is valid
        return value, np.isfinite(value).astype(np.float64)

    results = tier(0)
    tally = recipe.rules.repair(results, tier, valid_corner, lambda: cells.fraction % 1 == 0)
    results = results.astype(dtype, copy=False)
    return results, tally + recipe.rules.bound(results[0], corners)


class _Tier:
    """One scheme's weights in these cells, with a narrower scheme's in those that need a guard."""

    def __init__(self, recipe: ColumnRecipe, scheme: Scheme, x: Array, cells: ColumnCells) -> None:
        self.recipe, self.cells = recipe, cells
        self.levels = cells.window_levels(scheme)
        coordinates = cells.gather(x, self.levels)
        self.spline = CellSpline(scheme, coordinates)
        self.weights = {
            order: self.spline.weights(cells.fraction, order)
            for order in recipe.orders
            if order <= scheme.n
        }
        inside = (cells.fraction > 0) & (cells.fraction < 1)
        self.is_wide = _is_wide(scheme, self.spline, coordinates, self.levels, inside)
        self.guard = None
        if recipe.guarded and self.is_wide.any():
            narrower = stepped_down(scheme)
            self.guard = _Tier(recipe, narrower, x, cells.chosen(np.flatnonzero(self.is_wide)))

    def sums(self, field: Array) -> Floats:
        """The sums as `[order, result]`; not finite where a node that has weight is not."""
        cells, outside = self.cells, self.recipe.outside
        values = cells.gather(field, self.levels)
        sums = np.full((len(self.recipe.orders), len(cells.low)), np.nan)
        for row, order in zip(sums, self.recipe.orders, strict=True):
            # A narrower scheme may lack the order. A line says nothing of curvature: not even zero.
            if order in self.weights:
                row[:] = self.spline.summed(self.weights[order], cells.fraction, order, values)
            if outside in ("clamp", "extrapolate"):
                beyond = self.spline.beyond(cells.fraction, order, values, outside)
                np.copyto(row, beyond, where=cells.is_outside)
            if order:
                row[cells.step == 0] = np.nan
        sums[:, np.isnan(cells.fraction)] = np.nan
        if self.guard:
            sums[:, self.is_wide] = self.guard.sums(field)
        return sums


def _is_wide(
    scheme: Scheme, spline: CellSpline, coordinates: Floats, levels: Indices, inside: Mask
) -> Mask:
    """Which results lie `inside` a wide cell. A cheap bound clears most; others are measured."""
    is_wide = np.zeros(levels.shape[-1], bool)
    rows = np.flatnonzero(inside & (spline.magnification_bound() > MOST_MAGNIFICATION))
    if rows.size:
        found = CellSpline(scheme, coordinates[..., rows]).magnification(levels[..., rows])
        is_wide[rows] = found > MOST_MAGNIFICATION
    return is_wide
