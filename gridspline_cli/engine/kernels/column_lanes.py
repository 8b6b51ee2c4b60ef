"""A vector register that acts like a NumPy array, so that array code emits machine code."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir
from numpy.lib.mixins import NDArrayOperatorsMixin

from gridspline_cli.engine.kernels.vectors import DOUBLE, INT, Vectors

#: Neighbouring columns that are summed at once. They fill two of the widest registers, whose long
#: chains of operations then overlap: a fifth faster than 8, while 32 straddle too many cells.
LANES = 16
#: Columns in a *tile*, which lie side by side in memory. With 60 levels, this tile and the next
#: still fit the second-level cache. A tile has at least `LANES` columns.
TILE = 256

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

    It knows the operators and the few NumPy functions that `columns/formula.py` uses. Unlike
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
    """Loop over a tile's vectors, giving the column at which each would start, and does.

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
