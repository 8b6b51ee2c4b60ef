"""Compilation, with a disk cache that stays right."""

from collections.abc import Callable
from functools import cache, partial
from hashlib import sha256
from pathlib import Path
from threading import Lock
from typing import Any

import numba
from numba.extending import register_jitable

# Full fast-math would assume that there is no NaN, and missing values are NaN.
_OPTIONS = {"fastmath": {"contract"}, "error_model": "numpy"}

#: Marks a function that only kernels call.
inner = register_jitable(**_OPTIONS)

_lock = Lock()
_kernels: dict[str, Any] = {}


@cache
def _sources() -> bytes:
    return b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))


def kernel(signature: Any) -> Callable[[Callable[..., Any]], Callable[[], Any]]:
    """Replace a function by one that gives it compiled, so that importing it costs nothing."""
    return lambda function: cache(lambda: compiled(function, signature))


def compiled(
    function: Callable[..., Any], signature: Any, variant: object = None, by_address: bool = False
) -> Any:
    """`function`, compiled for one signature; `variant` names the constants that it captured.

    Numba files a function under its name. Giving each variant a name of its own keeps two first
    runs from mixing their entries, and the sources' hash in it notices a change to any callee.
    """
    digest = sha256(_sources() + repr(variant).encode()).hexdigest()[:20]
    name = f"{function.__name__}_{digest}"
    compiler = numba.cfunc if by_address else partial(numba.njit, nogil=True)
    with _lock:
        if name not in _kernels:
            function.__qualname__ = name
            try:
                _kernels[name] = compiler(signature, cache=True, **_OPTIONS)(function)
            except (RuntimeError, OSError):  # nowhere to keep it: compile on every run
                _kernels[name] = compiler(signature, **_OPTIONS)(function)
        return _kernels[name]
