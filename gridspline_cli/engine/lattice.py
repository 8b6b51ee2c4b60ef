"""A smooth but costly function on a grid of two axes, from its values on a coarser lattice.

The function is a map projection, which PROJ takes some tenths of a microsecond to apply. It is
called at the lattice's nodes, and a wide spline gives the rest. It is also called once inside each
of the lattice's cells. Where the spline misses that, as at a seam, a pole or a horizon, it is
called at every node of the cell and of those around it.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from gridspline_cli.engine.arrays import Floats, Mask
from gridspline_cli.engine.axis import Axis
from gridspline_cli.engine.threads import in_threads, ranges
from gridspline_cli.engine.weights import Basis
from gridspline_cli.polynomials.scheme import Scheme

#: Takes the (y, x) of some points, flat, to two other coordinates.
Mapped = Callable[[Floats, Floats], tuple[Floats, Floats]]

#: The nodes to a cell of the lattice. The second is tried if more than `_MOST_FAILED` cells fail.
_SPACINGS, _MOST_FAILED = (64, 16), 0.1
_SCHEME = Scheme(7, 8)
#: Where a cell is checked. At its middle, the leading term of the error is zero by symmetry.
_PROBE = (0.3, 0.6)
#: Points in one call: enough to hide the call, and few enough to share among threads.
BATCH = 1 << 16


def at_points(function: Mapped, y: Floats, x: Floats, threads: int) -> Floats:
    """The function at every point, as `[coordinate, point]`."""
    out = np.empty((2, len(y)))

    def work(rows: slice) -> None:
        with np.errstate(invalid="ignore"):
            out[:, rows] = function(y[rows], x[rows])

    in_threads(work, ranges(len(y), BATCH), threads)
    return out


def at_nodes(
    function: Mapped, axes: Sequence[Floats], tolerances: Sequence[float], threads: int
) -> Floats:
    """The function at a grid's nodes, as `[coordinate, node]`.

    Each coordinate is within its tolerance where it is checked, and within ten times that between.
    """
    y, x = axes
    if (
        len(y) * len(x) <= BATCH
        or min(map(len, axes)) < 4 * _SCHEME.q
        or not all(map(np.ptp, axes))
    ):
        return _on_grid(function, axes, threads).reshape(2, -1)
    for spacing in _SPACINGS:
        lines = [np.linspace(a.min(), a.max(), max(len(a) // spacing + 1, _SCHEME.q)) for a in axes]
        values = np.nan_to_num(_on_grid(function, lines, threads), posinf=0, neginf=0)
        probes = [a[:-1] + share * np.diff(a) for a, share in zip(lines, _PROBE, strict=True)]
        errors = _on_grid(function, probes, threads) - _splined(lines, values, probes)
        is_near = np.abs(errors) <= np.reshape(tolerances, (2, 1, 1))
        failed = _widened(~(is_near[0] & is_near[1]))
        if failed.mean() <= _MOST_FAILED:
            break
    found = _splined(lines, values, axes).reshape(2, -1)
    if failed.any():
        rows, columns = (np.searchsorted(a[1:-1], b) for a, b in zip(lines, axes, strict=True))
        nodes = np.flatnonzero(failed[rows][:, columns])
        found[:, nodes] = at_points(function, y[nodes // len(x)], x[nodes % len(x)], threads)
    return found


def _on_grid(function: Mapped, axes: Sequence[Floats], threads: int) -> Floats:
    y, x = axes
    values = at_points(function, y.repeat(len(x)), np.tile(x, len(y)), threads)
    return values.reshape(2, len(y), len(x))


def _splined(lines: Sequence[Floats], values: Floats, axes: Sequence[Floats]) -> Floats:
    """The spline of `values[coordinate, y, x]` at a grid's nodes.

    Rows that share a stencil are one product of matrices, which is quick and loads no kernel.
    """
    (rows, down), (columns, along) = (
        Basis(Axis.through("", line), _SCHEME).stencil(x)
        for line, x in zip(lines, axes, strict=True)
    )
    across = np.einsum("cjik,ik->cji", values[:, :, columns], along, order="C")
    out = np.empty((2, len(rows), len(columns)))
    for start, stop in pairwise([0, *np.flatnonzero(np.diff(rows[:, 0])) + 1, len(rows)]):
        np.matmul(down[start:stop], across[:, rows[start]], out=out[:, start:stop])
    return out


def _widened(cells: Mask) -> Mask:
    """These cells, and the eight around each."""
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(cells, 1), (3, 3))
    return np.asarray(windows.any(axis=(2, 3)))
