"""When compiled code takes over from NumPy.

Every sum in the engine has a NumPy version and a faster compiled twin in `kernels/`. Loading Numba
takes about 0.3 seconds, longer than a small job does, so every job starts on NumPy. Each call
estimates the seconds that compiled code would have saved it, and those add up over the life of the
process. The code is loaded once they would have paid for the loading. No job then takes much more
than twice as long as the better choice would have. ``benchmarks/handover.py`` measures the
constants.

Two running totals must both be large enough: that of all work, to pay for starting the compiler,
and that of the one kernel, to pay for loading it. Code that needs only LLVM (`needs_numba=False`)
starts sooner, and has a total of its own.

The two paths differ by rounding. A prepared object must give the same bits on every call, and is
expected to get many, so it sets `AT_ONCE` while it works.

A caller uses `load`, or its two halves, `worthwhile` and `loaded`. None of them raises if the
compiler is absent or broken: the caller gets None, and carries on with NumPy. If only Numba is,
routines are still loaded.
"""

import logging
import os
import sys
from collections import defaultdict
from collections.abc import Callable, Hashable
from contextlib import suppress
from contextvars import ContextVar
from threading import Thread, current_thread
from typing import TypeVar

T = TypeVar("T")

#: Importing Numba and loading a first kernel from the disk cache; loading a further one.
START_SECONDS = 0.3
LOAD_SECONDS = 0.005
#: LLVM alone starts in this fraction of the time that Numba does.
_LLVM_START_FRACTION = 0.25

# What a kernel saves at points: on each axis of a call, on each weight, and on each node summed.
_CALL_SECONDS = 1e-4
_WEIGHT_SECONDS = 1e-8
_NODE_SECONDS = 6e-9
# What it saves on a grid: on each result, for each node of a stencil's width.
_GRID_NODE_SECONDS = 1e-9

#: Whether compiled code takes all work, however small.
AT_ONCE = ContextVar("at_once", default=False)

#: The keys in `_savings` of the total of all work, by whether it needs Numba.
_TOTALS = {True: "all kernels", False: "all routines"}
#: The seconds that each kernel, and each of those totals, would have saved so far.
_savings: defaultdict[Hashable, float] = defaultdict(float)
#: The first error met in loading, by whether the code needs Numba. No more of that kind is loaded.
_failures: dict[bool, Exception] = {}
#: The thread that loads Numba ahead of need, once there is one.
_preloading: list[Thread] = []


def point_seconds(points: int, widths: tuple[int, ...], nodes: int) -> float:
    """The seconds that the kernel would save on this many points.

    `widths` has the stencil's width along each axis, and `nodes` is how many nodes one point sums,
    over all slices and derivatives.
    """
    each = sum(widths) * _WEIGHT_SECONDS + nodes * _NODE_SECONDS
    return len(widths) * _CALL_SECONDS + points * each


def grid_seconds(results: int, width: int) -> float:
    """The seconds that compiled code would save on a grid, with stencils of this width."""
    return results * width * _GRID_NODE_SECONDS


def expect(seconds: float, needs_numba: bool = True) -> None:
    """Announce a job that will come in small pieces, and on which kernels would save `seconds`.

    If that pays for them, its first piece uses them, and Numba loads while that piece is read.
    """
    if seconds < _start_seconds(needs_numba):
        return
    _savings[_TOTALS[needs_numba]] += seconds
    if needs_numba and not _preloading and "numba" not in sys.modules:
        # Not a daemon: an exit waits for it, which is safer than stopping it inside LLVM.
        thread = Thread(target=_preload, name="gridspline-kernels", daemon=False)
        with suppress(RuntimeError):  # no thread can be started
            thread.start()
            _preloading.append(thread)


def worthwhile(kernel: Hashable, seconds: float, needs_numba: bool = True) -> bool:
    """Add `seconds` to the totals, and say whether they now pay for `kernel`.

    `kernel` is any key that tells one piece of compiled code from the others.
    """
    if AT_ONCE.get():
        return True
    total = _TOTALS[needs_numba]
    _savings[total] += seconds
    _savings[kernel] += seconds
    return _savings[total] >= _start_seconds(needs_numba) and _savings[kernel] >= LOAD_SECONDS


def load(
    kernel: Hashable, seconds: float, loader: Callable[[], T], needs_numba: bool = True
) -> T | None:
    """What `loader` gives, if work that saves `seconds` pays for `kernel`; else None, for NumPy.

    `loader` must import and compile all that it needs. If it fails, NumPy does all later work
    that would need the same compiler.
    """
    return loaded(loader, needs_numba) if worthwhile(kernel, seconds, needs_numba) else None


def loaded(loader: Callable[[], T], needs_numba: bool = True) -> T | None:
    """As `load`, for a kernel that is already known to be `worthwhile`."""
    if needs_numba in _failures or False in _failures:  # Numba cannot work without LLVM
        return None
    _await_preload()
    try:
        return loader()
    except MemoryError:
        raise
    except Exception as error:  # Numba and LLVM raise many types, and none need end the job
        _failures.setdefault(needs_numba, error)
        if next(iter(_failures.copy().values())) is error:  # several threads may fail at once
            reason = str(error).strip().partition("\n")[0] or type(error).__name__
            logging.getLogger("gridspline_cli").warning(
                f"the compiled kernels cannot be used ({reason}); "
                "NumPy gives the same results, more slowly"
            )
        return None


def _start_seconds(needs_numba: bool) -> float:
    return START_SECONDS if needs_numba else START_SECONDS * _LLVM_START_FRACTION


def _preload() -> None:
    with suppress(Exception):  # `load` will meet the same error, and report it
        from gridspline_cli.engine.kernels.jit import start_numba

        start_numba()


def _await_preload() -> None:
    for thread in _preloading:
        if thread is not current_thread():
            thread.join()


if hasattr(os, "register_at_fork"):  # a child must not inherit a half-imported Numba
    os.register_at_fork(before=_await_preload)
