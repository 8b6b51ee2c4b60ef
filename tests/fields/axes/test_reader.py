"""Values that are given with units, or as labels."""

from datetime import timedelta

import numpy as np
import pytest
from made import line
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
