"""Calls the compiled pass that takes one axis of a grid to its target."""

import ctypes
from math import prod

import numpy as np

from gridspline_cli.engine.arrays import Array, Floats, Indices, aligned
from gridspline_cli.engine.kernels.lines import LINES, line_sums
from gridspline_cli.engine.kernels.routines import routine

_Routine = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)  # releases the GIL


def along(nodes: Floats, axis: int, entries: Indices, weights: Floats, out: Array) -> None:
    """Set `out[.., t, ..]` to the sum over k of `weights[t, k] * nodes[.., entries[t, k], ..]`.

    All arrays are C-contiguous, and `out` is float32 or float64.
    """
    length, inner = nodes.shape[axis], prod(nodes.shape[axis + 1 :])
    zeros, scratch = np.zeros(max(inner, LINES)), aligned((length * (inner < LINES), LINES))
    sizes = prod(nodes.shape[:axis]), length, len(weights), inner
    arrays = nodes, entries, weights, out, zeros, scratch
    arguments = (ctypes.c_int64 * 10)(*sizes, *[array.ctypes.data for array in arrays])
    _Routine(routine(line_sums, weights.shape[1], out.dtype.str))(arguments)
