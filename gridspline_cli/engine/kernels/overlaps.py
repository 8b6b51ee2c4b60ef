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
from gridspline_cli.engine.overlaps.limits import Limits, allowed_range, damping
from gridspline_cli.engine.threads import ranges

_CALLED: list[Any] = [allowed_range, damping, clipping.vertex, clipping.minus, clipping.dot]
_CALLED += [clipping.cross, clipping.turning, clipping.find_moments, clipping.are_apart]
_CALLED += [clipping.find_near]
for _function in (*_CALLED, clipping.clip):
    inner(_function)

#: The most lines that are worked on at once, and the most numbers in their overlaps of one cell.
_LINES, _MOST_NUMBERS = 376, 1 << 16
#: Where the rows of the kernel's scratch `s` begin. They lie in one array, at fixed distances, so
#: that the compiler can see that they are apart. `_STEPS` has a row for each entry of a stencil.
_TOTAL, _VALID, _LOW, _HIGH, _LOWEST, _HIGHEST, _FACTOR, _STEPS = range(0, 8 * _LINES, _LINES)
#: The entries of a stencil that are summed in one loop. The default scheme has no more.
_AT_ONCE = 5
#: With fewer lines than this side by side, they are transposed, `_TRANSPOSED` at a time.
_FEW_LINES, _TRANSPOSED = 16, 64
_LIMITS = types.NamedTuple([types.float64, types.float64, types.boolean], Limits)


def _array(dtype: Any, rank: int, readonly: bool = True) -> Any:
    return types.Array(from_dtype(np.dtype(dtype)), rank, "C", readonly)


@cache
def polygon_loop(function: Callable[..., Any], dtype: Any) -> Any:
    """One of the outer loops of `clipping`. `dtype` is that of the means, if it takes any."""
    ints, floats = ([_array(kind, k, False) for k in range(4)] for kind in (np.int64, np.float64))
    if function is clipping.make_convex:
        signature = floats[3], types.boolean, floats[3], ints[1], floats[2], floats[2]
        return compiled(function, signature)
    if function is clipping.find_overlaps:
        quads = types.Tuple([floats[3], floats[2], floats[2]])
        return compiled(function, (quads, quads, ints[1], types.boolean, ints[2], floats[2]))
    indices, values = _array(np.int64, 1), _array(np.float64, 1)
    rest: tuple[Any, ...] = values, _array(dtype, 1), values, floats[1], floats[1]
    if function is clipping.spread_means:
        rest = _array(dtype, 2), _LIMITS, floats[1]
    return compiled(function, (indices, indices, values, *rest), np.dtype(dtype).str)


@cache
def means_along_axis(given: np.dtype[Any], wanted: np.dtype[Any]) -> Callable[..., None]:
    """What does the work of `along_axis._with_numpy`, for values and results of these types."""
    ints, floats = ([_array(kind, rank) for rank in range(4)] for kind in (np.int64, np.float64))
    fields = [*(ints[rank] for rank in (1, 2, 1, 1, 3)), floats[3], ints[1], ints[1], floats[1]]
    arrays = _array(given, 3), floats[3], _array(wanted, 3, False), _array(np.float64, 3, False)
    signature = (*fields, types.float64, _LIMITS, *arrays)
    kernel = compiled(_new_means, signature, (given.str, wanted.str))
    nothing = np.empty((0, 0, 0))

    def fill(p: Any, limits: Limits, values: Array, cover: Any, out: Array, new_cover: Any) -> None:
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
    room = min(max(_MOST_NUMBERS // most, 8), _LINES)
    s = np.zeros(_STEPS + max(entries.shape[2], _AT_ONCE) * _LINES)
    found, ones = np.empty((most, room)), np.ones(room)
    for outer in range(len(out)):
        nodes = values[outer]
        for start in range(0, out.shape[2], room):
            count, current = min(room, out.shape[2] - start), -1
            for new in range(out.shape[1]):
                whole = 0.0
                for member in range(starts[new], starts[new + 1]):
                    overlap, size = members[member], sizes[member]
                    cell, whole = cell_of[overlap], whole + size
                    first, stop = firsts[cell], firsts[cell + 1]
                    mean = nodes[own[cell], start : start + count]
                    share = cover[outer, own[cell], start:] if cover.size else ones
                    if stop - first == 1 or not len(weights):
                        for line in range(len(mean)):
                            _add(s, line, mean[line], mean[line], size * share[line])
                        continue
                    if cell != current:
                        current, left, right = cell, neighbours[cell, 0], neighbours[cell, 1]
                        stencil, of_cell = entries[:, cell], weights[:, first:stop]
                        _deviations(mean, nodes, start, stencil, of_cell, found, s)
                        _bounds(mean, nodes[left, start:], nodes[right, start:], limits, s)
                        _damping(mean, entries.shape[2], steepest, s)
                    deviations = found[overlap - first]
                    for line in range(len(mean)):
                        value = mean[line] + s[_FACTOR + line] * deviations[line]
                        value = min(max(value, s[_LOW + line]), s[_HIGH + line])
                        _add(s, line, mean[line], value, size * share[line])
                if new_cover.size:
                    shares = new_cover[outer, new, start:]
                    for line in range(count):
                        shares[line] = s[_VALID + line] / whole if whole else 0.0
                row = out[outer, new, start : start + count]
                for line in range(len(row)):
                    row[line] = s[_TOTAL + line] / s[_VALID + line]
                    s[_TOTAL + line] = s[_VALID + line] = 0.0


@inner
def _add(s: Floats, line: int, mean: float, value: float, weight: float) -> None:
    is_valid = mean - mean == 0
    s[_TOTAL + line] += weight * value if is_valid else 0.0
    s[_VALID + line] += weight if is_valid else 0.0


@inner
def _deviations(
    mean: Array, nodes: Array, start: int, entries: Array, weights: Floats, out: Floats, s: Floats
) -> None:
    """Fill `out[overlap, line]` for one cell, with their range and the stencil's steps in `s`."""
    width = entries.shape[1]
    for k in range(width):
        other, steps = nodes[entries[0, k], start:], s[_STEPS + k * _LINES :]
        for line in range(len(mean)):
            steps[line] = np.float64(other[line]) - np.float64(mean[line])
    s[_LOWEST : _HIGHEST + _LINES] = 0.0
    for overlap in range(weights.shape[1]):
        row, w = out[overlap], weights[0, overlap]
        a, b, c = w[0], w[1], w[2]
        d, e = (w[3], w[4]) if width >= _AT_ONCE else (0.0, 0.0)
        for line in range(len(mean)):
            k = _STEPS + line
            early = a * s[k] + b * s[k + _LINES] + c * s[k + 2 * _LINES]
            row[line] = early + d * s[k + 3 * _LINES] + e * s[k + 4 * _LINES]
        for k in range(_AT_ONCE, width):
            weight, steps = w[k], s[_STEPS + k * _LINES :]
            for line in range(len(mean)):
                row[line] += weight * steps[line]
        for line in range(len(mean)):  # adding 0 avoids a masked store, which is slow on AMD
            s[_LOWEST + line] = min(s[_LOWEST + line], row[line]) + 0.0
            s[_HIGHEST + line] = max(s[_HIGHEST + line], row[line]) + 0.0
    lacking, row = 0, out[0]
    for line in range(len(mean)):
        lacking += (row[line] - row[line] != 0) & (mean[line] - mean[line] == 0)
    for line in range(len(mean) if lacking else 0):  # beside a hole: the narrower tier, or none
        if np.isfinite(mean[line]) and not np.isfinite(row[line]):
            lowest = highest = 0.0
            for overlap in range(weights.shape[1]):
                found = 0.0
                for k in range(width):
                    rise = np.float64(nodes[entries[-1, k], start + line]) - np.float64(mean[line])
                    found += weights[-1, overlap, k] * rise
                out[overlap, line] = found = found if np.isfinite(found) else 0.0
                lowest, highest = min(lowest, found), max(highest, found)
            s[_LOWEST + line], s[_HIGHEST + line] = lowest, highest


@inner
def _bounds(mean: Array, left: Array, right: Array, limits: Limits, s: Floats) -> None:
    """Put in `s` the least and the greatest value that one cell's overlaps may have."""
    for line in range(len(mean)):
        centre, a, b = np.float64(mean[line]), np.float64(left[line]), np.float64(right[line])
        a, b = a if a - a == 0 else centre, b if b - b == 0 else centre
        low, high = allowed_range(min(centre, a, b), max(centre, a, b), limits)
        s[_LOW + line], s[_HIGH + line] = min(low, centre), max(high, centre)


@inner
def _damping(mean: Array, width: int, steepest: float, s: Floats) -> None:
    """Put in `s` the factor that holds one cell's deviations to its bounds, and to `steepest`."""
    s[_FACTOR : _FACTOR + _LINES] = 0.0  # until the last loop, it holds the largest step
    for k in range(width):
        steps = s[_STEPS + k * _LINES :]
        for line in range(len(mean)):
            size = abs(steps[line])
            s[_FACTOR + line] = max(s[_FACTOR + line], size if size < np.inf else 0.0) + 0.0
    for line in range(len(mean)):
        most = steepest * s[_FACTOR + line]
        below, above = s[_LOW + line] - mean[line], s[_HIGH + line] - mean[line]
        below, above = -most if -most > below else below, most if most < above else above
        s[_FACTOR + line] = damping(below, above, s[_LOWEST + line], s[_HIGHEST + line])
