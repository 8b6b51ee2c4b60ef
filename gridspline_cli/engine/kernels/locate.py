"""The compiled twin of ``Axis.locate``, for points among the nodes."""

from typing import Any

import numpy as np

from gridspline_cli.engine.arrays import Floats, Indices
from gridspline_cli.engine.kernels.cache import inner

#: An axis as the kernels see it. The block holds `extent` entries from `held`. An uneven axis
#: has its knots and its guide at those places in the shared arrays.
AXIS = np.dtype(
    [(name, "f8") for name in ("start", "scale", "low", "high", "near", "period")]
    + [(name, "i8") for name in ("cells", "lead", "last_first", "entries", "width", "length")]
    + [(name, "i8") for name in ("held", "extent", "degree", "knots", "guide")]
)
#: An uneven axis' guide has this many equal bins for each cell, each naming its first cell.
BINS = 4


@inner
def locate(
    axis: Any,
    knots: Floats,
    guide: Indices,
    count: int,
    x: Floats,
    near: Floats,
    first: Indices,
    row: Indices,
) -> None:
    """Find each stencil's first entry and its table's row, and turn `x` into Horner's variable.

    A point past the end nodes gets NaN. There are no branches, so that the loops vectorise.
    """
    start, scale, low, high, period = axis.start, axis.scale, axis.low, axis.high, axis.period
    cells, lead, last_first, entries = axis.cells, axis.lead, axis.last_first, axis.entries
    periodic, even, degree = period > 0, axis.knots < 0, axis.degree
    if even:
        turns, slack = 1 / cells if periodic else 0.0, axis.near
        for b in range(count):
            position = (x[b] - start) * scale if (x[b] >= low) & (x[b] <= high) else np.nan
            position -= cells * np.floor(position * turns)
            whole = min(np.floor(position), cells - 1.0) if position > 0 else 0.0
            row[b], x[b], near[b] = np.int64(whole), position - whole, slack
    else:
        turns = 1 / period if periodic else 0.0
        for b in range(count):
            at = x[b] if (x[b] >= low) & (x[b] <= high) else np.nan
            at -= period * np.floor((at - start) * turns)
            position = (at - start) * scale * BINS
            row[b], x[b] = np.int64(min(position, cells * BINS - 1.0) if position > 0 else 0.0), at
        _search(knots[axis.knots :], guide[axis.guide :], count, x, near, row)
    for b in range(count):
        up = x[b] >= 1 - near[b]
        on_node, cell = up | (x[b] <= near[b]), row[b] + up
        end = cell == cells
        cell = (0 if periodic else cells - 1) if end else cell
        node = cell - lead if periodic else min(max(cell - lead, 0), last_first)
        first[b] = node * entries
        # On a node, the variable is 0 and the constant term is a row of that node's exact weights.
        exact = degree + 1 + (end & (not periodic)) if on_node else 0
        row[b] = (cell - node if even else cell) * (degree + 3) + exact
        x[b] = 0.0 if on_node else x[b] - 0.5


@inner
def _search(
    knots: Floats, guide: Indices, count: int, x: Floats, near: Floats, cell: Indices
) -> None:
    """Turn bins into cells, and `x` into fractions. A knot is its position, 1 / width and near."""
    for b in range(count):
        at = x[b]
        below, above = guide[np.uint64(cell[b])], guide[np.uint64(cell[b] + 1)]
        while above - below > 1:
            middle = (below + above + 1) >> 1
            below, above = (middle, above) if knots[3 * middle] <= at else (below, middle - 1)
        found = below + (above - below) * (knots[np.uint64(3 * above)] <= at)
        cell[b], near[b] = found, knots[np.uint64(3 * found + 2)]
        x[b] = (at - knots[np.uint64(3 * found)]) * knots[np.uint64(3 * found + 1)]
