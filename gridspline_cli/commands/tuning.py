"""Settings of the whole process that save time or memory. Only the program makes them."""

import ctypes
import gc
import os
import sys

#: The number by which glibc's `mallopt` knows its limit on heaps.
_M_ARENA_MAX = -8


def tune_process() -> None:
    """Call this before NumPy is imported. What the user's environment sets is left as it is."""
    # The work is shared among our own threads. Those of NumPy's BLAS would only spin beside them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make many lasting objects, and searching them for garbage slows a short run.
    gc.set_threshold(200_000, 20, 20)
    if sys.platform == "linux" and "MALLOC_ARENA_MAX" not in os.environ:
        _share_one_heap()


def _share_one_heap() -> None:
    """glibc gives each thread a heap, and each keeps its freed blocks: some 100 MB in all.

    Our threads allocate seldom, and mostly while they hold the GIL, so sharing costs no time.
    """
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):  # other C libraries may lack it
        mallopt(_M_ARENA_MAX, 1)
