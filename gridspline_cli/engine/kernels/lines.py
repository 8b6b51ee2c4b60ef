"""The generator of a pass along one axis of a grid. Each lane of a vector takes one line of it."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from gridspline_cli.engine.kernels.vectors import DOUBLE, INT, Vectors

#: Lines that are summed together, and so share the loads of entries and weights.
LINES = 8


def line_sums(v: Vectors, arguments: Iterator[Any], width: int, dtype: str) -> Any:
    """Set `out[o, t, i]` to the sum over k of `weights[t, k] * nodes[o, entries[t, k], i]`.

    A node of zero weight is read from `zeros` instead, so that it cannot bring in a missing value.
    """
    builder, size = v.builder, np.dtype(dtype).itemsize
    outer, length, targets, inner = islice(arguments, 4)
    nodes, entries, weights, out, zeros, scratch = islice(arguments, 6)

    def stencil(t: Any, source: Any, pitch: Any) -> list[tuple[Any, Any]]:
        """A target's weights, each with the address of its nodes."""
        terms = []
        for k in range(width):
            weight = v.item(v.moved(weights, t, 8 * width), k)
            entry = v.item(v.moved(entries, t, 8 * width), k, INT)
            row = v.moved(source, builder.mul(entry, pitch), 8)
            counts = builder.fcmp_unordered("!=", weight, DOUBLE(0))
            terms.append((v.splat(weight, LINES), builder.select(counts, row, zeros)))
        return terms

    def total(terms: list[tuple[Any, Any]], i: Any) -> Any:
        result = v.splat(DOUBLE(-0.0), LINES)
        for weight, row in terms:
            result = v.plus(result, v.times(weight, v.load(v.moved(row, i, 8), LINES)))
        return v.narrowed(result, dtype)

    def place(array: Any, o: Any, count: Any, t: Any, i: Any, itemsize: int) -> Any:
        """The address of `array[o, t, i]`, whose middle axis has this `count`."""
        row = builder.add(builder.mul(o, count), t)
        return v.moved(array, builder.add(builder.mul(row, inner), i), itemsize)

    with builder.if_else(builder.icmp_signed(">=", inner, INT(LINES))) as (side_by_side, apart):
        with side_by_side, v.loop(outer) as o, v.loop(targets) as t:
            terms = stencil(t, place(nodes, o, length, INT(0), INT(0), 8), inner)
            with v.loop(inner, LINES) as start:
                i = v.least(start, v.moved(inner, -LINES))  # the last vector overlaps
                v.write(place(out, o, targets, t, i, size), total(terms, i))

        # Along a last axis, lines are first copied side by side. The last one fills spare lanes.
        with apart, v.loop(count := builder.mul(outer, inner), LINES) as start:
            numbers = [v.least(v.moved(start, lane), v.moved(count, -1)) for lane in range(LINES)]
            lines = [(builder.udiv(line, inner), builder.urem(line, inner)) for line in numbers]
            sources = [place(nodes, o, length, INT(0), i, 8) for o, i in lines]
            sinks = [place(out, o, targets, INT(0), i, size) for o, i in lines]
            with v.loop(length) as entry:
                column = [v.moved(line, builder.mul(entry, inner), 8) for line in sources]
                v.write(v.moved(scratch, entry, 8 * LINES), v.gather(column, "f8"))
            with v.loop(targets) as t:
                column = [v.moved(line, builder.mul(t, inner), size) for line in sinks]
                v.scatter(column, total(stencil(t, scratch, INT(LINES)), INT(0)))
    return targets
