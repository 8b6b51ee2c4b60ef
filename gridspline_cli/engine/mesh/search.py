"""The node of a curvilinear grid that a point is on, or else the cell that it is in.

`BoxTree` names a few candidates, and `search` chooses among them by inverting each one's bilinear
map, as if the cells had straight sides. The answer, `Starts`, is where Newton's method begins.

Points come as `Probes`: places in three dimensions, each with a frame (north and east) in which its
offset from a corner is measured. `kernels/mesh` has the compiled twin.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gridspline_cli.engine.arrays import Array, Floats, Indices, Mask
from gridspline_cli.engine.mesh.cells import FOLDED, UNUSABLE, Cells, row_batches
from gridspline_cli.engine.mesh.topology import Probes, cross, dot

# --- A tree of bounding boxes, which names the few cells and nodes that a point may be in or on.
#
# Neighbours in index are neighbours in space, so the tree needs no sorting: each level joins two by
# two boxes of the one below. It finds every candidate, so the choice among them can follow a fixed
# rule, whatever the order of the points.

#: A point this far outside a usable cell, as a part of the cell, is on its side. It covers the
#: spline's own error there, and coordinates that were packed or typed with few decimals.
ALLOWANCE = 1e-3
#: The curved edge of the grid may bulge from a cell's straight side by this part of the cell.
BULGE = 0.25
#: Pairs of a point and a box to test at once. At a pole, one point is in a whole row of boxes.
_MOST_PAIRS = 1 << 16


class BoxTree:
    """Boxes around the leaves `[j, i]`, each of which is a corner and the cell that starts at it.

    `boxes[parent, bound, child]` holds the least x, y and z of a parent's four children, then
    minus the greatest, so that one comparison tests all. They are float32, measured from `origin`;
    rounding keeps order, so it loses no point. An empty box is NaN. `levels` has, from the root
    down, the number of each level's first parent and the parents in one of its rows.
    """

    def __init__(self, cells: Cells) -> None:
        j, i = np.unravel_index(cells.usable.argmax(), cells.usable.shape)
        self.origin = cells.corners[:, j, i].copy()
        shapes = [_halved(cells.corners.shape[1:])]
        while shapes[0] != (1, 1):
            shapes.insert(0, _halved(shapes[0]))
        starts = np.cumsum([0] + [rows * columns for rows, columns in shapes])
        self.levels = np.array([starts[:-1], [columns for _, columns in shapes]]).T.copy()
        self.boxes = np.empty((starts[-1], 6, 4), np.float32)
        below = None
        for start, (rows, columns) in zip(starts[-2::-1], shapes[::-1], strict=True):
            level = self.boxes[start : start + rows * columns].reshape(rows, columns, 6, 4)
            for batch in row_batches(rows, 4 * columns):
                lines = slice(2 * batch.start, 2 * batch.stop)
                children = self._leaves(cells, lines) if below is None else _unions(below[lines])
                _file(children, level[batch])
            below = level

    def bounds(self, probes: Probes) -> Array:
        """What the boxes are compared with, as `[point, bound]`: each point with its slack."""
        slack = np.einsum("kcp,kp->cp", np.abs(probes.frames), probes.slack)
        places = probes.places - self.origin[:, None]
        bounds = np.empty((places.shape[1], 6), np.float32)
        bounds.T[:3], bounds.T[3:] = places + slack, slack - places
        return bounds

    def candidates(self, probes: Probes) -> Iterator[tuple[Indices, Indices, Indices]]:
        """The point, j and i of every leaf whose box holds a point, in batches of whole points."""
        bounds = self.bounds(probes)[:, :, None]
        root = np.zeros(len(bounds), np.int64)
        return self._descend(bounds, 0, np.arange(len(bounds)), root, root)

    def _descend(
        self, bounds: Array, top: int, point: Indices, j: Indices, i: Indices
    ) -> Iterator[tuple[Indices, Indices, Indices]]:
        for level, (start, columns) in enumerate(self.levels[top:], top):
            if len(point) > _MOST_PAIRS and point[0] < point[-1]:
                half = np.searchsorted(point, (point[0] + point[-1]) // 2, "right")
                for part in (slice(half), slice(half, None)):
                    yield from self._descend(bounds, level, point[part], j[part], i[part])
                return
            within = self.boxes.take(start + j * columns + i, axis=0) <= bounds.take(point, axis=0)
            # The four children's answers make one word, so six operations join the six bounds.
            words = within.view(np.uint32)[..., 0]
            hits = words[:, 0] & words[:, 1] & words[:, 2] & words[:, 3] & words[:, 4] & words[:, 5]
            found = np.flatnonzero(hits.view(np.bool_))
            pair = found >> 2
            point, j, i = point[pair], 2 * j[pair] + (found >> 1 & 1), 2 * i[pair] + (found & 1)
        yield point, j, i

    def _leaves(self, cells: Cells, rows: slice) -> Array:
        """The boxes `[bound, j, i]` of some rows of leaves."""
        corners = cells.corners[:, rows.start : rows.stop + 1] - self.origin[:, None, None]
        signed = np.concatenate([corners, -corners], dtype=np.float32)
        least = np.minimum(signed[:, :-1], signed[:, 1:])
        least = np.minimum(least[..., :-1], least[..., 1:])
        sizes = -(least[:3] + least[3:])
        margin = sizes * _margins(cells, rows)
        if cells.space.on_sphere:
            # The sphere rises above a flat cell by an eighth of its diagonal's square; a cell that
            # fills a gap has corners above the sphere, by up to eight times that.
            margin += dot(sizes, sizes)
        # Two units in the last place, for what rounding to float32 took from the margin.
        margin += np.abs(least[:3]) * np.float32(2.4e-7)
        least[:3] -= margin
        least[3:] -= margin
        leaves = signed[:, : rows.stop - rows.start]
        np.copyto(leaves[:, : least.shape[1], :-1], least, where=cells.ranks[rows] != UNUSABLE)
        return leaves


def _margins(cells: Cells, rows: slice) -> Floats:
    """How much wider than its corners the box of each cell in some rows is, as a part of it."""
    margins = [np.full(size, 2 * ALLOWANCE, np.float32) for size in cells.usable.shape]
    for margin, direction in zip(margins, cells.directions, strict=True):
        if not direction.periodic:
            margin[[0, -1]] = BULGE
    return np.maximum.outer(margins[0][rows], margins[1])


def _halved(shape: tuple[int, ...]) -> tuple[int, int]:
    return (shape[0] + 1) // 2, (shape[1] + 1) // 2


def _file(children: Array, parents: Array) -> None:
    """File `children[bound, j, i]` in `parents[j, i, bound, child]`."""
    rows, columns = parents.shape[:2]
    padded = np.full((6, 2 * rows, 2 * columns), np.nan, np.float32)
    padded[:, : children.shape[1], : children.shape[2]] = children
    for child in range(4):
        parents[..., child] = np.moveaxis(padded[:, child // 2 :: 2, child % 2 :: 2], 0, -1)


def _unions(parents: Array) -> Array:
    """The boxes `[bound, j, i]` around the children of `parents[j, i, bound, child]`."""
    a, b, c, d = np.moveaxis(parents, -1, 0)
    return np.moveaxis(np.fmin(np.fmin(a, b), np.fmin(c, d)), -1, 0)


# --- Choosing among the candidates.

#: A point that misses a cell by less than this part of it is inside: the rest is rounding.
INSIDE = 1e-9
#: The most by which a true root fails its equation, as a part of the cell: near a double root,
#: rounding grows to its square root.
RESIDUAL = 1e-7


class Starts(NamedTuple):
    """What the search found for each point."""

    #: `[2, point]`: the node or the cell, in the indices of `Cells`; -1 if there is none.
    leaves: Indices
    #: `[2, point]`: where in that cell the bilinear map gives the point; it may be beyond 0 or 1.
    fractions: Floats
    on_node: Mask

    @classmethod
    def none(cls, count: int) -> "Starts":
        """Nothing found, for so many points."""
        return cls(np.full((2, count), -1), np.zeros((2, count)), np.zeros(count, bool))

    def chosen(self, rows: Mask) -> "Starts":
        """Some of the points."""
        return self if rows.all() else Starts(*(part.compress(rows, axis=-1) for part in self))


def search(cells: Cells, tree: BoxTree, probes: Probes) -> Starts:
    """Choose among the tree's candidates.

    The nearest node within the point's slack comes first. Then comes the cell that the point
    misses by least, then the lowest rank. Ties go to the first in storage.
    """
    starts = Starts.none(probes.places.shape[1])
    for point, j, i in tree.candidates(probes):
        pairs = probes.chosen(point)
        _choose_cells(cells, pairs, point, j, i, starts)
        _choose_nodes(cells, pairs, point, j, i, starts)
    return starts


def _choose_cells(
    cells: Cells, pairs: Probes, point: Indices, j: Indices, i: Indices, starts: Starts
) -> None:
    order = j * cells.corners.shape[2] + i
    rows = np.flatnonzero((j < cells.ranks.shape[0]) & (i < cells.ranks.shape[1]))
    rows = rows[cells.ranks[j[rows], i[rows]] != UNUSABLE]
    ranks = cells.ranks[j[rows], i[rows]]
    signs = np.where(ranks == FOLDED, -cells.handedness, cells.handedness)
    fractions = _bilinear_inverse(cells, pairs.chosen(rows), order[rows], signs)
    miss = np.maximum(np.abs(fractions - 0.5).max(axis=0) - 0.5, INSIDE)
    miss[(ranks == FOLDED) & (miss > INSIDE)] = np.nan
    best = _firsts(point[rows], miss, ranks, order[rows])
    best = best[np.isfinite(miss[best]) & (ranks[best] != FOLDED)]
    starts.fractions[:, point[rows[best]]] = fractions[:, best]
    starts.leaves[:, point[rows[best]]] = j[rows[best]], i[rows[best]]


def _choose_nodes(
    cells: Cells, pairs: Probes, point: Indices, j: Indices, i: Indices, starts: Starts
) -> None:
    offsets = cells.corners[:, j, i] - pairs.places
    near = (np.abs(pairs.in_frame(offsets)) <= pairs.slack).all(axis=0)
    for index, direction in zip((j, i), cells.directions, strict=True):
        near &= (index >= direction.lead) & (index < direction.lead + len(direction.kept))
    rows = np.flatnonzero(near)
    best = rows[_firsts(point[rows], dot(offsets, offsets)[rows], j[rows], i[rows])]
    starts.leaves[:, point[best]] = j[best], i[best]
    starts.fractions[:, point[best]] = 0
    starts.on_node[point[best]] = True


def _firsts(point: Indices, *keys: Array) -> Indices:
    """For each point, the row that comes first by the keys."""
    order = np.lexsort((*keys[::-1], point))
    return order[np.diff(point[order], prepend=-1) != 0]


def _bilinear_inverse(cells: Cells, probes: Probes, first: Indices, signs: Floats) -> Floats:
    """Solve a + b u + c v + d u v = 0, which is a cell as seen in its point's own frame.

    `first` is the flat index of each cell's first corner. Each of u and v solves a quadratic whose
    slope at the root is the Jacobian, so `signs` picks the root where the cell is not flipped.
    """
    corners, row = cells.corners.reshape(3, -1), cells.corners.shape[2]
    a, next_j, next_i, far = (
        probes.in_frame(corners.take(first + shift, axis=1) - probes.places)
        for shift in (0, row, 1, row + 1)
    )
    b, c, d = next_j - a, next_i - a, (far - next_j) - (next_i - a)
    twist, area = cross(a, d), cross(b, c)
    jacobian = signs * np.sqrt((twist + area) ** 2 - 4 * cross(b, d) * cross(a, c))
    u = _root(cross(b, d), twist + area, cross(a, c), jacobian)
    v = _root(cross(c, d), twist - area, cross(a, b), -jacobian)
    # Where a side has shrunk to a point, as at a pole, 0 / 0 can pass for a root.
    residual = np.abs(a + b * u + (c + d * u) * v).sum(axis=0)
    return np.where(residual <= RESIDUAL * (np.abs(b) + np.abs(c)).sum(axis=0), [u, v], np.nan)


def _root(a: Floats, b: Floats, c: Floats, slope: Floats) -> Floats:
    """The root of a x^2 + b x + c at which it has this slope, by the form that does not cancel."""
    return np.where(b * slope > 0, -2 * c / (b + slope), (slope - b) / (2 * a))
