"""A tree of bounding boxes, which names the few cells and nodes that a point may be in or on.

Neighbours in index are neighbours in space, so the tree needs no sorting: each level joins two by
two boxes of the one below. It finds every candidate, so the choice among them can follow a fixed
rule, whatever the order of the points.
"""

from collections.abc import Iterator

import numpy as np

from gridspline_cli.engine.arrays import Array, Floats, Indices
from gridspline_cli.engine.mesh.cells import UNUSABLE, Cells, bands
from gridspline_cli.engine.mesh.space import Probes, dot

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
            joined = np.empty((6, rows, columns), np.float32)
            for band in bands(rows, 4 * columns):
                lines = slice(2 * band.start, 2 * band.stop)
                children = self._leaves(cells, lines) if below is None else below[:, lines]
                joined[:, band] = _join(children, level[band])
            below = joined

    def bounds(self, probes: Probes) -> Array:
        """What the boxes are compared with, as `[point, bound]`: each point with its slack."""
        slack = np.einsum("kcp,kp->cp", np.abs(probes.frames), probes.slack)
        places = probes.places - self.origin[:, None]
        bounds = np.empty((places.shape[1], 6), np.float32)
        bounds.T[:3], bounds.T[3:] = places + slack, slack - places
        return bounds

    def candidates(self, probes: Probes) -> Iterator[tuple[Indices, Indices, Indices]]:
        """The point, j and i of every leaf whose box holds a point, for runs of whole points."""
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


def _join(children: Array, parents: Array) -> Array:
    """File `children[bound, j, i]` in `parents[j, i, bound, child]`, and give their unions."""
    rows, columns = parents.shape[:2]
    padded = np.full((6, 2 * rows, 2 * columns), np.nan, np.float32)
    padded[:, : children.shape[1], : children.shape[2]] = children
    for child in range(4):
        parents[..., child] = np.moveaxis(padded[:, child // 2 :: 2, child % 2 :: 2], 0, -1)
    pairs = np.fmin(padded[:, ::2], padded[:, 1::2])
    return np.fmin(pairs[..., ::2], pairs[..., 1::2])
