"""Locating points on a curvilinear grid, compiled: the twins of `mesh/search` and `mesh/inversion`.

`Mesh` uses `CompiledInversion` and `tangent_kernel`, at the end, which pack the grid for three
Numba kernels. `search_points` descends a tree of bounding boxes to the node that a point is on, or
the cell that it is in. From there `solver` runs Newton's method on the spline of the coordinates.
`tangent_points` gives that spline's slopes.

A *place* is a vector in three dimensions: a unit vector on the sphere, or (first, second, 0) in a
plane. Each point also has a *frame*, its unit vectors north and east, in which offsets from it are
measured. So the equations are two, and poles and the date line are nothing special.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from numba import from_dtype, types

from gridspline_cli.engine.arrays import Array, Floats, Indices, Mask
from gridspline_cli.engine.kernels.jit import compiled, inner, kernel
from gridspline_cli.engine.mesh.cells import BESIDE_POLE, FOLDED, UNUSABLE
from gridspline_cli.engine.mesh.inversion import BILINEAR, CONVERGED, MOST_ROUNDS, Inversion, Ladder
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
#: The spline of the places: the directions, `Basis.table(0)` along j and i, `Cells.corners`, and
#: whether those lie on the sphere.
_SPLINE = (from_dtype(DIRECTION)[::1], *[types.float64[:, :, ::1]] * 3, types.bool_)
_SIGNATURE = types.int64(
    types.Tuple(_SPLINE),
    types.float64,
    types.UniTuple(types.float64[::1], 2),
    types.uint8[:, ::1],
    types.float64[:, ::1],
    types.float64[:, :, ::1],
    types.int64[:, ::1],
    types.float64[:, ::1],
    types.bool_[::1],
    types.float64[:, ::1],
    types.uint8[::1],
)
#: The step of a point that the kernel leaves to NumPy.
_LEFT = 255


@cache
def solver(width_j: int, degree_j: int, width_i: int, degree_i: int) -> Any:
    """The kernel for stencils of these widths and degrees, which as constants unroll its loops."""

    def solve_points(
        spline: Any,
        handedness: float,
        lines: tuple[Floats, Floats],
        cell_steps: Array,
        places: Floats,
        frames: Floats,
        leaves: Indices,
        fractions: Floats,
        on_node: Mask,
        positions: Floats,
        steps: Array,
    ) -> int:
        """From what `search_points` found, set `positions[2, point]` and `steps`.

        This is `Inversion.invert`, for the points on a node, in no cell, inside a bilinear cell, or
        solved on the first step. The others get the step `_LEFT`, and are counted. `lines` are the
        `Cells`', and `cell_steps` is `Ladder.steps`.
        """
        directions, table_j, table_i, corners, on_sphere = spline
        weights_j, weights_i = np.empty((2, width_j)), np.empty((2, width_i))
        rows, columns = np.empty(width_j, np.uint64), np.empty(width_i, np.uint64)
        left = 0
        for p in range(len(steps)):
            row, column, u, v = leaves[0, p], leaves[1, p], fractions[0, p], fractions[1, p]
            if row < 0:
                positions[0, p], positions[1, p], steps[p] = np.nan, np.nan, 0
                continue
            j, i = lines[0][row], lines[1][column]
            if on_node[p]:
                positions[0, p], positions[1, p] = j, i
                steps[p] = _of_cell(cell_steps, directions, j, i)
                continue
            j += (lines[0][row + 1] - j) * min(max(u, 0.0), 1.0)
            i += (lines[1][column + 1] - i) * min(max(v, 0.0), 1.0)
            step = cell_steps[row, column]
            is_solved = step == BILINEAR and 0 <= u <= 1 and 0 <= v <= 1
            for _ in range(0 if step else MOST_ROUNDS):
                _stencil(directions[0], table_j, width_j, degree_j, j, rows, weights_j)
                _stencil(directions[1], table_i, width_i, degree_i, i, columns, weights_i)
                # The offset, and the slopes a along j and b along i, in the point's frame.
                offset_0 = offset_1 = a_0 = a_1 = b_0 = b_1 = facing = 0.0
                for c in range(3 if on_sphere else 2):
                    value, along_j, along_i = _sums(
                        corners, c, width_j, width_i, rows, columns, weights_j, weights_i
                    )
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
                    is_solved = jacobian * handedness > 0 and (facing > 0 or not on_sphere)
                    is_solved = is_solved and _of_cell(cell_steps, directions, j, i) == 0
                    break
            positions[0, p] = np.rint(j) if abs(j - np.rint(j)) <= INSIDE else j
            positions[1, p] = np.rint(i) if abs(i - np.rint(i)) <= INSIDE else i
            steps[p] = step if is_solved else _LEFT
            left += not is_solved
        return left

    return compiled(solve_points, _SIGNATURE, (width_j, degree_j, width_i, degree_i))


@kernel(
    types.int64(
        types.Tuple(_SPLINE),
        types.bool_[:, ::1],
        *[types.Array(types.float64, 1, "A", readonly=True)] * 4,
        types.Array(types.uint8, 1, "A", readonly=True),
        types.Array(types.bool_, 1, "A", readonly=True),
        types.float64[:, :, :],
    )
)
def tangent_points(
    spline: Any,
    usable: Mask,
    j: Floats,
    i: Floats,
    first: Floats,
    second: Floats,
    steps: Array,
    outside: Mask,
    out: Floats,
) -> int:
    """`Mesh.tangents`, for points inside the grid on the first step. Counts those that it leaves.

    `out` comes holding NaN, and keeps it for those.
    """
    directions, table_j, table_i, corners, on_sphere = spline
    width_j, width_i, left = table_j.shape[2], table_i.shape[2], 0
    weights_j, weights_i = np.empty((2, width_j)), np.empty((2, width_i))
    rows, columns = np.empty(width_j, np.uint64), np.empty(width_i, np.uint64)
    for p in range(len(j)):
        if np.isnan(j[p]):
            continue
        is_polar = on_sphere and abs(first[p]) > BESIDE_POLE
        if steps[p] or outside[p] or is_polar or not _of_cell(usable, directions, j[p], i[p]):
            left += 1
            continue
        _stencil(directions[0], table_j, width_j, table_j.shape[1] - 3, j[p], rows, weights_j)
        _stencil(directions[1], table_i, width_i, table_i.shape[1] - 3, i[p], columns, weights_i)
        x = _sums(corners, 0, width_j, width_i, rows, columns, weights_j, weights_i)
        y = _sums(corners, 1, width_j, width_i, rows, columns, weights_j, weights_i)
        z = _sums(corners, 2, width_j, width_i, rows, columns, weights_j, weights_i)
        north, east, scale = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), 1.0
        if on_sphere:
            lat, lon = np.radians(first[p]), np.radians(second[p])
            north = -np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)
            east = -np.sin(lon), np.cos(lon), 0.0
            scale = np.degrees(1 / np.sqrt(x[0] ** 2 + y[0] ** 2 + z[0] ** 2))
        for k in range(2):
            slope = x[k + 1], y[k + 1], z[k + 1]
            out[0, k, p], out[1, k, p] = _dot(north, slope) * scale, _dot(east, slope) * scale
        left += np.isnan(out[0, 0, p])
    return left


@inner
def _of_cell(by_cell: Array, directions: Array, j: float, i: float) -> Any:
    """The entry of the cell at a finite position, which is found as in `Cells.at`."""
    row = _cell(directions[0], j, by_cell.shape[0])
    return by_cell[row, _cell(directions[1], i, by_cell.shape[1])]


@inner
def _cell(direction: Any, x: float, count: int) -> int:
    cell = np.floor(x) - direction.start + direction.lead
    return int(cell % count if direction.periodic else min(max(cell, 0.0), count - 1.0))


@inner
def _sums(
    corners: Floats,
    component: int,
    width_j: int,
    width_i: int,
    rows: Array,
    columns: Array,
    weights_j: Floats,
    weights_i: Floats,
) -> tuple[float, float, float]:
    """One component of the spline of the places, and its slopes along j and along i."""
    value = along_j = along_i = 0.0
    for row in range(width_j):
        level = slope = 0.0
        for column in range(width_i):
            node = corners[component, rows[row], columns[column]]
            level += weights_i[0, column] * node
            slope += weights_i[1, column] * node
        value += weights_j[0, row] * level
        along_j += weights_j[1, row] * level
        along_i += weights_j[0, row] * slope
    return value, along_j, along_i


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
        self._spline = _packed_spline(ladder)
        self._lines = tuple(np.ascontiguousarray(lines, np.float64) for lines in cells.lines)
        self._search = search_points()
        self._solve = solver(*(n for basis in bases for n in (basis.width, basis.degree)))

    def search(self, probes: Probes) -> Starts:
        cells, tree = self.ladder.cells, self.tree
        starts = Starts.none(probes.places.shape[1])
        grid = cells.corners, cells.ranks, tree.boxes, tree.levels
        self._search(cells.handedness, self._nodes, *grid, tree.bounds(probes), *probes, *starts)
        return starts

    def invert(self, probes: Probes) -> tuple[Floats, Array]:
        ladder, count = self.ladder, probes.places.shape[1]
        positions, steps = np.empty((2, count)), np.empty(count, np.uint8)
        grid = self._spline, ladder.cells.handedness, self._lines, ladder.steps
        points = probes.places, probes.frames, *self.search(probes)
        if self._solve(*grid, *points, positions, steps):
            rows = np.flatnonzero(steps == _LEFT)
            positions[:, rows], steps[rows] = super().invert(probes.chosen(rows))
        return positions, steps


def tangent_kernel(ladder: Ladder) -> Callable[..., int]:
    """`tangent_points` on a ladder's grid, so that it takes the arguments from `j` on."""
    return partial(tangent_points(), _packed_spline(ladder), ladder.cells.usable)


def _packed_spline(ladder: Ladder) -> tuple[Any, ...]:
    """The first step of a ladder, as `_SPLINE` describes it."""
    cells, bases = ladder.cells, ladder.bases[0]
    directions = [
        (basis.axis.start, basis.axis.size, basis.periodic, d.lead, basis.scheme.g)
        for basis, d in zip(bases, cells.directions, strict=True)
    ]
    tables = [np.ascontiguousarray(basis.table(0)) for basis in bases]
    return np.array(directions, DIRECTION), *tables, cells.corners, cells.space.on_sphere
