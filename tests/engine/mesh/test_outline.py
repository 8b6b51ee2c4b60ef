"""Points beyond the edge and in holes, under each policy."""

import numpy as np
import pytest
from meshes import indices, locate, plane, positions, sphere
from numpy.testing import assert_allclose, assert_array_equal

from gridspline_cli.polynomials.scheme import CUBIC, LINEAR, NEAREST, QUINTIC


@pytest.fixture
def region():
    """10N to 50N and 170E to 130W, every 4 degrees."""
    j, i = indices(11, 16)
    return sphere(10 + 4 * j, 170 + 4 * i)


@pytest.fixture
def holed():
    """A sheared plane grid, without the cells from 5 to 9 in both directions."""
    j, i = indices(15, 15)
    x = i + j / 2
    x[6:9, 6:9] = np.nan
    return plane(x, j)


@pytest.mark.parametrize("outside", ["missing", "error", "clamp", "extrapolate"])
def test_points_that_are_nowhere(path, region, outside):
    points = locate(region, [np.nan, 20, 91, 20], [180, np.nan, 180, np.inf], outside=outside)
    assert np.isnan(positions(points)).all()
    assert_array_equal(points.outside, [False, False, True, True])
    assert positions(locate(region, [], [], outside=outside))[0].shape == (0,)


@pytest.mark.parametrize("scheme", [NEAREST, LINEAR, CUBIC, QUINTIC])
def test_the_edge_is_inside_and_just_beyond_it_is_not(path, region, scheme):
    lon = np.linspace(170, 230, 41)
    assert not locate(region, [[10], [50]], lon, scheme).outside.any()
    beyond = locate(region, [[9.98], [50.1], [-30]], lon, scheme)
    assert beyond.outside.all()
    assert np.isnan(positions(beyond)).all()
    assert locate(region, -30, 20, scheme).outside.all()


def test_clamp_gives_the_nearest_point_of_a_curved_edge(region):
    points = locate(region, [0, 58, 0, 30, 30], [181, 203.3, 160, 165, 200], outside="clamp")
    foot = np.degrees(np.arctan(np.tan(np.radians(30)) / np.cos(np.radians(5))))
    expected = [[0, 10, 0, (foot - 10) / 4, 5], [2.75, 8.325, 0, 0, 7.5]]
    assert_allclose(positions(points), expected, atol=1e-4)
    assert_array_equal(points.outside, [True, True, True, True, False])


def test_clamp_in_a_plane_and_in_a_hole(holed):
    points = locate(holed, [3.3, -1, 9.6, 11.7, 1e300], [-50, 3, 5.4, 8.8, 0], outside="clamp")
    assert_allclose(
        np.array(positions(points))[:, :4], [[0, 2, 5, 9], [3.3, 0, 7.1, 7.2]], atol=1e-6
    )
    assert points.outside.all()


def test_extrapolate_continues_the_grid_but_fills_no_hole(path, holed):
    j, i = np.array([[-2, 20, 3.5, -4, 7], [3.3, 7, 16, -5, 7.2]])
    points = locate(holed, i + j / 2, j, outside="extrapolate")
    assert_allclose(positions(points), np.where(j == 7, np.nan, [j, i]), atol=1e-12)
    assert points.outside.all()


@pytest.mark.parametrize("scheme", [LINEAR, QUINTIC])
def test_extrapolate_solves_the_line_beyond_the_outer_nodes(path, region, scheme):
    j, i = np.array([[-0.4, 12, 3.5, -1], [3.3, 7, 16.5, -2]])
    forward = region.at_positions(j, i, (scheme, scheme), 1)
    assert forward.outside.all()
    back = locate(region, *forward.true, scheme, "extrapolate")
    assert_allclose(positions(back), [j, i], atol=1e-9)
    assert np.isnan(positions(locate(region, -30, 20, scheme, "extrapolate"))).all()
