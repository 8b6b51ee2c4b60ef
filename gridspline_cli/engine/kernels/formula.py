"""The paper's *spline formula*: one generator of the tensor sum, for every rank and scheme.

A stencil's rows, along its last axis, are loaded as vectors and added with the weights of the
other axes. The last axis' weights come last, so there is one sum across lanes for each result.
Derivatives share the loads, and every inner sum that they have in common.
"""

from ast import literal_eval
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gridspline_cli.engine.arrays import Nu
from gridspline_cli.engine.kernels.vectors import INT, Vectors
from gridspline_cli.engine.layout import BATCH, Layout

#: Loops over at most this many rows are written out.
_UNROLLED_ROWS = 16


def _addresses(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """An intrinsic's arguments, each array replaced by the address of its data."""
    return [
        builder.ptrtoint(context.make_array(kind)(context, builder, value).data, INT)
        if isinstance(kind, types.Array)
        else value
        for kind, value in zip(signature.args, arguments, strict=True)
    ]


@intrinsic(prefer_literal=True)
def horner(
    typing: Any, lanes: Any, degree: Any, table: Any, at: Any, t: Any, weights: Any, to: Any
) -> Any:
    """Set `weights[to:]` to the polynomials at `t` whose coefficients start at `table[at]`."""
    count, highest = lanes.literal_value, degree.literal_value

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        _, _, table, at, t, weights, to = _addresses(context, builder, signature, arguments)
        v = Vectors(builder)
        start = v.moved(table, builder.mul(at, INT(8)))
        rows = [v.load(v.moved(start, 8 * count * power), count) for power in range(highest + 1)]
        result, ts = rows.pop(), v.splat(t, count)
        for row in reversed(rows):
            result = v.plus(v.times(result, ts), row)
        v.write(v.moved(weights, builder.mul(to, INT(8))), result)

    return types.void(lanes, degree, table, types.int64, t, weights, types.int64), emit


@intrinsic(prefer_literal=True)
def stencil_sum(
    typing: Any,
    layout: Any,
    careful: Any,
    address: Any,
    offsets: Any,
    weights: Any,
    point: Any,
    target: Any,
    pitch: Any,
) -> Any:
    """Sum one point's stencil, and say whether it must be done again with care.

    Node (i, j, ..) is at `address + offsets[0, i] + offsets[1, j] + ..`, and its weights are in
    `weights[slot, point]`. Results go to the address `target`, `pitch` bytes apart for each nu.
    A `careful` sum leaves out nodes of zero weight, and does not take rows to be contiguous.
    """
    constants = Layout(*literal_eval(layout.literal_value))

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _, _, address, offsets, weights, point, target, pitch = _addresses(
            context, builder, signature, arguments
        )
        own = builder.add(weights, builder.mul(point, INT(8 * constants.lanes)))
        generator = _Generator(Vectors(builder), constants, careful.literal_value, offsets, own)
        return generator.results(address, target, pitch)

    whole = types.int64
    return types.boolean(layout, careful, whole, offsets, weights, whole, whole, whole), emit


class _Generator:
    def __init__(
        self, vectors: Vectors, layout: Layout, careful: bool, offsets: Any, weights: Any
    ) -> None:
        self.v, self.builder, self.layout, self.careful = vectors, vectors.builder, layout, careful
        self.offsets, self.weights = offsets, weights
        self.last = len(layout.widths) - 1
        self.count = layout.widths[-1] * layout.packed
        self.direction = 0 if careful else layout.direction
        self.itemsize = np.dtype(layout.dtype).itemsize

    def results(self, address: Any, target: Any, pitch: Any) -> Any:
        v, builder, layout = self.v, self.builder, self.layout
        rows = self._sum(0, address)
        nodes = range(layout.widths[-1])[:: self.direction or 1]
        checksum = ir.DoubleType()(0)
        for nu in layout.nus:
            weights = v.load(self._slot(self.last, nu[-1]), layout.lanes)
            weights = v.pick(weights, (k for k in nodes for _ in range(layout.packed)))
            terms = (v.weighed if self.careful else v.times)(weights, rows[nu[:-1]])
            for component in range(layout.packed):
                result = v.total(v.pick(terms, range(component, self.count, layout.packed)))
                v.write(v.moved(target, 8 * component), result)
                checksum = v.plus(checksum, builder.fsub(result, result))
            target = v.moved(target, pitch)
        # A missing result may only be a missing node times a weight of zero.
        again = cgutils.alloca_once_value(builder, cgutils.false_bit)
        with builder.if_then(builder.fcmp_unordered("uno", checksum, checksum)):
            for axis, order in layout.slots:
                zero = v.any_zero(v.load(self._slot(axis, order), layout.widths[axis]))
                builder.store(builder.or_(builder.load(again), zero), again)
        return builder.load(again)

    def _sum(self, axis: int, address: Any) -> dict[Nu, Any]:
        """Rows summed over this axis and the next ones, keyed by their orders on those axes."""
        if axis == self.last:
            return {(): self._row(address)}
        v, builder, widths = self.v, self.builder, self.layout.widths
        keys = sorted({nu[axis:-1] for nu in self.layout.nus})
        zeros = v.splat(ir.DoubleType()(-0.0), self.count)  # adding to -0.0 costs nothing
        sums = {key: cgutils.alloca_once_value(builder, zeros) for key in keys}

        def add(k: Any) -> None:
            position = builder.mul(k, INT(8))
            weight = {key[0]: v.read(v.moved(self._slot(axis, key[0]), position)) for key in keys}
            counts = cgutils.false_bit if self.careful else cgutils.true_bit
            for w in weight.values():
                counts = builder.or_(counts, builder.fcmp_unordered("!=", w, w.type(0)))
            with builder.if_then(counts):
                inner = self._sum(axis + 1, v.moved(address, self._offset(axis, position)))
                weigh = v.weighed if self.careful and len(weight) > 1 else v.times
                for key, total in sums.items():
                    term = weigh(v.splat(weight[key[0]], self.count), inner[key[1:]])
                    builder.store(v.plus(builder.load(total), term), total)

        if not self.careful and np.prod(widths[axis:-1]) <= _UNROLLED_ROWS:
            for k in range(widths[axis]):
                add(INT(k))
        else:
            with cgutils.for_range(builder, INT(widths[axis])) as loop:
                add(loop.index)
        return {key: builder.load(total) for key, total in sums.items()}

    def _row(self, address: Any) -> Any:
        v, layout = self.v, self.layout
        if self.direction:
            back = (self.count - layout.packed) * self.itemsize * (self.direction < 0)
            return v.load(v.moved(address, -back), self.count, layout.dtype)
        nodes = [v.moved(address, self._offset(self.last, 8 * k)) for k in range(layout.widths[-1])]
        components = range(0, layout.packed * self.itemsize, self.itemsize)
        return v.gather([v.moved(node, c) for node in nodes for c in components], layout.dtype)

    def _offset(self, axis: int, position: Any) -> Any:
        row = self.v.moved(self.offsets, 8 * axis * self.layout.lanes)
        return self.v.read(self.v.moved(row, position), INT)

    def _slot(self, axis: int, order: int) -> Any:
        slot = self.layout.slots.index((axis, order))
        return self.v.moved(self.weights, 8 * slot * BATCH * self.layout.lanes)
