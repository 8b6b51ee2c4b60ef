"""Between two declared systems, places go where PROJ's own transformation puts them."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from curved_grids import EAST, LAMBERT, NORTH, projected
from numpy.testing import assert_allclose
from pyproj import CRS, Proj, Transformer

from gridspline_cli import interpolate, resample
from gridspline_cli.fields.geolocation.datums import WGS84, datum_shift

LONDON, PARIS, DENVER = (-0.1, 51.5), (2.3, 48.8), (-105.0, 39.7)
BOUND = "+proj=tmerc +lon_0=-2 +ellps=airy +towgs84=375,-111,431"
#: In metres. PROJ's shifts are not quite their own inverses, as they drop the height.
CLOSE = 0.01


def moved(source, target, x, y):
    return Transformer.from_crs(source, target, always_xy=True).transform(x, y)


def metres_in(crs):
    return 1e5 if CRS(crs).is_geographic else 1


def square(crs, centre, size):
    """Nodes 50 m apart around a place on WGS 84, each holding its own x and y."""
    offsets = 50 * (np.arange(size) - size // 2) / metres_in(crs)
    x, y = (middle + offsets for middle in moved(4326, crs, *centre))
    if CRS(crs).is_geographic:
        coords = {"lat": ("lat", y, NORTH), "lon": ("lon", x, EAST)}
    else:
        coords = {"y": ("y", y, {"units": "m"}), "x": ("x", x, {"units": "m"})}
    values = dict(zip(("own_x", "own_y"), np.meshgrid(x, y), strict=True))
    variables = {name: (tuple(coords), v, {"grid_mapping": "crs"}) for name, v in values.items()}
    return xr.Dataset(variables | {"crs": ((), 0, {"crs_wkt": CRS(crs).to_wkt()})}, coords)


def assert_at(result, crs, x, y):
    found = [np.ravel(result.own_x), np.ravel(result.own_y)]
    assert_allclose(found, [np.ravel(x), np.ravel(y)], rtol=0, atol=CLOSE / metres_in(crs))


PAIRS = [
    (27700, 32630, LONDON),
    (32630, 27700, LONDON),
    (27700, 4326, LONDON),
    (4277, 4326, LONDON),
    (4326, 4277, LONDON),
    (4326, 27700, LONDON),
    (23031, 32631, PARIS),
    (27572, 2154, PARIS),
    (32631, 27572, PARIS),
    (26713, 4326, DENVER),
    (BOUND, 32630, LONDON),
]


@pytest.mark.parametrize(("own", "other", "centre"), PAIRS)
def test_like_shifts_the_datum_and_keeps_the_templates_system(own, other, centre, caplog):
    template = square(other, centre, 3)
    result = resample(square(own, centre, 21), like=template)
    assert_at(result, own, *moved(other, own, template.own_x.values, template.own_y.values))
    assert CRS.from_cf(result[result.own_x.attrs["grid_mapping"]].attrs) == CRS(other)
    assert not caplog.text


@pytest.mark.parametrize(("own", "other", "centre"), PAIRS)
def test_points_in_a_declared_system(own, other, centre, caplog):
    x, y = (np.ravel(v) for v in square(other, centre, 3)[["own_x", "own_y"]].values())
    result = interpolate(square(own, centre, 21), {"x": x, "y": y}, points_crs=other)
    assert_at(result, own, *moved(other, own, x, y))
    assert_allclose(result["lon" if CRS(other).is_geographic else "x"], x, rtol=0)
    assert CRS.from_cf(result[result.own_x.attrs["grid_mapping"]].attrs) == CRS(other)
    assert not caplog.text


def test_plain_latitudes_stay_on_the_fields_datum_with_a_warning(caplog):
    result = interpolate(square(27700, LONDON, 21), {"lon": LONDON[0], "lat": LONDON[1]})
    assert_at(result, 27700, *Proj(27700)(*LONDON))
    assert 'points_crs="EPSG:4326"' in caplog.text


@pytest.mark.parametrize("crs", [26913, 32613, 4269, LAMBERT.replace("=10", "=-100")])
def test_a_near_datum_and_a_sphere_get_no_warning(crs, caplog):
    interpolate(square(crs, DENVER, 9), {"lon": DENVER[0], "lat": DENVER[1]})
    assert not caplog.text


def test_a_sphere_is_no_datum():
    field = square(LAMBERT, PARIS, 21)
    result = interpolate(field, {"lon": PARIS[0], "lat": PARIS[1]}, points_crs=4326)
    assert_at(result, LAMBERT, *Proj(LAMBERT)(*PARIS))


def test_an_unnamed_datum_is_reported_unless_a_code_names_it(caplog):
    field, point = square(27700, LONDON, 21), {"lon": LONDON[0], "lat": LONDON[1]}
    field.crs.attrs = {k: v for k, v in CRS(27700).to_cf().items() if not isinstance(v, str)}
    field.crs.attrs["grid_mapping_name"] = "transverse_mercator"
    interpolate(field, point, points_crs=4326)
    assert "PROJ knows no shift" in caplog.text
    field.crs.attrs["EPSG_code"] = "EPSG:27700"
    assert_at(interpolate(field, point, points_crs=4326), 27700, *moved(4326, 27700, *LONDON))


@pytest.mark.parametrize("stored_on", [4277, 4326])
def test_stored_latitudes_may_be_on_either_datum(stored_on):
    field = square(27700, LONDON, 21)
    lon, lat = moved(27700, stored_on, field.own_x.values, field.own_y.values)
    field = field.assign_coords(lat=(("y", "x"), lat, NORTH), lon=(("y", "x"), lon, EAST))
    result = interpolate(field, {"lon": LONDON[0], "lat": LONDON[1]}, points_crs=4326)
    assert_at(result, 27700, *moved(4326, 27700, *LONDON))


@pytest.mark.parametrize("crs", [27700, 32630, 4277])
def test_geojson_is_on_wgs84_and_its_geometry_outranks_its_properties(cli, crs):
    field = square(crs, LONDON, 21)
    field.to_netcdf("field.nc")
    stale = {"x": float(field.own_x[0, 0]), "y": float(field.own_y[0, 0])}
    point = {"type": "Point", "coordinates": LONDON}
    Path("p.geojson").write_text(
        json.dumps({"type": "Feature", "geometry": point, "properties": stale})
    )
    cli("interpolate field.nc --points p.geojson -o out.nc")
    assert_at(xr.load_dataset("out.nc"), crs, *moved(4326, crs, *LONDON))
    if crs != 4277:
        chosen = cli("interpolate field.nc --points p.geojson --column x=x,y=y")
        assert_allclose(chosen.numbers("own_x"), stale["x"])


def test_a_table_keeps_its_own_numbers_and_its_other_columns(cli):
    square(27700, LONDON, 21).to_netcdf("field.nc")
    x, y = moved(4326, 32630, *LONDON)
    Path("p.csv").write_text(f"lat,lon,Easting [km],Northing\n1,2,{x / 1000},{y}\n1,2,1e30,0\n")
    result = cli("interpolate field.nc --points p.csv --points-crs EPSG:32630")
    assert_allclose(result.numbers("own_x")[0], moved(4326, 27700, *LONDON)[0], rtol=0, atol=CLOSE)
    assert result.texts("Northing")[0] == str(y)
    assert "outside" in result.err


@pytest.mark.parametrize(
    ("field", "point", "crs", "message"),
    [
        (projected(), {"lat": 45, "lon": 10}, 32632, "given by x and y"),
        (projected(), {"x": 0}, 32632, "given by x and y"),
        (projected(), {"x": 0, "y": 0}, "utm", "`points_crs` is 'utm'"),
        (projected().drop_vars("crs"), {"x": 0, "y": 0}, 32632, "`crs`"),
    ],
)
def test_a_system_that_cannot_serve_is_refused(field, point, crs, message):
    with pytest.raises(ValueError, match=message):
        interpolate(field, point, points_crs=crs)


def test_a_shift_keeps_the_turn_and_the_gaps_and_can_be_pickled():
    shift = pickle.loads(pickle.dumps(datum_shift(WGS84, CRS(4277))))
    lon, lat = moved(4326, 4277, *LONDON)
    found = shift(np.array([51.5, np.nan]), np.array([359.9, 0]))
    assert_allclose(found, [[lat, np.nan], [lon + 360, 0]], rtol=0, atol=1e-10)


@pytest.mark.parametrize("crs", [27700, 4277])
def test_a_shifted_result_can_be_drawn(cli, crs):
    pytest.importorskip("matplotlib")
    square(crs, LONDON, 21).to_netcdf("field.nc")
    square(4326, LONDON, 3).to_netcdf("grid.nc")
    cli("resample field.nc --like grid.nc --plot both.png")
    assert Path("both.png").stat().st_size
