"""The compiled twin of ``Axis.locate``, for points among the nodes."""

from typing import Any

import numpy as np
from numba import njit

from gridspline_cli.engine.arrays import Floats, Indices
from gridspline_cli.engine.kernels.cache import OPTIONS

#: An axis as the kernels see it. The block holds `extent` entries from `held`, `stride` bytes
#: apart. An uneven axis has its knots and its guide at those places in the shared arrays.
AXIS = np.dtype(
    [(name, "f8") for name in ("start", "scale", "low", "high", "near", "period")]
    + [(name, "i8") for name in ("cells", "lead", "last_first", "entries", "width", "length")]
    + [(name, "i8") for name in ("held", "extent", "stride", "knots", "guide")]
)
#: An uneven axis' guide has this many equal bins for each cell, each naming its first cell.
BINS = 4


@njit(**OPTIONS)
def locate(
    axis: Any, knots: Floats, guide: Indices, count: int, x: Floats, first: Indices, row: Indices
) -> None:
    """Turn each `x` into its fraction, and find its stencil's first entry and its table's row.

    A point past the end nodes gets NaN. There are no branches, so that even axes vectorise.
    """
    start, scale, low, high, period = axis.start, axis.scale, axis.low, axis.high, axis.period
    cells, lead, last_first, entries = axis.cells, axis.lead, axis.last_first, axis.entries
    periodic, even, near = period > 0, axis.knots < 0, axis.near
    turns = 1 / cells if periodic else 0.0
    if not even:
        _search(axis, knots, guide, count, x, row)
    for b in range(count):
        if even:
            inside = (x[b] >= low) & (x[b] <= high)
            position = (x[b] - start) * scale if inside else 0.0
            position -= cells * np.floor(position * turns)
            whole = min(max(np.floor(position), 0.0), cells - 1.0)
            cell, fraction = np.int64(whole), position - whole if inside else np.nan
        else:
            cell, fraction = row[b], x[b]
        up = fraction >= 1 - near
        fraction = 0.0 if up | (fraction <= near) else fraction
        cell += up
        end = cell == cells
        cell = (0 if periodic else cells - 1) if end else cell
        x[b] = 1.0 if end & (not periodic) else fraction
        node = cell - lead if periodic else min(max(cell - lead, 0), last_first)
        first[b] = node * entries
        row[b] = cell - node if even else cell


@njit(**OPTIONS)
def _search(axis: Any, knots: Floats, guide: Indices, count: int, x: Floats, cell: Indices) -> None:
    """Cell and fraction on an uneven axis. `knots` has rows of position and nearness."""
    start, scale, low, high, period = axis.start, axis.scale, axis.low, axis.high, axis.period
    base, guide_base, bins = axis.knots, axis.guide, axis.cells * BINS
    turns = 1 / period if period > 0 else 0.0
    for b in range(count):
        inside = (x[b] >= low) & (x[b] <= high)
        at = x[b] if inside else start
        at -= period * np.floor((at - start) * turns)
        slot = np.uint64(guide_base + np.int64(min(max((at - start) * scale * BINS, 0), bins - 1)))
        below, above = guide[slot], guide[slot + np.uint64(1)]
        while above - below > 1:
            middle = (below + above + 1) >> 1
            below, above = (middle, above) if knots[base + middle, 0] <= at else (below, middle - 1)
        found = above if knots[np.uint64(base + above), 0] <= at else below
        k = np.uint64(base + found)
        left, near = knots[k, 0], knots[k, 1]
        fraction = (at - left) / (knots[k + np.uint64(1), 0] - left)
        fraction = 1.0 if fraction >= 1 - near else 0.0 if fraction <= near else fraction
        cell[b], x[b] = found, fraction if inside else np.nan
