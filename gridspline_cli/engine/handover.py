"""When the compiled kernels take over from NumPy.

Work is counted in the seconds that a kernel would save on it. A kernel is loaded once the work
asked of it, in one call or in many, would have paid for loading it. ``benchmarks/handover.py``
measures the constants.
"""

import logging
from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import TypeVar

T = TypeVar("T")

#: Importing Numba and loading a first kernel from the disk cache; loading a further one.
START_SECONDS = 0.45
LOAD_SECONDS = 0.005

_CALL_SECONDS = 1e-4  # for each axis
_WEIGHT_SECONDS = 1e-8
_NODE_SECONDS = 6e-9
_GRID_NODE_SECONDS = 7e-10

_owed: defaultdict[Hashable, float] = defaultdict(float)  # by kernel; under None, in all
_failures: list[Exception] = []


def point_seconds(points: int, widths: tuple[int, ...], nodes: int) -> float:
    """The saving on points that each sum this many `nodes`, over all slices and outputs."""
    each = sum(widths) * _WEIGHT_SECONDS + nodes * _NODE_SECONDS
    return len(widths) * _CALL_SECONDS + points * each


def grid_seconds(results: int, width: int) -> float:
    """The saving on a grid of this many results."""
    return results * width * _GRID_NODE_SECONDS


def expect(seconds: float) -> None:
    """Announce work that will come in small pieces, so that the first need not wait for it."""
    if seconds >= START_SECONDS:
        _owed[None] += seconds


def worthwhile(kernel: Hashable, seconds: float) -> bool:
    """Record work that `kernel` could do, and say whether it should."""
    for account in (None, kernel):
        _owed[account] += seconds
    return _owed[None] >= START_SECONDS and _owed[kernel] >= LOAD_SECONDS


def load(kernel: Hashable, seconds: float, loader: Callable[[], T]) -> T | None:
    """What `loader` gives, if work that saves `seconds` pays for `kernel`; else None, for NumPy.

    `loader` must import and compile all that it needs. If it fails, NumPy does all later work.
    """
    if _failures or not worthwhile(kernel, seconds):
        return None
    try:
        return loader()
    except Exception as error:  # Numba and LLVM raise many types, and none need end the job
        _failures.append(error)
        logging.getLogger("gridspline_cli").warning(
            f"the compiled kernels cannot be used ({error}); NumPy gives the same results, slower"
        )
        return None
