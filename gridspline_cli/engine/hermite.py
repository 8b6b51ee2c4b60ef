"""How a Hermite spline's derivatives are stored, so that it can use the grid splines' sums.

Along each axis a node's derivatives are consecutive entries: f0, f0', f1, f1', .. for a cubic. A
cell's stencil is then a run of neighbouring entries, as a grid spline's is.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np

from gridspline_cli.engine.arrays import Array, Nu


def orders_needed(entries: Sequence[int]) -> list[Nu]:
    """Every derivative that a node holds, given the number of orders along each axis."""
    return list(product(*map(range, entries)))


def interleaved(arrays: Sequence[Array], entries: dict[int, int]) -> Array:
    """One array in which each node's derivatives are consecutive entries along each axis.

    `entries` has the number of orders by axis; `arrays` follow `orders_needed`.
    """
    shape = [size * entries.get(axis, 1) for axis, size in enumerate(arrays[0].shape)]
    field = np.empty(shape, np.result_type(*{array.dtype for array in arrays}))
    for nu, array in zip(orders_needed(list(entries.values())), arrays, strict=True):
        index = [slice(None)] * field.ndim
        for (axis, step), order in zip(entries.items(), nu, strict=True):
            index[axis] = slice(order, None, step)
        field[tuple(index)] = array
    return field
