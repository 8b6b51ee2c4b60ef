"""What a Numba kernel needs to call a routine, and to follow an address."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gridspline_cli.engine.kernels.vectors import DOUBLE, INT, Vectors


@intrinsic
def call(typing: Any, address: Any, arguments: Any) -> Any:
    """Run a routine on a tuple of integers and arrays, each array as the address of its data."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = [
            builder.ptrtoint(context.make_array(kind)(context, builder, value).data, INT)
            if isinstance(kind, types.Array)
            else context.cast(builder, value, kind, types.int64)
            for kind, value in zip(arguments, cgutils.unpack_tuple(builder, values[1]), strict=True)
        ]
        listed = cgutils.alloca_once_value(builder, cgutils.pack_array(builder, words))
        function = builder.inttoptr(values[0], ir.FunctionType(INT, [INT]).as_pointer())
        return builder.call(function, [builder.ptrtoint(listed, INT)])

    return types.int64(types.int64, arguments), emit


@intrinsic
def doubles(typing: Any, address: Any) -> Any:
    """The float64 numbers at an address, to be indexed in either direction."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], DOUBLE.as_pointer())

    return types.CPointer(types.float64)(types.int64), emit


@intrinsic
def prefetch(typing: Any, address: Any) -> Any:
    """Ask for an address to be brought into the cache."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        Vectors(builder).prefetch(values[0])

    return types.void(types.int64), emit
