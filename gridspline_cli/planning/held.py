"""Decoded blocks that are held between calls, so that a few points are summed without a plan.

A source that fits in memory is one block. A larger one is divided into *tiles* of cells, whose
blocks overlap by a stencil. So every point is summed from one block, and gets the same bits
whichever points come with it and whatever is held at the time.
"""

from collections import OrderedDict
from collections.abc import Collection, Hashable
from math import prod
from threading import Lock
from typing import Any

import numpy as np

from gridspline_cli.engine.arrays import Array, Floats, Indices, Points
from gridspline_cli.engine.points import BlockAtPoints, chosen
from gridspline_cli.engine.recipe import Recipe
from gridspline_cli.engine.weights import Basis
from gridspline_cli.notes import QUIET, setting
from gridspline_cli.planning.blocks import chunk_shape
from gridspline_cli.planning.sources import Source
from gridspline_cli.planning.tallies import warn_of_sentinel

#: A block takes up to three times its size while it is read and decoded.
_READING_FACTOR = 3
#: So many tiles of each source can be held at once: those around a corner of three axes.
_TILES_HELD = 8


class HeldBlocks:
    """The blocks of some `sources` that were used last, within `memory`. Threads may share it."""

    def __init__(self, sources: Collection[Source], memory: int, threads: int) -> None:
        sizes = sum(source.variable.size * source.node_bytes for source in sources)
        self.threads, self._free = threads, memory * 2 // 3
        #: The most that one block should take.
        self.block_bytes = memory // _READING_FACTOR
        if sizes > self.block_bytes:
            self.block_bytes = self._free // (_TILES_HELD * len(sources))
        self._blocks: OrderedDict[Hashable, tuple[BlockAtPoints, int]] = OrderedDict()
        self._sums: dict[Hashable, HeldSums] = {}
        self._lock = Lock()

    def sums(self, source: Source, recipe: Recipe, dtype: np.dtype[Any]) -> "HeldSums":
        """What applies a recipe to a source, or to one that was made from it by `along`."""
        key = id(source.codec), recipe.bases, recipe.nus, recipe.clip, dtype
        if key not in self._sums:
            self._sums.setdefault(key, HeldSums(self, source, recipe, dtype))
        return self._sums[key]

    def block(self, sums: "HeldSums", tile: int) -> BlockAtPoints:
        """One tile's block, which is read unless it is held."""
        with self._lock:  # a caller's dataset may not be safe to read from two threads
            if (key := (sums, tile)) in self._blocks:
                self._blocks.move_to_end(key)
                return self._blocks[key][0]
            block, size = sums.read(tile)
            for old, (_, taken) in list(self._blocks.items()):
                if size > self._free and taken:
                    self._free += self._blocks.pop(old)[1]
            self._blocks[key], self._free = (block, size), self._free - size
            return block


class HeldSums:
    """A recipe applied to a source, from the blocks that `held` keeps."""

    def __init__(
        self, held: HeldBlocks, source: Source, recipe: Recipe, dtype: np.dtype[Any]
    ) -> None:
        self._held, self._source, self._recipe, self._dtype = held, source, recipe, dtype
        self._slices = prod(source.carried_sizes.values()) * source.components
        self._cells = _tile_cells(source, held.block_bytes)
        self._counts = [
            -(-basis.axis.cells // n) for basis, n in zip(recipe.bases, self._cells, strict=True)
        ]
        #: Where the tiles meet, along each axis that has several.
        self._edges = {
            k: _coordinates(basis, np.arange(n, basis.axis.cells, n))
            for k, (basis, n) in enumerate(zip(recipe.bases, self._cells, strict=True))
            if n < basis.axis.cells
        }
        self._whole = None if self._edges else held.block(self, 0)

    def __call__(self, points: Points, steps: Array | None) -> Array:
        """The results as `[derivative, slice, point]`, as `BlockAtPoints.results` finds them."""
        results = np.empty((len(self._recipe.nus), self._slices, len(points[0])), self._dtype)
        out, threads = results.transpose(0, 2, 1), self._held.threads
        if not results.size:
            return results
        if self._whole:
            self._whole.results(points, threads, steps, out)
            return results
        tiles = self._tiles(points)
        if len(tiles) == 1 and tiles[0] >= 0:
            self._held.block(self, int(tiles[0])).results(points, threads, steps, out)
            return results
        results[...], order = np.nan, np.argsort(tiles, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(tiles[order])) + 1):
            if (tile := int(tiles[rows[0]])) >= 0:
                own, part = None if steps is None else steps[rows], out[:, rows]
                self._held.block(self, tile).results(chosen(points, rows), threads, own, part)
                out[:, rows] = part
        return results

    def read(self, tile: int) -> tuple[BlockAtPoints, int]:
        """A tile's block, and the memory that it takes beside the caller's own arrays."""
        source, bases = self._source, self._recipe.bases
        nodes: list[slice | Indices] = [slice(0, size) for size in source.variable.shape]
        held, numbers = [], np.unravel_index(tile, self._counts)
        for axis, basis, n, k in zip(source.coordinates, bases, self._cells, numbers, strict=True):
            span, size = _nodes_under(basis, int(k) * n, n), basis.axis.size
            wraps = span.start < 0 or span.stop > size
            nodes[axis] = np.arange(span.start, span.stop) % size if wraps else span
            held.append(span.start % size * basis.entries)
        # No tally is kept of the calls, so this is the one chance to speak of the nodes.
        with setting(QUIET, False):
            block = source.block(nodes).read()
            if source.is_data:
                warn_of_sentinel(block, source.name)
        is_view = _is_in_memory(source) and np.may_share_memory(block, source.variable.data)
        block = np.moveaxis(block, list(source.coordinates), range(len(bases)))
        return BlockAtPoints(self._recipe, block, tuple(held)), 0 if is_view else block.nbytes

    def _tiles(self, points: Points) -> Indices:
        """Each point's tile. One with no answer gets -1, as a tile would sum none of its nodes."""
        tiles, is_lost = np.zeros(len(points[0]), np.int64), np.zeros(1, bool)
        for k, edges in self._edges.items():
            x, axis = points[k], self._recipe.bases[k].axis
            is_lost = is_lost | axis.is_lost(x)
            if axis.period:
                x = (np.where(is_lost, 0, x) - axis.start) % axis.period + axis.start
            tiles = tiles * self._counts[k] + edges.searchsorted(x)
        return np.where(is_lost, -1, tiles)


def _is_in_memory(source: Source) -> bool:
    # xarray has no public way to ask this that does not read the values.
    return isinstance(source.variable._data, np.ndarray)


def _tile_cells(source: Source, most_bytes: int) -> list[int]:
    """The cells of a tile along each summed axis, so that its block takes about `most_bytes`.

    The axis with the most chunks is halved first, since a part of a chunk costs as much as all.
    """
    bases, stored = list(source.bases.values()), chunk_shape(source.variable)
    chunks, cells = [stored[axis] for axis in source.coordinates], [b.axis.cells for b in bases]
    node_bytes = source.node_bytes * prod(source.carried_sizes.values())
    while True:
        nodes = (min(n + b.q + 1, b.axis.size) for n, b in zip(cells, bases, strict=True))
        halvable = [k for k, basis in enumerate(bases) if cells[k] > basis.q]
        if prod(nodes) * node_bytes <= most_bytes or not halvable:
            return cells
        k = max(halvable, key=lambda k: cells[k] / chunks[k])
        cells[k] = -(-cells[k] // 2)


def _coordinates(basis: Basis, nodes: Indices) -> Floats:
    axis = basis.axis
    return axis.start + axis.step * nodes if axis.knots is None else axis.knots[nodes]


def _nodes_under(basis: Basis, first_cell: int, count: int) -> slice:
    """The nodes under the stencils of some cells, not yet wrapped round a seam.

    The cell on each side counts too, as rounding may put a point on the tile's edge there.
    """
    axis, cells = basis.axis, np.array([first_cell - 1, first_cell + count])
    low, high = (basis.first(cells) // basis.entries).tolist()
    high += basis.width // basis.entries
    return slice(0, axis.size) if high - low >= axis.size else slice(low, high)
