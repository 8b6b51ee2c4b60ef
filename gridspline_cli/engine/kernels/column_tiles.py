"""The loops over columns that only rise or only fall, as a routine, so that they need no Numba.

`column_cells` has the same loops as a kernel, with all that other columns need.
"""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from gridspline_cli.engine.kernels.column_lanes import LANES, TILE
from gridspline_cli.engine.kernels.vectors import DOUBLE, INT, Vectors


def monotonic_tiles(v: Vectors, arguments: Iterator[Any], dtype: str) -> Any:
    """Find and sum each target's cell, a tile of columns at a time. Gives 1 if all are monotonic.

    The first words are the addresses of `check_signs`, `monotonic_keys` and `cell_sums`, and most
    others are theirs. `signs` has the direction from each column's first level to its last. Target
    t of column c is at `targets + t * pitch + c * step`, except that a `step` of 0 says that the
    row has one number, repeated for a whole tile. At the first tile that has another kind of
    column, the work stops unfinished.
    """
    builder = v.builder
    check_signs, find_keys, sum_cells, x, stride, levels, columns, signs = islice(arguments, 8)
    targets, target_count, pitch, step, guesses, firsts, lasts, keys = islice(arguments, 8)
    shared = [x, stride, *islice(arguments, 4)]
    is_regular = v.variable(INT(1))
    with v.loop(v.moved(columns, 1 - LANES), TILE) as start:
        # Too few columns to fill a vector join the tile before them.
        rest = builder.sub(columns, start)
        count = builder.select(v.at_least(rest, TILE + LANES), INT(TILE), rest)
        tile, own_signs = v.moved(x, start, np.dtype(dtype).itemsize), v.moved(signs, start, 8)
        with builder.if_then(v.at_least(builder.load(is_regular), 1)):
            v.call(check_signs, [tile, stride, levels, count, own_signs])
            with v.loop(count) as column:
                has_sign = builder.fcmp_ordered("!=", v.item(own_signs, column), DOUBLE(0))
                builder.store(
                    builder.and_(builder.load(is_regular), builder.zext(has_sign, INT)), is_regular
                )
        with v.loop(builder.mul(target_count, builder.load(is_regular))) as t:
            row = v.moved(v.moved(targets, builder.mul(t, pitch)), builder.mul(start, step))
            search = [tile, stride, count, v.item(guesses, t, INT), firsts, lasts, own_signs]
            v.write(v.moved(guesses, t, 8), v.call(find_keys, [*search, row, keys]))
            v.call(sum_cells, [*shared, keys, row, count, start, t, columns])
    return builder.load(is_regular)
