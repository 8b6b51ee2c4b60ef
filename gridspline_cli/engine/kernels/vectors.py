"""The vocabulary of the generators: vector operations in LLVM's portable form.

LLVM maps a vector of any length to whatever registers the processor has. No method here computes
anything: each appends instructions to the routine that is being generated, and returns the LLVM
value that will hold the result when it runs.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir

#: float64; int64, which also holds addresses; and int32, which numbers a vector's lanes.
DOUBLE, INT, LANE = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_FLAGS = ("contract",)


class Vectors:
    """Emits operations on vectors of float64. Addresses are integers, in bytes."""

    def __init__(self, builder: Any) -> None:
        self.builder = builder

    def moved(self, address: Any, offset: Any, size: int = 1) -> Any:
        """An address plus `offset` times `size`. The offset may be a Python integer."""
        if isinstance(offset, int):
            return self.builder.add(address, INT(offset * size))
        return self.builder.add(address, self.builder.mul(offset, INT(size)))

    def item(self, address: Any, index: Any, kind: Any = DOUBLE) -> Any:
        """An element of an array of float64 or int64."""
        return self.read(self.moved(address, index, 8), kind)

    def variable(self, value: Any) -> Any:
        """A place for a value that changes in a loop or a branch."""
        self.builder.store(value, place := self._allocated(value.type, 1))
        return place

    def room(self, count: int) -> Any:
        """The address of room on the stack for this many float64."""
        return self.builder.ptrtoint(self._allocated(DOUBLE, count), INT)

    @contextmanager
    def loop(self, count: Any, step: int = 1) -> Iterator[Any]:
        """Repeat what is emitted inside, for each index in `range(0, count, step)`."""
        builder, counter = self.builder, self.variable(INT(0))
        test, body, end = (builder.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        index = builder.load(counter)
        builder.cbranch(builder.icmp_signed("<", index, count), body, end)
        builder.position_at_end(body)
        yield index
        builder.store(builder.add(index, INT(step), flags=["nsw"]), counter)
        builder.branch(test)
        builder.position_at_end(end)

    def call(self, address: Any, words: Sequence[Any]) -> Any:
        """Run the routine at `address`, with these int64 as its argument block."""
        block = self.room(len(words))
        for k, word in enumerate(words):
            self.write(self.moved(block, k, 8), word)
        function = self.builder.inttoptr(address, ir.FunctionType(INT, [INT]).as_pointer())
        return self.builder.call(function, [block])

    def least(self, a: Any, b: Any) -> Any:
        """The smaller of two integers."""
        return self.builder.select(self.builder.icmp_signed("<", a, b), a, b)

    def at_least(self, a: Any, b: int) -> Any:
        """Whether an integer is `b` or more."""
        return self.builder.icmp_signed(">=", a, INT(b))

    def read(self, address: Any, kind: Any = DOUBLE) -> Any:
        """One scalar or vector, from an address that need not be aligned."""
        return self.builder.load(self.builder.inttoptr(address, kind.as_pointer()), align=1)

    def write(self, address: Any, value: Any) -> None:
        """Store one scalar or vector."""
        self.builder.store(value, self.builder.inttoptr(address, value.type.as_pointer()), align=1)

    def prefetch(self, address: Any) -> None:
        """Ask for an address to be brought into the cache. It need not be a valid one."""
        pointer = self.builder.inttoptr(address, ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, LANE, LANE, LANE])
        function = self.builder.module.declare_intrinsic("llvm.prefetch", [pointer.type], kind)
        self.builder.call(function, [pointer, LANE(0), LANE(3), LANE(1)])  # to read, to keep, data

    def load(self, address: Any, count: int, dtype: str = "f8") -> Any:
        """`count` consecutive numbers of a NumPy type, as float64."""
        return self._widened(self.stored(address, count, dtype), dtype)

    def stored(self, address: Any, count: int, dtype: str) -> Any:
        """`count` consecutive numbers of a NumPy type, unconverted."""
        return self.read(address, ir.VectorType(_bits(dtype), count))

    def gather(self, addresses: Sequence[Any], dtype: str) -> Any:
        """One number of a NumPy type from each address."""
        raw = ir.Constant(ir.VectorType(_bits(dtype), len(addresses)), None)
        for lane, address in enumerate(addresses):
            raw = self.builder.insert_element(raw, self.read(address, _bits(dtype)), LANE(lane))
        return self._widened(raw, dtype)

    def scatter(self, addresses: Sequence[Any], vector: Any) -> None:
        """Store one lane at each address."""
        for lane, address in enumerate(addresses):
            self.write(address, self.builder.extract_element(vector, LANE(lane)))

    def narrowed(self, value: Any, dtype: str) -> Any:
        """A scalar or vector rounded to float32, or left as float64."""
        if isinstance(value.type, ir.VectorType):
            return self.builder.fptrunc(value, ir.VectorType(_bits(dtype), value.type.count))
        return self.builder.fptrunc(value, _bits(dtype))

    def number(self, address: Any, dtype: str) -> Any:
        """One number of a NumPy type, unconverted."""
        return self.read(address, _bits(dtype))

    def increase(self, place: Any, amount: Any) -> None:
        """Add an integer, or 1 if a condition holds, to an integer `variable`."""
        builder = self.builder
        builder.store(builder.add(builder.load(place), builder.zext(amount, INT)), place)

    def zeros(self, count: int) -> Any:
        """A vector of zeros."""
        return ir.Constant(ir.VectorType(DOUBLE, count), None)

    def splat(self, value: Any, count: int) -> Any:
        """A scalar in every lane."""
        return self.pick(self.builder.insert_element(self.zeros(1), value, LANE(0)), [0] * count)

    def pick(self, vector: Any, lanes: Iterable[int]) -> Any:
        """These lanes, in this order."""
        return self.builder.shuffle_vector(vector, vector, _integers(lanes))

    def transposed(self, rows: Sequence[Any]) -> list[Any]:
        """The columns of a square of vectors, whose side is a power of two."""
        count, rows = len(rows), list(rows)
        for side in (1 << power for power in range(count.bit_length() - 1)):
            # Within each square of twice this side, swap the two blocks off the diagonal.
            low = [lane + count - side if lane & side else lane for lane in range(count)]
            masks = _integers(low), _integers([lane + side for lane in low])
            for a in (row for row in range(count) if not row & side):
                pair = rows[a], rows[a + side]
                rows[a], rows[a + side] = (self.builder.shuffle_vector(*pair, m) for m in masks)
        return rows

    def first_lanes(self, number: Any, count: int) -> Any:
        """A mask of `count` lanes, true in the first `number`."""
        limit = self.builder.trunc(self.least(number, INT(count)), LANE)
        limits = self.builder.insert_element(_integers([0]), limit, LANE(0))
        return self.builder.icmp_signed(
            "<", _integers(range(count)), self.pick(limits, [0] * count)
        )

    def is_nan(self, value: Any) -> Any:
        """Whether a scalar, or each lane, is NaN."""
        return self.builder.fcmp_unordered("uno", value, value)

    def is_finite(self, value: Any) -> Any:
        """Whether a scalar, or each lane, is neither NaN nor infinite."""
        return self.builder.not_(self.is_nan(self.builder.fsub(value, value)))

    def any(self, mask: Any) -> Any:
        """Whether some lane of a mask is true."""
        bits = self.builder.bitcast(mask, ir.IntType(mask.type.count))
        return self.builder.icmp_unsigned("!=", bits, bits.type(0))

    def fmin(self, a: Any, b: Any) -> Any:
        """The smaller in each lane; NaN only if both are."""
        smaller = self.builder.select(self.builder.fcmp_ordered("<", a, b), a, b)
        return self.builder.select(self.is_nan(b), a, smaller)

    def fmax(self, a: Any, b: Any) -> Any:
        """The larger in each lane; NaN only if both are."""
        larger = self.builder.select(self.builder.fcmp_ordered(">", a, b), a, b)
        return self.builder.select(self.is_nan(b), a, larger)

    def times(self, a: Any, b: Any) -> Any:
        """a * b."""
        return self.builder.fmul(a, b, flags=_FLAGS)

    def plus(self, a: Any, b: Any) -> Any:
        """a + b, fused with a product where the processor can."""
        return self.builder.fadd(a, b, flags=_FLAGS)

    def weighed(self, weights: Any, values: Any) -> Any:
        """weights * values, but zero where the weight is, even if the value is missing."""
        zeros = self.zeros(weights.type.count)
        counts = self.builder.fcmp_unordered("!=", weights, zeros)
        return self.builder.select(counts, self.times(weights, values), zeros)

    def any_zero(self, vector: Any) -> Any:
        """Whether some lane is zero."""
        return self.any(self.builder.fcmp_ordered("==", vector, self.zeros(vector.type.count)))

    def total(self, vector: Any) -> Any:
        """The sum of the lanes."""
        return self.across(vector, self.plus)

    def across(self, vector: Any, operation: Callable[[Any, Any], Any]) -> Any:
        """The lanes combined into one scalar, by halving."""
        count = vector.type.count
        if count == 1:
            return self.builder.extract_element(vector, LANE(0))
        if count % 2:
            last = self.builder.extract_element(vector, LANE(count - 1))
            return operation(self.across(self.pick(vector, range(count - 1)), operation), last)
        low = self.pick(vector, range(count // 2))
        high = self.pick(vector, range(count // 2, count))
        return self.across(operation(low, high), operation)

    def _allocated(self, kind: Any, count: int) -> Any:
        """Room on the stack. It is taken once, in the first block, even if asked for in a loop."""
        with self.builder.goto_entry_block():
            return self.builder.alloca(kind, count)

    def _widened(self, raw: Any, dtype: str) -> Any:
        stored, count = np.dtype(dtype), raw.type.count
        wide = ir.VectorType(DOUBLE, count)
        if not stored.isnative:
            size = stored.itemsize
            octets = self.builder.bitcast(raw, ir.VectorType(ir.IntType(8), count * size))
            swapped = (i // size * size + size - 1 - i % size for i in range(count * size))
            raw = self.builder.bitcast(self.pick(octets, swapped), raw.type)
        if stored.kind != "f":
            return (self.builder.sitofp if stored.kind == "i" else self.builder.uitofp)(raw, wide)
        return raw if stored.itemsize == 8 else self.builder.fpext(raw, wide)


def _integers(numbers: Iterable[int]) -> Any:
    """A constant vector of 32-bit integers."""
    lanes = [LANE(number) for number in numbers]
    return ir.VectorType(LANE, len(lanes))(lanes)


def _bits(dtype: str) -> Any:
    """The LLVM type that holds a number of this NumPy type."""
    stored = np.dtype(dtype)
    if stored.kind == "f":
        return {4: ir.FloatType(), 8: DOUBLE}[stored.itemsize]
    return ir.IntType(8 * stored.itemsize)
