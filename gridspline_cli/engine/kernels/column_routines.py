"""The inner loops along columns, which `kernels/columns` and `column_cells` call.

Arrays are `[level, column]`. Each lane of a vector takes one column, and each call a *group* of
neighbouring columns. `check_signs` finds which are monotonic, `monotonic_keys` finds the cell of a
target in each, and `cell_sums` evaluates the spline there; `monotonic_groups` loops over all three.
The arithmetic is not written again here: `Lanes` acts like a NumPy array, so running the functions
of `column_spline` on it emits their code.

The functions here are *generators*: they compute nothing, but emit the LLVM instructions of a
routine through `v` (a `Vectors`), for one set of constants. So Python's `if` and `for` act while
the code is generated, and `builder.if_then` and `v.loop` when it runs. `arguments` yields the
routine's int64 arguments in order, and arrays are addresses in bytes (see `routines`).
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import reduce
from itertools import islice
from operator import and_
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numpy.lib.mixins import NDArrayOperatorsMixin

from gridspline_cli.choices import Outside
from gridspline_cli.engine.column_spline import (
    CellSpline,
    Rounding,
    corner_range,
    fraction_of,
    where,
    window_offsets,
)
from gridspline_cli.engine.kernels.vectors import DOUBLE, INT, Vectors
from gridspline_cli.engine.weights import MOST_MAGNIFICATION
from gridspline_cli.polynomials.scheme import Scheme

# --- A vector register that acts like a NumPy array, so that array code emits machine code.

#: Neighbouring columns that are summed at once. They fill two of the widest registers, whose long
#: chains of operations then overlap: a fifth faster than 8, while 32 straddle too many cells.
LANES = 16
#: Columns in a *group*, which lie side by side in memory. With 60 levels, this group and the next
#: still fit the second-level cache. A group has at least `LANES` columns.
GROUP = 256

_ARITHMETIC: dict[np.ufunc, str] = {
    np.add: "fadd",
    np.subtract: "fsub",
    np.multiply: "fmul",
    np.divide: "fdiv",
}
_LOGIC: dict[np.ufunc, str] = {np.bitwise_and: "and_", np.bitwise_or: "or_", np.invert: "not_"}
_COMPARISONS: dict[np.ufunc, str] = {
    np.less: "<",
    np.less_equal: "<=",
    np.equal: "==",
    np.greater_equal: ">=",
    np.greater: ">",
}


class Lanes(NDArrayOperatorsMixin):
    """`LANES` float64 numbers, or as many truth values, in code that is being generated.

    It knows the operators and the few NumPy functions that `column_spline` uses. Unlike
    NumPy's, its minimum and maximum give their second argument if either is NaN.
    """

    def __init__(self, vectors: Vectors, value: Any) -> None:
        self.vectors, self.value = vectors, value

    @classmethod
    def load(cls, vectors: Vectors, address: Any, dtype: str = "f8") -> "Lanes":
        """Consecutive numbers of a NumPy type."""
        return cls(vectors, vectors.load(address, LANES, dtype))

    @classmethod
    def splat(cls, vectors: Vectors, number: Any) -> "Lanes":
        """One float64 or integer in every lane."""
        if number.type == INT:
            number = vectors.builder.sitofp(number, DOUBLE)
        return cls(vectors, vectors.splat(number, LANES))

    def store(self, address: Any, dtype: str) -> None:
        """Write the numbers, rounded to a NumPy type."""
        self.vectors.write(address, self.vectors.narrowed(self.value, dtype))

    def rounded(self, dtype: str) -> "Lanes":
        """The numbers as that type would hold them."""
        narrow = self.vectors.narrowed(self.value, dtype)
        return Lanes(self.vectors, self.vectors.builder.fpext(narrow, self.value.type))

    def bits(self) -> Any:
        """Truth values as the low bits of an integer, the first lane lowest."""
        builder = self.vectors.builder
        return builder.zext(builder.bitcast(self.value, ir.IntType(LANES)), INT)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        builder, values = self.vectors.builder, [self._value_of(x) for x in inputs]
        if ufunc in _ARITHMETIC:
            result = getattr(builder, _ARITHMETIC[ufunc])(*values, flags=("contract",))
        elif ufunc in _LOGIC:
            result = getattr(builder, _LOGIC[ufunc])(*values)
        elif ufunc in _COMPARISONS:
            result = builder.fcmp_ordered(_COMPARISONS[ufunc], *values)
        elif ufunc in (np.minimum, np.maximum):
            first = builder.fcmp_ordered("<" if ufunc is np.minimum else ">", *values)
            result = builder.select(first, *values)
        elif ufunc is np.isnan:
            result = builder.fcmp_unordered("uno", *values, *values)
        elif ufunc is np.negative:
            result = builder.fneg(*values)
        elif ufunc is np.absolute:
            kind = ir.FunctionType(self.value.type, [self.value.type])
            fabs = builder.module.declare_intrinsic(f"llvm.fabs.v{LANES}f64", fnty=kind)
            result = builder.call(fabs, values)
        else:
            return NotImplemented
        return Lanes(self.vectors, result)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function is not np.where:
            return NotImplemented
        return Lanes(self.vectors, self.vectors.builder.select(*map(self._value_of, arguments)))

    def _value_of(self, number: Any) -> Any:
        if isinstance(number, Lanes):
            return number.value
        return ir.VectorType(DOUBLE, LANES)([DOUBLE(float(number))] * LANES)


@contextmanager
def each_vector(v: Vectors, count: Any) -> Iterator[tuple[Any, Any]]:
    """Loop over a group's vectors, giving the column at which each would start, and does.

    The two differ for a last vector that must overlap the one before it to fit.
    """
    with v.loop(count, LANES) as start:
        yield start, v.least(start, v.moved(count, -LANES))


def if_any(v: Vectors, lanes: Lanes) -> Any:
    """A context for rare code that runs if any lane is true."""
    return v.builder.if_then(v.any(lanes.value), likely=False)


@contextmanager
def while_any(v: Vectors, condition: Callable[[], Lanes]) -> Iterator[Lanes]:
    """Repeat what is emitted inside while any lane of `condition()` is true, and give those."""
    builder = v.builder
    test, body, end = (builder.append_basic_block(name) for name in ("test", "body", "end"))
    builder.branch(test)
    builder.position_at_end(test)
    lanes = condition()
    builder.cbranch(v.any(lanes.value), body, end)
    builder.position_at_end(body)
    yield lanes
    builder.branch(test)
    builder.position_at_end(end)


# --- Finding cells in monotonic columns.
#
# A cell is named by a *key*: the level of its node of lower coordinate, times `KEY_ROWS`, plus its
# row in the table of window offsets, which is `[falls, below, above]`, flattened. Keys and levels
# are held as float64, like all else in a vector.

KEY_ROWS = 1 << 16
#: The keys of a result that has no answer, and of one that is left to NumPy.
NO_ANSWER, DEFERRED = -1.0, -2.0


def key_of(cell: Any, before: Any, after: Any, falls: Any, q: int) -> Any:
    """The key of the cell that starts at level `cell`, in a span that falls (1) or rises (0).

    The span has `before` and `after` more nodes, each counted up to q, at lower and higher levels.
    """
    rising = cell * KEY_ROWS + before * (q + 1) + after
    return rising + falls * (KEY_ROWS + (q + 1) ** 2 + (after - before) * q)


def check_signs(v: Vectors, arguments: Iterator[Any], dtype: str) -> Any:
    """Set `signs[column]` to 0 unless the column goes that way (1 or -1) in every cell.

    The levels are read one at a time, in the order of memory, which also brings the group into the
    cache for the search.
    """
    x, stride, levels, count, signs = islice(arguments, 5)
    size = np.dtype(dtype).itemsize
    with v.loop(v.moved(levels, -1)) as level, each_vector(v, count) as (_, column):
        address = v.moved(v.moved(x, column, size), v.builder.mul(level, stride))
        v.prefetch(v.moved(address, GROUP, size))
        rise = Lanes.load(v, v.moved(address, stride), dtype) - Lanes.load(v, address, dtype)
        sign = Lanes.load(v, v.moved(signs, column, 8))
        where(rise * sign > 0.0, sign, 0.0).store(v.moved(signs, column, 8), "f8")
    return count


def monotonic_keys(v: Vectors, arguments: Iterator[Any], dtype: str, q: int) -> Any:
    """Set `keys[column]` to the cell that holds `targets[column]`, or that is nearest to it.

    Each column's span goes from the level `firsts` to `lasts`, in the direction `signs`; one whose
    sign is 0 gets `NO_ANSWER`. The search starts at the level `guess`, then where the last
    vector's ended, so it is mostly over at once. Gives the guess for the next group.
    """
    builder = v.builder
    x, stride, count, guess, *arrays, keys = islice(arguments, 9)
    level = v.variable(guess)
    with each_vector(v, count) as (_, column):
        first, last, sign, target = (Lanes.load(v, v.moved(a, column, 8)) for a in arrays)
        start = v.moved(x, column, np.dtype(dtype).itemsize)
        rises, falls = sign > 0.0, sign < 0.0

        def is_past(k: Any) -> Lanes:
            """Whether each lane's cell starts at level k or later."""
            node = Lanes.load(v, v.moved(start, builder.mul(k, stride)), dtype)
            passed = (rises & (target >= node)) | (falls & (target < node))
            return (Lanes.splat(v, k) <= first) | (passed & (Lanes.splat(v, k) < last))

        with while_any(v, lambda: (rises | falls) & ~is_past(builder.load(level))):
            builder.store(v.moved(builder.load(level), -1), level)
        cells = v.variable(Lanes.splat(v, builder.load(level)).value)
        with while_any(v, lambda: (rises | falls) & is_past(v.moved(builder.load(level), 1))) as on:
            builder.store(v.moved(builder.load(level), 1), level)
            moved = where(on, Lanes.splat(v, builder.load(level)), Lanes(v, builder.load(cells)))
            builder.store(moved.value, cells)
        cell = Lanes(v, builder.load(cells))
        before, after = np.minimum(cell - first, q), np.minimum(last - 1.0 - cell, q)
        key = key_of(cell, before, after, where(falls, 1.0, 0.0), q)
        where(rises | falls, key, NO_ANSWER).store(v.moved(keys, column, 8), "f8")
    return builder.load(level)


# --- Summing the cells.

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
    """Write one target's results in a group, for each field, given the `keys` of its cells.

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
        #: The group's first column in the batch, the target's number, and the batch's columns.
        self.group, self.target, self.columns = islice(arguments, 3)
        relative, absolute, *self.clip = (
            Lanes.splat(self.v, v.item(settings, k)) for k in range(4)
        )
        self.rounding = Rounding(relative, absolute)

    def emit(self) -> None:
        v, builder = self.v, self.builder
        with each_vector(v, self.count) as (start, first):
            self.column = builder.add(self.group, first)
            #: The lanes that the vector before this one has not counted.
            self.fresh = builder.shl(INT(-1), builder.sub(start, first))
            keys = Lanes.load(v, v.moved(self.keys, first, 8))
            with self._each_field() as record:
                for address in self._outs(record):
                    v.prefetch(v.moved(address, GROUP, np.dtype(self.variant.out_dtype).itemsize))
                    Lanes.splat(self.v, DOUBLE(np.nan)).store(address, self.variant.out_dtype)
                self._defer(record, keys == DEFERRED)
            pending = v.variable((keys >= 0.0).value)
            with while_any(v, lambda: Lanes(v, builder.load(pending))) as left:
                key = v.item(
                    v.moved(self.keys, first, 8), builder.cttz(left.bits(), ir.IntType(1)(1))
                )
                same_key = keys == Lanes.splat(v, key)
                builder.store((left & ~same_key).value, pending)
                targets = Lanes.load(v, v.moved(self.targets, first, 8))
                self._sum(builder.fptosi(key, INT), same_key, targets)

    def _sum(self, key: Any, same_key: Lanes, targets: Lanes) -> None:
        """Sum the lanes in `same_key`, which share this key."""
        variant, levels = self.variant, self._window_levels(key)
        x = self._windows(self.x, self.x_stride, levels, variant.coordinate_dtype)
        fraction, is_outside = fraction_of(
            targets, x[0][0], x[1][0], self.rounding, self.scheme, variant.outside
        )
        spline = CellSpline(self.scheme, x)
        weights = {order: spline.weights(fraction, order) for order in variant.orders}
        doubtful = self._is_wide(spline, levels, same_key & (fraction > 0.0) & (fraction < 1.0))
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
            deferred = same_key & (doubtful | ~(finite | hopeless))
            self._defer(record, deferred)
            self._count(record, "outside", same_key & ~deferred & is_outside)
            if variant.clip != "none":
                bounds = corner_range(fraction, low, high) if variant.clip == "cell" else self.clip
                value, least, most = (a.rounded(variant.out_dtype) for a in (results[0], *bounds))
                self._count(
                    record, "clipped", same_key & ~deferred & ((value < least) | (value > most))
                )
                results[0] = np.minimum(most, np.maximum(least, value))
            for address, result in zip(self._outs(record), results, strict=True):
                before = Lanes.load(self.v, address, variant.out_dtype)
                where(same_key, result, before).store(address, variant.out_dtype)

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
        """An array's numbers at the levels of both windows; `prefetch` is for the next group."""
        v, size = self.v, np.dtype(dtype).itemsize
        start = v.moved(array, self.column, size)
        rows = [[v.moved(start, self.builder.mul(k, stride)) for k in window] for window in levels]
        if prefetch:
            for row in (*rows[0], rows[1][-1]):
                v.prefetch(v.moved(row, GROUP, size))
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


# --- The outer loops, for columns that only rise or only fall. As a routine, they need no Numba.
#
# `column_cells` has the same loops as a kernel, with all that other columns need.


def monotonic_groups(v: Vectors, arguments: Iterator[Any], dtype: str) -> Any:
    """Find and sum each target's cell, a group of columns at a time; 1 if all are monotonic.

    The first words are the addresses of `check_signs`, `monotonic_keys` and `cell_sums`, and most
    others are theirs. `signs` has the direction from each column's first level to its last. Target
    t of column c is at `targets + t * pitch + c * step`, except that a `step` of 0 says that the
    row has one number, repeated for a whole group. At the first group that has another kind of
    column, the work stops unfinished.
    """
    builder = v.builder
    check_signs, find_keys, sum_cells, x, stride, levels, columns, signs = islice(arguments, 8)
    targets, target_count, pitch, step, guesses, firsts, lasts, keys = islice(arguments, 8)
    shared = [x, stride, *islice(arguments, 4)]
    is_regular = v.variable(INT(1))
    with v.loop(v.moved(columns, 1 - LANES), GROUP) as start:
        # Too few columns to fill a vector join the group before them.
        rest = builder.sub(columns, start)
        count = builder.select(v.at_least(rest, GROUP + LANES), INT(GROUP), rest)
        group, own_signs = v.moved(x, start, np.dtype(dtype).itemsize), v.moved(signs, start, 8)
        with builder.if_then(v.at_least(builder.load(is_regular), 1)):
            v.call(check_signs, [group, stride, levels, count, own_signs])
            with v.loop(count) as column:
                has_sign = builder.fcmp_ordered("!=", v.item(own_signs, column), DOUBLE(0))
                builder.store(
                    builder.and_(builder.load(is_regular), builder.zext(has_sign, INT)), is_regular
                )
        with v.loop(builder.mul(target_count, builder.load(is_regular))) as t:
            row = v.moved(v.moved(targets, builder.mul(t, pitch)), builder.mul(start, step))
            search = [group, stride, count, v.item(guesses, t, INT), firsts, lasts, own_signs]
            v.write(v.moved(guesses, t, 8), v.call(find_keys, [*search, row, keys]))
            v.call(sum_cells, [*shared, keys, row, count, start, t, columns])
    return builder.load(is_regular)
