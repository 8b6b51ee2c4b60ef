"""Kernels: functions that Numba compiles, with a disk cache that is never stale and mends itself.

Mark a function that Python calls with `@kernel(signature)`, and one that only kernels call with
`@inner`. `call`, `doubles` and `prefetch` let a kernel use raw addresses, and so run the generated
loops of `routines`.
"""

import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from hashlib import sha256
from pathlib import Path
from threading import Lock
from typing import Any

import numba
from numba import types
from numba.core import cgutils
from numba.core.caching import FunctionCache
from numba.extending import intrinsic, register_jitable

from gridspline_cli.engine.kernels.routines import digest
from gridspline_cli.engine.kernels.vectors import DOUBLE, INT, Vectors

# Full fast-math would assume that there is no NaN, and missing values are NaN. "contract" only
# lets a product and a sum fuse.
_OPTIONS = {"fastmath": {"contract"}, "error_model": "numpy"}

#: What else decides the code: the versions, and any processor that Numba is told to compile for.
_COMPILER = (
    sys.version_info[:2],
    numba.__version__,
    *(getattr(numba.config, key, None) for key in ("CPU_NAME", "CPU_FEATURES", "ENABLE_AVX")),
)

#: Marks a function that only kernels call.
inner = register_jitable(**_OPTIONS)

_lock = Lock()
_kernels: dict[str, Any] = {}


def kernel(signature: Any) -> Callable[[Callable[..., Any]], Callable[[], Any]]:
    """Replace a function by one that gives it compiled, so that importing it costs nothing."""
    return lambda function: cache(lambda: compiled(function, signature))


def compiled(function: Callable[..., Any], signature: Any, variant: object = None) -> Any:
    """`function`, compiled for one signature; `variant` names the constants that it captured.

    The result is called from Python, and releases the GIL.

    Numba files a function under its name. Giving each variant a name of its own keeps two first
    runs from mixing their entries, even on two kinds of processor, and the sources' hash in it
    notices a change to any callee.
    """
    if numba.config.DISABLE_JIT:  # as plain Python, a kernel cannot follow an address
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    name = f"{function.__name__}_{digest((variant, _COMPILER))}"
    with _lock:
        if name not in _kernels:
            function.__qualname__ = name
            _kernels[name] = _through_cache(function, signature)
        return _kernels[name]


def _through_cache(function: Callable[..., Any], signature: Any) -> Any:
    """Load the function if its files are whole, or else compile it and try to save it.

    Numba would run damaged code, and crash or give other numbers. So a *seal* beside its files has
    their hash, and files that do not match it are removed unread.
    """
    compiler = partial(numba.njit, nogil=True, **_OPTIONS)
    with suppress(Exception):  # there may be nowhere to write
        seal = Path(FunctionCache(function).cache_path, f"{function.__qualname__}.sha256")
        if not _is_whole(seal):
            for path in _sealed_files(seal):
                path.unlink(missing_ok=True)
        elif dispatcher := _only_loaded(compiler(cache=True)(function), signature):
            return dispatcher
        dispatcher = compiler(signature, cache=True)(function)
        if not dispatcher.stats.cache_hits:
            with suppress(OSError):
                seal.write_bytes(_files_hash(seal))
        return dispatcher
    return compiler(signature)(function)


def _only_loaded(dispatcher: Any, signature: Any) -> Any:
    """The dispatcher with its code from the disk; None if Numba must be asked in the usual way.

    That way first imports all that Numba can compile, which is two thirds of its time to start.
    Code that is compiled already needs only Numba's allocator.
    """
    with suppress(Exception):  # these names are Numba's own, and may change
        from numba.core.compiler_lock import global_compiler_lock
        from numba.core.runtime import rtsys

        with global_compiler_lock:
            rtsys.initialize(dispatcher.targetctx)
            dispatcher.add_overload(
                dispatcher._cache._load_overload(signature, dispatcher.targetctx)
            )
        dispatcher.disable_compile()
        return dispatcher
    return None


def _is_whole(seal: Path) -> bool:
    try:
        return seal.read_bytes() == _files_hash(seal)
    except OSError:
        return False


def _sealed_files(seal: Path) -> list[Path]:
    """Numba's index and code of the one kernel that a seal is named after."""
    return sorted(seal.parent.glob(f"*{seal.stem}*.nb[ic]"))


def _files_hash(seal: Path) -> bytes:
    return sha256(b"".join(path.read_bytes() for path in _sealed_files(seal))).digest()


def start_numba() -> None:
    """Load a trivial kernel. Most of the time that Numba needs goes on whichever is the first."""
    _nothing()


@kernel(numba.types.void())
def _nothing() -> None:
    pass


# --- What a Numba kernel needs to call a routine, and to follow an address.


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
        return Vectors(builder).call(values[0], words)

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
