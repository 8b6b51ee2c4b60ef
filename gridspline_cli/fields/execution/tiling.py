"""Cutting an array into tiles that follow its chunks and fit in memory."""

from collections.abc import Iterator, Sequence
from itertools import pairwise, product
from math import prod
from typing import NamedTuple

import numpy as np
import xarray as xr

from gridspline_cli.engine.arrays import Indices
from gridspline_cli.engine.threads import ranges

Region = tuple[slice, ...]
#: Larger blocks are no faster, and smaller ones let reading, computing and writing overlap.
_MODEST_BYTES = 16 << 20
#: HDF5 keeps some kilobytes for every chunk that one read touches.
MOST_CHUNKS = 4096
#: Along an interpolated axis, thinner blocks would share most stencils with their neighbours.
_LEAST_NODES = 16


class Budget(NamedTuple):
    """Bytes for each thing that is held. Up to three blocks and three results are held at once."""

    block: int
    modest: int
    results: int

    @classmethod
    def within(cls, memory: int) -> "Budget":
        """The shares of `memory`."""
        return cls(memory // 7, min(memory // 8, _MODEST_BYTES), memory // 8)


def chunk_shape(variable: xr.Variable) -> list[int]:
    """The shape in which a variable is stored; ones, if any part can be read alone."""
    preferred = variable.encoding.get("preferred_chunks") or {}
    chunks = [int(np.max(preferred.get(dim, 1))) for dim in variable.dims]
    return [max(min(chunk, size), 1) for chunk, size in zip(chunks, variable.shape, strict=True)]


def is_compressed(variable: xr.Variable) -> bool:
    """Whether any part of a chunk costs as much to read as all of it."""
    return any(
        map(variable.encoding.get, ("zlib", "szip", "zstd", "bzip2", "blosc", "compressors"))
    )


def grown(shape: Sequence[int], unit: Sequence[int], most: int) -> list[int]:
    """The largest multiple of `unit` with at most `most` nodes, filled from the last axis."""
    tile = _shrunk([max(min(u, size), 1) for u, size in zip(unit, shape, strict=True)], most)
    for axis in reversed(range(len(tile))):
        _grow(tile, axis, shape[axis], most)
    return tile


def tile_shape(
    variable: xr.Variable, axes: Sequence[int], node_bytes: int, budget: Budget
) -> list[int]:
    """The shape of the blocks of a variable that is interpolated along `axes`."""
    shape, chunks = variable.shape, chunk_shape(variable)
    most, modest = (max(size // node_bytes, 1) for size in (budget.block, budget.modest))
    if prod(chunks) > 1:
        most = min(most, MOST_CHUNKS * prod(chunks))
        tile = chunks if is_compressed(variable) else _shrunk(chunks, most)
        for _ in range(max(shape).bit_length()):  # evenly, for the fewest chunks on its faces
            for axis in reversed(axes):
                _grow(tile, axis, shape[axis], min(most, 2 * prod(tile)))
    else:
        least = [min(size, _LEAST_NODES) if a in axes else 1 for a, size in enumerate(shape)]
        tile = _shrunk(least, most, evenly=True)
    for axis in reversed(range(len(tile))):
        _grow(tile, axis, shape[axis], most if axis in axes else min(most, modest))
    return tile


def edges_of(variable: xr.Variable, axis: int, extent: int, order: range | Indices) -> Indices:
    """Where blocks begin and end among the nodes that `order` lists: on Dask's chunks, if any."""
    size = variable.shape[axis]
    edges = (
        np.cumsum([0, *variable.chunks[axis]]) if variable.chunks else np.arange(0, size, extent)
    )
    if isinstance(order, range) and order.step < 0:
        edges = order.start + 1 - edges
    return np.unique(np.clip([0, *edges, len(order)], 0, len(order)))


def between(edges: Indices) -> list[slice]:
    """The slices from each edge to the next."""
    return [slice(a, b) for a, b in pairwise(edges.tolist())]


def regions(shape: Sequence[int], tile: Sequence[int]) -> Iterator[Region]:
    """The tiles that cover a shape, in the order in which it is stored."""
    return product(*map(ranges, shape, tile))


def in_order(shape: Sequence[int], most: int) -> Iterator[Region]:
    """Regions of at most `most` nodes that follow each other in the order of storage."""
    return regions(shape, grown(shape, [1] * len(shape), most))


def shape_of(region: Sequence[slice]) -> list[int]:
    """The lengths of slices that have a start and a stop."""
    return [rows.stop - rows.start for rows in region]


def moved(rows: slice, by: int) -> slice:
    """A slice, further along its axis."""
    return slice(rows.start + by, rows.stop + by)


def _grow(tile: list[int], axis: int, size: int, most: int) -> None:
    others = prod(tile) // tile[axis]
    fits = others * size <= most
    tile[axis] = max(size, 1) if fits else tile[axis] * max(most // prod(tile), 1)


def _shrunk(tile: list[int], most: int, evenly: bool = False) -> list[int]:
    tile = list(tile)
    while prod(tile) > max(most, 1):
        axis = tile.index(max(tile) if evenly else next(size for size in tile if size > 1))
        tile[axis] = (tile[axis] + 1) // 2
    return tile
