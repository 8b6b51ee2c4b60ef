"""The bearing of a grid's axes, and the components that lie along them."""

import numpy as np
import pytest
from curved_grids import LAMBERT, curvilinear, geolocation, locate, projected, unprojected, wrf
from numpy.testing import assert_allclose
from pyproj import Proj

from gridspline_cli.fields.geolocation.vectors import turned, turned_attributes

LAT, LON = np.array([42.0, 47.5]), np.array([4.0, 16.5])


def stored(field):
    lat, lon = unprojected(LAMBERT, field.y.values, field.x.values)
    field = field.assign_coords(lat=(("y", "x"), lat), lon=(("y", "x"), lon))
    return field.drop_vars("crs")


@pytest.mark.parametrize("placed", [lambda field: field, stored])
@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("dims", [("y", "x"), ("x", "y")])
def test_directions_follow_the_own_coordinates_however_they_are_stored(placed, step, dims):
    field = placed(projected().isel(y=slice(None, None, step))).transpose(*dims)
    locator = geolocation(field).main_locator
    located, schemes = locate(locator, LAT, LON)
    angle = np.radians(Proj(LAMBERT).get_factors(LON, LAT).meridian_convergence)
    true = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    assert_allclose(locator.directions(located, schemes, 1), true, atol=1e-8)
    own = dict(zip("xy", Proj(LAMBERT)(LON, LAT), strict=True))
    assert_allclose(
        locator.directions(locator.at_own_axes(own, schemes, 1), schemes, 1), true, atol=1e-8
    )


@pytest.mark.parametrize("placed", [lambda field: field, stored])
def test_the_jacobian_is_the_change_of_place_per_degree(placed):
    locator, h = geolocation(placed(projected())).main_locator, 1e-3

    def places(lat, lon):
        return np.array(list(locate(locator, lat, lon)[0].places.values()))

    changes = [places(LAT + a, LON + b) - places(LAT - a, LON - b) for a, b in h * np.eye(2)]
    true = np.stack(changes, axis=1) / (2 * h)
    assert_allclose(locator.jacobian(*locate(locator, LAT, LON), 1), true, rtol=1e-6)


def test_turning_undoes_the_rotation_that_wrf_applies():
    field = wrf()
    locator = geolocation(field).main_locator
    directions = locator.directions(*locate(locator, field.XLAT[0], field.XLONG[0]), 1)
    east, north = turned(*(field[n].values.reshape(2, -1) for n in ("U10", "V10")), directions)
    assert_allclose(east, 3, atol=1e-7)
    assert_allclose(north, 4, atol=1e-7)


@pytest.mark.parametrize(
    ("attrs", "known"),
    [
        ({"standard_name": "x_wind"}, True),
        ({"standard_name": "grid_northward_wind"}, True),
        ({"standard_name": "sea_water_y_velocity"}, True),
        ({"standard_name": "surface_downward_x_stress"}, True),
        ({"GRIB_uvRelativeToGrid": 1, "GRIB_shortName": "10u"}, True),
        ({"GRIB_uvRelativeToGrid": 1, "GRIB_shortName": "2t"}, False),
        ({"standard_name": "eastward_wind"}, False),
        ({"standard_name": "upward_heat_flux_in_air"}, False),
    ],
)
def test_components_are_known_by_their_attributes_until_they_are_turned(attrs, known):
    field = projected()
    field.t.attrs |= attrs
    assert geolocation(field).is_grid_relative("t") is known
    field.t.attrs = turned_attributes(field.t.attrs, "east")
    assert not geolocation(field).is_grid_relative("t")


def test_wrf_winds_are_known_by_name_unless_the_axes_point_east_and_north():
    field = wrf()
    assert [n for n in field if geolocation(field).is_grid_relative(n)] == ["U10", "V10", "U", "V"]
    field.U10.attrs = turned_attributes(field.U10.attrs | {"description": "U at 10 M"}, "east")
    assert field.U10.description == "eastward at 10 M"
    assert not geolocation(field).is_grid_relative("U10")
    lat, lon = np.mgrid[10:20, 30:42] * 1.0
    mercator = curvilinear(lat, lon, ("south_north", "west_east")).rename(t="U10")
    assert not geolocation(mercator).is_grid_relative("U10")
