"""The compiled sum at points (the paper's *wrapper*): locate, weigh, fetch and sum.

This is the twin of `engine/points`. Start at `Launcher`, near the end, which packs the axes and a
block of the field into plain arrays, and calls the Numba kernel `sum_points`. The kernel is the
same for all ranks, schemes and types. What depends on those, the weights and the sums, it leaves to
the generated loops (*routines*) of `point_routines`, which it calls by address.

Points are taken `BATCH` at a time. A batch goes through a list of *stages*, while its nodes are
still in the cache. A stage takes some of its points, finds their weights once, and calls its
routine on each slice of the block, such as each time and level. The usual stage sums all points.
Further ones sum narrower stencils, for points that met a missing node, or that have a *step*: they
lie where a curvilinear grid is rough, and must start at cubic (1) or linear (2).
"""

from collections.abc import Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numba import from_dtype, types

from gridspline_cli.engine import handover
from gridspline_cli.engine.arrays import CACHE_LINE, Array, Floats, Indices, Nu, Points, aligned
from gridspline_cli.engine.axis import Axis
from gridspline_cli.engine.kernels.jit import call, doubles, inner, kernel, prefetch
from gridspline_cli.engine.kernels.point_routines import corner_rule, horner, stencil_sums
from gridspline_cli.engine.kernels.routines import routine
from gridspline_cli.engine.variants import BATCH, PointStage, axis_order, point_variant
from gridspline_cli.engine.weights import Basis

# --- Locating: the twin of `Axis.locate`, for points among the nodes.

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
#: An uneven axis' *guide* divides it into equal bins, and names the first cell of each, so that a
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


# --- Sorting points into buckets of nearby cells, so that each finds its nodes in the cache.

#: A bucket's side, given enough points: about a stencil's width, and a cache line of float64.
_BUCKET_CELLS = 8
_MOST_BUCKETS = 1 << 15  # a key has 16 bits
#: Pairs of consecutive points that are looked at, to tell a track or a target grid from a scatter.
_SAMPLES = 64


def is_scattered(axes: Array, points: list[Floats]) -> bool:
    """Whether most points lie more than a bucket from the one before, so that sorting helps."""
    every = max(len(points[0]) // _SAMPLES, 1)
    with np.errstate(invalid="ignore", over="ignore"):
        jumps = [
            abs(x[1::every] - x[:-1:every]) * s for x, s in zip(points, axes["scale"], strict=True)
        ]
    return bool((np.max(jumps, axis=0) > _BUCKET_CELLS).mean() > 0.5)


def by_bucket(axes: Array, points: Indices, count: int) -> Floats:
    """The points, given as for `sum_points`, as rows of their coordinates and their old place."""
    buckets = -(-axes["extent"] // _BUCKET_CELLS)
    while prod(buckets.tolist()) > min(count, _MOST_BUCKETS):
        widest = len(buckets) - 1 - buckets[::-1].argmax()
        buckets[widest] = (buckets[widest] + 1) // 2
    keys, rows = np.zeros(count, np.uint16), np.empty((count, len(axes) + 1))
    sort_by_bucket()(axes, buckets, points, keys, np.zeros(buckets.prod() + 1, np.uint64), rows)
    return rows


@kernel(
    types.void(
        from_dtype(AXIS)[::1],
        types.int64[::1],
        types.int64[:, ::1],
        types.uint16[::1],
        types.uint64[::1],
        types.float64[:, ::1],
    )
)
def sort_by_bucket(
    axes: Array, buckets: Indices, points: Indices, keys: Array, places: Array, rows: Floats
) -> None:
    """A counting sort by `keys`, the buckets' numbers; `places` is where each one's next row goes.

    Buckets are even in the coordinate, which is near enough on any axis.
    """
    for a in range(len(axes)):
        axis, x, step, count = axes[a], doubles(points[a, 0]), points[a, 1], buckets[a]
        scale = axis.scale / axis.cells
        start, span = axis.start, count * axis.cells * axis.entries / axis.extent
        before = count * axis.held / axis.extent
        for i in range(len(keys)):
            along = (x[i * step] - start) * scale
            bucket = (along - np.floor(along)) * span - before
            keys[i] = keys[i] * count + np.int32(min(bucket, count - 1) if bucket > 0 else 0)
    for i in range(len(keys)):
        places[keys[i] + np.uint32(1)] += 1
    for key in range(len(places) - 1):
        places[key + 1] += places[key]
    for i in range(len(keys)):
        place = places[keys[i]]
        for a in range(len(axes)):
            rows[place, a] = doubles(points[a, 0])[i * points[a, 1]]
        rows[place, len(axes)] = i
        places[keys[i]] += 1


# --- The kernel.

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
    # By place among a stage's members; `point_routines.BatchArguments` explains most.
    members, out_offsets, nodes, broken, row = lists[2], lists[3], lists[4], lists[5], lists[6]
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
            if stage.mends or len(steps):  # list the points that this stage takes
                count = 0
                for b in range(size):
                    step = steps[np.uint64(places[b])] if len(steps) else 0
                    members[np.uint64(count)] = b
                    count += (step == stage.step) & (unfinished[b] >= stage.mends)
                if not count:
                    continue
            taken = everyone if count == size else members
            for b in range(count):
                out_offsets[b] = places[np.uint64(taken[b])] * point_stride
                nodes[b] = broken[b] = lacking[b] = 0

            # Along each axis: the stencil's first node, and its weights. A stencil is broken if it
            # crosses a periodic seam or the block's edge, so that its nodes are not evenly strided.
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

            # Whole stencils get the plain sum. Broken ones are listed in `hard` for the careful
            # one, and the plain sum appends any in which a zero weight may have met a missing node.
            plain, wholes, brokens = everyone, count, 0
            if any_broken:
                plain, wholes = whole, 0
                for b in range(count):
                    whole[np.uint64(wholes)], hard[np.uint64(brokens)] = b, b
                    wholes, brokens = wholes + 1 - broken[b], brokens + broken[b]
            again = hard[brokens:]
            for s in range(len(slices)):
                where = (slices[s], strides, weights, results + s * pack_stride, out_offsets)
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
                local = entry - held if entry >= held else entry - held + length
                if local < extent:
                    offsets[np.uint64(place + k)] = local * stride
                else:
                    offsets[np.uint64(place + k)] = 0
                    weights[(slot * BATCH + b) * lanes + k] = 0
                entry = 0 if entry + 1 == length else entry + 1


# --- Calling the kernel from Python.

#: Sorting costs a pass over the points, and scatters the writes of results. It pays once the block
#: outgrows the share of a last-level cache that processors commonly give a job, and once there are
#: enough points for neighbours to share nodes.
_SORT_BYTES = 12 << 20
_SORT_POINTS = 4096
_UNSORTED = np.empty(0)
_NO_STEPS = np.empty(0, np.uint8)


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

    The block's first axes are the bases', and along each it starts at the entry `held`; its other
    axes are the slices. `nus` are the derivatives that are wanted, as results of this `dtype`. The
    first stage has the widest stencils, and those that mend come last.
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
            generator = stencil_sums if task in ("sum", "mend") else corner_rule
            sums = routine(generator, task, dtype.str, *variant)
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
        """The points, sorted by bucket if that will be faster."""
        if (count := len(points[0])) <= BATCH:  # to copy so few is quicker than to find them
            rows = np.array([points[a] for a in self._order], np.float64)
            start = rows.ctypes.data
            addresses = np.array([(start + 8 * count * k, 1) for k in range(len(rows))], np.int64)
            return ArrangedPoints([rows], addresses, _UNSORTED)
        coordinates = [np.require(points[a], np.float64, "A") for a in self._order]
        axes, origins = self._axes[0], _UNSORTED
        pays = self._is_large and count >= _SORT_POINTS and is_scattered(axes, coordinates)
        if pays and handover.loaded(sort_by_bucket):
            *coordinates, origins = by_bucket(axes, _addresses(coordinates), count).T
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
