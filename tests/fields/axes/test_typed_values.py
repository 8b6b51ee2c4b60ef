"""Values that are given with units, or as labels."""

from datetime import timedelta

import numpy as np
import pytest
import xarray as xr
from made import line, series
from numpy.testing import assert_allclose, assert_array_equal

from gridspline_cli import interpolate, resample
from gridspline_cli.errors import CallError, DataError

NODES = np.linspace(0, 1100, 12)


def field(units, name="x"):
    """A field whose values are its nodes."""
    return line(NODES, ("x", NODES, {"units": units})).rename(x=name)


@pytest.mark.parametrize(
    ("units", "given", "expected"),
    [
        ("Pa", "8.5hPa", 850),
        ("millibars", "85000 Pa", 850),
        ("m", "1.1km", 1100),
        ("m", "1000ft", 304.8),
        ("km", "2KM", 2),
        ("minutes", "6h", 360),
        ("days", "2w", 14),
        ("hours", timedelta(minutes=90), 1.5),
        ("m/s", "36 km h-1", 10),
    ],
)
def test_a_value_may_have_its_own_unit(units, given, expected):
    assert_allclose(interpolate(field(units), {"x": [given]}).f, [expected], rtol=1e-12)


@pytest.mark.parametrize(
    ("units", "given"), [("m", "5hPa"), ("m", "5ms"), ("", "2km"), ("hours", "1h30"), ("m", "5m12")]
)
def test_a_unit_that_does_not_fit(units, given):
    with pytest.raises(DataError, match="is not a number that x can take"):
        interpolate(field(units), {"x": [given]})
    with pytest.raises(CallError, match=r"must be a number|not in units of time"):
        resample(field(units), step={"x": given})


def test_units_in_steps_and_targets():
    assert_array_equal(resample(field("m"), step={"x": "0.5km"}).x, [0, 500, 1000])
    assert_array_equal(resample(field("m"), to={"x": ["1.1km", "7"]}).x, [1100, 7])
    result = resample(field("m"), to={"x": slice("0.1km", "0.3km", "10000cm")})
    assert_array_equal(result.x, [100, 200, 300])


def test_an_angle_with_marks_is_in_degrees_on_any_axis():
    nodes = np.linspace(-1, 1, 9)
    radians = line(nodes, ("x", nodes, {"units": "radians"})).rename(x="lat")
    assert_allclose(interpolate(radians, {"lat": ["30S", "0.25"]}).f, [-np.pi / 6, 0.25])
    with pytest.raises(DataError, match="not a number"):
        interpolate(radians, {"lat": ["-30°S"]})


def test_the_units_of_a_data_array():
    def given(value, units):
        return {"x": xr.DataArray([value], dims="p", attrs={"units": units})}

    assert_allclose(interpolate(field("m"), given(0.25, "km")).f, [250])
    assert_allclose(resample(field("m"), to=given(0.25, "km")).f, [250])
    with pytest.raises(DataError, match="not converted from hPa"):
        interpolate(field("m"), given(0.25, "hPa"))


@pytest.mark.parametrize("decode", [lambda dataset: dataset, xr.decode_cf])
def test_times_from_another_origin(decode):
    days = decode(series(np.arange(40.0)))
    times = xr.DataArray([12], dims="p", attrs={"units": "hours since 2000-01-03"})
    assert_allclose(interpolate(days, {"time": times}).f, [2.5])
    with pytest.raises(DataError, match="calendar"):
        interpolate(days, {"time": times.assign_attrs(calendar="360_day")})


def test_labels_match_exactly_before_loosely():
    members = line([1.0, 2, 3, 4], ["a", "A", "Ctrl", "NA"])
    result = interpolate(members, {"x": ["A", "a", " ctrl", "NA", "", None, np.nan]})
    assert_array_equal(result.f, [2, 1, 3, 4, np.nan, np.nan, np.nan])
    with pytest.raises(DataError, match="fits 2 labels"):
        interpolate(members, {"x": ["a "]})
