"""A pair of components is turned once, in the right order, and on its own grid."""

import pytest
from curved_grids import projected, wrf
from numpy.testing import assert_allclose

from gridspline_cli import interpolate, resample
from gridspline_cli.errors import CallError, DataError

AT = {"lat": [46.0], "lon": [24.0]}
WIND = {"var": ["U10", "V10"], "vector": ("U10", "V10")}


def pair(x_attrs, y_attrs):
    field = projected()
    return field.assign(a=field.t.assign_attrs(x_attrs), b=field.t.assign_attrs(y_attrs))


def test_a_turned_pair_is_not_turned_again(caplog):
    result = interpolate(resample(wrf(), factor=1, **WIND), AT, **WIND)
    assert_allclose(result.U10, 3, atol=1e-6)
    assert_allclose(result.V10, 4, atol=1e-6)
    assert "U10 and V10 are not turned" in caplog.text


@pytest.mark.parametrize(
    ("attrs", "is_turned"),
    [
        ({"standard_name": "eastward_wind"}, False),
        ({"long_name": "Eastward Near-Surface Wind"}, False),
        ({"GRIB_uvRelativeToGrid": 0}, False),
        ({"GRIB_uvRelativeToGrid": 1, "standard_name": "eastward_wind"}, True),
        ({"standard_name": "grid_eastward_wind"}, True),
        ({"standard_name": "x_wind", "long_name": "eastward wind"}, True),
        ({"long_name": "grid-eastward current"}, True),
        ({}, True),
    ],
)
def test_the_attributes_say_whether_a_pair_is_still_to_be_turned(attrs, is_turned):
    result = interpolate(pair(attrs, {}), {"lat": [45.0], "lon": [15.0]}, vector=("a", "b"))
    assert (result.a.item() != result.t.item()) is is_turned


def test_a_swapped_pair_is_refused():
    with pytest.raises(CallError, match="give U10,V10"):
        interpolate(wrf(), AT, vector=("V10", "U10"))
    field = pair({"standard_name": "sea_ice_x_velocity"}, {"standard_name": "sea_ice_y_velocity"})
    with pytest.raises(CallError, match="give a,b"):
        interpolate(field, AT, vector=("b", "a"))


@pytest.mark.parametrize("grid", [{"step": {"lat": 0.5, "lon": 0.5}}, {"like": projected()}])
def test_a_pair_that_left_its_grid_unturned_cannot_be_turned_later(grid):
    moved = resample(wrf(), var=WIND["var"], **grid)
    with pytest.raises(DataError, match="grid that they were interpolated from"):
        interpolate(moved, AT, **WIND)


def test_a_pair_on_its_own_finer_grid_can_be_turned_later():
    result = interpolate(resample(wrf(), var=WIND["var"], factor=2), AT, **WIND)
    assert_allclose(result.U10, 3, atol=1e-6)


def test_the_reason_why_a_component_was_skipped_is_in_the_error():
    field = wrf()
    field["XLAT_U"] = field.XLAT_U.copy(data=0 * field.XLAT_U.values)
    field["XLONG_U"] = field.XLONG_U.copy(data=0 * field.XLONG_U.values)
    with pytest.raises(CallError, match=r"U was skipped, since .*XLAT_U"):
        interpolate(field, AT, vector=("U", "V"))
