"""The compiled twin of ``mesh/search.py``, with the descent of ``mesh/boxes.py``."""

from typing import Any

import numpy as np
from numba import types

from gridspline_cli.engine.arrays import Array, Floats, Indices, Mask
from gridspline_cli.engine.kernels.cache import inner, kernel
from gridspline_cli.engine.mesh.cells import FOLDED, UNUSABLE
from gridspline_cli.engine.mesh.search import INSIDE, RESIDUAL

#: Points that follow each other are often neighbours. So many descend the tree together, until
#: they need more than `_SHARED` parents of one level; the results are those of lone descents.
_RUN = 16
_SHARED = 4


@kernel(
    types.void(
        types.float64,
        types.UniTuple(types.int64, 4),
        types.float64[:, :, ::1],
        types.uint8[:, ::1],
        types.float32[:, :, ::1],
        types.int64[:, ::1],
        types.float32[:, ::1],
        types.float64[:, ::1],
        types.float64[:, :, ::1],
        types.float64[:, ::1],
        types.int64[:, ::1],
        types.float64[:, ::1],
        types.bool_[::1],
    )
)
def search_points(
    handedness: float,
    nodes: tuple[int, int, int, int],
    corners: Floats,
    ranks: Array,
    boxes: Array,
    levels: Indices,
    bounds: Array,
    places: Floats,
    frames: Floats,
    slack: Floats,
    leaves: Indices,
    fractions: Floats,
    on_node: Mask,
) -> None:
    """Fill the last three arrays, which are `Starts` with nothing found yet.

    `nodes` has the start and stop, along j and then i, of the corners that are stored nodes.
    """
    depth, row = len(levels), corners.shape[2]
    # Rows of (level, j, i). A parent that leaves the stack puts at most four children on it.
    shared = np.empty((5 * _SHARED, 3), np.int64)
    stack = np.empty((_SHARED + 3 * depth + 4, 3), np.int64)
    run_bounds = np.empty((1, 6), np.float32)
    count = 0
    for p in range(len(bounds)):
        if p % _RUN == 0:
            for bound in range(6):
                greatest = bounds[p, bound]
                for other in range(p + 1, min(p + _RUN, len(bounds))):
                    greatest = max(greatest, bounds[other, bound])
                run_bounds[0, bound] = greatest
            count = _shared_parents(boxes, levels, run_bounds, shared)
        for k in range(count):
            stack[k, 0], stack[k, 1], stack[k, 2] = shared[k, 0], shared[k, 1], shared[k, 2]
        place = places[0, p], places[1, p], places[2, p]
        north = frames[0, 0, p], frames[0, 1, p], frames[0, 2, p]
        east = frames[1, 0, p], frames[1, 1, p], frames[1, 2, p]
        node, cell, u, v = (np.inf, -1), (np.inf, 0, -1), 0.0, 0.0
        height = count
        while height:
            height -= 1
            level, j, i = stack[height, 0], stack[height, 1], stack[height, 2]
            if level < depth:
                height = _push_children(boxes, levels, level, j, i, bounds, p, stack, height)
                continue
            offset = _offset(corners, j, i, place)
            a = _dot(north, offset), _dot(east, offset)
            if abs(a[0]) <= slack[0, p] and abs(a[1]) <= slack[1, p]:
                real = nodes[0] <= j < nodes[1] and nodes[2] <= i < nodes[3]
                if real and (_dot(offset, offset), j * row + i) < node:
                    node = _dot(offset, offset), j * row + i
            if j >= ranks.shape[0] or i >= ranks.shape[1] or ranks[j, i] == UNUSABLE:
                continue
            rank = int(ranks[j, i])
            next_j, next_i = _offset(corners, j + 1, i, place), _offset(corners, j, i + 1, place)
            far = _offset(corners, j + 1, i + 1, place)
            s, t = _bilinear_inverse(
                a,
                (_dot(north, next_j), _dot(east, next_j)),
                (_dot(north, next_i), _dot(east, next_i)),
                (_dot(north, far), _dot(east, far)),
                -handedness if rank == FOLDED else handedness,
            )
            miss = max(abs(s - 0.5) - 0.5, abs(t - 0.5) - 0.5, INSIDE)
            counts = np.isfinite(s + t) and (rank != FOLDED or miss == INSIDE)
            if counts and (miss, rank, j * row + i) < cell:
                cell, u, v = (miss, rank, j * row + i), s, t
        if node[1] >= 0:
            leaves[0, p], leaves[1, p] = divmod(node[1], row)
            on_node[p] = True
        elif cell[2] >= 0 and cell[1] != FOLDED:
            leaves[0, p], leaves[1, p] = divmod(cell[2], row)
            fractions[0, p], fractions[1, p] = u, v


@inner
def _shared_parents(boxes: Array, levels: Indices, bounds: Array, shared: Indices) -> int:
    """List in `shared` the deepest few parents that hold all that `bounds` meet, and count them."""
    shared[0, 0] = shared[0, 1] = shared[0, 2] = 0
    count = 1
    for level in range(len(levels) - 1):
        end = count
        for k in range(count):
            j, i = shared[k, 1], shared[k, 2]
            end = _push_children(boxes, levels, level, j, i, bounds, 0, shared, end)
        if end - count > _SHARED:
            break
        for k in range(end - count):
            for column in range(3):
                shared[k, column] = shared[count + k, column]
        count = end - count
    return count


@inner
def _push_children(
    boxes: Array,
    levels: Indices,
    level: int,
    j: int,
    i: int,
    bounds: Array,
    point: int,
    stack: Indices,
    height: int,
) -> int:
    """Put on the stack those children of a parent that hold the point, and give its new height."""
    parent, p = np.uint64(levels[level, 0] + j * levels[level, 1] + i), np.uint64(point)
    for child in range(4):
        holds = True
        for bound in range(6):
            holds &= boxes[parent, bound, child] <= bounds[p, bound]
        top = np.uint64(height)
        stack[top, 0], stack[top, 1], stack[top, 2] = (
            level + 1,
            2 * j + child // 2,
            2 * i + child % 2,
        )
        height += holds
    return height


@inner
def _offset(corners: Floats, j: int, i: int, place: Any) -> Any:
    row, column = np.uint64(j), np.uint64(i)
    return (
        corners[0, row, column] - place[0],
        corners[1, row, column] - place[1],
        corners[2, row, column] - place[2],
    )


@inner
def _dot(a: Any, b: Any) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inner
def _cross(a: Any, b: Any) -> float:
    return a[0] * b[1] - a[1] * b[0]


@inner
def _bilinear_inverse(a: Any, next_j: Any, next_i: Any, far: Any, sign: float) -> Any:
    b, c = (next_j[0] - a[0], next_j[1] - a[1]), (next_i[0] - a[0], next_i[1] - a[1])
    d = (far[0] - next_j[0]) - c[0], (far[1] - next_j[1]) - c[1]
    twist, area = _cross(a, d), _cross(b, c)
    jacobian = sign * np.sqrt((twist + area) ** 2 - 4 * _cross(b, d) * _cross(a, c))
    u = _root(_cross(b, d), twist + area, _cross(a, c), jacobian)
    v = _root(_cross(c, d), twist - area, _cross(a, b), -jacobian)
    residual = abs(a[0] + b[0] * u + (c[0] + d[0] * u) * v)
    residual += abs(a[1] + b[1] * u + (c[1] + d[1] * u) * v)
    size = abs(b[0]) + abs(b[1]) + abs(c[0]) + abs(c[1])
    return (u, v) if residual <= RESIDUAL * size else (np.nan, np.nan)


@inner
def _root(a: float, b: float, c: float, slope: float) -> float:
    return -2 * c / (b + slope) if b * slope > 0 else (slope - b) / (2 * a)
