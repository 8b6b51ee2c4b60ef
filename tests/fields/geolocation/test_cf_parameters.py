"""Each attribute of a grid mapping is read, harmless or reported, and absurd ones are refused."""

import json

import numpy as np
import pytest
from curved_grids import LAMBERT, LAMBERT_CF, POLE_CF, geolocation, projected, rotated
from numpy.testing import assert_allclose
from pyproj import CRS, Proj

from gridspline_cli.errors import DataError

ORIGIN = {"latitude_of_projection_origin": 40.0}
PARALLEL = {"standard_parallel": 35.0}
SCALE = "scale_factor_at_projection_origin"
#: By CF's name: PROJ's text, and the attributes other than the longitude, origin and Earth.
MAPS = [
    ("albers_conical_equal_area", "aea +lat_0=40 +lat_1=35 +lat_2=35", ORIGIN | PARALLEL),
    ("azimuthal_equidistant", "aeqd +lat_0=40", ORIGIN),
    ("lambert_azimuthal_equal_area", "laea +lat_0=40", ORIGIN),
    ("lambert_conformal_conic", "lcc +lat_0=35 +lat_1=35 +k_0=0.99", PARALLEL | {SCALE: 0.99}),
    (
        "lambert_conformal_conic",
        "lcc +lat_0=40 +lat_1=35 +lat_2=50",
        ORIGIN | {"standard_parallel_1": 35, "standard_parallel_2": 50},
    ),
    ("lambert_cylindrical_equal_area", "cea +lat_ts=35", PARALLEL),
    ("lambert_cylindrical_equal_area", "cea +k_0=0.9", {SCALE: 0.9}),
    ("mercator", "merc +lat_ts=35", PARALLEL | {SCALE: 1.0}),
    ("mercator", "merc +k_0=0.9", {"standard_parallel": 0.0, SCALE: 0.9}),
    ("orthographic", "ortho +lat_0=40", ORIGIN),
    (
        "polar_stereographic",
        "stere +lat_0=90 +k_0=0.97",
        {"latitude_of_projection_origin": 90, "standard_parallel": 90, SCALE: 0.97},
    ),
    ("sinusoidal", "sinu", {}),
    (
        "stereographic",
        "stere +lat_0=40 +k_0=0.9",
        ORIGIN | {"scale_factor_at_central_meridian": 0.9},
    ),
    ("transverse_mercator", "tmerc +lat_0=40 +k_0=0.9", ORIGIN | {SCALE: 0.9}),
    ("vertical_perspective", "nsper +lat_0=40 +h=3e7", ORIGIN | {"perspective_point_height": 3e7}),
    (
        "geostationary",
        "geos +h=3e7 +sweep=y",
        {"perspective_point_height": 3e7, "fixed_angle_axis": "X"},
    ),
    (
        "oblique_mercator",
        "omerc +lat_0=40 +lonc=-20 +alpha=90 +gamma=90",
        ORIGIN | {"azimuth_of_central_line": 90, SCALE: 1},
    ),
    (
        "oblique_mercator",
        "omerc +lat_0=40 +lonc=-20 +alpha=30 +gamma=10",
        ORIGIN | {"azimuth_of_central_line": 30, "rectified_grid_angle": 10, SCALE: 1},
    ),
]


def projection_of(attrs):
    return geolocation(projected(attrs=attrs)).main_locator.projection


@pytest.mark.parametrize("meridian", ["projection_origin", "central_meridian"])
@pytest.mark.parametrize(("name", "proj", "attrs"), MAPS)
def test_every_projection_under_either_name_of_its_meridian(name, proj, attrs, meridian, caplog):
    common = {f"longitude_of_{meridian}": -20.0, "false_easting": 3e4, "false_northing": -5e4}
    earth = {"semi_major_axis": 6377000.0, "inverse_flattening": 290.0}
    truth = Proj(f"+proj={proj} +lon_0=-20 +x_0=3e4 +y_0=-5e4 +a=6377000 +rf=290")
    y, x = np.array([-4e5, 1e5, 5e5]), np.array([6e5, -2e5, 3e5])
    found = projection_of({"grid_mapping_name": name} | attrs | common | earth).inverse(y, x)
    # At that azimuth PROJ takes an arcsine of 1, which keeps only half of the digits.
    tolerance = 2e-6 if "alpha=90" in proj else 1e-10
    assert_allclose(found, truth(x, y, inverse=True)[::-1], rtol=0, atol=tolerance)
    assert not caplog.text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"earth_radius": 6370.0}, "earth_radius = 6370.0 is impossible"),
        ({"standard_parallel": [30.0, 120.0]}, "must be from -90 to 90"),
        ({"standard_parallel": [30.0, 40.0, 50.0]}, "not one number"),
        ({"longitude_of_central_meridian": "10E"}, "not one number"),
        ({"longitude_of_central_meridian": np.nan}, "impossible"),
        ({"longitude_of_projection_origin": 12.0}, "disagree"),
        ({"false_easting": 9.97e36}, "impossible"),
        ({SCALE: 0.0}, "impossible"),
        ({"semi_major_axis": 6378137.0, "inverse_flattening": 0.00335}, "impossible"),
        ({"semi_major_axis": 6356752.0, "semi_minor_axis": 6378137.0}, "semi-axes"),
    ],
)
def test_absurd_values_are_refused(change, message):
    with pytest.raises(DataError, match=f"crs cannot be read: .*{message}.*--crs"):
        projection_of(LAMBERT_CF | change)


@pytest.mark.parametrize(
    ("attrs", "message"),
    [
        (LAMBERT_CF | {"false_eastings": 5e4}, "false_eastings = 50000.0, which"),
        (LAMBERT_CF | {"azimuth_of_central_line": 20}, "does not use"),
        ({"grid_mapping_name": "orthographic"} | ORIGIN, "lacks longitude_of_projection_origin"),
        (LAMBERT_CF | {"proj4": LAMBERT.replace("=10", "=11")}, "the attributes are used"),
        (LAMBERT_CF | {"crs_wkt": CRS(LAMBERT.replace("=45", "=44")).to_wkt()}, "text is used"),
    ],
)
def test_doubts_are_told_once(attrs, message, caplog):
    projection_of(attrs)
    assert caplog.text.count(message) == 1


@pytest.mark.parametrize("code", [27700, 27572, 2056, 2263, 3031, 3035, 3413, 5070, 6933, 32632])
@pytest.mark.filterwarnings("ignore:angle from rectified")
def test_what_pyproj_writes_raises_no_doubt(code, caplog):
    assert projection_of(CRS(code).to_cf()).crs == CRS(code)
    assert not caplog.text


def test_harmless_attributes_raise_no_doubt(caplog):
    harmless = {"GeoTransform": "1 2 0 3 0 4", "_FillValue": -1, "scaling_factor": 1, "skew": 0}
    projection_of(LAMBERT_CF | harmless | {"longitude_of_projection_origin": -350.0})
    assert geolocation(rotated(POLE_CF | {"earth_radius": 6371.0})).main_locator.kind == "rotated"
    assert not caplog.text


@pytest.mark.parametrize(
    "attrs",
    [
        {"_CRS": {"wkt": CRS(32632).to_wkt()}},
        {"_CRS": json.dumps({"url": "http://www.opengis.net/def/crs/EPSG/0/32632"})},
        {"proj:code": "EPSG:32632"},
        {"EPSG_code": "EPSG:32632"},
    ],
)
def test_a_projection_in_a_variables_own_attributes(attrs):
    field = projected().drop_vars("crs")
    field.t.attrs = attrs
    assert geolocation(field).main_locator.projection.crs == CRS(32632)
