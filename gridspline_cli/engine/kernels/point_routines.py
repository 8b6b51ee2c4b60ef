"""The inner loops at points (the paper's *spline formula*), which `kernels/points` calls.

`horner` gives the weights along one axis, `stencil_sums` sums each point's stencil, and
`corner_rule` fills or clips a result from the corners of its cell. Each call does a batch of
points, in one slice of the field.

The functions here are *generators*: they compute nothing, but emit the LLVM instructions of a
routine through `v` (a `Vectors`), for one set of constants. So Python's `if` and `for` act while
the code is generated, and `builder.if_then` and `v.loop` when it runs. `arguments` yields the
routine's int64 arguments in order, and arrays are addresses in bytes (see `routines`).
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import reduce
from itertools import islice, product
from math import prod
from typing import Any, NamedTuple

import numpy as np

from gridspline_cli.engine.arrays import Nu
from gridspline_cli.engine.kernels.vectors import DOUBLE, INT, Vectors
from gridspline_cli.engine.variants import BATCH, PointTask, PointVariant

# --- What the routines share: their arguments, and how they reach a stencil's nodes.
#
# A stencil is *whole* if its nodes lie at regular strides, and *broken* if it crosses the seam of a
# periodic axis or the edge of the block. A *plain* call takes whole stencils, and multiplies every
# node by its weight. A *careful* call takes a list of each node's place, and skips nodes of zero
# weight, which may be missing; it is slower.


class BatchArguments(NamedTuple):
    """The argument block of a routine at points. It covers one slice, or one pack of them.

    `b` is a point's place in the batch. Arrays are int64, but for `weights`; distances are bytes.
    """

    #: 1 for a careful call, 0 for a plain one.
    careful: Any
    #: How many points to do, and the list of their b.
    points: Any
    chosen: Any
    #: Plain: node (i, j, ..) is at `field + nodes[b] + i strides[0] + j strides[1] + ..`.
    #: Careful: it is at `field + nodes[b, 0, i] + nodes[b, 1, j] + ..`, with `lanes` to an axis.
    nodes: Any
    #: Receives the b of the points that a careful call must do again. Their number is returned.
    again: Any
    field: Any
    strides: Any
    #: `weights[slot, BATCH, lanes]`, for the variant's slots.
    weights: Any
    #: A result is at `out + out_offsets[b] + nu * nu_stride + component * slice_stride`.
    out: Any
    out_offsets: Any
    nu_stride: Any
    slice_stride: Any
    #: Room for a number for each point.
    scratch: Any
    #: `lacking[b]` is set to 1 if a result is left that is not finite.
    lacking: Any
    #: One number, increased by how many results of the first nu were mended or clipped.
    changed: Any


class BatchLoops:
    """Reads a routine's arguments, and emits its loops over the chosen points."""

    def __init__(
        self, v: Vectors, arguments: Iterator[Any], variant: PointVariant, result_dtype: str
    ) -> None:
        self.v, self.variant, self.result_dtype = v, variant, result_dtype
        self.given = given = BatchArguments(*islice(arguments, len(BatchArguments._fields)))
        self.strides = [v.item(given.strides, axis, INT) for axis in range(len(variant.widths))]
        self.changed = v.variable(v.read(given.changed, INT))

    @contextmanager
    def each(self, careful: bool) -> Iterator["StencilAccess"]:
        """Repeat what is emitted inside for each chosen point, if the call is of this kind."""
        v, given = self.v, self.given
        is_kind = v.builder.icmp_signed("==", given.careful, INT(int(careful)))
        with v.builder.if_then(is_kind), v.loop(given.points) as k:
            yield StencilAccess(self, v.item(given.chosen, k, INT), careful)

    def write_changed(self) -> None:
        """Report the count."""
        self.v.write(self.given.changed, self.v.builder.load(self.changed))


class StencilAccess:
    """The nodes, weights and results of point b.

    A *row* is the nodes along the last axis, with their packed components, as one vector.
    """

    def __init__(self, loops: BatchLoops, b: Any, careful: bool) -> None:
        self.v, self.variant, self.given, self.b = loops.v, loops.variant, loops.given, b
        self.careful, self._strides = careful, loops.strides
        v, variant = self.v, self.variant
        self.last = len(variant.widths) - 1
        self.row_lanes = variant.widths[-1] * variant.packed
        #: The address to which `offset`s are added.
        self.origin = self.given.field
        if not careful:
            self.origin = v.moved(self.origin, v.item(self.given.nodes, b, INT))
        # A row's nodes, in the order of memory and so of the lanes.
        self._row_nodes = range(variant.widths[-1])[:: variant.direction or 1]
        self._results = v.moved(self.given.out, v.item(self.given.out_offsets, b, INT))

    def result_address(self, nu: int, component: int) -> Any:
        """Where a result of the variant's `nus[nu]` goes."""
        row = self.v.moved(self._results, self.given.nu_stride, nu)
        return self.v.moved(row, self.given.slice_stride, component)

    def weights_address(self, axis: int, order: int) -> Any:
        """Where the weights of this derivative along an axis are."""
        slot = self.variant.slots.index((axis, order))
        return self.v.moved(
            self.given.weights, self.v.moved(self.b, slot * BATCH), 8 * self.variant.lanes
        )

    def weight(self, axis: int, order: int, k: Any) -> Any:
        """The weight of node k along an axis other than the last, in every lane of a row."""
        return self.v.splat(self.v.item(self.weights_address(axis, order), k), self.row_lanes)

    def row_weights(self, order: int) -> Any:
        """The weights along the last axis, lane for lane with a row."""
        weights = self.v.load(self.weights_address(self.last, order), self.variant.lanes)
        return self.v.pick(
            weights, (k for k in self._row_nodes for _ in range(self.variant.packed))
        )

    def component(self, row: Any, number: int) -> Any:
        """The lanes of a row that belong to one packed component."""
        return self.v.pick(row, range(number, self.row_lanes, self.variant.packed))

    def offset(self, axis: int, k: Any) -> Any:
        """What node k along an axis adds to the address."""
        v, lanes = self.v, self.variant.lanes
        if not self.careful:
            return v.builder.mul(self._strides[axis], INT(k) if isinstance(k, int) else k)
        offsets = v.moved(self.given.nodes, self.b, 8 * lanes * (self.last + 1))
        return v.item(v.moved(offsets, axis, 8 * lanes), k, INT)

    def row(self, address: Any) -> Any:
        """The row at `origin` plus the offsets of the other axes, as float64."""
        v, builder, variant = self.v, self.v.builder, self.variant
        size = np.dtype(variant.dtype).itemsize
        nodes = [v.moved(address, self.offset(self.last, k)) for k in self._row_nodes]
        numbers = [v.moved(node, c, size) for node in nodes for c in range(variant.packed)]
        if not variant.direction:
            return v.gather(numbers, variant.dtype)
        if not self.careful:
            return v.load(numbers[0], self.row_lanes, variant.dtype)
        span = builder.sub(numbers[-1], numbers[0])
        row = v.variable(v.zeros(self.row_lanes))
        unbroken = builder.icmp_signed("==", span, INT((self.row_lanes - 1) * size))
        with builder.if_else(unbroken) as (at_once, one_by_one):
            with at_once:
                builder.store(v.load(numbers[0], self.row_lanes, variant.dtype), row)
            with one_by_one:
                builder.store(v.gather(numbers, variant.dtype), row)
        return builder.load(row)


# --- The weights and the tensor sum.
#
# A stencil's rows, along its last axis, are loaded as vectors and added with the weights of the
# other axes. The last axis' weights come last, so there is one sum across lanes for each result.
# Derivatives share the loads, and every inner sum that they have in common.

#: Loops over at most this many rows are written out, as for a 3-D cubic. Writing out more saves
#: little beside so many loads, and makes compiling slow.
_UNROLLED_ROWS = 16


def horner(v: Vectors, arguments: Iterator[Any], lanes: int, degree: int) -> Any:
    """For b < count, set `weights[b, :lanes]` to the polynomials in `t[b]`.

    Their coefficients are `table[row[b] + power, :lanes]`; `points._padded` makes the table.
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


# --- The two rules that look at a cell's corners: "partial", and a clip to the cell.
#
# Their stencils are the linear ones. A corner is *valid* if it is finite and has some weight.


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
