"""The edge of the usable cells, around the grid and its holes, and the nearest point on it."""

from functools import cached_property
from typing import Any

import numpy as np

from gridspline_cli.engine.arrays import Array, Floats, Indices
from gridspline_cli.engine.mesh.cells import Cells
from gridspline_cli.engine.mesh.ladder import Ladder
from gridspline_cli.engine.mesh.space import dot, lengths

#: Each side is cut into this many pieces, which follow its curve.
_PIECES = 4
#: So many pieces, those with the nearest middles, are tried for each point.
_TRIED = 6
#: A piece's tangents are taken this far inside it, in cells, so that they are its own cell's.
_INWARD = 1e-7


def outer_sides(cells: Cells) -> tuple[Indices, Indices, Indices]:
    """The sides that have a usable cell on one hand only.

    They are given as three arrays `[2, side]`: the first corner, the last corner and the cell.
    """
    found = []
    for k, direction in enumerate(cells.directions):
        margin = [(1 - k, 1 - k), (k, k)]
        usable = np.pad(cells.usable, margin, "wrap" if direction.periodic else "constant")
        across, along = np.eye(2, dtype=np.int64)[[k, 1 - k], :, None]
        before, after = (np.delete(usable, end, axis=k) for end in (-1, 0))
        corner = np.array(np.nonzero(before != after))
        cell = corner - across * before[tuple(corner)]
        found.append((corner, corner + along, cell % np.array(cells.usable.shape)[:, None]))
    starts, ends, owners = np.concatenate(found, axis=-1)
    return starts, ends, owners


class Outline:
    """The outer sides as short pieces, with a position, place and tangent at each end."""

    def __init__(self, ladder: Ladder) -> None:
        cells = ladder.cells
        starts, ends, owners = outer_sides(cells)
        low, high = (np.array([cells.lines[k][x[k]] for k in (0, 1)]) for x in (starts, ends))
        along = np.repeat(high - low, _PIECES, axis=1) / _PIECES
        first = np.repeat(low, _PIECES, axis=1) + along * np.tile(np.arange(_PIECES), low.shape[1])
        self.positions = np.array([first, first + along])
        self.steps = np.repeat(ladder.steps[tuple(owners)], _PIECES)
        self.places, self.tangents = np.empty((2, 2, 3, len(self.steps)))
        for end, inward in enumerate((_INWARD, -_INWARD)):
            place, along_j, along_i = ladder.evaluate(
                self.positions[end] + inward * along, self.steps
            )
            tangent = np.where(along[0] != 0, along_j, along_i)
            if cells.space.on_sphere:
                place /= lengths(place)
                tangent -= place * dot(place, tangent)
            self.places[end], self.tangents[end] = place, tangent

    @cached_property
    def _middles(self) -> Any:
        from scipy.spatial import KDTree

        # Compact nodes prune badly for points far from a curve.
        return KDTree(self.places.mean(axis=0).T, 32, compact_nodes=False, balanced_tree=False)

    def nearest(self, places: Floats) -> tuple[Floats, Array]:
        """The position `[2, point]` on the outline that is nearest to each place, and its step."""
        count = len(self.steps)
        if not count:
            return np.full((2, places.shape[1]), np.nan), np.zeros(places.shape[1], np.uint8)
        # The tree answers with `count` if a distance overflows.
        pieces = np.minimum(self._middles.query(places.T, min(_TRIED, count))[1], count - 1)
        start, end = self.places[:, :, pieces] - places[:, :, None]
        # The distance is least where the tangent is square to the line of sight.
        falling, rising = (
            -dot(start, self.tangents[0][:, pieces]),
            dot(end, self.tangents[1][:, pieces]),
        )
        between = (falling > 0) & (rising > 0)
        fractions = np.where(between, falling / (falling + rising), lengths(end) < lengths(start))
        # Along a piece, half the square of the distance changes at those rates.
        squares = np.where(
            between,
            dot(start, start) - falling * fractions * self._spans[pieces],
            np.minimum(dot(start, start), dot(end, end)),
        )
        best = np.arange(len(pieces)), squares.argmin(axis=1)
        low, high = self.positions[:, :, pieces[best]]
        return low + fractions[best] * (high - low), self.steps[pieces[best]]

    @cached_property
    def _spans(self) -> Floats:
        """The length of each piece, in cells."""
        return lengths(self.positions[1] - self.positions[0])
