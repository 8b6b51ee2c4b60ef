"""The routines that split numbers into planes of their bytes, and join them again."""

from collections.abc import Iterator
from functools import reduce
from itertools import islice
from typing import Any

from llvmlite import ir

from gridspline_cli.engine.kernels.vectors import Vectors

_BYTE = ir.IntType(8)


def join_planes(v: Vectors, arguments: Iterator[Any], size: int) -> Any:
    """Make `count` little-endian `numbers` of `size` bytes from `planes` that are `pitch` apart."""
    count, numbers, planes, pitch = islice(arguments, 4)
    builder, whole = v.builder, ir.IntType(8 * size)
    with v.loop(count) as i:  # LLVM vectorises this by itself
        octets = (v.read(v.moved(v.moved(planes, i), pitch, k), _BYTE) for k in range(size))
        parts = (builder.shl(builder.zext(x, whole), whole(8 * k)) for k, x in enumerate(octets))
        v.write(v.moved(numbers, i, size), reduce(builder.or_, parts))
    return count


def split_planes(v: Vectors, arguments: Iterator[Any], size: int) -> Any:
    """The reverse of `join_planes`, with the same arguments."""
    count, numbers, planes, pitch = islice(arguments, 4)
    builder, whole = v.builder, ir.IntType(8 * size)
    with v.loop(count) as i:
        number = v.read(v.moved(numbers, i, size), whole)
        for k in range(size):
            octet = builder.trunc(builder.lshr(number, whole(8 * k)), _BYTE)
            v.write(v.moved(v.moved(planes, i), pitch, k), octet)
    return count
