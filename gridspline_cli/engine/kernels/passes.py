"""The compiled passes that take a grid to its target, one axis at a time."""

from functools import cache
from math import prod
from typing import Any

import numpy as np
from numba import from_dtype, types

from gridspline_cli.engine.arrays import Array, Floats, Indices
from gridspline_cli.engine.kernels.cache import compiled


def along(block: Floats, axis: int, entries: Indices, weights: Floats, out: Array) -> None:
    """Set `out[.., t, ..]` to the sum over k of `weights[t, k] * block[.., entries[t, k], ..]`.

    Both arrays are contiguous. An entry of zero weight must repeat one that counts.
    """
    outer, inner = prod(block.shape[:axis]), prod(block.shape[axis + 1 :])
    kernel = _kernel(weights.shape[1], out.dtype.str)
    shape = (outer, -1, inner)
    kernel(block.reshape(shape), entries.view(np.uint64), weights, out.reshape(shape))


@cache
def _kernel(width: int, dtype: str) -> Any:
    def sum_along(block: Floats, entries: Indices, weights: Floats, out: Array) -> None:
        outer, targets, inner = out.shape
        if inner > 1:  # whole rows are added, which the compiler does in vectors
            for o in range(outer):
                for t in range(targets):
                    for i in range(inner):
                        total = weights[t, 0] * block[o, entries[t, 0], i]
                        for k in range(1, width):
                            total += weights[t, k] * block[o, entries[t, k], i]
                        out[o, t, i] = total
            return
        # Along the last axis, four rows go together to share the loads of entries and weights.
        for o in range(0, outer, 4):
            last = np.uint64(outer - 1)
            o0 = np.uint64(o)
            o1 = min(o0 + np.uint64(1), last)
            o2 = min(o0 + np.uint64(2), last)
            o3 = min(o0 + np.uint64(3), last)
            for t in range(targets):
                s0 = s1 = s2 = s3 = -0.0
                for k in range(width):
                    weight, entry = weights[t, k], entries[t, k]
                    s0 += weight * block[o0, entry, 0]
                    s1 += weight * block[o1, entry, 0]
                    s2 += weight * block[o2, entry, 0]
                    s3 += weight * block[o3, entry, 0]
                out[o0, t, 0], out[o1, t, 0], out[o2, t, 0], out[o3, t, 0] = s0, s1, s2, s3

    signature = types.void(
        types.Array(types.float64, 3, "C", readonly=True),
        types.uint64[:, ::1],
        types.float64[:, ::1],
        from_dtype(np.dtype(dtype))[:, :, ::1],
    )
    return compiled(sum_along, signature, (width, dtype))
