"""Which variables a request applies to, where they lie on several grids or on none."""

import numpy as np
import pytest
import xarray as xr
from made import store
from numpy.testing import assert_allclose

from gridspline_cli import interpolate, resample


def winds(lats, lons):
    """u and v are both lat^2 + 3 lon, each staggered along one axis."""
    coords = {}
    for names, start, units in ((lats, 40, "degrees_north"), (lons, -4, "degrees_east")):
        for name, shift in zip(names, (0, 0.5), strict=True):
            coords[name] = name, start + shift + np.arange(8.0), {"units": units}
    field = xr.Dataset(coords=coords)
    for name, lat, lon in (("u", lats[0], lons[1]), ("v", lats[1], lons[0])):
        field[name] = field[lat].variable ** 2 + 3 * field[lon].variable
        field[name].attrs = {}
    return field


NAMES = [(("lat", "slat"), ("lon", "slon")), (("y_t", "y_v"), ("x_t", "x_u"))]


@pytest.mark.parametrize(("lats", "lons"), NAMES)
def test_each_variable_is_interpolated_on_its_own_regular_grid(cli, lats, lons):
    store("winds.nc", winds(lats, lons))
    result = cli("interpolate winds.nc --at lat=44.2,lon=359 --derivative lat")
    assert_allclose([result.numbers("u"), result.numbers("v")], 44.2**2 - 3)
    assert_allclose([result.numbers(f"du_d{lats[0]}"), result.numbers(f"dv_d{lats[1]}")], 88.4)
    result = cli("interpolate winds.nc --at lat=44.2,lon=0 --method lat=nearest")
    assert_allclose([result.numbers("u"), result.numbers("v")], [[44**2], [44.5**2]])
    outside = cli("interpolate winds.nc --at lat=40.2,lon=0 --outside error", 1)
    assert f"{lats[1]} = 40.2 is outside" in outside.err


@pytest.mark.parametrize(("lats", "lons"), NAMES)
def test_each_variable_is_resampled_from_its_own_regular_grid(lats, lons):
    lat, lon = np.array([42.2, 44.1]), np.array([-1, 0.3, 2])
    result = resample(winds(lats, lons), to={"lat": lat, "lon": lon})
    assert_allclose([result.u, result.v], [lat[:, None] ** 2 + 3 * lon] * 2)


def test_an_axis_that_is_given_by_its_own_name_keeps_to_that():
    field = winds(*NAMES[0])
    result = interpolate(field, {"lat": [42], "slat": [45], "lon": [0]}, var=["u", "v"])
    assert_allclose([result.u, result.v], [[42**2], [45**2]])
    assert resample(field, factor={"lat": 2}).sizes["slat"] == 8


def test_a_file_of_coordinates_alone_is_refused(cli):
    j, i = np.mgrid[:5, :5]
    places = {"XLAT_M": (40 + j + 0.1 * i, "latitude"), "XLONG_M": (1.0 * i, "longitude")}
    variables = {n: (("j", "i"), x, {"units": f"degrees {k}"}) for n, (x, k) in places.items()}
    store("grid.nc", xr.Dataset(variables))
    result = cli("resample grid.nc --step lat=1,lon=1 -o out.nc", 1)
    assert "XLAT_M, XLONG_M only describe the grid" in result.err
