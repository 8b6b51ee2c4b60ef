"""The paper's *spline formula*: generators of the weights and the tensor sum, for any variant.

A stencil's rows, along its last axis, are loaded as vectors and added with the weights of the
other axes. The last axis' weights come last, so there is one sum across lanes for each result.
Derivatives share the loads, and every inner sum that they have in common.
"""

from collections.abc import Iterator
from functools import reduce
from itertools import islice, product
from math import prod
from typing import Any

from gridspline_cli.engine.arrays import Nu
from gridspline_cli.engine.kernels.stencil import BatchLoops, StencilAccess
from gridspline_cli.engine.kernels.vectors import DOUBLE, INT, Vectors
from gridspline_cli.engine.variants import PointTask, PointVariant

#: Loops over at most this many rows are written out, as for a 3-D cubic. Writing out more saves
#: little beside so many loads, and makes compiling slow.
_UNROLLED_ROWS = 16


def horner(v: Vectors, arguments: Iterator[Any], lanes: int, degree: int) -> Any:
    """For b < count, set `weights[b, :lanes]` to the polynomials in `t[b]`.

    Their coefficients are `table[row[b] + power, :lanes]`; `launch` describes the table.
    """
    count, table, row, t, weights = islice(arguments, 5)
    with v.loop(count) as b:
        start = v.moved(table, v.item(row, b, INT), 8 * lanes)
        rows = [v.load(v.moved(start, power, 8 * lanes), lanes) for power in range(degree + 1)]
        result, ts = rows.pop(), v.splat(v.item(t, b), lanes)
        for coefficients in reversed(rows):
            result = v.plus(v.times(result, ts), coefficients)
        v.write(v.moved(weights, b, 8 * lanes), result)
    return count


def stencil_sums(
    v: Vectors, arguments: Iterator[Any], task: PointTask, result_dtype: str, *constants: Any
) -> Any:
    """Sum the stencils of some points of a batch; the arguments are `BatchArguments`.

    A plain sum that is not finite may only be a missing node times a weight of zero. The points
    for which that is possible are listed, to be summed again with care.
    """
    loops, builder = BatchLoops(v, arguments, PointVariant(*constants), result_dtype), v.builder
    given, write = loops.given, _mend_results if task == "mend" else _write_results
    failures, listed = v.variable(INT(0)), v.variable(INT(0))

    def mark_lacking(b: Any, lacks: Any) -> None:
        v.write(v.moved(given.lacking, b, 8), builder.or_(v.item(given.lacking, b, INT), lacks))

    # No branch or address in this loop may wait for a result, or cache misses would queue.
    with loops.each(careful=False) as stencil:
        fails = builder.zext(write(loops, stencil), INT)
        v.write(v.moved(given.scratch, stencil.b, 8), fails)
        v.increase(failures, fails)
    with builder.if_then(v.at_least(builder.load(failures), 1)), loops.each(False) as stencil:
        fails = v.item(given.scratch, stencil.b, INT)
        doubtful = builder.and_(fails, builder.zext(_has_zero_weight(stencil), INT))
        v.write(v.moved(given.again, builder.load(listed), 8), stencil.b)
        v.increase(listed, doubtful)
        mark_lacking(stencil.b, builder.sub(fails, doubtful))
    with loops.each(careful=True) as stencil:
        mark_lacking(stencil.b, builder.zext(write(loops, stencil), INT))
    loops.write_changed()
    return builder.load(listed)


def _write_results(loops: BatchLoops, stencil: StencilAccess) -> Any:
    """Write a point's results, and give whether any is not finite."""
    v, checksum = loops.v, DOUBLE(-0.0)
    for place, result in _sums(stencil).items():
        v.write(stencil.result_address(*place), v.narrowed(result, loops.result_dtype))
        checksum = v.plus(checksum, v.builder.fsub(result, result))
    return v.is_nan(checksum)


def _mend_results(loops: BatchLoops, stencil: StencilAccess) -> Any:
    """Replace a point's missing results by sums that are finite; give whether any is left."""
    v, builder, variant = loops.v, loops.v.builder, loops.variant
    places = product(range(len(variant.nus)), range(variant.packed))
    old = {p: v.number(stencil.result_address(*p), loops.result_dtype) for p in places}
    any_missing = reduce(builder.or_, map(v.is_nan, old.values()))
    fails = v.variable(any_missing)
    with builder.if_then(any_missing):
        left = []
        for (nu, component), result in _sums(stencil).items():
            mended = builder.and_(v.is_nan(old[nu, component]), v.is_finite(result))
            new = builder.select(mended, v.narrowed(result, loops.result_dtype), old[nu, component])
            v.write(stencil.result_address(nu, component), new)
            left.append(v.is_nan(new))
            if nu == 0:
                v.increase(loops.changed, mended)
        builder.store(reduce(builder.or_, left), fails)
    return builder.load(fails)


def _has_zero_weight(stencil: StencilAccess) -> Any:
    v, variant = stencil.v, stencil.variant
    sets = (v.load(stencil.weights_address(a, k), variant.widths[a]) for a, k in variant.slots)
    return reduce(v.builder.or_, map(v.any_zero, sets))


def _sums(stencil: StencilAccess) -> dict[tuple[int, int], Any]:
    """A point's results, by the number of their nu and their component."""
    v, variant, sums = stencil.v, stencil.variant, {}
    rows = _row_sums(stencil, 0, stencil.origin)
    for number, nu in enumerate(variant.nus):
        terms = _weighted(stencil, stencil.row_weights(nu[-1]), rows[nu[:-1]])
        for component in range(variant.packed):
            sums[number, component] = v.total(stencil.component(terms, component))
    return sums


def _row_sums(stencil: StencilAccess, axis: int, address: Any) -> dict[Nu, Any]:
    """Rows summed over this axis and the next ones, keyed by their orders on those axes."""
    if axis == stencil.last:
        return {(): stencil.row(address)}
    v, builder, widths = stencil.v, stencil.v.builder, stencil.variant.widths
    keys = sorted({nu[axis:-1] for nu in stencil.variant.nus})
    zeros = v.splat(DOUBLE(-0.0), stencil.row_lanes)  # adding to -0.0 costs nothing
    sums = {key: v.variable(zeros) for key in keys}

    def add(k: Any) -> None:
        inner = _row_sums(stencil, axis + 1, v.moved(address, stencil.offset(axis, k)))
        for key, total in sums.items():
            term = _weighted(stencil, stencil.weight(axis, key[0], k), inner[key[1:]])
            builder.store(v.plus(builder.load(total), term), total)

    if not stencil.careful and prod(widths[axis:-1]) <= _UNROLLED_ROWS:
        for k in range(widths[axis]):
            add(k)
    else:
        with v.loop(INT(widths[axis])) as index:
            add(index)
    return {key: builder.load(total) for key, total in sums.items()}


def _weighted(stencil: StencilAccess, weights: Any, values: Any) -> Any:
    return (stencil.v.weighed if stencil.careful else stencil.v.times)(weights, values)
