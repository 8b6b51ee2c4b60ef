"""The node that a point is on, or else the cell that it is in if the cells had straight sides."""

from typing import NamedTuple

import numpy as np

from gridspline_cli.engine.arrays import Array, Floats, Indices, Mask
from gridspline_cli.engine.mesh.boxes import BoxTree
from gridspline_cli.engine.mesh.cells import FOLDED, UNUSABLE, Cells
from gridspline_cli.engine.mesh.space import Probes, cross, dot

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
