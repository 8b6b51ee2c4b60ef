"""The generator of the vector code that sums along columns, one column to a lane."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from itertools import islice
from operator import and_
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from gridspline_cli.choices import Outside
from gridspline_cli.engine.columns.formula import (
    CellSpline,
    Rounding,
    corner_range,
    fraction_of,
    where,
    window_offsets,
)
from gridspline_cli.engine.kernels.column_lanes import (
    LANES,
    TILE,
    Lanes,
    each_vector,
    if_any,
    while_any,
)
from gridspline_cli.engine.kernels.column_search import DEFERRED, KEY_ROWS
from gridspline_cli.engine.kernels.vectors import DOUBLE, INT, Vectors
from gridspline_cli.engine.wide_cells import MOST_MAGNIFICATION
from gridspline_cli.polynomials.scheme import Scheme

#: The int64 entries of a field's record: addresses, strides in bytes, and three counts.
RECORD = (
    *("values", "level_stride", "out", "order_stride", "target_stride", "is_deferred"),
    *("outside", "clipped", "deferred"),
)


class SumVariant(NamedTuple):
    """The constants for which `cell_sums` is generated."""

    n: int
    q: int
    orders: tuple[int, ...]
    outside: Outside
    #: "cell", "range" or "none".
    clip: str
    coordinate_dtype: str
    field_dtype: str
    out_dtype: str


def cell_sums(v: Vectors, arguments: Iterator[Any], *constants: Any) -> Any:
    """Write one target's results in a tile, for each field, given the `keys` of the columns' cells.

    Neighbouring columns mostly share a key, and then their nodes are plain loads. So each vector is
    summed once for each key in it. A result that needs more than the first scheme (it meets a
    missing node, or lies in a wide cell) is marked in the field's `is_deferred`, and not counted.
    """
    _CellSums(v, SumVariant(*constants), arguments).emit()
    return INT(0)


class _CellSums:
    """Emits `cell_sums`. Its attributes are values in the generated code."""

    def __init__(self, v: Vectors, variant: SumVariant, arguments: Iterator[Any]) -> None:
        self.v, self.builder, self.variant = v, v.builder, variant
        self.scheme = Scheme(variant.n, variant.q)
        self.x, self.x_stride, self.offsets, self.records, self.fields = islice(arguments, 5)
        settings, self.keys, self.targets, self.count = islice(arguments, 4)
        #: The tile's first column in the batch, the target's number, and the batch's columns.
        self.tile, self.target, self.columns = islice(arguments, 3)
        relative, absolute, *self.clip = (
            Lanes.splat(self.v, v.item(settings, k)) for k in range(4)
        )
        self.rounding = Rounding(relative, absolute)

    def emit(self) -> None:
        v, builder = self.v, self.builder
        with each_vector(v, self.count) as (start, first):
            self.column = builder.add(self.tile, first)
            #: The lanes that the vector before this one has not counted.
            self.fresh = builder.shl(INT(-1), builder.sub(start, first))
            keys = Lanes.load(v, v.moved(self.keys, first, 8))
            with self._each_field() as record:
                for address in self._outs(record):
                    v.prefetch(v.moved(address, TILE, np.dtype(self.variant.out_dtype).itemsize))
                    Lanes.splat(self.v, DOUBLE(np.nan)).store(address, self.variant.out_dtype)
                self._defer(record, keys == DEFERRED)
            pending = v.variable((keys >= 0.0).value)
            with while_any(v, lambda: Lanes(v, builder.load(pending))) as left:
                key = v.item(
                    v.moved(self.keys, first, 8), builder.cttz(left.bits(), ir.IntType(1)(1))
                )
                party = keys == Lanes.splat(v, key)
                builder.store((left & ~party).value, pending)
                targets = Lanes.load(v, v.moved(self.targets, first, 8))
                self._sum(builder.fptosi(key, INT), party, targets)

    def _sum(self, key: Any, party: Lanes, targets: Lanes) -> None:
        """Sum the lanes in `party`, which share this key."""
        variant, levels = self.variant, self._window_levels(key)
        x = self._windows(self.x, self.x_stride, levels, variant.coordinate_dtype)
        fraction, is_outside = fraction_of(
            targets, x[0][0], x[1][0], self.rounding, self.scheme, variant.outside
        )
        spline = CellSpline(self.scheme, x)
        weights = {order: spline.weights(fraction, order) for order in variant.orders}
        doubtful = self._is_wide(spline, levels, party & (fraction > 0.0) & (fraction < 1.0))
        if len(variant.orders) > 1:  # a derivative on a node is that of the cell above it
            doubtful = doubtful | ((fraction == 1.0) & ~is_outside)
        with self._each_field() as record:
            stored = (self._entry(record, "values"), self._entry(record, "level_stride"))
            values = self._windows(*stored, levels, variant.field_dtype, prefetch=True)
            results = []
            for order in variant.orders:
                result = spline.summed(weights[order], fraction, order, values)
                if variant.outside in ("clamp", "extrapolate"):
                    beyond = spline.beyond(fraction, order, values, variant.outside)
                    result = where(is_outside, beyond, result)
                results.append(where(np.isnan(fraction), np.nan, result))
            low, high = values[0][0], values[1][0]
            hopeless = np.isnan(fraction) | (np.isnan(low) & np.isnan(high))
            finite = reduce(and_, [np.abs(result) < np.inf for result in results])
            deferred = party & (doubtful | ~(finite | hopeless))
            self._defer(record, deferred)
            self._count(record, "outside", party & ~deferred & is_outside)
            if variant.clip != "none":
                bounds = corner_range(fraction, low, high) if variant.clip == "cell" else self.clip
                value, least, most = (a.rounded(variant.out_dtype) for a in (results[0], *bounds))
                self._count(
                    record, "clipped", party & ~deferred & ((value < least) | (value > most))
                )
                results[0] = np.minimum(most, np.maximum(least, value))
            for address, result in zip(self._outs(record), results, strict=True):
                before = Lanes.load(self.v, address, variant.out_dtype)
                where(party, result, before).store(address, variant.out_dtype)

    def _is_wide(self, spline: CellSpline, levels: Any, inside: Lanes) -> Lanes:
        """Which of the lanes `inside` their cell are in a wide one; measured only if in doubt."""
        v = self.v
        is_wide = v.variable((inside & ~inside).value)
        if self.scheme.m:
            with if_any(v, inside & (spline.magnification_bound() > MOST_MAGNIFICATION)):
                numbers = [[Lanes.splat(v, level) for level in window] for window in levels]
                found = inside & (spline.magnification(numbers) > MOST_MAGNIFICATION)
                self.builder.store(found.value, is_wide)
        return Lanes(v, self.builder.load(is_wide))

    def _window_levels(self, key: Any) -> list[list[Any]]:
        v, length = self.v, window_offsets(self.scheme).shape[-1]
        low = self.builder.udiv(key, INT(KEY_ROWS))
        row = v.moved(self.offsets, self.builder.urem(key, INT(KEY_ROWS)), 16 * length)
        levels = [self.builder.add(low, v.item(row, k, INT)) for k in range(2 * length)]
        # Both windows start with the cell's own nodes, and saying so spares their loads.
        return [[low, levels[1], *levels[2:length]], [levels[1], low, *levels[length + 2 :]]]

    def _windows(
        self, array: Any, stride: Any, levels: Any, dtype: str, prefetch: bool = False
    ) -> list[list[Lanes]]:
        """An array's numbers at the levels of both windows; `prefetch` asks for the next tile's."""
        v, size = self.v, np.dtype(dtype).itemsize
        start = v.moved(array, self.column, size)
        rows = [[v.moved(start, self.builder.mul(k, stride)) for k in window] for window in levels]
        if prefetch:
            for row in (*rows[0], rows[1][-1]):
                v.prefetch(v.moved(row, TILE, size))
        return [[Lanes.load(v, row, dtype) for row in window] for window in rows]

    def _outs(self, record: Any) -> list[Any]:
        """The address of the vector's results, for each order."""
        v, size = self.v, np.dtype(self.variant.out_dtype).itemsize
        row = self.builder.mul(self.target, self._entry(record, "target_stride"))
        start = v.moved(v.moved(self._entry(record, "out"), row), self.column, size)
        stride = self._entry(record, "order_stride")
        return [v.moved(start, stride, k) for k in range(len(self.variant.orders))]

    def _defer(self, record: Any, lanes: Lanes) -> None:
        v, builder = self.v, self.builder
        with if_any(v, lanes):
            place = builder.add(builder.mul(self.target, self.columns), self.column)
            address = v.moved(self._entry(record, "is_deferred"), place)
            marks = builder.zext(lanes.value, ir.VectorType(ir.IntType(8), LANES))
            v.write(address, builder.or_(v.read(address, marks.type), marks))
            self._count(record, "deferred", lanes)

    def _count(self, record: Any, name: str, lanes: Lanes) -> None:
        count = self.builder.ctpop(self.builder.and_(lanes.bits(), self.fresh))
        total = self.builder.add(self._entry(record, name), count)
        self.v.write(self.v.moved(record, RECORD.index(name), 8), total)

    def _entry(self, record: Any, name: str) -> Any:
        return self.v.item(record, RECORD.index(name), INT)

    @contextmanager
    def _each_field(self) -> Iterator[Any]:
        with self.v.loop(self.fields) as field:
            yield self.v.moved(self.records, field, 8 * len(RECORD))
