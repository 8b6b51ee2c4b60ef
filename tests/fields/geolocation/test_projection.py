"""A projection puts points where PROJ itself does, however it was declared."""

import numpy as np
import pytest
import xarray as xr
from curved_grids import (
    LAMBERT,
    LAMBERT_CF,
    POLE_CF,
    bent,
    geolocation,
    locate,
    on,
    projected,
    rotated,
    unprojected,
    unrotated,
)
from made import globe
from numpy.testing import assert_allclose
from pyproj import CRS, Proj

from gridspline_cli.errors import CallError, DataError

SOUTH = "+proj=stere +lat_0=-90 +lat_ts=-71 +lon_0=20 +ellps=WGS84"
GEOS = "+proj=geos +h=35786023 +lon_0=-75 +sweep=x +ellps=GRS80"
GEOS_CF = {
    "grid_mapping_name": "geostationary",
    "perspective_point_height": 35786023.0,
    "longitude_of_projection_origin": -75.0,
    "sweep_angle_axis": "x",
    "semi_major_axis": 6378137.0,
    "inverse_flattening": 298.257222101,
}
SPHERE = {key: value for key, value in LAMBERT_CF.items() if key != "earth_radius"}
DECLARED = {
    "cf": (LAMBERT, LAMBERT_CF, "m", 1),
    "numbers as text": (LAMBERT, LAMBERT_CF | {"standard_parallel": "30, 60"}, "metres", 1),
    "a sphere by one axis": (LAMBERT, SPHERE | {"semi_major_axis": 6370000.0}, "m", 1),
    "proj4 has the sphere": (LAMBERT, SPHERE | {"proj4": LAMBERT}, "m", 1),
    "proj4 alone": (LAMBERT, {"proj4text": LAMBERT}, "", 1),
    "wkt outranks cf": (SOUTH, LAMBERT_CF | {"spatial_ref": CRS(SOUTH).to_wkt()}, "m", 1),
    "no datum shift": (LAMBERT, {"proj4": f"{LAMBERT} +towgs84=400,-100,500"}, "m", 1),
    "km": (f"{LAMBERT} +x_0=50000", LAMBERT_CF | {"false_easting": 50.0}, "km", 1e3),
    "feet": ("EPSG:2263", {"crs_wkt": CRS(2263).to_wkt()}, "US_survey_foot", 1200 / 3937),
    "northing first": ("EPSG:31467", {"epsg_code": "EPSG:31467"}, "m", 1),
    "radians": (GEOS, GEOS_CF, "rad", 35786023),
    "one parallel off the origin": (
        LAMBERT.replace("60", "30"),
        LAMBERT_CF | {"standard_parallel": 30.0},
        "m",
        1,
    ),
    "southern parallel without its sign": (
        SOUTH,
        {
            "grid_mapping_name": "polar_stereographic",
            "latitude_of_projection_origin": -90.0,
            "standard_parallel": 71.0,
            "longitude_of_projection_origin": 20.0,
        },
        "m",
        1,
    ),
}


def assert_places(locator, lat, lon, y, x):
    """The points are the nodes of the axes `y` and `x`, to a millionth of a cell."""
    located, _ = locate(locator, lat, lon)
    assert not located.outside.any()
    for dim, true in zip(locator.dims, np.meshgrid(y, x, indexing="ij"), strict=True):
        step = locator.coordinates[dim].axis.step
        assert_allclose(located.places[dim], true.ravel(), rtol=0, atol=1e-6 * step)


@pytest.mark.parametrize("form", DECLARED)
def test_every_way_to_declare_a_projection(form):
    proj, attrs, units, metres = DECLARED[form]
    x = np.linspace(3.3e6, 3.7e6, 9) if form == "northing first" else None
    field = projected(proj, attrs, x=x, units=units, metres=metres)
    y, x = field.y.values, field.x.values
    assert_places(geolocation(field).main_locator, *unprojected(proj, y * metres, x * metres), y, x)


@pytest.mark.parametrize(
    "attrs",
    [
        POLE_CF,
        {
            "grid_mapping_name": "rotated_latlon_grib",
            "grid_south_pole_latitude": -39.25,
            "grid_south_pole_longitude": 18.0,
        },
        {"proj4": "+proj=ob_tran +o_proj=longlat +o_lat_p=39.25 +lon_0=18 +R=6371229"},
    ],
)
def test_rotated_poles(attrs):
    field = rotated(attrs)
    y, x = field.rlat.values, field.rlon.values
    locator = geolocation(field).main_locator
    assert locator.kind == "rotated"
    assert_places(locator, *unrotated(*np.meshgrid(y, x, indexing="ij")), y, x)


def test_longitudes_are_degrees_from_greenwich_even_on_a_grid_in_grads_from_paris():
    x, y = np.linspace(5e5, 7e5, 5), np.linspace(2.1e6, 2.3e6, 5)
    field = projected(attrs={"epsg_code": "EPSG:27572"}, y=y, x=x)
    assert_places(geolocation(field).main_locator, 46.8, 2.33722917, [2.2e6], [6e5])


def test_the_extended_form_names_the_mapping_of_the_axes():
    field = projected().assign(wgs=((), 0, {"grid_mapping_name": "latitude_longitude"}))
    field.t.attrs["grid_mapping"] = "wgs: lat lon crs: x y"
    assert_places(geolocation(field).main_locator, 45, 10, [0], [0])


@pytest.mark.parametrize("crs", [LAMBERT, CRS(LAMBERT), CRS(LAMBERT).to_wkt()])
def test_a_given_crs_outranks_the_mapping_and_stored_coordinates(crs):
    wrong = {name: (("y", "x"), c.values) for name, c in on(bent, 21, 25).coords.items()}
    field = projected(attrs={"proj4": SOUTH}).assign_coords(wrong)
    assert_places(geolocation(field, crs=crs).main_locator, 45, 10, [0], [0])


def test_a_plain_array_needs_a_spacing_beside_its_crs():
    field = xr.Dataset({"f": (("dim_0", "dim_1"), np.zeros((5, 6)))})
    origin = {"dim_0": -2e3, "dim_1": -1e3}
    assert_places(
        geolocation(field, crs=LAMBERT, spacing=1e3, origin=origin).main_locator, 45, 10, [0], [0]
    )
    with pytest.raises(DataError, match="--spacing and --origin"):
        geolocation(field, crs=LAMBERT).locator(field.f.dims)


def test_a_geographic_crs_makes_x_and_y_angles():
    field = globe().rename(lat="y", lon="x").drop_attrs()
    locator = geolocation(field, crs=4326).main_locator
    assert locator.coordinates["x"].axis.period == 360
    assert_places(locator, 12.5, 301.5, [12.5], [301.5])


def test_a_map_may_run_past_its_own_date_line():
    proj, x = "+proj=merc +R=6370000", np.radians(np.arange(170.0, 195, 5)) * 6370000
    locator = geolocation(projected(proj, {"proj4": proj}, x=x)).main_locator
    assert_places(locator, [0, 0], [175, -175], [0], x[[1, 3]])
    assert_allclose(locator.extent[1], [170, 190])


@pytest.mark.parametrize("proj", [GEOS, "+proj=geos +h=35786023 +R=6370000", "+proj=gnom +R=6e6"])
def test_the_far_side_is_outside_under_every_policy(proj):
    locator = geolocation(projected(proj, {"proj4": proj})).main_locator
    far = Proj(proj)(0, 0, inverse=True)[0] + 180
    for policy in ("missing", "clamp", "extrapolate"):
        located, _ = locate(locator, [1, np.nan, 95], [far, 0, 0], policy)
        assert located.outside.tolist() == [True, False, True]
        assert np.isnan(located.places["x"]).all()


@pytest.mark.parametrize(("policy", "x"), [("error", np.nan), ("clamp", 7e5), ("extrapolate", 8e5)])
def test_points_beyond_the_axes(policy, x):
    located, _ = locate(
        geolocation(projected()).main_locator, *unprojected(LAMBERT, 0, 8e5), policy
    )
    assert located.outside.all()
    assert_allclose(located.places["x"], x)


def test_the_extent_holds_a_pole_that_is_inside():
    locator = geolocation(projected(SOUTH, {"proj4": SOUTH})).main_locator
    corner = unprojected(SOUTH, 6e5, 7e5)[0].item()
    assert_allclose(locator.extent, [(-90, corner), (-180, 180)])


@pytest.mark.parametrize(
    ("field", "message"),
    [
        (projected(attrs={"grid_mapping_name": "mercatorr"}), "does not know 'mercatorr'"),
        (projected(attrs={"grid_mapping_name": "lambert_conformal_conic"}), "standard_parallel"),
        (projected(attrs={"crs_wkt": "PROJCS[oops"}), "--crs gives"),
        (projected(units="degrees"), "must be in a length"),
    ],
)
def test_a_mapping_that_cannot_be_used_is_refused_when_it_is_needed(field, message):
    found = geolocation(field)
    with pytest.raises(DataError, match=message):
        found.locator(field.t.dims)


@pytest.mark.parametrize(
    ("field", "crs", "message"),
    [(projected(), "utm 32", "no map projection"), (globe(), LAMBERT, "leave it out")],
)
def test_a_crs_that_cannot_be_used_is_refused(field, crs, message):
    with pytest.raises(CallError, match=message):
        geolocation(field, crs=crs).check_crs()
