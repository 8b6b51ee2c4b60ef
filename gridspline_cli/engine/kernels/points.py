"""The paper's *wrapper*, compiled: locate a batch of points, weigh them, fetch and sum."""

from typing import Any

import numpy as np
from numba import from_dtype, njit, types

from gridspline_cli.engine.arrays import Array, Floats, Indices, Points
from gridspline_cli.engine.kernels.cache import OPTIONS, compiled
from gridspline_cli.engine.kernels.formula import horner, stencil_sum
from gridspline_cli.engine.kernels.locate import AXIS, locate
from gridspline_cli.engine.layout import BATCH, Layout

_AXES = from_dtype(AXIS)[::1]
_INDICES = types.int64[::1]


def _points_type(rank: int) -> Any:
    return types.UniTuple(types.Array(types.float64, 1, "A", readonly=True, aligned=False), rank)


def point_kernel(layout: Layout) -> Any:
    """The kernel for this layout, which fills `out[nu, point, slice]`."""
    constants = repr(tuple(layout))
    rank, lanes, degree, packed = len(layout.widths), layout.lanes, layout.degree, layout.packed
    slot_count = len(layout.slots)

    def sum_points(
        slices: Indices,
        axes: Array,
        knots: Floats,
        guide: Indices,
        slots: Indices,
        table: Floats,
        rows: Indices,
        points: Points,
        visit: Indices,
        out: Floats,
    ) -> None:
        # `slices` holds addresses in the field, `slots` rows of (axis, place in `table`), `rows`
        # the offsets of an unbroken stencil, and `visit` the points' order, or nothing.
        index, offset = np.empty(BATCH, np.int64), np.empty(BATCH, np.int64)
        broken = np.empty(BATCH, np.bool_)
        fraction = np.empty((rank, BATCH))
        first, row = np.empty((rank, BATCH), np.int64), np.empty((rank, BATCH), np.int64)
        weights = np.empty((slot_count, BATCH, lanes))
        own_rows = np.empty((rank, lanes), np.int64)
        results, (pitch, spacing, _) = np.int64(out.ctypes.data), out.strides

        for begin in range(0, out.shape[1], BATCH):
            count = min(BATCH, out.shape[1] - begin)
            for b in range(count):
                index[b] = visit[np.uint64(begin + b)] if len(visit) else begin + b
                offset[b], broken[b] = 0, False
            for a in range(rank):
                axis, x = axes[a], points[a]
                for b in range(count):
                    fraction[a, b] = x[np.uint64(index[b])]
                locate(axis, knots, guide, count, fraction[a], first[a], row[a])
                held, room, stride = axis.held, axis.extent - axis.width, axis.stride
                for b in range(count):
                    local = first[a, b] - held
                    offset[b] += local * stride
                    broken[b] |= (local < 0) | (local > room)

            for slot in range(slot_count):
                a, base = np.uint64(slots[slot, 0]), slots[slot, 1]
                for b in range(count):
                    at, to = base + row[a, b] * (degree + 3) * lanes, (slot * BATCH + b) * lanes
                    f = fraction[a, b]
                    if f * (1 - f) == 0:  # on a node, whose exact weights end the table's row
                        horner(lanes, 0, table, at + (degree + 1 + (f > 0)) * lanes, f, weights, to)
                    else:
                        horner(lanes, degree, table, at, f - 0.5, weights, to)

            for s in range(len(slices)):
                field, target = slices[s], results + 8 * packed * s
                for b in range(count):
                    to = target + index[b] * spacing
                    if broken[b] or stencil_sum(
                        constants, False, field + offset[b], rows, weights, b, to, pitch
                    ):
                        _held_rows(axes, slots, first, b, own_rows, weights)
                        stencil_sum(constants, True, field, own_rows, weights, b, to, pitch)

    signature = types.void(
        _INDICES,
        _AXES,
        types.float64[:, ::1],
        _INDICES,
        types.int64[:, ::1],
        types.float64[::1],
        types.int64[:, ::1],
        _points_type(rank),
        _INDICES,
        types.float64[:, :, :],
    )
    return compiled(sum_points, signature, layout)


@njit(**OPTIONS)
def _held_rows(
    axes: Array, slots: Indices, first: Indices, b: int, rows: Indices, weights: Floats
) -> None:
    """Wrap a stencil round its seams, and take the weight from nodes that the block lacks."""
    for slot in range(len(slots)):
        a = np.uint64(slots[slot, 0])
        axis = axes[a]
        entry = first[a, b]
        while entry < 0:
            entry += axis.length
        for k in range(axis.width):
            if 0 <= entry - axis.held < axis.extent:
                rows[a, k] = (entry - axis.held) * axis.stride
            else:
                rows[a, k] = 0
                weights[slot, b, k] = 0
            entry = 0 if entry + 1 == axis.length else entry + 1


def sort_kernel(rank: int) -> Any:
    """The kernel that orders points by tile, so that neighbours find their nodes in the cache."""

    def sort_points(axes: Array, tiles: Indices, points: Points, visit: Indices) -> None:
        # A counting sort. Tiles are even in the coordinate, which is near enough on any axis.
        keys = np.empty(len(visit), np.uint16)
        for i in range(len(visit)):
            keys[i] = 0
        size = 1
        for a in range(rank):
            axis, x, count = axes[a], points[a], tiles[a]
            scale = axis.scale / axis.cells
            start, span = axis.start, count * axis.cells * axis.entries / axis.extent
            before = count * axis.held / axis.extent
            size *= count
            for i in range(len(visit)):
                share = (x[i] - start) * scale
                tile = (share - np.floor(share)) * span - before
                keys[i] = keys[i] * count + np.int32(min(tile, count - 1) if tile > 0 else 0)
        places = np.empty(size + 1, np.uint32)
        for key in range(size + 1):
            places[key] = 0
        for i in range(len(visit)):
            places[keys[i] + np.uint32(1)] += 1
        for key in range(size):
            places[key + 1] += places[key]
        for i in range(len(visit)):
            visit[places[keys[i]]] = i
            places[keys[i]] += 1

    return compiled(sort_points, types.void(_AXES, _INDICES, _points_type(rank), _INDICES), rank)
