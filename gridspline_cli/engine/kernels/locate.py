"""The compiled twin of ``Axis.locate``, for points among the nodes, and its view of an axis."""

from typing import Any

import numpy as np

from gridspline_cli.engine.arrays import Array, Floats, Indices
from gridspline_cli.engine.axis import Axis
from gridspline_cli.engine.kernels.cache import inner
from gridspline_cli.engine.weights import Basis

_HUGE = np.finfo(np.float64).max

#: An axis as the kernels see it.
AXIS = np.dtype(
    [
        ("start", "f8"),
        ("scale", "f8"),  # 1 / the mean width of a cell
        ("low", "f8"),  # points below `low` or above `high` are past the end nodes
        ("high", "f8"),
        ("near", "f8"),  # `Axis.near` of an even axis
        ("period", "f8"),  # or 0
        ("cells", "i8"),
        ("lead", "i8"),  # the nodes of a centred stencil that come before its cell
        ("last_first", "i8"),  # the first node of the last stencil
        ("entries", "i8"),  # these three are the `Basis`'
        ("width", "i8"),
        ("length", "i8"),
        ("held", "i8"),  # the block holds `extent` entries, from `held` on
        ("extent", "i8"),
        ("degree", "i8"),  # of the padded tables
        ("knots", "i8"),  # where an uneven axis begins in the shared `knots`; -1 if it is even
        ("guide", "i8"),  # and in the shared `guide`
    ]
)
#: An uneven axis' *guide* cuts it into equal bins, and names the first cell of each, so that a
#: search starts near its end. With this many bins a cell, a bin meets at most two cells unless they
#: are under a quarter of the mean width, and then one comparison decides.
BINS = 4


def axis_records(bases: list[Basis]) -> tuple[Array, Floats, Indices]:
    """An `AXIS` for each basis, but for what depends on the block; and `knots` and `guide`."""
    records = np.zeros(len(bases), AXIS)
    knots, guides = [np.empty(0)], [np.empty(0, np.int64)]
    starts: dict[tuple[Axis, float], dict[str, int]] = {}  # the bases of one axis share its knots
    for record, basis in zip(records, bases, strict=True):
        axis, pull = basis.axis, 0.5 if basis.nearest else 0.0
        below, above = axis.allowance
        values = {
            "start": axis.start,
            "scale": 1 / axis.step,
            "low": -_HUGE if axis.period else axis.start - below,
            "high": _HUGE if axis.period else axis.stop + above,
            "period": axis.period or 0,
            "cells": axis.cells,
            "lead": basis.q // 2 - 1,
            "last_first": max(axis.size - basis.q, 0),
            "entries": basis.entries,
            "width": basis.width,
            "length": basis.length,
        }
        if axis.knots is None:
            values |= {"near": axis.near + pull, "knots": -1}
        elif (axis, pull) in starts:
            values |= starts[axis, pull]
        else:
            starts[axis, pull] = {"knots": sum(map(len, knots)), "guide": sum(map(len, guides))}
            values |= starts[axis, pull]
            columns = [axis.knots[:-1], 1 / np.diff(axis.knots), axis.near + pull]
            knots.append(np.ravel(columns, "F"))
            # By the kernel's own arithmetic, so that rounding cannot put a point in a wrong bin.
            bins = ((axis.knots[1:-1] - axis.start) * (1 / axis.step) * BINS).astype(np.int64)
            edges = np.arange(axis.cells * BINS + 1)
            guides.append(np.searchsorted(np.minimum(bins, edges[-2]), edges))
        for name, value in values.items():
            record[name] = value
    return records, np.concatenate(knots), np.concatenate(guides)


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

    Each array has `count` points; `near` is only room to work in. Indices are cast to uint64 to
    spare Numba's test for negative ones.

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
