"""Packing, holes, categories and bounds."""

import logging

import numpy as np
import pytest
import xarray as xr
from curved_grids import projected, wrf
from made import globe, line, store
from numpy.testing import assert_allclose, assert_array_equal

from gridspline_cli import interpolate, resample
from gridspline_cli.errors import CallError, DataError

SQUARES = np.arange(12) ** 2
HALVES = np.arange(0, 11.1, 0.5)


def holed(dtype, hole):
    values = SQUARES.astype(dtype)
    values[6] = hole
    return values


@pytest.mark.parametrize(
    "field",
    [
        line(holed("f8", np.nan)),
        line(holed("f4", -999), _FillValue=np.float32(-999)),
        line(holed("f4", 1e20), missing_value=1e20),
        line(holed("i2", -2), missing_value=np.array([-1, -2], "i2")),
        line(holed("f8", 500), valid_range=[0.0, 400.0]),
        line(holed("f8", -1), valid_min=0.0),
        line(holed("f4", 9.969209968386869e36)),
        line(holed("i2", -32767)),
        line(
            -2 * holed("i2", -150) + 10,
            scale_factor=-0.5,
            add_offset=5.0,
            valid_range=np.array([-300, 300], "i2"),
        ),
        line(4 * holed("i2", 300), scale_factor=0.25, valid_range=np.array([0, 200], "f4")),
        line(
            (2 * holed("u1", 127) + 1).view("i1"),
            _Unsigned="true",
            scale_factor=0.5,
            add_offset=-0.5,
            _FillValue=np.int8(-1),
        ),
    ],
)
@pytest.mark.parametrize("decoded", [False, True])
@pytest.mark.filterwarnings("ignore:variable 'f' has multiple fill values")
def test_a_hole_never_enters_a_sum(tmp_path, field, decoded):
    store(tmp_path / "a.nc", field)
    opened = xr.load_dataset(tmp_path / "a.nc", decode_cf=decoded)
    expected = HALVES**2
    expected[[9, 15]] += 0.25  # the cells next but one to the hole are linear
    expected[11:14] = np.nan
    assert_allclose(resample(opened, factor=2).f, expected, rtol=1e-6, atol=1e-6)
    assert_allclose(interpolate(opened, {"x": HALVES}).f, expected, rtol=1e-6, atol=1e-6)


def test_a_packed_range_is_not_applied_once_xarray_has_lost_the_packing(tmp_path):
    limits = np.array([-100, 100], "i2")
    store(tmp_path / "a.nc", line(np.arange(6, dtype="i2"), add_offset=300.0, valid_range=limits))
    computed = xr.load_dataset(tmp_path / "a.nc").drop_encoding()
    assert_allclose(interpolate(computed, {"x": 2.5}).f, 302.5)


def test_a_flag_that_looks_like_a_fill_value_survives():
    field = line(np.array([255, 1], "u1"), flag_masks=[1, 2, 4, 8, 16, 32, 64, 128])
    assert_array_equal(interpolate(field, {"x": [0, 9]}).f, [255, np.nan])


def test_policies_beside_a_hole():
    field, x = line(holed("f8", np.nan)), {"x": [3.5, 4.5, 5, 5.25, 6]}
    nan = np.nan
    assert_allclose(interpolate(field, x).f, [12.25, 20.5, 25, nan, nan])
    assert_allclose(interpolate(field, x, missing="strict").f, [nan, nan, 25, nan, nan])
    assert_allclose(interpolate(field, x, missing="partial").f, [12.25, 20.5, 25, 25, nan])


def test_no_point_is_lost_that_linear_would_keep_under_masks_that_change(path):
    random = np.random.default_rng(1)
    values = random.normal(size=(3, 20, 20))
    values[random.random(values.shape) < 0.1] = np.nan
    field = xr.DataArray(values, {"y": np.arange(20), "x": np.arange(20)}, ("time", "y", "x"))
    points = {dim: xr.DataArray(random.uniform(0, 19, 500), dims="point") for dim in "yx"}
    assert_array_equal(interpolate(field, points).isnull(), field.interp(points).isnull())


@pytest.mark.parametrize(
    ("stored", "expected"), [("f4", "f4"), (">f4", "f4"), ("f8", "f8"), ("i2", "f8"), ("c8", "c8")]
)
def test_types(stored, expected):
    field = line(SQUARES.astype(stored))
    for result in (resample(field, factor=2), interpolate(field, {"x": HALVES})):
        assert result.f.dtype == expected
        assert_allclose(result.f, HALVES**2, rtol=1e-6, atol=1e-12)


def test_complex_values():
    field = xr.Dataset({"f": (("t", "x"), np.outer([1, 2j], SQUARES + 1j * np.arange(12)))})
    expected = np.outer([1, 2j], HALVES**2 + 1j * HALVES)
    assert_allclose(resample(field, factor={"x": 2}).f, expected, atol=1e-12)
    assert_allclose(interpolate(field, {"x": HALVES}).f, expected, atol=1e-12)


def test_an_overshoot_of_packed_data_does_not_wrap_when_written(tmp_path):
    store(tmp_path / "a.nc", line(np.repeat([-32000, 32767], 6).astype("i2"), scale_factor=0.01))
    fine = resample(xr.load_dataset(tmp_path / "a.nc"), factor=4)
    fine.to_netcdf(tmp_path / "b.nc")
    assert fine.f.max() > 327.67
    assert_array_equal(xr.load_dataset(tmp_path / "b.nc").f, fine.f)


def test_categories_take_the_nearest_node_and_keep_their_type():
    field = line(np.array([1, 1, 7, 7, 3, 3], "i1"), flag_values=[1, 3, 7])
    result = interpolate(field, {"x": [1.4, 1.6, 3.9]}, gradient=True, clip=(0, 2))
    assert_array_equal(result.f, np.array([1, 7, 3], "i1"), strict=True)
    assert list(result.data_vars) == ["f"]
    assert_array_equal(interpolate(field, {"x": [1.4, 9]}).f, [1, np.nan])
    assert_array_equal(
        resample(line(np.array([True, False])), factor=3).f,
        np.array([1, 1, 0, 0], bool),
        strict=True,
    )


def test_clipping_and_the_warning_that_suggests_it(caplog):
    caplog.set_level(logging.INFO)
    rain = line(np.array([0.0, 0, 0, 0, 9, 9, 0, 0, 0, 0]))
    free = resample(rain, factor=2).f
    assert f"{int((free < 0).sum())} results are negative" in caplog.text
    caplog.clear()
    assert_array_equal(resample(rain, factor=2, clip=(0, None)).f, free.clip(0))
    assert "clipped" in caplog.text
    assert "negative" not in caplog.text
    cell = resample(rain, factor=2, clip="cell").f
    assert_allclose(cell[1::2], [0, 0, 0, free[7], 9, free[11], 0, 0, 0])


def test_a_direction_gets_a_warning(caplog):
    interpolate(line(np.arange(6.0), units="degree", standard_name="wind_from_direction"), {"x": 1})
    assert "is a direction in degrees" in caplog.text


def test_default_variables_are_those_on_all_the_axes(caplog):
    caplog.set_level(logging.INFO)
    field = globe().assign(zonal=lambda d: d.t.mean("lon"), name=("lat", ["a"] * 61))
    assert list(interpolate(field, {"lat": 1, "lon": 1}).data_vars) == ["t"]
    assert "skipped zonal, name: no axis lon" in caplog.text
    assert_allclose(interpolate(field, {"lat": 30, "lon": 1}, var=["t", "zonal"]).zonal, 11.5)
    with pytest.raises(CallError, match="no variable 'q'; the field has t, zonal"):
        interpolate(field, {"lat": 1}, var="q")


# --- A pair of components is turned once, in the right order, and on its own grid.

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
