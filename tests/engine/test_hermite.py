"""`HermiteSpline`."""

from itertools import product

import numpy as np
import pytest
from numpy.polynomial import polynomial
from numpy.testing import assert_allclose
from scipy.interpolate import BPoly

from gridspline_cli import GridSpline, HermiteSpline
from gridspline_cli.errors import CallError

EVEN, UNEVEN = np.arange(7) / 4, np.array([0, 0.2, 0.5, 0.6, 1, 1.25, 1.5])
X = np.linspace(0, 1.5, 31)


@pytest.mark.parametrize("n", [1, 3, 5, 9])
@pytest.mark.parametrize("nodes", [EVEN, UNEVEN, UNEVEN[[0, -1]]])
@pytest.mark.parametrize("direction", [1, -1])
def test_agrees_with_scipy(path, n, nodes, direction):
    given = np.random.default_rng(n).normal(size=(n // 2 + 1, len(nodes)))
    ours = HermiteSpline([nodes[::direction]], list(given[:, ::direction]))
    for order in range(n // 2 + 1):
        true = BPoly.from_derivatives(nodes, given.T)(X, order)
        for result in (ours(X, nu=order), ours.on_grid([X], nu=order)):
            assert_allclose(result, true, rtol=0, atol=1e-12 * np.abs(true).max())


@pytest.mark.parametrize("n", [(3, 3), (1, 5), (5, 1), (3, 1, 5)], ids=str)
def test_degree_n_is_exact_in_each_axis(path, n):
    random, axes = np.random.default_rng(0), (EVEN, UNEVEN[::-1], UNEVEN)[: len(n)]
    coefficients = random.normal(size=np.add(n, 1))

    def true(grid, nu):
        c = coefficients
        for x, order in zip(grid, nu, strict=True):
            c = polynomial.polyval(x, polynomial.polyder(c, order))
        return c

    orders = product(*(range(degree // 2 + 1) for degree in n))
    spline = HermiteSpline(axes, {nu: true(axes, nu) for nu in orders})
    grid = [random.uniform(0, 1.5, 4) for _ in n]
    for nu in ([0] * len(n), [1] * len(n)):
        assert_allclose(spline(np.ix_(*grid), nu=nu), true(grid, nu), rtol=0, atol=2e-12)
        assert_allclose(spline.on_grid(grid, nu=nu), true(grid, nu), rtol=0, atol=2e-12)


@pytest.mark.parametrize("period", [None, (1.75, 2)])
def test_a_grid_spline_is_the_hermite_spline_of_its_node_derivatives(path, period):
    random, axes = np.random.default_rng(0), (EVEN, UNEVEN)
    grid = GridSpline(axes, random.normal(size=(7, 7, 2)), period=period)
    given = {nu: grid.on_grid(axes, nu=nu) for nu in product(range(3), repeat=2)}
    points = random.uniform(-0.3, 2, (300, 2))
    ours = HermiteSpline(axes, given, period=period)
    assert_allclose(ours(points), grid(points), rtol=0, atol=1e-13)


def test_a_missing_derivative_lowers_the_degree(path):
    given = np.random.default_rng(0).normal(size=(3, 7))
    given[2, 1] = given[1, 3] = given[0, 6] = np.nan
    x, spline = np.array([0.1, 0.55, 1.1, 1.25, 1.3]), HermiteSpline([UNEVEN], list(given))
    true = [
        BPoly.from_derivatives(UNEVEN[cell : cell + 2], given[:orders, cell : cell + 2].T)(at)
        for at, cell, orders in ((0.1, 0, 2), (0.55, 2, 1), (1.1, 4, 3))
    ]
    for result in (spline(x), spline.on_grid([x])):
        assert_allclose(result, [*true, given[0, 5], np.nan], rtol=1e-13)


def test_beyond_the_nodes_and_on_a_lone_one(path):
    spline = HermiteSpline([[0, 1]], [[1, 3], [9, 9]], outside="extrapolate")
    assert_allclose(spline([-1, 2]), [-1, 5], rtol=1e-15)
    lone = HermiteSpline([[2]], [[5], [7]])
    assert_allclose([lone(2), lone(2, nu=1), lone(2, nu=2), lone(3)], [5, 7, np.nan, np.nan])


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        ({(0, 0): np.eye(7), (1, 1): np.eye(7)}, {}, r"lacking: \(0, 1\), \(1, 0\)"),
        ({(0, 0): np.eye(7)}, {"n": 2}, "must be odd"),
        ({(0, 0): np.eye(7), (0, 1): np.ones((7, 7, 2))}, {}, "one shape"),
        ([np.eye(7)], {}, "tuples of 2 orders"),
    ],
)
def test_refusals(given, options, message):
    with pytest.raises(CallError, match=message):
        HermiteSpline((EVEN, EVEN), given, **options)


def test_repr_counts_nodes_and_has_no_q():
    spline = HermiteSpline([range(4)], np.zeros((2, 4)), missing="strict")
    assert (
        repr(spline)
        == "<HermiteSpline: 4 nodes, float64, n=3, outside='missing', missing='strict'>"
    )
