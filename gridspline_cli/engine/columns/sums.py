"""Interpolation along one axis of N-d arrays, whose coordinate differs from column to column."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike

from gridspline_cli.engine.arrays import Array, Floats
from gridspline_cli.engine.columns.batches import ColumnJob
from gridspline_cli.engine.columns.recipe import ColumnRecipe
from gridspline_cli.engine.recipe import Tally
from gridspline_cli.polynomials.scheme import Scheme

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
    tallies = job.run(column_seconds(job.targets.size, recipe.scheme), threads)
    results = job.results
    if chain_rule:
        results = [_per_unit(result, targets).astype(dtype, copy=False) for result in results]
    if orders != recipe.orders:
        results = [result[[orders.index(order) for order in recipe.orders]] for result in results]
    return results, tallies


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
