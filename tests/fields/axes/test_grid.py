"""Longitudes, poles, and axes as files really have them."""

import logging

import numpy as np
import pytest
import xarray as xr
from made import globe, line, smooth
from numpy.testing import assert_allclose, assert_array_equal

from gridspline_cli import GridSpline, interpolate, resample
from gridspline_cli.errors import CallError, DataError

LATS = np.array([48.1, -33.3, 0.7, 71.2, -5.0, 12.0, 90.0])
LONS = np.array([-170.0, 179.9, 300.0, 359.5, -0.5, 725.0, 11.0])
EAST = np.arange(0.0, 360, 3)


@pytest.mark.parametrize(
    "lon",
    [
        EAST,
        EAST - 180,
        EAST[::-1],
        np.arange(0.0, 361, 3),
        np.arange(-186.0, 187, 3),
        np.roll(EAST, 50),
    ],
    ids=["0..360", "-180..180", "descending", "repeated seam", "halo", "rolled"],
)
@pytest.mark.parametrize("step", [1, -1])
def test_every_layout_of_a_global_grid_gives_the_same(path, lon, step):
    plain = globe()
    expected = GridSpline((plain.lat, plain.lon), plain.t, period=(None, 360))((LATS, LONS))
    result = interpolate(globe(plain.lat.values[::step], lon), {"latitude": LATS, "LNG": LONS})
    assert_allclose(result.t, expected, rtol=1e-13)
    assert_allclose(result.t, smooth(LATS, LONS), atol=1e-6)
    assert_array_equal(result.lon, LONS)


@pytest.mark.parametrize(
    "lon",
    [
        np.arange(-21.0, 22, 3),
        np.arange(-21.0, 22, 3) % 360,
        np.sort(np.arange(-21.0, 22, 3) % 360),
    ],
    ids=["signed", "wrapped", "sorted"],
)
def test_a_region_across_the_seam_is_one_block_and_not_periodic(lon):
    field = globe(lon=lon)
    x = np.array([358.0, -2, 20.5, 339, 100, 22, 180])
    result = interpolate(field, {"lat": 10, "lon": x}).t
    assert_allclose(result[:4], smooth(10, x[:4]), atol=1e-6)
    assert np.isnan(result[4:]).all()
    assert_array_equal(resample(field, factor=2).lon, np.arange(-21, 21.1, 1.5))


def test_a_region_across_the_date_line():
    field = globe(lon=[168.0, 171, 174, 177, 180, -177, -174, -171])
    result = interpolate(field, {"lat": 10, "lon": [-178.5, 181.5, 0]}).t
    assert_allclose(result, [smooth(10, 181.5)] * 2 + [np.nan], atol=1e-6)


def test_periodic_none_opens_the_circle():
    assert np.isnan(interpolate(globe(), {"lat": 0, "lon": 358.5}, periodic="none").t).all()


def test_on_a_lone_meridian_the_gap_to_the_pole_continues_the_last_two_latitudes():
    lat = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(48)[0]))
    field = globe(lat).isel(lon=5, drop=True)
    last, before = field.t.values[-1], field.t.values[-2]
    expected = last + (last - before) * (90 - lat[-1]) / (lat[-1] - lat[-2])
    result = interpolate(field, {"lat": [90, 90.01, 33.3]}).t
    assert_allclose(result[:2], [expected, np.nan], rtol=1e-13)
    assert_allclose(result[2], smooth(33.3, 15), atol=1e-7)


@pytest.mark.parametrize(
    "field", [globe(np.arange(-84.0, 85, 3)), globe(np.arange(-88.5, 89, 3), EAST[:20])]
)
def test_no_gap_is_filled_on_a_band_or_a_region(field):
    assert np.isnan(interpolate(field, {"lat": 90, "lon": 15}).t).all()


@pytest.mark.parametrize(("nodes", "query"), [("f4", "f8"), ("f8", "f4")])
def test_a_point_on_the_last_node_survives_rounding_on_either_side(nodes, query):
    x = np.linspace(0.7, 1.7, 11)
    result = interpolate(line(np.arange(11.0), x.astype(nodes)), {"x": x[[0, -1]].astype(query)})
    assert_array_equal(result.f, [0, 10])


def test_a_one_node_axis_answers_only_there():
    field = globe([50.0])
    result = interpolate(field, {"lat": [50, 50.1], "lon": 6}).t
    assert_array_equal(result, [field.t[0, 2], np.nan])


def test_axes_without_coordinates(caplog):
    caplog.set_level(logging.INFO)
    field = xr.DataArray(np.arange(10.0) ** 2, dims="x")
    assert_allclose(interpolate(field, {"x": 2.5}), 6.25)
    assert "using indices" in caplog.text
    assert_allclose(interpolate(field, {"x": 9.75}, spacing=-0.1, origin=10), 6.25)
    assert_allclose(interpolate(field, {"x": 6.25}, coord={"x": field.values}), 6.25)
    with pytest.raises(DataError, match="3 nodes"):
        interpolate(field, {"x": 1}, coord={"x": [1, 2, 3]})
    with pytest.raises(CallError, match="already have"):
        interpolate(globe(), {"lat": 1}, spacing=2)


def test_unordered_and_repeated_nodes_are_sorted():
    x = np.array([3.0, 0, 5, 1, 4, 2, 3])
    assert_allclose(interpolate(line(x**3, x), {"x": [2.5, 4.5]}).f, [2.5**3, 4.5**3], rtol=1e-13)
    assert_allclose(
        resample(line(x**3, x), factor=2).f.sortby("x"), np.arange(0, 5.1, 0.5) ** 3, atol=1e-12
    )


def test_a_repeat_with_other_values_is_named():
    with pytest.raises(DataError, match="node 1 twice, at indices 1 and 2"):
        interpolate(line([0.0, 1, 2, 3], [0.0, 1, 1, 2]), {"x": 0.5})


def test_a_node_without_a_value_is_named():
    with pytest.raises(DataError, match="index 1"):
        interpolate(line([0.0, 1, 2], [0, np.nan, 2]), {"x": 0.5})


def test_one_dimensional_auxiliary_coordinates_serve_as_axes():
    field = globe().rename_dims(lat="y", lon="x").drop_indexes(["lat", "lon"])
    assert_allclose(interpolate(field, {"lat": 10, "lon": -1}).t, smooth(10, -1), atol=1e-6)
    assert resample(field, factor=2).lon.shape == (240,)


def curvilinear():
    j, i = np.mgrid[:12, :14]
    places = {"nav_lat": (("j", "i"), 60 + j + 0.1 * i, {"standard_name": "latitude"})}
    places["nav_lon"] = (
        ("j", "i"),
        (353 + i + 0.2 * j + 180) % 360 - 180 + 0 * j,
        {"units": "degrees_east"},
    )
    return xr.Dataset({"t": (("j", "i"), 1.0 * i * j)}, places)


@pytest.mark.parametrize(
    ("field", "kind", "axes"),
    [
        (curvilinear().drop_vars("nav_lon"), "curvilinear", "j, i"),
        (curvilinear().isel(j=0), "unstructured", "i"),
        (globe().rename(lat="rlat", lon="rlon"), "rotated", "rlat, rlon"),
    ],
)
def test_true_places_are_refused_where_they_are_no_axes(field, kind, axes):
    with pytest.raises(CallError, match=f"{kind}.*can be queried are {axes};"):
        interpolate(field, {"lat": 60, "lon": 0})


def test_auxiliary_longitudes_are_resampled_across_their_seam():
    field = curvilinear()
    field["nav_lon"] = field.nav_lon.copy(data=(field.nav_lon.values + 360) % 360 - 180)
    fine = resample(field, factor=2)
    j, i = np.mgrid[:11.1:0.5, :13.1:0.5]
    assert_allclose((fine.nav_lon - (173 + i + 0.2 * j) + 180) % 360, 180, atol=1e-7)
    assert_allclose(fine.nav_lat, 60 + j + 0.1 * i, atol=1e-7)
    assert_array_equal(fine.nav_lon[::2, ::2], field.nav_lon)


def test_an_auxiliary_latitude_survives_a_missing_longitude():
    field = curvilinear()
    field.nav_lon.values[:] = np.nan
    assert_allclose(resample(field, factor=2).nav_lat[1, 1], 60.55)


def test_a_lone_auxiliary_longitude_is_an_angle():
    field = line(np.arange(4.0)).assign_coords(lon=("x", [170.0, 176, -178, -172]))
    assert_allclose(resample(field, factor=2).lon % 360, np.arange(170, 189, 3), atol=1e-3)


@pytest.mark.parametrize("power", [1, 1.01])
def test_a_very_long_axis(power):
    x = np.arange(1_100_000.0)[::-1] ** power / 10
    assert_allclose(interpolate(line(3 * x, x), {"x": [0, 1234.567]}).f, [0, 3703.701], rtol=1e-10)


def test_periods():
    x = np.arange(17.0)
    closed, wave = line(np.sin(x * np.pi / 8)), np.sin(15.5 * np.pi / 8)
    default = interpolate(closed.isel(x=slice(16)), {"x": [15.5, -0.5]}, periodic="all").f
    assert_allclose(default, wave, atol=1e-4)
    assert_allclose(
        interpolate(closed, {"x": [15.5, -0.5]}, periodic={"x": 16}).f, default, atol=1e-15
    )
    with pytest.raises(DataError, match="does not repeat"):
        interpolate(closed, {"x": 1}, periodic={"x": 8})
    twice = line(np.sin(np.arange(32) * np.pi / 8))
    assert_allclose(interpolate(twice, {"x": 15.5}, periodic={"x": 16}).f, default[0], atol=1e-15)
    with pytest.raises(CallError, match="give its period"):
        interpolate(line(x, x**2), {"x": 1}, periodic="x")


def test_outside_policies():
    field, x = line(np.arange(6.0) ** 2), {"x": [-1, 7]}
    assert_array_equal(interpolate(field, x).f, [np.nan, np.nan])
    assert_allclose(interpolate(field, x, outside="clamp").f, [0, 25])
    assert_allclose(interpolate(field, x, outside="extrapolate").f, [-1, 43])
    with pytest.raises(DataError, match=r"x = -1 is outside .* 0 to 5"):
        interpolate(field, x, outside="error")
