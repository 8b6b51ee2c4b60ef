"""Reading the values of the nodes that fill holes.

`Donors` knows which of a source's maps the results in a region lie between, and in what blocks they
are read. `DonorMaps` holds those maps while one piece is computed, and gives the value of each
hole's donor (see `nearest.py`): on its own level or, if that has none, on the nearest that has.
"""

from collections import deque
from collections.abc import Iterator, Mapping
from itertools import product
from math import prod
from operator import add
from typing import NamedTuple

import numpy as np

from gridspline_cli.engine.arrays import Array, Floats, Indices, Mask
from gridspline_cli.planning.blocks import (
    Block,
    Budget,
    block_edges,
    chunk_shape,
    grown,
    laid_out,
)
from gridspline_cli.planning.nearest import NO_DONOR, MapPlaces, NearestSearch, picked
from gridspline_cli.planning.sources import Source

#: Small maps are read together, in about this many bytes.
_BLOCK_BYTES = 4 << 20

#: An index along each of a source's axes that are not its map's.
MapIndex = tuple[int, ...]


class Donors:
    """The values that one source offers to the results in a region.

    `corners` has, for each of its dimensions that is not the map's, the nodes on either side of the
    results and their weights. `level` is the one of those that is vertical, with its nodes.
    """

    def __init__(
        self,
        source: Source,
        search: NearestSearch,
        places: MapPlaces,
        corners: Mapping[str, list[tuple[Indices, Floats]]],
        level: tuple[str, Floats] | None,
        budget: Budget,
    ) -> None:
        self.source, self.search, self.places, self.corners = source, search, places, corners
        self.level = level and (list(corners).index(level[0]), level[1])
        variable, map_bytes = source.variable, prod(search.space.shape) * source.node_bytes
        axes = list(map(source.dims.index, corners))
        chunks = [chunk_shape(variable)[axis] for axis in axes]
        most = max(_BLOCK_BYTES // map_bytes, min(prod(chunks), budget.block // map_bytes))
        extents = grown([variable.shape[axis] for axis in axes], chunks, most)
        #: Where blocks begin and end along each of those dimensions, as far as they may be needed.
        self.edges = []
        for dim, axis, extent in zip(corners, axes, extents, strict=True):
            c = source.coordinates.get(axis)
            edges = block_edges(variable, axis, extent, c.order if c else None)
            if not level or dim != level[0]:
                used = np.array([indices for indices, _ in corners[dim]])
                edges = np.unique(edges.clip(used.min(), used.max() + 1))
            self.edges.append(edges)
        #: How many blocks a piece may hold. Two serve the nodes on either side of a time.
        self.most_blocks = max(budget.block // 4 // (prod(extents) * map_bytes), 2)

    def blocks(self) -> Iterator[tuple[MapIndex, Block]]:
        """All the blocks that may be needed, each with the index of its first map."""
        return map(self.block_with, product(*(edges[:-1].tolist() for edges in self.edges)))

    def block_with(self, at: MapIndex) -> tuple[MapIndex, Block]:
        """The one of those that has a map."""
        spans = {
            dim: slice(*edges[edges.searchsorted(k, "right") - 1 :][:2].tolist())
            for dim, edges, k in zip(self.corners, self.edges, at, strict=True)
        }
        block = self.source.block([spans.get(dim, slice(None)) for dim in self.source.dims])
        return tuple(span.start for span in spans.values()), block

    def around(self, outer: tuple[int, ...], holes: Indices) -> Iterator["MapShare"]:
        """The maps that some places need, at one index along the results' other dimensions."""

        def at_holes(array: Array) -> Array:
            own = array[tuple(k * (size > 1) for k, size in zip(outer, array.shape, strict=False))]
            return own.ravel() if own.size == 1 else picked(own, self.places.shape, holes)

        apart = []  # as [weight, row and index along each dimension, hole]
        for corner in product(*self.corners.values()):
            indices = [at_holes(along) for along, _ in corner]
            weights = prod((at_holes(along) for _, along in corner), start=np.ones(1))
            if any(len(along) > 1 for along in (*indices, weights)):
                apart.append(np.broadcast_arrays(weights, np.arange(len(holes)), *indices))
            elif weights[0] > 0:
                yield MapShare(tuple(int(x[0]) for x in indices), slice(None), weights)
        if apart:  # points with their own times or levels are sorted, to read each map once
            table = np.hstack(apart)
            table = table[:, table[0] > 0]
            table = table[:, np.lexsort(table[:1:-1])]
            changes = np.flatnonzero(np.diff(table[2:]).any(axis=0)) + 1
            for own in np.split(table, changes, axis=1) if table.size else ():
                yield MapShare(tuple(map(int, own[2:, 0])), own[1].astype(int), own[0])


class MapShare(NamedTuple):
    """One map, and which of some holes it serves, with what weights."""

    at: MapIndex
    rows: slice | Indices
    weights: Floats


class DonorMaps:
    """The maps of some `donors` while one piece is computed: those that it is given, or reads."""

    def __init__(self, donors: Donors) -> None:
        self.donors = donors
        #: Each map, with its components last, and its mask once that is needed.
        self._maps: dict[MapIndex, Array] = {}
        self._masks: dict[MapIndex, bytes] = {}
        #: The maps of each block that has been read, oldest first.
        self._read: deque[list[MapIndex]] = deque()
        #: For the maps of one column, the places that have no donor on any level.
        self._hopeless: dict[MapIndex, Mask] = {}

    def add(self, first: MapIndex, block: Array) -> list[MapIndex]:
        """Take a block of whole maps, of which this is the `first`; gives the indices of all."""
        donors, source = self.donors, self.donors.source
        dims = [*donors.corners, *donors.search.space.coordinates]
        block = laid_out(block, [*source.dims, *range(block.ndim - len(dims))], [*dims, 0])
        maps = {tuple(map(add, first, k)): block[k] for k in np.ndindex(block.shape[: len(first)])}
        self._maps |= maps
        return list(maps)

    def values(self, at: MapIndex, holes: Indices) -> tuple[Array, Indices]:
        """The values of some places' donors, as `[place, component]`, and those donors."""
        search, places = self.donors.search, self.donors.places
        flat, mask = self._map(at)
        nodes = search.donors(mask, places, holes)
        values = flat.take(nodes, axis=0).astype(np.promote_types(flat.dtype, "f4"), copy=False)
        if (rows := np.flatnonzero(nodes == NO_DONOR)).size:
            values[rows] = np.nan
            if self.donors.level:
                for found, donors, own in self._on_other_levels(at, holes[rows]):
                    nodes[rows[found]], values[rows[found]] = donors, own
        return values, nodes

    def _on_other_levels(
        self, at: MapIndex, holes: Indices
    ) -> Iterator[tuple[Indices, Indices, Array]]:
        """For each level from the nearest on: which holes it serves, their donors and values."""
        assert self.donors.level
        (axis, levels), places = self.donors.level, self.donors.places
        column = (*at[:axis], *at[axis + 1 :])
        if column not in self._hopeless:
            self._hopeless = {column: np.zeros(prod(places.shape), bool)}
        rows = np.flatnonzero(~self._hopeless[column][holes])
        tried = np.frombuffer(self._map(at)[1], np.uint8)
        for level in np.argsort(np.abs(levels - levels[at[axis]]), kind="stable").tolist():
            if not rows.size:
                return
            flat, mask = self._map((*at[:axis], level, *at[axis + 1 :]))
            # Only a level that is valid somewhere new can help. Below a sea floor, none is.
            if ((wider := tried | np.frombuffer(mask, np.uint8)) != tried).any():
                tried, nodes = wider, self.donors.search.donors(mask, places, holes[rows])
                found = np.flatnonzero(nodes != NO_DONOR)
                yield rows[found], nodes[found], flat.take(nodes[found], axis=0)
                rows = np.delete(rows, found)
        self._hopeless[column][holes[rows]] = True

    def _map(self, at: MapIndex) -> tuple[Array, bytes]:
        """One map as `[node, component]`, and its mask."""
        donors = self.donors
        if at not in self._maps:
            for old in self._read.popleft() if len(self._read) >= donors.most_blocks else ():
                self._maps.pop(old, None)
                self._masks.pop(old, None)
            first, block = donors.block_with(at)
            self._read.append(self.add(first, block.read()))
        flat = self._maps[at] = self._maps[at].reshape(-1, donors.source.components)
        if at not in self._masks:
            self._masks[at] = np.packbits(np.isfinite(flat[:, 0])).tobytes()
        return flat, self._masks[at]
