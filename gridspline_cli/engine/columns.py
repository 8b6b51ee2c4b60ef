"""Interpolation along one axis of N-d arrays, whose coordinate differs from column to column.

That is the step from a model's levels to pressures or depths. Each column has its own nodes, so no
weights can be tabulated: `locate` finds each target's cell in its own column, and `column_spline`
evaluates the spline there directly.

Start at `along_columns`, near the end. `ColumnJob` takes its arrays a region at a time, each as
`[level, column]`. `column_results` finishes a region with NumPy, and knows every rule. In a large
job the compiled code of `kernels/columns` does the ordinary results, and defers the rest to it.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from gridspline_cli.engine import handover
from gridspline_cli.engine.arrays import Array, Floats, Indices, Mask
from gridspline_cli.engine.column_spline import (
    CellSpline,
    ColumnRecipe,
    Rounding,
    corner_range,
    fraction_of,
    window_offsets,
)
from gridspline_cli.engine.recipe import Tally
from gridspline_cli.engine.threads import in_threads, ranges
from gridspline_cli.engine.weights import MOST_MAGNIFICATION, stepped_down
from gridspline_cli.polynomials.scheme import Scheme

if TYPE_CHECKING:
    from gridspline_cli.engine.kernels.columns import ColumnLauncher


# --- Finding, with NumPy, the cell of its own column that holds each target.


class ColumnCells(NamedTuple):
    """For each result, a cell and the monotonic span that holds it. Each array is `[result]`.

    That span is the longest around the cell along which the coordinate is valid and strictly
    monotonic. It is the axis of the spline.
    """

    column: Indices
    #: The level of the cell's node of lower coordinate.
    low: Indices
    #: The change of level toward higher coordinates: 1 or -1, or 0 in a span of one node.
    step: Indices
    #: How many nodes the span has beyond the low and the high end of the cell.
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
    crossings, level, in_cell = _crossings(x, targets)
    target = targets.ravel()
    never = np.flatnonzero(crossings == 0)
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
    before, after = (extent[first, column] * np.abs(step) for extent in _span_extents(signs))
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
    lost = (crossings > 1) | (is_outside & (least < target) & (target < greatest))
    fraction[lost], is_outside[lost] = np.nan, False

    # A derivative that jumps at a node is that of the cell above it, as on an ordinary axis.
    up = (fraction == 1) & (above > 0)
    fraction[up] = 0
    low, below, above = low + up * step - 1, below + up, above - up
    return ColumnCells(column, low, step, below, above, fraction, is_outside, crossings > 1)


def _crossings(x: Floats, targets: Floats) -> tuple[Indices, Indices, Mask]:
    """How often each column passes its targets, at which level, and whether that is in a cell.

    A crossing is a node that equals the target, or a cell that holds it strictly inside; the level
    of a cell is that of its first node. The last two results hold only for a single crossing.
    """
    less, more = x[:, None] < targets, x[:, None] > targets
    in_cell = (less[:-1] & more[1:]) | (more[:-1] & less[1:])
    crossings = in_cell | (x[:-1, None] == targets)
    counter = np.min_scalar_type(len(x))
    levels = np.arange(len(x) - 1, dtype=counter)[:, None, None]
    level = (crossings * levels).max(axis=0).astype(np.int64)
    return crossings.sum(axis=0, dtype=counter).ravel(), level.ravel(), in_cell.any(axis=0).ravel()


def _cell_beside(sign_before: Indices, sign_after: Indices) -> Indices:
    """Which cell serves a node: 0 for the one after it, -1 for the one before.

    A cell that leads to higher coordinates comes first, then any in which the coordinate changes.
    """
    return np.where((sign_after <= 0) & (sign_before < 0) | (sign_after == 0), -1, 0)


def _span_extents(signs: Indices) -> tuple[Indices, Indices]:
    """For each cell, how many cells of the same sign come just before it, and just after."""
    cell = np.arange(len(signs))[:, None]

    def before(signs: Indices) -> Indices:
        starts = np.where(signs != np.roll(signs, 1, axis=0), cell, 0)
        return cell - np.maximum.accumulate(starts, axis=0)

    return before(signs), before(signs[::-1])[::-1]


# --- Finished results for a batch of columns, with NumPy: the complete path.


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

        shared = Tally(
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
        # A cheap bound clears most cells; only the others are measured.
        self.is_wide = inside & (self.spline.magnification_bound() > MOST_MAGNIFICATION)
        if (rows := np.flatnonzero(self.is_wide)).size:
            found = CellSpline(scheme, coordinates[..., rows]).magnification(self.levels[..., rows])
            self.is_wide[rows] = found > MOST_MAGNIFICATION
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


# --- Working through N-d arrays a region at a time, with NumPy or with the kernel.

#: In a batch of the NumPy path: the most results times stencil nodes, and the most results times
#: levels. They keep its scratch to about 20 MB a thread.
_NUMPY_WEIGHTS = 1 << 16
_NUMPY_COMPARISONS = 1 << 19
#: In a batch of the kernel, the most nodes and the most results. That is a millisecond of work, so
#: Python's part is small, and 8 MB for an array that must be copied.
_KERNEL_NUMBERS = 1 << 20
#: The kernel's code grows with the square of q. At this q, it takes 4 s to compile.
_WIDEST_COMPILED = 16

#: A region of the results: a slice of the targets, then of each other axis.
_Region = tuple[slice, ...]


class ColumnJob:
    """The arrays of one call of `along_columns`, seen with the levels first.

    The recipe's first order must be 0. With `log`, derivatives are left in the logarithm.
    """

    def __init__(
        self,
        recipe: ColumnRecipe,
        coordinate: Array,
        fields: Sequence[Array],
        axis: int,
        targets: Floats,
        dtype: DTypeLike,
    ) -> None:
        self.recipe, self.dtype = recipe, np.dtype(dtype)
        shape = (*coordinate.shape[:axis], targets.shape[axis], *coordinate.shape[axis + 1 :])
        self.results = [np.empty((len(recipe.orders), *shape), dtype) for _ in fields]
        self.outs = [np.moveaxis(result, axis + 1, 1) for result in self.results]
        self.x, *self.fields = (np.moveaxis(array, axis, 0) for array in (coordinate, *fields))
        targets = _logarithm(targets) if recipe.log else np.require(targets, np.float64, "A")
        self.targets = np.moveaxis(np.broadcast_to(targets, shape), axis, 0)
        # Two units in the last place, as for an ordinary axis. A logarithm makes that absolute.
        stored, double = (2 * float(np.finfo(kind).eps) for kind in (coordinate.dtype, np.float64))
        self.rounding = Rounding(double, stored) if recipe.log else Rounding(stored, 0.0)
        #: How many results NumPy takes at once.
        self._numpy_results = max(
            min(_NUMPY_WEIGHTS // recipe.scheme.q, _NUMPY_COMPARISONS // max(len(self.x), 1)), 1
        )

    def run(self, threads: int) -> list[Tally]:
        """Fill `results`, with the kernel if what it saves pays for it, and give their tallies."""
        if not self.fields:
            return []
        seconds_saved = column_seconds(self.targets.size, self.recipe.scheme)
        x_dtype = np.dtype(np.float64) if self.recipe.log else self.x.dtype
        dtypes = (x_dtype, np.result_type(*self.fields), self.dtype)

        def load() -> "ColumnLauncher":
            from gridspline_cli.engine.kernels.columns import ColumnLauncher

            return ColumnLauncher(self.recipe, self.rounding, dtypes)

        levels, count = len(self.x), max(len(self.targets), 1)
        is_compiled = self.recipe.scheme.q <= _WIDEST_COMPILED
        if is_compiled and (
            launcher := handover.load((self.recipe, dtypes), seconds_saved, load, needs_numba=False)
        ):
            regions = _regions(self.targets.shape, _KERNEL_NUMBERS // max(levels, count), count)
            # Each thread takes a batch of regions, so that it can gather what they defer.
            batches = [
                regions[part] for part in ranges(len(regions), max(-(-len(regions) // threads), 1))
            ]
            work = partial(self._with_kernel, launcher, seconds_saved / max(len(regions), 1))
            tallies = in_threads(work, batches, threads)
        else:
            everything = tuple(slice(0, size) for size in self.targets.shape)
            tallies = in_threads(self._with_numpy, self._numpy_regions(everything), threads)
        return [sum((t[k] for t in tallies), Tally()) for k in range(len(self.fields))]

    def _numpy_regions(self, region: _Region) -> list[_Region]:
        """A region, in parts that NumPy can take at once."""
        shape = [part.stop - part.start for part in region]
        count = min(max(shape[0], 1), self._numpy_results)
        return [
            tuple(
                slice(o.start + i.start, o.start + i.stop)
                for o, i in zip(region, inner, strict=True)
            )
            for inner in _regions(shape, self._numpy_results // count, count)
        ]

    def _columns(self, index: Sequence[Any], fields: Sequence[Array]) -> tuple[Array, list[Array]]:
        """Some columns of the coordinate and of fields, as `[level, column]`: views if possible."""
        x, *columns = (a[:, *index].reshape(len(a), -1) for a in (self.x, *fields))
        return (_logarithm(x) if self.recipe.log else x), columns

    def _with_numpy(self, region: _Region) -> list[Tally]:
        (x, fields), targets = self._columns(region[1:], self.fields), self.targets[region]
        flat = targets.reshape(len(targets), -1)
        finished = column_results(self.recipe, x, fields, flat, self.rounding, self.dtype)
        for out, (results, _) in zip(self.outs, finished, strict=True):
            out[:, *region] = results.reshape(len(results), *targets.shape)
        return [tally for _, tally in finished]

    def _with_kernel(
        self, launcher: "ColumnLauncher", seconds: float, regions: list[_Region]
    ) -> list[Tally]:
        """Work through some regions, on each of which compiled code saves `seconds`."""
        tallies: list[Tally] = [Tally() for _ in self.fields]
        waiting: list[list[Indices]] = [[] for _ in self.fields]
        for region in regions:
            for k, (tally, deferred) in enumerate(self._launch(launcher, region, seconds)):
                tallies[k] += tally
                if deferred is not None:
                    waiting[k].append(self._places(region, deferred))
                # A call of the NumPy path costs as much as a region, however few results it has.
                is_due = region is regions[-1] or sum(map(len, waiting[k])) >= self._numpy_results
                if waiting[k] and is_due:
                    tallies[k] += self._finish_deferred(k, np.concatenate(waiting[k]))
                    waiting[k] = []
        return tallies

    def _launch(
        self, launcher: "ColumnLauncher", region: _Region, seconds: float
    ) -> list[tuple[Tally, Mask | None]]:
        (x, fields), targets = self._columns(region[1:], self.fields), self.targets[region]
        parts = [out[:, *region] for out in self.outs]
        shape = (*parts[0].shape[:2], x.shape[1])
        in_place = parts[0][0, 0].flags.c_contiguous
        outs = [part.reshape(shape) if in_place else np.empty(shape, self.dtype) for part in parts]
        finished = launcher(x, fields, targets.reshape(shape[1:]), outs, seconds)
        if finished is None:
            by_region = map(self._with_numpy, self._numpy_regions(region))
            return [(sum(tallies, Tally()), None) for tallies in zip(*by_region, strict=True)]
        if not in_place:
            for part, out in zip(parts, outs, strict=True):
                part[...] = out.reshape(part.shape)
        return finished

    def _places(self, region: _Region, mask: Mask) -> Indices:
        """The flat places among all results of those in a region that `mask` marks."""
        within = np.unravel_index(np.flatnonzero(mask), self.targets[region].shape)
        index = [part.start + i for part, i in zip(region, within, strict=True)]
        return np.asarray(np.ravel_multi_index(index, self.targets.shape))

    def _finish_deferred(self, field: int, places: Indices) -> Tally:
        """Find single results of one field with NumPy, each as the one target of its column."""
        total = Tally()
        for rows in ranges(len(places), self._numpy_results):
            index: tuple[Any, ...] = np.unravel_index(places[rows], self.targets.shape)
            x, fields = self._columns(index[1:], [self.fields[field]])
            targets = self.targets[index][None]
            ((results, tally),) = column_results(
                self.recipe, x, fields, targets, self.rounding, self.dtype
            )
            self.outs[field][:, *index] = results[:, 0]
            total += tally
        return total


def _regions(shape: Sequence[int], columns: int, targets: int) -> list[_Region]:
    """Regions that cover results of this shape, each with at most this many columns and targets."""
    sides: list[int] = []
    for size in reversed(shape[1:]):
        parts = max(-(-size // max(columns, 1)), 1)
        sides.insert(0, max(-(-size // parts), 1))  # equal parts: a sliver would fill no vector
        columns = columns // sides[0] if parts == 1 else 1
    return list(product(*map(ranges, shape, (targets, *sides))))


def _logarithm(x: Array) -> Floats:
    """The logarithm in float64; NaN unless `x` is positive."""
    with np.errstate(divide="ignore", invalid="ignore"):
        logarithm = np.log(x, dtype=np.float64)
    logarithm[x == 0] = np.nan
    return logarithm


# --- The entry point.

#: What the kernel saves on a result: on finding its cell, and on each node of its stencil.
_CELL_SECONDS = 1.5e-7
_NODE_SECONDS = 4e-8


def column_seconds(results: int, scheme: Scheme) -> float:
    """The seconds that the kernel would save on this many results; see `handover`."""
    return results * (_CELL_SECONDS + scheme.q * _NODE_SECONDS)


def along_columns(
    recipe: ColumnRecipe,
    coordinate: Array,
    fields: Sequence[Array],
    axis: int,
    targets: Floats,
    dtype: DTypeLike,
    threads: int,
) -> tuple[list[Array], list[Tally]]:
    """Each field at the `targets`, by the 1-D spline through each column's own nodes.

    `coordinate` and the fields are float arrays of one shape, with the levels along `axis`.
    `targets` has their rank, its own length along `axis`, and broadcasts along the others. Each
    result is `[order, ...]`, with the targets in place of the levels.

    A column may ascend or descend. Where its coordinate turns back or is missing, it falls into
    monotonic spans, and a target takes its value from the span that passes it. A target that is
    passed more than once is missing. Each field's tally counts the results that were "outside",
    "crossed" in that way, in a "wide" cell, "narrowed", "partial" or "clipped".
    """
    if coordinate.ndim == 1:
        lone = [field[:, None] for field in fields]
        found = along_columns(
            recipe, coordinate[:, None], lone, 0, targets[:, None], dtype, threads
        )
        return [result[..., 0] for result in found[0]], found[1]
    axis %= coordinate.ndim
    highest = max(nu[0] for nu in recipe.rules.nus)
    # The value is always found, since a derivative is missing where it is.
    orders = tuple(range(highest + 1)) if recipe.log else tuple(sorted({0, *recipe.orders}))
    plain = replace(recipe, orders=orders, clip=recipe.clip if 0 in recipe.orders else None)
    chain_rule = recipe.log and highest > 0
    job = ColumnJob(plain, coordinate, fields, axis, targets, np.float64 if chain_rule else dtype)
    tallies = job.run(threads)
    results = job.results
    if chain_rule:
        results = [_per_unit(result, targets).astype(dtype, copy=False) for result in results]
    if orders != recipe.orders:
        results = [result[[orders.index(order) for order in recipe.orders]] for result in results]
    return results, tallies


def log_derivative_factors(order: int) -> Floats:
    """The c_1 .. c_k in: d^k/dx^k = (c_1 D + .. + c_k D^k) / x^k, where D = d/d(log x).

    They are the coefficients of D (D-1) .. (D-k+1).
    """
    return np.asarray(np.poly(np.arange(order))[-2::-1], np.float64)


def _per_unit(in_log: Floats, x: Floats) -> Floats:
    """From derivatives 0, 1, 2.. in the logarithm of `x`, those in `x` itself."""
    per_unit = in_log.copy()
    with np.errstate(all="ignore"):
        for order in range(1, len(in_log)):
            factors = log_derivative_factors(order)
            per_unit[order] = np.tensordot(factors, in_log[1 : order + 1], 1) / x**order
    return per_unit
