"""Packs bases and a block into the arrays that the point kernels take."""

import numpy as np

from gridspline_cli.engine.arrays import Array, Floats, Indices, Points, aligned
from gridspline_cli.engine.kernels.formula import horner, stencil_sums
from gridspline_cli.engine.kernels.locate import AXIS, BINS
from gridspline_cli.engine.kernels.points import sum_points
from gridspline_cli.engine.kernels.routines import routine
from gridspline_cli.engine.kernels.sorting import by_tile
from gridspline_cli.engine.layout import Layout
from gridspline_cli.engine.weights import Basis

#: Sorting pays once the field outgrows the caches that processors commonly have.
_SORT_BYTES = 12 << 20
_SORT_POINTS = 4096
_IN_ORDER = np.empty(0)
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
        ordered, degree = [bases[a] for a in order], max(basis.degree for basis in bases)
        self.order = order
        self.axes, knots, guide = _axes(ordered)
        self.axes["held"] = [held[a] for a in order]
        self.axes["extent"] = [block.shape[a] for a in order]
        self.axes["degree"] = degree
        tables = [_padded(ordered[a].table(k), degree, layout.lanes) for a, k in layout.slots]
        slots = [(a, t.ctypes.data) for (a, _), t in zip(layout.slots, tables, strict=True)]
        routines = routine(horner, layout.lanes, degree), routine(stencil_sums, *layout)
        self.arguments = (
            (*routines, layout.lanes, layout.packed),
            _slices(block, len(bases), layout.packed),
            np.array([block.strides[a] for a in order], np.int64),
            self.axes,
            knots,
            guide,
            np.array(slots, np.int64),
        )
        self.kept_alive = block, tables  # the kernel has only their addresses
        self.sorts = block.nbytes > _SORT_BYTES

    def __call__(self, points: Points, out: Floats) -> None:
        """Fill `out[nu, point, slice]`. Points past the end nodes get NaN."""
        ordered = [np.require(points[a], np.float64, "A") for a in self.order]
        origins = _IN_ORDER
        if self.sorts and out.shape[1] >= _SORT_POINTS:
            *ordered, origins = by_tile(self.axes, _places(ordered), out.shape[1]).T
        sum_points()(*self.arguments, _places(ordered), origins, out)


def _places(points: list[Floats]) -> Indices:
    return np.array([(x.ctypes.data, x.strides[0] // 8) for x in points], np.int64)


def _axes(bases: list[Basis]) -> tuple[Array, Floats, Indices]:
    """The axes' records, and the knots and guides of the uneven ones."""
    records = np.zeros(len(bases), AXIS)
    knots, guides = [np.empty(0)], [np.empty(0, np.int64)]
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
            knots.append(
                np.ravel([axis.knots[:-1], 1 / np.diff(axis.knots), axis.near + pull], "F")
            )
            # By the kernel's own arithmetic, so that rounding cannot put a point in a wrong bin.
            bins = ((axis.knots[1:-1] - axis.start) * (1 / axis.step) * BINS).astype(np.int64)
            edges = np.arange(axis.cells * BINS + 1)
            guides.append(np.searchsorted(np.minimum(bins, edges[-2]), edges))
        for name, value in values.items():
            record[name] = value
    return records, np.concatenate(knots), np.concatenate(guides)


def _padded(table: Floats, degree: int, lanes: int) -> Floats:
    """A table of this degree and width, with a spare cell, as Horner's rule on a node overruns."""
    cells, rows, width = table.shape
    padded = aligned((cells + 1, degree + 3, lanes))
    padded[...] = 0
    padded[:-1, : rows - 2, :width] = table[:, :-2]
    padded[:-1, -2:, :width] = table[:, -2:]
    # The overrun multiplies the next cell's lower powers by zero, so only its highest may be NaN.
    undefined = np.isnan(padded[:, 0, 0])
    padded[undefined, :degree] = 0
    padded[undefined, degree, :width] = np.nan
    return padded


def _slices(block: Array, rank: int, packed: int) -> Indices:
    """The address of each slice of the block, or of each pack of them."""
    addresses = np.array([block.ctypes.data], np.int64)
    for axis in range(rank, block.ndim - (packed > 1)):
        addresses = np.add.outer(addresses, np.arange(block.shape[axis]) * block.strides[axis])
    return addresses.ravel()
