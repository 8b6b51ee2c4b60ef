"""Fill values, gaps, kinks, folds and overlaps; and that every node is found at itself."""

import tracemalloc

import numpy as np
import pytest
from meshes import across_date_line, errors, indices, locate, plane, positions, sphere
from numpy.testing import assert_allclose, assert_array_equal

from gridspline_cli.errors import DataError
from gridspline_cli.polynomials.scheme import CUBIC, LINEAR, QUINTIC


@pytest.mark.parametrize(
    "fill", [(np.nan,) * 2, (9.97e36,) * 2, (95, 0), (9, -999), (0, 0), (-1, -1)]
)
def test_filled_nodes_have_no_place(path, fill):
    lat, lon = across_date_line(*indices(21, 21) / 20)
    lat[8:12, 8:12], lon[8:12, 8:12] = fill
    mesh, i = sphere(lat, lon), np.arange(20) + 0.5
    points = locate(mesh, *across_date_line(9.5 / 20, i / 20))
    assert_array_equal(points.outside, (i > 7) & (i < 12))
    assert_array_equal(points.steps[3:16], [0, 0, 1, 2, 0, 0, 0, 0, 0, 2, 1, 0, 0])
    assert_allclose(positions(points)[1], np.where(points.outside, np.nan, i), atol=0.02)
    assert np.isnan(positions(locate(mesh, *fill))).all()


def test_a_true_node_at_the_origin_is_kept_and_a_stray_zero_is_not():
    lat, lon = indices(12, 12) - 3
    lat[3:6, 4:7] = lon[3:6, 4:7] = 0
    points = locate(sphere(lat, lon), [0, -0.5, 0.5], [0, -0.5, 1.5], LINEAR)
    assert_allclose(positions(points), [[3, 2.5, np.nan], [3, 2.5, np.nan]], atol=1e-3)
    lat, lon = indices(12, 12) + 30
    lat[5, 5] = lon[5, 5] = 0
    assert locate(sphere(lat, lon), [0, 34.9], [0, 34.9]).outside.all()


def test_outer_lines_without_places_are_left_out():
    lat, lon = across_date_line(*indices(21, 21) / 20)
    lat[0] = lat[:, -2:] = np.nan
    assert sphere(lat, lon).kept == (range(1, 21), range(19))
    assert errors(lat, lon, across_date_line(0.06, np.linspace(0, 0.9, 50))).max() < 1e-4


def test_a_gap_between_two_columns_is_outside(path):
    y, x = indices(8, 16)
    x[:, 8:] += 29
    mesh = plane(x, y)
    points = locate(mesh, [4.5, 5.5, 6.5, 7, 7.1, 20, 36.9, 37, 37.5], 3.5)
    assert_allclose(positions(points)[1], [4.5, 5.5, 6.5, 7, np.nan, np.nan, np.nan, 8, 8.5])
    assert_array_equal(points.steps[:3], [0, 1, 2])
    assert_array_equal(locate(mesh, [5.5, 6.5], 3.5, CUBIC).steps, [0, 2])
    assert not locate(mesh, [5.5, 6.5], 3.5, LINEAR).steps.any()
    forward = mesh.at_positions(np.full(3, 3.5), np.array([7, 7.5, 8]), (QUINTIC, QUINTIC), 1)
    assert_allclose(forward.true[0], [7, np.nan, 37])
    assert_array_equal(forward.outside, [False, True, False])
    assert np.isnan(mesh.tangents(forward, (QUINTIC, QUINTIC), 1)[0, 1]).tolist() == [1, 1, 0]


@pytest.mark.parametrize(
    "widths", [[1] * 6 + [8] * 6, [1] * 5 + [0.01] + [1] * 5, 3.0 ** np.arange(8)]
)
def test_uneven_cells_are_not_gaps(path, widths):
    nodes = np.r_[0, np.cumsum(widths)]
    x, y = np.meshgrid(nodes, np.arange(7.0))
    at = np.interp(np.linspace(0, len(widths), 200), np.arange(len(nodes)), nodes)
    mesh = plane(x, y)
    points = locate(mesh, at, 2.5)
    assert (np.diff(positions(points)[1]) > 0).all()
    back = mesh.at_positions(*positions(points), (QUINTIC, QUINTIC), 1)
    assert_allclose(back.true[0], at, atol=1e-9)


def test_the_map_steps_down_only_where_its_stencil_holds_a_kink():
    y, x = indices(8, 17)
    x += 2 * np.maximum(x - 8, 0)
    steps = locate(plane(x, y), (x[0, 1:] + x[0, :-1]) / 2, 3.5).steps
    assert_array_equal(steps[:8], [0, 0, 0, 0, 0, 0, 1, 2])
    assert not steps[10:].any()


def test_no_point_falls_between_cells_of_different_steps(path):
    j, i = indices(30, 30)
    x, y = i + 2 * np.sin(j / 3), j + 2 * np.sin(i / 4)
    moved = np.random.default_rng(2).random(x.shape) < 0.02
    x[moved] += 0.4
    points = locate(plane(x, y), *np.random.default_rng(3).uniform(4, 25, (2, 20_000)))
    assert set(points.steps) == {0, 1, 2}
    assert not points.outside.any()


def test_rounding_on_a_fine_grid_is_not_roughness():
    j, i = indices(40, 40)
    lat, lon = 60 + 5e-5 * (j + 0.3 * i), 170 + 1e-4 * (i - 0.3 * j)
    mesh = sphere(lat.astype(np.float32), lon.astype(np.float32))
    points = locate(mesh, lat[1:, 1:] - 3e-5, lon[1:, 1:] - 4e-5)
    assert not points.outside.any()
    assert not points.steps.any()
    assert_array_equal(positions(locate(mesh, lat, lon)), [j.ravel(), i.ravel()])


@pytest.mark.parametrize("digits", [7, 8, 17])
@pytest.mark.parametrize("make", [sphere, plane])
def test_a_typed_node_is_that_node(path, make, digits):
    lat, lon = across_date_line(*indices(15, 15) / 14)
    lat, lon = lat.astype(np.float32), (lon % 360).astype(np.float32)
    lat[4:9, 4:9][np.arange(25).reshape(5, 5) != 12] = np.nan  # leaves one node with no cell
    j, i = np.nonzero(~np.isnan(lat))
    typed = [np.array([float(f"{v:.{digits}g}") for v in x[j, i]]) for x in (lat, lon)]
    if make is sphere:
        typed[1] -= 360
    points = locate(make(lat, lon), *typed)
    assert_array_equal(positions(points), [j, i])
    assert not points.outside.any()


def test_a_finer_patch_wins_over_the_cells_that_it_covers(path):
    y, x = indices(30, 30)
    x[20:26, 20:26], y[20:26, 20:26] = 3.1 + x[:6, :6] / 2, 3.1 + y[:6, :6] / 2
    assert_allclose(positions(locate(plane(x, y), [4.2, 6.2], 4.3)), [[22.4, 4.3], [22.2, 6.2]])


def test_jumbled_land_takes_no_point_from_the_sound_cells_that_it_covers(path):
    y, x = indices(40, 40)
    rng = np.random.default_rng(4)
    x[25:, 10:30], y[25:, 10:30] = rng.uniform(5, 12, (2, 15, 20))
    at = rng.uniform(4, 13, (2, 2000))
    assert_allclose(positions(locate(plane(x, y), *at)), at[::-1], atol=1e-12)


def test_where_a_swath_meets_itself_the_first_pass_wins(path):
    lat, lon = np.meshgrid(np.arange(8.0), np.arange(0, 400, 3.7))
    at = np.linspace(1, 30, 50)
    assert_allclose(positions(locate(sphere(lat, lon), 3.3, at))[0], at / 3.7, atol=1e-6)


def test_points_under_a_fold_are_outside(path):
    y, i = indices(6, 40)
    x = np.interp(i, [0, 20, 24, 39], [0, 20, 16, 31])
    points = locate(plane(x, y), [15.5, 16.5, 19.5, 20.5], 2.5)
    assert_allclose(positions(points)[1], [15.5, np.nan, np.nan, 28.5])


J, I = indices(6, 7)  # noqa: E741


@pytest.mark.parametrize("make", [sphere, plane])
@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (J[:1], I[:1], r"the shape \(1, 7\)"),
        (J * np.nan, I, "missing or impossible at every node"),
        (J * 0, I * 0, "enclose no cell"),
        (J * 0 + 5, I * 0 + 7, "enclose no cell"),
        (J * 0, I + J, "enclose no cell"),
        (np.where((I + J) % 2, J, np.nan), I, "enclose no cell"),
        (J, np.abs(I - 3), "fold over themselves: 15 of 30 cells"),
    ],
)
def test_coordinates_that_make_no_grid_are_refused(make, first, second, message):
    with pytest.raises(DataError, match=message):
        make(first, second)


def test_a_grid_takes_under_70_bytes_a_node():
    lat, lon = np.meshgrid(np.linspace(-70, 70, 1000), np.arange(1440) / 4, indexing="ij")
    tracemalloc.start()
    try:
        mesh = sphere(lat, lon)
        assert_allclose(mesh.extent[0], (-70, 70), atol=1e-10)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 70 * lat.size
