"""Which blocks the stencils of a set of points touch, and how large those blocks are to be."""

from math import prod
from typing import NamedTuple

import numpy as np

from gridspline_cli.engine.arrays import Indices, Points
from gridspline_cli.engine.recipe import Bases
from gridspline_cli.fields.execution.tiling import (
    MOST_CHUNKS,
    Budget,
    between,
    block_edges,
    chunk_shape,
    grown,
    is_compressed,
    shape_of,
)
from gridspline_cli.fields.stages.stage import Cuts
from gridspline_cli.fields.variables.source import Source

#: What reading a block of its own costs a point, and what each row of that block costs, given as
#: the bytes of a large block that take as long to read.
_BLOCK_COST = 2 << 20
_ROW_COST = 8 << 10
#: The nodes along an axis in a block that serves only a few points: several stencils, so that most
#: points need only one block.
_SMALL_BLOCK = 32
#: With a point for every so many nodes, summing takes longer than reading. Each run then finds the
#: points' weights again, which costs as much as summing two slices, so it should have several.
_NODES_A_POINT = 16
_SHARING_SLICES = 12


class Visit(NamedTuple):
    """The points that need one block, and the part of it that they need."""

    #: Their indices among the points.
    rows: Indices
    #: The nodes that their stencils cover, along each interpolated axis.
    window: tuple[slice, ...]


def visits_of(source: Source, points: Points, budget: Budget) -> list[Visit]:
    """The visits that points make to a source's blocks. Every point must have an answer.

    Blocks are as large as memory allows, unless the points are so few and so far apart that small
    blocks around each are cheaper to read.
    """
    variable, bases, count = source.variable, tuple(source.bases.values()), len(points[0])
    if not count:
        return []

    def edges(tile: list[int]) -> list[Indices]:
        return [block_edges(variable, a, tile[a], c.order) for a, c in source.coordinates.items()]

    large = source.block_shape(budget)
    nodes = prod(basis.axis.size for basis in bases)
    is_one_block = all(len(along) == 2 for along in edges(large))
    if is_one_block and count * prod(basis.width for basis in bases) > nodes:
        # Finding the points' window would cost more than it could save.
        return [Visit(np.arange(count), tuple(slice(0, basis.axis.size) for basis in bases))]
    stencils, slices = PointStencils(bases, points), prod(source.carried_sizes.values())
    one_by_one = count * (_BLOCK_COST + _ROW_COST * prod(stencils.widths[:-1]) * slices)
    if one_by_one < stencils.spanned * slices * source.node_bytes:
        small = [-(-_SMALL_BLOCK // chunk) * chunk for chunk in chunk_shape(variable)]
        return stencils.visits(edges(list(map(min, small, large))))
    return stencils.visits(edges(large))


def carried_cuts(source: Source, visits: list[Visit], slice_bytes: int, budget: Budget) -> Cuts:
    """The carried axes in runs, as long as the blocks and the results leave room for.

    A *slice* is one node of the carried axes, and its results take `slice_bytes`.
    """
    variable, chunks = source.variable, chunk_shape(source.variable)
    carried = [axis for axis in range(variable.ndim) if axis not in source.coordinates]
    in_chunk = prod(chunks[axis] for axis in carried)
    windows = [shape_of(visit.window) for visit in visits] or [[1]]
    window_bytes = max(map(prod, windows)) * source.node_bytes
    # A run has all the slices of a chunk: always if it is compressed, and otherwise if they fit.
    least = in_chunk if is_compressed(variable) else min(in_chunk, budget.block // window_bytes)
    if any(len(visit.rows) * _NODES_A_POINT > prod(shape_of(visit.window)) for visit in visits):
        least = max(least, min(_SHARING_SLICES, budget.block // window_bytes))
    most = max(budget.preferred // window_bytes, least)
    if prod(chunks) > 1:
        across = [chunks[axis] for axis in source.coordinates]
        touched = max(prod(n // c + 1 for n, c in zip(w, across, strict=False)) for w in windows)
        most = min(most, max(MOST_CHUNKS // touched, 1) * in_chunk)
    most = min(most, budget.results // max(slice_bytes, 1))
    tile = grown([variable.shape[a] for a in carried], [chunks[a] for a in carried], most)
    return {
        source.dims[axis]: between(block_edges(variable, axis, extent))
        for axis, extent in zip(carried, tile, strict=True)
    }


class PointStencils:
    """The first node of each point's stencil along each axis, in the smallest type that serves."""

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
        """The blocks between these edges that some stencil touches, in the order of the axes.

        Axis by axis, a point is listed once for each block that its stencil reaches. Sorting that
        list by block then groups each block's points.
        """
        rows, tiles = np.arange(self.count), list[Indices]()
        for axis, along in enumerate(edges):
            first = self.firsts[axis][rows]
            low = self._tile(axis, along, first)
            high = self._tile(axis, along, first + (self.widths[axis] - 1))
            counts = np.minimum(high - low + 1, len(along) - 1)
            if counts.max() > 1:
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
        for turn in (first, first - self.sizes[axis]):  # the second is the part past the seam
            if (touching := turn[(turn < stop) & (turn > start - width)]).size:
                low, high = min(low, int(touching.min())), max(high, int(touching.max()) + width)
        return slice(max(low, start), min(high, stop))
