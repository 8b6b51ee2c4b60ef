"""The Numba kernel that finds each target's cell in columns that turn back or have holes.

`kernels/columns` loads it when a batch has such columns. It takes a *group* of `GROUP` columns at a
time. Most targets lie in their column's longest monotonic span, where the vector search of
`column_routines` finds them; the rest are sought here, level by level. Either way a cell is named
by its *key* (see `key_of`), and the routine `cell_sums` turns keys into results.

In the small functions, `x` is `[level, column]` and `c` is a column.
"""

from typing import Any

import numpy as np
from numba import types

from gridspline_cli.engine.kernels.column_routines import DEFERRED, GROUP, LANES, NO_ANSWER, key_of
from gridspline_cli.engine.kernels.jit import call, compiled, inner

_key_of = inner(key_of)


def column_kernel(dtype: str) -> Any:
    """`sum_columns`, compiled for a coordinate of this type."""
    coordinate = types.float32 if dtype == "f4" else types.float64
    signature = types.UniTuple(types.int64, 2)(
        types.UniTuple(types.int64, 4),
        types.boolean,
        types.Array(coordinate, 2, "A", readonly=True),
        types.Array(types.float64, 2, "A", readonly=True),
        types.int64[:, ::1],
        types.int64[:, ::1],
        types.float64[::1],
    )
    return compiled(sum_columns, signature, dtype)


def sum_columns(
    constants: Any,
    answers_outside: bool,
    x: Any,
    targets: Any,
    offsets: Any,
    records: Any,
    settings: Any,
) -> tuple[int, int]:
    """Write the results at `targets[target, column]` in the columns `x[level, column]`.

    `constants` are the addresses of `check_signs`, `monotonic_keys` and `cell_sums`, and q. The
    last three arguments are for `cell_sums`. Gives how many results are outside, of those that
    `cell_sums` does not count, and how many are crossed more than once.
    """
    check_signs, monotonic_keys, cell_sums, q = constants
    levels, columns = x.shape
    firsts, lasts, signs, floors, ceilings, keys, row = np.empty((7, GROUP + LANES))
    turning, guesses = np.empty(GROUP + LANES, np.int64), np.zeros(len(targets), np.int64)
    outside = crossed = 0
    for start in range(0, columns - LANES + 1, GROUP):
        # Too few columns to fill a vector join the group before them.
        count = GROUP if start + GROUP + LANES <= columns else columns - start
        group = x[:, start : start + count]
        for c in range(count):
            rise = np.float64(group[levels - 1, c]) - group[0, c]
            signs[c] = np.sign(rise) if np.isfinite(rise) else 0.0
        call(check_signs, (group, x.strides[0], levels, count, signs))
        # A column whose sign is now 0 is not monotonic. Search only its longest span, which
        # settles the targets between its floor and its ceiling.
        firsts[:], lasts[:], n_turning = 0, levels - 1, 0
        for c in range(count):
            if not signs[c]:
                first, last, sign, others = _longest_span(group, c)
                firsts[c], lasts[c], signs[c] = first, last, sign
                if others:
                    floors[c], ceilings[c] = _passed_once(group, c, first, last, sign)
                    turning[n_turning] = c
                    n_turning += 1
        for target in range(len(targets)):
            _copy(targets[target, start : start + count], row)
            search = (group, x.strides[0], count, guesses[target], firsts, lasts, signs, row, keys)
            guesses[target] = call(monotonic_keys, search)
            for c in turning[:n_turning]:
                if floors[c] < row[c] < ceilings[c]:
                    continue
                keys[c] = NO_ANSWER
                passes, cell, least, most = _passes(group, c, row[c])
                margin = settings[0] * max(abs(least), abs(most)) + settings[1]
                if passes > 1:
                    crossed += 1
                elif cell >= 0:
                    keys[c] = _key_in_span(group, c, cell, q)
                elif not answers_outside and (row[c] < least - margin or row[c] > most + margin):
                    outside += 1
                elif not np.isnan(row[c]):
                    keys[c] = DEFERRED
            shared = (x, x.strides[0], offsets, records, len(records), settings)
            call(cell_sums, (*shared, keys, row, count, start, target, columns))
    return outside, crossed


@inner
def _copy(targets: Any, row: Any) -> None:
    if targets.strides[0] == 0:  # one number for all columns, which makes a faster loop
        row[:] = targets[0]
    else:
        for c in range(len(targets)):
            row[c] = targets[c]


@inner
def _longest_span(x: Any, c: int) -> tuple[int, int, int, int]:
    """The first and last level of a column's longest span, and its sign, or 0 if it has no cell.

    Last comes the number of the column's other valid nodes.
    """
    first = last = best_sign = start = sign = 0
    valid = int(np.isfinite(x[0, c]))
    for cell in range(len(x) - 1):
        valid += np.isfinite(x[cell + 1, c])
        if not _moves_with(x, cell, c, sign):
            start, sign = (
                cell,
                1 if _moves_with(x, cell, c, 1) else -int(_moves_with(x, cell, c, -1)),
            )
        if sign and cell + 1 - start > last - first:
            first, last, best_sign = start, cell + 1, sign
    return first, last, best_sign, valid - (last - first + 1 if best_sign else 0)


@inner
def _passed_once(x: Any, c: int, first: int, last: int, sign: int) -> tuple[float, float]:
    """The ends of the open range that a column passes in this span, and nowhere else."""
    floor, ceiling = -np.inf, np.inf
    for level in range(len(x)):
        if (level <= first or level >= last) and np.isfinite(x[level, c]):
            if (level <= first) == (sign > 0):
                floor = max(floor, x[level, c])
            else:
                ceiling = min(ceiling, x[level, c])
    return (floor, ceiling) if sign else (np.nan, np.nan)


@inner
def _passes(x: Any, c: int, target: float) -> tuple[int, int, float, float]:
    """How often a column passes the target, a cell that holds it (or -1), and its range."""
    passes, found, least, most, before = 0, -1, np.inf, -np.inf, np.nan
    for level in range(len(x)):
        node = float(x[level, c])
        if not np.isfinite(node):
            node = np.nan
        else:
            least, most = min(least, node), max(most, node)
        if before < target < node or node < target < before:
            passes, found = passes + 1, level - 1
        passes += node == target
        before = node
    return passes, found, least, most


@inner
def _key_in_span(x: Any, c: int, cell: int, q: int) -> float:
    """The key of a cell in a column that is not monotonic throughout."""
    sign = 1 if x[cell + 1, c] > x[cell, c] else -1
    first, last = cell, cell + 1
    while first > max(cell - q, 0) and _moves_with(x, first - 1, c, sign):
        first -= 1
    while last < min(cell + 1 + q, len(x) - 1) and _moves_with(x, last, c, sign):
        last += 1
    return float(_key_of(cell, cell - first, last - 1 - cell, int(sign < 0), q))


@inner
def _moves_with(x: Any, cell: int, c: int, sign: int) -> bool:
    """Whether the coordinate is valid in a cell, and changes in the direction `sign`."""
    return 0 < (np.float64(x[cell + 1, c]) - x[cell, c]) * sign < np.inf
