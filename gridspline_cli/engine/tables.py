"""The one rule that builds every spline, as tables of polynomial coefficients.

Each node gets derivatives 0..m from the polynomial through its *window* of nodes, and each cell is
the Hermite polynomial of its two nodes. The result is linear in the nodes' values, so each node of
the cell's stencil has a weight, which is a polynomial of degree n in the fraction.

A table is `[cell, n + 3, node of the stencil]`. Rows 0..n are the coefficients of those
polynomials in powers of (fraction - 1/2), where Horner's rule loses no digits. The last two rows
are the weights at the cell's left and right node. Their zeros are exact, so a point on a node
gives that node's value, even beside a missing one.
"""

from functools import cache
from math import factorial

import numpy as np

from gridspline_cli.engine.arrays import Floats, Indices
from gridspline_cli.polynomials.basis import alpha, differentiated, recentred
from gridspline_cli.polynomials.scheme import Scheme

#: One-sided windows amplify noise: by at most 4.6 with 7 nodes, but by 88 with 13.
_LONGEST_EDGE_WINDOW = 7
#: A weight that changes no finite sum but, unlike zero, passes on a missing node.
_NEGLIGIBLE = 1e-30


def first_node(cell: Indices, q: int, size: int, periodic: bool) -> Indices:
    """Where each cell's stencil starts; on a periodic axis it is still to be wrapped."""
    centred = cell - (q // 2 - 1)
    return centred if periodic else np.clip(centred, 0, max(size - q, 0))


def windows(node: Indices, g: int, size: int, periodic: bool) -> tuple[Indices, Indices]:
    """Start and stop of each node's window. It never depends on the cell, which keeps C^m."""
    if periodic:
        return node - g, node + g + 1
    # j < g nodes from the nearer end: max(2j+1, min(2g+1, 7)) nodes, or all that there are.
    j = np.minimum(np.minimum(node, size - 1 - node), g)
    length = np.minimum(np.maximum(2 * j + 1, min(2 * g + 1, _LONGEST_EDGE_WINDOW)), size)
    start = np.clip(node - length // 2, 0, size - length)
    return start, start + length


def grid_table(
    scheme: Scheme, knots: Floats, period: float | None, cells: Indices, order: int
) -> Floats:
    """A grid spline's table for these cells, differentiated `order` times in the fraction.

    `knots` are the ends of all the axis' cells, as `Axis.knots` has them.
    """
    periodic = period is not None
    size = len(knots) - periodic
    width = scheme.q if periodic else min(scheme.q, size)
    stencil = first_node(cells, scheme.q, size, periodic)[:, None] + np.arange(width)
    node = cells[:, None] + np.arange(2)
    start, stop = windows(node, scheme.g, size, periodic)
    in_window = (start[..., None] <= stencil[:, None]) & (stencil[:, None] < stop[..., None])
    is_node = stencil[:, None] == node[..., None]

    # x[cell, end, k] is stencil node k, seen from one end of the cell, in widths of the cell.
    positions = knots[stencil % size] + (period or 0) * (stencil // size)
    own = np.where(is_node, positions[:, None], 0).sum(axis=-1, keepdims=True)
    x = (positions[:, None] - own) / (own[:, 1:] - own[:, :1])

    # Each node's Lagrange polynomial, factor by factor, as far as the power m.
    taylor = np.zeros((scheme.m + 1, *x.shape))
    taylor[0] = in_window
    for k in range(width):
        applies = in_window[..., k, None] & (np.arange(width) != k)
        gap = np.where(applies, x - x[..., k, None], 1)
        raised = taylor[:-1] * applies
        taylor *= np.where(applies, -x[..., k, None], 1)
        taylor[1:] += raised
        taylor /= gap
    taylor[0] = is_node  # exactly
    derivatives = taylor * np.array([float(factorial(k)) for k in range(scheme.m + 1)]).reshape(
        -1, 1, 1, 1
    )
    table = _hermite_rule(scheme.n, derivatives, order)
    # A derivative must be missing where the value is, even if, like a centred difference, it
    # gives the cell's own nodes no weight.
    for row, own_nodes in ((0, is_node.any(axis=1)), (-2, is_node[:, 0]), (-1, is_node[:, 1])):
        table[:, row][own_nodes & (table[:, row] == 0)] = _NEGLIGIBLE
    return table


@cache
def even_table(scheme: Scheme, size: int, order: int) -> Floats:
    """The table of all cells of an even axis of at most q nodes; longer axes have no others."""
    return grid_table(scheme, np.arange(size, dtype=float), None, np.arange(size - 1), order)


def hermite_table(n: int, entries: int, widths: Floats, order: int) -> Floats:
    """A Hermite spline's table for cells of these widths, each node holding `entries` orders."""
    derivatives = np.zeros((n // 2 + 1, len(widths), 2, 2 * entries))
    for k in range(n // 2 + 1):
        for end in (0, 1):
            derivatives[k, :, end, end * entries + k] = widths**k
    return _hermite_rule(n, derivatives, order)


def _hermite_rule(n: int, derivatives: Floats, order: int) -> Floats:
    """Apply alpha to `derivatives[order, cell, end, stencil entry]`."""
    by_cell = derivatives.transpose(1, 0, 2, 3)
    return _alpha_rows(n, order) @ by_cell.reshape(len(by_cell), n + 1, derivatives.shape[-1])


@cache
def _alpha_rows(n: int, order: int) -> Floats:
    """Alpha, one column for each order and end. The last two rows are exact, zeros included."""
    rows = np.zeros((n + 3, n + 1))
    for column in range(n + 1):
        p = differentiated(alpha(n, *divmod(column, 2)), order)
        rows[: len(p), column] = recentred(p)
        rows[-2:, column] = p[0], sum(p)
    return rows
