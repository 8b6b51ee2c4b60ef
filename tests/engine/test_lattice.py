"""A function on a grid from a lattice: as exact as asked, in few calls, whatever its breaks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gridspline_cli.engine.lattice import at_nodes

Y, X = np.linspace(3, 1, 900), np.linspace(-2, 2, 1300)


def smooth(y, x):
    return np.sin(y) * np.cos(x), np.exp(x / 4) + y


def seam(y, x):
    return smooth(y, x)[0] + (x + y / 9 > 1), x


def horizon(y, x):
    return np.sqrt(8 - y * y - x * x), np.where(y > 2.9, np.inf, y)


def pole(y, x):
    return np.hypot(y - 2.013, x - 0.021), np.arctan2(y - 2.013, x - 0.021)


def conformal(y, x):
    """Its errors along the two axes cancel at the middle of a cell."""
    z = np.exp(4j * (x + 1j * (y - 1)))
    return z.real, z.imag


@pytest.mark.parametrize(
    ("function", "most_calls"),
    [(smooth, 0.01), (seam, 0.2), (horizon, 1.1), (pole, 1.1), (conformal, 1.1)],
)
@pytest.mark.parametrize("y", [Y, 1 + np.linspace(0, 1, 900) ** 2 * 2], ids=["falling", "uneven"])
def test_each_node_is_within_ten_times_the_tolerance(function, most_calls, y):
    calls = []

    def counted(y, x):
        calls.append(len(y))
        return function(y, x)

    found = at_nodes(counted, (y, X), (1e-9, 1e-9), 2)
    with np.errstate(invalid="ignore"):
        expected = function(y.repeat(len(X)), np.tile(X, len(y)))
    assert_allclose(found, expected, rtol=0, atol=1e-8)
    assert sum(calls) < most_calls * len(y) * len(X)


@pytest.mark.parametrize("shape", [(1, 70_000), (30, 30), (70_000, 2)])
def test_small_and_thin_grids_are_exact(shape):
    y, x = (np.linspace(1, 2, n) for n in shape)
    expected = smooth(y.repeat(len(x)), np.tile(x, len(y)))
    assert_allclose(at_nodes(smooth, (y, x), (1, 1), 1), expected, rtol=1e-15)
