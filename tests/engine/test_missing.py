"""The fallback around missing values, and clipping: at points and on grids."""

import exact
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import RegularGridInterpolator

from gridspline_cli import GridSpline
from gridspline_cli.engine.axis import Axis
from gridspline_cli.engine.grids import on_grid
from gridspline_cli.engine.points import BlockAtPoints
from gridspline_cli.engine.recipe import Recipe, Tally
from gridspline_cli.engine.weights import Basis
from gridspline_cli.polynomials.scheme import QUINTIC

NODES = np.arange(16.0)
FIELD = np.random.default_rng(0).normal(size=(16, 16))
HOLES = [np.nan, np.inf, -np.inf]
nan = np.nan


def holed(hole):
    field = FIELD.copy()
    field[8, 8] = hole
    return field


def along_row(field, x, y, nus=((0, 0),), **options):
    """Results as `[nu, y]` and their tally, which must be the same at points and on a grid."""
    recipe = Recipe((Basis(Axis.through("x", NODES), QUINTIC),) * 2, nus, **options)
    y = np.array(y, float)
    results, tally = BlockAtPoints(recipe, field, (0, 0)).results((np.full(len(y), x + 0.0), y), 1)
    grid, grid_tally = on_grid(recipe, field, {0: np.array([x + 0.0]), 1: y}, float, 1)
    assert_allclose(grid[:, 0], results[..., 0], rtol=0, atol=1e-13)
    assert grid_tally == tally
    return results[..., 0], tally


def true(x, y, n, nu=None):
    return exact.tensor_spline((NODES, NODES), FIELD, (x, y), n, n + 1, nu)


@pytest.mark.parametrize("hole", HOLES)
def test_narrow_falls_back_to_cubic_then_linear(path, hole):
    y, nus = [4.25, 5.25, 6.25, 7.25], ((0, 0), (0, 1))
    results, tally = along_row(holed(hole), 7.5, y, nus)
    for row, nu in zip(results, nus, strict=True):
        expected = [true(7.5, at, n, nu) for at, n in zip(y, (5, 3, 1), strict=False)]
        assert_allclose(row, [*expected, nan], rtol=0, atol=1e-14)
    assert tally == Tally(narrowed=2)


@pytest.mark.parametrize("hole", HOLES)
def test_strict_never_falls_back(path, hole):
    results, tally = along_row(holed(hole), 7.5, [4.25, 5.25, 6.25], missing="strict")
    assert_allclose(results[0], [true(7.5, 4.25, 5), nan, nan], rtol=0, atol=1e-14)
    assert tally == Tally()


@pytest.mark.parametrize("hole", HOLES)
def test_partial_rescales_the_valid_corners(path, hole):
    field = holed(hole)
    field[7:9, 12:14] = hole
    results, tally = along_row(field, 7.5, [7.25, 8, 12.5, 16], missing="partial")
    mixed = (3 * FIELD[7, 7] + 3 * FIELD[8, 7] + FIELD[7, 8]) / 7
    assert_allclose(results[0], [mixed, FIELD[7, 8], nan, nan], rtol=1e-14)
    assert tally == Tally(partial=2)


@pytest.mark.parametrize("missing", ["narrow", "strict", "partial"])
@pytest.mark.parametrize("hole", HOLES)
def test_a_node_of_zero_weight_does_not_count(path, hole, missing):
    for row in (7, 8):
        results, tally = along_row(holed(hole), row, NODES, missing=missing)
        assert_array_equal(results[0], holed(hole)[row])
        assert tally == Tally()
    results, _ = along_row(holed(hole), 7, [7.5], missing=missing)
    assert_allclose(results[0], true(7, 7.5, 5), rtol=1e-14)


def test_a_missing_node_has_no_derivative(path):
    assert np.isnan(along_row(holed(nan), 8, [8], ((0, 1),))[0]).all()


@pytest.mark.parametrize(("outside", "order"), [("clamp", 1), ("extrapolate", 2)])
def test_a_zero_derivative_past_the_edge_hides_nothing_missing(path, outside, order):
    field = FIELD.copy()
    field[3, -1] = nan
    spline, x = GridSpline((NODES, NODES), field, outside=outside), [3, 9.5, nan]
    assert_array_equal(spline((x, 20), nu=(0, order)), [nan, 0, nan])
    assert_array_equal(spline.on_grid((x, 20), nu=(0, order))[:, 0], [nan, 0, nan])


def test_a_derivative_that_a_short_axis_makes_zero_hides_nothing_missing(path):
    spline, x = GridSpline(([0, 1], NODES), holed(nan)[7:9]), [8, 3.5, 99]
    for results in (spline((0.5, x), nu=(2, 0)), spline.on_grid((0.5, x), nu=(2, 0))[0]):
        assert_allclose(results, [nan, 0, nan], rtol=0, atol=1e-14)


def test_a_line_gives_no_curvature(path):
    results, _ = along_row(holed(nan), 7.5, [5.25, 6.25], ((0, 2),))
    assert_allclose(results[0], [true(7.5, 5.25, 3, (0, 2)), nan], rtol=1e-13)


def test_no_point_is_lost_that_linear_interpolation_keeps(path):
    random = np.random.default_rng(1)
    field = np.where(random.random((16, 16, 3)) < 0.15, nan, FIELD[..., None])
    points = random.uniform(0, 15, (2000, 2))
    linear = RegularGridInterpolator((NODES, NODES), field)(points)
    results = GridSpline((NODES, NODES), field)(points)
    assert_array_equal(np.isnan(results), np.isnan(linear))
    for component in range(3):
        alone = GridSpline((NODES, NODES), field[..., component].copy())(points)
        assert_allclose(results[:, component], alone, rtol=0, atol=1e-14)


def test_a_masked_array_is_missing_where_masked(path):
    spline = GridSpline([NODES], np.ma.masked_equal(np.arange(16), 8))
    assert_allclose(spline([6.5, 7, 7.5]), [6.5, 7, nan], rtol=1e-15)


def test_clip_to_bounds(path):
    y = np.arange(0.5, 15)
    free = np.array([true(3.5, at, 5) for at in y])
    results, tally = along_row(FIELD, 3.5, [*y, 99], ((0, 0), (1, 0)), clip=(-0.5, np.inf))
    assert_allclose(results[0], [*np.maximum(free, -0.5), nan], rtol=0, atol=1e-14)
    assert_allclose(results[1, :-1], [true(3.5, at, 5, (1, 0)) for at in y], rtol=0, atol=1e-14)
    assert tally == Tally(clipped=(free < -0.5).sum())


def test_clip_to_the_cell_removes_overshoots(path):
    step = np.tile(NODES > 7, (16, 1)) * 1.0
    results, tally = along_row(step, 3, [5.5, 6.5, 7.5, 8.5, 9.5], clip="cell")
    assert_allclose(results[0], [0, 0, 0.5, 1, 1], rtol=1e-15)
    assert tally == Tally(clipped=4)
