"""Seams, halos, folds and poles are found from the coordinates, and leave no holes."""

import numpy as np
import pytest
from meshes import (
    across_date_line,
    errors,
    indices,
    locate,
    over_pole,
    plane,
    positions,
    scattered,
    sphere,
    tripolar,
)
from numpy.testing import assert_allclose, assert_array_equal

from gridspline_cli.polynomials.scheme import LINEAR, QUINTIC

LAYOUTS = {
    "plain": lambda x: x,
    "left-handed": lambda x: x[:, ::-1],
    "upside down": lambda x: x[::-1],
    "transposed": lambda x: x.T,
}


def regular(lats, lons):
    return np.meshgrid(np.asarray(lats, float), np.asarray(lons, float), indexing="ij")


@pytest.mark.parametrize(("repeats", "kept"), [(0, range(72)), (1, range(72)), (2, range(1, 73))])
@pytest.mark.parametrize("transposed", [False, True])
def test_a_seam_keeps_full_order(path, repeats, kept, transposed):
    lat, lon = regular(np.arange(-40, 41, 5), 5 * (np.arange(72 + repeats) - repeats // 2))
    lat += 3 * np.sin(np.radians(2 * lon))
    if transposed:
        lat, lon = lat.T, lon.T
    mesh, k = sphere(lat, lon), 0 if transposed else 1
    assert (mesh.kept[k], mesh.axes[k].period, mesh.axes[1 - k].period) == (kept, 72, None)
    assert any(axis.period for axis in mesh.axes) and not mesh.has_fold
    assert errors(lat, lon, (np.linspace(-20, 20, 200), np.linspace(-12, 12, 200))).max() < 1e-5


def test_a_seam_is_found_though_half_of_it_is_made_up_land():
    lat, lon = regular(np.arange(-60, 61, 2), np.arange(0, 360, 5))
    lon[:30, :6] += np.random.default_rng(5).normal(0, 30, (30, 6))
    assert errors(lat, lon, (30.5, np.linspace(-6, 2, 20))).max() < 1e-5


def test_points_beside_a_pole_get_their_own_one_of_its_many_cells(path):
    mesh = sphere(*regular(np.arange(65, 91, 5), np.arange(360)))
    lon = np.arange(720) / 2
    assert_allclose(positions(locate(mesh, 89.999, lon))[1], lon, atol=1e-6)


def test_a_ring_that_lacks_a_column_is_open():
    mesh = sphere(*regular([0, 5, 10], np.arange(0, 355, 5)))
    assert not any(axis.period for axis in mesh.axes)
    assert_array_equal(locate(mesh, 4, [349, 352, 358, 1]).outside, [False, True, True, False])


@pytest.mark.parametrize("inner", [0, 0.05])
def test_a_polar_grid_in_a_plane(inner):
    radius, angle = regular(inner + np.arange(9) / 8, np.arange(48) * np.pi / 24)
    mesh = plane(radius * np.cos(angle), radius * np.sin(angle))
    r, a = np.array([0.02, 0.06, 0.5, 0.99]), np.array([1, 6.2, 6.27, 3])
    j, i = positions(locate(mesh, r * np.cos(a), r * np.sin(a)))
    assert_allclose(j, np.where(r > inner, 8 * (r - inner), np.nan), atol=1e-6)
    assert_allclose(i[1:], a[1:] * 24 / np.pi, atol=1e-6)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("pivot", [0, 0.5])
@pytest.mark.parametrize(("halo_rows", "halo_columns"), [(0, 0), (1, 2), (2, 1)])
def test_a_fold_has_no_holes(path, layout, pivot, halo_rows, halo_columns):
    stored = tripolar(pivot, halo_rows, halo_columns)
    lat, lon = (LAYOUTS[layout](x).astype(np.float32) for x in stored)
    mesh = sphere(lat, lon)
    assert mesh.has_fold
    assert sorted(map(len, mesh.kept)) == [24, 72]
    error = errors(lat, lon, scattered(4000, 50))
    assert error.max() < (2e-2 if pivot else 1e-4)
    assert np.median(error) < 1e-6


@pytest.mark.parametrize("scheme", [LINEAR, QUINTIC])
@pytest.mark.parametrize("pivot", [0, 0.5])
def test_points_on_the_fold_itself_are_found(scheme, pivot):
    on_fold = [x[-1] for x in tripolar(0, columns=1000)]
    assert errors(*tripolar(pivot), on_fold, scheme).max() < 2e-2


@pytest.mark.parametrize("pivot", [0, 0.5])
def test_halo_nodes_give_the_nodes_that_they_repeat(path, pivot):
    lat, lon = tripolar(pivot, 1, 2)
    assert errors(lat, lon, (lat, lon)).max() < 1e-14


@pytest.mark.parametrize("stored", [np.float32, np.float64])
def test_a_global_grid_with_rows_on_the_poles(path, stored):
    lat, lon = (x.astype(stored) for x in regular(np.arange(-90, 91, 5), np.arange(0, 360, 5)))
    mesh = sphere(lat, lon)
    assert_array_equal(positions(locate(mesh, lat, lon)), indices(37, 72).reshape(2, -1))
    assert errors(lat, lon, scattered(3000)).max() < 1e-4
    near_poles = regular([-90, -89.9999, -89, 89.99, 90 - 1e-9, 90], [0, 2, 123.4, 359])
    assert errors(lat, lon, near_poles).max() < 1e-4
    assert mesh.extent == ((-90, 90), (0, 360))


@pytest.mark.parametrize("gap", [0.5, 0.77])
def test_the_cap_beyond_a_global_grids_last_row_is_reached(path, gap):
    step = 180 / (35 + 2 * gap)
    lat, lon = regular(-90 + step * (gap + np.arange(36)), np.arange(-180, 180, 5))
    caps = regular([-90, -89.999, -89, 88, 89.9, 90], [0, 2, 123.4, 359])
    assert errors(lat, lon, caps).max() < 0.07
    at_pole = positions(locate(sphere(lat, lon), 90, [2, 123.5]))
    assert_allclose(at_pole, [[35 + gap] * 2, [36.4, 60.7]], atol=0.01)
    assert sphere(lat, lon).extent == ((-90, 90), (-180, 180))


def test_a_wider_hole_round_a_pole_is_outside():
    mesh = sphere(*regular(np.arange(40, 81, 5), np.arange(0, 360, 5)))
    assert_array_equal(locate(mesh, [80, 81, 90], 2).outside, [False, True, True])
    assert mesh.extent == ((40, 80), (0, 360))


def test_extents():
    lat, lon = across_date_line(*indices(11, 11) / 10)
    expected = [(lat.min(), lat.max()), (150, (lon % 360).max())]
    assert_allclose(sphere(lat, lon).extent, expected, atol=1e-10)
    lat, lon = over_pole(*indices(11, 11) / 10)
    assert_allclose(sphere(lat, lon).extent, [(lat.min(), 90), (-180, 180)], atol=1e-10)
    assert sphere(*regular([70, 80, 90], [-20, -10, 0, 10])).extent == ((70, 90), (-20, 10))
    assert sphere(*regular([0, 9], np.arange(0, 301, 10))).extent == ((0, 9), (0, 300))
    j, i = indices(3, 4)
    assert plane(i + j / 2, -j).extent == ((0, 4), (-2, 0))
