"""Exact arithmetic on polynomials, held as coefficients with powers ascending."""

from collections.abc import Iterable
from fractions import Fraction
from itertools import zip_longest
from math import gcd, lcm, perm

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
