"""Missing values and categories, alike whether or not xarray has decoded the file."""

import numpy as np
import pytest
import xarray as xr
from made import line, raw, store
from numpy.testing import assert_allclose, assert_array_equal

from gridspline_cli import interpolate, resample
from gridspline_cli.fields.cf.packing import Packing, is_category

NODES = {"x": np.arange(4.0)}
nan = np.nan


def stored(numbers, dtype, **attrs):
    return line(np.array(numbers).astype(dtype), **attrs)


@pytest.mark.parametrize(
    ("field", "fill", "expected"),
    [
        (stored([1, -32767, 3, 4], "i2", scale_factor=0.5), None, [0.5, nan, 1.5, 2]),
        (stored([1, -32767, -9, 4], "i2", missing_value=np.int16(-9)), None, [1, nan, nan, 4]),
        (stored([1, 200, 255, 4], "i1", valid_range=np.int16([0, 250])), None, [1, 200, nan, 4]),
        (stored([1, 200, 255, 4], "i1", valid_range=np.int8([0, -1])), None, [1, 200, 255, 4]),
        (
            stored([1, 200, 255, 4], "i1", valid_range=np.int16([0, 250]), scale_factor=2.0),
            None,
            [2, 400, nan, 8],
        ),
        (stored([1, -5, 3, 4], "i1", valid_range=np.int16([-9, 200])), None, [1, -5, 3, 4]),
        (stored([1, 2, 3, 4], "f4", valid_min=1e20, valid_max=-1e20), None, [1, 2, 3, 4]),
        (stored([1, 2, 3, 4], "f4", valid_range=[0.0, 0.0]), None, [1, 2, 3, 4]),
        (
            stored([50, 254, 100, 0], "u1", scale_factor=0.01, flag_values=np.uint8([253, 254])),
            None,
            [0.5, nan, 1, 0],
        ),
        (stored([1, -99.9, 3, 4], "f4"), -99.9, [1, nan, 3, 4]),
        (stored(np.float32([1, -99.9, 3, 4]), "f8"), -99.9, [1, nan, 3, 4]),
        (
            stored([1, 9.96921e36, 3, -9], "f4", _FillValue=np.float32(-9)),
            9.97e36,
            [1, nan, 3, nan],
        ),
        (stored([1, -999, -9990, 4], "i2", scale_factor=0.1), -999, [0.1, nan, nan, 0.4]),
        (stored([1, -999, -499.5, 4], "f4", scale_factor=2.0), -999, [2, nan, nan, 8]),
        (stored([1, 25, 3, 4], "u1"), [-999, 1e20, 0.5, 3], [1, 25, nan, 4]),
    ],
)
@pytest.mark.parametrize("decoded", [False, True])
def test_values_at_the_nodes(tmp_path, field, fill, expected, decoded):
    store(tmp_path / "a.nc", field)
    opened = xr.load_dataset(tmp_path / "a.nc", decode_cf=decoded)
    before = opened.copy(deep=True)
    result = interpolate(opened, NODES, fill=fill).f
    assert_allclose(result, expected, rtol=1e-7)
    assert "flag_values" not in result.attrs
    xr.testing.assert_identical(opened, before)
    assert opened.f.encoding.keys() == before.f.encoding.keys()


def test_an_impossible_range_is_warned_of(caplog):
    interpolate(stored([1, 2, 3, 4], "f4", valid_min=5.0, valid_max=-5.0), NODES)
    assert "the valid range of f, 5 to -5, could hold no data" in caplog.text


def test_a_copied_variable_declares_the_given_fill(cli):
    field = stored([1, -999, 3, 4], "f4").assign(other=("y", np.float32([-999, 7])))
    store("a.nc", field)
    cli("resample a.nc --factor x=2 --fill -999 -o b.nc")
    assert_array_equal(raw("b.nc").other, [-999, 7])
    assert_array_equal(xr.load_dataset("b.nc").other, [nan, 7])
    resample(xr.load_dataset("a.nc"), factor={"x": 2}, fill=-999).to_netcdf("c.nc")
    assert_array_equal(xr.load_dataset("c.nc").other, [nan, 7])


@pytest.mark.parametrize(
    ("attrs", "expected"),
    [
        ({"units": "(Code table 4.201)"}, True),
        ({"long_name": "Soil type", "units": "~"}, True),
        ({"long_name": "Type of high vegetation"}, True),
        ({"description": "DOMINANT VEGETATION CATEGORY"}, True),
        ({"description": "24-category USGS landuse", "units": "category"}, False),  # fractions
        ({"long_name": "Soil type fraction"}, False),
        ({"flag_values": [0.0, 1.0], "scale_factor": -1.5e-5, "add_offset": 0.5}, True),
        ({"flag_values": np.int16([1, 2]), "valid_range": np.int16([1, 2])}, True),
        ({"flag_values": np.int16([251, 252]), "valid_range": np.int16([0, 100])}, False),
    ],
)
def test_what_is_a_category(attrs, expected):
    assert is_category(xr.Variable("x", np.int16([1, 2]), attrs)) == expected


def test_unsigned_numbers_that_are_marked_as_signed():
    stored = np.array([-3, -1, 5, -100], "i1").view("u1")
    attrs = {"_Unsigned": "false", "_FillValue": np.uint8(255), "valid_min": np.uint8(246)}
    values = Packing.of(xr.Variable("x", stored, attrs)).unpacked(stored)
    np.testing.assert_array_equal(values, [-3, np.nan, 5, np.nan])
