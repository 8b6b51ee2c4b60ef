"""Indices, rotated angles and nominal axes are never passed off as degrees."""

import numpy as np
import pytest
import xarray as xr
from made import globe
from numpy.testing import assert_allclose

from gridspline_cli import interpolate, resample
from gridspline_cli.errors import DataError
from gridspline_cli.fields.axes.lookup import AxisLookup

PLAIN = globe(np.arange(40.0, 80, 2), np.arange(0.0, 360, 10))
LAT, LON = (x.variable for x in xr.broadcast(PLAIN.lat, PLAIN.lon))


def with_true(lat, lon=LON):
    return PLAIN.assign_coords(latitude=lat, longitude=lon)


def rotated(**lat_attrs):
    field = PLAIN.assign(pole=((), 0, {"grid_mapping_name": "rotated_latitude_longitude"}))
    field = field.assign(t=field.t.assign_attrs(grid_mapping="pole"))
    return field.assign_coords(lat=field.lat.assign_attrs(lat_attrs))


@pytest.mark.parametrize(
    ("field", "kind"),
    [
        (with_true(LAT + np.sin(LON)), None),
        (with_true(LAT, LON + LAT / 20), None),
        (with_true(LAT).drop_vars(["lat", "lon"]), None),
        (rotated(), "rlat"),
        (rotated(standard_name="grid_latitude"), "rlat"),
        (PLAIN.assign_coords(lat=PLAIN.lat.assign_attrs(units="km")), "y"),
    ],
)
def test_a_latitude_does_not_name_a_nominal_axis(field, kind):
    names = AxisLookup(field, [])
    assert names.kinds["lat"] == kind
    words = ("lat", "Latitude", kind or "nominal_lat")
    assert [names.find(word) for word in words] == [None, None, "lat"]
    assert names.default_dims == ["lat", "lon"]
    assert resample(field, factor={"lat": 2}).t.shape == (39, 36)


@pytest.mark.parametrize(
    "field",
    [
        with_true(LAT.astype("f4") + 1e-3, (LON + 180) % 360 - 180),
        with_true(LAT.where(LON > 50, 9.97e36).T, LON.T),
        PLAIN.assign(lat_of_source=(LAT - 30).to_base_variable().copy()),
        rotated(standard_name="latitude"),
    ],
    ids=["rounded copies", "copies with holes", "data in degrees", "a mapping left behind"],
)
def test_true_axes_stay_so(field):
    assert AxisLookup(field, []).find("lat") == "lat"


def test_a_nominal_longitude_still_closes(caplog):
    caplog.set_level("INFO")
    assert resample(with_true(LAT + np.sin(LON)), factor=2).t.shape == (39, 72)
    assert "the axes lat, lon are only nominal" in caplog.text


def test_indices_are_no_projection_coordinates():
    attrs = {"standard_name": "projection_x_coordinate", "units": "1"}
    field = xr.Dataset({"f": (("k", "i"), np.zeros((3, 4)))}, {"i": ("i", [1, 2, 3, 4], attrs)})
    names = AxisLookup(field, [])
    assert (names.kinds["i"], names.default_dims) == (None, ["i"])


def test_degrees_are_not_taken_for_radians(caplog):
    field = PLAIN.assign_coords(lat=np.radians(PLAIN.lat).assign_attrs(units="radians"))
    assert_allclose(interpolate(field, {"lat": np.radians(50), "lon": 0}).t, PLAIN.t[5, 0])
    assert "lat is in radians" in caplog.text
    with pytest.raises(DataError, match="in radians, so it cannot be 50"):
        interpolate(field, {"lat": 50, "lon": 0})


def test_a_latitude_beyond_the_poles_is_warned_of(caplog):
    interpolate(PLAIN.assign_coords(lat=np.arange(20) * 9), {"lat": 45})
    assert "lat runs from 0 to 171, so it is not a latitude" in caplog.text


def test_a_closed_seam_closes_a_wide_last_gap():
    field = globe(lon=np.r_[np.arange(-180.0, 171, 5), 180])
    truth = globe([30.0], [175.0]).t.item()
    assert_allclose(interpolate(field, {"lat": 30, "lon": 175}).t, truth, atol=1e-6)
    pacific = field.sel(lon=abs(field.lon) >= 140)
    assert interpolate(pacific, {"lat": 30, "lon": 0}).t.isnull()
