"""The inverted map keeps each scheme's order and smoothness."""

import pickle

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
    values_at,
    wave,
)
from numpy.testing import assert_allclose, assert_array_equal

from gridspline_cli.engine import handover
from gridspline_cli.engine.mesh.inversion import Inversion
from gridspline_cli.polynomials.scheme import CUBIC, LINEAR, NEAREST, QUINTIC, Scheme

BOTH = (QUINTIC, QUINTIC)


def unit_square(count):
    """Random points, of which some lie on each edge."""
    return np.clip(np.random.default_rng(1).uniform(-0.03, 1.03, (2, count)), 0, 1)


@pytest.mark.parametrize("shape", [across_date_line, over_pole])
@pytest.mark.parametrize(("scheme", "order"), [(LINEAR, 2), (CUBIC, 3), (QUINTIC, 5)])
def test_the_order_holds_up_to_the_edges(path, shape, scheme, order):
    at = shape(*unit_square(3000))
    coarse, fine = (errors(*shape(*indices(n + 1, n + 1) / n), at, scheme).max() for n in (32, 64))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.3)


def gradient(mesh, field, points):
    """Northward and eastward, per degree of arc."""
    by_index = [values_at(mesh, field, points, nu=nu) for nu in ((1, 0), (0, 1))]
    tangents = mesh.tangents(points, BOTH, 1)
    return np.linalg.solve(tangents.T, np.transpose(by_index)[..., None])[..., 0].T


@pytest.mark.parametrize("shape", [across_date_line, over_pole])
def test_the_gradient_is_right_and_continuous_across_cells(shape):
    lat, lon = shape(*indices(31, 31) / 30)
    mesh, field = sphere(lat, lon), wave(lat, lon)
    lines, between = np.arange(1.0, 30), np.linspace(0.3, 29.6, 29)
    j, i = np.r_[lines, between], np.r_[between, lines]
    sides = []
    for shift in (-1e-7, 1e-7):
        a, b = mesh.at_positions(j + shift, i + shift, BOTH, 1).true
        sides.append(gradient(mesh, field, locate(mesh, a, b)))
    assert_allclose(*sides, rtol=0, atol=1e-8)
    north = (wave(a + 1e-4, b) - wave(a - 1e-4, b)) / 2e-4
    east = (wave(a, b + 1e-4) - wave(a, b - 1e-4)) / 2e-4 / np.cos(np.radians(a))
    assert_allclose(sides[1], [north, east], rtol=0, atol=2e-5)


@pytest.mark.parametrize("centre", [10, 10.3])
def test_at_a_pole_north_is_taken_from_the_given_longitude(centre):
    j, i = indices(21, 21) - centre
    lat, lon = 90 - np.hypot(j, i), np.degrees(np.arctan2(j, i))
    mesh, given = sphere(lat, lon), np.array([0.0, 90, 200])
    points = locate(mesh, 90, given)
    assert_allclose(positions(points), centre, atol=1e-8)
    sin, cos = np.sin(np.radians(given)), np.cos(np.radians(given))
    assert_allclose(mesh.tangents(points, BOTH, 1), [[-sin, -cos], [cos, -sin]], atol=1e-7)


@pytest.mark.parametrize("handedness", [1, -1])
def test_a_sheared_lattice_reproduces_polynomials(path, handedness):
    j, i = indices(12, 14)
    x, y = i + j / 2, handedness * j * np.sqrt(0.75)
    v, u = unit_square(300) * [[11], [13]]
    at = u + v / 2, handedness * v * np.sqrt(0.75)

    def quartic(x, y):
        return (x - 2 * y) ** 4 + x * y**3 - 7 * x

    mesh = plane(x, y)
    points = locate(mesh, *at)
    assert_allclose(positions(points), [v, u], atol=1e-12)
    assert_allclose(values_at(mesh, quartic(x, y), points), quartic(*at), atol=1e-8)
    assert_allclose(
        mesh.tangents(points, BOTH, 1)[..., 0],
        [[0.5, 1], [handedness * np.sqrt(0.75), 0]],
        atol=1e-12,
    )


def test_a_lattice_with_offset_rows_has_second_order(path):
    at, worst = 0.1 + 0.8 * unit_square(2000), []
    for n in (20, 40):
        j, i = indices(n + 1, n + 1)
        x, y = (i + j % 2 / 2) / n, j / n
        mesh = plane(x, y)
        found = values_at(mesh, np.sin(3 * x + 2 * y), locate(mesh, *at))
        worst.append(np.abs(found - np.sin(3 * at[0] + 2 * at[1])).max())
    assert np.log2(worst[0] / worst[1]) > 1.9


@pytest.mark.parametrize(
    "schemes", [BOTH, (LINEAR, QUINTIC), (Scheme(7, 8), CUBIC), (NEAREST, NEAREST)]
)
@pytest.mark.parametrize("size", [(2, 2), (3, 9), (12, 11)])
def test_locating_undoes_the_forward_map(schemes, size):
    mesh = sphere(*over_pole(*indices(*size) / 12))
    j, i = unit_square(200) * (np.array(size)[:, None] - 1)
    forward = mesh.at_positions(j, i, schemes, 1)
    back = mesh.locate(*forward.true, schemes, "missing", 1)
    assert_allclose(positions(back), [j, i], rtol=0, atol=1e-9)
    assert not (forward.outside | back.outside).any()
    assert not back.steps.any()


def test_results_depend_on_neither_order_nor_threads_nor_path(monkeypatch):
    lat, lon = tripolar(0.5)
    lat[5:8, 10:14], lat[15, 40] = np.nan, lat[15, 40] + 2
    mesh, at = sphere(lat, lon), scattered(40_000, 0)
    expected = locate(mesh, *at)
    assert set(expected.steps) == {0, 1, 2}
    monkeypatch.setattr(handover, "START_SECONDS", 0)
    monkeypatch.setattr(handover, "LOAD_SECONDS", 0)
    assert type(mesh._inversion(1, mesh._ladder(BOTH))) is not Inversion
    order = np.lexsort((at[1] % 360, at[0].round()))
    found = locate(pickle.loads(pickle.dumps(mesh)), at[0][order], at[1][order], threads=2)
    assert_allclose(positions(found), np.array(positions(expected))[:, order], rtol=0, atol=1e-9)
    assert_array_equal(found.steps, expected.steps[order])
    assert_array_equal(found.outside, expected.outside[order])
