"""The overlaps of two grids of polygons, and the means that come of them.

Both grids are divided into *patches* of cells, whose corners are made on need, so neither is ever
held whole. Patches are paired by their bounding boxes, and within a pair a tree of boxes leads from
each old cell to the new ones that it may touch.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from itertools import product
from math import prod, sqrt
from typing import Any, NamedTuple

import numpy as np

from gridspline_cli.engine import handover
from gridspline_cli.engine.arrays import Array, Floats, Indices
from gridspline_cli.engine.overlaps import clipping
from gridspline_cli.engine.overlaps.limits import Limits
from gridspline_cli.engine.threads import in_threads, ranges

#: The cells along a patch's side, and the patches of the new grid whose quads are kept: 3 MB each.
_PATCH_SIDE, _KEPT_PATCHES = 128, 16
#: What compiling saves on each quad or overlap.
_ITEM_SECONDS = 1e-4
#: Less than this part of an old cell is not left over, but lost in rounding.
_LEFT_OVER = 1e-8


def _loop(function: Callable[..., Any], count: int, variant: object = None) -> Callable[..., Any]:
    """One of `clipping`'s loops: compiled, if that pays for so many items."""

    def loader() -> Callable[..., Any]:
        from gridspline_cli.engine.kernels.overlaps import polygon_loop

        return polygon_loop(function, variant)

    return handover.load("polygons", count * _ITEM_SECONDS, loader) or function


class Patch(NamedTuple):
    """Some cells as convex quads, in an order that keeps neighbours together."""

    #: For each quad: the flat index of its cell in the grid, its vertices and its moments.
    cells: Indices
    quads: Floats
    moments: Floats
    #: The quads' boxes, and then those of each higher level of their tree, which begin at `levels`.
    boxes: Floats
    levels: Indices


@dataclass(frozen=True, eq=False)
class Polygons:
    """The cells of a 2-D grid.

    `corners` takes a span of rows and one of columns. It gives the vertices of quads, as
    `[j, i, 4, 3]`, with the row of each j and the column of each i: a cell with curved sides is
    several quads. A cell with no place, or one that only repeats another, has NaN.
    """

    shape: tuple[int, int]
    on_sphere: bool
    corners: Callable[[slice, slice], tuple[Floats, Indices, Indices]]
    #: The flat indices of the cells that repeat others, ascending, and of those others: `[2,
    #: cell]`.
    repeats: Indices

    def patch(self, rows: slice, columns: slice) -> Patch:
        """The quads of some cells, with their tree."""
        corners, row_of, column_of = self.corners(rows, columns)
        order = np.argsort(_z_order(*corners.shape[:2]))
        corners, room = corners.reshape(-1, 4, 3).take(order, axis=0), 2 * len(order)
        quads, origins = np.empty((room, 4, 3)), np.empty(room, np.int64)
        boxes, moments = np.empty((room, 6)), np.empty((room, 4))
        make = _loop(clipping.make_convex, len(order))
        made = slice(make(corners, self.on_sphere, quads, origins, boxes, moments))
        tree = [boxes[made]]
        while len(tree[-1]) > 1:
            tree.append(_parents(tree[-1]))
        cells = np.add.outer(row_of * self.shape[1], column_of).ravel()[order[origins[made]]]
        levels = np.cumsum([0, *map(len, tree)])
        return Patch(cells, quads[made], moments[made], np.concatenate(tree), levels)

    def box(self, rows: slice, columns: slice) -> Floats:
        """A box that holds the root of these cells' `patch`, at much less cost; or else NaN."""
        corners = np.moveaxis(self.corners(rows, columns)[0].reshape(-1, 4, 3), (2, 1), (0, 1))
        corners = np.ascontiguousarray(corners)
        sizes = np.square(corners[:, 2:] - corners[:, :2]).sum(axis=(0, 1))
        bulge = np.fmax.reduce(sizes) / 3 if self.on_sphere else 0
        flat = corners.reshape(3, -1)
        return np.r_[np.fmin.reduce(flat, 1) - bulge, np.fmax.reduce(flat, 1) + bulge]

    def areas(self, rows: slice, columns: slice) -> Floats:
        """The areas of some cells, `[j, i]`. A cell with no place, or a copy, has none."""
        areas = np.zeros((rows.stop - rows.start, columns.stop - columns.start))
        for y, x in product(*(ranges(size, _PATCH_SIDE) for size in areas.shape)):
            pairs = (rows, y), (columns, x)
            patch = self.patch(*(slice(a.start + b.start, a.start + b.stop) for a, b in pairs))
            j, i = np.divmod(patch.cells, self.shape[1])
            np.add.at(areas, (j - rows.start, i - columns.start), patch.moments[:, 0])
        return areas

    @cached_property
    def usual_area(self) -> float:
        """The median area of a cell, as some rows show it."""
        rows = np.unique(np.linspace(0, self.shape[0] - 1, 7)[1:-1].astype(int)).tolist()
        patches = [self.patch(slice(j, j + 1), slice(0, self.shape[1])) for j in rows]
        cells = np.unique(np.concatenate([p.cells for p in patches]), return_inverse=True)[1]
        areas = np.bincount(cells, np.concatenate([p.moments[:, 0] for p in patches]))
        return float(np.median(areas)) if len(areas) else 1.0


def _parents(boxes: Floats) -> Floats:
    """The next level of a tree: a box around each few of these."""
    flip = np.repeat([1, -1], 3)  # so that both ends of a box are minima
    parents = boxes[:: clipping.BRANCHES] * flip
    for k in range(1, clipping.BRANCHES):
        children = boxes[k :: clipping.BRANCHES] * flip
        np.minimum(parents[: len(children)], children, out=parents[: len(children)])
    return parents * flip


def _z_order(rows: int, columns: int) -> Indices:
    """A key for each flat index of a grid, whose ascending order crosses the grid by squares.

    >>> _z_order(2, 4)
    array([0, 1, 4, 5, 2, 3, 6, 7])
    """
    index = np.arange(max(rows, columns))
    spread = np.zeros_like(index)
    for bit in range(len(index).bit_length()):
        spread |= (index >> bit & 1) << 2 * bit
    return np.add.outer(2 * spread[:rows], spread[:columns]).ravel()


class _Patches:
    """A grid in patches of `side` by `side` cells: the spans and the box of each."""

    def __init__(self, grid: Polygons, side: int, threads: int) -> None:
        rows, columns = (ranges(size, side) for size in grid.shape)
        self.spans = list(product(rows, columns))
        #: Each patch's rank, in an order that keeps neighbours together.
        self.ranks = _z_order(len(rows), len(columns))
        self.boxes = np.array(in_threads(lambda spans: grid.box(*spans), self.spans, threads))

    def meeting(self, box: Floats) -> Indices:
        """The patches whose boxes meet this one."""
        meets = (self.boxes[:, :3] <= box[3:]) & (self.boxes[:, 3:] >= box[:3])
        return np.flatnonzero(meets.all(axis=1))


class Overlaps(NamedTuple):
    """All the overlaps of those old cells that touch a region of the new grid.

    They are listed cell by cell. The *split* cells come first: those that have several overlaps,
    if there are to be deviations.
    """

    #: The region of the old grid that holds those cells and their neighbours.
    source: tuple[slice, slice]
    #: For each overlap: its old cell, as a flat index in that region; its new cell, as a row of
    #: `new_areas`, or -1 if it is not wanted; and its area.
    old: Indices
    new: Indices
    areas: Floats
    #: Where the overlaps of each split cell begin, and where the last ones end.
    firsts: Indices
    new_areas: Floats
    #: For each cell of the region, `[j, i]`, its row of `new_areas`. Repeated cells share one.
    layout: Indices
    #: How many of the region's cells have no overlap.
    uncovered: int

    def means(
        self, maps: Array, splines: Floats | None, limits: Limits, is_sum: bool
    ) -> tuple[Floats, Floats]:
        """The new cells' means or sums, and their cover, from old `maps[map, j, i]`.

        If there are to be deviations, `splines[map, overlap]` has the field's spline at the
        centroids in the split cells. It is overwritten.
        """
        old, areas, count = self.old, self.areas, len(maps) * len(self.old)
        add = _loop(clipping.add_overlaps, count, maps.dtype)
        weights = areas / np.bincount(old, areas)[old] if is_sum else areas
        totals, valid = np.zeros((2, len(maps), len(self.new_areas)))
        for k, own in enumerate(map(np.ascontiguousarray, maps)):
            values = np.empty(0) if splines is None else np.ascontiguousarray(splines[k])
            if len(values):
                spread = _loop(clipping.spread_means, count, maps.dtype)
                spread(self.firsts, old, areas, own, limits, values)
            add(old, self.new, areas, weights, own.ravel(), values, totals[k], valid[k])
        with np.errstate(all="ignore"):
            found = np.where(valid > 0, totals, np.nan) if is_sum else totals / valid
            cover = np.where(valid > 0, valid / self.new_areas, 0)
        return found.take(self.layout, axis=1), cover.take(self.layout, axis=1)


class PolygonOverlaps:
    """Cuts the cells of an `old` grid by those of a `new` one, a region of the new at a time."""

    def __init__(self, old: Polygons, new: Polygons, threads: int) -> None:
        self.old, self.new, self._threads = old, new, threads
        handover.expect((prod(old.shape) + prod(new.shape)) * _ITEM_SECONDS)
        #: How many old cells make a new one.
        self.ratio = new.usual_area / old.usual_area
        # An old patch is no larger than a new one, so that all those that it meets can be kept.
        side = int(np.clip(_PATCH_SIDE * sqrt(self.ratio), 1, _PATCH_SIDE))
        self._old, self._new = _Patches(old, side, threads), _Patches(new, _PATCH_SIDE, threads)
        spans = self._new.spans
        self._new_patch = lru_cache(_KEPT_PATCHES)(lambda k: new.patch(*spans[k]))

    def __reduce__(self) -> tuple[Any, ...]:
        return PolygonOverlaps, (self.old, self.new, self._threads)

    def of(self, rows: range, columns: range, is_smooth: bool) -> tuple[Overlaps, Floats]:
        """The overlaps for a region; and the centroids of those in split cells, `[3, overlap]`.

        Only a smooth field needs those. An old cell's overlaps are the same whichever region
        asks, and so are the results.
        """
        width = self.new.shape[1]
        flat = np.add.outer(np.array(rows) * width, np.array(columns))
        copies, originals = self.new.repeats
        is_copy = np.isin(flat, copies)
        flat[is_copy] = originals[np.searchsorted(copies, flat[is_copy])]
        wanted, layout = np.unique(flat, return_inverse=True)
        new_areas, near = np.zeros(len(wanted)), set[int]()
        j, i = (index // _PATCH_SIDE for index in np.divmod(wanted, width))
        for k in np.unique(j * -(-width // _PATCH_SIDE) + i).tolist():
            if not self._old.meeting(self._new.boxes[k]).size:
                continue
            patch = self._new_patch(k)
            slots = _slots(wanted, patch.cells)
            if (boxes := patch.boxes[: len(slots)][slots >= 0]).size:
                np.add.at(new_areas, slots[slots >= 0], patch.moments[slots >= 0, 0])
                near.update(self._old.meeting(np.r_[boxes[:, :3].min(0), boxes[:, 3:].max(0)]))
        ordered = sorted(near, key=self._old.ranks.item)
        found = in_threads(partial(self._of_patch, wanted, is_smooth), ordered, self._threads)
        nothing = (*np.empty((2, 0), np.int64), np.empty(0), np.empty((0, 3)))
        parts = [nothing, *(split for split, _ in found), *(whole for _, whole in found)]
        cells, new, areas, centroids = map(np.concatenate, zip(*parts, strict=True))
        del found, parts
        firsts = np.flatnonzero(np.diff(cells[: len(centroids)], prepend=-1, append=-1))
        j, i = np.divmod(cells, self.old.shape[1])
        y, x = (
            slice(max(int(index.min()) - 1, 0), min(int(index.max()) + 2, size))
            if len(index)
            else slice(0, 1)
            for index, size in zip((j, i), self.old.shape, strict=True)
        )
        old = (j - y.start) * (x.stop - x.start) + i - x.start
        # The cells that have no overlap all take one more row, the last.
        is_met = np.bincount(new + 1, minlength=len(wanted) + 1)[1:] > 0
        row = np.append(np.where(is_met, is_met.cumsum() - 1, is_met.sum()), -1)
        new_areas, uncovered = np.append(new_areas[is_met], 1), int((~is_met)[layout].sum())
        layout = row[layout].reshape(flat.shape)
        overlaps = Overlaps((y, x), old, row[new], areas, firsts, new_areas, layout, uncovered)
        return overlaps, centroids.T

    def _of_patch(
        self, wanted: Indices, is_smooth: bool, k: int
    ) -> tuple[Sequence[Array], Sequence[Array]]:
        """The overlaps of a patch's cells that touch any `wanted` one: those split, and those not.

        Each set is the old cells, the new cells' `_slots`, the areas and, if split, the centroids.
        """
        patch, count = self.old.patch(*self._old.spans[k]), prod(self.new.shape) + 1
        cells, cell_of = np.unique(patch.cells, return_inverse=True)
        # What is left of a cell comes first, as an overlap with no new cell.
        keys, moments = [np.arange(len(cells)) * count], [_sums(cell_of, patch.moments)]
        for other in map(self._new_patch, self._new.meeting(self._old.boxes[k]).tolist()):
            pairs, found = self._cut(patch, other)
            keys += [cell_of[pairs[:, 0]] * count + other.cells[pairs[:, 1]] + 1]
            moments += [found]
        whole = moments[0][:, 0].copy()
        if len(keys) > 1:
            owners = np.concatenate(keys[1:]) // count
            moments[0] -= _sums(owners, np.concatenate(moments[1:]), len(cells))
        is_left = moments[0][:, 0] > _LEFT_OVER * whole
        keys[0], moments[0] = keys[0][is_left], moments[0][is_left]
        merged, index = np.unique(np.concatenate(keys), return_inverse=True)
        owners, new = np.divmod(merged, count)
        slots = _slots(wanted, new - 1)
        is_used = np.bincount(owners[slots >= 0], minlength=len(cells)) > 0
        is_split = (np.bincount(owners, minlength=len(cells)) > 1) & is_smooth
        split, unsplit = (np.flatnonzero((is_used & x)[owners]) for x in (is_split, ~is_split))
        total = _sums(index, np.concatenate(moments))
        areas = total[:, 0]
        centroids = total[split, 1:] / areas[split, None]
        return (
            (cells[owners[split]], slots[split], areas[split], centroids),
            (cells[owners[unsplit]], slots[unsplit], areas[unsplit], centroids[:0]),
        )

    def _cut(self, old: Patch, new: Patch) -> tuple[Indices, Floats]:
        """The pairs of quads that overlap, and the moments of each overlap."""
        if not (len(old.cells) and len(new.cells)):
            return np.empty((0, 2), np.int64), np.empty((0, 4))
        room = count = 3 * (len(old.cells) + len(new.cells))
        find = _loop(clipping.find_overlaps, len(old.cells) + len(new.cells))
        sets = [(patch.quads, patch.boxes, patch.moments) for patch in (old, new)]
        while True:
            pairs, found = np.empty((room := count, 2), np.int64), np.empty((room, 4))
            if (count := find(*sets, new.levels, self.old.on_sphere, pairs, found)) <= room:
                return pairs[:count], found[:count]


def _slots(wanted: Indices, cells: Indices) -> Indices:
    """Where each cell stands among the ascending `wanted` ones, or -1."""
    slots = np.searchsorted(wanted, cells).clip(0, len(wanted) - 1)
    return np.where(wanted[slots] == cells, slots, -1)


def _sums(groups: Indices, moments: Floats, count: int = 0) -> Floats:
    sums = [np.bincount(groups, column, count) for column in moments.T]
    return np.stack(sums, axis=1, dtype=np.float64)
