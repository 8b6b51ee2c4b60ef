"""Routines: machine code that is generated for one variant, and called by its address.

This folder's ``__init__`` says why, and gives the calling convention. Each routine is the body of a
Numba `cfunc`, so that Numba optimises it and keeps it on disk. The intrinsics below let a kernel
call a routine, and follow an address.
"""

from ast import literal_eval
from collections.abc import Callable
from functools import cache
from importlib import import_module
from itertools import count
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gridspline_cli.engine.kernels.cache import compiled
from gridspline_cli.engine.kernels.vectors import DOUBLE, INT, Vectors


@cache
def routine(generator: Callable[..., Any], *constants: object) -> int:
    """The address of the code that `generator(vectors, arguments, *constants)` emits.

    The generator is a module's own function. `arguments` iterates over the words of the argument
    block, and the constants must be Python literals.
    """
    # Captured as text, since Numba's disk cache never finds a closure over anything compiled.
    variant = repr((generator.__module__, generator.__name__, *constants))

    def run(arguments: int) -> int:
        return _generated(variant, arguments)

    return compiled(run, types.int64(types.int64), variant, by_address=True).address


@intrinsic(prefer_literal=True)
def _generated(typing: Any, variant: Any, arguments: Any) -> Any:
    """Emit, in place of this call, the code of the generator that `variant` names."""
    module, name, *constants = literal_eval(variant.literal_value)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        v = Vectors(builder)
        arguments = (v.item(values[1], k, INT) for k in count())
        return getattr(import_module(module), name)(v, arguments, *constants)

    return types.int64(variant, types.int64), emit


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
