"""The generator of the two rules that look at a cell's corners: "partial" and a clip to the cell.

Its stencils are the linear ones. A corner is *valid* if it is finite and has some weight.
"""

from collections.abc import Callable, Iterator
from typing import Any

from gridspline_cli.engine.kernels.stencil import BatchLoops, StencilAccess
from gridspline_cli.engine.kernels.vectors import DOUBLE, INT, Vectors
from gridspline_cli.engine.variants import PointTask, PointVariant


def corner_rule(
    v: Vectors, arguments: Iterator[Any], task: PointTask, result_dtype: str, *constants: Any
) -> Any:
    """Apply a rule to the values of some points of a batch; the arguments are `BatchArguments`."""
    loops = BatchLoops(v, arguments, PointVariant(*constants), result_dtype)
    for careful in (False, True):
        with loops.each(careful) as stencil:
            (_clip if task == "clip" else _fill_partly)(loops, stencil)
    loops.write_changed()
    return INT(0)


def _clip(loops: BatchLoops, stencil: StencilAccess) -> None:
    """Keep each value within the range of its valid corners."""
    v, builder, dtype = loops.v, loops.v.builder, loops.result_dtype
    nans = v.splat(DOUBLE(float("nan")), stencil.row_lanes)
    least, greatest = v.variable(nans), v.variable(nans)

    def widen(nodes: Any, weights: Any, valid: Any) -> None:
        nodes = builder.select(valid, nodes, nans)
        builder.store(v.fmin(builder.load(least), nodes), least)
        builder.store(v.fmax(builder.load(greatest), nodes), greatest)

    _each_row(stencil, widen, 0, stencil.origin, stencil.row_weights(0))
    for component in range(loops.variant.packed):
        address = stencil.result_address(0, component)
        value = v.number(address, dtype)
        for past, extremes, operation in (("<", least, v.fmin), (">", greatest, v.fmax)):
            bound = v.across(stencil.component(builder.load(extremes), component), operation)
            bound = v.narrowed(bound, dtype)
            beyond = builder.fcmp_ordered(past, value, bound)
            value = builder.select(beyond, bound, value)
            v.increase(loops.changed, beyond)
        v.write(address, value)


def _fill_partly(loops: BatchLoops, stencil: StencilAccess) -> None:
    """Give each missing value the weighted mean of its valid corners, if it has any."""
    v, builder, dtype = loops.v, loops.v.builder, loops.result_dtype
    zeros = v.zeros(stencil.row_lanes)
    totals, weight_sums = v.variable(zeros), v.variable(zeros)

    def add(nodes: Any, weights: Any, valid: Any) -> None:
        for sums, term in ((totals, v.times(weights, nodes)), (weight_sums, weights)):
            builder.store(v.plus(builder.load(sums), builder.select(valid, term, zeros)), sums)

    _each_row(stencil, add, 0, stencil.origin, stencil.row_weights(0))
    for component in range(loops.variant.packed):
        address = stencil.result_address(0, component)
        value = v.number(address, dtype)
        with builder.if_then(v.is_nan(value)):
            pair = (stencil.component(builder.load(s), component) for s in (totals, weight_sums))
            mean = builder.fdiv(*map(v.total, pair))  # 0 / 0 if no corner is valid
            v.write(address, v.narrowed(mean, dtype))
            v.increase(loops.changed, builder.not_(v.is_nan(mean)))


def _each_row(
    stencil: StencilAccess,
    visit: Callable[[Any, Any, Any], None],
    axis: int,
    address: Any,
    weights: Any,
) -> None:
    """Emit `visit(nodes, weights, valid)` for each row, with the weights of all axes multiplied."""
    v, builder = stencil.v, stencil.v.builder
    if axis == stencil.last:
        nodes = stencil.row(address)
        counts = builder.fcmp_ordered(">", weights, v.zeros(stencil.row_lanes))
        visit(nodes, weights, builder.and_(counts, v.is_finite(nodes)))
        return
    with v.loop(INT(stencil.variant.widths[axis])) as k:
        row, factor = v.moved(address, stencil.offset(axis, k)), stencil.weight(axis, 0, k)
        _each_row(stencil, visit, axis + 1, row, v.times(weights, factor))
