"""Which blocks hold the stencils of a set of points."""

from math import prod
from typing import NamedTuple

import numpy as np

from gridspline_cli.engine.arrays import Indices, Points
from gridspline_cli.engine.recipe import Bases
from gridspline_cli.fields.execution.tiling import between, shape_of


class Visit(NamedTuple):
    """The points that need one block, and the part of it that they need."""

    rows: Indices
    window: tuple[slice, ...]


class PointStencils:
    """The first node of each point's stencil along each axis. Every point must have one."""

    def __init__(self, bases: Bases, points: Points) -> None:
        self.count = len(points[0])
        self.sizes = [basis.axis.size for basis in bases]
        self.widths = [min(b.width // b.entries, b.axis.size) for b in bases]
        self.firsts = [
            (basis.first(basis.locate(x)[0]) // basis.entries % basis.axis.size).astype(
                np.min_scalar_type(-3 * basis.axis.size)
            )
            for basis, x in zip(bases, points, strict=True)
        ]

    @property
    def spanned(self) -> int:
        """The nodes in the smallest box that holds all the stencils."""
        window = [self._span(a, slice(None), 0, size) for a, size in enumerate(self.sizes)]
        return prod(shape_of(window))

    def visits(self, edges: list[Indices]) -> list[Visit]:
        """The blocks between these edges that some stencil touches, in the order of the axes."""
        rows, tiles = np.arange(self.count), list[Indices]()
        for axis, along in enumerate(edges):
            first = self.firsts[axis][rows]
            low = self._tile(axis, along, first)
            high = self._tile(axis, along, first + (self.widths[axis] - 1))
            counts = np.minimum(high - low + 1, len(along) - 1)
            if counts.max() > 1:  # a point stands once for each block that it touches
                rows, tiles = rows.repeat(counts), [tile.repeat(counts) for tile in tiles]
                low = (low - (np.cumsum(counts) - counts)).repeat(counts) + np.arange(len(rows))
            tiles.append((low % (len(along) - 1)).astype(np.min_scalar_type(len(along))))
        order = np.lexsort(tiles[::-1])
        rows, tiles = rows[order], [tile[order] for tile in tiles]
        changes = np.flatnonzero(np.any([tile[1:] != tile[:-1] for tile in tiles], axis=0)) + 1
        visits = []
        for group in between(np.concatenate([[0], changes, [len(rows)]])):
            bounds = (e[t[group.start] :][:2] for e, t in zip(edges, tiles, strict=True))
            window = [self._span(a, rows[group], *map(int, b)) for a, b in enumerate(bounds)]
            visits.append(Visit(rows[group], tuple(window)))
        return visits

    def _tile(self, axis: int, edges: Indices, node: Indices) -> Indices:
        """The block of each node, counted on past the seam."""
        size = self.sizes[axis]
        twice = np.concatenate([edges[1:], size + edges[1:-1]])
        return np.searchsorted(twice, node, "right")

    def _span(self, axis: int, rows: Indices | slice, start: int, stop: int) -> slice:
        """The nodes from `start` to `stop` that these points' stencils cover."""
        first, width = self.firsts[axis][rows], self.widths[axis]
        low, high = stop, start
        for turn in (first, first - self.sizes[axis]):
            if (touching := turn[(turn < stop) & (turn > start - width)]).size:
                low, high = min(low, int(touching.min())), max(high, int(touching.max()) + width)
        return slice(max(low, start), min(high, stop))
