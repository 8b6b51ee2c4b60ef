"""The paper's *spline formula*: one generator of the tensor sum, for every rank and scheme.

A stencil's rows, along its last axis, are loaded as vectors and added with the weights of the
other axes. The last axis' weights come last, so there is one sum across lanes for each result.
Derivatives share the loads, and every inner sum that they have in common.
"""

from collections.abc import Iterator
from functools import reduce
from itertools import islice
from math import prod
from typing import Any

import numpy as np

from gridspline_cli.engine.arrays import Nu
from gridspline_cli.engine.kernels.vectors import DOUBLE, INT, Vectors
from gridspline_cli.engine.layout import BATCH, Layout

#: Loops over at most this many rows are written out.
_UNROLLED_ROWS = 16


def horner(v: Vectors, arguments: Iterator[Any], lanes: int, degree: int) -> Any:
    """Set `weights[b]` to the polynomials at `t[b]`, whose coefficients start at `row[b]`."""
    count, table, row, t, weights = islice(arguments, 5)
    with v.loop(count) as b:
        start = v.moved(table, v.item(row, b, INT), 8 * lanes)
        rows = [v.load(v.moved(start, power, 8 * lanes), lanes) for power in range(degree + 1)]
        result, ts = rows.pop(), v.splat(v.item(t, b), lanes)
        for coefficients in reversed(rows):
            result = v.plus(v.times(result, ts), coefficients)
        v.write(v.moved(weights, b, 8 * lanes), result)
    return count


def stencil_sums(v: Vectors, arguments: Iterator[Any], *constants: Any) -> Any:
    """Sum the stencils of the `count` points in `chosen`, with the weights in `weights[slot, b]`.

    Results go to the address `target + spot[b]`, `pitch` bytes apart for each nu. Node (i, j, ..)
    is at `field + nodes[b] + i strides[0] + j strides[1] + ..`. A `careful` sum finds it at
    `field + nodes[b, 0, i] + nodes[b, 1, j] + ..`, and skips it if it has no weight.

    A missing result of a plain sum may only be a missing node times zero. Such points are listed
    in `again`, and their number is returned.
    """
    layout, builder = Layout(*constants), v.builder
    careful, count, chosen, nodes, again, field = islice(arguments, 6)
    strides, weights, target, spot, pitch, failed = islice(arguments, 6)
    steps = [v.item(strides, axis, INT) for axis in range(len(layout.widths))]
    failures, listed = v.variable(INT(0)), v.variable(INT(0))

    def stencil(b: Any, offsets: Any = None) -> _Stencil:
        return _Stencil(v, layout, v.moved(weights, b, 8 * layout.lanes), steps, offsets)

    with builder.if_else(builder.icmp_signed("==", careful, INT(0))) as (plainly, carefully):
        # No branch or address in this loop may wait for a result, or cache misses would queue.
        with plainly, v.loop(count) as turn:
            b = v.item(chosen, turn, INT)
            address, to = v.moved(field, v.item(nodes, b, INT)), v.item(spot, b, INT)
            fails = stencil(b).results(address, v.moved(target, to), pitch)
            v.write(v.moved(failed, turn, 8), fails)
            builder.store(builder.or_(builder.load(failures), fails), failures)
        with carefully, v.loop(count) as turn:
            b = v.item(chosen, turn, INT)
            offsets = v.moved(nodes, b, 8 * layout.lanes * len(steps))
            stencil(b, offsets).results(field, v.moved(target, v.item(spot, b, INT)), pitch)
    with v.loop(builder.mul(count, builder.load(failures))) as turn:
        b, place = v.item(chosen, turn, INT), builder.load(listed)
        v.write(v.moved(again, place, 8), b)
        doubtful = builder.and_(v.item(failed, turn, INT), stencil(b).has_zero())
        builder.store(builder.add(place, doubtful), listed)
    return builder.load(listed)


class _Stencil:
    """The sum at one point. Given the `offsets` of its nodes, it is a careful one."""

    def __init__(
        self, vectors: Vectors, layout: Layout, weights: Any, steps: list[Any], offsets: Any = None
    ) -> None:
        self.v, self.builder, self.layout = vectors, vectors.builder, layout
        self.weights, self.steps, self.offsets = weights, steps, offsets
        self.careful = offsets is not None
        self.last = len(layout.widths) - 1
        self.count = layout.widths[-1] * layout.packed
        self.itemsize = np.dtype(layout.dtype).itemsize
        #: A row's nodes, in the order of the lanes.
        self.row = range(layout.widths[-1])[:: layout.direction or 1]

    def results(self, address: Any, target: Any, pitch: Any) -> Any:
        """Write the results, and give 1 if any is not finite, else 0."""
        v, layout = self.v, self.layout
        rows = self._sum(0, address)
        checksum = DOUBLE(-0.0)
        for nu in layout.nus:
            weights = v.load(self._slot(self.last, nu[-1]), layout.lanes)
            weights = v.pick(weights, (k for k in self.row for _ in range(layout.packed)))
            terms = (v.weighed if self.careful else v.times)(weights, rows[nu[:-1]])
            for component in range(layout.packed):
                result = v.total(v.pick(terms, range(component, self.count, layout.packed)))
                v.write(v.moved(target, component, 8), result)
                checksum = v.plus(checksum, self.builder.fsub(result, result))
            target = v.moved(target, pitch)
        return self.builder.zext(self.builder.fcmp_unordered("uno", checksum, checksum), INT)

    def has_zero(self) -> Any:
        """1 if any weight is zero, else 0."""
        v, widths = self.v, self.layout.widths
        zeros = (v.any_zero(v.load(self._slot(a, k), widths[a])) for a, k in self.layout.slots)
        return self.builder.zext(reduce(self.builder.or_, zeros), INT)

    def _sum(self, axis: int, address: Any) -> dict[Nu, Any]:
        """Rows summed over this axis and the next ones, keyed by their orders on those axes."""
        if axis == self.last:
            return {(): self._row(address)}
        v, builder, widths = self.v, self.builder, self.layout.widths
        keys = sorted({nu[axis:-1] for nu in self.layout.nus})
        zeros = v.splat(DOUBLE(-0.0), self.count)  # adding to -0.0 costs nothing
        sums = {key: v.variable(zeros) for key in keys}

        def add(k: Any) -> None:
            inner = self._sum(axis + 1, v.moved(address, self._offset(axis, k)))
            for key, total in sums.items():
                weight = v.splat(v.item(self._slot(axis, key[0]), k), self.count)
                term = (v.weighed if self.careful else v.times)(weight, inner[key[1:]])
                builder.store(v.plus(builder.load(total), term), total)

        if not self.careful and prod(widths[axis:-1]) <= _UNROLLED_ROWS:
            for k in range(widths[axis]):
                add(k)
        else:
            with v.loop(INT(widths[axis])) as index:
                add(index)
        return {key: builder.load(total) for key, total in sums.items()}

    def _row(self, address: Any) -> Any:
        v, builder, layout = self.v, self.builder, self.layout
        nodes = [v.moved(address, self._offset(self.last, k)) for k in self.row]
        components = range(0, layout.packed * self.itemsize, self.itemsize)
        numbers = [v.moved(node, component) for node in nodes for component in components]
        if not layout.direction:
            return v.gather(numbers, layout.dtype)
        if not self.careful:
            return v.load(numbers[0], self.count, layout.dtype)
        span = builder.sub(numbers[-1], numbers[0])
        row = v.variable(v.zeros(self.count))
        unbroken = builder.icmp_signed("==", span, INT((self.count - 1) * self.itemsize))
        with builder.if_else(unbroken) as (at_once, one_by_one):
            with at_once:
                builder.store(v.load(numbers[0], self.count, layout.dtype), row)
            with one_by_one:
                builder.store(v.gather(numbers, layout.dtype), row)
        return builder.load(row)

    def _offset(self, axis: int, k: Any) -> Any:
        if self.careful:
            return self.v.item(self.v.moved(self.offsets, axis, 8 * self.layout.lanes), k, INT)
        return self.builder.mul(self.steps[axis], INT(k) if isinstance(k, int) else k)

    def _slot(self, axis: int, order: int) -> Any:
        slot = self.layout.slots.index((axis, order))
        return self.v.moved(self.weights, slot, 8 * BATCH * self.layout.lanes)
