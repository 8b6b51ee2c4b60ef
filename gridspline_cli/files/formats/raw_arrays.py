"""Regions of an array that a file holds plainly, in C order, as an NPY file does.

Memory maps are avoided: their pages would count against the process whatever ``--memory`` says.
"""

from collections.abc import Iterator, Sequence
from itertools import product
from math import prod
from typing import Any

import numpy as np

from gridspline_cli.engine.arrays import Array
from gridspline_cli.fields.execution.tiling import Region, shape_of

#: Reading this many unwanted bytes costs about as much as one more seek and read from Python.
_SKIP_BYTES = 16 << 10
#: Enough to make the cost of a call negligible, and little beside a block.
_SCRATCH_BYTES = 4 << 20


def read_region(
    file: Any, start: int, shape: Sequence[int], dtype: np.dtype[Any], region: Region
) -> Array:
    """The values in `region` of the array that begins at byte `start`; `EOFError` if it is cut off.

    A region that cuts the last axes lies in many short runs of bytes. So the trailing axes that
    together take at most `_SKIP_BYTES` count as one *row*. Rows are read whole, many at once, into
    a scratch array, and cut there.
    """

    def filled(part: Region) -> Array:
        values = np.empty(shape_of(part), dtype)
        for offset, run in byte_runs(shape, part, values):
            file.seek(start + offset)
            if file.readinto(run) != len(run):
                raise EOFError("it ends within its values")
        return values

    row_axis = len(shape)  # the first axis of a row
    while row_axis > 1 and prod(shape[row_axis - 1 :]) * dtype.itemsize <= _SKIP_BYTES:
        row_axis -= 1
    row_shape = tuple(shape[row_axis:])
    if tuple(shape_of(region[row_axis:])) == row_shape:
        return filled(region)

    values = np.empty(shape_of(region), dtype)
    *outer, rows = region[:row_axis]
    whole_row = [slice(0, size) for size in row_shape]
    batch = _SCRATCH_BYTES // (prod(row_shape) * dtype.itemsize)
    for index in np.ndindex(values.shape[: len(outer)]):
        place = [slice(r.start + i, r.start + i + 1) for r, i in zip(outer, index, strict=True)]
        for first in range(rows.start, rows.stop, batch):
            scratch = filled((*place, slice(first, min(first + batch, rows.stop)), *whole_row))
            cut = scratch.reshape(-1, *row_shape)[:, *region[row_axis:]]
            values[index][first - rows.start :][:batch] = cut
    return values


def byte_runs(shape: Sequence[int], region: Region, values: Array) -> Iterator[tuple[int, Any]]:
    """Pair each unbroken run of a region's bytes in the file with the same bytes in `values`.

    `values` is contiguous, and has the region's shape. Each item is an offset from the start of
    the file's array, and a view of `values` to read into or to write. A run spans the last axis
    that the region cuts and the whole axes after it, so each index of the others has one.
    """
    if not values.size:
        return
    cut_axes = [axis for axis, size in enumerate(shape) if values.shape[axis] < size]
    run_axis = max(cut_axes, default=0)
    strides = [prod(shape[axis + 1 :]) * values.itemsize for axis in range(len(shape))]
    outer_offsets = [
        range(part.start * stride, part.stop * stride, stride)
        for part, stride in zip(region[:run_axis], strides, strict=False)
    ]
    run_start = region[run_axis].start * strides[run_axis] if region else 0
    runs = values.reshape(prod(map(len, outer_offsets)), -1).view(np.uint8)
    for offsets, run in zip(product(*outer_offsets), runs, strict=True):
        yield run_start + sum(offsets), run.data
