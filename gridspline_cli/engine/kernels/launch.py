"""Packs bases and a block into the arrays that the point kernel takes, and calls it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridspline_cli.engine import handover
from gridspline_cli.engine.arrays import Array, Floats, Indices, Nu, Points, aligned
from gridspline_cli.engine.kernels.corners import corner_rule
from gridspline_cli.engine.kernels.formula import horner, stencil_sums
from gridspline_cli.engine.kernels.locate import axis_records
from gridspline_cli.engine.kernels.points import STAGE, sum_points
from gridspline_cli.engine.kernels.routines import routine
from gridspline_cli.engine.kernels.sorting import by_tile, is_scattered, sort_by_tile
from gridspline_cli.engine.variants import PointStage, axis_order, point_variant

#: Sorting costs a pass over the points, and scatters the writes of results. It pays once the block
#: outgrows the share of a last-level cache that processors commonly give a job, and once there are
#: enough points for neighbours to share nodes.
_SORT_BYTES = 12 << 20
_SORT_POINTS = 4096
_UNSORTED = np.empty(0)
_NO_STEPS = np.empty(0, np.uint8)
_GENERATORS = {
    "sum": stencil_sums,
    "mend": stencil_sums,
    "partial": corner_rule,
    "clip": corner_rule,
}


class ArrangedPoints(NamedTuple):
    """Points in the order in which the kernel takes them, for any `Launcher` of one block."""

    #: The coordinates, which must outlive the call, and `sum_points`' `points` and `origins`.
    coordinates: list[Floats]
    addresses: Indices
    origins: Floats


class LaunchReport(NamedTuple):
    """What a run of the kernel did."""

    #: The first point that was not done.
    stopped: int
    #: How many values were mended, filled or clipped.
    changed: int
    #: Whether any sum of the first tier was not finite.
    met_hole: bool


class Launcher:
    """Some stages over one block, loaded or compiled, and ready to be run on points.

    The block is as for `PointSum`. The first stage has the widest stencils, and those that mend
    come last. Results will be of this `dtype`.
    """

    def __init__(
        self,
        stages: Sequence[PointStage],
        block: Array,
        held: tuple[int, ...],
        nus: tuple[Nu, ...],
        dtype: np.dtype[np.floating],
    ) -> None:
        self._order = order = axis_order(block, len(held))
        axes, knots, guide = axis_records([stage.bases[a] for stage in stages for a in order])
        self._axes = axes = axes.reshape(len(stages), len(order))
        axes["held"], axes["extent"] = [held[a] for a in order], [block.shape[a] for a in order]
        self._kept_alive = [block]  # the kernel has only addresses
        records, tables = [], []
        for (bases, task, step), own_axes in zip(stages, axes, strict=True):
            variant = point_variant(bases, block, nus)
            own_axes["degree"] = degree = max(basis.degree for basis in bases)
            for axis, derivative in variant.slots:
                table = _padded(bases[order[axis]].table(derivative), degree, variant.lanes)
                self._kept_alive.append(table)
                tables.append((axis, table.ctypes.data))
            weights = routine(horner, variant.lanes, degree)
            sums = routine(_GENERATORS[task], task, dtype.str, *variant)
            records.append((step, task == "mend", weights, sums, variant.lanes))
        self._packed = variant.packed
        self._kernel = sum_points()
        self._arguments = (
            np.array(records, STAGE),
            axes,
            np.array(tables, np.int64).reshape(len(stages), -1, 2),
            knots,
            guide,
            _slice_addresses(block, len(order), self._packed),
            np.array([block.strides[a] for a in order], np.int64),
        )
        self._is_large = block.nbytes > _SORT_BYTES

    def arranged(self, points: Points) -> ArrangedPoints:
        """The points, sorted by tile if that will be faster."""
        coordinates = [np.require(points[a], np.float64, "A") for a in self._order]
        count, axes, origins = len(points[0]), self._axes[0], _UNSORTED
        pays = self._is_large and count >= _SORT_POINTS and is_scattered(axes, coordinates)
        if pays and handover.loaded(sort_by_tile):
            *coordinates, origins = by_tile(axes, _addresses(coordinates), count).T
        return ArrangedPoints(coordinates, _addresses(coordinates), origins)

    def run(
        self,
        points: ArrangedPoints,
        out: Array,
        steps: Array | None = None,
        start: int = 0,
        stop_at_hole: bool = False,
    ) -> LaunchReport:
        """Run the stages on `out[nu, point, slice]`, for the arranged points from `start` on.

        Points past the end nodes get NaN. `stop_at_hole` ends the run, at or before the first point
        with a result that is not finite, so that a launcher with more stages can take over.
        """
        stopped, changed, met_hole = self._kernel(
            *self._arguments,
            points.addresses,
            points.origins,
            _NO_STEPS if steps is None else np.ascontiguousarray(steps, np.uint8),
            (out.ctypes.data, *out.strides, out.strides[2] * self._packed),
            (start, out.shape[1], int(stop_at_hole)),
        )
        return LaunchReport(stopped, changed, bool(met_hole))


def _addresses(points: list[Floats]) -> Indices:
    return np.array([(x.ctypes.data, x.strides[0] // 8) for x in points], np.int64)


def _padded(table: Floats, degree: int, lanes: int) -> Floats:
    """A table (see `engine.tables`) as `horner` reads it: `[cell, degree + 3, lanes]`.

    Zeros fill the higher powers and the spare lanes. For a point on a node, Horner's rule starts at
    the row of that node's weights, with a variable of zero. It overruns into the next cell's lower
    powers, so those must be finite, and a spare cell follows the last.
    """
    cells, rows, width = table.shape
    padded = aligned((cells + 1, degree + 3, lanes))
    padded[...] = 0
    padded[:-1, : rows - 2, :width] = table[:, :-2]
    padded[:-1, -2:, :width] = table[:, -2:]
    if (undefined := np.isnan(padded[:, 0, 0])).any():
        padded[undefined, :degree] = 0
        padded[undefined, degree, :width] = np.nan
    return padded


def _slice_addresses(block: Array, rank: int, packed: int) -> Indices:
    """The address of each slice of the block, or of each pack of them."""
    addresses = np.array([block.ctypes.data], np.int64)
    for axis in range(rank, block.ndim - 1 if packed > 1 else block.ndim):
        addresses = np.add.outer(addresses, np.arange(block.shape[axis]) * block.strides[axis])
    return addresses.ravel()
