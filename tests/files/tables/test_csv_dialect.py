"""Finding the header of a text table."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose


@pytest.mark.parametrize("header", ["LAT,Lon", "Latitude,LONGITUDE", "lat (°N),lng [deg]"])
def test_headers_and_hemispheres(read, header):
    result = read(f"{header}\n48.5N,11.25 e\nS23.5,46°30'W\n\u221210,+3D1\n")
    assert_allclose(
        [result.numbers("a"), result.numbers("b")], [[48.5, -23.5, -10], [11.25, -46.5, 30]]
    )


@pytest.mark.parametrize(
    ("text", "lat"),
    [
        ("A,21°18'N,157°54'W\nB,18°06'S,1°24'E\n", [21.3, -18.1]),
        ("A,,\nB,2,3\n", [np.nan, 2]),
        ("A,NA,NA\nB,2,3\n", [np.nan, 2]),
        ("Long 1 2\nLat 3 4\n", [1, 3]),
        ("A survey\nwho,north,east\nA,1,2\n", [1]),
    ],
)
def test_no_row_passes_for_a_header(read, text, lat):
    assert_allclose(read(text, "--column lat=2,lon=3").numbers("a"), lat)


def test_a_header_alone_gives_a_header(read):
    assert read("lat,lon\n").out == "lat,lon,a,b\n"


def test_columns_by_name_and_number(read):
    assert read("N,E\n1,2\n", "--column lat=n,lon=E").numbers("b") == pytest.approx([2])
    result = read("2 1 9\n", "--column lon=1 --column lat=2")
    assert list(result.rows[0]) == ["lon", "lat", "column_3", "a", "b"]
    assert result.numbers("a") == pytest.approx([1])
    assert "no column 'Z'" in read("N,E\n1,2\n", "--column lat=Z", 2).err


@pytest.mark.parametrize("units", ["-,rad,[radians]", ",(rad),rad"])
def test_a_row_of_units_is_applied_and_may_be_repeated(read, units):
    part = f"id,lat,lon\n{units}\na,0.5,-1\n"
    result = read(part + part)
    assert_allclose(result.numbers("a"), np.degrees([0.5, 0.5]))
    assert_allclose(result.numbers("b"), np.degrees([-1, -1]))
    assert result.texts("lat [rad]") == ["0.5", "0.5"]


def test_a_first_row_is_not_taken_for_units(read):
    assert_allclose(read("lat,lon\nN5,E2\n1,2\n").numbers("a"), [5, 1])
    xr.Dataset({"f": ("sex", [1.0, 2])}, {"sex": ["m", "w"]}).to_netcdf("sex.nc")
    assert_allclose(read("sex\nm\nw\n", field="sex.nc").numbers("f"), [1, 2])


def test_whole_numbers_between_spaces_are_not_one_angle(read):
    assert_allclose(read("10 20 30\n11 21 31\n", "--column lat=2,lon=3").numbers("a"), [20, 21])
