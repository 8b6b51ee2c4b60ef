"""The method's promises along one axis, on both paths."""

import exact
import numpy as np
import pytest
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose, assert_array_equal

from gridspline_cli import GridSpline
from gridspline_cli.engine import weights

VALUES = np.array([3, -1, 4, 1, -5, 9, 2, -6, 5, 3, -5, 8, 9, -7, 9, 3.0])
EVEN = np.arange(16.0)
UNEVEN = np.array([0, 2, 5, 9, 14, 20, 28, 38, 48, 56, 62, 66, 69, 71, 72, 72.5]) / 4
AXES = {
    "even": (EVEN, None),
    "descending": (EVEN[::-1] / 2, None),
    "periodic": (EVEN, 16),
    "uneven": (UNEVEN, None),
    "uneven descending": (UNEVEN[::-1], None),
    "uneven periodic": (UNEVEN, 19),
    "two nodes": (EVEN[:2], None),
    "three nodes": (np.array([200.0, 500, 850]), None),
    "eight nodes": (EVEN[:8], None),
    "short periodic": (EVEN[:3], 3),
    "short uneven periodic": (UNEVEN[:3], 2),
}
SCHEMES = [(1, 2), (3, 4), (5, 4), (5, 6), (5, 8), (5, 14), (9, 10)]

# Axis, n, q, point, value and slope, worked out in fractions apart from all code here.
FACTS = [
    ("even", 3, 4, 2.75, 2.1484375, -4.53125),
    ("even", 5, 4, 7.375, -2.9150390625, 15.1640625),
    ("even", 5, 6, 0.25, -0.6005859375, -9.630208333333332),
    ("even", 5, 14, 14.875, 15.148891957600911, -73.73422648111979),
    ("descending", 5, 6, 0.125, 13.38818359375, 48.78645833333333),
    ("periodic", 5, 14, 33.25, -0.5176467327431684, 3.9099940180262442),
    ("uneven", 5, 6, 17.5, -7.960363247863247, -70.14990842490842),
    ("uneven periodic", 9, 10, -3, -24.65907674216029, -64.84228428797765),
    ("three nodes", 5, 8, 300, 0.8168498168498166, -0.017582417582417582),
]


@pytest.mark.parametrize(("axis", "n", "q", "x", "value", "slope"), FACTS)
def test_known_values(path, axis, n, q, x, value, slope):
    nodes, period = AXES[axis]
    values = VALUES[: len(nodes)]
    spline = GridSpline([nodes], values, n=n, q=q, period=period)
    for order, true in enumerate((value, slope)):
        assert_allclose(exact.spline(nodes, values, n, q, x, order, period), true, rtol=1e-14)
        assert_allclose(spline(x, nu=order), true, rtol=1e-13)


@pytest.mark.parametrize(("n", "q"), SCHEMES)
@pytest.mark.parametrize("axis", AXES)
def test_agrees_with_the_exact_spline(path, axis, n, q):
    nodes, period = AXES[axis]
    values = VALUES[: len(nodes)]
    x = nodes.min() + np.ptp(nodes) * np.array([0, 0.01, 0.11, 0.17, 0.29, 0.5, 0.83, 0.96, 1])
    if period:
        x = np.append(x, [-0.25, 3 * period + 0.3])
    spline = GridSpline([nodes], values, n=n, q=q, period=period)
    for order in range(min(n // 2, 2) + 1):
        true = [exact.spline(nodes, values, n, q, at, order, period) for at in x]
        tolerance = 1e-13 * max(np.abs(true).max(), 1)
        assert_allclose(spline(x, nu=order), true, rtol=0, atol=tolerance)
        assert_allclose(spline.on_grid([x], nu=order), true, rtol=0, atol=tolerance)


@pytest.mark.parametrize(("n", "q", "error"), [(19, 12, 3e-14), (41, 32, 3e-11)])
def test_high_degrees_lose_few_digits(path, n, q, error):
    values, x = np.tile(VALUES, 3), [0.96875, 23.03125]
    true = [exact.spline(range(48), values, n, q, at) for at in x]
    assert_allclose(GridSpline([range(48)], values, n=n, q=q)(x), true, rtol=0, atol=error)


@pytest.mark.parametrize(("n", "q"), SCHEMES)
@pytest.mark.parametrize("axis", AXES)
def test_nodes_are_reproduced_bit_for_bit(path, axis, n, q):
    nodes, period = AXES[axis]
    nodes, values = 0.1 * nodes + 0.7, VALUES[: len(nodes)] / 7
    spline = GridSpline([nodes], values, n=n, q=q, period=period and 0.1 * period)
    assert_array_equal(spline(nodes), values)
    assert_array_equal(spline.on_grid([nodes]), values)


@pytest.mark.parametrize(
    ("n", "q", "degree"), [(1, 2, 1), (3, 4, 2), (5, 4, 2), (5, 6, 4), (5, 8, 5), (7, 8, 6)]
)
@pytest.mark.parametrize("nodes", [EVEN / 15, UNEVEN / UNEVEN[-1]], ids=["even", "uneven"])
def test_polynomials_are_exact_up_to_the_edges(path, nodes, n, q, degree):
    x = np.linspace(0, 1, 301)

    def error(p):
        return np.abs(GridSpline([nodes], p(nodes), n=n, q=q)(x) - p(x)).max()

    assert error(Polynomial(VALUES[: degree + 1])) < 1e-13
    assert error(Polynomial(VALUES[: degree + 2])) > 1e-9


@pytest.mark.parametrize(("n", "q"), SCHEMES)
@pytest.mark.parametrize("axis", ["even", "periodic", "uneven", "uneven periodic"])
def test_m_derivatives_are_continuous_and_no_more(path, axis, n, q):
    nodes, period = AXES[axis]
    spline = GridSpline([nodes], VALUES, n=n, q=q, period=period)
    joints, gap = nodes if period else nodes[1:-1], 1e-11
    for order in range(n // 2 + 2):
        left, right = spline(joints - gap, nu=order), spline(joints + gap, nu=order)
        jump = np.abs(left - right).max() / np.abs(left).max()
        assert jump < 1e-7 if order <= n // 2 else jump > 1e-2


@pytest.mark.parametrize(
    ("n", "q", "order"), [(1, 2, 2), (3, 4, 3), (5, 4, 3), (5, 6, 5), (5, 8, 6), (7, 8, 7)]
)
@pytest.mark.parametrize("stretch", [0, 0.2])
def test_order_of_convergence_with_the_edges(path, stretch, n, q, order):
    def error(cells):
        even = np.linspace(0, 1, cells + 1)
        nodes, x = even + stretch * even * (1 - even), np.linspace(0, 1, 20 * cells + 1)
        return np.abs(GridSpline([nodes], np.exp(4 * nodes), n=n, q=q)(x) - np.exp(4 * x)).max()

    measured = np.log2(error(48) / error(96))
    # Where the degree limits the order, the windows' faster error still shows at these sizes.
    assert order - 0.2 < measured < max(order, q - 1) + 0.2


@pytest.mark.parametrize("q", [4, 8, 14, 32])
def test_edges_amplify_noise_little(q):
    cardinals = GridSpline([range(40)], np.eye(40), n=5, q=q)(np.linspace(0, 39, 2000))
    assert np.abs(cardinals).sum(axis=1).max() < 4.65


@pytest.mark.parametrize("period", [None, 19])
def test_an_axis_too_long_to_tabulate(path, monkeypatch, period):
    monkeypatch.setattr(weights, "_LARGEST_TABLE", 10)
    x = [18, 0.1, 8, 8.5]
    true = [exact.spline(UNEVEN, VALUES, 5, 6, at, 1, period) for at in x]
    assert_allclose(GridSpline([UNEVEN], VALUES, period=period)(x, nu=1), true, rtol=1e-13)
