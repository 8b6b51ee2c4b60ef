"""What the routines at points share: their arguments, and how they reach a stencil's nodes.

A stencil is *whole* if its nodes lie at regular strides, and *broken* if it crosses the seam of a
periodic axis or the edge of the block. A *plain* call takes whole stencils, and multiplies blindly.
A *careful* call takes a list of each node's place, and skips nodes of zero weight; it is slower.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from gridspline_cli.engine.kernels.vectors import INT, Vectors
from gridspline_cli.engine.variants import BATCH, PointVariant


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
    #: A result is at `out + spots[b] + nu * nu_stride + component * slice_stride`.
    out: Any
    spots: Any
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
        with v.builder.if_then(is_kind), v.loop(given.points) as turn:
            yield StencilAccess(self, v.item(given.chosen, turn, INT), careful)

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
        self._results = v.moved(self.given.out, v.item(self.given.spots, b, INT))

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
