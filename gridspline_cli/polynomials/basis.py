"""The paper's polynomials and centred differences, in exact fractions.

`alpha` weighs the derivatives at a cell's two nodes, `differences` estimates those from the nodes
around, and `beta` combines the two into one weight for each node. The arithmetic comes first.
"""

from collections.abc import Iterable
from fractions import Fraction
from functools import cache
from itertools import zip_longest
from math import comb, factorial, gcd, lcm, perm, prod

from gridspline_cli.polynomials.scheme import Scheme

#: Coefficients, with powers ascending.
Polynomial = tuple[Fraction, ...]


def polynomial(*coefficients: int | Fraction) -> Polynomial:
    """The polynomial with these coefficients."""
    return tuple(map(Fraction, coefficients))


def total(terms: Iterable[Polynomial]) -> Polynomial:
    """The sum of the terms."""
    return tuple(sum(column, Fraction(0)) for column in zip_longest(*terms, fillvalue=Fraction(0)))


def scaled(p: Polynomial, factor: int | Fraction) -> Polynomial:
    """`p` times a number."""
    return tuple(factor * c for c in p)


def product(factors: Iterable[Polynomial]) -> Polynomial:
    """The product of the factors."""
    result = polynomial(1)
    for factor in factors:
        result = total([(Fraction(0),) * k + scaled(result, c) for k, c in enumerate(factor)])
    return result


def differentiated(p: Polynomial, order: int) -> Polynomial:
    """The derivative of this order."""
    return tuple(c * perm(k, order) for k, c in enumerate(p) if k >= order) or polynomial(0)


def divided(p: Polynomial, root: int | Fraction) -> tuple[Polynomial, Fraction]:
    """Quotient and remainder of p / (x - root). The remainder is p(root)."""
    running = [p[-1]]
    for c in reversed(p[:-1]):
        running.append(running[-1] * root + c)
    return tuple(reversed(running[:-1])), running[-1]


def recentred(p: Polynomial) -> Polynomial:
    """`p` in powers of x - 1/2, where Horner's rule on [0, 1] loses no digits."""
    coefficients = []
    while p:
        p, remainder = divided(p, Fraction(1, 2))
        coefficients.append(remainder)
    return tuple(coefficients)


def factored(p: Polynomial) -> tuple[Fraction, int, int, Polynomial]:
    """Write a nonzero `p` as c (x-1)^a x^b r(x), with r primitive; return c, a, b and r."""
    while p[-1] == 0:
        p = p[:-1]
    powers = {1: 0, 0: 0}
    for root in powers:
        while (division := divided(p, root))[1] == 0:
            p = division[0]
            powers[root] += 1
    content = Fraction(gcd(*(c.numerator for c in p)), lcm(*(c.denominator for c in p)))
    if p[-1] < 0:
        content = -content
    return content, powers[1], powers[0], scaled(p, 1 / content)


# --- The paper's weights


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
