"""The paper's *wrapper*, compiled: locate a batch of points, weigh them, fetch and sum.

A batch goes through a list of *stages*, while its nodes are still in the cache. A stage takes some
of its points, finds their weights once, and calls its routine on each slice of the block. The usual
stage sums all points; further ones serve points with a step, and the tiers of the ladder.
"""

import numpy as np
from numba import from_dtype, types

from gridspline_cli.engine.arrays import CACHE_LINE, Array, Floats, Indices
from gridspline_cli.engine.kernels.cache import inner, kernel
from gridspline_cli.engine.kernels.intrinsics import call, doubles, prefetch
from gridspline_cli.engine.kernels.locate import AXIS, locate
from gridspline_cli.engine.variants import BATCH

#: A stage takes the points of this `step`; if it `mends`, only those that still lack a result.
#: `horner` and `sums` are the addresses of its routines, and `lanes` is their variant's.
STAGE = np.dtype([(name, "i8") for name in ("step", "mends", "horner", "sums", "lanes")])


@kernel(
    types.UniTuple(types.int64, 3)(
        from_dtype(STAGE)[::1],
        from_dtype(AXIS)[:, ::1],
        types.int64[:, :, ::1],
        types.float64[::1],
        types.int64[::1],
        types.int64[::1],
        types.int64[::1],
        types.int64[:, ::1],
        types.float64[:],
        types.Array(types.uint8, 1, "C", readonly=True),
        types.UniTuple(types.int64, 5),
        types.UniTuple(types.int64, 3),
    )
)
def sum_points(
    stages: Array,
    axes: Array,
    tables: Indices,
    knots: Floats,
    guide: Indices,
    slices: Indices,
    strides: Indices,
    points: Indices,
    origins: Floats,
    steps: Array,
    out: tuple[int, int, int, int, int],
    extent: tuple[int, int, int],
) -> tuple[int, int, int]:
    """Run the stages on some points, and write `out[nu, point, slice]`.

    `axes[stage, axis]`, `knots` and `guide` are `locate`'s. `tables[stage, slot]` is (axis, address
    of its table). `slices` has the address of each slice or pack of the block, and `strides` the
    block's. `points[axis]` is (address, stride in numbers) of the coordinates. If they were sorted,
    `origins` has each point's first place, by which `steps` and `out` go. Without steps, or without
    sorting, those arrays are empty.

    `out` is the results' address, their three strides, and the stride from one pack to the next.
    `extent` is the first point, the end, and 1 to stop at the first batch that lacks a result.

    Gives the first point that was not done, how many values the routines changed, and 1 if any
    result was at first not finite.
    """
    results, nu_stride, point_stride, slice_stride, pack_stride = out
    start, stop, stops_at_hole = extent
    rank, slots, most_lanes = axes.shape[1], tables.shape[1], stages[0].lanes
    numbers = np.empty((3 + slots * most_lanes) * BATCH)
    numbers = numbers[-np.int64(numbers.ctypes.data) % CACHE_LINE // 8 :]
    t, near, weights = numbers[:BATCH], numbers[BATCH : 2 * BATCH], numbers[2 * BATCH :]
    lists = np.empty((13 + rank, BATCH), np.int64)
    # By place in the batch: each point's place in `out`, and whether it still lacks a result.
    places, unfinished = lists[0], lists[1]
    # By place among a stage's members; `stencil.BatchArguments` explains most.
    members, spots, nodes, broken, row = lists[2], lists[3], lists[4], lists[5], lists[6]
    whole, hard, scratch, lacking, first = lists[7], lists[8], lists[9], lists[10], lists[13:]
    everyone, changed = lists[11], lists[12]
    offsets = np.empty(BATCH * rank * most_lanes, np.int64)
    changed[0] = holes = 0
    for b in range(BATCH):
        everyone[b] = b

    for begin in range(start, stop, BATCH):
        size, any_lacking = min(BATCH, stop - begin), 0
        for b in range(size):
            places[b] = np.int64(origins[np.uint64(begin + b)]) if len(origins) else begin + b
            unfinished[b] = 0
        for number in range(len(stages)):
            stage, count = stages[number], size
            if stage.mends and not any_lacking:
                break
            if stage.mends or len(steps):
                count = 0
                for b in range(size):
                    step = steps[np.uint64(places[b])] if len(steps) else 0
                    members[np.uint64(count)] = b
                    count += (step == stage.step) & (unfinished[b] >= stage.mends)
                if not count:
                    continue
            taken = everyone if count == size else members
            for b in range(count):
                spots[b] = places[np.uint64(taken[b])] * point_stride
                nodes[b] = broken[b] = lacking[b] = 0

            any_broken = 0
            for a in range(rank):
                axis, x, spacing = axes[number, a], doubles(points[a, 0]), points[a, 1]
                if count == size and spacing == 1:
                    for b in range(count):
                        t[b] = x[begin + b]
                else:
                    for b in range(count):
                        t[b] = x[(begin + taken[b]) * spacing]
                # The processor does not foresee the next batch from bursts this short.
                for b in range(0, BATCH, CACHE_LINE // 8):
                    prefetch(points[a, 0] + 8 * (begin + BATCH + b) * spacing)
                locate(axis, knots, guide, count, t, near, first[a], row)
                held, room, stride = axis.held, axis.extent - axis.width, strides[a]
                for b in range(count):
                    local = first[a, b] - held
                    nodes[b] += local * stride
                    broken[b] |= (local < 0) | (local > room)
                    any_broken |= broken[b]
                for slot in range(slots):
                    if tables[number, slot, 0] == a:
                        own = weights[slot * BATCH * stage.lanes :]
                        call(stage.horner, (count, tables[number, slot, 1], row, t, own))

            plain, wholes, brokens = everyone, count, 0
            if any_broken:
                plain, wholes = whole, 0
                for b in range(count):
                    whole[np.uint64(wholes)], hard[np.uint64(brokens)] = b, b
                    wholes, brokens = wholes + 1 - broken[b], brokens + broken[b]
            again = hard[brokens:]
            for s in range(len(slices)):
                where = (slices[s], strides, weights, results + s * pack_stride, spots)
                rest = (*where, nu_stride, slice_stride, scratch, lacking, changed)
                hards = brokens + call(stage.sums, (False, wholes, plain, nodes, again, *rest))
                if hards:
                    new = hard[brokens if s else 0 : hards]  # broken ones keep their offsets
                    lanes = stage.lanes
                    _offsets(
                        axes[number], strides, tables[number], first, new, lanes, offsets, weights
                    )
                    call(stage.sums, (True, hards, hard, offsets, again, *rest))

            for b in range(count):
                any_lacking |= lacking[b]
            if any_lacking and stops_at_hole:
                return begin, 0, 1
            if any_lacking:
                holes = 1
                for b in range(count):
                    unfinished[np.uint64(taken[b])] = lacking[b]
    return stop, changed[0], holes


@inner
def _offsets(
    axes: Array,
    strides: Indices,
    tables: Indices,
    first: Indices,
    points: Indices,
    lanes: int,
    offsets: Indices,
    weights: Floats,
) -> None:
    """List the nodes of these points for a careful sum, as `offsets[b, axis, lanes]`.

    Stencils are wrapped round their seams, and a node that the block lacks loses its weight.
    """
    for slot in range(len(tables)):
        a = tables[slot, 0]
        axis, stride = axes[a], strides[a]
        held, extent, length = axis.held, axis.extent, axis.length
        for b in points:
            entry, place = first[np.uint64(a), np.uint64(b)], (b * len(axes) + a) * lanes
            while entry < 0:
                entry += length
            for k in range(axis.width):
                if 0 <= entry - held < extent:
                    offsets[np.uint64(place + k)] = (entry - held) * stride
                else:
                    offsets[np.uint64(place + k)] = 0
                    weights[(slot * BATCH + b) * lanes + k] = 0
                entry = 0 if entry + 1 == length else entry + 1
