"""Generators of the vector code that finds cells in monotonic columns, one column to a lane.

A cell is named by a *key*: the level of its node of lower coordinate, times `KEY_ROWS`, plus its
row in the table of window offsets, which is `[falls, below, above]`, flattened. Keys and levels
are held as float64, like all else in a vector.
"""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from gridspline_cli.engine.columns.formula import where
from gridspline_cli.engine.kernels.column_lanes import TILE, Lanes, each_vector, while_any
from gridspline_cli.engine.kernels.vectors import Vectors

KEY_ROWS = 1 << 16
#: The keys of a result that has no answer, and of one that is left to NumPy.
NO_ANSWER, DEFERRED = -1.0, -2.0


def key_of(cell: Any, before: Any, after: Any, falls: Any, q: int) -> Any:
    """The key of the cell that starts at level `cell`, in a run that falls (1) or rises (0).

    The run has `before` and `after` more nodes, each counted up to q, at lower and higher levels.
    """
    rising = cell * KEY_ROWS + before * (q + 1) + after
    return rising + falls * (KEY_ROWS + (q + 1) ** 2 + (after - before) * q)


def check_signs(v: Vectors, arguments: Iterator[Any], dtype: str) -> Any:
    """Set `signs[column]` to 0 unless the column goes that way (1 or -1) in every cell.

    The levels are read one at a time, in the order of memory, which also brings the tile into the
    cache for the search.
    """
    x, stride, levels, count, signs = islice(arguments, 5)
    size = np.dtype(dtype).itemsize
    with v.loop(v.moved(levels, -1)) as level, each_vector(v, count) as (_, column):
        address = v.moved(v.moved(x, column, size), v.builder.mul(level, stride))
        v.prefetch(v.moved(address, TILE, size))
        rise = Lanes.load(v, v.moved(address, stride), dtype) - Lanes.load(v, address, dtype)
        sign = Lanes.load(v, v.moved(signs, column, 8))
        where(rise * sign > 0.0, sign, 0.0).store(v.moved(signs, column, 8), "f8")
    return count


def monotonic_keys(v: Vectors, arguments: Iterator[Any], dtype: str, q: int) -> Any:
    """Set `keys[column]` to the cell that holds `targets[column]`, or that is nearest to it.

    Each column's run goes from the level `firsts` to `lasts`, in the direction `signs`; one whose
    sign is 0 gets `NO_ANSWER`. The search starts at the level `guess`, then where the last
    vector's ended, so it is mostly over at once. Gives the guess for the next tile.
    """
    builder = v.builder
    x, stride, count, guess, *arrays, keys = islice(arguments, 9)
    level = v.variable(guess)
    with each_vector(v, count) as (_, column):
        first, last, sign, target = (Lanes.load(v, v.moved(a, column, 8)) for a in arrays)
        start = v.moved(x, column, np.dtype(dtype).itemsize)
        rises, falls = sign > 0.0, sign < 0.0

        def is_past(k: Any) -> Lanes:
            """Whether each lane's cell starts at level k or later."""
            node = Lanes.load(v, v.moved(start, builder.mul(k, stride)), dtype)
            passed = (rises & (target >= node)) | (falls & (target < node))
            return (Lanes.splat(v, k) <= first) | (passed & (Lanes.splat(v, k) < last))

        with while_any(v, lambda: (rises | falls) & ~is_past(builder.load(level))):
            builder.store(v.moved(builder.load(level), -1), level)
        cells = v.variable(Lanes.splat(v, builder.load(level)).value)
        with while_any(v, lambda: (rises | falls) & is_past(v.moved(builder.load(level), 1))) as on:
            builder.store(v.moved(builder.load(level), 1), level)
            moved = where(on, Lanes.splat(v, builder.load(level)), Lanes(v, builder.load(cells)))
            builder.store(moved.value, cells)
        cell = Lanes(v, builder.load(cells))
        before, after = np.minimum(cell - first, q), np.minimum(last - 1.0 - cell, q)
        key = key_of(cell, before, after, where(falls, 1.0, 0.0), q)
        where(rises | falls, key, NO_ANSWER).store(v.moved(keys, column, 8), "f8")
    return builder.load(level)
