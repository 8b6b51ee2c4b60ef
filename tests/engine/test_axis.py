"""Evenness, rounding and the ends of an axis."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gridspline_cli import GridSpline
from gridspline_cli.engine.axis import Axis
from gridspline_cli.engine.grids import on_grid
from gridspline_cli.engine.points import BlockAtPoints
from gridspline_cli.engine.recipe import Recipe
from gridspline_cli.engine.weights import Basis
from gridspline_cli.polynomials.scheme import NEAREST, QUINTIC

TENTHS = 100 + np.arange(50) / 10


def evaluated(basis, field, x):
    """The results at points, which those on a grid must equal."""
    recipe, x = Recipe((basis,), ((0,),)), np.array(x, float)
    results = BlockAtPoints(recipe, field, (0,)).results((x,), 1)[0][0, :, 0]
    assert_allclose(on_grid(recipe, field, {0: x}, float, 1)[0][0], results, rtol=1e-14)
    return results


def test_an_axis_is_even_only_within_the_rounding_of_its_type():
    assert Axis.through("x", TENTHS).knots is None
    assert Axis.through("x", TENTHS.astype("f4")).knots is None
    assert Axis.through("x", TENTHS.astype("f4").astype("f8")).knots is not None
    assert Axis.through("x", TENTHS + 1e-11 * (np.arange(50) == 7)).knots is not None


@pytest.mark.parametrize("nodes", [TENTHS, 100 + np.arange(50) ** 1.1 / 10])
def test_a_point_within_the_rounding_of_a_node_is_on_it(path, nodes):
    values = np.sin(nodes)
    spline = GridSpline([nodes.astype("f4")], values)
    assert_array_equal(spline(nodes), values)
    assert np.isnan(spline([nodes[0] - 1e-4, nodes[-1] + 1e-4])).all()


@pytest.mark.parametrize("nodes", [[0, 2, 4, 6], [0, 2, 4, 7]])
def test_nearest(path, nodes):
    field, x = np.array([10, np.nan, 30, 40]), [0.9, 1, 3, 5.9, 7.9, -0.1]
    flat, ring = (Basis(Axis.through("x", np.array(nodes), p), NEAREST) for p in (None, 8))
    assert_array_equal(evaluated(flat, field, x), [10, np.nan, 30, 40, np.nan, np.nan])
    assert_array_equal(evaluated(ring, field, x), [10, np.nan, 30, 40, 10, 10])


@pytest.mark.parametrize(("outside", "far"), [("missing", np.nan), ("clamp", 57.5)])
def test_the_line_through_the_end_nodes_fills_a_widened_domain(path, outside, far):
    basis = Basis(Axis.even("x", 0, 1, 8).bounded(outside, -0.5, 7.5), QUINTIC)
    results = evaluated(basis, np.arange(8.0) ** 2 + 2, [-0.5, 2.5, 7.25, 7.6])
    assert_allclose(results, [1.5, 8.25, 54.25, far], rtol=1e-14)


def test_points_find_their_cells_among_crowded_nodes(path):
    nodes = np.append(0, np.logspace(-9, 3, 200))
    x = np.sqrt(nodes[1:] * nodes[:-1])
    values = np.random.default_rng(0).normal(size=len(nodes))
    assert_allclose(GridSpline([nodes], values, n=1)(x), np.interp(x, nodes, values), atol=1e-14)
