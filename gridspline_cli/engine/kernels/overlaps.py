"""Means over new cells, compiled: the twin of `overlaps/along_axis`, and the loops over polygons.

Along an axis, the kernel takes many *lines* at once, which lie side by side in memory, so that each
of its innermost loops is one vector operation. It goes through the new cells in turn, and works out
the overlaps of an old cell when it first meets that cell.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import from_dtype, types

from gridspline_cli.engine.arrays import Array, Floats
from gridspline_cli.engine.kernels.jit import compiled, inner
from gridspline_cli.engine.overlaps import clipping
from gridspline_cli.engine.overlaps.along_axis import Pass
from gridspline_cli.engine.overlaps.limits import Limits, allowed_range, damping
from gridspline_cli.engine.threads import ranges

_CALLED: list[Any] = [allowed_range, damping, clipping.vertex, clipping.minus, clipping.dot]
_CALLED += [clipping.cross, clipping.turning, clipping.find_moments, clipping.are_apart]
for _function in (*_CALLED, clipping.clip):
    inner(_function)

#: The most lines that are worked on at once, and the most numbers in their overlaps of one cell.
_LINES, _SCRATCH = 512, 1 << 16
#: With fewer lines than this side by side, they are transposed, `_TRANSPOSED` at a time.
_FEW_LINES, _TRANSPOSED = 16, 64
_LIMITS = types.NamedTuple([types.float64, types.float64, types.boolean], Limits)


def _array(dtype: Any, rank: int, readonly: bool = True) -> Any:
    return types.Array(from_dtype(np.dtype(dtype)), rank, "C", readonly)


@cache
def polygon_loop(function: Callable[..., Any], dtype: Any) -> Any:
    """One of the three outer loops of `clipping`. `dtype` is that of the means, if it takes any."""
    ints, floats = ([_array(kind, k, False) for k in range(4)] for kind in (np.int64, np.float64))
    if function is clipping.make_convex:
        signature = floats[3], types.boolean, floats[3], ints[1], floats[2], floats[2]
        return compiled(function, signature)
    if function is clipping.find_overlaps:
        quads = types.Tuple([floats[3], floats[2], floats[2]])
        return compiled(function, (quads, quads, ints[1], types.boolean, ints[2], floats[2]))
    indices, values = _array(np.int64, 1), _array(np.float64, 1)
    overlaps = types.UniTuple(indices, 3), types.Tuple([indices, values])
    maps = _array(dtype, 2), values, _LIMITS, types.boolean
    return compiled(function, (*overlaps, *maps, floats[1], floats[1]), np.dtype(dtype).str)


@cache
def means_along_axis(given: np.dtype[Any], wanted: np.dtype[Any]) -> Callable[..., None]:
    """What does the work of `along_axis._with_numpy`, for values and results of these types."""
    ints, floats = ([_array(kind, rank) for rank in range(4)] for kind in (np.int64, np.float64))
    fields = [*(ints[rank] for rank in (1, 2, 1, 1, 3)), floats[3], ints[1], ints[1], floats[1]]
    arrays = _array(given, 3), floats[3], _array(wanted, 3, False), _array(np.float64, 3, False)
    signature = (*fields, types.float64, _LIMITS, *arrays)
    kernel = compiled(_new_means, signature, (given.str, wanted.str))
    nothing = np.empty((0, 0, 0))

    def fill(
        p: Pass, limits: Limits, values: Array, cover: Any, out: Array, new_cover: Any
    ) -> None:
        cover, new_cover = (nothing if x is None else x for x in (cover, new_cover))
        if out.shape[2] >= _FEW_LINES:
            kernel(*p, limits, values, cover, out, new_cover)
            return
        for some in ranges(len(out), _TRANSPOSED):
            lines = [np.ascontiguousarray(x[some].swapaxes(0, 1)) for x in (values, cover)]
            lines += [np.empty(x[some].swapaxes(0, 1).shape, x.dtype) for x in (out, new_cover)]
            kernel(*p, limits, *(x.reshape(1, len(x), -1) if x.size else x for x in lines))
            out[some], new_cover[some] = lines[2].swapaxes(0, 1), lines[3].swapaxes(0, 1)

    return fill


def _new_means(
    own: Array,
    neighbours: Array,
    firsts: Array,
    cell_of: Array,
    entries: Array,
    weights: Floats,
    starts: Array,
    members: Array,
    sizes: Floats,
    steepest: float,
    limits: Limits,
    values: Array,
    cover: Floats,
    out: Array,
    new_cover: Floats,
) -> None:
    """The arguments are a `Pass`, and arrays `[outer, cell, line]`. Either cover may be empty."""
    most = 1
    for cell in range(len(own)):
        most = max(most, firsts[cell + 1] - firsts[cell])
    room = min(max(_SCRATCH // most, 8), _LINES)
    overlaps, scratch = np.empty((most, room)), np.empty((entries.shape[2] + 5, room))
    total, valid, ones = np.empty(room), np.empty(room), np.ones(room)
    for outer in range(len(out)):
        nodes = values[outer]
        for start in range(0, out.shape[2], room):
            count, current = min(room, out.shape[2] - start), -1
            for new in range(out.shape[1]):
                total[:count], valid[:count], whole = 0.0, 0.0, 0.0
                for member in range(starts[new], starts[new + 1]):
                    overlap, size = members[member], sizes[member]
                    cell, whole = cell_of[overlap], whole + size
                    first, stop = firsts[cell], firsts[cell + 1]
                    share = cover[outer, own[cell], start:] if cover.size else ones
                    if stop - first == 1 or not len(weights):
                        _add(nodes[own[cell], start:], share, size, count, total, valid)
                        continue
                    if cell != current:
                        current, stencil = cell, (own[cell], entries[:, cell], neighbours[cell])
                        of_cell = weights[:, first:stop]
                        _deviations(nodes, start, count, stencil, of_cell, overlaps, scratch)
                        found = overlaps[: stop - first]
                        _bound(nodes, start, count, stencil, steepest, limits, found, scratch)
                    _add(overlaps[overlap - first], share, size, count, total, valid)
                row = out[outer, new, start:]
                for line in range(count):
                    row[line] = total[line] / valid[line]
                if new_cover.size:
                    shares = new_cover[outer, new, start:]
                    for line in range(count):
                        shares[line] = valid[line] / whole if whole else 0.0


@inner
def _add(row: Array, share: Floats, size: float, count: int, total: Floats, valid: Floats) -> None:
    for line in range(count):
        value = np.float64(row[line])
        is_valid = value - value == 0
        weight = size * share[line] if is_valid else 0.0
        total[line] += weight * (value if is_valid else 0.0)
        valid[line] += weight


@inner
def _deviations(
    nodes: Array,
    start: int,
    count: int,
    stencil: Any,
    weights: Floats,
    out: Floats,
    scratch: Floats,
) -> None:
    """Fill `out[overlap, line]` for one cell, and `scratch[-1]` with its stencil's largest step."""
    own, entries, _ = stencil
    mean, largest = nodes[own, start:], scratch[-1]
    largest[:count] = 0.0
    for k in range(entries.shape[1]):
        other, step = nodes[entries[0, k], start:], scratch[k]
        for line in range(count):
            step[line] = np.float64(other[line]) - np.float64(mean[line])
            size = abs(step[line])
            largest[line] = size if largest[line] < size < np.inf else largest[line]
    for overlap in range(weights.shape[1]):
        row = out[overlap]
        row[:count] = 0.0
        for k in range(entries.shape[1]):
            weight, step = weights[0, overlap, k], scratch[k]
            for line in range(count):
                row[line] += weight * step[line]
    lacking, row = 0, out[0]
    for line in range(count):
        lacking += (row[line] - row[line] != 0) & (mean[line] - mean[line] == 0)
    for line in range(count if lacking else 0):  # beside a hole: the narrower tier, or none
        if np.isfinite(mean[line]) and not np.isfinite(row[line]):
            for overlap in range(weights.shape[1]):
                found = 0.0
                for k in range(entries.shape[1]):
                    rise = np.float64(nodes[entries[-1, k], start + line]) - np.float64(mean[line])
                    found += weights[-1, overlap, k] * rise
                out[overlap, line] = found if np.isfinite(found) else 0.0


@inner
def _bound(
    nodes: Array,
    start: int,
    count: int,
    stencil: Any,
    steepest: float,
    limits: Limits,
    overlaps: Floats,
    scratch: Floats,
) -> None:
    """Turn one cell's deviations, in place, into its overlaps' values, within their bounds."""
    own, _, neighbours = stencil
    mean, left, right = (
        nodes[own, start:],
        nodes[neighbours[0], start:],
        nodes[neighbours[1], start:],
    )
    largest, lowest, highest, lows, highs = (
        scratch[-1],
        scratch[-2],
        scratch[-3],
        scratch[-4],
        scratch[-5],
    )
    lowest[:count], highest[:count] = 0.0, 0.0
    for overlap in range(len(overlaps)):
        row = overlaps[overlap]
        for line in range(count):
            lowest[line], highest[line] = (
                min(lowest[line], row[line]),
                max(highest[line], row[line]),
            )
    for line in range(count):
        centre, a, b = np.float64(mean[line]), np.float64(left[line]), np.float64(right[line])
        a, b = a if a - a == 0 else centre, b if b - b == 0 else centre
        low, high = allowed_range(min(centre, a, b), max(centre, a, b), limits)
        lows[line], highs[line] = min(low, centre), max(high, centre)
    for line in range(count):
        centre, most = np.float64(mean[line]), steepest * largest[line]
        below, above = lows[line] - centre, highs[line] - centre
        below, above = -most if -most > below else below, most if most < above else above
        largest[line] = damping(below, above, lowest[line], highest[line])
    for overlap in range(len(overlaps)):
        row = overlaps[overlap]
        for line in range(count):
            value = np.float64(mean[line]) + largest[line] * row[line]
            value = lows[line] if value < lows[line] else value
            row[line] = highs[line] if value > highs[line] else value
