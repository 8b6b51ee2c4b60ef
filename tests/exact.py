"""A slow, exact grid spline that shares no code with the product: it solves linear systems."""

from fractions import Fraction
from functools import cache
from math import perm

import numpy as np


def solve(matrix, right):
    rows = [[*map(Fraction, row), Fraction(b)] for row, b in zip(matrix, right, strict=True)]
    for i in range(len(rows)):
        pivot = next(r for r in range(i, len(rows)) if rows[r][i])
        rows[i], rows[pivot] = rows[pivot], rows[i]
        rows[i] = [c / rows[i][i] for c in rows[i]]
        for r in range(len(rows)):
            if r != i and rows[r][i]:
                rows[r] = [c - rows[r][i] * p for c, p in zip(rows[r], rows[i], strict=True)]
    return [row[-1] for row in rows]


def powers(x, count, order=0):
    """Derivative `order` of 1, x, x^2, .. at x."""
    return [perm(k, order) * x ** (k - order) if k >= order else 0 for k in range(count)]


def evaluate(coefficients, x, order=0):
    terms = zip(coefficients, powers(Fraction(x), len(coefficients), order), strict=True)
    return sum(c * p for c, p in terms)


def window(node, size, g, periodic):
    j = min(node, size - 1 - node)
    if periodic or j >= g:
        return range(node - g, node + g + 1)
    length = min(max(2 * j + 1, min(2 * g + 1, 7)), size)
    runs = [range(start, start + length) for start in range(size - length + 1)]
    return min(runs, key=lambda run: abs(run[0] + run[-1] - 2 * node))


@cache
def piece(pairs, n, q, cell, turn):
    """The polynomial of one cell, in the distance from its first node."""
    size = len(pairs)
    matrix, right = [], []

    def position(i):
        return pairs[i % size][0] + i // size * turn - pairs[cell][0]

    for node in (cell, cell + 1):
        run = window(node, size, q // 2 - 1, bool(turn))
        fit = solve([powers(position(i), len(run)) for i in run], [pairs[i % size][1] for i in run])
        for k in range(n // 2 + 1):
            matrix.append(powers(position(node), n + 1, k))
            right.append(evaluate(fit, position(node), k))
    return solve(matrix, right)


def spline(nodes, values, n, q, x, order=0, period=None):
    pairs = sorted(
        (Fraction(float(a)), Fraction(float(b))) for a, b in zip(nodes, values, strict=True)
    )
    x, turn = Fraction(float(x)), Fraction(period or 0)
    if period:
        x = pairs[0][0] + (x - pairs[0][0]) % turn
    cell = max(i for i in range(len(pairs) - (not period)) if pairs[i][0] <= x)
    return float(evaluate(piece(tuple(pairs), n, q, cell, turn), x - pairs[cell][0], order))


def tensor_spline(axes, field, point, n=5, q=6, nu=None, period=None):
    """The spline of a field at one point, an axis at a time. n and q may differ by axis."""
    nu, period = nu or [0] * len(axes), period or [None] * len(axes)
    n, q = (np.broadcast_to(number, len(axes)).tolist() for number in (n, q))
    for a, nodes in enumerate(axes):
        units = np.eye(len(nodes))
        weights = [spline(nodes, unit, n[a], q[a], point[a], nu[a], period[a]) for unit in units]
        field = np.tensordot(weights, np.asarray(field, float), 1)
    return field[()]
