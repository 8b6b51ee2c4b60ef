"""Orders points by tile, so that neighbours find their nodes in the cache."""

from math import prod

import numpy as np
from numba import from_dtype, types

from gridspline_cli.engine.arrays import Array, Floats, Indices
from gridspline_cli.engine.kernels.cache import kernel
from gridspline_cli.engine.kernels.intrinsics import doubles
from gridspline_cli.engine.kernels.locate import AXIS

#: A tile's side, if there are points enough: about a stencil's width, and a cache line of float64.
_TILE_CELLS = 8
_MOST_TILES = 1 << 15  # a key has 16 bits
#: Pairs of consecutive points that are looked at, to tell a track or a target grid from a scatter.
_SAMPLES = 64


def is_scattered(axes: Array, points: list[Floats]) -> bool:
    """Whether most points lie more than a tile from the one before, so that sorting would help."""
    every = max(len(points[0]) // _SAMPLES, 1)
    with np.errstate(invalid="ignore", over="ignore"):
        jumps = [
            abs(x[1::every] - x[:-1:every]) * s for x, s in zip(points, axes["scale"], strict=True)
        ]
    return bool((np.max(jumps, axis=0) > _TILE_CELLS).mean() > 0.5)


def by_tile(axes: Array, points: Indices, count: int) -> Floats:
    """The points, given as for `sum_points`, as rows of their coordinates and their old place."""
    tiles = -(-axes["extent"] // _TILE_CELLS)
    while prod(tiles.tolist()) > min(count, _MOST_TILES):
        widest = len(tiles) - 1 - tiles[::-1].argmax()
        tiles[widest] = (tiles[widest] + 1) // 2
    keys, rows = np.zeros(count, np.uint16), np.empty((count, len(axes) + 1))
    sort_by_tile()(axes, tiles, points, keys, np.zeros(tiles.prod() + 1, np.uint64), rows)
    return rows


@kernel(
    types.void(
        from_dtype(AXIS)[::1],
        types.int64[::1],
        types.int64[:, ::1],
        types.uint16[::1],
        types.uint64[::1],
        types.float64[:, ::1],
    )
)
def sort_by_tile(
    axes: Array, tiles: Indices, points: Indices, keys: Array, places: Array, rows: Floats
) -> None:
    """A counting sort by `keys`, the tiles' numbers; `places` is where each one's next row goes.

    Tiles are even in the coordinate, which is near enough on any axis.
    """
    for a in range(len(axes)):
        axis, x, step, count = axes[a], doubles(points[a, 0]), points[a, 1], tiles[a]
        scale = axis.scale / axis.cells
        start, span = axis.start, count * axis.cells * axis.entries / axis.extent
        before = count * axis.held / axis.extent
        for i in range(len(keys)):
            share = (x[i * step] - start) * scale
            tile = (share - np.floor(share)) * span - before
            keys[i] = keys[i] * count + np.int32(min(tile, count - 1) if tile > 0 else 0)
    for i in range(len(keys)):
        places[keys[i] + np.uint32(1)] += 1
    for key in range(len(places) - 1):
        places[key + 1] += places[key]
    for i in range(len(keys)):
        place = places[keys[i]]
        for a in range(len(axes)):
            rows[place, a] = doubles(points[a, 0])[i * points[a, 1]]
        rows[place, len(axes)] = i
        places[keys[i]] += 1
