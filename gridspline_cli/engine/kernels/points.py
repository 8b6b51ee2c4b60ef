"""The paper's *wrapper*, compiled: locate a batch of points, weigh them, fetch and sum."""

import numpy as np
from numba import from_dtype, types

from gridspline_cli.engine.arrays import CACHE_LINE, Array, Floats, Indices
from gridspline_cli.engine.kernels.cache import inner, kernel
from gridspline_cli.engine.kernels.locate import AXIS, locate
from gridspline_cli.engine.kernels.routines import call, doubles, prefetch
from gridspline_cli.engine.layout import BATCH


@kernel(
    types.void(
        types.UniTuple(types.int64, 4),
        types.int64[::1],
        types.int64[::1],
        from_dtype(AXIS)[::1],
        types.float64[::1],
        types.int64[::1],
        types.int64[:, ::1],
        types.int64[:, ::1],
        types.float64[:],
        types.float64[:, :, :],
    )
)
def sum_points(
    variant: tuple[int, int, int, int],
    slices: Indices,
    strides: Indices,
    axes: Array,
    knots: Floats,
    guide: Indices,
    slots: Indices,
    points: Indices,
    origins: Floats,
    out: Floats,
) -> None:
    """Fill `out[nu, point, slice]`.

    `slices` holds addresses in the field, `slots` rows of (axis, address of its table), `points`
    rows of (address, step) of the coordinates, and `origins`, if the points were sorted, the place
    that each had before.
    """
    horner, sums, lanes, packed = variant
    rank, results, (pitch, spacing, _) = len(axes), np.int64(out.ctypes.data), out.strides
    numbers = np.empty((3 + len(slots) * lanes) * BATCH)
    numbers = numbers[-np.int64(numbers.ctypes.data) % CACHE_LINE // 8 :]
    t, near, weights = numbers[:BATCH], numbers[BATCH : 2 * BATCH], numbers[2 * BATCH :]
    lists = np.empty((7 + rank, BATCH), np.int64)
    spot, start, broken, row = lists[0], lists[1], lists[2], lists[3]
    whole, hard, failed, first = lists[4], lists[5], lists[6], lists[7:]
    offsets = np.empty((BATCH, rank, lanes), np.int64)

    for begin in range(0, out.shape[1], BATCH):
        count = min(BATCH, out.shape[1] - begin)
        for b in range(count):
            place = np.int64(origins[np.uint64(begin + b)]) if len(origins) else begin + b
            spot[b], start[b], broken[b] = place * spacing, 0, 0
        for a in range(rank):
            axis, x, step = axes[a], doubles(points[a, 0]), points[a, 1]
            for b in range(count):
                t[b] = x[(begin + b) * step]
            # The processor does not foresee the next batch from bursts this short.
            for b in range(0, BATCH, CACHE_LINE // 8):
                prefetch(points[a, 0] + 8 * (begin + BATCH + b) * step)
            locate(axis, knots, guide, count, t, near, first[a], row)
            held, room, stride = axis.held, axis.extent - axis.width, strides[a]
            for b in range(count):
                local = first[a, b] - held
                start[b] += local * stride
                broken[b] |= (local < 0) | (local > room)
            for slot in range(len(slots)):
                if slots[slot, 0] == a:
                    call(horner, (count, slots[slot, 1], row, t, weights[slot * BATCH * lanes :]))

        # A broken stencil, which crosses a seam or the block's edge, must be summed with care.
        wholes = brokens = 0
        for b in range(count):
            whole[np.uint64(wholes)], hard[np.uint64(brokens)] = b, b
            wholes, brokens = wholes + 1 - broken[b], brokens + broken[b]
        again = hard[brokens:]
        for s in range(len(slices)):
            rest = (slices[s], strides, weights, results + 8 * packed * s, spot, pitch, failed)
            hards = brokens + call(sums, (False, wholes, whole, start, again, *rest))
            if hards:
                new = hard[brokens if s else 0 : hards]
                _offsets(axes, strides, slots, first, new, offsets, weights)
                call(sums, (True, hards, hard, offsets, again, *rest))


@inner
def _offsets(
    axes: Array,
    strides: Indices,
    slots: Indices,
    first: Indices,
    points: Indices,
    offsets: Indices,
    weights: Floats,
) -> None:
    """Wrap stencils round their seams, and take the weight from nodes that the block lacks."""
    lanes = offsets.shape[2]
    for slot in range(len(slots)):
        a = np.uint64(slots[slot, 0])
        axis, stride = axes[a], strides[a]
        held, extent, length = axis.held, axis.extent, axis.length
        for point in points:
            b = np.uint64(point)
            entry = first[a, b]
            while entry < 0:
                entry += length
            for k in range(axis.width):
                if 0 <= entry - held < extent:
                    offsets[b, a, k] = (entry - held) * stride
                else:
                    offsets[b, a, k] = 0
                    weights[(slot * BATCH + point) * lanes + k] = 0
                entry = 0 if entry + 1 == length else entry + 1
