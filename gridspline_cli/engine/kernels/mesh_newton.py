"""The compiled twin of ``solve`` in ``mesh/newton.py``, from the same tables of weights."""

from functools import cache
from typing import Any

import numpy as np
from numba import from_dtype, types

from gridspline_cli.engine.arrays import Array, Floats
from gridspline_cli.engine.kernels.cache import compiled, inner
from gridspline_cli.engine.mesh.newton import CONVERGED, MOST_ROUNDS

#: A direction as the solver sees it. Its first node is line `lead` of the corners.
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
        """Fill `solved[2, point]` where Newton's method converges; it holds NaN."""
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
