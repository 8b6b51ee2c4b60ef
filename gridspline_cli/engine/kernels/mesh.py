"""Locating points on a curvilinear grid, compiled: the twins of `mesh/search` and `mesh/inversion`.

`CompiledInversion`, at the end, is what `Mesh` uses. It packs the grid into plain arrays for two
Numba kernels. `search_points` descends a tree of bounding boxes to the node that a point is on, or
the cell that it is in. From there `solver` runs Newton's method on the spline of the coordinates.

A *place* is a vector in three dimensions: a unit vector on the sphere, or (first, second, 0) in a
plane. Each point also has a *frame*, its unit vectors north and east, in which offsets from it are
measured. So the equations are two, and poles and the date line are nothing special.
"""

from functools import cache
from typing import Any

import numpy as np
from numba import from_dtype, types

from gridspline_cli.engine.arrays import Array, Floats, Indices, Mask
from gridspline_cli.engine.kernels.jit import compiled, inner, kernel
from gridspline_cli.engine.mesh.cells import FOLDED, UNUSABLE
from gridspline_cli.engine.mesh.inversion import CONVERGED, MOST_ROUNDS, Inversion, Ladder
from gridspline_cli.engine.mesh.search import INSIDE, RESIDUAL, BoxTree, Starts
from gridspline_cli.engine.mesh.topology import Probes, cross

_cross = inner(cross)

# --- The search.

#: Points that follow each other are often neighbours. This many descend the tree together, until
#: they need more than `_SHARED` parents of one level; the results are those of lone descents.
_TOGETHER = 16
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
    """Find the node that each point is on, or else its cell, taking cells' sides as straight.

    The grid, as in `Cells`: `corners[3, j, i]` are places; `ranks[j, i]` decides between cells that
    overlap, the lowest winning; `handedness` is the sign of a cell that is not flipped. `nodes` has
    the start and stop, along j and then i, of the corners that are stored nodes.

    The tree, as in `BoxTree`: `boxes[parent, bound, child]` and `levels`. A box holds a point if
    none of its six bounds exceeds the point's `bounds[point, bound]`.

    The points, as in `Probes`: `places[3, point]`, `frames[2, 3, point]`, and `slack[2, point]`,
    which is how far north and east a node may lie and still be the point.

    The results, as in `Starts`: `leaves[2, point]` is the (j, i) of the node or cell,
    `fractions[2, point]` the position within a cell, and `on_node` says which of the two it is.
    They are left as they are for a point that is in no cell.
    """
    depth, row = len(levels), corners.shape[2]
    # Rows of (level, j, i). A parent that leaves the stack puts at most four children on it.
    shared = np.empty((5 * _SHARED, 3), np.int64)
    stack = np.empty((_SHARED + 3 * depth + 4, 3), np.int64)
    joint_bounds = np.empty((1, 6), np.float32)
    count = 0
    for p in range(len(bounds)):
        if p % _TOGETHER == 0:
            for bound in range(6):
                greatest = bounds[p, bound]
                for other in range(p + 1, min(p + _TOGETHER, len(bounds))):
                    greatest = max(greatest, bounds[other, bound])
                joint_bounds[0, bound] = greatest
            count = _shared_parents(boxes, levels, joint_bounds, shared)
        for k in range(count):
            stack[k, 0], stack[k, 1], stack[k, 2] = shared[k, 0], shared[k, 1], shared[k, 2]
        place = places[0, p], places[1, p], places[2, p]
        north = frames[0, 0, p], frames[0, 1, p], frames[0, 2, p]
        east = frames[1, 0, p], frames[1, 1, p], frames[1, 2, p]
        # The best so far, as tuples that compare in order of merit: a node is (distance squared,
        # flat index), and a cell (how far the point misses it, rank, flat index).
        node, cell, u, v = (np.inf, -1), (np.inf, 0, -1), 0.0, 0.0
        height = count
        while height:
            height -= 1
            level, j, i = stack[height, 0], stack[height, 1], stack[height, 2]
            if level < depth:
                height = _push_children(boxes, levels, level, j, i, bounds, p, stack, height)
                continue
            # A leaf: the corner (j, i), and the cell that starts at it.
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
        stack[top, 0] = level + 1
        stack[top, 1], stack[top, 2] = 2 * j + child // 2, 2 * i + child % 2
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
def _bilinear_inverse(a: Any, next_j: Any, next_i: Any, far: Any, sign: float) -> Any:
    """The fractions (u, v) at which a cell's bilinear map gives the point; NaN if there are none.

    The first four arguments are the cell's corners in the point's frame, so the equation is
    a + b u + c v + d u v = 0. `sign` picks the root at which the Jacobian has that sign.
    """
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
    """The root of a x^2 + b x + c at which it has this slope, by the form that does not cancel."""
    return -2 * c / (b + slope) if b * slope > 0 else (slope - b) / (2 * a)


# --- Newton's method, with the tables of weights by which a field is summed.

#: An axis, j or i, as the solver sees it. Its first node is line `lead` of the corners, and a
#: centred stencil has `half` nodes before its cell.
DIRECTION = np.dtype(
    [("start", "f8")] + [(name, "i8") for name in ("size", "periodic", "lead", "half")]
)
_SIGNATURE = types.void(
    from_dtype(DIRECTION)[::1],
    types.float64[:, :, ::1],
    types.float64[:, :, ::1],
    types.float64[:, :, ::1],
    types.float64,
    types.bool_,
    types.float64[:, ::1],
    types.float64[:, :, ::1],
    types.float64[:, ::1],
    types.float64[:, ::1],
)


@cache
def solver(width_j: int, degree_j: int, width_i: int, degree_i: int) -> Any:
    """The kernel for stencils of these widths and degrees, which as constants unroll its loops."""

    def solve_points(
        directions: Array,
        table_j: Floats,
        table_i: Floats,
        corners: Floats,
        handedness: float,
        on_sphere: bool,
        places: Floats,
        frames: Floats,
        start: Floats,
        solved: Floats,
    ) -> None:
        """From the positions `start[2, point]`, find those at which the spline gives `places`.

        `solved[2, point]` comes holding NaN. It keeps that if the method does not converge, or does
        so where the grid is flipped, or on the far side of the sphere. The tables are
        `Basis.table(0)` along j and i, and the other arrays are as for `search_points`.
        """
        weights_j, weights_i = np.empty((2, width_j)), np.empty((2, width_i))
        rows, columns = np.empty(width_j, np.uint64), np.empty(width_i, np.uint64)
        for p in range(start.shape[1]):
            j, i = start[0, p], start[1, p]
            for _ in range(MOST_ROUNDS):
                _stencil(directions[0], table_j, width_j, degree_j, j, rows, weights_j)
                _stencil(directions[1], table_i, width_i, degree_i, i, columns, weights_i)
                # The offset, and the slopes a along j and b along i, in the point's frame.
                offset_0 = offset_1 = a_0 = a_1 = b_0 = b_1 = facing = 0.0
                for c in range(3 if on_sphere else 2):
                    value = along_j = along_i = 0.0
                    for row in range(width_j):
                        level = slope = 0.0
                        for column in range(width_i):
                            node = corners[c, rows[row], columns[column]]
                            level += weights_i[0, column] * node
                            slope += weights_i[1, column] * node
                        value += weights_j[0, row] * level
                        along_j += weights_j[1, row] * level
                        along_i += weights_j[0, row] * slope
                    north, east, offset = frames[0, c, p], frames[1, c, p], value - places[c, p]
                    offset_0, offset_1 = offset_0 + north * offset, offset_1 + east * offset
                    a_0, a_1 = a_0 + north * along_j, a_1 + east * along_j
                    b_0, b_1 = b_0 + north * along_i, b_1 + east * along_i
                    facing += value * places[c, p]
                jacobian = a_0 * b_1 - a_1 * b_0
                move_j = (b_0 * offset_1 - b_1 * offset_0) / jacobian
                move_i = (offset_0 * a_1 - offset_1 * a_0) / jacobian
                j, i = j + move_j, i + move_i
                if not np.isfinite(j + i):
                    break
                if max(abs(move_j), abs(move_i)) <= CONVERGED:
                    if jacobian * handedness > 0 and (facing > 0 or not on_sphere):
                        solved[0, p], solved[1, p] = j, i
                    break

    return compiled(solve_points, _SIGNATURE, (width_j, degree_j, width_i, degree_i))


@inner
def _stencil(
    direction: Any, table: Floats, width: int, degree: int, x: float, lines: Array, weights: Floats
) -> None:
    """Fill the stencil's `lines`, and `weights[value or slope, node]`, at a finite position."""
    size, x = direction.size, x - direction.start
    cells = size if direction.periodic else size - 1
    if direction.periodic and not 0 <= x < size:
        x %= size
    cell = np.int64(min(max(x, 0.0), cells - 1.0))
    first, fraction = cell - direction.half, x - cell
    if not direction.periodic:
        first = min(max(first, 0), size - width)
    for k in range(width):
        line = first + k
        lines[k] = (line if 0 <= line < size else line % size) + direction.lead
    row, t = np.uint64(cell - first), fraction - 0.5
    if 0 <= fraction <= 1:
        for k in range(width):
            value, slope = table[row, degree, k], 0.0
            for power in range(degree - 1, -1, -1):
                value, slope = value * t + table[row, power, k], slope * t + value
            weights[0, k], weights[1, k] = value, slope
    else:
        for k in range(width):
            left, right = np.float64(k == cell - first), np.float64(k == cell - first + 1)
            weights[0, k], weights[1, k] = left + (right - left) * fraction, right - left


# --- Calling the kernels from Python.


class CompiledInversion(Inversion):
    """An `Inversion` whose search, and Newton's method for the full scheme, are compiled.

    Few points step down a scheme, so NumPy serves them, and one kernel less is compiled.
    """

    #: Larger than NumPy's, since no stencils are gathered and threads then seldom wait for the GIL.
    batch = 1 << 15

    def __init__(self, ladder: Ladder, tree: BoxTree) -> None:
        super().__init__(ladder, tree)
        cells, bases = ladder.cells, ladder.bases[0]
        self._nodes = tuple(n for d in cells.directions for n in (d.lead, d.lead + len(d.kept)))
        self._directions = np.array(
            [
                (basis.axis.start, basis.axis.size, basis.periodic, d.lead, basis.scheme.g)
                for basis, d in zip(bases, cells.directions, strict=True)
            ],
            DIRECTION,
        )
        self._tables = [np.ascontiguousarray(basis.table(0)) for basis in bases]
        self._search = search_points()
        if ladder.is_curved:
            self._solve = solver(*(n for basis in bases for n in (basis.width, basis.degree)))

    def search(self, probes: Probes) -> Starts:
        cells, tree = self.ladder.cells, self.tree
        starts = Starts.none(probes.places.shape[1])
        grid = cells.corners, cells.ranks, tree.boxes, tree.levels
        self._search(cells.handedness, self._nodes, *grid, tree.bounds(probes), *probes, *starts)
        return starts

    def solve(self, step: int, probes: Probes, start: Floats) -> Floats:
        if step or not self.ladder.is_curved:
            return super().solve(step, probes, start)
        cells, solved = self.ladder.cells, np.full(start.shape, np.nan)
        grid = self._directions, *self._tables, cells.corners, cells.handedness
        self._solve(*grid, cells.space.on_sphere, probes.places, probes.frames, start, solved)
        return solved
