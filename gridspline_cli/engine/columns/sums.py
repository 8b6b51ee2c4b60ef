"""Interpolation along one axis of N-d arrays, whose coordinate differs from column to column."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gridspline_cli.engine.arrays import Array, Floats
from gridspline_cli.engine.columns.formula import Rounding
from gridspline_cli.engine.columns.recipe import ColumnRecipe
from gridspline_cli.engine.columns.results import column_results
from gridspline_cli.engine.recipe import Tally
from gridspline_cli.engine.threads import in_threads, ranges
from gridspline_cli.polynomials.scheme import Scheme

#: In one batch of the NumPy path, the most results times stencil nodes, and the most results times
#: levels. They keep its scratch to about 10 MB a thread, and each array within the cache.
_NUMPY_WEIGHTS = 1 << 16
_NUMPY_COMPARISONS = 1 << 20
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

    A column may ascend or descend. Where its coordinate turns back or is missing, it is cut into
    monotonic runs, and a target takes its value from the run that passes it. A target that is
    passed more than once is missing. Each field's tally counts the results that were "outside",
    "crossed" in that way, in a "wide" cell, "narrowed", "partial" or "clipped".
    """
    axis %= coordinate.ndim
    highest = max(nu[0] for nu in recipe.rules.nus)
    # The value is always found, since a derivative is missing where it is.
    orders = tuple(range(highest + 1)) if recipe.log else tuple(sorted({0, *recipe.orders}))
    plain = replace(recipe, orders=orders, clip=recipe.clip if 0 in recipe.orders else None)
    chain_rule = recipe.log and highest > 0
    job = _ColumnJob(plain, coordinate, fields, axis, targets, np.float64 if chain_rule else dtype)
    tallies = job.run(threads)
    results = job.results
    if chain_rule:
        results = [_per_unit(result, targets).astype(dtype, copy=False) for result in results]
    if orders != recipe.orders:
        results = [result[[orders.index(order) for order in recipe.orders]] for result in results]
    return results, tallies


class _ColumnJob:
    """One call's arrays, seen with the levels first, and worked through in batches of columns."""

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
        targets = _logarithm(targets) if recipe.log else np.asarray(targets, np.float64)
        self.targets = np.moveaxis(np.broadcast_to(targets, shape), axis, 0)
        # Two units in the last place, as for an ordinary axis. A logarithm makes that absolute.
        stored, double = (2 * float(np.finfo(kind).eps) for kind in (coordinate.dtype, np.float64))
        self.rounding = Rounding(double, stored) if recipe.log else Rounding(stored, 0.0)

    def run(self, threads: int) -> list[Tally]:
        """Fill the results, and give each field's tally."""
        by_batch = in_threads(self._with_numpy, self._batches(self._numpy_results), threads)
        return [sum((t[k] for t in by_batch), Counter()) for k in range(len(self.fields))]

    @property
    def _numpy_results(self) -> int:
        return max(
            min(_NUMPY_WEIGHTS // self.recipe.scheme.q, _NUMPY_COMPARISONS // len(self.x)), 1
        )

    def _batches(self, results: int) -> list[tuple[slice, ...]]:
        """Boxes of `[target, ...]` that hold at most this many results."""
        sides = [min(len(self.targets), results)]
        # Columns that have few targets still cost all their levels.
        room = results // max(sides[0], min(len(self.x) // 4, results), 1)
        for size in reversed(self.targets.shape[1:]):
            sides.insert(1, min(size, room))
            room //= max(sides[1], 1)
        return list(product(*map(ranges, self.targets.shape, (max(side, 1) for side in sides))))

    def _columns(self, index: tuple[Any, ...]) -> tuple[Array, list[Array]]:
        """The coordinate and the fields as `[level, column]`: views, where the layout allows."""
        x, *fields = (a[:, *index].reshape(len(a), -1) for a in (self.x, *self.fields))
        return (_logarithm(x) if self.recipe.log else x), fields

    def _with_numpy(self, box: tuple[slice, ...]) -> list[Tally]:
        x, fields = self._columns(box[1:])
        targets = self.targets[box]
        finished = column_results(
            self.recipe, x, fields, targets.reshape(len(targets), -1), self.rounding, self.dtype
        )
        for out, (results, _) in zip(self.outs, finished, strict=True):
            out[:, *box] = results.reshape(len(results), *targets.shape)
        return [tally for _, tally in finished]


def _logarithm(x: Array) -> Floats:
    """The logarithm in float64; NaN unless `x` is positive."""
    with np.errstate(divide="ignore", invalid="ignore"):
        logarithm = np.log(x, dtype=np.float64)
    logarithm[x == 0] = np.nan
    return logarithm


def _per_unit(in_log: Floats, x: Floats) -> Floats:
    """From derivatives 0, 1, 2.. in the logarithm of `x`, those in `x` itself.

    With D the derivative in the logarithm, the one of order k in x is D (D-1) .. (D-k+1) / x^k.
    """
    per_unit = in_log.copy()
    with np.errstate(all="ignore"):
        for order in range(1, len(in_log)):
            factors = np.poly(np.arange(order))[-2::-1]
            per_unit[order] = np.tensordot(factors, in_log[1 : order + 1], 1) / x**order
    return per_unit
