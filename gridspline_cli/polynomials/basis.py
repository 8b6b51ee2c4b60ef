"""The paper's polynomials and centred differences, in exact fractions."""

from fractions import Fraction
from functools import cache
from math import comb, factorial, prod

from gridspline_cli.polynomials.algebra import Polynomial, polynomial, product, scaled, total
from gridspline_cli.polynomials.scheme import Scheme


@cache
def alpha(n: int, order: int, node: int) -> Polynomial:
    """The Hermite weight, on [0, 1], of the derivative of this order at node 0 or 1.

    With u the distance from the node, it is
    (x - node)^l / l! * (1 - u)^(m+1) * sum of C(m+k, k) u^k over k <= m - l.
    """
    m = n // 2
    x, one_minus_x = polynomial(0, 1), polynomial(1, -1)
    u, one_minus_u = (one_minus_x, x) if node else (x, one_minus_x)
    series = polynomial(comb(2 * m - order, m - order))
    for k in reversed(range(m - order)):
        series = total([product([series, u]), polynomial(comb(m + k, k))])
    factors = [series, *[polynomial(-node, 1)] * order, *[one_minus_u] * (m + 1)]
    return scaled(product(factors), Fraction(1, factorial(order)))


@cache
def _lagrange(g: int, node: int) -> Polynomial:
    """The polynomial that is 1 at `node`, and 0 at the other nodes of -g..g."""
    others = [k for k in range(-g, g + 1) if k != node]
    return scaled(
        product(polynomial(-k, 1) for k in others), Fraction(1, prod(node - k for k in others))
    )


def differences(g: int, order: int) -> dict[int, Fraction]:
    """The weights of nodes -g..g in the centred difference for a derivative at node 0."""
    return {node: _lagrange(g, node)[order] * factorial(order) for node in range(-g, g + 1)}


def beta(scheme: Scheme) -> dict[int, Polynomial]:
    """The weights, on [0, 1], of nodes -g..g+1: alpha applied to centred differences."""
    terms: dict[int, list[Polynomial]] = {node: [] for node in range(-scheme.g, scheme.g + 2)}
    for end in (0, 1):
        for order in range(scheme.m + 1):
            for offset, weight in differences(scheme.g, order).items():
                terms[end + offset].append(scaled(alpha(scheme.n, order, end), weight))
    return {node: total(parts) for node, parts in terms.items()}
