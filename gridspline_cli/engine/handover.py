"""When the compiled kernels take over from NumPy.

Loading Numba takes longer than a small job does, so every job starts on NumPy. Work is counted in
the seconds that a kernel would have saved on it, and a kernel is loaded once the work asked of it,
in one call or in many, would have paid for the loading. No job then takes much more than twice as
long as the better choice would have. ``benchmarks/handover.py`` measures the constants.

Every use of `kernels/` goes through `load` or `loaded`, so NumPy carries on if they cannot be had.
"""

import logging
import os
import sys
from collections import defaultdict
from collections.abc import Callable, Hashable
from contextlib import suppress
from threading import Thread, current_thread
from typing import TypeVar

T = TypeVar("T")

#: Importing Numba and loading a first kernel from the disk cache; loading a further one.
START_SECONDS = 0.45
LOAD_SECONDS = 0.005
#: Routines need only LLVM, which takes this share of that time to start.
_ROUTINE_SHARE = 0.15

# What a kernel saves at points: on each axis of a call, on each weight, and on each node summed.
_CALL_SECONDS = 1e-4
_WEIGHT_SECONDS = 1e-8
_NODE_SECONDS = 6e-9
# What it saves on a grid: on each result, for each node of a stencil's width.
_GRID_NODE_SECONDS = 1e-9

#: The account of all work together, by whether it needs Numba.
_ACCOUNTS = {True: "all kernels", False: "all routines"}
#: The seconds that each kernel, and each of those accounts, would have saved so far.
_savings: defaultdict[Hashable, float] = defaultdict(float)
_failures: list[Exception] = []
#: The thread that loads Numba ahead of need, once there is one.
_preloading: list[Thread] = []


def point_seconds(points: int, widths: tuple[int, ...], nodes: int) -> float:
    """The saving on points that each sum this many `nodes`, over all slices and outputs."""
    each = sum(widths) * _WEIGHT_SECONDS + nodes * _NODE_SECONDS
    return len(widths) * _CALL_SECONDS + points * each


def grid_seconds(results: int, width: int) -> float:
    """The saving on a grid of this many results, with stencils of this width."""
    return results * width * _GRID_NODE_SECONDS


def expect(seconds: float, needs_numba: bool = True) -> None:
    """Announce a job that will come in small pieces, and on which kernels would save `seconds`.

    If that pays for them, its first piece uses them, and Numba loads while that piece is read.
    """
    if seconds < _start_seconds(needs_numba):
        return
    _savings[_ACCOUNTS[needs_numba]] += seconds
    if needs_numba and not _preloading and "numba" not in sys.modules:
        # Not a daemon: an exit waits for it, which is safer than stopping it inside LLVM.
        thread = Thread(target=_preload, name="gridspline-kernels", daemon=False)
        with suppress(RuntimeError):  # no thread can be started
            thread.start()
            _preloading.append(thread)


def worthwhile(kernel: Hashable, seconds: float, needs_numba: bool = True) -> bool:
    """Record work on which `kernel` would save `seconds`, and say whether it should do it."""
    shared = _ACCOUNTS[needs_numba]
    for account in (shared, kernel):
        _savings[account] += seconds
    return _savings[shared] >= _start_seconds(needs_numba) and _savings[kernel] >= LOAD_SECONDS


def load(
    kernel: Hashable, seconds: float, loader: Callable[[], T], needs_numba: bool = True
) -> T | None:
    """What `loader` gives, if work that saves `seconds` pays for `kernel`; else None, for NumPy.

    `loader` must import and compile all that it needs. If it fails, NumPy does all later work.
    """
    return loaded(loader) if worthwhile(kernel, seconds, needs_numba) else None


def loaded(loader: Callable[[], T]) -> T | None:
    """As `load`, for a kernel that is already known to be `worthwhile`."""
    if _failures:
        return None
    _await_preload()
    try:
        return loader()
    except MemoryError:
        raise
    except Exception as error:  # Numba and LLVM raise many types, and none need end the job
        _failures.append(error)
        if _failures[0] is error:  # several threads may fail at once
            reason = str(error).strip().partition("\n")[0] or type(error).__name__
            logging.getLogger("gridspline_cli").warning(
                f"the compiled kernels cannot be used ({reason}); "
                "NumPy gives the same results, more slowly"
            )
        return None


def _start_seconds(needs_numba: bool) -> float:
    return START_SECONDS if needs_numba else START_SECONDS * _ROUTINE_SHARE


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
