"""Packs bases and a block into the arrays that the point kernels take."""

from math import prod

import numpy as np

from gridspline_cli.engine.arrays import Array, Floats, Indices, Points
from gridspline_cli.engine.kernels.locate import AXIS, BINS
from gridspline_cli.engine.kernels.points import point_kernel, sort_kernel
from gridspline_cli.engine.layout import Layout
from gridspline_cli.engine.weights import Basis

#: Sorting pays once the field outgrows the caches that processors commonly have.
_SORT_BYTES = 12 << 20
_SORT_POINTS = 4096
_TILE_CELLS = 8
_MOST_TILES = 1 << 15
_IN_ORDER = np.empty(0, np.int64)
_HUGE = np.finfo(np.float64).max


class Launcher:
    """One compiled sum over one block, ready to be called on points."""

    def __init__(
        self,
        layout: Layout,
        order: list[int],
        bases: tuple[Basis, ...],
        block: Array,
        held: tuple[int, ...],
    ) -> None:
        self.order, self.block = order, block  # the kernel has only the block's address
        self.kernel = point_kernel(layout)
        ordered = [bases[a] for a in order]
        self.axes, knots, guide = _axes(ordered)
        self.axes["held"] = [held[a] for a in order]
        self.axes["extent"] = [block.shape[a] for a in order]
        self.axes["stride"] = [block.strides[a] for a in order]
        rows = self.axes["stride"][:, None] * np.arange(layout.lanes)
        slices = _slices(block, len(bases), layout.packed)
        self.arguments = (slices, self.axes, knots, guide, *_tables(layout, ordered), rows)
        self.sorts = block.nbytes // max(len(slices), 1) > _SORT_BYTES

    def __call__(self, points: Points, out: Floats) -> None:
        """Fill `out[nu, point, slice]`. Points past the end nodes get NaN."""
        points, visit = tuple([points[a] for a in self.order]), _IN_ORDER
        if self.sorts and out.shape[1] >= _SORT_POINTS:
            visit = np.empty(out.shape[1], np.int64)
            sort_kernel(len(points))(self.axes, self._tiles(len(visit)), points, visit)
        self.kernel(*self.arguments, points, visit, out)

    def _tiles(self, count: int) -> Indices:
        tiles = -(-self.axes["extent"] // _TILE_CELLS)
        while prod(tiles.tolist()) > min(count, _MOST_TILES):
            widest = len(tiles) - 1 - tiles[::-1].argmax()
            tiles[widest] = (tiles[widest] + 1) // 2
        return tiles


def _axes(bases: list[Basis]) -> tuple[Array, Floats, Indices]:
    """The axes' records, and the knots and guides of the uneven ones."""
    records = np.zeros(len(bases), AXIS)
    knots, guides = [np.empty((0, 2))], [_IN_ORDER]
    for record, basis in zip(records, bases, strict=True):
        axis, pull = basis.axis, 0.5 * basis.nearest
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
        else:
            values |= {"knots": sum(map(len, knots)), "guide": sum(map(len, guides))}
            knots.append(np.column_stack([axis.knots, np.append(axis.near + pull, 0)]))
            # By the kernel's own arithmetic, so that rounding cannot put a point in a wrong bin.
            bins = ((axis.knots[1:-1] - axis.start) * (1 / axis.step) * BINS).astype(np.int64)
            edges = np.arange(axis.cells * BINS + 1)
            guides.append(np.searchsorted(np.minimum(bins, edges[-2]), edges))
        for name, value in values.items():
            record[name] = value
    return records, np.concatenate(knots), np.concatenate(guides)


def _tables(layout: Layout, bases: list[Basis]) -> tuple[Indices, Floats]:
    """Each slot's axis and place, and all their tables, padded to one degree and width."""
    tables = [bases[axis].table(order) for axis, order in layout.slots]
    starts = np.cumsum([0, *map(len, tables)])
    padded = np.zeros((starts[-1], layout.degree + 3, layout.lanes))
    for start, table in zip(starts, tables, strict=False):
        cells, rows, width = table.shape
        padded[start : start + cells, : rows - 2, :width] = table[:, :-2]
        padded[start : start + cells, -2:, :width] = table[:, -2:]
    slots = np.column_stack([[axis for axis, _ in layout.slots], starts[:-1] * padded[0].size])
    return slots, padded.ravel()


def _slices(block: Array, rank: int, packed: int) -> Indices:
    """The address of each slice of the block, or of each pack of them."""
    addresses = np.array([block.ctypes.data], np.int64)
    for axis in range(rank, block.ndim - (packed > 1)):
        addresses = np.add.outer(addresses, np.arange(block.shape[axis]) * block.strides[axis])
    return addresses.ravel()
