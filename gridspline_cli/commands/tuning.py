"""Settings of the whole process that save time or memory. Only the program makes them."""

import ctypes
import gc
import os
import sys

#: The numbers by which glibc's `mallopt` knows its settings.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
#: The most that glibc will take from its heap at once, rather than afresh from the system.
_LARGEST_REUSED_BYTES = 32 << 20
#: Free memory that is kept for the next blocks: enough for the few that are in flight.
_KEPT_BYTES = 128 << 20


def tune_process() -> None:
    """Call this before NumPy is imported. What the user's environment sets is left as it is."""
    # The work is shared among our own threads. Those of NumPy's BLAS would only spin beside them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make many lasting objects, and searching them for garbage slows a short run.
    gc.set_threshold(200_000, 20, 20)
    if sys.platform == "linux" and not any(key.startswith("MALLOC_") for key in os.environ):
        _share_one_heap()


def _share_one_heap() -> None:
    """glibc gives each thread a heap, and each keeps its freed blocks: some 100 MB in all.

    Our threads allocate seldom, and mostly while they hold the GIL, so they can share one. It must
    not hand each freed block back, or the system would clear its pages again for the next.
    """
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):  # other C libraries may lack it
        mallopt(_M_ARENA_MAX, 1)
        mallopt(_M_MMAP_THRESHOLD, _LARGEST_REUSED_BYTES)
        mallopt(_M_TRIM_THRESHOLD, _KEPT_BYTES)
