"""Alpha, beta and the centred differences meet their definitions exactly."""

from fractions import Fraction
from math import factorial

import exact
import pytest

from gridspline_cli.polynomials.basis import alpha, beta, differences
from gridspline_cli.polynomials.scheme import Scheme

SCHEMES = [Scheme(n, q) for q in (2, 4, 6, 8, 12) for n in range(1, 2 * q - 2, 2)]
FRACTIONS = [Fraction(k, 7) for k in range(8)]


def test_beta_5_4_is_the_papers():
    paper = {
        -1: lambda x: (x - 1) ** 3 * x * (2 * x + 1) / 2,
        0: lambda x: -(x - 1) * (6 * x**4 - 9 * x**3 + 2 * x + 2) / 2,
        1: lambda x: x * (6 * x**4 - 15 * x**3 + 9 * x**2 + x + 1) / 2,
        2: lambda x: -(x - 1) * x**3 * (2 * x - 3) / 2,
    }
    ours = beta(Scheme(5, 4))
    assert list(ours) == list(paper)
    for node, p in ours.items():
        assert [exact.evaluate(p, x) for x in FRACTIONS] == list(map(paper[node], FRACTIONS))


@pytest.mark.parametrize("n", range(1, 20, 2))
def test_alpha_has_one_unit_derivative_at_the_nodes(n):
    conditions = [(order, node) for order in range(n // 2 + 1) for node in (0, 1)]
    for own in conditions:
        p = alpha(n, *own)
        assert len(p) == n + 1
        for order, node in conditions:
            assert exact.evaluate(p, node, order) == ((order, node) == own)


@pytest.mark.parametrize("g", range(6))
def test_differences_are_exact_to_degree_2g(g):
    for order in range(2 * g + 1):
        weights = differences(g, order)
        moments = [sum(w * i**k for i, w in weights.items()) for k in range(2 * g + 1)]
        assert moments == [factorial(order) * (k == order) for k in range(2 * g + 1)]


@pytest.mark.parametrize("scheme", SCHEMES, ids=str)
def test_beta_is_exact_to_the_promised_degree_only(scheme):
    weights, x = beta(scheme), Fraction(2, 7)
    for k in range(scheme.exact_degree + 2):
        value = sum(node**k * exact.evaluate(p, x) for node, p in weights.items())
        assert (value == x**k) == (k <= scheme.exact_degree)


@pytest.mark.parametrize("scheme", SCHEMES, ids=str)
def test_beta_joins_with_m_derivatives_only(scheme):
    weights = beta(scheme)

    def joins(order):
        return all(
            exact.evaluate(weights.get(node, [0]), 1, order)
            == exact.evaluate(weights.get(node - 1, [0]), 0, order)
            for node in range(-scheme.g, scheme.g + 3)
        )

    assert [joins(order) for order in range(scheme.m + 2)] == [True] * (scheme.m + 1) + [False]
